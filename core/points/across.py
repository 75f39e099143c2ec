"""How rough the ground is across survey lines. It can be smooth along them, as it always is along a contour."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..statistics.robust import median
from .roughness import LEAST_IN_CLASS, Misses, Roughness, most_likely
from .triangulation import Stencils, Triangulation

# Lines hide what lies between them, so the ground there is taken to be no smoother than a variogram of d^1.8.
SMOOTHEST = 1.8
# A stencil crosses lines if its reach is this many times that of the usual point left out.
_WIDER = 2.0


class Across(NamedTuple):
    """The least variance of linear interpolation between lines: level · roughness · `Stencils.power_variance`.

    It has no say at the first of `reaches`, that of the usual point left out, and counts in full from the second.
    """

    level: float
    roughness: Roughness
    exponent: float
    reaches: tuple[float, float]

    @classmethod
    def measured(
        cls,
        mesh: Triangulation,
        points: Array,
        misses: Callable[[Array, Stencils], Misses],
        exponent: float,
        monitor: Monitor,
    ) -> Across | None:
        """By predicting these points from the lines on either side. None if few can be, or noise explains it all."""
        steps, exponent = monitor.steps(stencils=3, roughness=2), min(exponent, SMOOTHEST)
        near = mesh.left_out(points[:: len(points) // 10_000 + 1], monitor.quiet())[1].reach()
        usual = median(near) if len(near) else np.inf
        points, stencils = mesh.left_out(points, steps["stencils"], widest=True)
        wide = stencils.reach() > _WIDER * usual
        xy, stencils, squares, noise = misses(points[wide], stencils.where(wide))
        shape = stencils.power_variance(exponent)
        if len(xy) < LEAST_IN_CLASS or not (level := most_likely(squares, noise, shape)):
            return None
        roughness = Roughness(xy, squares / (level * shape), steps["roughness"], noise / (level * shape))
        # A pixel midway between two lines has a quarter of the reach of a point predicted across both gaps.
        return cls(level, roughness, exponent, (usual, max(median(stencils.reach()) / 4, _WIDER * usual)))

    def widened(self, variance: Array, xy: Array, stencils: Stencils) -> Array:
        """The variance that close neighbours give these positions, raised where the ground is rougher across."""
        say = np.interp(np.log(stencils.reach() + 1e-30), np.log(self.reaches), [0, 1])
        least = self.level * self.roughness.at(xy) * stencils.power_variance(self.exponent)
        return variance + say * np.maximum(least - variance, 0)
