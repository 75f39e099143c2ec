"""Survey points that the others contradict, as after a typing error or a lost fix: in height, or in position.

One of them can outweigh all the other points left out, and so widen σ over the whole survey.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..statistics.robust import median
from .cloud import SAME_PLACE, in_chunks
from .triangulation import Triangulation

# Fewer points say too little of the ground to judge any, and so many make a site of their own.
LEAST_POINTS = 20
# A spike is this many times further from the ground's plane than any sound point within two edges of it,
# and this many times the lower quartile of all points' misses. Many spikes would reach the median.
APART, UNUSUAL = 3.0, 50.0
# A miss within this many of the point's stated σ is no blunder.
STATED = 4.0
# Up to this share of the points within two edges may be spikes too.
CROWDED = 0.3
# More spikes than this side by side are a wall or a ditch, unless they have the very same height.
LARGEST_GROUP = 4
# A repeated height stands for "none" if it lies this many times the others' relief beyond them.
FILL_GAP = 2.0
# Up to this share of the places are strays, if they lie this many times further from the middle than any other.
STRAY_SHARE, STRAY_GAP = 0.05, 4.0
# A miss under this share of the relief is rounding.
_EXACT = 1e-6
_ROUNDS, _CHUNK = 12, 10_000


class Spikes(NamedTuple):
    """Their indices, and their metres above the ground that the others show: NaN for a fill value."""

    points: Array
    misses: Array

    def unexplained(self, sigma: Array) -> Spikes:
        """Without those whose own vertical σ allows their miss."""
        kept = ~(np.abs(self.misses) < STATED * sigma[self.points])
        return Spikes(self.points[kept], self.misses[kept])

    def among(self, merged_xy: Array, merged_z: Array, xy: Array, z: Array) -> tuple[Array, Array]:
        """The indices and misses of the points that they were merged from, less any there that is sound."""
        if not len(self.points):
            return self.points, self.misses
        distance, spike = cKDTree(merged_xy[self.points]).query(xy, distance_upper_bound=2 * SAME_PLACE)
        own = np.flatnonzero(np.isfinite(distance))
        mean = self.misses[spike[own]]
        misses = mean + z[own] - merged_z[self.points[spike[own]]]
        wrong = ~(np.abs(misses) < np.abs(mean) / APART)
        return own[wrong], misses[wrong]


class _Planes(NamedTuple):
    """Each point's height above the plane of its others. Then for each other: whose it is, its index, its height."""

    misses: Array
    owners: Array
    others: Array
    residuals: Array


def _planes(xyz: Array, points: Array, links: sparse.csr_matrix, rounds: int) -> _Planes:
    """`links` has a row of others for each point. One round gives least squares, and more the least absolute misses."""
    owners = np.repeat(np.arange(len(points)), np.diff(links.indptr))
    apart = links.indices != points[owners]
    owners, others = owners[apart], links.indices[apart]
    offsets = [each.take(others) - each.take(points).take(owners) for each in xyz]
    weights = np.ones(len(owners))
    total = sparse.csr_matrix((weights, (owners, np.arange(len(owners)))), (len(points), len(owners))).dot

    for _ in range(rounds):
        count = np.maximum(total(weights), 1e-300)
        east, north, up = means = [total(weights * each) / count for each in offsets]
        x, y, height = (each - mean.take(owners) for each, mean in zip(offsets, means))
        wx, wy = weights * x, weights * y
        xx, xy_, yy, xh, yh = map(total, (wx * x, wx * y, wy * y, wx * height, wy * height))
        # Others along one line show no slope across it.
        damping = 1e-4 * (xx + yy) + 1e-100
        xx, yy = xx + damping, yy + damping
        a, b = np.array([yy * xh - xy_ * yh, xx * yh - xy_ * xh]) / (xx * yy - xy_**2)
        misses, residuals = a * east + b * north - up, height - a.take(owners) * x - b.take(owners) * y
        weights = 1 / (np.abs(residuals) + 1e-4 * np.abs(misses).take(owners) + 1e-12)
    return _Planes(misses, owners, others, residuals)


def _fills(z: Array) -> Array:
    """Whether each height is the lowest or the highest, repeated, and far beyond all others."""
    found = np.zeros(len(z), bool)
    for end in z.min(), z.max():
        rest = z[z != end]
        if len(z) / 2 < len(rest) < len(z) - 1 and np.abs(rest - end).min() > FILL_GAP * np.ptp(rest):
            found |= (z == end) & (len(np.unique(rest)) >= LEAST_POINTS)
    return found


def _in_small_groups(points: Array, z: Array, links: sparse.csr_matrix) -> Array:
    labels = connected_components(links[points][:, points], directed=False)[1]
    first = np.unique(labels, return_index=True)[1]
    varied = np.bincount(labels, z[points] != z[points[first]][labels]) > 0
    return points[~(varied & (np.bincount(labels) > LARGEST_GROUP))[labels]]


def find_spikes(xy: Array, z: Array, mesh: Triangulation, monitor: Monitor) -> Spikes:
    """Among distinct points. A cliff or a ridge has none, as other points near it are as far from any plane."""
    if len(z) < LEAST_POINTS:
        return Spikes(np.empty(0, int), np.empty(0))
    steps, links, every = monitor.steps(all=2, some=1), mesh.links(monitor), np.arange(len(z))
    xyz = np.array([*xy.T, z])
    near = np.abs(
        in_chunks(lambda part: _planes(xyz, every[part], links[part], 1).misses, len(z), _CHUNK, steps["all"])
    )
    found = _fills(z)
    inexact = near[near > _EXACT * np.ptp(np.quantile(z[~found], [0.02, 0.98]))]
    least = UNUSUAL * np.quantile(inexact, 0.25) if len(inexact) else np.inf
    suspect, misses = found.copy(), np.full(len(z), np.nan)

    def judged(points: Array) -> tuple[Array, Array, Array]:
        """The suspects, their misses, and each with every other that is nearly as far from its plane."""
        own, owners, others, residuals = _planes(xyz, points, links[points] @ links + links[points], _ROUNDS)
        rivals = APART * np.abs(residuals) > np.abs(own[owners])
        kept = (np.abs(own) > least) & (np.bincount(owners, rivals - CROWDED, len(points)) < 0)
        return points[kept], own[kept], np.array([points[owners], others])[:, rivals & kept[owners]]

    # Spikes side by side pull the plane of each one's nearest points towards it.
    pieces = np.flatnonzero((near > least / 3) & ~found)
    rivalries = [np.empty((2, 0), int)]
    for points, own, pairs in run_pieces(
        judged, [pieces[n : n + _CHUNK // 5] for n in range(0, len(pieces), _CHUNK // 5)], steps["some"]
    ):
        suspect[points], misses[points] = True, own
        rivalries.append(pairs)
    points, rivals = np.hstack(rivalries)
    while (cleared := suspect[points] & ~suspect[rivals]).any():
        suspect[points[cleared]] = False
    if (suspect := suspect & ~found).any():
        found[_in_small_groups(np.flatnonzero(suspect), z, links)] = True
    return Spikes(np.flatnonzero(found), misses[found])


def find_strays(xy: Array) -> Array:
    """The indices of the few points that lie far outside the survey. More make a site of their own."""
    distances = np.hypot(*(each - median(each) for each in xy.T))
    # Points at one place count once, as do all the rows at 0, 0 from a receiver with no fix.
    outer = np.unique(distances)[::-1]
    outer = outer[: min(int(STRAY_SHARE * len(outer)), LEAST_POINTS - 1) + 1]
    gaps = np.flatnonzero(outer[:-1] > STRAY_GAP * outer[1:])
    return np.flatnonzero(distances >= outer[gaps[-1]]) if len(gaps) else np.empty(0, int)
