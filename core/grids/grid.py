"""North-up grids in ground metres, and windows on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

# numpy has NDArray only from 1.21.
if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]
else:
    Array = np.ndarray

TILE = 512
# Up to so many columns are quicker to add one by one than by `reduceat`.
FEW_COLUMNS = 8
FEW_ROWS = 64


class Window(NamedTuple):
    """A rectangle of pixels. It may reach beyond the grid."""

    row: int
    col: int
    rows: int
    cols: int

    @classmethod
    def around(cls, windows: list[Window]) -> Window:
        """The smallest that holds them all."""
        row, col = min(each.row for each in windows), min(each.col for each in windows)
        bottom, right = (max(each[n] + each[n + 2] for each in windows) for n in (0, 1))
        return cls(row, col, bottom - row, right - col)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.rows, self.cols

    @property
    def size(self) -> int:
        """Number of pixels."""
        return self.rows * self.cols

    @property
    def slices(self) -> tuple[slice, slice]:
        """Index of this window in an array that starts at pixel (0, 0)."""
        return slice(self.row, self.row + self.rows), slice(self.col, self.col + self.cols)

    @property
    def centres(self) -> tuple[Array, Array]:
        """The positions of its rows' centres and of its columns', in pixels from the grid's corner."""
        return self.row + np.arange(self.rows) + 0.5, self.col + np.arange(self.cols) + 0.5

    def grown(self, rows: int, cols: int | None = None) -> Window:
        """This window with a margin on every side."""
        cols = rows if cols is None else cols
        return Window(self.row - rows, self.col - cols, self.rows + 2 * rows, self.cols + 2 * cols)

    def moved(self, rows: int, cols: int) -> Window:
        """This window, further south and east."""
        return Window(self.row + rows, self.col + cols, self.rows, self.cols)

    def within(self, other: Window) -> tuple[slice, slice]:
        """Index of this window in an array that holds `other`."""
        row, col = self.row - other.row, self.col - other.col
        return slice(row, row + self.rows), slice(col, col + self.cols)

    def clipped(self, other: Window) -> Window:
        """The part inside `other`; its size is 0 if there is none."""
        (top, left, height, width), (row, col, rows, cols) = self, other
        bottom, right = row + rows, col + cols
        if (
            row <= top
            and col <= left
            and top + height <= bottom
            and left + width <= right
            and height >= 0 <= width
        ):
            return self
        row, col = max(top, row), max(left, col)
        return Window(
            row, col, max(min(top + height, bottom) - row, 0), max(min(left + width, right) - col, 0)
        )

    def factor_within(self, cells: int, side: int) -> int:
        """The size in pixels of squares of which about `cells` cover it, with at most `side` along each axis."""
        return max(int(np.ceil((self.size / cells) ** 0.5)), -(-max(self.shape) // side))

    def reached(self, whole: Window, down: int = TILE, across: int = TILE) -> list[Window]:
        """The tiles of a grid's whole window that this window, which lies inside it, meets."""
        return [
            Window(row, col, min(down, whole.rows - row), min(across, whole.cols - col))
            for row in range(self.row // down * down, self.row + self.rows if self.size else 0, down)
            for col in range(self.col // across * across, self.col + self.cols, across)
        ]

    def tiles(self, side: int = TILE) -> list[Window]:
        """Cut into squares, row by row; those at the far edges are smaller."""
        return [
            Window(row, col, side, side).clipped(self)
            for row in range(self.row, self.row + self.rows, side)
            for col in range(self.col, self.col + self.cols, side)
        ]

    def strips(self) -> list[Window]:
        """Cut into whole rows, about a tile's worth each. Their pixels come in the window's own order."""
        rows = max(TILE**2 // self.cols, 1)
        return [
            self._replace(row=row, rows=rows).clipped(self)
            for row in range(self.row, self.row + self.rows, rows)
        ]


@dataclass(frozen=True)
class Grid:
    """The shape of a raster and the ground size of its pixels. Row 0 is the northern edge.

    `dx` and `dy` are metres at the centre. Where they change with latitude (degrees, Mercator),
    `row_dx` and `row_dy` hold them for each row.

    >>> round(Grid(100, 200, dx=30.0, dy=20.0).diagonal)
    6325
    """

    rows: int
    cols: int
    dx: float
    dy: float
    row_dx: Array | None = field(default=None, compare=False, repr=False)
    row_dy: Array | None = field(default=None, compare=False, repr=False)

    @property
    def whole(self) -> Window:
        """The window that covers the grid."""
        return Window(0, 0, self.rows, self.cols)

    @property
    def pixel(self) -> float:
        """The side in metres of a square with a pixel's area."""
        return float(np.sqrt(self.dx * self.dy))

    @property
    def to_metres(self) -> Array:
        """The matrix that takes pixels south and east to metres east and north."""
        return np.array([[0, self.dx], [-self.dy, 0]])

    @property
    def diagonal(self) -> float:
        """Corner to corner, in metres."""
        return float(np.hypot(self.rows * self.dy, self.cols * self.dx))

    def spacing_at(self, rows: Array) -> tuple[Array, Array]:
        """Pixel width and height in metres on each of these rows."""
        if self.row_dx is None or self.row_dy is None:
            return np.full(np.shape(rows), self.dx), np.full(np.shape(rows), self.dy)
        index = np.clip(rows, 0, self.rows - 1).astype(np.intp)
        return self.row_dx[index], self.row_dy[index]

    def spacing(self, window: Window) -> tuple[Array, Array]:
        """Pixel width and height in metres, as columns that broadcast over the window."""
        return self.spacing_at(np.arange(window.row, window.row + window.rows)[:, None])

    def local(self, window: Window) -> Grid:
        """The window as a grid of its own, with the pixels of its middle row."""
        dx, dy = self.spacing_at(np.array(window.row + window.rows // 2))
        return Grid(window.rows, window.cols, float(dx), float(dy))

    def pixel_area(self, window: Window) -> Array:
        """Pixel area in m², as a column that broadcasts over the window."""
        dx, dy = self.spacing(window)
        return dx * dy


def block_sums(values: Array, factor: int, start: Sequence[int] = (0, 0)) -> Array:
    """Sums over `factor` × `factor` blocks of the last two axes, in float64. Those at the edges may be partial.

    `start` is the row and column of the first value, counted from the corner of any block.

    >>> block_sums(np.ones((2, 4)), 2, (0, 1))
    array([[2., 4., 2.]])
    """
    if factor == 1:
        return values.astype(np.float64)
    *layers, rows, cols = values.shape
    # A few rows add up several times quicker in their own type, and lose no more than each value's own rounding.
    kind: type = np.float32 if values.dtype == np.float32 and factor <= FEW_ROWS else np.float64
    if values.dtype == bool:
        values, kind = values.view(np.uint8), np.uint8 if factor < 256 else np.uint32
    head, left = min(-start[0] % factor, rows), start[1] % factor
    (whole, tail), first = divmod(rows - head, factor), int(head > 0)
    strips: Array = np.empty((*layers, first + whole + (tail > 0), left + cols), kind)
    strips[..., :left], own = 0, strips[..., left:]
    blocks = values[..., head : rows - tail, :].reshape(*layers, whole, factor, cols)
    np.add.reduce(blocks, -2, kind, own[..., first : first + whole, :])
    if head:
        np.add.reduce(values[..., :head, :], -2, kind, own[..., 0, :])
    if tail:
        np.add.reduce(values[..., rows - tail :, :], -2, kind, own[..., -1, :])
    if factor > FEW_COLUMNS:
        return np.add.reduceat(strips, np.arange(0, left + cols, factor), -1, np.float64)
    sums: Array = strips[..., ::factor].astype(np.float64)
    for column in range(1, factor):
        sums[..., : len(range(column, left + cols, factor))] += strips[..., column::factor]
    return sums


def summed(first: Array, second: Array) -> Array:
    """Σ first × second over the last two axes, in float64."""
    return np.einsum("...ij,...ij->...", first, second, dtype=np.float64)


def clamped(values: Array, low: Array | float, high: Array | float) -> Array:
    """`np.clip`, which can be several times slower."""
    return np.minimum(np.maximum(values, low), high)


def only(values: Array, where: Array) -> Array:
    """`np.where(where, values, 0)` for floats, several times faster. It multiplies their bits, so NaN becomes 0 too."""
    return (values.view(f"i{values.itemsize}") * where).view(values.dtype)


def known(values: Array) -> tuple[Array, Array]:
    """The values with 0 for any that is not finite, and which are."""
    valid = np.isfinite(values)
    return values if valid.all() else only(values, valid), valid


def block_means(values: Array, factor: int, least_share: float = 0.0) -> Array:
    """Means of the finite values in each block; NaN where under `least_share` of it is finite."""
    total, count = (block_sums(each, factor) for each in known(values))
    return total / np.where(count >= max(least_share * factor**2, 1), count, np.nan)


def centres(grid: Grid, rows: Array, cols: Array) -> Array:
    """Positions of the centres of these cells."""
    return np.column_stack([(cols + 0.5) * grid.dx, -(rows + 0.5) * grid.dy])
