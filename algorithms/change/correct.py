"""`correct`: correlated error, kriged from stable ground and taken off."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class Correct(Algorithm):
    """Removes from a difference what its stable ground reveals."""

    key = "correct"
    title = "4. Remove correlated error"
    topic = "change"
    rereads = True
    help = """
    Carries the error that stable ground shows into the ground that may have changed, and takes it off.

    Errors are alike over some distance, so the ground around an outline tells much of the error inside it. Give the
    difference, its model and precision raster, and masks that leave out everything that you will measure. A margin is
    kept around ground that clearly changed, and widened where the change runs past its outline.

    The correction is tried on patches of stable ground, each withheld in turn. If it does not help there, the
    difference is written as it came, and the log says why. The same patches adjust the error bars.

    The corrected difference records what was done, so the later steps give the narrower error bars that remain. They
    take the same model, and either precision raster. A polygon that lies on the ground that served as stable is
    measured without this correction, which would take its change away.
    """

    def parameters(self) -> list[Any]:
        return [
            stage.difference(),
            p.model(),
            p.precision(),
            *p.masks(),
            stage.errors_of(),
            p.vertical_unit(of="the difference"),
            p.seed(),
            p.raster_output("OUTPUT", "Corrected difference (m)"),
            p.raster_output("OUTPUT_PRECISION", "Precision after the correction (1σ, m)"),
            p.raster_output("OUTPUT_CORRECTION", "Error that was taken off (m)", by_default=False),
            p.plot_output("Correction plot"),
        ]

    def work(self, job: Job) -> None:
        from dataclasses import replace

        import numpy as np

        from ...core.change.correction import correct
        from ...core.estimation.differences import stable_differences
        from ...core.grids.sources import Computed, combined, held
        from ...core.model.error_model import DIFFERENCE
        from ...core.model.errors import Use, as_written, errors_for
        from ...core.model.remaining import Remaining
        from ..shared.error_inputs import (
            as_aligned,
            difference_subject,
            read_alignment,
            read_given,
            read_screened,
        )

        steps = job.monitor.steps(
            read=1, errors=1, sample=1, correct=8, output=4, precision=4, taken=3, plot=3
        )
        difference, frame = stage.read_difference(job)
        difference, given = held(difference, steps["read"]), read_given(job.read, frame, "DIFFERENCE")
        difference, record = as_aligned(
            difference, read_alignment(job.read, difference, frame, given), job.monitor
        )
        errors = errors_for(difference_subject(job.read), difference, given, Use.MEANS, steps["errors"])
        mask, seed = read_screened(job.read, frame, record), job.read.integer("SEED")
        stable = stable_differences(difference, mask, [difference], seed, steps["sample"])
        result = correct(stable, errors, record, steps["correct"])

        model = replace(errors.pixel_model, subject=DIFFERENCE)
        sigma = errors.precision or Computed(
            frame.grid, lambda w: errors.sigma(w).astype(np.float32), "precision"
        )
        remaining = Remaining.of(result.record)
        precision = remaining.as_written(errors) if remaining else as_written(model, sigma, model)
        job.write.difference("OUTPUT", result.difference, result.record, frame, steps["output"])
        job.write.precision("OUTPUT_PRECISION", precision, frame, steps["precision"])
        taken = combined(np.subtract, difference, result.difference)
        job.write.raster("OUTPUT_CORRECTION", taken, frame, "difference", steps["taken"])
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.correction import correction_plot

            job.write.plot(*correction_plot(result, difference, mask, steps["plot"]))
