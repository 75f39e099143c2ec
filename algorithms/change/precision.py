"""`precision`: σ from slope, curvature and other rasters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class MapPrecision(Algorithm):
    """Measures how precision varies over the terrain."""

    key = "precision"
    title = "2. Map precision"
    topic = "change"
    help = """
    Maps the precision (1σ, in metres) of an elevation difference, from its spread on stable terrain.

    Errors grow on steep and rough ground. The spread (NMAD) is measured in bins of slope, curvature, local roughness
    if it adds to those, and any other rasters you give, such as stereo correlation or land cover, and interpolated to
    every pixel that has a height. A bias that a whole bin shares counts as error too. With under 3,000 stable pixels it
    fits a simple formula instead, and under 300 a constant.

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

        from ...core.alignment.ground_biases import ground_biases
        from ...core.estimation.differences import stable_differences
        from ...core.estimation.precision import fit_precision
        from ...core.model.errors import Given, as_written
        from ...core.model.precision_function import precision_map
        from ..shared.error_inputs import as_aligned, read_alignment, read_screened

        steps, seed = job.monitor.steps(sample=2, fit=2, write=15, plot=1), job.read.integer("SEED")
        difference, frame = stage.read_difference(job)
        terrain = job.read.heights_on(frame)
        difference, alignment = as_aligned(
            difference, read_alignment(job.read, difference, frame, Given(None)), job.monitor
        )
        stable = stable_differences(
            difference, read_screened(job.read, frame, alignment), [difference], seed, steps["sample"]
        )
        rasters = job.read.predictors(frame)
        fit = fit_precision(stable, terrain, rasters, seed, steps["fit"])
        for bias in ground_biases(stable.source, (), rasters, seed, job.monitor):
            bias.announce(job.monitor)
        sigma = precision_map(fit.function, terrain, rasters)
        model = replace(fit.model(frame.grid), same_precision=job.read.flag("SAME_PRECISION"))

        job.write.precision("OUTPUT", as_written(model, sigma), frame, steps["write"])
        job.write.model(replace(model, alignment=alignment))
        job.write.table("OUTPUT_TABLE", fit.columns())
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.precision import precision_plot

            job.write.plot(*precision_plot(fit))
