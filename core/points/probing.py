"""A DEM's heights and terrain at scattered points, read tile by tile."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..estimation.own_noise import convexity
from ..grids import terrain
from ..grids.grid import Array, Window
from ..grids.resample import interpolate
from ..grids.sources import Source
from ..grids.stable import StableMask
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

TILE = 256
# A probe holds this many pixels on each side of a point.
HALF = 7


class Heights(NamedTuple):
    """Points at positions in pixels from a DEM's corner, their heights in metres, and their layer's name."""

    rows: Array
    cols: Array
    z: Array
    name: str

    def some(self, index: Array) -> Heights:
        """Only these."""
        return Heights(self.rows[index], self.cols[index], self.z[index], self.name)


class AtPoints(NamedTuple):
    """NaN off the DEM. `heights` are bilinear, and `own` on the plane of the point's pixel, which rises by `south` and
    `east` a pixel."""

    heights: Array
    own: Array
    slope: Array
    curvature: Array
    convexity: Array
    stable: Array
    south: Array
    east: Array


def _by_tiles(
    dem: Source,
    rows: Array,
    cols: Array,
    work: Callable[[Array, Window], Array],
    found: Array,
    monitor: Monitor,
) -> Array:
    """Fill `found` with a row for each point on the grid. `work` gets some points' indices, and a window of them."""
    grid = dem.grid
    inside = np.flatnonzero((rows >= 0) & (rows < grid.rows) & (cols >= 0) & (cols < grid.cols))
    keys = (rows[inside] // TILE * grid.cols + cols[inside] // TILE).astype(np.int64)
    order = np.argsort(keys, kind="stable")
    groups = [each for each in np.split(inside[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(each)]

    def piece(members: Array) -> Array:
        row, col = rows[members].astype(int), cols[members].astype(int)
        return work(
            members, Window(int(row.min()), int(col.min()), int(np.ptp(row)) + 1, int(np.ptp(col)) + 1)
        )

    for members, values in zip(groups, run_pieces(piece, groups, monitor)):
        found[members] = values
    return found


def at_points(dem: Source, mask: StableMask, rows: Array, cols: Array, monitor: Monitor) -> AtPoints:
    """In one pass over the tiles that hold points."""

    def work(members: Array, window: Window) -> Array:
        row, col = rows[members].astype(int), cols[members].astype(int)
        heights, local = dem.read(window.grown(1)), (row - window.row, col - window.col)
        between = interpolate(
            heights, rows[members] - window.row + 0.5, cols[members] - window.col + 0.5, cubic=False
        )
        z = terrain.neighbourhoods_at(heights, *local)
        around = terrain.attributes(z, *dem.grid.spacing_at(row))
        east, north = terrain.horn_gradient(terrain.rises(z), 1.0, 1.0)
        own = z[4] + east * (cols[members] - col - 0.5) - north * (rows[members] - row - 0.5)
        shape = around["slope"], around["curvature"], convexity(z)
        return np.column_stack([between, own, *shape, mask.read(window)[local], -north, east])

    found = np.full((len(rows), len(AtPoints._fields)), np.nan)
    return AtPoints(*_by_tiles(dem, rows, cols, work, found, monitor).T)


class Probe:
    """The DEM around some points, so that it can be tried at many shifts without being read each time."""

    def __init__(self, dem: Source, rows: Array, cols: Array, monitor: Monitor) -> None:
        self._dem, self._places, self._monitor = dem, np.array([rows, cols]), monitor
        self._anchor, self._patches = np.full(2, np.inf), np.empty(0)

    def _read(self) -> Array:
        rows, cols = self._places - self._anchor[:, None]
        offsets = np.arange(2 * HALF + 1)

        def work(members: Array, window: Window) -> Array:
            down, across = rows[members].astype(int) - window.row, cols[members].astype(int) - window.col
            return self._dem.read(window.grown(HALF))[
                down[:, None, None] + offsets[:, None], across[:, None, None] + offsets
            ]

        found = np.full((len(rows), len(offsets), len(offsets)), np.nan)
        return _by_tiles(self._dem, rows, cols, work, found, self._monitor).reshape(-1, len(offsets))

    def at(self, shift: Array) -> tuple[Array, Array]:
        """The heights of the DEM moved so many pixels south and east, and their rise a pixel in those directions.

        The rise is taken across the point, so that it shares no noise with the height.
        """
        self._monitor.check()
        if np.abs(shift - self._anchor).max() > HALF - 3.6:
            self._anchor = np.rint(shift)
            self._patches = self._read()
        rows, cols = self._places % 1 - 0.5 + HALF - (shift - self._anchor)[:, None]
        rows = rows + (2 * HALF + 1) * np.arange(len(rows))
        down, across = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])[..., None]
        found = interpolate(self._patches, rows + down, cols + across)
        return found[0], np.array([found[1] - found[2], found[3] - found[4]]) / 2
