"""`upscale`: a coarser DEM with its errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared.uncertain_dem import HELP, dem_and_model, error_options, read_uncertain_dem

if TYPE_CHECKING:
    from ..running.job import Job


class Upscale(Algorithm):
    """Averages blocks of pixels, and says how good the averages are."""

    key = "upscale"
    title = "Coarsen a DEM, with its errors"
    topic = "propagation"
    rereads = True
    help = f"""
    Averages a DEM over square blocks of pixels, and gives the exact error (1σ, in metres) of each block's mean.

    Flood models often run on such blocks in the hope that errors average out. Correlated errors barely do. The log
    gives the σ of the height difference between two neighbouring whole blocks that error alone causes, and the
    probability that it is within your tolerance. The plot shows both for other block sizes.

    If no sensible block size is good enough, run the flood model on each band of the realisations: coarse DEMs that
    are all plausible, with the right correlation between blocks.

    A block with voids, or at the east or south edge, is the mean of the pixels that it has, and its σ is that of
    this mean. The coarse DEM and its realisations keep the DEM's vertical unit. To go on with the coarse DEM, use
    the precision raster and the model written here.
    {HELP}"""
    numbers = {
        "NEIGHBOUR_SIGMA": "σ of the difference between neighbouring blocks (m)",
        "PROBABILITY_WITHIN": "Probability that the difference is within the tolerance",
    }

    def parameters(self) -> list[Any]:
        return [
            *dem_and_model(),
            p.number(
                "FACTOR", "Block size (pixels a side)", None, 1, tip="30 turns 30 m into 900 m.", whole=True
            ),
            p.number(
                "TOLERANCE", "Tolerance (m)", 1, 0, tip="The acceptable error between neighbouring blocks."
            ),
            *error_options(10, 0, "One band each; 0 for none. The other results do not depend on it."),
            p.raster_output("OUTPUT", "Coarse DEM"),
            p.raster_output("OUTPUT_PRECISION", "Precision of the coarse DEM (1σ, m)"),
            p.raster_output("OUTPUT_REALISATIONS", "Realisations of the coarse DEM"),
            p.model_output("Error model of the coarse DEM"),
            p.plot_output("Error between neighbours against block size"),
        ]

    def work(self, job: Job) -> None:
        from ...core.propagation.blocks import Blocks
        from ...core.propagation.neighbours import compare_neighbours
        from ...core.runtime.wording import rounded

        dem, factor = read_uncertain_dem(job, "means"), job.read.integer("FACTOR")
        blocks, coarse, count = Blocks(dem.ensemble, factor), dem.frame.coarsened(factor), dem.realisations
        bands = job.write.sink("OUTPUT_REALISATIONS", coarse, "height", dem.unit, count) if count else None
        means = job.write.sink("OUTPUT", coarse, "height", dem.unit)
        steps = dem.monitor.steps(blocks=3.2, neighbours=0.8, realisations=count if bands else 0)

        tally = blocks.write(means, job.write.sink("OUTPUT_PRECISION", coarse, "sigma"), steps["blocks"])
        job.write.derived(blocks.model(tally), coarse)
        found = compare_neighbours(blocks, tally, job.read.number("TOLERANCE"), steps["neighbours"])
        if bands:
            blocks.write_realisations(count, bands, steps["realisations"])
        job.write.number("NEIGHBOUR_SIGMA", found.sigma)
        job.write.number("PROBABILITY_WITHIN", found.probability)
        caption = (
            f"Error alone makes neighbouring blocks of {rounded(found.width)} m differ by {rounded(found.sigma)} m "
            f"(1σ). The probability that it is within {found.tolerance:g} m is {found.probability:.2f}."
        )
        job.monitor.info(f"{tally.whole:,} whole and {tally.partial:,} partial blocks.")
        job.write.headline(caption)
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.propagation import neighbour_figure

            varying = (
                " The curves give every pixel the mean variance." if dem.ensemble.errors.precision else ""
            )
            job.write.plot(neighbour_figure(found), caption + varying)
