"""Long ranges, measured on the means of coarse cells.

At long lags a variogram of pixel pairs is mostly short-range noise, and its lags repeat each other.
Cell means average that noise away, and their `Bands` are blind to whatever the alignment removed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft, linalg, sparse

from ..grids.grid import Array, block_sums
from ..grids.plane import plane_basis
from ..model.components import Component, block_covariance, covariance
from .bands import Bands
from .fit import Observations, block_kernels, radii_between, spread
from .scores import Scores

MOST_CELLS, LEAST_CELLS = 560, 20
# Cells with less than this share of a typical cell's stable pixels are left out.
LEAST_FILL = 0.15


# A wave counts if it holds this share of the cells' variance, and this many times its ring's median power.
WAVE_SHARE, WAVE_CONTRAST = 0.15, 15.0


class Cells:
    """Stable terrain's mean difference in cells. `size` is their side in metres.

    `terms` is 3 where the alignment removed a plane, else 1.
    """

    def __init__(self, scores: Scores, terms: int) -> None:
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
        self._trend = self._plane[:, :terms]
        self._distance = np.hypot(*(each[:, None] - each for each in self._centres))

    def observations(self) -> Observations | None:
        """The variance in each band, in units of z; None if there are too few cells."""
        if len(self.means) < LEAST_CELLS:
            return None
        bands = Bands(self._distance, self._sigma / np.sqrt(self._count), self._trend)
        radii = radii_between(self._spacing.min(), 1.5 * self._scores.extent + 3 * self.size)
        between, within = self._between(*bands.pairs, radii), self._within(radii)
        scaled = between(bands.products * np.prod(self._sigma.take(bands.pairs), axis=0)[:, None])
        scaled += within(bands.squares * self._sigma**2)
        unscaled = (between(bands.products) + within(bands.squares)) / self._scores.mean_inverse_variance
        return Observations(*bands.variances(self.means), radii, scaled, unscaled)

    def _between(self, first: Array, second: Array, radii: Array) -> Callable[[Array], Array]:
        """Weights on pairs of cells, to weights on radii: full blocks, moved to the stable centroids."""
        shape = tuple(np.ptp(self._index, axis=1) + 1)
        apart = np.abs(self._index[:, first] - self._index[:, second])
        ends = np.arange(len(first) + 1)
        by_lag = sparse.csc_matrix(
            (np.ones(len(first)), apart[0] * shape[1] + apart[1], ends), (np.prod(shape), len(first))
        )
        lattice = spread(np.hypot(*(np.indices(shape).reshape(2, -1) * self._factor * self._spacing)), radii)
        centroids = spread(self._distance[first, second], radii)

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
            tables = fold @ fft.irfft2(np.tensordot(weights, power, 1), (2 * side, 2 * side)) @ fold.T
            kernels = block_kernels(tables, self._scores.grid, self._scores.factor, radii) + np.outer(
                weights @ missed, moved
            )
            return kernels * (weights.sum(axis=1) / kernels.sum(axis=1))[:, None]

        return convert

    def _covariance(self, component: Component) -> Array:
        """Between cell means, in m², for a component whose variance is in units of z."""
        grid, shape = self._scores.grid, np.ptp(self._index, axis=1) + 1
        table = block_covariance([component], grid.dx, grid.dy, self._factor, *shape.tolist())
        matrix = table[tuple(np.abs(each[:, None] - each) for each in self._index)]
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
        matrices = [self._covariance(each) for each in components]
        total = sum(matrices) + 1e-4 * np.diag(sum(matrices)) * np.eye(len(used))
        solved = linalg.solve(
            total, np.column_stack([self.means, self._trend]), assume_a="sym", check_finite=False
        )
        trend = np.linalg.lstsq(self._trend.T @ solved[:, 1:], self._trend.T @ solved[:, 0], rcond=None)[0]
        parts = np.array(
            [
                matrix @ (solved[:, 0] - solved[:, 1:] @ trend) * (c.range > self.size / 2)
                for matrix, c in zip(matrices, components)
            ]
        )
        weights = np.sqrt(self._contrast[used])
        residuals = (self._unscaled_part - ~choices @ parts)[:, used] * weights
        plane = linalg.orth(self._trend[used] * weights[:, None])
        squares = np.sum((residuals - residuals @ plane @ plane.T) ** 2, axis=1)
        return squares / (squares.min() + 1e-300) * used.sum()

    def wavelength(self) -> float | None:
        """In metres, if one wave stands far above the others of its length, as satellite jitter does."""
        weights = np.sqrt(self._count)
        trend = np.linalg.lstsq(self._plane * weights[:, None], self.means * weights, rcond=None)[0]
        image = np.zeros(np.ptp(self._index, axis=1) + 1)
        image[tuple(self._index - self._index.min(axis=1, keepdims=True))] = self.means - self._plane @ trend
        side = 3 * max(image.shape)
        power = np.abs(fft.rfft2(image, (side, side))) ** 2
        rings = np.hypot(fft.fftfreq(side)[:, None], fft.rfftfreq(side)) * min(image.shape)
        # Under two cycles across the scene, there are too few directions to compare.
        peak = np.unravel_index(np.argmax(power * (rings >= 2)), power.shape)
        share = 2 * power[peak] / len(self.means) / np.sum(image**2)
        if len(self.means) < 5 * LEAST_CELLS or rings[peak] < 2 or share < WAVE_SHARE:
            return None
        usual = np.median(power[np.abs(rings - rings[peak]) < 0.7])
        return (
            float(self.size * min(image.shape) / rings[peak]) if power[peak] > WAVE_CONTRAST * usual else None
        )

    def lowering(self, components: Sequence[Component], lags: Array) -> Array:
        """How much removing the plane is expected to lower γ of z at these lags."""
        if self._trend.shape[1] == 1 or len(self.means) < LEAST_CELLS:
            return np.zeros(len(lags))
        down, across = (each[:, None] - each for each in self._centres)
        matrix = covariance(components, across, -down)
        absorbed = (
            self._trend @ np.linalg.pinv(self._trend * np.sqrt(self._count)[:, None]) * np.sqrt(self._count)
        )
        left = matrix - absorbed @ matrix
        change = matrix - (left - left @ absorbed.T)
        change = (np.diag(change)[:, None] + np.diag(change)) / 2 - change
        classes = np.rint(self._distance.ravel() / self.size).astype(int)
        count = np.bincount(classes)
        return np.interp(
            lags,
            np.flatnonzero(count) * self.size,
            np.bincount(classes, change.ravel())[count > 0] / count[count > 0],
        )
