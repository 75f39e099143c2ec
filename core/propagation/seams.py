"""Joining the connected patches of separate tiles, from their rims alone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..grids.grid import Array, Grid, Window


def rim_of(labels: Array) -> tuple[Array, Array]:
    """The labels that reach a tile's edges, 0 first; and the index into them of each edge pixel.

    The edges are in the order north, south, west, east.
    """
    found, index = np.unique(
        np.r_[0, labels[0], labels[-1], labels[:, 0], labels[:, -1]], return_inverse=True
    )
    return found, index[1:].astype(np.int32)


@dataclass(frozen=True)
class Rim:
    """A tile's edge pixels as `rim_of` indexes them, and which of those patches hold a source."""

    index: Array
    fed: Array


def fed_through_seams(rims: Mapping[Window, Rim], grid: Grid, *, diagonal: bool) -> dict[Window, Array]:
    """For each tile, which patches on its rim reach a source by any route. Missing tiles are dry."""
    starts = np.cumsum([0, *(len(rim.fed) for rim in rims.values())])
    # The patch numbers on the two sides of each line between tiles; 0 is dry.
    across: dict[int, Array] = defaultdict(lambda: np.zeros((2, grid.cols), np.int32))
    down: dict[int, Array] = defaultdict(lambda: np.zeros((2, grid.rows), np.int32))
    for (tile, rim), start in zip(rims.items(), starts):
        numbers = np.where(rim.index > 0, rim.index + start, 0)
        north, south, west, east = np.split(numbers, np.cumsum([tile.cols, tile.cols, tile.rows]))
        rows, cols = tile.slices
        across[rows.start][1, cols], across[rows.stop][0, cols] = north, south
        down[cols.start][1, rows], down[cols.stop][0, rows] = west, east
    links = []
    for before, after in (*across.values(), *down.values()):
        pairs = [(before, after), (before[1:], after[:-1]), (before[:-1], after[1:])]
        links += [np.array([a, b])[:, (a > 0) & (b > 0)] for a, b in pairs[: 3 if diagonal else 1]]
    first, second = np.hstack(links)
    graph = sparse.coo_matrix((np.ones(len(first), bool), (first, second)), (starts[-1], starts[-1]))
    count, body = connected_components(graph, directed=False)
    fed = np.zeros(count, bool)
    fed[body[np.concatenate([rim.fed for rim in rims.values()])]] = True
    return dict(zip(rims, np.split(fed[body], starts[1:-1])))
