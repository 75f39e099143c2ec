"""The declustered histogram of heights, and local distributions drawn from it with a given mean and variance."""

from __future__ import annotations

from functools import cache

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
# The shares of the histogram's shape to try, and how much worse than the best a larger one may score.
_SHARES, _TOLERANCE = (1.0, 0.75, 0.5, 0.25, 0.0), 1.01
_INTERVAL = np.flatnonzero(np.abs(SCORES) == 2)


def weighted_quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """Quantiles of values whose weights sum to 1."""
    order = np.argsort(values)
    return np.interp(shares, np.cumsum(weights[order]) - weights[order] / 2, values[order])


@cache
def _moments() -> tuple[Array, Array]:
    """What gives the first two moments of a function that is linear between SCORES, from its values there."""
    fine = np.clip(ndtri((np.arange(20_000) + 0.5) / 20_000), SCORES[0], SCORES[-1])
    basis = np.maximum(1 - np.abs(fine[:, None] - SCORES) / (SCORES[1] - SCORES[0]), 0)
    return basis.mean(axis=0), basis.T @ basis / len(fine)


def _deviation(shapes: Array) -> Array:
    """The standard deviation of each centred shape, along a last axis of length 1."""
    return np.sqrt(((shapes @ _moments()[1]) * shapes).sum(axis=-1, keepdims=True))


def _blended(shapes: Array, share: float) -> Array:
    """This share of each shape and the rest normal, with a variance of 1."""
    mixed = share * shapes + (1 - share) * SCORES
    return mixed / _deviation(mixed)


class LocalDistributions:
    """Soares draws Q(μ + s ε): Q gives the height at a normal score, and ε is standard normal.

    He takes μ and s straight from the kriging mean and variance, which is biased unless Q is linear. Here
    they are solved for, on a table of means and spreads. `shapes` holds each solution less its mean and over
    its standard deviation, so a draw has exactly the mean and variance asked for, between entries too.
    """

    def __init__(self, z: Array, weights: Array) -> None:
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
        self.shapes = self._table()
        self.share = 1.0

    def _table(self) -> Array:
        def centred(centre: Array, width: Array) -> tuple[Array, Array, Array]:
            values = np.interp(centre[..., None] + width[..., None] * SCORES, self._knots, self._heights)
            mean = values @ _moments()[0]
            values = values - mean[..., None]
            return values, mean, _deviation(values)[..., 0]

        means, widths = self.lowest + self.step * np.arange(MEANS), np.geomspace(1e-4, _WIDEST, 60)
        scores = np.linspace(self._knots[1] - 6, self._knots[-2] + 6, 800)
        centres = np.array([np.interp(means, centred(scores, np.array(w))[1], scores) for w in widths]).T
        spreads = np.maximum.accumulate(centred(centres, widths)[2], axis=1)
        wanted = np.log(2 * self._spread) - np.log(_SPREAD_STEP) * np.arange(SPREADS)
        width = np.exp([np.interp(wanted, np.log(each), np.log(widths)) for each in spreads])
        centre = np.array([np.interp(w, widths, each) for w, each in zip(width, centres)])
        values, _, spread = centred(centre, width)
        # Beyond the heights that were measured, the histogram says nothing: there the shape is normal.
        shapes = values / spread[..., None]
        shapes[[0, -1]] = SCORES / _deviation(SCORES)
        return shapes

    def temper(self, mean: Array, sigma: Array, heights: Array) -> None:
        """Keep the `share` of each shape that gives the best intervals for these heights, and make the rest normal.

        A level yard beside a pile is a spike with a long tail. A shape cut from that holds its variance in rare, far
        draws, and its intervals are far too narrow for the yard's own noise.
        """
        shapes = self.shapes[self._row(mean), self.spread_class(sigma)]
        found = ((heights - mean) / sigma)[:, None]

        def loss(share: float) -> float:
            # Its expectation is least for the true quantiles.
            above = _blended(shapes, share)[:, _INTERVAL] - found
            return float(np.mean(above * ((above > 0) - ndtr(SCORES[_INTERVAL]))))

        losses = np.array([loss(each) for each in _SHARES])
        self.share = _SHARES[np.argmax(losses <= _TOLERANCE * losses.min())]
        self.shapes = _blended(self.shapes, self.share)

    def _row(self, mean: Array) -> Array:
        return np.clip((mean - self.lowest) / self.step + 0.5, 0, MEANS - 1).astype(np.intp)

    def spread_class(self, sigma: Array) -> Array:
        """The column of the table for each standard deviation."""
        steps = np.log(2 * self._spread / np.maximum(sigma, 1e-30)) / np.log(_SPREAD_STEP)
        return np.clip(np.rint(steps), 0, SPREADS - 1).astype(np.intp)

    def draw(self, mean: Array, sigma: Array, normal: Array) -> Array:
        """Heights from standard normal numbers: a row for each σ, and a column for each realisation."""
        position = np.clip((normal - SCORES[0]) / (SCORES[1] - SCORES[0]), 0, len(SCORES) - 1.000001)
        below = position.astype(np.intp)
        index = (self._row(mean) * SPREADS + self.spread_class(sigma)[:, None]) * len(SCORES) + below
        low = self.shapes.take(index)
        return mean + sigma[:, None] * (low + (self.shapes.take(index + 1) - low) * (position - below))
