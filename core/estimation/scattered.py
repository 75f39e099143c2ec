"""The empirical variogram of scattered points, in bounded memory."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.streams import generator
from ..statistics.robust import semivariance
from .variogram import lag_edges

# All pairs among this many points, and each of this many points with its nearest neighbours.
SPREAD_POINTS, NEAR_POINTS, NEIGHBOURS = 1500, 20_000, 24
LEAST_PAIRS = 30


def scattered_variogram(
    positions: Array, values: Array, seed: int, monitor: Monitor
) -> tuple[Array, Array, Array, Array]:
    """Lags in metres, Dowd's γ, its standard error and the pair counts, for positions in metres."""
    order = generator(seed, 6).permutation(len(values))
    few, anchors = order[:SPREAD_POINTS], order[:NEAR_POINTS]
    pairs = few[np.array(np.triu_indices(len(few), 1))]
    if len(values) > SPREAD_POINTS:
        near = cKDTree(positions).query(positions[anchors], NEIGHBOURS + 1)[1]
        pairs = np.hstack([pairs, [np.repeat(anchors, NEIGHBOURS + 1), near.ravel()]])
        pairs = np.array(
            np.divmod(np.unique(pairs.min(axis=0) * len(values) + pairs.max(axis=0)), len(values))
        )
    monitor.progress(0.6)
    distance = np.hypot(*(positions[pairs[0]] - positions[pairs[1]]).T)
    pairs, distance = pairs[:, distance > 0], distance[distance > 0]
    if len(distance) < 3 * LEAST_PAIRS:
        return np.empty(0), np.empty(0), np.empty(0), np.empty(0, int)
    # The first class gathers all that is too sparse to stand alone.
    edges = lag_edges(float(np.partition(distance, LEAST_PAIRS)[LEAST_PAIRS]) / 0.9, 0.7 * distance.max())
    classes, rows = np.searchsorted(edges, distance, side="right"), []
    for number in range(len(edges)):
        chosen = pairs[:, classes == number]
        if chosen.shape[1] >= LEAST_PAIRS:
            gamma = semivariance(values[chosen[0]] - values[chosen[1]])
            # Pairs share their points, so the points limit the precision too. 5.4 is Dowd's variance factor.
            error = gamma * np.sqrt(5.4 / chosen.shape[1] + 1 / np.count_nonzero(np.bincount(chosen.ravel())))
            rows.append((distance[classes == number].mean(), gamma, error, chosen.shape[1]))
    lags, gammas, errors, counts = np.array(rows).reshape(-1, 4).T
    return lags, gammas, errors, counts.astype(int)
