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
    Estimates the random noise of a DEM (1σ, in metres), how far it is correlated, and the DEM's effective
    resolution, with no second DEM or check points.

    This is short-range noise on gentle terrain. The method sees neither bias nor long-range errors, and steep
    ground is usually noisier than it says. The model suits slopes and other local measures; uncertainties of
    means and volumes from it alone are a lower bound.

    It tells noise from terrain by their different textures, in small patches and across wavelengths. Voids, water
    and filled-in margins are left out. Mask forest and buildings too, or they count as noise. It does best from
    about 300 × 300 pixels up. If the terrain hides the noise, it gives an upper bound, and says so.

    The effective resolution is the wavelength below which the DEM holds more noise, or less detail, than terrain.
    It is never under two pixels: a 30 m DEM with a resolution of 180 m is really a 90 m one.

    Give the stack count or height error raster if your DEM came with one. σ follows these, the height and
    any other rasters only where the DEM shows clearly that it does. The report gives the formula, the evidence
    and a map of the patches.

    The method extends the mvcNI+fBm estimator of Uss, Vozel, Lukin and Chehdi.
    """
    numbers = {
        "SIGMA": "Typical noise (1σ, m)",
        "CORRELATION_WIDTH": "Correlation width (m)",
        "IS_BOUND": "The noise is only an upper bound (1 or 0)",
        "RESOLUTION": "Effective resolution (wavelength, m)",
    }

    def parameters(self) -> list[Any]:
        stack = "How many images made each pixel, such as ASTER GDEM's NUM or AW3D30's STK file."
        height_error = "The producer's own estimate of σ, such as TanDEM-X's HEM file."
        others = "Quantities such as stereo correlation or tree cover. Give a class as a raster of 0 and 1."
        every = "Use at most one pixel in this many along each axis. A smooth DEM is thinned anyway."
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
        from ...core.noise.estimate import estimate_noise
        from ...core.noise.patch_fit import NoiseRasters
        from ...core.noise.patches import NoiseOptions
        from ...core.noise.remarks import SHORT_RANGE

        steps, read = job.monitor.steps(estimate=55, check=6, sigma=37, report=2), job.read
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

        model = noise.model
        job.write.precision(
            "OUTPUT", transferred(model, dem, noise.finding.rasters, steps["check"]), frame, steps["sigma"]
        )
        job.write.model(model)
        job.monitor.warn(SHORT_RANGE, "long-range")
        job.write.headline(noise.in_words(dem.name))
        for name, value in zip(self.numbers, (noise.sigma, noise.width, noise.is_bound, noise.resolution)):
            job.write.number(name, value)
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.noise import noise_report

            job.write.report(noise_report(noise, dem.name, job.monitor))
