"""What alignment does to the variance of a weighted sum of differences.

The fitted plane is linear in the stable pixels, with weights A, so the aligned sum has weights
w − Aᵀt, where t sums the plane's terms over w. Its variance is wᵀCw − 2 tᵀACw + tᵀACAᵀt. The last
two are smooth in space, and are computed once on the record's coarse cells.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ..grids.grid import Array, Window
from ..grids.plane import plane_terms
from ..grids.sources import HELD_PIXELS, factor_for, overview
from ..model.components import Component, block_covariance
from ..model.errors import Errors
from ..model.record import AlignmentRecord
from ..runtime.monitor import Monitor
from ..statistics.sampling import sample

# A summary holds Σw times each of: 3 plane terms, 3 rows of AC, and 2 terrain gradients.
SUMMARY = 8


class AlignmentTerm:
    """The change in variance that one alignment causes, under one model."""

    def __init__(self, record: AlignmentRecord, errors: Errors, monitor: Monitor) -> None:
        self._record, self._grid = record, errors.data.grid
        share = record.stable / 255
        rows, cols = (record.origin[n] + (np.arange(share.shape[n]) + 0.5) * record.cell[n] for n in (0, 1))
        terms = np.array(np.broadcast_arrays(*self._terms(rows[:, None], cols)))
        inverse = np.linalg.pinv(np.einsum("aij,bij->ab", terms * share, terms), 1e-10)
        fit = np.tensordot(inverse, terms * share, 1)

        self._fields, self._own = [], np.zeros((3, 3))
        for components, weights in zip(errors.parts, (fit * self._gains(errors, rows, cols, monitor), fit)):
            self._fields.append(self._convolved(weights, components, share))
            self._own += np.einsum("aij,bij->ab", weights, self._fields[-1])
        repeat = [
            np.arange(size) * small // size for size, small in zip(share.shape, record.gradient.shape[1:])
        ]
        self._gradient = record.gradient.astype(float)[:, repeat[0][:, None], repeat[1]]

    def _terms(self, rows: Array, cols: Array) -> list[Array]:
        """The plane's terms, or zero for those that were not fitted."""
        fitted = self._record.offset, self._record.tilt, self._record.tilt
        return [term * flag for term, flag in zip(plane_terms(self._grid, rows, cols), fitted)]

    def _gains(self, errors: Errors, rows: Array, cols: Array, monitor: Monitor) -> Array | float:
        model, precision = errors.model, errors.precision
        if precision is None:
            return 1.0
        cell = self._record.cell[1] * self._grid.dx
        if self._grid.whole.size > HELD_PIXELS and all(each.range < cell for each in errors.parts[0]):
            return float(np.nanmean(model.gain(sample(precision, 0, monitor)[1])))
        side = max(len(rows), len(cols))
        gains, factor = model.gain(overview(precision, monitor, side)), factor_for(self._grid, side)
        gains[np.isnan(gains)] = np.nanmean(gains) if np.isfinite(gains).any() else 1
        row, col = (
            np.clip(each // factor, 0, size - 1).astype(int) for each, size in zip((rows, cols), gains.shape)
        )
        return gains[row[:, None], col]

    def _convolved(self, weights: Array, components: Sequence[Component], share: Array) -> Array:
        (height, width), shape = self._record.cell, share.shape
        factor = max(round((height * width) ** 0.5), 1)
        dx, dy = self._grid.dx * width / factor, self._grid.dy * height / factor
        table = block_covariance(components, dx, dy, factor, shape[0] + 1, shape[1] + 1)
        rows, cols = (np.minimum(np.arange(2 * size), 2 * size - np.arange(2 * size)) for size in shape)
        spectrum = fft.rfft2(table[rows][:, cols]) * fft.rfft2(weights, (len(rows), len(cols)))
        field = fft.irfft2(spectrum, (len(rows), len(cols)))[:, : shape[0], : shape[1]]
        self._own += (table[0, 0] - table[0, 1]) * np.einsum(
            "aij,bij->ab", weights * (1 / np.maximum(share, 1 / 255) - 1), weights
        )
        return field

    def _cells(self, positions: Array, axis: int) -> Array:
        index = (positions - self._record.origin[axis]) // self._record.cell[axis]
        return np.clip(index, 0, self._record.stable.shape[axis] - 1).astype(np.intp)

    def summary(self, weights: Array, gained: Array, window: Window) -> Array:
        """What `variance` needs of weights in a window. `gained` is those times the gain. Summaries add up."""
        rows, cols = window.centres
        (row_cells, row_starts), (col_cells, col_starts) = (
            np.unique(self._cells(each, n), return_index=True) for n, each in enumerate((rows, cols))
        )
        plain, scaled = (
            np.add.reduceat(np.add.reduceat(each, col_starts, 1), row_starts, 0) for each in (weights, gained)
        )
        index = (slice(None), row_cells[:, None], col_cells)
        level, east, north = self._terms(rows, cols)
        cross = (self._fields[0][index] * scaled + self._fields[1][index] * plain).sum(axis=(1, 2))
        terms = level * plain.sum(), weights.sum(axis=0) @ east, weights.sum(axis=1) @ north
        return np.concatenate([terms, cross, (self._gradient[index] * plain).sum(axis=(1, 2))])

    def summaries_at(self, rows: Array, cols: Array, gains: Array) -> Array:
        """Summaries, as columns, of the means of compact patches with these centres and mean gains."""
        index = (slice(None), self._cells(rows, 0), self._cells(cols, 1))
        cross = self._fields[0][index] * gains + self._fields[1][index]
        return np.concatenate([np.broadcast_arrays(*self._terms(rows, cols)), cross, self._gradient[index]])

    def variance(self, unaligned: Array | float, summary: Array) -> Array:
        """The variance after alignment, from the variance without it."""
        terms, cross, gradient = summary[:3], summary[3:6], summary[6:]
        plane = np.sum(terms * (self._own @ terms - 2 * cross), axis=0)
        shift = np.sum(gradient * (self._record.shift_covariance @ gradient), axis=0)
        # The coarse cells resolve the cancellation only so far.
        return np.maximum(unaligned + plane, 1e-3 * unaligned) + shift
