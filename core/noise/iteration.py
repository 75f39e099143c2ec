"""Algorithm 1 from step 4 on: terrain, bounds, groups and regressions, repeated until nothing changes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from . import marginal, prior
from .covariance import contrasts
from .groups import HOMOGENEITY, Groups, cells, label_groups
from .marginal import VARIANCE, WIDTH, Fit, Sample
from .regression import Designs, Regression, select

MOST_ROUNDS = 15
# Converged once ln of the predicted variance moves by less than this in every patch, and that of the squared width
# as a root mean square. The quietest patches settle last, and are too few to show in a mean.
CONVERGED = 0.02
# White noise of this share of the variance is added to data and model alike. It keeps patterns that hold
# next to nothing, where no model of smooth noise or terrain is exact, from deciding the fit.
DITHER = 2e-3
# The shape of the noise is chosen on this many patches.
FEW = 1000
# A width for the noise, and a curved spectrum for the terrain, must each raise ln L by this much.
PARAMETER_COST = 5.0
WIDTH_CLASSES = 7
# With fewer groups, variance and width are constants.
LEAST_GROUPS = 8
# The information on ln variance that an estimate needs: that of two of the paper's groups.
LEAST_INFORMATION = 2 * HOMOGENEITY**-2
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
    converged: bool = False

    @property
    def information(self) -> float:
        """On ln variance, of all the patches."""
        return float(self.groups.information.sum())

    @property
    def error(self) -> float:
        """Relative standard error of σ; infinite if the patches hold too little information."""
        if self.fit.silent or self.fit.boundless or self.information < LEAST_INFORMATION:
            return np.inf
        fits = self.regressions[0]
        return float(self.fit.errors[VARIANCE] / 2 * (fits[-1].scatter if fits else 1))


def choose_shape(
    sample: Sample, shapes: Sequence[str], last: Fit | None, monitor: Monitor, *, curved: bool
) -> Fit:
    """The fit of the most likely shape, on terrain that may be `curved`. A `last` fit competes with fresh starts."""
    fits: list[Fit] = []

    def merit(fit: Fit) -> float:
        if fit.boundless:
            return -np.inf
        return fit.log_likelihood + PARAMETER_COST * ((fit.shape == "nugget") + (not fit.curved) + fit.silent)

    def rival() -> float:
        return max(map(merit, fits), default=-np.inf) - 2 * PARAMETER_COST

    steps = monitor.steps(last=last is not None, fresh=2 * len(shapes), straight=curved, alone=1)
    if last is not None:
        fits.append(marginal.maximise(sample, last.shape, last.values, steps["last"], curved=curved))
    for shape, part in zip(shapes, steps["fresh"].split([1] * len(shapes))):
        start = marginal.first_guess(sample, shape, part.still())
        fits.append(marginal.maximise(sample, shape, start, part, rival(), curved=curved))
    for fit, part in zip(sorted(fits, key=merit, reverse=True), steps["straight"].split([1] * len(fits))):
        if curved and merit(fit) - PARAMETER_COST > rival():
            fits.append(marginal.maximise(sample, fit.shape, fit.values, part, rival(), curved=False))
    # The aliases of fractal terrain look much like white noise, so terrain alone is a candidate too.
    start = max(fits, key=merit).values.copy()
    start[[marginal.ALIASING, VARIANCE]] = 1, -np.inf
    fits.append(
        marginal.maximise(sample, "nugget", start, steps["alone"], rival() - PARAMETER_COST, curved=False)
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
    """How fine roughness, terrain included, follows the variables; 1 on average.

    From a constant instead, the fit would settle on the quietest noise and take the rest for terrain.
    """
    # Differences over two pixels depend little on the width of the noise.
    pixels = np.eye(heights.shape[1])
    second = pixels[:-4] - 2 * pixels[2:-2] + pixels[4:]
    roughness = ((second @ heights @ second.T) ** 2).mean(axis=(1, 2))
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


class Iteration:
    """The fit of patches in random order, whose heights hold white noise of variance `rounding` for certain.

    Each round finds the level of variance and width by maximum likelihood, and then their dependence on
    the variables by regression.
    """

    def __init__(
        self, heights: Array, positions: Array, designs: Designs, rounding: float, aspect: float, seed: int
    ) -> None:
        self._positions, self._designs, self._rounding, self._aspect = positions, designs, rounding, aspect
        self._contrasts = contrasts(heights)
        # Drawn on the pixels, since LAPACK chooses the contrasts' basis differently on each kind of processor.
        self._dither = contrasts(generator(seed, Stream.PATCH_DITHER).standard_normal(heights.shape))
        predictors = np.column_stack(
            [each.pixels.mean(axis=1) / each.resolution for each in designs.variables]
        )
        varying = predictors[:, np.ptp(predictors, axis=0) > 1e-6]
        self._trends, self._alike = (varying - varying.mean(axis=0)) / varying.std(axis=0), cells(predictors)
        # Until it is fitted, the variance is that of the quieter patches, terrain and all.
        self._unit = float(np.quantile((self._contrasts**2).mean(axis=1), 0.2)) / 4
        self._first = self._unit * _first_pattern(heights, designs, self._alike)

    def solve(self, shapes: Sequence[str], monitor: Monitor, *, curved: bool) -> Solution:
        """Iterate to convergence, or until it is clear that the patches say too little."""
        count = len(self._first)
        variance, width, departure = self._first, np.ones(count), np.zeros(count)
        kept, fit, when_chosen, stale = np.arange(count), None, (variance, width), True
        for rounds in range(1, MOST_ROUNDS + 1):
            part = monitor.part(1 - 0.45 ** (rounds - 1), 1 - 0.45**rounds)
            part.check()
            steps = part.steps(shape=4 * stale, level=2 * (rounds > 1), predictions=1)
            sample = self._sample(variance, width, departure)
            if fit is None or stale:
                fit = choose_shape(sample.only(kept[:FEW]), shapes, fit, steps["shape"], curved=curved)
                when_chosen = variance, width
            if rounds > 1:
                fit = marginal.maximise(
                    sample.only(kept), fit.shape, fit.values, steps["level"], curved=fit.curved
                )
            solution, departure = self._round(sample, fit, variance, rounds, steps["predictions"])
            part.progress(1)
            if fit.silent or solution.information < LEAST_INFORMATION / 4:
                break
            if rounds > 1 and not solution.regressions[0]:
                return replace(solution, converged=True)
            level, step = np.log(solution.width).mean(), np.log(solution.variance / variance)
            change = max(np.abs(step - step.mean()).max(), 2 * np.log(solution.width / width).std())
            # Where the groups scatter more than their bounds allow, the predictions are that much less sharp.
            change /= solution.regressions[0][-1].scatter if solution.regressions[0] else 1
            steady = rounds > 1 and change < CONVERGED and abs(fit.values[VARIANCE]) < 0.2
            variance, width = solution.variance, solution.width / np.exp(level)
            kept, fit.values[[VARIANCE, WIDTH]] = np.flatnonzero(~solution.outliers), (0, level)
            # The shape is chosen afresh once the predictions have settled far from where they were when it was chosen.
            moved, widened = np.log(variance / when_chosen[0]), np.log(width / when_chosen[1])
            stale = change < 5 * CONVERGED and (
                moved.std() > 0.25 or widened.std() > 0.08 or abs(moved.mean()) > 3
            )
            if steady and not stale:
                return replace(solution, converged=True)
        return solution

    def _sample(self, variance: Array, width: Array, departure: Array) -> Sample:
        white = max(DITHER, self._rounding / variance.min())
        added = np.sqrt(np.maximum(white - self._rounding / variance, 0))
        normalised = self._contrasts / np.sqrt(variance)[:, None] + added[:, None] * self._dither
        offset = np.log(variance / self._unit)
        return Sample(normalised, _width_classes(width), departure, offset, self._trends, white, self._aspect)

    def _round(
        self, sample: Sample, fit: Fit, variance: Array, rounds: int, monitor: Monitor
    ) -> tuple[Solution, Array]:
        """Steps 4 to 9: new predictions, and the interpolated Hurst exponents."""
        found = marginal.evaluate(sample, fit.shape, fit.values, monitor.part(0, 0.8), bounds=True)
        textured = found.log_amplitude - fit.values[VARIANCE] > np.log(prior.TEXTURED_AMPLITUDE)
        outliers = _outliers(found.scores[:, VARIANCE], found.information[:, 0])
        groups = _groups(self._alike, found.information[:, 0] * ~outliers)
        variance = variance * np.exp(fit.values[VARIANCE])
        of_variance, variance = _regress(self._designs, groups, variance, found.scores[:, VARIANCE])
        monitor.check()
        # Scores and information on ln width become those on ln width².
        width_groups = _groups(self._alike, found.information[:, 1] / 4 * ~outliers)
        square = np.exp(2 * (sample.stretch + fit.values[WIDTH]))
        of_width, square = _regress(self._designs, width_groups, square, found.scores[:, WIDTH] / 2)
        solution = Solution(
            fit, variance, np.sqrt(square), groups, outliers, textured, (of_variance, of_width), rounds
        )
        return solution, prior.interpolate_hurst(self._positions, found.hurst, textured)
