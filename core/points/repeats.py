"""Repeat shots: points so close together that their heights differ by noise alone.

Kriging would take that noise for a steep slope, and carry it far into the ground around them.
"""

from __future__ import annotations

import numpy as np

from ..grids.grid import Array, Grid
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from .cloud import in_chunks, tree_of

# Up to so many points are one place, if they lie within this share of the distance to the next.
MOST_REPEATS, CLOSE = 12, 0.1


def without_repeats(xy: Array, z: Array, grid: Grid, name: str, monitor: Monitor) -> tuple[Array, Array]:
    """Distinct points, with each group of repeats replaced by its mean.

    A group lies within half a pixel, so a small plot far from the rest keeps any detail that the grid can show.
    """
    count, furthest = min(MOST_REPEATS + 1, len(z)), min(grid.dx, grid.dy) / 2
    if count < 2:
        return xy, z
    tree = tree_of(xy, monitor)

    def firsts(part: slice) -> Array:
        distances, nearest = tree.query(xy[part], count)
        parted = distances[:, :-1] < np.minimum(CLOSE * distances[:, 1:], furthest)
        # A group may hold a closer pair, so the last gap counts.
        within = np.logical_or.accumulate(parted[:, ::-1], axis=1)[:, ::-1]
        return np.where(within, nearest[:, :-1], len(z)).min(axis=1)

    labels = in_chunks(firsts, len(z), 20_000, monitor)
    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    if len(sizes) == len(z):
        return xy, z
    x, y, mean = (np.bincount(groups, each) / sizes for each in (*xy.T, z))
    monitor.assume(
        f"{sizes[sizes > 1].sum():,} points of '{name}' are taken as repeat shots of {np.sum(sizes > 1):,} place(s), "
        f"and averaged. Their heights lie up to {rounded(float(np.abs(z - mean[groups]).max()), 2)} m from the means."
    )
    return np.column_stack([x, y]), mean
