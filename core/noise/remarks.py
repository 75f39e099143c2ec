"""What is said of a DEM's noise: its model's caveats, the warnings of weak evidence, and the one refusal."""

from __future__ import annotations

from ..grids.sources import Source
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from .finding import Finding, Route
from .groups import informative
from .iteration import Solution
from .patch_fit import LEAST_PATCHES, Attempt, NoiseRasters
from .patches import FATES, USABLE, Patches
from .spectrum import Spectrum

SHORT_RANGE = (
    "This model was estimated from one DEM alone, and holds short-range noise only, as found on gentle terrain. It "
    "sees neither bias nor long-range errors, so the error bar of any mean or volume from it is a lower limit: a "
    "lower bound that may be many times too small."
)
BOUND = (
    "The σ of this model is an upper bound, as the terrain hides the DEM's noise. The noise of a pixel is probably "
    "smaller, and its correlation is a guess."
)
EVEN_NOISE = (
    "The standard error of σ holds for even noise on fractal terrain. On real DEMs, σ has differed from a comparison "
    "of surveys by a factor of up to about 3."
)
# Beyond this relative standard error of σ, or twice it of the width, there is a warning.
WEAK = 0.04
# There is one too if the typical pixel could be this many times noisier than the gentle ground.
UNLIKE = 4.0


def too_few(dem: Source, spectrum: Spectrum, patches: Patches) -> InputError:
    """The message for a DEM that has not even a bound."""
    lost = "".join(f"; {n:,} {fate}" for fate, n in zip(FATES[1:], patches.counts[1:]) if n)
    return InputError(
        f"Too few valid pixels in '{dem.name}' to say anything of its noise. Of its {dem.grid.cols:,} × "
        f"{dem.grid.rows:,} pixels, {spectrum.pixels:,} have measured heights: not void, masked, level or filled in. "
        f"They gave {len(patches.fates):,} patches of {patches.span} × {patches.span}{lost}; "
        f"{patches.counts[USABLE]:,} usable. It takes a block of about 25 × 25 such pixels. Use a larger DEM, mask "
        "less of it, or check its nodata value."
    )


def width_unknown(name: str, reach: float, monitor: Monitor) -> None:
    """Warn that the noise's width lies somewhere below `reach`."""
    monitor.warn(
        f"The noise of '{name}' is not correlated over {reach:.3g} m, and shorter distances could not be "
        "measured. The model takes it as correlated almost that far.",
        "weak-evidence",
        "Try a smaller downsampling factor.",
    )


def comment(
    name: str, found: Finding, spectrum: Spectrum, attempt: Attempt, rasters: NoiseRasters, monitor: Monitor
) -> None:
    """Log where the finding comes from, and warn wherever the evidence for it is weak."""
    patches = attempt.patches
    fates = ", ".join(f"{n:,} {fate}" for fate, n in zip(FATES, patches.counts) if n) or "none"
    monitor.info(
        f"Patches of {patches.span} × {patches.span} pixels: {fates}. σ comes from {found.route.value}."
    )
    if patches.step:
        monitor.info(f"Heights are rounded to {patches.step:.4g} m. σ includes that, as a nugget.")
    if patches.mostly_terraced:
        monitor.warn(
            f"Most of '{name}' is terraced, as a DEM made from contours or rounded coarsely is. σ is that of the "
            "steps, and leaves out the relief that is missing between them.",
            "weak-evidence",
            "Compare with another DEM or with check points.",
        )
    if found.route is Route.BOUND:
        monitor.warn(
            f"The terrain of '{name}' hides its noise, so σ = {found.sigma:.3g} m is only an upper bound.",
            "upper-bound",
            "For an estimate, include gentler ground, or compare the DEM with another or with check points.",
        )
    else:
        _of_estimate(name, found, spectrum, monitor)
    if found.route.by_patches and attempt.solution:
        _of_solution(name, attempt.solution, monitor)
    for source in (each for _, each in rasters.given if each not in found.rasters):
        if found.route.by_patches:
            monitor.info(
                f"'{source.name}' did not earn a place in the variance, so the model does not need it."
            )
        else:
            monitor.warn(f"The patches say too little for σ to follow '{source.name}'.", "unused")


def _of_estimate(name: str, found: Finding, spectrum: Spectrum, monitor: Monitor) -> None:
    error = found.total_error
    monitor.assume(EVEN_NOISE)
    if found.route is not Route.PATCHES:
        monitor.warn(
            f"The noise of '{name}' shows as more fine relief than its coarser relief leads one to expect. Shrubs, "
            "crevasses or ripples would look the same.",
            "weak-evidence",
            "Take σ as good to a factor of 2 or 3.",
        )
    elif error > WEAK or found.width_error > 2 * WEAK:
        monitor.warn(
            f"Noise and terrain are hard to tell apart in '{name}': σ is uncertain by {error:.0%} and the width by "
            f"{found.width_error:.0%} (1σ).",
            "weak-evidence",
            "A larger or gentler area would help.",
        )
    if spectrum.ceiling > UNLIKE * found.sigma:
        monitor.warn(
            f"σ is that of the gentle parts of '{name}'. Steep, rough or vegetated ground is usually noisier: the "
            f"typical pixel's noise could be up to {spectrum.ceiling:.2g} m unseen.",
            "unlike-terrain",
            "Compare with another DEM to measure it there.",
        )


def _of_solution(name: str, solution: Solution, monitor: Monitor) -> None:
    if min(informative(solution.groups.information).sum(), (~solution.textured).sum()) < LEAST_PATCHES:
        monitor.warn(
            f"Few patches of '{name}' show the noise clearly, so it was pooled from rough ones. The result leans on "
            "the terrain being fractal, and may be off by more than its standard error.",
            "weak-evidence",
            "Compare with another DEM if you can.",
        )
    if (fits := solution.regressions[0]) and fits[-1].scatter > 2:
        monitor.warn(
            f"The noise of '{name}' differs from place to place {fits[-1].scatter:.1f} times as much as chance "
            "allows. σ is typical of the gentle patches; a raster of quality or land cover may explain the rest.",
            "weak-evidence",
            "Give one if you have it.",
        )
    if not solution.converged:
        monitor.warn(
            f"The estimate was still changing after {solution.rounds} rounds.",
            "weak-evidence",
            "Treat it as rough.",
        )
