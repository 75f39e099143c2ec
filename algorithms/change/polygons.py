"""`polygons`: means and volumes with their errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.runtime.errors import InputError
from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class Polygons(Algorithm):
    """Propagates an error model to polygons."""

    key = "polygons"
    title = "5. Change and error bars by polygon"
    topic = "change"
    rereads = True
    help = """
    Gives each polygon its mean elevation change and volume change, with error bars that allow for spatial
    correlation.

    New fields: area_m2; valid_frac, the share with data; dh_mean, dh_sigma (1σ) and dh_ci (half the confidence
    interval), in metres; vol, vol_sigma and vol_ci, in m³; gain and loss, each with its σ, which add up to vol
    and hold no noise; n_eff, the number of independent pixels it is worth; signif,
    1 if the interval excludes zero; and note. For comparison, sig_nocorr and sig_short are the σ that assuming
    no correlation, or only the shortest range, would have given. dh_plain and sig_plain are the result after shift and
    plane alone, without the other corrections.

    With both dates: dh_rate and rate_sigma, in metres a year. With a density: mass_t and mass_sigma, in tonnes. With
    all three: mwe_rate and mwe_sigma, in metres of water a year. For glaciers, use 850 ± 60 kg/m³ (Huss 2013).

    The totals have a row for each group and a last row for all. They allow for the correlation between
    polygons, so do not add up the polygons' errors yourself. Overlaps count once. Their pc_ fields say what
    share of the variance each source of error has.

    Pixels count by the share that is covered. Voids are kriged, and filled by height too if you give a DEM. The error
    of that is in the error bar. Polygons with under 85% valid pixels get a note.
    """

    def parameters(self) -> list[Any]:
        return [
            p.polygons("POLYGONS", "Polygons to measure"),
            stage.difference(),
            p.model(),
            p.precision(),
            stage.group_field(),
            p.confidence(),
            *stage.dates(),
            *stage.reporting("Any DEM of the area with few gaps. The table by height band needs it too."),
            stage.drop_blunders(),
            stage.errors_of(),
            p.vertical_unit(of="the difference"),
            *stage.polygon_outputs(),
            *stage.void_outputs(),
            p.report_output("Report", by_default=False),
        ]

    def work(self, job: Job) -> None:
        from ...core.change.workflow import Difference, Options, polygon_stage
        from ...core.grids.sources import held
        from ...core.model.errors import Use
        from ..shared.error_inputs import difference_errors
        from ..shared.inventory import read_features, read_reporting, read_terrain, write_inventory

        if job.write.wanted("OUTPUT_BANDS") and not job.read.given("TERRAIN"):
            raise InputError(
                "The table by height band needs heights. Give a DEM to fill voids by height, or skip it."
            )
        steps = job.monitor.steps(read=2, errors=3, features=10, measure=72, write=10, report=3)
        options = Options(**read_reporting(job))
        difference, frame = stage.read_difference(job)
        errors, record = difference_errors(
            job.read, held(difference, steps["read"]), frame, Use.MEANS, steps["errors"]
        )
        features, originals = read_features(job, frame, steps["features"])
        if features is None:
            return
        terrain = read_terrain(job, frame)
        inventory = polygon_stage(
            features, Difference(errors, record, [terrain] if terrain else []), options, steps["measure"]
        )
        inventory = inventory.noting(job.monitor.doubts)
        write_inventory(job, inventory, originals, terrain, frame, steps["write"])
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.results import polygons_report

            job.write.report(polygons_report(inventory, difference.name, terrain, steps["report"]))
