"""Withholding points so that they lie as far from the rest as the DEM's pixels lie from the points.

On survey lines, or beside a gap, a point left out alone still has close neighbours. Its error says nothing of the
ground between the lines.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array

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


def withholding_rounds(
    xy: Array, places: Array, rng: np.random.Generator, *, holes_only: bool = False
) -> list[Round]:
    """Rounds whose tested points stand for these places. Where no place needs a hole, one round of a random tenth."""
    tree, count = cKDTree(xy, balanced_tree=False), len(xy)
    distance, nearest = tree.query(places)
    apart = tree.query(xy[rng.integers(0, count, 5000)], 2)[0][:, 1]
    remote = distance > REMOTE * np.quantile(apart, (np.argsort(np.argsort(distance)) + 0.5) / len(places))
    choices = np.flatnonzero(remote | (not holes_only))
    # A few remote places, as in the slivers along a hull, are not worth rounds of their own.
    if holes_only and remote.mean() < LEAST_REMOTE:
        return []
    rounds: list[Round] = []
    while not rounds or (
        remote.mean() >= LEAST_REMOTE
        and sum(len(each.tested) for each in rounds) < ENOUGH_TESTED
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
                    most = int(np.clip(HOLE_SHARE * count, 2, 2000))
                    reached, hole = tree.query(xy[centre], most, distance_upper_bound=distance[place])
                    hole = hole[np.isfinite(reached)]
                out[hole], withheld = True, withheld + len(hole)
                tested.append(centre)
        rounds.append(Round(np.flatnonzero(~out), np.array(tested, int)))
    return rounds
