"""The paper's method on patches of one size and scale, from the DEM to a finding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from ..grids.sources import Source
from ..grids.stable import StableMask
from ..model.precision_function import PrecisionFunction, Predictor
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from . import forms, marginal
from .finding import Finding, Route
from .forms import Variable
from .groups import informative
from .iteration import Iteration, Solution
from .patches import NoiseOptions, Patches, sample_patches
from .regression import Designs, Regression

LEAST_PATCHES = 30
MOST_RASTERS = 6
# Beyond this relative standard error of σ, or this width in the pixels used, a fit gives no finding.
LARGEST_ERROR, WIDEST = 0.2, 3.0
# σ as a function holds over the patches of which this many would make a group.
TELLING = 150


class NoiseRasters(NamedTuple):
    """The rasters that the noise may depend on."""

    stack_count: Source | None = None
    height_error: Source | None = None
    others: Sequence[Source] = ()

    @property
    def given(self) -> list[tuple[str, Source]]:
        """Each raster that there is, after its role."""
        if len(self.others) > MOST_RASTERS:
            raise InputError(f"{len(self.others)} other rasters were given. Give at most {MOST_RASTERS}.")
        roles = [(forms.STACK, self.stack_count), (forms.HEIGHT_ERROR, self.height_error)]
        roles += [(forms.OTHER, each) for each in self.others]
        return [(role, source) for role, source in roles if source is not None]


@dataclass(frozen=True)
class Attempt:
    """One try. It has no `solution` if the patches were too few, and no `finding` if they said too little."""

    options: NoiseOptions
    curved: bool
    patches: Patches
    solution: Solution | None = None
    finding: Finding | None = None

    @property
    def faded(self) -> bool:
        """Whether the terrain, and not only the noise, was found to have lost its finest relief."""
        return self.solution is not None and bool(self.solution.fit.values[marginal.FADE] > 0.5)

    @property
    def information(self) -> float:
        """On ln variance."""
        return self.solution.information if self.solution else 0.0


def try_patches(
    dem: Source,
    rasters: NoiseRasters,
    mask: StableMask,
    options: NoiseOptions,
    monitor: Monitor,
    *,
    curved: bool = True,
) -> Attempt:
    """Unless `curved`, the terrain's spectrum is a power law, as in the paper."""
    steps, given = monitor.steps(patches=3, fit=17), rasters.given
    sources = [source for _, source in given]
    patches = sample_patches(
        dem, sources, mask, options, steps["patches"], stacked=rasters.stack_count is not None
    )
    count = len(patches.heights)
    if count < LEAST_PATCHES or patches.mostly_terraced:
        return Attempt(options, curved, patches)
    variables = [Variable(forms.HEIGHT, "height", patches.heights.reshape(count, -1))]
    variables += [Variable(r, s.name, x.reshape(count, -1)) for (r, s), x in zip(given, patches.rasters)]
    places, designs = patches.places[patches.usable], Designs(variables)
    dx, dy = _spacing(dem, patches.span * places[:, 0], monitor)
    rounding, pixel = patches.step**2 / 12, options.every * (dx * dy) ** 0.5
    monitor.check()
    iteration = Iteration(patches.heights, places * (dy, dx), designs, rounding, dx / dy, options.seed)
    solution = iteration.solve(options.shapes, steps["fit"], curved=curved)
    width = 0.0 if solution.fit.shape == "nugget" else pixel * float(np.sqrt((solution.width**2).mean()))
    if solution.error > LARGEST_ERROR or width > WIDEST * pixel:
        return Attempt(options, curved, patches, solution)

    variance, (of_variance, of_width) = float(solution.variance.mean()), solution.regressions
    of_variance, of_width = (
        _levelled(of_variance, designs, variance),
        _levelled(of_width, designs, width**2, pixel**2),
    )
    finding = Finding(
        Route.PATCHES if curved else Route.POWER_LAW,
        solution.fit.shape,
        variance,
        width,
        rounding,
        solution.error,
        float(solution.fit.errors[marginal.WIDTH] * (of_width[-1].scatter if of_width else 1)) * bool(width),
    )
    if of_variance and of_variance[-1].form != forms.CONSTANT:
        seen = informative(solution.groups.information, TELLING)
        function, used = _precision(
            of_variance[-1], variables, seen if seen.any() else ~seen, rounding, dem.grid.pixel
        )
        finding = replace(
            finding, function=function, rasters=tuple(sources[number - 1] for number in used if number)
        )
    return Attempt(options, curved, patches, replace(solution, regressions=(of_variance, of_width)), finding)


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
