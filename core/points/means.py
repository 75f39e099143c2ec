"""The mean of the ground's heights: a polynomial over the whole survey, and a local one."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..grids.grid import Array


class Trend:
    """The least-squares polynomial in x and y, of this degree, through some heights."""

    def __init__(self, xy: Array, z: Array, degree: int) -> None:
        self._middle, self._span, self._degree = xy.mean(axis=0), np.ptp(xy, axis=0).max(), degree
        design, self._mean = self._design(xy), z.mean()
        self._coefficients = np.linalg.lstsq(design.T @ design, design.T @ (z - self._mean), rcond=1e-12)[0]

    def _design(self, xy: Array) -> Array:
        x, y = ((xy - self._middle) / self._span).T
        return np.column_stack(
            [x**i * y**j for i in range(self._degree + 1) for j in range(self._degree + 1 - i)]
        )

    def at(self, xy: Array) -> Array:
        """Its height at these positions."""
        return self._mean + self._design(xy) @ self._coefficients


class LocalMean:
    """A Gaussian-weighted mean of the heights. Far from every point, it is the global mean."""

    def __init__(self, xy: Array, z: Array, weights: Array, radius: float) -> None:
        self._side = max(radius / 4, np.ptp(xy, axis=0).max() / 500)
        self._origin = xy.min(axis=0) - 12 * self._side
        cells = np.rint((xy - self._origin) / self._side).astype(np.intp)
        shape, mean = cells.max(axis=0) + 13, weights @ z
        total, weight = (
            ndimage.gaussian_filter(
                np.bincount(np.ravel_multi_index(tuple(cells.T), shape), each, shape.prod()).reshape(shape),
                4,
                mode="constant",
            )
            for each in (weights * (z - mean), weights)
        )
        self._values = mean + total / (weight + 0.01 * weight.max())

    def at(self, xy: Array) -> Array:
        """The mean at these positions."""
        return ndimage.map_coordinates(
            self._values, ((xy - self._origin) / self._side).T, order=1, mode="nearest"
        )
