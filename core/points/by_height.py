"""A variance that follows the predicted height, as where valley floors are flat and hills rough."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from .roughness import GAIN, LEAST_IN_CLASS, Roughness

_MOST_KNOTS, _STEPS = 12, 60
_BY_PLACE, _LEAST = 0.1, 1e-4


class Estimates(NamedTuple):
    """Kriged heights at some positions, and their variances: by the model, and from noise of 1 m² alone."""

    xy: Array
    heights: Array
    variances: Array
    of_noise: Array


class HeightEffect:
    """The most likely factor on the variance that is linear between some heights, plus a share for noise.

    On level ground the errors are the points' noise, which does not grow between the points as the model's variance
    does. `ratios` are squared errors over the variances, with a mean of 1. What is left of them sets `roughness`.
    """

    def __init__(self, points: Estimates, ratios: Array, monitor: Monitor) -> None:
        count = int(np.clip(len(ratios) // LEAST_IN_CLASS, 1, _MOST_KNOTS))
        self._knots = np.unique(np.quantile(points.heights, (np.arange(count) + 0.5) / count))
        # A lake's errors are zero, and would pass for smoothness of its shore.
        terms, ratios = self._terms(points), ratios + _LEAST
        # On a grid all variances are alike, and noise looks like a factor. Starting high gives it the doubt.
        sizes = np.r_[np.ones(len(self._knots)), 10 / np.median(terms[-1])]
        for _ in range(_STEPS):
            monitor.check()
            expected = sizes @ terms
            sizes *= terms @ (ratios / expected**2) / np.maximum(terms @ (1 / expected), 1e-300)
        self._sizes, expected = sizes, sizes @ terms
        self.roughness = Roughness(points.xy, ratios / expected, monitor)
        # As that of a `Roughness`, with a penalty for the parameters.
        self.deviance = self.roughness.deviance + float(np.log(expected[self.roughness.tried]).mean())
        self.deviance += GAIN + 4 * count / len(ratios)

    def _terms(self, at: Estimates) -> Array:
        """A row for each knot, which is 1 at its height and 0 at the others', and one for noise."""
        peaks = [np.interp(at.heights, self._knots, each) for each in np.eye(len(self._knots))]
        return np.array([*peaks, at.of_noise / at.variances])

    def at(self, places: Estimates) -> Array:
        """The factor at these places."""
        parts = self._sizes[:, None] * self._terms(places)
        # Beside a point, more noise than the model has would pass for a slope, which later cells would extend.
        return (parts[:-1].sum(axis=0) + np.minimum(parts[-1], 1)) * self.roughness.at(places.xy)

    def blended(self, places: Estimates, by_place: Array) -> Array:
        """With a share of the factor by place alone: beside a pile, ground at the yard's height is not level."""
        return _BY_PLACE * by_place + (1 - _BY_PLACE) * self.at(places)
