"""Where the ground is rougher or smoother than average, from the errors of points left out one at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from .cloud import in_chunks
from .triangulation import Stencils

_NEIGHBOURS = (16, 32, 64, 128)
# The next wider neighbourhood counts as this many points, so that a few small errors never give zero.
_PRIOR = 2.0
_LEAST = 1e-3
# Fewer errors than this give no level of their own.
LEAST_IN_CLASS = 40
# What a local factor must gain in deviance, per point, before it replaces a constant one.
GAIN = 0.02
_TRIALS = 4000
# The errors of adjacent points share their data, so they look alike even on uniform ground.
_ADJACENT = 6


class Misses(NamedTuple):
    """Points that were left out: where, their stencils, their squared errors, and what measurement explains."""

    xy: Array
    stencils: Stencils
    squares: Array
    noise: Array


def most_likely(squares: Array, noise: Array, shape: Array) -> float:
    """The most likely s, if errors are normal with variance s · shape + noise."""
    scale = float(np.mean(squares / shape))
    for _ in range(12):
        if not scale > 1e-20:
            return 0.0
        weights = shape / (scale * shape + noise) ** 2
        scale = max(float(weights @ (squares - noise) / (weights @ shape)), scale / 4)
    return scale


class Roughness:
    """A factor on the variance that varies over the map.

    `ratios` are squared errors over their expected value, with a weighted mean of 1. The neighbourhood is
    the one that best predicts each ratio from the others. `noise` is the part of each ratio that is known
    to be measurement error, and is not scaled. If none beats a constant, the factor is 1 everywhere.
    `deviance` scores that choice on the points `tried`: lower is better.
    """

    def __init__(self, xy: Array, ratios: Array, monitor: Monitor, noise: Array | None = None) -> None:
        self.neighbours, self.deviance = 0, float(np.mean(ratios)) if len(xy) else 0.0
        self.tried = trial = np.arange(0, len(xy), -(-len(xy) // _TRIALS) or 1)
        if len(xy) < 4 * _NEIGHBOURS[0]:
            return
        noise = np.zeros(len(xy)) if noise is None else noise
        self._tree, self._weights = cKDTree(xy, balanced_tree=False), 1 / (1 + noise) ** 2
        self._excess = (ratios - noise) * self._weights
        around = self._tree.query(xy[trial], min(3 * _NEIGHBOURS[-1] + _ADJACENT + 1, len(xy)))[1]
        around = around[:, _ADJACENT + 1 :]

        def deviance(factor: Array | float) -> float:
            expected = factor + noise[trial]
            return float(np.mean(np.log(expected) + ratios[trial] / expected))

        self.deviance = deviance(1.0)
        best = self.deviance - GAIN - 6 / len(trial)
        for count in _NEIGHBOURS:
            if 3 * count <= around.shape[1] and (score := deviance(self._mean(around, count))) < best:
                best, self.neighbours, self.deviance = score, count, score
        if self.neighbours:
            self._factors = in_chunks(
                lambda part: self._mean(self._tree.query(xy[part], 3 * self.neighbours)[1], self.neighbours),
                len(xy),
                4000,
                monitor,
            )

    def _mean(self, around: Array, count: int) -> Array:
        """Of the nearest points, with weights that fall away by rank, drawn towards a wider mean."""
        around = around[:, : 3 * count]
        excess, weights = self._excess[around], self._weights[around]
        taper = np.exp(-np.arange(3 * count) * 1.5 / count)
        prior = _PRIOR * weights.mean(axis=1)
        wide = 0.95 * np.maximum(excess.sum(axis=1) / weights.sum(axis=1), 0) + 0.05
        return np.maximum((np.maximum(excess @ taper, 0) + prior * wide) / (weights @ taper + prior), _LEAST)

    def at(self, xy: Array) -> Array:
        """The factor at these positions."""
        if not self.neighbours:
            return np.ones(len(xy))
        distance, nearest = self._tree.query(xy, 4)
        weights = 1 / (distance + 0.1 * distance[:, -1:])
        return (weights * self._factors[nearest]).sum(axis=1) / weights.sum(axis=1)
