"""Points that crowd along lines, as a contour's vertices or a sounder's pings do, thinned to nearly a gap apart.

Crowded points have all their neighbours on their own line, so they say little of the ground beside it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from .cloud import squares_of, waited_for
from .holes import Holes
from .triangulation import Stencils, Triangulation

# A survey is crowded if over this share of its points have triangles this many times longer than wide.
# Of random points, about a twentieth have.
_CROWDED, _SLENDER = 0.2, 3.0
# The spacing as a share of the longest edges around a point. It is halved until enough points remain.
_SPACING, _ENOUGH = 0.7, 200
# Of the points around a position, so many are the nearest of all.
_NEAREST = 3


def _one_a_square(xy: Array, sizes: Array) -> Array:
    """From the smallest size up, the first point of each square that holds none yet."""
    sides, taken = np.exp2(np.rint(np.log2(sizes))), np.zeros(len(xy), bool)
    for side in np.unique(sides):
        both = np.r_[np.flatnonzero(taken), np.flatnonzero(sides == side)]
        taken[both[np.unique(squares_of(xy[both], np.full(len(both), side)), return_index=True)[1]]] = True
    return np.flatnonzero(taken)


class Thinned(NamedTuple):
    """The indices of the points that remain, in order, and their tree."""

    kept: Array
    tree: cKDTree

    @classmethod
    def of(cls, xy: Array, mesh: Triangulation, monitor: Monitor) -> Thinned | None:
        """None if few of the points are crowded."""
        shortest, longest = mesh.edges_around(monitor)
        if len(xy) < 2 * _ENOUGH or np.mean(longest > _SLENDER * shortest) <= _CROWDED:
            return None

        def remaining() -> Thinned:
            for halvings in range(8):
                if len(kept := _one_a_square(xy, _SPACING * longest / 2**halvings)) >= _ENOUGH:
                    break
            return cls(kept, cKDTree(xy[kept], balanced_tree=False))

        return waited_for(remaining, len(xy) * 1e-6, monitor.quiet())

    def singles(self, chosen: Array, count: int, monitor: Monitor) -> Holes:
        """The `chosen` among the points that remain, each with the `count` nearest of the others."""
        return Holes(*(self.kept[each] for each in Holes.made(self.tree, chosen, 1, count, monitor)))

    def spread(self, xy: Array, near: Array) -> Array:
        """The first few of each position's `near` points, then the nearest that remain, to as many in all."""
        count, first = near.shape[1], near[:, :_NEAREST]
        both = np.column_stack([first, self.kept[self.tree.query(xy, count)[1]]])
        repeated = (both[:, :, None] == first[:, None]).any(axis=2) & (np.arange(both.shape[1]) >= _NEAREST)
        return np.take_along_axis(both, np.argsort(repeated, axis=1, kind="stable")[:, :count], 1)


def left_out_among(
    mesh: Triangulation, thinned: Thinned | None, points: Array, monitor: Monitor, *, widest: bool = False
) -> tuple[Array, Stencils]:
    """As `Triangulation.left_out`, but among the points that remain if they were thinned."""
    if thinned is None:
        return mesh.left_out(points, monitor, widest=widest)
    kept, sparse = thinned.kept, Triangulation(thinned.tree.data, "", monitor.quiet())
    points, stencils = sparse.left_out(np.flatnonzero(np.isin(kept, points)), monitor, widest=widest)
    return kept[points], stencils._replace(corners=kept[stencils.corners])
