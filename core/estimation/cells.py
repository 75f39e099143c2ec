"""Long ranges, measured on the means of coarse cells.

At long lags a variogram of pixel pairs is mostly short-range noise, and its lags repeat each other.
Cell means average that noise away, and their `Bands` are blind to whatever the alignment removed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, linalg, sparse

from ..grids.cells import CellGrid
from ..grids.grid import Array, block_sums
from ..grids.plane import plane_basis
from ..model.components import Component, covariance, signed_covariance
from ..model.record import AlignmentRecord
from ..runtime.blas import product
from .bands import Bands
from .fit import Observations, block_kernels, radii_between, spread
from .scores import Scores

MOST_CELLS, LEAST_CELLS = 560, 20
# Cells with less than this share of a typical cell's stable pixels are left out.
LEAST_FILL = 0.15


class Cells:
    """Stable terrain's mean difference in cells. `size` is their side in metres.

    They are blind to whatever the `alignment` fitted, and to an offset at least.
    """

    def __init__(self, scores: Scores, alignment: AlignmentRecord | None) -> None:
        self._scores, fine = scores, scores.sums[0]
        self._merge = max(int((np.count_nonzero(fine) / MOST_CELLS) ** 0.5), 1)
        while True:
            count = block_sums(fine, self._merge)
            kept = count >= max(LEAST_FILL * np.sum(count**2) / count.sum(), 1)
            if kept.sum() <= MOST_CELLS:
                break
            self._merge += 1 + self._merge // 16
        self._factor, self._index = self._merge * scores.factor, np.array(np.nonzero(kept))
        self._spacing = np.array([[scores.grid.dy], [scores.grid.dx]])
        self.size = float(self._factor * np.sqrt(self._spacing.prod()))
        count, z, b, bb, zb = (block_sums(each, self._merge)[kept] for each in scores.sums)
        rows, cols = np.indices(fine.shape)
        centres = np.array([block_sums(fine * each, self._merge)[kept] / count for each in (rows, cols)])
        self._centres = centres * scores.factor * self._spacing
        self._count, self._sigma, self.means = count, count / b, z / b
        # Within a cell, z rises with 1 / σ at a rate equal to the error that does not scale with σ.
        self._contrast = np.maximum(bb - b * b / count, 0) * (bb - b * b / count > 1e-5 * bb)
        self._unscaled_part = (zb - z * b / count) / np.where(self._contrast > 0, self._contrast, np.inf)
        self._plane = plane_basis(scores.grid, *centres * scores.factor).T
        self.trend = self._plane[:, : 3 if alignment is not None and alignment.tilt else 1]
        if alignment is not None and alignment.systematic:
            maps = alignment.basis(*CellGrid.over(scores.grid, scores.factor).centres)[self.trend.shape[1] :]
            others = [block_sums(fine * each, self._merge)[kept] / count for each in maps]
            self.trend = np.column_stack([self.trend, *(each / (np.std(each) or 1) for each in others)])
        self._distance = np.hypot(*(each[:, None] - each for each in self._centres))

    def observations(self) -> Observations | None:
        """The variance in each band, in units of z; None if there are too few cells."""
        if len(self.means) < LEAST_CELLS + self.trend.shape[1] - min(self.trend.shape[1], 3):
            return None
        bands = Bands(self._distance, self._sigma / np.sqrt(self._count), self.trend)
        radii = radii_between(self._spacing.min(), 1.5 * self._scores.extent + 3 * self.size)
        between, within = self._between(*bands.pairs, radii), self._within(radii)
        scaled = between(bands.products * np.prod(self._sigma.take(bands.pairs), axis=0)[:, None])
        scaled += within(bands.squares * self._sigma**2)
        unscaled = (between(bands.products) + within(bands.squares)) / self._scores.mean_inverse_variance
        return Observations(*bands.variances(self.means), radii, scaled, unscaled)

    def _between(self, first: Array, second: Array, radii: Array) -> Callable[[Array], Array]:
        """Weights on pairs of cells, to weights on radii: full blocks, moved to the stable centroids."""
        shape = tuple(np.ptp(self._index, axis=1) + 1)
        apart = [np.abs(each.take(first) - each.take(second)) for each in self._index]
        ends = np.arange(len(first) + 1)
        by_lag = sparse.csc_matrix(
            (np.ones(len(first)), apart[0] * shape[1] + apart[1], ends), (np.prod(shape), len(first))
        )
        lattice = spread(np.hypot(*(np.indices(shape).reshape(2, -1) * self._factor * self._spacing)), radii)
        centroids = spread(self._distance.take(first * len(self._distance) + second), radii)

        def convert(weights: Array) -> Array:
            tables = by_lag @ weights
            blocks = block_kernels(tables.T.reshape(-1, *shape), self._scores.grid, self._factor, radii)
            return blocks + (centroids @ weights - lattice @ tables).T

        return convert

    def _within(self, radii: Array) -> Callable[[Array], Array]:
        """Weights on cells, to weights on radii, by where each cell's stable pixels lie."""
        side, fine = self._merge, self._scores.sums[0]
        padded = np.pad(fine, [(0, -size % side) for size in fine.shape]).astype(np.float32)
        blocks = padded.reshape(len(padded) // side, side, -1, side)[self._index[0], :, self._index[1]]
        blocks /= self._count[:, None, None].astype(np.float32)
        power = np.abs(fft.rfft2(blocks, (2 * side, 2 * side))) ** 2
        # Fine cells count as full above, which misses some of each pixel's pairing with itself.
        missed = 1 / self._count - np.sum(blocks**2, axis=(1, 2)) / self._scores.factor**2
        moved = spread(np.array([0, self._scores.factor * self._spacing.mean() * 0.6]), radii) @ np.array(
            [1, -1]
        )
        fold = (
            np.eye(side, 2 * side)
            + np.eye(side, 2 * side)[:, -np.arange(2 * side)] * (np.arange(side) > 0)[:, None]
        )

        def convert(weights: Array) -> Array:
            spectra = product(weights, power.reshape(len(power), -1)).reshape(-1, *power.shape[1:])
            tables = product(fold, fft.irfft2(spectra, (2 * side, 2 * side)), fold.T)
            kernels = block_kernels(tables, self._scores.grid, self._scores.factor, radii) + np.outer(
                weights @ missed, moved
            )
            return kernels * (weights.sum(axis=1) / kernels.sum(axis=1))[:, None]

        return convert

    def covariance(self, component: Component) -> Array:
        """Between cell means, in m², for a component whose variance is in units of z."""
        grid, shape = self._scores.grid, np.ptp(self._index, axis=1) + 1
        table = signed_covariance([component], grid.dx, grid.dy, self._factor, *shape.tolist())
        places = self._index[0] * table.shape[1] + self._index[1]
        matrix = table.take(places[:, None] - places + table.size // 2)
        if component.range < self.size:
            matrix[np.diag_indices_from(matrix)] *= self._factor**2 / self._count
        return (
            matrix * np.outer(self._sigma, self._sigma)
            if component.scaled
            else matrix / self._scores.mean_inverse_variance
        )

    def scaling_misfits(self, components: Sequence[Component], choices: Array) -> Array:
        """χ² for each row of `choices`, which says of each component whether it scales with σ.

        Kriging splits the cell means among the components. The unscaled ones must add up to the
        rate at which z rises with 1 / σ inside the cells. Ranges far under a cell give no evidence.
        """
        used = self._contrast > 0
        if used.sum() < LEAST_CELLS:
            return np.zeros(len(choices))
        matrices = [self.covariance(each) for each in components]
        total = sum(matrices) + 1e-4 * np.diag(sum(matrices)) * np.eye(len(used))
        solved = linalg.solve(
            total, np.column_stack([self.means, self.trend]), assume_a="sym", check_finite=False
        )
        trend = np.linalg.lstsq(self.trend.T @ solved[:, 1:], self.trend.T @ solved[:, 0], rcond=None)[0]
        parts = np.array(
            [
                matrix @ (solved[:, 0] - solved[:, 1:] @ trend) * (c.range > self.size / 2)
                for matrix, c in zip(matrices, components)
            ]
        )
        weights = np.sqrt(self._contrast[used])
        residuals = (self._unscaled_part - ~choices @ parts)[:, used] * weights
        plane = linalg.orth(self.trend[used] * weights[:, None])
        squares = np.sum((residuals - residuals @ plane @ plane.T) ** 2, axis=1)
        return squares / (squares.min() + 1e-300) * used.sum()

    def image(self) -> Array:
        """The means less their trend, and less a plane, as a map; NaN where there is none."""
        weights, terms = np.sqrt(self._count), np.column_stack([self._plane, self.trend[:, 3:]])
        trend = np.linalg.lstsq(terms * weights[:, None], self.means * weights, rcond=None)[0]
        image = np.full(np.ptp(self._index, axis=1) + 1, np.nan)
        image[tuple(self._index - self._index.min(axis=1, keepdims=True))] = self.means - terms @ trend
        return image

    @property
    def sides(self) -> Array:
        """A cell's height and width in metres."""
        return self._factor * self._spacing.ravel()

    def lowering(self, components: Sequence[Component], lags: Array) -> Array:
        """How much removing the plane is expected to lower γ of z at these lags."""
        if self.trend.shape[1] == 1 or len(self.means) < LEAST_CELLS:
            return np.zeros(len(lags))
        down, across = (each[:, None] - each for each in self._centres)
        matrix = covariance(components, across, -down)
        absorbed = (
            self.trend @ np.linalg.pinv(self.trend * np.sqrt(self._count)[:, None]) * np.sqrt(self._count)
        )
        left = matrix - product(absorbed, matrix)
        change = matrix - (left - product(left, absorbed.T))
        change = (np.diag(change)[:, None] + np.diag(change)) / 2 - change
        classes = np.rint(self._distance.ravel() / self.size).astype(int)
        count = np.bincount(classes)
        return np.interp(
            lags,
            np.flatnonzero(count) * self.size,
            np.bincount(classes, change.ravel())[count > 0] / count[count > 0],
        )
