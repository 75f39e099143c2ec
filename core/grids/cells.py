"""Coarse cells over a grid, and the one interpolation from their means to its pixels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..runtime.blas import product
from .grid import Array, Grid, Window, block_sums, clamped
from .resample import taps
from .sources import Computed, Source

PAD, STRETCH = 2, 64


@dataclass(frozen=True)
class CellGrid:
    """`origin` is the cells' north-west corner and `cell` their size, in pixels, as (rows, columns).

    Interpolation is exact for a quadratic surface whose means the cells hold.

    >>> CellGrid((0, 0), (2, 2), (1, 3)).read(np.array([[1.0, 3.0, 5.0]]), Window(0, 0, 1, 4)).round(3)
    array([[0.5, 1.5, 2.5, 3.5]])
    """

    origin: tuple[float, float]
    cell: tuple[float, float]
    shape: tuple[int, int]

    @classmethod
    def over(cls, grid: Grid, factor: int) -> CellGrid:
        """Squares of `factor` pixels from the grid's corner."""
        return cls((0.0, 0.0), (factor, factor), (-(-grid.rows // factor), -(-grid.cols // factor)))

    @property
    def centres(self) -> tuple[Array, Array]:
        """In pixels: the rows as a column, and the columns as a row."""
        rows, cols = (self.origin[n] + (np.arange(self.shape[n]) + 0.5) * self.cell[n] for n in (0, 1))
        return rows[:, None], cols[None]

    def holding(self, positions: Array, axis: int) -> Array:
        """The cell that holds each position along an axis, or the nearest."""
        index = (positions - self.origin[axis]) // self.cell[axis]
        return clamped(index, 0, self.shape[axis] - 1).astype(np.intp)

    def sums(self, layers: Sequence[Array], window: Window) -> tuple[tuple[Array, Array], list[Array]]:
        """The index of the cells that a window reaches, and each of its layers summed in them."""
        (rows, row_starts), (cols, col_starts) = (_reached(self, *window[n::2], n) for n in (0, 1))
        side, start = int(self.cell[0]), (window.row - int(self.origin[0]), window.col - int(self.origin[1]))
        within = all(0 <= start[n] <= side * self.shape[n] - window.shape[n] for n in (0, 1))
        if within and tuple(self.cell) == (side, side) and not any(each % 1 for each in self.origin):
            return (rows[:, None], cols), [block_sums(each, side, start) for each in layers]
        sums = [
            np.add.reduceat(
                np.add.reduceat(each, col_starts, 1, np.result_type(each, np.float32)), row_starts, 0, float
            )
            for each in layers
        ]
        return (rows[:, None], cols), sums

    def _among(self, positions: Array, axis: int) -> tuple[slice, Array]:
        """The cells that positions along an axis draw on, and those positions as indices of cells."""
        size = self.shape[axis]
        at = clamped((np.ravel(positions) - self.origin[axis]) / self.cell[axis], 0, size) - 0.5
        return slice(max(int(at.min()) - 3, 0), min(int(at.max()) + 4, size)), at

    def _axis(self, positions: Array, axis: int) -> tuple[slice, Array]:
        """Those cells, and their weights, a row for each position."""
        (span, at), size = self._among(positions, axis), self.shape[axis]
        prepared = _prepared(size, max(1 - self.cell[axis] ** -2, 0))
        found = taps(at + PAD, size + 2 * PAD, at.dtype, 0, cubic=True)
        return span, np.sum([weight[:, None] * prepared[index - 1, span] for index, weight in found], axis=0)

    def at(self, means: Array, rows: Array, cols: Array) -> Array:
        """One layer of means, or a stack, at every crossing of these positions in pixels."""
        return _interpolated(means, self._axis(rows, 0), self._axis(cols, 1))

    def _axes(self, window: Window) -> list[tuple[slice, Array]]:
        """Cut from those of longer stretches, which neighbouring windows share."""
        found = []
        for axis, (start, size) in enumerate(zip(window[:2], window.shape)):
            skipped = start % STRETCH
            wide, weights = _stretch(self, start - skipped, -(-(skipped + size) // STRETCH) * STRETCH, axis)
            span = self._among(np.array([start + 0.5, start + size - 0.5]), axis)[0]
            found.append(
                (span, weights[skipped : skipped + size, span.start - wide.start : span.stop - wide.start])
            )
        return found

    def read(self, means: Array, window: Window, kind: type = float) -> Array:
        """The same at the pixels of a window, in this kind of float."""
        rows, cols = self._axes(window)
        return _interpolated(means, rows, cols, kind)

    def source(self, means: Array, grid: Grid, name: str) -> Source:
        """The same as a raster."""
        return Computed(grid, lambda window: self.read(means, window, np.float32), name)

    def spread(self, weights: Array, window: Window) -> tuple[Window, Array]:
        """The weights on cells that give what weights on pixels, one layer or a stack, give on `read`."""
        (down, left), (across, right) = self._axes(window)
        spread = product(left.T, weights, right)
        return Window(down.start, across.start, *spread.shape[-2:]), spread


def _interpolated(
    means: Array, rows: tuple[slice, Array], cols: tuple[slice, Array], kind: type = float
) -> Array:
    return product(product(rows[1], means[..., rows[0], cols[0]]).astype(kind), cols[1].T.astype(kind))


@lru_cache(maxsize=256)
def _stretch(cells: CellGrid, start: int, size: int, axis: int) -> tuple[slice, Array]:
    return cells._axis(start + np.arange(size) + 0.5, axis)


@lru_cache(maxsize=256)
def _reached(cells: CellGrid, start: int, size: int, axis: int) -> tuple[Array, Array]:
    """The cells that hold a run of pixels, and where in the run each starts."""
    cell, first = np.unique(cells.holding(start + np.arange(size) + 0.5, axis), return_index=True)
    return cell, first


@lru_cache(maxsize=8)
def _prepared(size: int, blur: float) -> Array:
    """The matrix that continues a line of means beyond its ends, and takes them to the values at their centres."""
    wide = np.pad(np.eye(size), ((PAD + 1, PAD + 1), (0, 0)), "reflect", reflect_type="odd")
    return wide[1:-1] - blur / 24 * np.diff(wide, 2, axis=0)
