"""`stockpile`: volumes and tonnes of piles from one DEM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.runtime.errors import InputError
from ...layers import compat
from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ...core.grids.units import Unit
    from ...core.runtime.monitor import Monitor
    from ...core.stockpiles.bases import Yard
    from ...layers.frame import Frame
    from ..running.job import Job

BASES = (
    "Kriged from the ground around the toe",
    "Best-fit plane through the toe",
    "Triangulated toe",
    "Lowest point of the toe",
    "A given level",
    "An earlier DEM",
)


class Stockpile(Algorithm):
    """Measures piles and pits over a base."""

    key = "stockpile"
    title = "Stockpile volumes with error bars"
    topic = "start"
    rereads = True
    help = """
    Gives the volume and tonnes of each pile on one DEM, with an error bar, and a report to hand to a client.

    Draw each toe where the pile meets the ground. The ground under a pile cannot be seen, and is usually most of the
    error. By default it is kriged from the ground around the toe. Walls, other piles and the pile's own skirt are not
    taken as ground, and a machine parked on a pile is left out. A pit gets a negative volume.

    New fields: vol, vol_sigma (1σ) and vol_ci (half the confidence interval), in m³; area_m2; height, in metres;
    gain and loss, the volumes above and below the base (fill and cut), each with its σ; mass_t and mass_sigma, in
    tonnes, if there is a density; valid_frac; and note. vol_kriged, vol_plane, vol_tin, vol_lowest, vol_level and
    vol_before are the volumes over each base that applies, side by side.

    If you choose a plane, the triangulation or the lowest point, the error bar also covers how far that lies from the
    kriged ground. An earlier DEM is the best base: it is matched to this one around each toe.

    No error model is needed. With one, the DEM's own error is added, which matters most over a given level.
    """

    def parameters(self) -> list[Any]:
        return [
            p.raster("DEM", "DEM"),
            p.polygons("POLYGONS", "Toes of the piles"),
            p.choice("BASE", "Base", BASES, tip="All that apply are shown beside it.", optional=True),
            stage.level("Level of the base (m)"),
            p.raster("BASE_DEM", "Earlier DEM, of the empty ground", optional=True),
            p.field("GROUP_FIELD", "Field to total by, such as material", "POLYGONS"),
            *stage.density("Gives tonnes. Loose gravel has about 1600."),
            p.field(
                "DENSITY_FIELD",
                "Field with each pile's density (kg/m³)",
                "POLYGONS",
                "Where it is empty, the density above serves.",
            ),
            *p.advanced(
                p.model("Error model of the DEM", optional=True), p.precision(), p.confidence(optional=True)
            ),
            stage.level_unit(),
            p.vertical_unit(optional=True),
            p.vertical_unit("BASE_VERTICAL_UNIT", "the earlier DEM", optional=True),
            p.report_output("Stockpile report"),
            p.features_output("OUTPUT", "Stockpiles", compat.POLYGON_SOURCE),
            p.features_output("OUTPUT_TOTALS", "Stockpile totals"),
            p.raster_output("OUTPUT_BASE", "Base of the piles", by_default=False),
        ]

    def work(self, job: Job) -> None:
        import numpy as np

        from ...core.stockpiles.stock import take_stock
        from ...layers.styles import signed_style
        from ..shared.inventory import KINDS, read_densities, read_features

        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.stockpiles import stock_report

        steps = job.monitor.steps(errors=2, features=2, measure=50, base=6, report=40)
        yard, frame, unit = _read_yard(job, steps["errors"])
        features, originals = read_features(job, frame, steps["features"])
        if features is None:
            return
        densities = read_densities(job, originals)
        stock = take_stock(yard, features, densities, job.read.number("CONFIDENCE"), steps["measure"])
        stock = stock.noting(job.monitor.doubts)

        columns, toes = stock.columns(stock.piles), job.read.source("POLYGONS")

        def style(names: Any) -> Any:
            return signed_style(names["height"], np.array(columns["height"]), ("Pit", "Pile"))

        job.write.table("OUTPUT", columns, toes, originals, KINDS, style)
        job.write.table("OUTPUT_TOTALS", stock.total_columns(), kinds=KINDS)
        if stock.totals[-1].measured:
            job.write.raster("OUTPUT_BASE", stock.base_raster, frame, "height", steps["base"], unit)
        job.write.headline(stock.headline)
        if job.write.wanted("OUTPUT_REPORT"):
            job.write.report(stock_report(stock, steps["report"]))


def _read_yard(job: Job, monitor: Monitor) -> tuple[Yard, Frame, Unit]:
    from ...core.model.error_model import DEM, DIFFERENCE
    from ...core.model.errors import Use, errors_for
    from ...core.stockpiles.bases import Base, Yard
    from ..shared.error_inputs import read_given

    read, base = job.read, Base(job.read.choice("BASE"))
    for needs, name in ((Base.LEVEL, "LEVEL"), (Base.EARLIER, "BASE_DEM")):
        if base is needs and not read.given(name):
            raise InputError(
                f"The base is to be the {base.words}, but there is none. Give it, or choose another base."
            )
        if base is not needs and read.given(name):
            job.monitor.warn(
                f"The {needs.words} is shown for comparison only, as {needs.field}.",
                "unused",
                "To use it, choose it as the base.",
            )
    if read.given("PRECISION") and not read.given("MODEL"):
        raise InputError(
            f"'{read.rasters('PRECISION')[0].name}' says nothing of how errors add up over a pile. Give the error "
            "model too, or neither."
        )
    raster = read.heights("DEM")
    frame = read.frame(raster)
    dem, errors, earlier = read.place(raster, frame), None, None
    if read.given("BASE_DEM"):
        earlier = read.heights_on(frame, "BASE_DEM", "BASE_VERTICAL_UNIT")
    if read.given("MODEL"):
        subject = DIFFERENCE if base is Base.EARLIER else DEM
        errors = errors_for(subject, dem, read_given(read, frame, "DEM"), Use.MEANS, monitor)
    else:
        job.monitor.assume(
            "With no error model, the DEM is taken to be as good on the piles as on the ground around them, and true "
            "to scale."
        )
    level = stage.read_level(job, raster.unit) if read.given("LEVEL") else None
    return Yard(dem, base, errors, level, earlier), frame, raster.unit
