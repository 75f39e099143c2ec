"""Algorithm 1 from step 4 on: terrain, bounds, groups and regressions, repeated until nothing changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..grid import Array
from ..monitor import Monitor
from ..parallel import generator
from . import marginal, prior
from .covariance import contrasts
from .forms import Variable
from .groups import Groups, cells, label_groups
from .marginal import VARIANCE, WIDTH, Fit, Sample
from .regression import Designs, Regression, select

MOST_ROUNDS = 15
# Converged once predicted variance and squared width move by less than this, as a root mean square of ln.
CONVERGED = 0.02
# White noise of this share of the variance is added to data and model alike. It keeps patterns that hold
# next to nothing, where no model of smooth noise or terrain is exact, from deciding the fit.
DITHER = 2e-3
# The shape of the noise is chosen on this many patches.
FEW = 1000
# A width for the noise, and a curved spectrum for the terrain, must each raise ln L by this much.
PARAMETER_COST = 5.0
WIDTH_CLASSES = 7
LEAST_GROUPS = 8
# A patch is an outlier this many robust standard deviations from the prediction.
OUTLIER = 5.0


@dataclass(frozen=True)
class Solution:
    """Where the iteration ended.

    `variance` (m², without rounding) and `width` (pixels) are predictions for each patch. `regressions` holds
    what `select` gave for variance and for squared width: nothing where the groups are too few.
    """

    fit: Fit
    variance: Array
    width: Array
    groups: Groups
    outliers: Array
    textured: Array
    regressions: tuple[list[Regression], list[Regression]]
    rounds: int
    converged: bool


def choose_shape(sample: Sample, shapes: Sequence[str], last: Fit | None, monitor: Monitor) -> Fit:
    """The fit of the most likely shape. With a `last` fit, its shape starts from there."""
    fits: list[Fit] = []

    def merit(fit: Fit) -> float:
        return fit.log_likelihood + PARAMETER_COST * ((fit.shape == "nugget") + (not fit.curved))

    for number, shape in enumerate(sorted(shapes, key=lambda each: last is None or each != last.shape)):
        part = monitor.part(number / len(shapes), (number + 1) / len(shapes))
        start = last.values if last and last.shape == shape else marginal.first_guess(sample, shape, part)
        rival = max(map(merit, fits), default=-np.inf)
        fits.append(marginal.maximise(sample, shape, start, part, rival))
    for fit in sorted(fits, key=merit, reverse=True):
        rival = max(map(merit, fits))
        if merit(fit) + PARAMETER_COST > rival:
            fits.append(
                marginal.maximise(
                    sample, fit.shape, fit.values, monitor.part(1, 1), rival - 2 * PARAMETER_COST, False
                )
            )
    return max(fits, key=merit)


def _outliers(scores: Array, information: Array) -> Array:
    z = scores / np.sqrt(information + 1)
    telling = z[information >= np.median(information)]
    return np.abs(z) > OUTLIER * max(1.4826 * np.median(np.abs(telling)), 1)


def _groups(alike: list[Array], information: Array) -> Groups:
    return Groups(label_groups(alike, information), information)


def _regress(
    designs: Designs, groups: Groups, predicted: Array, scores: Array
) -> tuple[list[Regression], Array]:
    """The regressions, and the chosen one's predictions at the level of the last ones."""
    if groups.count < LEAST_GROUPS:
        return [], np.full(len(predicted), np.exp(np.log(predicted).mean()))
    fits = select(designs, groups, *groups.estimates(predicted, scores))
    pattern = designs.of_patches(fits[-1].form) @ fits[-1].coefficients
    return fits, pattern * np.exp(groups.means(np.log(predicted / pattern)).mean())


def _first_pattern(heights: Array, designs: Designs, alike: list[Array]) -> Array:
    """How the finest roughness, terrain included, follows the variables; 1 on average.

    From a constant instead, the fit would settle on the quietest noise and take the rest for terrain.
    """
    roughness = (np.diff(np.diff(heights.astype(np.float64), 2, 1), 2, 2) ** 2).mean(axis=(1, 2))
    roughness = np.maximum(roughness / (roughness.mean() or 1), 1e-12)
    typical = np.empty(len(heights))
    for cell in alike:
        typical[cell] = np.median(roughness[cell])
    information = np.full(
        len(heights), max(1.4826 * np.median(np.abs(np.log(roughness / typical))), 0.3) ** -2
    )
    singly = Groups(np.arange(len(heights)), information)
    _, pattern = _regress(designs, singly, typical, information * (np.minimum(roughness / typical, 4) - 1))
    return pattern / np.exp(np.log(pattern).mean())


def _width_classes(width: Array) -> Array:
    """ln width of each patch, in a few classes: each costs its own eigendecompositions."""
    ln = np.log(width)
    index = np.rint((ln - ln.min()) / max(np.ptp(ln) / (WIDTH_CLASSES - 1), 0.03)).astype(int)
    return (np.bincount(index, ln) / np.maximum(np.bincount(index), 1))[index]


class _State:
    """The current predictions, and the patches normalised by them."""

    def __init__(self, heights: Array, predictors: Array, rounding: float, aspect: float, seed: int) -> None:
        self.contrasts, self.rounding, self.aspect = contrasts(heights), rounding, aspect
        self.dither = generator(seed, 2).standard_normal(self.contrasts.shape)
        varying = predictors[:, np.ptp(predictors, axis=0) > 1e-6]
        self.trends = (varying - varying.mean(axis=0)) / varying.std(axis=0)
        # Until it is fitted, the variance is that of the quieter patches, terrain and all.
        self.unit = float(np.quantile((self.contrasts**2).mean(axis=1), 0.2)) / 4
        self.variance, self.width = np.full(len(heights), self.unit), np.ones(len(heights))
        self.departure = np.zeros(len(heights))

    def sample(self) -> Sample:
        white = max(DITHER, self.rounding / self.variance.min())
        added = np.sqrt(np.maximum(white - self.rounding / self.variance, 0))
        normalised = self.contrasts / np.sqrt(self.variance)[:, None] + added[:, None] * self.dither
        offset = np.log(self.variance / self.unit)
        return Sample(
            normalised, _width_classes(self.width), self.departure, offset, self.trends, white, self.aspect
        )


def solve(
    heights: Array,
    positions: Array,
    variables: Sequence[Variable],
    rounding: float,
    aspect: float,
    shapes: Sequence[str],
    seed: int,
    monitor: Monitor,
) -> Solution:
    """Fit patches in random order, whose heights hold white noise of variance `rounding` for certain.

    Each round finds the level of variance and width by maximum likelihood, and then their dependence on
    the variables by regression.
    """
    predictors = np.column_stack([each.pixels.mean(axis=1) / each.resolution for each in variables])
    state, designs, alike = (
        _State(heights, predictors, rounding, aspect, seed),
        Designs(variables),
        cells(predictors),
    )
    state.variance *= _first_pattern(heights, designs, alike)
    outliers, fit, when_chosen, change = np.zeros(len(heights), bool), None, state.variance, np.inf
    for number in range(MOST_ROUNDS):
        part = monitor.part(1 - 0.65**number, 1 - 0.65 ** (number + 1))
        sample, kept = state.sample(), np.flatnonzero(~outliers)
        # The shape is chosen afresh if the picture has changed since it was chosen.
        moved = np.log(state.variance / when_chosen)
        if fit is None or (change < 5 * CONVERGED and (moved.std() > 0.25 or abs(moved.mean()) > 2)):
            fit, when_chosen = (
                choose_shape(sample.only(kept[:FEW]), shapes, fit, part.part(0, 0.8)),
                state.variance,
            )
        if number:
            fit = marginal.maximise(
                sample.only(kept), fit.shape, fit.values, part.part(0.5, 0.9), curved=fit.curved
            )
        found = marginal.evaluate(sample, fit.shape, fit.values, part, bounds=True)
        textured = found.log_amplitude - fit.values[VARIANCE] > np.log(prior.TEXTURED_AMPLITUDE)
        state.departure = prior.interpolate_hurst(positions, found.hurst, textured)
        outliers = _outliers(found.scores[:, VARIANCE], found.information[:, 0])
        variance = state.variance * np.exp(fit.values[VARIANCE])
        square = np.exp(2 * (sample.stretch + fit.values[WIDTH]))
        groups = _groups(alike, found.information[:, 0] * ~outliers)
        of_variance, variance = _regress(designs, groups, variance, found.scores[:, VARIANCE])
        # Scores and information on ln width become those on ln width².
        width_groups = _groups(alike, found.information[:, 1] / 4 * ~outliers)
        of_width, square = _regress(designs, width_groups, square, found.scores[:, WIDTH] / 2)
        level = np.log(square).mean() / 2
        width = np.sqrt(square) / np.exp(level)
        change = max(np.log(variance / state.variance).std(), 2 * np.log(width / state.width).std())
        drift = abs(fit.values[VARIANCE])
        state.variance, state.width = variance, width
        fit.values[[VARIANCE, WIDTH]] = 0, level
        moved = np.log(state.variance / when_chosen)
        converged = (
            number > 0
            and change < CONVERGED
            and drift < 0.1
            and moved.std() <= 0.25
            and abs(moved.mean()) <= 2
        )
        if converged or (number > 1 and not of_variance):
            break
    monitor.progress(1)
    return Solution(
        fit,
        variance,
        np.sqrt(square),
        groups,
        outliers,
        textured,
        (of_variance, of_width),
        number + 1,
        converged,
    )
