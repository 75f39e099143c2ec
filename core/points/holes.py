"""Withholding points so that they lie as far from the rest as the DEM's pixels lie from the points.

On survey lines, or beside a gap, a point left out alone still has close neighbours. Its error says nothing of the
ground between the lines.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from .cloud import in_chunks, squares_of

# A place needs a hole if it is this many times further from the points than they, rank for rank, are from each other.
REMOTE, LEAST_REMOTE = 1.5, 0.02
# The shares of the points that one round may withhold, and that one hole may.
ROUND_SHARE, HOLE_SHARE = 0.1, 0.03
MOST_TESTED, ENOUGH_TESTED = 3000, 400
# Rounds end once they have gone through this many points in all.
MOST_ROUNDS, MOST_POINTS_IN_ROUNDS = 12, 100_000


class Round(NamedTuple):
    """The indices of the points that stay and of those to predict."""

    kept: Array
    tested: Array


class Holes(NamedTuple):
    """Points to predict, and a row for each of the points to predict it from."""

    points: Array
    around: Array

    @classmethod
    def made(cls, tree: cKDTree, points: Array, sizes: Array | int, count: int, monitor: Monitor) -> Holes:
        """Each from the `count` nearest beyond its hole, which takes `sizes` points, itself among them."""
        taken = np.broadcast_to(sizes, len(points))
        ranks = np.arange(min(count, tree.n - taken.max()))

        def work(part: slice) -> Array:
            near = tree.query(tree.data[points[part]], taken[part].max() + len(ranks))[1]
            return np.take_along_axis(near, np.add(taken[part, None], ranks), 1)

        return cls(points, in_chunks(work, len(points), 500, monitor))

    def some(self, most: int) -> Holes:
        """At most so many, evenly."""
        step = -(-len(self.points) // most)
        return Holes(self.points[::step], self.around[::step])

    def apart(self, xy: Array) -> float:
        """The median distance from a point to its nearest neighbour."""
        return float(np.median(np.hypot(*(xy[self.around[:, 0]] - xy[self.points]).T)))

    def joined(self, other: Holes) -> Holes:
        """These and the others, each with as many neighbours as both have."""
        count = min(self.around.shape[1], other.around.shape[1])
        return Holes(np.r_[self.points, other.points], np.r_[self.around[:, :count], other.around[:, :count]])


def _remoteness(tree: cKDTree, places: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """For each place: how far its nearest point is, which that is, and whether it needs a hole."""
    distance, nearest = tree.query(places)
    apart = tree.query(tree.data[rng.integers(0, tree.n, 5000)], 2)[0][:, 1]
    ranks = (np.argsort(np.argsort(distance)) + 0.5) / len(places)
    return distance, nearest, distance > REMOTE * np.quantile(apart, ranks)


def _largest_hole(count: int) -> int:
    return int(np.clip(HOLE_SHARE * count, 2, 2000))


def holes_for(
    tree: cKDTree, places: Array, count: int, rng: np.random.Generator, monitor: Monitor
) -> Holes | None:
    """Holes that stand for the remote among these places, each made by itself. None if few are remote."""
    distance, nearest, remote = _remoteness(tree, places, rng)
    if remote.sum() <= LEAST_REMOTE * len(places):
        return None
    distance, nearest = distance[remote], nearest[remote]
    # Holes of one size and place would repeat one error.
    squares = squares_of(tree.data[nearest], np.exp2(np.ceil(np.log2(distance))))
    kept = np.sort(np.unique(squares, return_index=True)[1])[:MOST_TESTED]
    sizes = tree.query_ball_point(tree.data[nearest[kept]], distance[kept], return_length=True)
    return Holes.made(tree, nearest[kept], np.minimum(sizes, _largest_hole(tree.n)), count, monitor)


def _tenths(count: int, rng: np.random.Generator) -> list[Round]:
    """Rounds that test no point twice, until enough points are tested or too few are left."""
    size, order = min(int(ROUND_SHARE * count), MOST_TESTED), rng.permutation(count)
    starts = range(0, min(ENOUGH_TESTED, count - size + 1), size)
    return [Round(np.delete(np.arange(count), order[n : n + size]), order[n : n + size]) for n in starts]


def withholding_rounds(
    xy: Array, places: Array, rng: np.random.Generator, *, holes_only: bool = False
) -> list[Round]:
    """Rounds whose tested points stand for these places. Where few places need a hole, random tenths in turn."""
    tree, count = cKDTree(xy, balanced_tree=False), len(xy)
    distance, nearest, remote = _remoteness(tree, places, rng)
    choices = np.flatnonzero(remote | (not holes_only))
    # A few remote places, as in the slivers along a hull, are not worth rounds of their own.
    if remote.mean() < LEAST_REMOTE:
        return [] if holes_only else _tenths(count, rng)
    rounds: list[Round] = []
    while not rounds or (
        sum(len(each.tested) for each in rounds) < ENOUGH_TESTED
        and len(rounds) < min(MOST_ROUNDS, MOST_POINTS_IN_ROUNDS / count)
    ):
        out, tested, withheld = np.zeros(count, bool), [], 0
        for place, other in zip(rng.choice(choices, MOST_TESTED).tolist(), rng.permutation(count).tolist()):
            centre = nearest[place] if remote[place] else other
            if withheld >= int(ROUND_SHARE * count):
                break
            if not out[centre]:
                hole = np.array([centre])
                if remote[place]:
                    reached, hole = tree.query(
                        xy[centre], _largest_hole(count), distance_upper_bound=distance[place]
                    )
                    hole = hole[np.isfinite(reached)]
                out[hole], withheld = True, withheld + len(hole)
                tested.append(centre)
        rounds.append(Round(np.flatnonzero(~out), np.array(tested, int)))
    return rounds
