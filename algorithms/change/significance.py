"""`significance`: change beyond the noise."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.runtime.errors import InputError
from ...layers import compat
from ..running.base import Algorithm
from ..shared import parameters as p

if TYPE_CHECKING:
    from ...core.grids.sources import Source
    from ...layers.frame import Frame
    from ..running.job import Job


class Significance(Algorithm):
    """Thresholds a difference by its precision."""

    key = "significance"
    title = "6. Significant change by pixel"
    topic = "change"
    help = """
    Keeps the pixels whose change is larger than their noise, and maps the probability that each change is real.

    Give a precision raster or an error model. If each survey has its own error raster (1σ), give both: they are
    combined as independent errors. If you have two DEMs and no difference, give the later one as the difference
    and the earlier one to subtract.

    The probability is the confidence level at which the pixel's change becomes significant. At 95%, noise alone
    still passes in one pixel of twenty, often in clumps.

    With polygons, each gets areas and volumes of gain and loss: gain_vol, loss_vol and net_vol from the significant
    pixels, and gain_raw, loss_raw and net_raw from all. Losses are negative.

    Thresholding biases volumes. It drops thin, widespread change, so both gain and loss come out too small, and the
    net is wrong if one is thinner than the other. Raw gains and losses are too large, since noise adds to both. For
    a net volume with an error bar, use '4. Change and error bars by polygon', which needs no threshold.
    """
    numbers = {"GAIN": "Significant gain (m³)", "LOSS": "Significant loss (m³, negative)"}

    def parameters(self) -> list[Any]:
        return [
            p.raster("DIFFERENCE", "Elevation difference (or the later DEM)"),
            p.raster(
                "SUBTRACT",
                "Earlier DEM to subtract",
                "Only if the layer above is a DEM. They are not aligned.",
                optional=True,
            ),
            p.precision("Of the difference; or of the later survey, if you give the earlier one's below."),
            p.raster("PRECISION_2", "Precision raster of the earlier survey (1σ)", optional=True),
            p.model("Error model (if there is no precision raster)", optional=True),
            p.confidence(),
            p.polygons("POLYGONS", "Polygons for gain and loss", optional=True),
            p.vertical_unit(of="the rasters"),
            p.raster_output("OUTPUT", "Significant change (m)"),
            p.raster_output("OUTPUT_PROBABILITY", "Probability of real change"),
            p.features_output("OUTPUT_POLYGONS", "Gain and loss by polygon", compat.POLYGON_SOURCE),
        ]

    def work(self, job: Job) -> None:
        import numpy as np

        from ...core.change.significance import Budget
        from ...core.grids.sources import combined, require_data
        from ...layers.styles import signed_style

        rasters = [job.read.heights(name) for name in ("DIFFERENCE", "SUBTRACT") if job.read.given(name)]
        frame = job.read.frame(*rasters)
        difference, *earlier = (job.read.place(each, frame) for each in rasters)
        change = combined(np.subtract, difference, earlier[0]) if earlier else difference
        budget = Budget(change, _sigma(job, frame), job.read.number("CONFIDENCE"))
        require_data(change, job.monitor)

        kept = job.write.sink("OUTPUT", frame, "difference")
        probability = job.write.sink("OUTPUT_PROBABILITY", frame, "probability", unit="")
        total = budget.write(kept, probability, job.monitor.part(0, 0.7))
        if not total["valid_m2"]:
            raise InputError(
                f"'{budget.sigma.name}' has no value where '{change.name}' has. Use a matching precision raster."
            )
        job.write.number("GAIN", total["gain_vol"])
        job.write.number("LOSS", total["loss_vol"])
        job.monitor.info(
            f"{(total['gain_m2'] + total['loss_m2']) / total['valid_m2']:.1%} of the area changed significantly."
        )
        if reader := job.read.polygons("POLYGONS", frame):
            outlines = reader.outlines(job.monitor.part(0.7, 0.75))
            columns: dict[str, Any] = budget.by_shape(
                [each.shape for each in outlines], job.monitor.part(0.75, 0.98)
            )
            depth = np.array(columns["net_vol"]) / columns["valid_m2"]
            columns.update(net_depth=depth.tolist(), note=[each.note or None for each in outlines])
            job.write.table(
                "OUTPUT_POLYGONS", columns, reader.source, [each.feature for each in outlines], {"note": str},
                lambda names: signed_style(names["net_depth"], depth, ("Net loss", "Net gain")),
            )  # fmt: skip


def _sigma(job: Job, frame: Frame) -> Source:
    """σ of the difference, from two rasters, one, or the model."""
    import numpy as np

    from ...core.grids.sources import Computed, combined

    second = job.read.sigma("PRECISION_2", frame)
    first = job.read.sigma("PRECISION", frame) if second else job.read.difference_precision(frame)
    if first is not None:
        if job.read.given("SUBTRACT") and second is None:
            job.monitor.warn(
                f"'{first.name}' is taken as the error of the difference. If it is one survey's, give the other's too."
            )
        return first if second is None else combined(np.hypot, first, second)
    if second is not None or not job.read.given("MODEL"):
        raise InputError(
            "Nothing says how noisy the difference is. Give a precision raster, one for each survey, or an error model."
        )
    model = job.read.model()
    if model.precision is not None:
        job.monitor.warn(
            "Without its precision raster, the model gives flat and steep terrain the same σ. Give that raster."
        )
    return Computed(
        frame.grid, lambda window: np.full(window.shape, model.variance**0.5, np.float32), "the model"
    )
