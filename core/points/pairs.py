"""Pairs of points by lag: all of them at short lags, and those of an ever smaller sample at long ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..estimation.variogram import LAG_RATIO
from ..grids.grid import Array
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator

LEAST_POINTS = 20
MOST_POINTS = 200_000
MOST_PAIRS = 400_000
LEAST_PAIRS = 30
_PATCHES = 64


class Pairs(NamedTuple):
    """The two ends of each pair in one lag class, by index, and their distance."""

    first: Array
    second: Array
    distance: Array


def require_relief(z: Array, name: str) -> None:
    """Stop unless there are enough points, and different heights, for a variogram."""
    if len(z) < LEAST_POINTS:
        raise InputError(
            f"'{name}' has {len(z)} distinct point(s), and a variogram needs at least {LEAST_POINTS}. "
            "Add points, or make the DEM by triangulation."
        )
    if not np.ptp(z) > 1e-7:
        raise InputError(
            f"The heights of '{name}' do not vary, so they have no variogram. Check the height field."
        )


def dense_sample(xy: Array, most: int, rng: np.random.Generator) -> Array:
    """Indices of at most `most` points, in random square patches, so that each keeps its nearest neighbours."""
    if len(xy) <= most:
        return np.arange(len(xy))
    cells = ((xy - xy.min(axis=0)) / np.ptp(xy, axis=0).max() * (_PATCHES - 1e-6)).astype(np.intp)
    rank = rng.permutation(_PATCHES**2)[cells[:, 0] * _PATCHES + cells[:, 1]]
    return np.sort(np.argpartition(rank, most)[:most])


def lag_classes(xy: Array, longest: float = 0.0) -> Array:
    """Edges from 0, log-spaced from the distance between near neighbours to `longest` or half the diagonal."""
    some = xy[dense_sample(xy, 20_000, generator(0, Stream.SPACING))]
    shortest = float(np.quantile(cKDTree(some).query(some, 2)[0][:, 1], 0.2)) * 1.05
    longest = longest or float(np.hypot(*np.ptp(xy, axis=0))) / 2
    count = int(np.clip(np.ceil(np.log(longest / shortest) / np.log(LAG_RATIO)), 4, 40))
    return np.r_[0, np.geomspace(min(shortest, longest / 2), longest, count + 1)]


def pairs_by_lag(xy: Array, edges: Array, seed: int, monitor: Monitor) -> Iterator[Pairs]:
    """The pairs in each class. Points are thinned only as far as keeps `MOST_PAIRS` within its outer edge."""
    rng = generator(seed, Stream.POINT_PAIRS)
    everywhere, dense = rng.permutation(len(xy)), rng.permutation(dense_sample(xy, MOST_POINTS, rng))
    probe = cKDTree(xy[everywhere[:3000]])
    for number, (low, high) in enumerate(zip(edges, edges[1:])):
        monitor.progress(number / (len(edges) - 1))
        # A small sample tells how the count of pairs grows with the count of points.
        share = max(probe.count_neighbors(probe, high) - probe.n, 2) / probe.n**2
        size = int((2 * MOST_PAIRS / share) ** 0.5)
        chosen = everywhere[:size] if size <= MOST_POINTS else dense
        tree = cKDTree(xy[chosen], balanced_tree=False)
        while size > MOST_POINTS and tree.count_neighbors(tree, high) - tree.n > 4 * MOST_PAIRS:
            monitor.check()
            chosen = chosen[: len(chosen) * 2 // 3]
            tree = cKDTree(xy[chosen], balanced_tree=False)
        first, second = chosen[tree.query_pairs(high, output_type="ndarray")].T
        distance = np.hypot(*(xy[first] - xy[second]).T)
        inside = distance > low
        yield Pairs(first[inside], second[inside], distance[inside])
