"""How rough the ground is across survey lines. It can be smooth along them, as it always is along a contour."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..statistics.robust import median
from .roughness import LEAST_FACTOR, LEAST_IN_CLASS, Roughness, most_likely
from .triangulation import Stencils, Triangulation

# A stencil crosses lines if its reach is this many times that of the usual point left out.
_WIDER = 2.0
# The factor comes in over at least this ratio of remoteness, so that it makes no step in σ.
_RAMP = 1.5


class Crossings(NamedTuple):
    """Points to predict from the lines on either side, their stencils, and the reach of the usual point left out."""

    points: Array
    stencils: Stencils
    usual: float

    @classmethod
    def among(cls, mesh: Triangulation, points: Array, monitor: Monitor) -> Crossings:
        """Those of these points whose widest stencil is far wider than is usual."""
        near = mesh.left_out(points[:: len(points) // 10_000 + 1], monitor.quiet())[1].reach()
        usual = median(near) if len(near) else np.inf
        points, stencils = mesh.left_out(points, monitor, widest=True)
        wide = stencils.reach() > _WIDER * usual
        return cls(points[wide], stencils.where(wide), usual)


class Across(NamedTuple):
    """A least factor on the variance away from the points: `level` times `roughness`.

    It has no say up to the first value of `remoteness`, and counts in full from the second. Any measure will do.
    """

    level: float
    roughness: Roughness
    remoteness: tuple[float, float]

    @classmethod
    def fitted(
        cls, xy: Array, ratios: Array, noise: Array, remoteness: tuple[float, float], monitor: Monitor
    ) -> Across | None:
        """To the `ratios` and `noise` of crossings, as `Roughness` takes them. None if they are too few."""
        if len(xy) < LEAST_IN_CLASS:
            return None
        level, (near, far) = max(most_likely(ratios, noise, np.ones(len(xy))), LEAST_FACTOR), remoteness
        return cls(
            level, Roughness(xy, ratios / level, monitor, noise / level), (near, max(far, _RAMP * near))
        )

    def widened(self, factors: Array, xy: Array, remoteness: Array) -> Array:
        """The factors that close neighbours give these positions, raised where the ground is rougher across."""
        say = np.interp(np.log(remoteness + 1e-30), np.log(self.remoteness), [0, 1])
        return factors + say * np.maximum(self.level * self.roughness.at(xy) - factors, 0)
