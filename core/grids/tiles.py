"""Rasters too large for memory that are read again and again, kept uncompressed in a temporary file."""

from __future__ import annotations

import _thread
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..runtime.monitor import Monitor
from .grid import TILE, Array, Grid, Window
from .sources import HELD_PIXELS, ArraySource, Source, Store, held

# A raster is kept only where the disk has room for so many like it: a run keeps several, and writes its outputs.
ROOM = 10
# So many columns at each side of a tile are kept twice, as its neighbours' margins need no more.
RIM, FILES = 8, 3
_folder: ContextVar[str | None] = ContextVar("folder", default=None)


@contextmanager
def kept_in(folder: str) -> Iterator[None]:
    """Put the files that this thread starts in a folder other than the system's temporary one."""
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def _close_aside(file: Any) -> None:
    """Freeing gigabytes takes seconds, which Cancel should not wait for. A `Thread` is not safe in a finaliser."""
    try:
        _thread.start_new_thread(file.close, ())
    except RuntimeError:
        file.close()


class _File:
    """Arrays one after another, in a file that has no name and goes when this object does. Safe in any thread."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(dir=_folder.get(), buffering=0)  # noqa: SIM115 - closed below
        weakref.finalize(self, _close_aside, self._file)
        self._lock, self._end = threading.Lock(), 0

    def append(self, values: Array) -> int:
        """Returns where they start, in bytes."""
        data = np.ascontiguousarray(values).data.cast("B")
        with self._lock:
            start = self._file.seek(self._end)
            while data:
                data = data[self._file.write(data) :]
            self._end = self._file.tell()
        return start

    def fill(self, values: Array, start: int) -> None:
        # Where the system can read at a place, threads need not queue for the file's position.
        if read_at := getattr(os, "preadv", None):
            read_at(self._file.fileno(), [values.data], start)
            return
        with self._lock:
            self._file.seek(start)
            self._file.readinto(values.data)


class TileFile(Source):
    """A `Store` of whole tiles. Given a `source`, it takes each tile from there when it is first read.

    >>> file = TileFile(Grid(2, 2, 1.0, 1.0), "kept", ArraySource(np.eye(2), Grid(2, 2, 1.0, 1.0)))
    >>> file.read(Window(1, 0, 1, 3))
    array([[ 0.,  1., nan]])
    """

    def __init__(self, grid: Grid, name: str, source: Source | None = None) -> None:
        self.grid, self.name, self._source, self._whole = grid, name, source, grid.whole
        # Neighbouring tiles lie in different files, so that threads seldom wait for each other.
        self._files = [_File() for _ in range(FILES)]
        # For each tile: where the whole starts, and where its first and last columns do, side by side.
        self._starts: dict[Window, tuple[int, int]] = {}
        self._dtype = np.dtype(np.float32)
        # These stop two threads from working out one tile.
        self._fetching = [threading.Lock() for _ in range(61)]

    def _file(self, tile: Window) -> _File:
        return self._files[tile.col // TILE % FILES]

    def write(self, window: Window, values: Array, band: int = 0) -> None:
        """See `Sink.write`. The window is one of the grid's `tiles()`."""
        values, file = values.astype(self._dtype, copy=False), self._file(window)
        self._starts[window] = (
            file.append(values),
            file.append(np.hstack([values[:, :RIM], values[:, -RIM:]])),
        )

    def finish(self) -> Source:
        """See `Store.finish`."""
        return self

    def _part(self, tile: Window, part: Window) -> Array:
        if self._source is not None and tile not in self._starts:
            with self._fetching[hash(tile) % len(self._fetching)]:
                if tile not in self._starts:
                    values = self._source.read(tile)
                    self._dtype = values.dtype
                    # If the disk fills, the tile is simply worked out again.
                    with suppress(OSError):
                        self.write(tile, values)
                    return values[part.within(tile)]
        (start, rims), first, width = self._starts[tile], part.col - tile.col, tile.cols
        if width > 2 * RIM and (first + part.cols <= RIM or first >= width - RIM):
            start, first, width = rims, first if first < RIM else first - width + 2 * RIM, 2 * RIM
        rows = np.empty((part.rows, width), self._dtype)
        self._file(tile).fill(rows, start + (part.row - tile.row) * rows.strides[0])
        return rows[:, first : first + part.cols]

    def read(self, window: Window) -> Array:
        """See `Source.read`."""
        inside = window.clipped(self._whole)
        if len(tiles := inside.reached(self._whole)) == 1 and inside == window:
            return np.ascontiguousarray(self._part(tiles[0], window))
        # From the last, since the thread with the window before this one may be busy with the first.
        parts = [(part := inside.clipped(tile), self._part(tile, part)) for tile in tiles[::-1]]
        values = np.empty(window.shape, self._dtype)
        if inside != window:
            values.fill(np.nan)
        for part, found in parts:
            values[part.within(window)] = found
        return values


def kept(source: Source, monitor: Monitor) -> Source:
    """A source that is costly to read, in memory if it is small, and else on disk as it is read."""
    size = source.grid.whole.size
    if size <= HELD_PIXELS or isinstance(source, (ArraySource, TileFile)):
        return held(source, monitor)
    if shutil.disk_usage(_folder.get() or tempfile.gettempdir()).free < ROOM * 4 * size:
        return source
    return TileFile(source.grid, source.name, source)


def working(grid: Grid, name: str) -> Store:
    """A place for a raster that is no output: in memory if it is small."""
    return ArraySource.empty(grid, name) if grid.whole.size <= HELD_PIXELS else TileFile(grid, name)
