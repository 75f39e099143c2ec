"""Kriging weights for many small neighbourhoods at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..grids.grid import Array
from ..model.components import Component, covariance

# This share of the sill is added to the diagonal, so that no system is singular.
RIDGE = 1e-10


def solve(components: Sequence[Component], x: Array, y: Array, present: Array) -> tuple[Array, Array]:
    """Kriging weights and variances. Each row holds the offsets of one position's neighbours.

    Simple kriging leaves some weight to the mean, which moves all of a plain beside hills one way. So near the
    neighbours that weight goes to their own mean, as in ordinary kriging. Beyond their range, it stays.
    """
    count, size = x.shape
    sill = sum(each.variance for each in components)
    i, j = np.tril_indices(size, -1)
    # The position of each element of the matrix among the pairs; the diagonal comes last.
    layout = np.full((size, size), len(i))
    layout[i, j] = layout[j, i] = np.arange(len(i))
    x, y, present = (np.ascontiguousarray(each.T) for each in (x, y, present))
    pairs = np.full((len(i) + 1, count), sill * (1 + RIDGE))
    for start in range(0, len(i), 32):
        a, b = i[start : start + 32], j[start : start + 32]
        pairs[start : start + len(a)] = covariance(components, x[a] - x[b], y[a] - y[b]) * (
            present[a] & present[b]
        )
    right = (covariance(components, x, y) * present).T
    matrices = np.ascontiguousarray(pairs.T).take(layout, axis=1)
    weights, of_mean = np.moveaxis(np.linalg.solve(matrices, np.dstack([right, present.T])), 2, 0)
    variance = np.maximum(sill - np.einsum("ij,ij->i", weights, right), RIDGE * sill)
    moved, precision = (1 - weights.sum(axis=1)) * (1 - (variance / sill) ** 2), of_mean.sum(axis=1)
    return weights + (moved / precision)[:, None] * of_mean, variance + moved**2 / precision


def solve_at(components: Sequence[Component], places: Array, neighbours: Array) -> tuple[Array, Array]:
    """As `solve`, from a row of neighbours' positions for each place."""
    x, y = np.moveaxis(neighbours - places[:, None], 2, 0)
    return solve(components, x, y, np.ones(x.shape, bool))
