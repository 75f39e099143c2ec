"""Leaving out the fill values that a DEM does not declare."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import Computed, Source
from ..grids.units import Unit
from ..runtime.monitor import Monitor
from .impostors import find_fills

# Values that mean "no data" in files that do not say so. Anything beyond HUGE does too.
FILL_VALUES = (-9999, -10000, -32768, -32767, -99999, -999999)
HUGE = 1e30
TILE_SIDE, MOST_TILES = 256, 48


def _starts(size: int, count: int) -> list[int]:
    """Of tiles along an axis. The outer ones reach over its ends, and the others start where a file's blocks do."""
    first, *inner, last = np.linspace(-1, size + 1 - TILE_SIDE, count).astype(int).tolist()
    return sorted({first, last, *(each - each % TILE_SIDE for each in inner if each >= TILE_SIDE)})


def spread_tiles(whole: Window, read: Callable[[list[Window]], Array]) -> tuple[Array, Array]:
    """All of a small raster, or tiles spread over a large one, with a margin; and what of them lies outside it."""
    windows = [whole.grown(1)]
    if whole.size > MOST_TILES * TILE_SIDE**2:
        # Few rows of tiles, since a striped file is unpacked by rows.
        rows, cols = (_starts(size, count) for size, count in zip(whole.shape, (4, MOST_TILES // 4)))
        windows = [Window(row, col, TILE_SIDE, TILE_SIDE) for row in rows for col in cols]
    outside = np.ones((len(windows), *windows[0].shape), bool)
    for each, window in zip(outside, windows):
        each[window.clipped(whole).within(window)] = False
    return read(windows), outside


def warn_of_fill(name: str, value: float, monitor: Monitor, reason: str = "") -> None:
    """For one that is left out."""
    monitor.warn(
        f"'{name}' holds the fill value {value:g} without declaring it{reason}. It is treated as nodata.",
        "fill",
        "Set it as the layer's nodata value to silence this.",
    )


def warn_of_level(name: str, value: float, where: str, monitor: Monitor) -> None:
    """For a height that may be a fill, and is kept."""
    monitor.warn(
        f"'{name}' is level at {value:g} {where}. It is taken as ground or water.",
        "fill-unclear",
        "If it stands for missing data, set it as the layer's nodata value.",
    )


def undeclared_fills(
    tiles: Array, outside: Array, name: str, unit: Unit, spared: float | None, monitor: Monitor
) -> list[float]:
    """The heights in metres to leave out, from `spread_tiles`. `spared` is a real height, in the DEM's own `unit`."""
    fills = []
    for value, clear in find_fills(tiles, outside):
        if spared is not None and f"{value / unit.metres:g}" == f"{spared:g}":
            continue
        if clear:
            fills.append(value)
            warn_of_fill(name, value / unit.metres, monitor, ": a cliff surrounds it")
        else:
            warn_of_level(name, value / unit.metres, "over an area that is partly behind a cliff", monitor)
    return fills


def cleaned(raw: Source, unit: Unit, monitor: Monitor) -> Source:
    """Heights in some unit as metres, without their fills."""
    fills: list[float] = []

    def read(window: Window) -> Array:
        values = raw.read(window)
        if (suspect := (values <= max(FILL_VALUES)) | (values >= HUGE)).any():
            suspect[suspect] = np.isin(values[suspect], FILL_VALUES) | (np.abs(values[suspect]) >= 2**31)
            for value in np.unique(values[suspect])[:3].tolist():
                warn_of_fill(raw.name, value, monitor)
            values[suspect] = np.nan
        if unit.metres != 1:
            values = (values.astype(np.float64) * unit.metres).astype(values.dtype)
        for fill in fills:
            values[values == fill] = np.nan
        return values

    tiles = spread_tiles(raw.grid.whole, lambda windows: np.array([read(each) for each in windows]))
    fills += undeclared_fills(*tiles, raw.name, unit, None, monitor)
    return Computed(raw.grid, read, raw.name)
