"""The declustered histogram of heights, and local distributions drawn from it with a given mean and variance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr, ndtri

from ..grids.grid import Array

# Each local distribution is a quantile function, tabled at these normal scores and linear between them.
SCORES = np.linspace(-4, 4, 33)
MEANS, SPREADS = 512, 40
_SPREAD_STEP = 1.2
# In normal scores: the widest local distribution, and the smoothing of the histogram.
_WIDEST, _SMOOTHING = 1.5, 0.3


def weighted_quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """Quantiles of values whose weights sum to 1."""
    order = np.argsort(values)
    return np.interp(shares, np.cumsum(weights[order]) - weights[order] / 2, values[order])


class LocalDistributions:
    """Soares draws Q(μ + s ε): Q gives the height at a normal score, and ε is standard normal.

    He takes μ and s straight from the kriging mean and variance, which is biased unless Q is linear. Here
    they are solved for, on a table of means and spreads. `shapes` holds each solution less its mean and over
    its standard deviation, so a draw has exactly the mean and variance asked for, between entries too.
    `factor` multiplies that variance, as a function of the mean.
    """

    def __init__(self, z: Array, weights: Array, factor: Callable[[Array], Array] = np.ones_like) -> None:
        self._spread = float(np.sqrt(weights @ (z - weights @ z) ** 2))
        reach = float(-ndtri(0.5 / len(z)))
        knots = np.linspace(-reach, reach, int(np.clip(len(z) ** 0.5, 5, 61)))
        # Tied heights get a slight slope, so that Q can be inverted.
        heights = weighted_quantiles(z, weights, ndtr(knots)) + 1e-3 * self._spread * knots
        # Flat fields make spikes in the histogram, which would bend the distribution of any ground at that height.
        padded = np.pad(heights, len(knots) - 1, "reflect", reflect_type="odd")
        heights = gaussian_filter1d(padded, _SMOOTHING / (knots[1] - knots[0]))[
            len(knots) - 1 : 1 - len(knots)
        ]
        ends = max(len(knots) // 8, 1)
        slopes = (heights[[ends, -1]] - heights[[0, -1 - ends]]) / (knots[ends] - knots[0])
        self._knots = np.r_[knots[0] - 30, knots, knots[-1] + 30]
        self._heights = np.r_[heights[0] - 30 * slopes[0], heights, heights[-1] + 30 * slopes[1]]
        self.lowest, self.step = float(heights[0]), float(heights[-1] - heights[0]) / (MEANS - 1)
        self.shapes = self._table(np.sqrt(factor(self.lowest + self.step * np.arange(MEANS))))

    def _table(self, gains: Array) -> Array:
        # The first two moments of a function that is linear between SCORES, from its values there.
        fine = np.clip(ndtri((np.arange(20_000) + 0.5) / 20_000), SCORES[0], SCORES[-1])
        basis = np.maximum(1 - np.abs(fine[:, None] - SCORES) / (SCORES[1] - SCORES[0]), 0)
        first, second = basis.mean(axis=0), basis.T @ basis / len(fine)

        def centred(centre: Array, width: Array) -> tuple[Array, Array, Array]:
            values = np.interp(centre[..., None] + width[..., None] * SCORES, self._knots, self._heights)
            mean = values @ first
            values = values - mean[..., None]
            return values, mean, np.sqrt(((values @ second) * values).sum(axis=-1))

        means, widths = self.lowest + self.step * np.arange(MEANS), np.geomspace(1e-4, _WIDEST, 60)
        scores = np.linspace(self._knots[1] - 6, self._knots[-2] + 6, 800)
        centres = np.array([np.interp(means, centred(scores, np.array(w))[1], scores) for w in widths]).T
        spreads = np.maximum.accumulate(centred(centres, widths)[2], axis=1)
        wanted = np.log(2 * self._spread) - np.log(_SPREAD_STEP) * np.arange(SPREADS)
        width = np.exp([np.interp(wanted, np.log(each), np.log(widths)) for each in spreads / gains[:, None]])
        centre = np.array([np.interp(w, widths, each) for w, each in zip(width, centres)])
        values, _, spread = centred(centre, width)
        # Beyond the heights that were measured, the histogram says nothing: there the shape is normal.
        shapes = values / spread[..., None]
        shapes[[0, -1]] = SCORES / np.sqrt(SCORES @ second @ SCORES)
        return shapes * gains[:, None, None]

    def spread_class(self, sigma: Array) -> Array:
        """The column of the table for each standard deviation."""
        steps = np.log(2 * self._spread / np.maximum(sigma, 1e-30)) / np.log(_SPREAD_STEP)
        return np.clip(np.rint(steps), 0, SPREADS - 1).astype(np.intp)

    def draw(self, mean: Array, sigma: Array, normal: Array) -> Array:
        """Heights from standard normal numbers: a row for each σ, and a column for each realisation."""
        row = np.clip((mean - self.lowest) / self.step + 0.5, 0, MEANS - 1).astype(np.intp)
        position = np.clip((normal - SCORES[0]) / (SCORES[1] - SCORES[0]), 0, len(SCORES) - 1.000001)
        below = position.astype(np.intp)
        index = (row * SPREADS + self.spread_class(sigma)[:, None]) * len(SCORES) + below
        low = self.shapes.take(index)
        return mean + sigma[:, None] * (low + (self.shapes.take(index + 1) - low) * (position - below))
