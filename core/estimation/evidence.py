"""What stable terrain shows of the correlation, and the components that explain it, in units of z."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..grids.grid import Array
from ..model.components import SHAPES, Component, correlation
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from .averaging import averaged
from .cells import Cells
from .fit import Observations, fit_components, refit_variances
from .score_variogram import ScoreVariogram, score_variogram
from .scores import Scores

# No sum of a few shapes follows a real variogram more closely than this share.
LAG_FLOOR = 0.015
# χ² that the data must gain to overturn the default: short ranges scale with σ and long ones do not.
SCALING_EVIDENCE = 12.0
# Outliers in patches wider than this many pixels are more likely change than error.
WIDEST_TAIL = 32
LEAST_TAIL = 0.05
# Tails with this many times the variance of the rest are all that the error bars show.
OVERWHELMING = 100


@dataclass(frozen=True)
class Evidence:
    """Pairs of pixels up to `reach` metres apart, and beyond that the `bands` of cell means, if there are enough."""

    scores: Scores
    cells: Cells
    bands: Observations | None
    pairs: ScoreVariogram
    reach: float

    @classmethod
    def gather(
        cls, scores: Scores, cells: Cells, estimator: str, seed: int, monitor: Monitor, *, quick: bool
    ) -> Evidence:
        """`quick` skips the lags that only the plot shows."""
        bands = cells.observations()
        # Beyond two cells the bands say all that the pairs do, and say it better.
        reach = np.inf if bands is None else max(2 * cells.size, 4 * min(scores.grid.dx, scores.grid.dy))
        pairs = score_variogram(scores, estimator, (reach, 1.3 * reach if quick else np.inf), seed, monitor)
        return cls(scores, cells, bands, pairs, reach)

    @property
    def _pixel(self) -> float:
        return min(self.scores.grid.dx, self.scores.grid.dy)

    def _within(self, reach: float) -> Array:
        lags = self.pairs.variogram.lags
        return lags <= max(min(reach, self.reach), lags[2])

    @property
    def _error(self) -> Array:
        """γ's relative error. One scene holds only so many independent pairs at a lag, however many are drawn."""
        found = self.pairs.variogram
        independent = self.scores.pixels / (1 + (found.lags / self._pixel) ** 2)
        return np.sqrt((found.error / found.gamma) ** 2 + LAG_FLOOR**2 + 2 / np.maximum(independent, 4))

    @property
    def tail_halves(self) -> tuple[Array, Array]:
        """The excess at the tail's longest lags, and the mean 1 / σ²: for the pairs with low σ, then with high σ."""
        near = self._within(WIDEST_TAIL * self._pixel)
        excess = np.maximum(self.pairs.excess_halves[:, near][:, -5:].mean(axis=1), 1e-9)
        return excess, self.pairs.end_halves[:, near][:, -5:].mean(axis=1)

    def tail(self, monitor: Monitor) -> Component | None:
        """What Matheron's estimator sees beyond the robust one, as one component."""
        near, found = self._within(WIDEST_TAIL * self._pixel), self.pairs.variogram
        lags, excess, gamma = found.lags[near], self.pairs.excess[near], found.gamma[near]
        weights, fits = 1 / (gamma + np.abs(excess).mean()) ** 2, []
        ranges = np.geomspace(1.5 * self._pixel, max(lags[-1], 2 * self._pixel), 24).tolist()
        for shape, range_ in [("nugget", 0.0), *itertools.product(SHAPES[1:], ranges)]:
            rise = 1 - correlation(shape, lags, range_)
            sill = float(np.sum(weights * rise * excess) / np.sum(weights * rise**2))
            # Noise in the excess must not pass for a range: that would multiply its weight in a mean.
            misfit = np.sum(weights * (excess - sill * rise) ** 2) * (1.6 if range_ else 1)
            fits.append((misfit, shape, range_, sill))
        _, shape, range_, sill = min(fits)
        if sill < max(LEAST_TAIL * gamma[-1], 2 * np.mean(found.error[near][-3:])):
            return None
        if sill > gamma[-1]:
            monitor.warn(
                f"Outliers on stable terrain hold {sill / gamma[-1]:.2g} times the variance of the other pixels, "
                "and the error bars include them.",
                "weak-evidence" if sill > OVERWHELMING * gamma[-1] else "outliers",
                "If they are real change, or blunders that your polygons lack, mask them.",
            )
        (low, high), (inverse_low, inverse_high) = self.tail_halves
        return Component(
            shape, float(f"{range_:.4g}"), sill, bool(low / high <= np.sqrt(inverse_low / inverse_high))
        )

    def observations(self, tail: Component | None) -> Observations:
        """The near lags and the bands together."""
        near, found = self._within(np.inf), self.pairs.variogram
        data = Observations.of_variogram(found.lags[near], found.gamma[near], self._error[near])
        if self.bands is None or tail is None:
            return data.joined(self.bands) if self.bands else data
        # The cell means hold the milder outliers, which the tail is to count once.
        mild, whole = (each[near][-3:].sum() for each in (self.pairs.mild_excess, self.pairs.excess))
        return data.joined(self.bands.without(tail.times(float(np.clip(mild / max(whole, 1e-12), 0, 1)))))

    def components(
        self, data: Observations, count: int, shapes: Sequence[str], seed: int, monitor: Monitor
    ) -> tuple[Component, ...]:
        """The best fit. Unless its `count` or `shapes` are set, its long ranges are averaged over the likely fits."""
        cell, extent = self.cells.size, self.scores.extent

        def fitted(data: Observations, scaled_below: float, count: int = count) -> tuple[Component, ...]:
            monitor.check()
            return self._with_scaling(
                fit_components(data, 1.2 * self._pixel, extent, count, shapes, scaled_below)
            )

        found, scaled_below = fitted(data, cell), cell
        if any(each.scaled and each.range > cell for each in found[1:]):
            found, scaled_below = fitted(data, np.inf), np.inf
        found = refit_variances(data, found)
        if self.bands is None or count or shapes:
            return found
        smoothed = averaged(
            data, found, cell, max(0.7 * extent, 2 * cell), generator(seed, Stream.LONG_RANGES)
        )
        if smoothed is None:
            return found
        refitted = fitted(smoothed, scaled_below)
        # The short range has earned its place already, and must not be merged into the long ones now.
        return refit_variances(smoothed, refitted if len(refitted) > 1 else fitted(smoothed, scaled_below, 2))

    def _with_scaling(self, components: Sequence[Component]) -> tuple[Component, ...]:
        """Decide which components scale with σ (eq. 9 against eq. 17)."""
        shortest, cell = min((each.range for each in components if each.range), default=0), self.cells.size
        default = np.array(
            [each.range <= max(cell, components[0].range, min(shortest, 2 * cell)) for each in components]
        )
        choices = np.array(list(itertools.product((True, False), repeat=len(components)))[:-1])
        # A long range that follows σ while a shorter one does not would be odd, so that needs far more.
        correlated = choices[:, [each.model != "nugget" for each in components]].astype(int)
        misfit = SCALING_EVIDENCE * (
            (choices != default).sum(axis=1) + 20 * (np.diff(correlated) > 0).any(axis=1)
        )
        if self.scores.standardised and len(components) > 1:
            misfit += self.cells.scaling_misfits(components, choices) + [
                self._halves_misfit(components, each) for each in choices
            ]
        return tuple(
            replace(each, scaled=bool(flag)) for each, flag in zip(components, choices[np.argmin(misfit)])
        )

    def _halves_misfit(self, components: Sequence[Component], scaled: Array) -> float:
        """χ² of the short lags. Unscaled components are a larger share of z where σ is low."""
        rises = np.array([c.variance * (1 - c.correlation(self.pairs.variogram.lags)) for c in components])
        variances = np.array([each.variance for each in components])
        variances[-1] = max(self.scores.spread**2 - variances[:-1].sum(), 0.05 * variances[-1])
        relative = self.pairs.inverse_halves / self.scores.mean_inverse_variance
        left = (
            np.maximum(variances.sum() - variances[~scaled].sum() * relative, 0.02) / variances[scaled].sum()
        )
        expected = rises[scaled].sum(axis=0) * left + rises[~scaled].sum(axis=0) * relative
        low, high = np.log(np.maximum(self.pairs.halves, 1e-12) / expected)
        return float(np.sum(((low - high) ** 2 / (4 * self._error**2 + 0.1**2))[self._within(np.inf)]))
