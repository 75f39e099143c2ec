"""`validate`: the model against stable terrain."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class Validate(Algorithm):
    """Checks an error model on stable patches."""

    key = "validate"
    title = "6. Check the error bars"
    topic = "change"
    rereads = True
    help = """
    Checks an error model on your own data: how often do its 95% intervals hold the truth on stable terrain?

    Round patches of many sizes are laid on stable terrain, where the true change is zero. The plot sets the
    spread of their means beside the model's prediction and two common shortcuts, and shows whether the
    differences are normal. The log and the plot give a verdict.

    If the model was fitted to this very difference, each patch is judged by a fit to the other half of the
    scene. The check says nothing about areas larger than the largest patches.

    On a corrected difference, the model is checked with the correlated error put back. If it is the model that the
    correction was made with, patches are then corrected from the ground around them alone, and the coverage is theirs.

    Give polygons and a DEM to learn how much of their slope and curvature lies outside what stable terrain
    sampled.
    """
    numbers = {"COVERAGE": "Coverage of 95% intervals (share, 0 to 1)"}

    def parameters(self) -> list[Any]:
        return [
            stage.difference(),
            p.model(),
            p.precision(),
            *p.masks(),
            p.polygons("POLYGONS", "Polygons to compare with stable terrain", optional=True),
            p.raster("TERRAIN", "DEM for their slope and curvature", optional=True),
            stage.errors_of(),
            p.vertical_unit(of="the difference"),
            p.vertical_unit("TERRAIN_VERTICAL_UNIT"),
            p.seed(),
            p.plot_output("Check of the error bars"),
            p.features_output("OUTPUT_TABLE", "Patch spread by area", by_default=False),
        ]

    def work(self, job: Job) -> None:
        from dataclasses import replace

        from ...core.change.correction import check_again
        from ...core.change.representation import compare_terrain
        from ...core.change.validation import validate
        from ...core.change.workflow import outside_measured
        from ...core.estimation.differences import stable_differences
        from ...core.estimation.scores import standardise
        from ...core.model.errors import Use
        from ...core.model.remaining import Remaining
        from ..shared.error_inputs import as_aligned, difference_errors, read_screened

        steps, seed = (
            job.monitor.steps(errors=1, sample=1, scores=6, check=10, again=4, terrain=1, plot=1),
            job.read.integer("SEED"),
        )
        difference, frame = stage.read_difference(job)
        errors, record = difference_errors(job.read, difference, frame, Use.PIXELS, steps["errors"])
        difference, alignment = as_aligned(difference, record, job.monitor)
        errors = replace(errors, data=difference)
        mask, shapes = read_screened(job.read, frame, alignment), job.read.shapes("POLYGONS", frame)
        mask = outside_measured(mask, *shapes, difference, job.monitor) if shapes else mask
        stable = stable_differences(difference, mask, [difference], seed, steps["sample"])
        scores = standardise(stable, errors.precision, seed, steps["scores"])
        result = validate(stable, scores, errors, alignment, seed, steps["check"])
        if (remaining := Remaining.of(record)) and remaining.rests_on(errors):
            again = check_again(stable, replace(errors, use=Use.MEANS), remaining.record, steps["again"])
            result = result.after(again, job.monitor)
        representation = None
        if shapes and job.read.given("TERRAIN"):
            dem = job.read.heights_on(frame)
            representation = compare_terrain(stable, dem, shapes[0], seed, steps["terrain"])
        elif shapes or job.read.given("TERRAIN"):
            job.monitor.warn(
                "Comparing the polygons with stable terrain needs both the polygons and a DEM.", "unused"
            )

        job.write.number("COVERAGE", result.final_coverage / 100)
        job.write.table("OUTPUT_TABLE", result.columns())
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.validation import validation_plot

            figure, caption = validation_plot(result)
            job.write.plot(
                figure, f"{result.verdict} {caption} {representation.statement if representation else ''}"
            )
