"""The basis of a plane over a grid."""

from __future__ import annotations

import numpy as np

from .grid import Array, Grid, Window


def plane_terms(grid: Grid, rows: Array, cols: Array) -> tuple[Array, Array, Array]:
    """1, east and north at positions in pixels. Both are 0 at the centre and span 1. The three broadcast."""
    return np.ones(()), cols / grid.cols - 0.5, 0.5 - rows / grid.rows


def plane_basis(grid: Grid, rows: Array, cols: Array) -> Array:
    """`plane_terms`, stacked."""
    return np.stack(np.broadcast_arrays(*plane_terms(grid, rows, cols)))


def plane_over(plane: Array, grid: Grid, window: Window) -> Array:
    """A plane, given by its coefficients of `plane_terms`, at the pixels of a window."""
    _, east, north = plane_terms(grid, *window.centres)
    return (plane[0] + plane[1] * east).astype(np.float32) + (plane[2] * north[:, None]).astype(np.float32)
