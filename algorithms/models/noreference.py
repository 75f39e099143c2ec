"""`noreference`: a DEM's fine-scale noise from that DEM alone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p

if TYPE_CHECKING:
    from ..running.job import Job

# Each option for the correlation, and the shapes that it lets the fit choose from.
CORRELATIONS = {
    "Automatic": ("gaussian", "exponential", "nugget"),
    "Gaussian": ("gaussian",),
    "Exponential": ("exponential",),
    "None (white noise)": ("nugget",),
}


class NoReference(Algorithm):
    """Writes σ, an error model and a report from one DEM."""

    key = "noreference"
    title = "Estimate noise from one DEM alone"
    topic = "models"
    help = """
    Estimates the random noise of a DEM (1σ, in metres), and how far it is correlated, with no second DEM or
    check points.

    This is fine-scale noise on gentle terrain. The method sees neither bias nor long-range errors, and steep
    ground is usually noisier than it says. The model suits slopes and other local measures; uncertainties of
    means and volumes from it alone are a lower bound.

    It cuts the DEM into patches of 11 × 11 pixels, and tells noise from terrain by their different textures.
    Patches with voids, water or masked terrain are left out. Mask forest and buildings too, or they count as
    noise. It does best from about 300 × 300 pixels up. If the terrain hides the noise, it says so and gives
    no number.

    Give the stack count or height error raster if your DEM came with one. σ follows these, the height and
    any other rasters only where the DEM shows clearly that it does. The report gives the formula, the evidence
    and a map of the patches used.

    The method is the mvcNI+fBm estimator of Uss, Vozel, Lukin and Chehdi.
    """
    numbers = {"SIGMA": "Typical noise (1σ, m)", "CORRELATION_WIDTH": "Correlation width (m)"}

    def parameters(self) -> list[Any]:
        stack = "How many images made each pixel, such as ASTER GDEM's NUM or AW3D30's STK file."
        height_error = "The producer's own estimate of σ, such as TanDEM-X's HEM file."
        others = "Quantities such as stereo correlation or tree cover. Give a class as a raster of 0 and 1."
        every = (
            "Use one pixel in this many along each axis. Raise it if the noise is smooth over several pixels."
        )
        most = "A larger DEM is sampled at random. Time and memory grow with this number."
        return [
            p.raster("DEM", "DEM"),
            p.raster("STACK_COUNT", "Stack count", stack, optional=True),
            p.raster("HEIGHT_ERROR", "Height error map", height_error, optional=True),
            p.predictors(others),
            *p.masks("Terrain to leave out (forest, buildings, water)", "Only terrain inside"),
            *p.advanced(
                p.number("DOWNSAMPLE", "Downsampling factor", 1, 1, 32, tip=every, whole=True),
                p.choice("CORRELATION", "Shape of the noise's correlation", list(CORRELATIONS)),
                p.number("MOST_PATCHES", "Most patches to use", 10_000, 100, 50_000, tip=most, whole=True),
            ),
            p.vertical_unit(),
            p.seed(),
            p.raster_output("OUTPUT", "Noise (1σ, m)"),
            p.model_output(),
            p.report_output(),
        ]

    def work(self, job: Job) -> None:
        from ...core.estimation.transfer import transferred
        from ...core.grids.sources import require_data
        from ...core.noise.estimate import NoiseRasters, estimate_noise
        from ...core.noise.patches import NoiseOptions

        steps, read = job.monitor.steps(estimate=75, check=3, sigma=20, report=2), job.read
        heights = read.heights("DEM")
        frame = read.frame(heights)
        dem = read.place(heights, frame)
        require_data(dem, job.monitor)
        shapes = list(CORRELATIONS.values())[read.choice("CORRELATION")]
        options = NoiseOptions(
            read.integer("DOWNSAMPLE"), shapes, read.integer("MOST_PATCHES"), read.integer("SEED")
        )
        stack_count = next(iter(read.predictors(frame, "STACK_COUNT")), None)
        rasters = NoiseRasters(stack_count, read.sigma("HEIGHT_ERROR", frame), read.predictors(frame))
        noise = estimate_noise(dem, rasters, read.stable(frame), options, steps["estimate"])

        job.write.precision(
            "OUTPUT", transferred(noise.model, dem, noise.rasters, steps["check"]), frame, steps["sigma"]
        )
        job.write.model(noise.model)
        job.monitor.caveats(noise.model.caveats)
        job.write.number("SIGMA", noise.sigma)
        job.write.number("CORRELATION_WIDTH", noise.width)
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.noise import noise_report

            job.write.report(noise_report(noise, dem.name, job.monitor))
