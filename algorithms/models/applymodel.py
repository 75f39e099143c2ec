"""`applymodel`: a saved precision function on another DEM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p

if TYPE_CHECKING:
    from ..running.job import Job


class ApplyModel(Algorithm):
    """Writes σ from a model's precision function."""

    key = "applymodel"
    title = "Apply a model's precision to another DEM"
    topic = "models"
    help = """
    Maps the precision (1σ, in metres) of a DEM from an error model that was fitted elsewhere.

    Use it where a scene has no stable terrain: fit the model on another scene from the same sensor and
    processing, then apply it here. Slope and curvature depend on pixel size, so the two should match.

    If the model was fitted with other rasters, give the same kinds here, in the same order. Beyond the
    terrain that the fit saw, σ keeps its last value, and the log says how much of the DEM that is. A model
    with no precision function gives its constant σ.
    """

    def parameters(self) -> list[Any]:
        return [
            p.model(),
            p.raster("TERRAIN", "DEM"),
            p.predictors("The same kinds as the model was fitted with, in the same order."),
            p.vertical_unit(),
            p.raster_output("OUTPUT", "Precision (1σ, m)"),
        ]

    def work(self, job: Job) -> None:
        from ...core.estimation.transfer import transferred
        from ..shared.error_inputs import read_model

        steps, model = job.monitor.steps(check=1, write=4), read_model(job.read)
        terrain = job.read.heights("TERRAIN")
        frame = job.read.frame(terrain)
        if model is not None:
            precision = transferred(
                model, job.read.place(terrain, frame), job.read.predictors(frame), steps["check"]
            )
            job.write.precision("OUTPUT", precision, frame, steps["write"])
