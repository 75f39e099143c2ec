"""Where a still-water level covers the ground, and how large the flooded area may be."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage, special

from ..grids.grid import TILE, Array, Window
from ..grids.shapes import ShapeSet
from ..grids.sources import Sink
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .ensemble import Ensemble, Patch, by_area
from .seams import Rim, fed_through_seams, rim_of

# Ground this many σ above the level is wet once in 10¹⁵ times, so tiles of it are not simulated.
NEVER = 8.0
# The bytes of rims held at once, which sets how many realisations share one reading of the DEM.
RIM_BYTES = 2**26


@dataclass(frozen=True)
class WaterSources:
    """Where the water comes from: `read` is True in those cells of a window."""

    name: str
    read: Callable[[Window], Array]

    @classmethod
    def of_shapes(cls, shapes: ShapeSet, name: str) -> WaterSources:
        """Every cell that a polygon covers part of."""
        return cls(name, lambda window: shapes.coverage(window, 1e-6))

    @classmethod
    def of_points(cls, cols: Array, rows: Array, name: str) -> WaterSources:
        """The cells that hold these positions, given in pixels from the north-west corner."""

        def read(window: Window) -> Array:
            row, col = rows - window.row, cols - window.col
            inside = (row >= 0) & (row < window.rows) & (col >= 0) & (col < window.cols)
            cells = np.zeros(window.shape, bool)
            cells[row[inside].astype(np.intp), col[inside].astype(np.intp)] = True
            return cells

        return cls(name, read)


@dataclass(frozen=True)
class _Tile:
    """The water's depth on the DEM as it is (NaN in voids), and the source cells."""

    patch: Patch
    depth: Array
    sources: Array


class Flood:
    """A water level in metres. With `sources`, only cells joined to one by wet cells are flooded.

    Voids stop the water, except those that are sources: a sea is often nodata.
    """

    def __init__(
        self, ensemble: Ensemble, level: float, sources: WaterSources | None = None, *, diagonal: bool = False
    ) -> None:
        self.ensemble, self.level, self.sources, self.diagonal = ensemble, level, sources, diagonal

    def write(self, count: int, sink: Sink | None, monitor: Monitor, side: int = TILE) -> Array:
        """Write each cell's probability, and return the flooded area in m² of `count` realisations."""
        grid = self.ensemble.grid
        tiles, areas = grid.whole.tiles(side), np.zeros(count)
        steps = monitor.steps(reach=3, flood=97)
        active = self._reachable(tiles, steps["reach"])
        joined = self.sources is not None and len(active) > 1
        joining, flooding = steps["flood"].split([joined, 1])
        fed, parts = self._join(active, count, joining) if joined else {}, dict(by_area(active, flooding))
        for window in tiles:
            monitor.check()
            tile, times = self._tile(window), np.zeros(window.shape, np.uint16)
            if window in parts:
                work = partial(self._flooded, tile, fed.get(window))
                for number, (wet, area) in enumerate(run_pieces(work, range(count), parts[window])):
                    times += wet
                    areas[number] += area
            if sink is not None:
                share = times / count if self.sources else special.ndtr(self._score(tile))
                sink.write(window, np.where(np.isnan(tile.depth), np.nan, share))
        if self.sources and active and not areas.any():
            monitor.warn(
                f"Nothing floods: the ground at '{self.sources.name}' is above the level, or is nodata, in every "
                "realisation.",
                "flood",
                "Put the sources in the water, or raise the level.",
            )
        return areas

    def _tile(self, window: Window) -> _Tile:
        patch = self.ensemble.patch(window)
        sources = np.zeros(window.shape, bool) if self.sources is None else self.sources.read(window)
        return _Tile(patch, (self.level - patch.heights.astype(np.float64)).astype(np.float32), sources)

    def _score(self, tile: _Tile) -> Array:
        """The depth in standard deviations."""
        sigma = np.sqrt(self.ensemble.errors.model.pixel_variance(tile.patch.gain.astype(np.float64)))
        return np.where(
            sigma > 0, tile.depth / np.maximum(sigma, 1e-30), np.where(tile.depth > 0, np.inf, -np.inf)
        )

    def _reachable(self, tiles: list[Window], monitor: Monitor) -> list[Window]:
        """The tiles that water can enter. A level or sources that make no sense get a message."""

        def count(window: Window) -> list[int]:
            tile = self._tile(window)
            score, void = self._score(tile), np.isnan(tile.depth)
            cells = (score > -NEVER, (score < NEVER) & ~void, tile.sources, void & tile.sources, void)
            return [np.count_nonzero(each) for each in cells]

        counts, name = np.array(list(run_pieces(count, tiles, monitor))), self.ensemble.dem.name
        low, high, sources, open_water, voids = counts.sum(axis=0)
        if self.sources and not sources:
            raise InputError(
                f"No feature of '{self.sources.name}' lies on '{name}'. Check its CRS, filter and selection."
            )
        if not (low and high):
            monitor.warn(
                f"The level of {self.level:g} m is far {'above' if low else 'below'} all of '{name}'.",
                "flood",
                "Check that it is in metres, in the DEM's vertical datum.",
            )
        if self.sources and voids > open_water:
            monitor.warn(
                f"{voids - open_water:,} cells of '{name}' are nodata, and water does not cross them.",
                "flood",
                "If they are open water, cover them with source polygons.",
            )
        return [tile for tile, row in zip(tiles, counts) if row[0] or row[3]]

    def _below(self, tile: _Tile, number: int) -> Array:
        return self.ensemble.draw(tile.patch, number) < tile.depth

    def _patches(self, tile: _Tile, below: Array) -> tuple[Array, Array]:
        """The labels of the connected wet patches, and which labels hold a source."""
        wet = below | (tile.sources & np.isnan(tile.depth))
        labels, count = ndimage.label(wet, np.ones((3, 3)) if self.diagonal else None)
        fed = np.zeros(count + 1, bool)
        fed[labels[tile.sources & wet]] = True
        return labels, fed

    def _rim(self, tile: _Tile, number: int) -> Rim:
        labels, fed = self._patches(tile, self._below(tile, number))
        found, index = rim_of(labels)
        return Rim(index, fed[found])

    def _join(self, windows: list[Window], count: int, monitor: Monitor) -> dict[Window, list[bytes]]:
        """The first of two passes. For each tile and realisation, a bit for each patch on its rim."""
        batch = max(RIM_BYTES // sum(10 * (each.rows + each.cols) for each in windows), 1)
        fed: dict[Window, list[bytes]] = {window: [] for window in windows}
        for first in range(0, count, batch):
            numbers = range(first, min(first + batch, count))
            rims = [
                list(run_pieces(partial(self._rim, self._tile(window)), numbers, part))
                for window, part in by_area(windows, monitor.part(first / count, numbers.stop / count))
            ]
            for row in zip(*rims):
                monitor.check()
                joined = fed_through_seams(
                    dict(zip(windows, row)), self.ensemble.grid, diagonal=self.diagonal
                )
                for window, flags in joined.items():
                    fed[window].append(np.packbits(flags).tobytes())
        return fed

    def _flooded(self, tile: _Tile, rim_bits: list[bytes] | None, number: int) -> tuple[Array, float]:
        wet = self._below(tile, number)
        if self.sources is not None:
            labels, fed = self._patches(tile, wet)
            if rim_bits is not None:
                found, _ = rim_of(labels)
                fed[found] = np.unpackbits(np.frombuffer(rim_bits[number], np.uint8), count=len(found))
            wet &= fed.take(labels)
        return wet, float(
            np.count_nonzero(wet, axis=1) @ self.ensemble.grid.pixel_area(tile.patch.window)[:, 0]
        )
