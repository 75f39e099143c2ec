"""Rasters as the mathematics sees them: something that yields or takes one window at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .grid import TILE, Array, Grid, Window, block_sums, known
from .motion import Motion
from .resample import interpolate, interpolate_lattice

HELD_PIXELS = 4_200_000
PICTURE_ROWS = 4


class Source(ABC):
    """A raster in metres. `name` is what messages call it."""

    grid: Grid
    name: str

    @abstractmethod
    def read(self, window: Window) -> Array:
        """A new float array of the window, NaN where there is no value. Safe in any thread."""

    def shifted(self, rows: float, cols: float, *, cubic: bool = True) -> Source:
        """This raster with its content moved south and east by a number of pixels."""

        def read(window: Window) -> Array:
            padded = window.moved(-round(rows), -round(cols)).grown(3)
            return interpolate_lattice(
                self.read(padded),
                np.arange(window.rows) + 3 + round(rows) - rows,
                np.arange(window.cols) + 3 + round(cols) - cols,
                cubic=cubic,
            )

        return Computed(self.grid, read, self.name)

    def moved(self, motion: Motion, *, cubic: bool = True) -> Source:
        """The same for a motion that may turn and stretch."""
        if not (motion.turn or motion.scale):
            return self.shifted(-motion.north / self.grid.dy, motion.east / self.grid.dx, cubic=cubic)

        def read(window: Window) -> Array:
            down, across = window.centres
            rows, cols = motion.origins(self.grid, down[:, None] - 0.5, across - 0.5)
            around = Window(int(rows.min()), int(cols.min()), int(np.ptp(rows)), int(np.ptp(cols))).grown(4)
            return interpolate(self.read(around), rows - around.row, cols - around.col, cubic=cubic)

        return Computed(self.grid, read, self.name)


class Sink(Protocol):
    """Takes results window by window, from one thread."""

    def write(self, window: Window, values: Array, band: int = 0) -> None:
        """Store the window of one band, counted from 0. NaN is nodata."""


class Store(Sink, Protocol):
    """A sink for a result that later stages read."""

    def finish(self) -> Source:
        """End the writing, and return what was written."""


class ArraySource(Source):
    """A raster held in memory. It is a `Store` too.

    >>> ArraySource(np.ones((2, 2)), Grid(2, 2, 10.0, 10.0)).read(Window(0, 1, 1, 2))
    array([[ 1., nan]])
    """

    def __init__(self, values: Array, grid: Grid, name: str = "array") -> None:
        self.values = values if values.dtype.kind == "f" else values.astype(np.float64)
        self.grid, self.name = grid, name

    @classmethod
    def empty(cls, grid: Grid, name: str = "array") -> ArraySource:
        """A raster of NaN, to be written to."""
        return cls(np.full((grid.rows, grid.cols), np.nan, np.float32), grid, name)

    def read(self, window: Window) -> Array:
        """See `Source.read`."""
        inside = window.clipped(self.grid.whole)
        if inside == window:
            return self.values[window.slices].copy()
        values = np.full(window.shape, np.nan, self.values.dtype)
        if inside.size:
            values[inside.within(window)] = self.values[inside.slices]
        return values

    def write(self, window: Window, values: Array, band: int = 0) -> None:
        """See `Sink.write`. There is one band."""
        self.values[window.slices] = values

    def finish(self) -> Source:
        """See `Store.finish`."""
        return self


class Computed(Source):
    """A raster computed on demand from others."""

    def __init__(self, grid: Grid, read: Callable[[Window], Array], name: str) -> None:
        self.grid, self.name, self._read = grid, name, read

    def read(self, window: Window) -> Array:
        """See `Source.read`."""
        return self._read(window)


def multiplied(source: Source, factor: float) -> Source:
    """The source times a constant."""
    if factor == 1:
        return source
    return Computed(source.grid, lambda window: source.read(window) * factor, source.name)


def combined(operation: Callable[[Array, Array], Array], first: Source, second: Source) -> Source:
    """Two sources joined pixel by pixel, under the first one's name."""
    return Computed(first.grid, lambda window: operation(first.read(window), second.read(window)), first.name)


def copy(source: Source, sink: Sink, monitor: Monitor) -> None:
    """Write a whole source to a sink, tile by tile."""
    tiles = source.grid.whole.tiles()
    for tile, values in zip(tiles, run_pieces(source.read, tiles, monitor)):
        sink.write(tile, values)


def stored(source: Source, store: Store, monitor: Monitor) -> Source:
    """Write a whole source to a store, and read it from there."""
    copy(source, store, monitor)
    return store.finish()


def require_data(source: Source, monitor: Monitor) -> None:
    """Stop with a message if the source is all nodata. It reads only as far as the first value."""
    for tile in source.grid.whole.tiles():
        monitor.check()
        if np.isfinite(source.read(tile)).any():
            return
    raise InputError(
        f"'{source.name}' has no data: 0 of the grid's {source.grid.whole.size:,} pixels hold a value. "
        "Check its nodata setting and that it covers the area."
    )


def held(source: Source, monitor: Monitor) -> Source:
    """The source in memory if it is small, so that a costly read happens once. Else as it is."""
    if source.grid.whole.size > HELD_PIXELS or isinstance(source, ArraySource):
        return source
    return stored(source, ArraySource.empty(source.grid, source.name), monitor)


def by_cells(window: Window, reduce: Callable[[Window], Array], factor: int, monitor: Monitor) -> Array:
    """One pass over a window. `reduce` gives a tile's layers on cells of `factor` × `factor` pixels."""
    side, cells = factor * max(TILE // factor, 1), np.empty(0)
    if window.size > 0 and max(window.shape) <= side:
        cells = reduce(window)
        monitor.progress(1)
        return cells
    tiles = window.tiles(side)
    for tile, part in zip(tiles, run_pieces(reduce, tiles, monitor)):
        if not cells.size:
            cells = np.zeros((len(part), -(-window.rows // factor), -(-window.cols // factor)), part.dtype)
        place = Window((tile.row - window.row) // factor, (tile.col - window.col) // factor, *part.shape[1:])
        cells[(slice(None), *place.slices)] = part
    return cells


def cell_sums(
    grid: Grid, layers: Callable[[Window], Sequence[Array]], factor: int, monitor: Monitor
) -> Array:
    """One pass over the grid: the sum of each layer in each cell of `factor` × `factor` pixels.

    It goes by the grid's own tiles, which may cut cells: a stored tile is then read once, and by one thread.
    """

    def sums(tile: Window) -> Array:
        return np.stack([block_sums(each, factor, tile[:2]) for each in layers(tile)])

    tiles, cells = grid.whole.tiles(), np.empty(0)
    for tile, part in zip(tiles, run_pieces(sums, tiles, monitor)):
        if not cells.size:
            cells = np.zeros((len(part), -(-grid.rows // factor), -(-grid.cols // factor)))
        cells[(slice(None), *Window(tile.row // factor, tile.col // factor, *part.shape[1:]).slices)] += part
    return cells


def factor_for(grid: Grid, side: int) -> int:
    """The smallest cell size, in pixels, that leaves at most `side` cells along each axis."""
    return -(-max(grid.rows, grid.cols) // side)


def overview(source: Source, monitor: Monitor, side: int = 600) -> Array:
    """The source averaged down to at most `side` cells a side."""
    factor = factor_for(source.grid, side)
    total, count = cell_sums(source.grid, lambda window: known(source.read(window)), factor, monitor)
    return total / np.where(count > 0, count, np.nan)


def picture(source: Source, monitor: Monitor, side: int = 600) -> Array:
    """An `overview` that may be rough: of a large source, from a few rows in the middle of each cell."""
    grid, factor = source.grid, factor_for(source.grid, side)
    if factor < 6 * PICTURE_ROWS or grid.whole.size <= HELD_PIXELS:
        return overview(source, monitor, side)
    starts = np.arange(0, grid.cols, factor)

    def line(top: int) -> Array:
        middle = (top + min(top + factor, grid.rows)) // 2
        layers = known(source.read(Window(middle - PICTURE_ROWS // 2, 0, PICTURE_ROWS, grid.cols)))
        total, count = (np.add.reduceat(each.sum(axis=0, dtype=np.float64), starts) for each in layers)
        return total / np.where(count > 0, count, np.nan)

    return np.array(list(run_pieces(line, range(0, grid.rows, factor), monitor, threads=False)))
