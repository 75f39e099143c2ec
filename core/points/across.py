"""How rough the ground is across survey lines. It can be smooth along them, as it always is along a contour."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..statistics.robust import median
from .cloud import squares_of
from .roughness import LEAST_IN_CLASS, Misses, Roughness, most_likely
from .thinning import Thinned, left_out_among
from .triangulation import Stencils, Triangulation

# Lines hide what lies between them, so the ground there is taken to be no smoother than a variogram of d^1.8.
SMOOTHEST = 1.8
# A stencil crosses lines if its reach is this many times that of the usual point left out.
_WIDER = 2.0
# Between these ratios of the variance across lines to that expected, `SMOOTHEST` takes over.
_DISTRUSTED = (2.0, 3.0)


def warn_of_rough_gaps(monitor: Monitor) -> None:
    """Say that σ between the lines rests on a guess at the scales that they hide."""
    monitor.warn(
        "The ground is far rougher across the survey's lines or gaps than close neighbours show. Ridges and hollows "
        "may hide there, so the uncertainty may be too small.",
        "extrapolated",
        "Add points in the gaps, or lines that cross the others.",
    )


def _pooled(xy: Array, stencils: Stencils, *values: Array) -> list[Array]:
    """The means of x, y and these values over squares of about half a gap.

    Neighbours on a line repeat one error, and would pass chance off as rough ground.
    """
    squares = np.unique(squares_of(xy, np.sqrt(stencils.reach()) / 2), return_inverse=True)[1]
    return [np.bincount(squares, each) / np.bincount(squares) for each in (*xy.T, *values)]


class Across(NamedTuple):
    """The least variance of linear interpolation between lines: level · roughness · `Stencils.power_variance`.

    It has no say at the first of `reaches`, and counts in full from the second.
    """

    level: float
    roughness: Roughness
    exponent: float
    reaches: tuple[float, float]

    @classmethod
    def measured(
        cls,
        mesh: Triangulation,
        thinned: Thinned | None,
        points: Array,
        misses: Callable[[Array, Stencils], Misses],
        exponent: float,
        monitor: Monitor,
    ) -> Across | None:
        """By predicting these points from the lines on either side. None if few can be, or noise explains it all."""
        steps, exponent = monitor.steps(stencils=3, roughness=2), min(exponent, SMOOTHEST)
        near = mesh.left_out(points[:: len(points) // 10_000 + 1], monitor.quiet())[1].reach()
        usual = median(near) if len(near) else np.inf
        points, stencils = left_out_among(mesh, thinned, points, steps["stencils"], widest=True)
        wide = stencils.reach() > _WIDER * usual
        xy, stencils, squares, noise = misses(points[wide], stencils.where(wide))
        shape = stencils.power_variance(exponent)
        if len(xy) < LEAST_IN_CLASS or not (level := most_likely(squares, noise, shape)):
            return None
        x, y, ratios, noise = _pooled(xy, stencils, squares / (level * shape), noise / (level * shape))
        roughness = Roughness(np.column_stack([x, y]), ratios, steps["roughness"], noise)
        # A pixel midway between two lines has a quarter of the reach of a point predicted across both gaps.
        midway = max(median(stencils.reach()) / 4, _WIDER * usual)
        # Crowded points left out speak only for their own line, and not even for the pixels beside it.
        return cls(level, roughness, exponent, (usual, midway) if thinned is None else (usual / 100, usual))

    def rise(self, xy: Array, stencils: Stencils, variance: Callable[[Stencils], Array]) -> Array:
        """The factor, of 1 or more, on the `variance` that close neighbours give these positions."""
        level = self.level * self.roughness.at(xy)
        own, doubled = (
            level * each.power_variance(self.exponent) / variance(each)
            for each in (stencils, stencils._replace(x=2 * stencils.x, y=2 * stencils.y))
        )
        say = np.interp(np.log(stencils.reach() + 1e-30), np.log(self.reaches), [0, 1])
        # Only two gaps were measured. A variance that is about right there keeps its own smoothness within one.
        distrust = np.interp(doubled, _DISTRUSTED, [0, 1])
        return 1 + say * np.maximum(own - (1 - distrust) * np.maximum(own - doubled, 0) - 1, 0)
