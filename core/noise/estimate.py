"""A DEM's noise from that DEM alone, as an error model with the evidence for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array, Grid
from ..grids.sources import Source
from ..grids.stable import StableMask
from ..model.components import Component
from ..model.error_model import DEM, ErrorModel
from ..model.precision_function import PrecisionFunction, Predictor
from ..model.support import Support
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from . import forms, marginal
from .covariance import RANGE_PER_WIDTH, SIDE
from .forms import Variable
from .groups import informative
from .iteration import Iteration, Solution
from .patches import FATES, USABLE, NoiseOptions, Patches, sample_patches
from .regression import Designs, Regression

CAVEAT = (
    "This model was estimated from one DEM alone. It holds only fine-scale noise on gentle terrain, and sees "
    "neither bias nor long-range errors, so uncertainties of means and volumes from it alone are a lower bound."
)

LEAST_PATCHES = 30
MOST_RASTERS = 6
# Relative standard errors of σ: above the first there is a warning, and above the second no number.
WEAK, HOPELESS = 0.04, 0.25
# Below this correlation between the pixels that were used, the noise's width lies hidden between them.
UNRESOLVED = 0.1


class NoiseRasters(NamedTuple):
    """The rasters that the noise may depend on."""

    stack_count: Source | None = None
    height_error: Source | None = None
    others: Sequence[Source] = ()


@dataclass(frozen=True)
class NoiseEstimate:
    """The result. `model.precision` takes `rasters`, in their order.

    `sigma` (m, rounding included) and `width` (m; 0 for white noise) are root mean squares over the usable
    patches, and their errors are 1σ. `pixel` is the spacing in metres of the pixels that were used.
    """

    model: ErrorModel
    rasters: list[Source]
    sigma: float
    sigma_error: float
    width: float
    width_error: float
    pixel: float
    span: int
    grid: Grid
    patches: Patches
    solution: Solution


def estimate_noise(
    dem: Source,
    rasters: NoiseRasters | None = None,
    mask: StableMask | None = None,
    options: NoiseOptions | None = None,
    monitor: Monitor | None = None,
) -> NoiseEstimate:
    """Estimate the variance and correlation width of a DEM's noise, and how they depend on other rasters.

    With too few informative patches it raises `InputError`, which says what became of the others.
    """
    options, monitor = options or NoiseOptions(), monitor or Monitor()
    steps = monitor.steps(patches=3, fit=17, finer=20 * (options.every > 1))
    stack_count, height_error, predictors = rasters or NoiseRasters()
    if len(predictors) > MOST_RASTERS:
        raise InputError(f"{len(predictors)} other rasters were given. Give at most {MOST_RASTERS}.")
    roles = [
        (forms.STACK, stack_count),
        (forms.HEIGHT_ERROR, height_error),
        *((forms.OTHER, p) for p in predictors),
    ]
    given = [(role, source) for role, source in roles if source is not None]
    sources = [source for _, source in given]
    patches = sample_patches(
        dem, sources, mask or StableMask(), options, steps["patches"], stacked=stack_count is not None
    )
    count, span = len(patches.heights), SIDE * options.every
    if count < LEAST_PATCHES:
        raise _too_few(dem, patches, span, f"At least {LEAST_PATCHES} are needed", _REMEDY_FEW)
    variables = [Variable(forms.HEIGHT, "height", patches.heights.reshape(count, -1))]
    variables += [Variable(r, s.name, x.reshape(count, -1)) for (r, s), x in zip(given, patches.rasters)]
    places = patches.places[patches.usable]
    dx, dy = _spacing(dem, span * places[:, 0], monitor)
    rounding, pixel = patches.step**2 / 12, options.every * (dx * dy) ** 0.5
    designs = Designs(variables)
    monitor.check()
    iteration = Iteration(patches.heights, places * (dy, dx), designs, rounding, dx / dy, options.seed)
    solution = _solved(iteration, options.shapes, dem.name, steps["fit"])
    if solution.error > HOPELESS:
        cause = f"They form {solution.groups.count} informative groups, too few to tell noise from terrain"
        raise _too_few(dem, patches, span, cause, _REMEDY_ROUGH)

    of_variance, of_width = solution.regressions
    variance = float(solution.variance.mean())
    shape, sigma = solution.fit.shape, (variance + rounding) ** 0.5
    width = 0.0 if shape == "nugget" else pixel * float(np.sqrt((solution.width**2).mean()))
    width_error = width * solution.fit.errors[marginal.WIDTH] * (of_width[-1].scatter if of_width else 1)
    solution = replace(
        solution,
        regressions=(
            _levelled(of_variance, designs, variance),
            _levelled(of_width, designs, width**2, pixel**2),
        ),
    )
    function, used = _precision(
        solution.regressions[0][-1],
        variables,
        solution.groups.labels >= 0,
        rounding,
        dem.grid.pixel,
    )
    components = [Component(shape, RANGE_PER_WIDTH[shape] * width, variance)]
    if options.every > 1 and components[0].correlation(np.array(pixel)) < UNRESOLVED:
        components = _between_samples(components[0], dem, mask, options, steps["finer"])
        width = components[0].range / (RANGE_PER_WIDTH[components[0].model] or 1)
    components += [Component("nugget", 0, rounding, scaled=False)] * bool(rounding)
    estimate = NoiseEstimate(
        ErrorModel(tuple(components), function, caveats=(CAVEAT,), subject=DEM, support=Support.of(dem.grid)),
        [sources[number - 1] for number in used if number],
        sigma,
        solution.error * variance / sigma,
        width,
        float(width_error),
        pixel,
        span,
        dem.grid,
        patches,
        solution,
    )
    _comment(estimate, dem.name, sources, monitor)
    return estimate


_REMEDY_FEW = "Use a larger DEM, mask less of it, or check its nodata value and that of the other rasters"
_REMEDY_ROUGH = (
    "The terrain hides the noise everywhere. Include gentler ground, or compare the DEM with another or with "
    "check points"
)


def _between_samples(
    noise: Component, dem: Source, mask: StableMask | None, options: NoiseOptions, monitor: Monitor
) -> list[Component]:
    """Noise that looks white on every few pixels, with the correlation that closer pixels show."""
    silent = Monitor(monitor.progress, is_cancelled=monitor.is_cancelled)
    try:
        finer = estimate_noise(dem, None, mask, replace(options, every=options.every // 2), silent)
    except InputError:
        reach = options.every * dem.grid.pixel
        monitor.warn(
            f"The noise of '{dem.name}' is not correlated over {reach:.3g} m, and shorter distances could not be "
            "measured. The model takes it as correlated almost that far, so error bars of areas may be too large.",
            "weak-evidence",
            "Try a smaller downsampling factor.",
        )
        return [Component("spherical", reach, noise.variance)]
    monitor.info("The noise is not correlated between the pixels used, so its width comes from closer ones.")
    return [replace(finer.model.components[0], variance=noise.variance)]


def _solved(iteration: Iteration, shapes: Sequence[str], name: str, monitor: Monitor) -> Solution:
    """The fit with the terrain's spectrum free to curve; if that leaves no noise to measure, as a power law."""
    steps = monitor.steps(curved=9, plain=1)
    solution = iteration.solve(shapes, steps["curved"], curved=True)
    if solution.error > HOPELESS and solution.fit.curved:
        plain = iteration.solve(shapes, steps["plain"], curved=False)
        if plain.error <= HOPELESS:
            monitor.warn(
                f"The fine relief of '{name}' could be either noise or smoothed terrain. The result takes the "
                "terrain to be fractal down to the pixel, as the published method does, and the rest to be noise.",
                "weak-evidence",
                "Treat it as a rough figure, which may be off by far more than its standard error.",
            )
            solution = plain
    monitor.progress(1)
    return solution


def _too_few(dem: Source, patches: Patches, span: int, cause: str, remedy: str) -> InputError:
    counts = np.bincount(patches.fates, minlength=len(FATES))
    lost = "".join(f"; {n:,} {fate}" for fate, n in zip(FATES, counts) if n and fate != FATES[USABLE])
    return InputError(
        f"Too few informative patches in '{dem.name}', so its noise cannot be estimated. Its {dem.grid.cols:,} × "
        f"{dem.grid.rows:,} pixels gave {len(patches.fates):,} patches of {span} × {span}{lost}; "
        f"{counts[USABLE]:,} usable. {cause}. {remedy}."
    )


def _spacing(dem: Source, rows: Array, monitor: Monitor) -> tuple[float, float]:
    """The typical pixel width and height of the patches on these rows."""
    dx, dy = dem.grid.spacing_at(rows)
    if dx.max() > 1.2 * dx.min():
        monitor.warn(
            f"The pixels of '{dem.name}' are from {dx.min():.3g} to {dx.max():.3g} m wide, but the estimate takes "
            f"them all as {np.median(dx):.3g} m.",
            "scale-unknown",
            "Cut the DEM into narrower bands of latitude.",
        )
    return float(np.median(dx)), float(np.median(dy))


def _levelled(fits: list[Regression], designs: Designs, mean: float, unit: float = 1.0) -> list[Regression]:
    """The fits times `unit`, and the chosen one at the level of maximum likelihood: this mean over the patches."""
    scaled = [
        replace(
            f,
            coefficients=f.coefficients * unit,
            errors=f.errors * unit,
            estimates=f.estimates * unit,
            bounds=f.bounds * unit,
        )
        for f in fits
    ]
    if scaled:
        chosen = scaled[-1]
        gain = mean / (designs.of_patches(chosen.form) @ chosen.coefficients).mean()
        scaled[-1] = replace(chosen, coefficients=chosen.coefficients * gain, errors=chosen.errors * gain)
    return scaled


def _precision(
    fit: Regression, variables: Sequence[Variable], seen: Array, rounding: float, pixel: float
) -> tuple[PrecisionFunction, list[int]]:
    """Total σ as a function, and the numbers of the variables that it takes. It holds for the patches `seen`."""
    used = sorted({number for term in fit.form for number, _ in term})
    values = (float(fit.coefficients[0] + rounding), *map(float, fit.coefficients[1:]))
    if not used:
        return PrecisionFunction("constant", (), (values[0] ** 0.5,), pixel_size=pixel), used
    predictors = []
    for variable in (variables[number] for number in used):
        low, typical, high = np.quantile(variable.pixels[seen], [0, 0.5, 1]).tolist()
        predictors.append(
            Predictor(
                variable.name, "height" if variable.role == forms.HEIGHT else "raster", low, high, typical
            )
        )
    powers = tuple(tuple(float(dict(term).get(number, 0)) for number in used) for term in fit.form)
    return PrecisionFunction("variance_terms", tuple(predictors), values, powers, pixel), used


def _comment(estimate: NoiseEstimate, name: str, given: Sequence[Source], monitor: Monitor) -> None:
    """Log the result, and warn wherever the evidence for it is weak."""
    solution, chosen = estimate.solution, estimate.solution.regressions[0][-1]
    labels = solution.groups.labels
    monitor.info(
        f"Noise of '{name}': σ = {estimate.sigma:.3g} m, {solution.fit.shape} correlation of width "
        f"{estimate.width:.3g} m, variance of the form {chosen.name}, from {(labels >= 0).sum():,} informative "
        f"patches of {len(labels):,}."
    )
    if estimate.patches.step:
        monitor.info(f"Heights are rounded to {estimate.patches.step:.4g} m. σ includes that, as a nugget.")
    for source in given:
        if source not in estimate.rasters:
            monitor.info(
                f"'{source.name}' did not earn a place in the variance, so the model does not need it."
            )
    error, width_error = estimate.sigma_error / estimate.sigma, estimate.width_error / (estimate.width or 1)
    if error > WEAK or width_error > 2 * WEAK:
        monitor.warn(
            f"Noise and terrain are hard to tell apart in '{name}': σ is uncertain by {error:.0%} and the width by "
            f"{width_error:.0%} (1σ).",
            "weak-evidence",
            "A larger or gentler area would help.",
        )
    if min(informative(solution.groups.information).sum(), (~solution.textured).sum()) < LEAST_PATCHES:
        monitor.warn(
            f"Few patches of '{name}' show the noise clearly, so it was pooled from rough ones. The result leans on "
            "the terrain being fractal, and may be off by more than its standard error.",
            "weak-evidence",
            "Compare with another DEM if you can.",
        )
    if estimate.width > 3 * estimate.pixel:
        monitor.warn(
            f"The noise of '{name}' is correlated over {estimate.width / estimate.pixel:.1f} pixels, too far for "
            "the patches to measure well.",
            "weak-evidence",
            "Run again with a larger downsampling factor (advanced).",
        )
    if chosen.scatter > 2:
        monitor.warn(
            f"The noise of '{name}' differs from place to place {chosen.scatter:.1f} times as much as chance "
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
