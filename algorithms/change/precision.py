"""`precision`: σ from slope, curvature and other rasters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class Precision(Algorithm):
    """Measures how precision varies over the terrain."""

    key = "precision"
    title = "2. Map precision"
    topic = "change"
    help = """
    Maps the precision (1σ, in metres) of an elevation difference, from its spread on stable terrain.

    Errors grow on steep and rough ground. The spread (NMAD) is measured in bins of slope, curvature and any
    other rasters you give, such as stereo correlation or land cover, and interpolated to every pixel that
    has a height. With under 3,000 stable pixels it fits a simple formula instead, and under 300 a constant.

    The model written here holds precision only. Pass it, with the raster, to '3. Measure spatial correlation'
    before you use it for areas or volumes.
    """

    def parameters(self) -> list[Any]:
        return [
            stage.difference(),
            p.raster("TERRAIN", "DEM for slope and curvature", "The one with fewer voids and less noise."),
            *p.masks(),
            p.predictors(),
            stage.same_precision(),
            p.vertical_unit(of="the difference"),
            p.vertical_unit("TERRAIN_VERTICAL_UNIT"),
            p.seed(),
            p.raster_output("OUTPUT", "Precision (1σ, m)"),
            p.model_output(),
            p.plot_output("Precision plot"),
            p.features_output("OUTPUT_TABLE", "Spread by bin", by_default=False),
        ]

    def work(self, job: Job) -> None:
        from dataclasses import replace

        from ...core.change.workflow import precision_stage
        from ...core.estimation.differences import stable_differences
        from ...layers.tags import ONE_OF_TWO

        difference, frame = stage.read_difference(job)
        terrain = job.read.place(job.read.heights("TERRAIN", "TERRAIN_VERTICAL_UNIT"), frame)
        seed, same, monitor = job.read.integer("SEED"), job.read.flag("SAME_PRECISION"), job.monitor
        stable = stable_differences(
            difference, job.read.stable(frame), [difference], seed, monitor.part(0, 0.1)
        )
        fit, model, sigma = precision_stage(
            stable, terrain, job.read.predictors(frame), same, seed, monitor.part(0.1, 0.2)
        )

        job.write.raster(
            "OUTPUT", sigma, frame, "sigma", monitor.part(0.2, 0.95), tags=ONE_OF_TWO if same else None
        )
        job.write.model(replace(model, alignment=job.read.alignment(frame)))
        job.write.table("OUTPUT_TABLE", fit.columns())
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.precision import precision_plot

            job.write.plot(*precision_plot(fit))
