"""Pairs of sites by lag, on a grid or among scattered points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist

from ..grids.grid import Array
from ..runtime.streams import Stream, generator

LAG_RATIO = 1.3
MOST_POINTS = 200_000
MOST_PAIRS = 400_000
LEAST_PAIRS = 30
_PATCHES = 64


class Pairs(NamedTuple):
    """The two ends of each pair in one lag class, as flat indices, and the lag between them in metres."""

    first: Array
    second: Array
    east: Array
    north: Array

    def where(self, chosen: Array) -> Pairs:
        """Some of them."""
        return Pairs(*(each[chosen] for each in self))

    def along(self, azimuth: float) -> Pairs:
        """Those within 22.5° of a direction, clockwise from north."""
        return self.where((np.degrees(np.arctan2(self.east, self.north)) - azimuth + 22.5) % 180 < 45)


def lag_edges(shortest: float, longest: float) -> Array:
    """Edges of log-spaced lag classes. The first holds `shortest`."""
    count = max(int(np.ceil(np.log(longest / shortest) / np.log(LAG_RATIO))), 2)
    return 0.9 * shortest * LAG_RATIO ** np.arange(count + 1)


@dataclass(frozen=True)
class Lattice:
    """Tiles of a grid, stacked, with NaN where there is no site. A pair is a random site and a random offset.

    `dx` and `dy` are the metres between neighbours. `corners` holds each tile's first (row, column) in the
    grid, and neighbours are `stride` pixels apart.
    """

    values: Array
    dx: float
    dy: float
    corners: Array
    stride: int = 1

    def keeping(self, keep: Callable[[Array, Array], Array]) -> Lattice:
        """Only where `keep(rows, columns)` holds."""
        rows = self.corners[:, 0, None, None] + self.stride * np.arange(self.values.shape[1])[:, None]
        cols = self.corners[:, 1, None, None] + self.stride * np.arange(self.values.shape[2])
        return replace(self, values=np.where(keep(rows, cols), self.values, np.float32(np.nan)))

    @cached_property
    def _sites(self) -> Array:
        return np.flatnonzero(np.isfinite(self.values)).astype(np.int32)

    def pairs(
        self, low: float, high: float, most: int, rng: np.random.Generator, starts: Array | None = None
    ) -> Pairs:
        """About `most` pairs with lags from `low` to `high`, or as many as a bounded search finds.

        Their first ends are among the `starts`, if any are given.
        """
        (height, width), sites = self.values.shape[1:], self._sites if starts is None else starts
        offsets = low * (high / low) ** rng.random(2048) * np.exp(2j * np.pi * rng.random(2048))
        down, across = (
            np.rint(each).astype(np.int32) for each in (offsets.imag / self.dy, offsets.real / self.dx)
        )
        distance = np.hypot(down * self.dy, across * self.dx)
        fits = (distance >= low) & (distance < high) & (np.abs(down) < height) & (np.abs(across) < width)
        down, across, most = down[fits], across[fits], min(most, 8 * len(sites))
        parts, found, tried = [(sites[:0],) * 3], 0, 0
        while len(down) and found < most and tried < 4 * most:
            size = min(int(1.05 * (most - found) * (tried + 1) / (found + 1)) + 16, 4 * most - tried)
            # Evenly spread sites, in order, keep the look-ups close together in memory.
            first = sites.take(
                ((np.arange(size) + rng.random(size)) * (len(sites) / size)).astype(np.intp), mode="clip"
            )
            choice, line = rng.integers(0, len(down), size), first // np.int32(width)
            row = line - line // np.int32(height) * height + down.take(choice)
            col, second = (
                first - line * width + across.take(choice),
                first + (down * width + across).take(choice),
            )
            # As unsigned numbers, negative positions are beyond the far edge too.
            inside = (row.view(np.uint32) < height) & (col.view(np.uint32) < width)
            good = np.flatnonzero(inside & np.isfinite(self.values.take(second, mode="clip")))
            parts.append((first.take(good), second.take(good), choice.take(good)))
            found, tried = found + len(good), tried + size
        first, second, choice = (np.concatenate(each) for each in zip(*parts))
        return Pairs(first, second, across.take(choice) * self.dx, down.take(choice) * -self.dy)


class Scatter:
    """Points at positions in metres. Short lags take all their pairs, and long ones those of a random sample."""

    def __init__(self, xy: Array, values: Array, seed: int) -> None:
        rng, self.xy, self.values = generator(seed, Stream.POINT_PAIRS), xy, values
        self._everywhere, self._dense = (
            rng.permutation(len(xy)),
            rng.permutation(dense_sample(xy, MOST_POINTS, rng)),
        )
        self._probed = min(len(xy), 3000)
        self._probe = pdist(xy[self._everywhere[: self._probed]], "sqeuclidean")

    def edges(self, longest: float = 0.0) -> Array:
        """From 0, then log-spaced from the distance between near neighbours to `longest` or half the diagonal."""
        some = self.xy[np.sort(self._dense)]
        nearest = cKDTree(some, balanced_tree=False).query(some[:: len(some) // 20_000 + 1], 2)[0][:, 1]
        longest = longest or float(np.hypot(*np.ptp(self.xy, axis=0))) / 2
        shortest = min(float(np.quantile(nearest, 0.2)) * 1.05, longest / 2) or longest / 1000
        count = int(np.clip(np.ceil(np.log(longest / shortest) / np.log(LAG_RATIO)), 4, 40))
        edges = np.r_[0, np.geomspace(shortest, longest, count + 1)]
        if len(some) > 1500:
            return edges
        # Among few points, a class with too few pairs joins the next.
        within, kept = np.searchsorted(np.sort(pdist(some)), edges, side="right"), [0]
        for number, pairs in enumerate(within):
            if pairs - within[kept[-1]] >= min(LEAST_PAIRS, len(some) // 2):
                kept.append(number)
        return edges[kept]

    def pairs(self, low: float, high: float, most: int, rng: np.random.Generator) -> Pairs:
        """The pairs with lags from `low` to `high`, of as many points as keep `most` pairs within `high`."""
        # A small sample tells how the count of pairs grows with the count of points.
        share = 2 * max(np.count_nonzero(self._probe <= high**2), 1) / self._probed**2
        size = int((2 * most / share) ** 0.5)
        chosen = self._everywhere[:size] if size <= MOST_POINTS else self._dense
        tree = cKDTree(self.xy[chosen], balanced_tree=False)
        while size > MOST_POINTS and tree.count_neighbors(tree, high) - tree.n > 4 * most:
            chosen = chosen[: len(chosen) * 2 // 3]
            tree = cKDTree(self.xy[chosen], balanced_tree=False)
        first, second = chosen[tree.query_pairs(high, output_type="ndarray")].T
        pairs = Pairs(first, second, *(self.xy[second] - self.xy[first]).T)
        return pairs.where(np.hypot(pairs.east, pairs.north) > low)


def dense_sample(xy: Array, most: int, rng: np.random.Generator) -> Array:
    """Indices of at most `most` points, in random square patches, so that each keeps its nearest neighbours."""
    if len(xy) <= most:
        return np.arange(len(xy))
    cells = ((xy - xy.min(axis=0)) / np.ptp(xy, axis=0).max() * (_PATCHES - 1e-6)).astype(np.intp)
    rank = rng.permutation(_PATCHES**2)[cells[:, 0] * _PATCHES + cells[:, 1]]
    return np.sort(np.argpartition(rank, most)[:most])
