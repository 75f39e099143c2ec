"""The mean variogram of many pairs, for a pair with too little stable ground to show its own.

A little ground still shows how much neighbouring pixels differ, so variograms are lent in units of that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..grids.grid import Grid
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..runtime.monitor import Monitor

# The unit is the semivariance at this many pixels.
UNIT_LAG = 2
# Ranges are pooled in classes of this ratio.
RANGE_CLASS = 2.0


def _unit(model: ErrorModel, pixel: float) -> float:
    lag = UNIT_LAG * pixel
    return float(model.semivariance(np.array([lag, 0]), np.array([0, lag])).mean())


def to_lend(model: ErrorModel, pixel: float) -> list[Component]:
    """Its components in that unit, and round: a direction belongs to one scene."""
    unit = _unit(model, pixel)
    return [Component(c.model, c.range * c.ratio**0.5, c.variance / unit, c.scaled) for c in model.components]


class MeanVariogram:
    """Takes any number of lent variograms in bounded memory.

    >>> mean = MeanVariogram()
    >>> for reach, variance in (900, 1.0), (1000, 3.0):
    ...     mean.add([Component("spherical", reach, variance)])
    >>> [(round(each.range), each.variance) for each in mean.components]
    [(976, 2.0)]
    """

    def __init__(self) -> None:
        self.count = 0
        self._sums: dict[tuple[str, bool, int], np.ndarray] = {}

    def add(self, components: Sequence[Component]) -> None:
        """One pair's."""
        self.count += 1
        for each in components:
            key = each.model, each.scaled, round(np.log(each.range or 1) / np.log(RANGE_CLASS))
            self._sums[key] = self._sums.get(key, 0) + each.variance * np.array([1, each.range**2])

    @property
    def components(self) -> tuple[Component, ...]:
        """Each class keeps its variance, and its effect on the mean of a large area. The shortest come first."""
        found = [
            Component(
                shape, float(f"{(square / total) ** 0.5:.4g}"), float(f"{total / self.count:.4g}"), scaled
            )
            for (shape, scaled, _), (total, square) in self._sums.items()
            if total > 0
        ]
        return tuple(sorted(found, key=lambda each: (each.range, each.model, each.scaled)))


def borrowed(own: ErrorModel, lent: Sequence[Component], grid: Grid, monitor: Monitor) -> ErrorModel:
    """A pair's model with the lent variogram at its own level. Its precision and outliers stay its own."""
    level = _unit(own, grid.pixel) / _unit(ErrorModel(tuple(lent)), grid.pixel)
    scaled = level * sum(each.variance for each in lent if each.scaled)
    share = sum(own.in_precision) / (scaled or 1)
    components = tuple(replace(each.times(level), in_precision=share * each.scaled) for each in lent)
    monitor.warn(
        "Stable ground is too scarce to show how far errors are correlated, so the mean variogram of the other pairs "
        "is used, scaled to this pair's noise.",
        "borrowed",
        "The error bars hold only if its DEMs are like theirs.",
    )
    return replace(own, components=components, variogram=None)
