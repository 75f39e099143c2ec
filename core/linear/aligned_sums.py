"""What alignment does to the variance of a weighted sum of differences.

What was fitted is linear in the stable pixels, with weights A, so the aligned sum has weights
w − Aᵀt, where t sums the basis over w. Its variance is wᵀCw − 2 tᵀACw + tᵀACAᵀt. The last
two are smooth in space, and are computed once on the record's coarse cells. The shift, and any other
term that was measured on fine detail, adds an error of its own.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg

from ..grids.grid import Array, Window
from ..grids.sources import HELD_PIXELS, factor_for, picture
from ..model.components import Component, signed_covariance
from ..model.errors import Errors
from ..model.record import AlignmentRecord
from ..model.terms import Term
from ..runtime.monitor import Monitor
from ..statistics.sampling import sample


def convolved(table: Array, layers: Array) -> Array:
    """Each cell's covariance with the weighted sum that each layer gives, from a `signed_covariance`."""
    rows, cols = layers.shape[-2:]
    shape = [fft.next_fast_len(size, real=True) for size in table.shape]
    whole = fft.irfft2(fft.rfft2(table, shape) * fft.rfft2(layers, shape), shape)
    return whole[..., rows - 1 : 2 * rows - 1, cols - 1 : 2 * cols - 1]


def cell_covariance(
    components: Sequence[Component], errors: Errors, cell: Sequence[float], shape: Sequence[int]
) -> Array:
    """`signed_covariance` for cells of so many pixels down and across, which need not be a whole number."""
    grid, factor = errors.data.grid, max(round((cell[0] * cell[1]) ** 0.5), 1)
    return signed_covariance(
        components, grid.dx * cell[1] / factor, grid.dy * cell[0] / factor, factor, *shape
    )


class AlignmentTerm:
    """The change in variance that one alignment causes, under one model.

    A summary holds Σw times the basis, times the rows of AC, and times the fine terms' basis.
    """

    def __init__(self, record: AlignmentRecord, errors: Errors, monitor: Monitor) -> None:
        self._record, self._cells, share = record, record.cells(record.stable), record.stable / 255
        self._basis = record.basis(*self._cells.centres) * record.offset
        flat = self._basis.reshape(len(self._basis), -1)
        sizes = np.sqrt(flat**2 @ share.ravel()) + 1e-30
        inverse = np.linalg.pinv((flat * share.ravel()) @ flat.T / np.outer(sizes, sizes), 1e-10)
        fit = np.tensordot(inverse / np.outer(sizes, sizes), self._basis * share, 1)

        self._fields, self._own = [], np.zeros(inverse.shape)
        for components, weights in zip(errors.parts, (fit * self._gains(errors, monitor), fit)):
            table = cell_covariance(components, errors, record.cell, np.add(share.shape, 1).tolist())
            self._fields.append(convolved(table[1:-1, 1:-1], weights))
            # A cell that is partly stable averages less of the shortest ranges away.
            white = table[share.shape] - table[share.shape[0], share.shape[1] + 1]
            own = self._fields[-1] + white * weights * (1 / np.maximum(share, 1 / 255) - 1)
            self._own += np.einsum("aij,bij->ab", weights, own)
        self._fine, self._fine_covariance = self._fine_terms()

    def _fine_terms(self) -> tuple[Array, Array]:
        record, shape = self._record, self._cells.shape
        rows, cols = (
            np.arange(size) * small // size for size, small in zip(shape, record.gradient.shape[1:])
        )
        fields, covariances = (
            [record.gradient.astype(float)[:, rows[:, None], cols]],
            [record.shift_covariance],
        )
        for term in record.terms:
            if term.covariance is not None:
                covariances.append(term.covariance)
                fields.append(
                    term.cells if term.cells is not None else self._stretches(term, len(term.covariance))
                )
        return np.concatenate(fields), linalg.block_diag(*covariances)

    def _stretches(self, term: Term, count: int) -> Array:
        return (
            term.stretches(*self._record.position(*self._cells.centres), count)
            == np.arange(count)[:, None, None]
        )

    def _gains(self, errors: Errors, monitor: Monitor) -> Array | float:
        model, precision, grid = errors.model, errors.precision, errors.data.grid
        if precision is None:
            return 1.0
        cell = self._record.cell[1] * grid.dx
        if grid.whole.size > HELD_PIXELS and all(each.range < cell for each in errors.parts[0]):
            return float(np.nanmean(model.gain(sample(precision, 0, monitor)[1][:, ::5])))
        side = max(self._cells.shape)
        gains, factor = model.gain(picture(precision, monitor, side)), factor_for(grid, side)
        gains[np.isnan(gains)] = np.nanmean(gains) if np.isfinite(gains).any() else 1
        row, col = (
            np.clip(each // factor, 0, size - 1).astype(int)
            for each, size in zip(self._cells.centres, gains.shape)
        )
        return gains[row, col]

    def _summary(self, cells: tuple[Array, Array], plain: Array | float, scaled: Array) -> Array:
        index = (slice(None), *cells)
        cross = self._fields[0][index] * scaled + self._fields[1][index] * plain
        return np.concatenate([self._basis[index] * plain, cross, self._fine[index] * plain])

    def summary(self, weights: Array, gained: Array, window: Window) -> Array:
        """What `variance` needs of weights in a window. `gained` is those times the gain. Summaries add up."""
        cells, sums = self._cells.sums((weights, gained), window)
        return self._summary(cells, *sums).sum(axis=(1, 2))

    def summaries_at(self, rows: Array, cols: Array, gains: Array) -> Array:
        """Summaries, as columns, of the means of compact patches with these centres and mean gains."""
        return self._summary((self._cells.holding(rows, 0), self._cells.holding(cols, 1)), 1.0, gains)

    def fine_variance(self, summary: Array) -> Array:
        """What the terms that were measured on fine detail add."""
        fine = summary[2 * len(self._own) :]
        return np.sum(fine * (self._fine_covariance @ fine), axis=0)

    def own_variance(self, summary: Array) -> float:
        """That of the fitted surface alone, over the sum."""
        terms = summary[: len(self._own)]
        return float(terms @ self._own @ terms)

    def variance(self, unaligned: Array | float, summary: Array) -> Array:
        """The variance after alignment, from the variance without it."""
        terms, cross = summary[: len(self._own)], summary[len(self._own) : 2 * len(self._own)]
        fitted = np.sum(terms * (self._own @ terms - 2 * cross), axis=0)
        # The coarse cells resolve the cancellation only so far.
        return np.maximum(unaligned + fitted, 1e-3 * unaligned) + self.fine_variance(summary)
