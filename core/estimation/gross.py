"""Outliers so large that a mean square of random pairs would depend on whether it happened to meet them.

They are all counted instead, and pairs are drawn from them only to see how far they lie together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array
from ..statistics.variogram import LagClass
from .scores import Scores

# In NMADs. One pair with such a value adds about 1% of the variance to a lag's mean square.
GROSS_NMADS = 20
# The largest few are held to the next, up to one pixel in so many. Hardly a polygon has one, and each is searched for
# its own. Nine pixels can be one resampled spike.
MOST_FREAKS, PIXELS_PER_FREAK = 9, 20_000
# Few outliers are each taken several times, as if there were this many.
LEAST_STARTS = 250


@dataclass(frozen=True)
class GrossOutliers:
    """Of the full-resolution scores: the `sites` beyond a `threshold`, which count for no more than a `limit`.

    `variance` is what they add to that of all pixels.
    """

    scores: Scores
    sites: Array
    threshold: float
    limit: float
    variance: float

    @classmethod
    def of(cls, scores: Scores) -> GrossOutliers | None:
        """None if there are none."""
        values, threshold = scores.lattices[0].values, GROSS_NMADS * scores.spread
        if not len(sites := np.flatnonzero(np.abs(values) > threshold).astype(np.int32)):
            return None
        sizes, pixels = np.sort(np.abs(values.take(sites)).astype(float)), int(np.isfinite(values).sum())
        freaks = min(MOST_FREAKS, pixels // PIXELS_PER_FREAK)
        limit = float(sizes[-freaks - 1]) if len(sizes) > freaks else threshold
        return cls(scores, sites, threshold, limit, float(np.sum(np.minimum(sizes, limit) ** 2)) / pixels)

    def parts(self, lag: LagClass, rng: np.random.Generator) -> tuple[Array, Array]:
        """What pairs that start from them each add to Matheron's γ at that lag, and the product of their two 1 / σ."""
        lattice, inverses = self.scores.lattices[0], self.scores.inverses[0]
        starts = self.sites.repeat(-(-LEAST_STARTS // len(self.sites)))
        ends = lattice.pairs(lag.low, lag.high, lag.most, rng, starts)[:2]
        if not len(ends[0]):
            # Amid voids, they have nothing to be correlated with.
            return np.array([self.variance]), np.mean(inverses.take(self.sites) ** 2, keepdims=True)
        values = lattice.values.take(ends).astype(float)
        # A pair of two outliers is met from both ends.
        times = np.where(np.abs(values[1]) > self.threshold, 0.5, 1)
        first, second = values.clip(-self.limit, self.limit)
        parts = self.variance * times * (first - second) ** 2 / np.sum(first**2)
        return parts, inverses.take(ends).prod(axis=0)
