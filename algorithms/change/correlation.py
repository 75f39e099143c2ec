"""`correlation`: the variogram and its fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class Correlation(Algorithm):
    """Measures how far errors are correlated."""

    key = "correlation"
    title = "3. Measure spatial correlation"
    topic = "change"
    rereads = True
    help = """
    Measures over what distances the errors of an elevation difference are correlated, and writes an error model.

    Correlated errors do not average out, so this decides the error bar of any mean or volume. The variogram
    of stable terrain is fitted with up to four components, from the pixel's scale to the scene's. Their number,
    shapes, and whether each follows the precision raster are chosen from the data. So are a direction for the long
    ranges, and waves, where the data clearly show them.

    Give the raster and the model from '2. Map precision' if you have them. Without a raster, all pixels are taken
    as equally precise.

    A scene cannot show a range longer than itself. If the log warns that the variogram has not levelled off, or
    you know of a longer range, add it in the advanced parameters.
    """

    def parameters(self) -> list[Any]:
        return [
            stage.difference(),
            p.precision("Differences are divided by it, so that steep and flat terrain compare."),
            p.model(
                "Model to extend",
                "Its precision function is kept; its components are replaced.",
                optional=True,
            ),
            *p.masks(),
            *stage.correlation(),
            p.vertical_unit(of="the difference"),
            p.seed(),
            p.model_output(),
            p.plot_output("Variogram plot"),
            p.features_output("OUTPUT_TABLE", "Variogram", by_default=False),
        ]

    def work(self, job: Job) -> None:
        from ...core.change.workflow import correlation_stage
        from ...core.estimation.differences import stable_differences
        from ...core.model.errors import Given
        from ..shared.error_inputs import as_aligned, read_alignment, read_precision, read_screened

        steps = job.monitor.steps(sample=2, fit=17, plot=1)
        difference, frame = stage.read_difference(job)
        options, seed = stage.read_correlation(job), job.read.integer("SEED")
        given = Given(job.read.model(), read_precision(job.read, frame))
        difference, alignment = as_aligned(
            difference, read_alignment(job.read, difference, frame, given), job.monitor
        )
        stable = stable_differences(
            difference, read_screened(job.read, frame, alignment), [difference], seed, steps["sample"]
        )
        _, fit = correlation_stage(stable, given, alignment, options, seed, steps["fit"])

        job.write.model(fit.model)
        job.write.table("OUTPUT_TABLE", fit.columns())
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.variogram import correlation_plot

            job.write.plot(*correlation_plot(fit))
