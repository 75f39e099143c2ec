"""`significance`: change beyond the noise."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.runtime.errors import InputError
from ...layers import compat
from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ...core.grids.sources import Source
    from ...core.model.errors import Errors
    from ...core.runtime.monitor import Monitor
    from ...layers.frame import Frame
    from ..running.job import Job


class Significance(Algorithm):
    """Thresholds a difference by its precision."""

    key = "significance"
    title = "7. Significant change by pixel"
    topic = "change"
    help = """
    Keeps the pixels whose change is larger than their noise, and maps the probability that each change is real.

    Give a precision raster, an error model, or both. If each survey has its own error raster (1σ), give both: they are
    combined as independent errors. If you have two DEMs and no difference, give the later one as the difference
    and the earlier one to subtract.

    The probability is the confidence level at which the pixel's change becomes significant. At 95%, noise alone
    still passes in one pixel of twenty, often in clumps.

    With polygons, each gets areas and volumes of gain and loss: gain_vol, loss_vol and net_vol from the significant
    pixels, and gain_raw, loss_raw and net_raw from all. Losses are negative.

    Thresholding biases volumes. It drops thin, widespread change, so both gain and loss come out too small, and the
    net is wrong if one is thinner than the other. Raw gains and losses are too large, since noise adds to both. For
    a net volume with an error bar, use '5. Change and error bars by polygon', which needs no threshold.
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
            p.model(
                "Error model",
                "Alone, it gives every pixel one σ. With a precision raster, it adds what that lacks.",
                optional=True,
            ),
            p.confidence(),
            p.polygons("POLYGONS", "Polygons for gain and loss", optional=True),
            stage.errors_of(),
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

        steps = job.monitor.steps(errors=5, pixels=65, outlines=5, polygons=25)
        job.read.overlapping("DIFFERENCE", "SUBTRACT")
        rasters = [job.read.heights(name) for name in ("DIFFERENCE", "SUBTRACT") if job.read.given(name)]
        frame = job.read.frame(*rasters)
        difference, *earlier = (job.read.place(each, frame) for each in rasters)
        change = combined(np.subtract, difference, earlier[0]) if earlier else difference
        require_data(change, job.monitor)
        budget = Budget(_errors(job, change, frame, steps["errors"]), job.read.number("CONFIDENCE"))

        kept = job.write.sink("OUTPUT", frame, "difference")
        probability = job.write.sink("OUTPUT_PROBABILITY", frame, "probability", unit="")
        total = budget.write(kept, probability, steps["pixels"])
        job.write.number("GAIN", total["gain_vol"])
        job.write.number("LOSS", total["loss_vol"])
        job.write.headline(
            f"{(total['gain_m2'] + total['loss_m2']) / total['valid_m2']:.1%} of the area changed significantly."
        )
        if reader := job.read.polygons("POLYGONS", frame):
            outlines = reader.outlines(steps["outlines"])
            columns: dict[str, Any] = budget.by_shape([each.shape for each in outlines], steps["polygons"])
            depth = np.array(columns["net_vol"]) / columns["valid_m2"]
            columns.update(net_depth=depth.tolist(), note=[each.note or None for each in outlines])
            job.write.table(
                "OUTPUT_POLYGONS", columns, reader.source, [each.feature for each in outlines], {"note": str},
                lambda names: signed_style(names["net_depth"], depth, ("Net loss", "Net gain")),
            )  # fmt: skip


def _errors(job: Job, change: Source, frame: Frame, monitor: Monitor) -> Errors:
    """From the model and one precision raster, or one for each survey."""
    from ...core.model.errors import Use, errors_of_two
    from ...core.model.remaining import Remaining
    from ...layers.tags import subject_of
    from ..shared.error_inputs import difference_errors, read_model, read_precision

    second = read_precision(job.read, frame, "PRECISION_2")
    if second is not None:
        if (first := read_precision(job.read, frame)) is None:
            raise InputError(
                f"'{second.sigma.name}' is the earlier survey's precision. Give the later one's too."
            )
        return errors_of_two(change, read_model(job.read), (first, second), monitor)
    errors, record = difference_errors(job.read, change, frame, Use.PIXELS, monitor)
    if remaining := Remaining.of(record):
        return remaining.of_pixels(errors)
    untagged = errors.precision and not subject_of(job.read.rasters("PRECISION")[0])
    if errors.precision and untagged and job.read.given("SUBTRACT") and not errors.model.same_precision:
        job.monitor.warn(
            f"'{errors.precision.name}' is taken as the error of the difference.",
            "model-unsuited",
            "If it is one survey's, give the other's too.",
        )
    return errors
