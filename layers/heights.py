"""Checking that a raster given as a DEM holds heights, and finding fill values that it does not declare."""

from __future__ import annotations

import numpy as np

from ..core.estimation.impostors import find_fills, likeness
from ..core.grids.grid import Array, Window
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .raster import Raster

TILE_SIDE, MOST_TILES = 256, 48


def _starts(size: int, count: int) -> list[int]:
    """Of tiles along an axis. The outer ones reach over its ends, and the others start where a file's blocks do."""
    first, *inner, last = np.linspace(-1, size + 1 - TILE_SIDE, count).astype(int).tolist()
    return sorted({first, last, *(each - each % TILE_SIDE for each in inner if each >= TILE_SIDE)})


def _tiles(raster: Raster) -> tuple[Array, Array]:
    """All of a small raster, or tiles spread over a large one, with a margin; and what of them lies outside it."""
    whole = raster.whole
    windows = [whole.grown(1)]
    if whole.size > MOST_TILES * TILE_SIDE**2:
        # Few rows of tiles, since a striped file is unpacked by rows.
        rows, cols = (_starts(size, count) for size, count in zip(whole.shape, (4, MOST_TILES // 4)))
        windows = [Window(row, col, TILE_SIDE, TILE_SIDE) for row in rows for col in cols]
    outside = np.ones((len(windows), *windows[0].shape), bool)
    for each, window in zip(outside, windows):
        each[window.clipped(whole).within(window)] = False
    return raster.peek(windows), outside


def screen_heights(raster: Raster, monitor: Monitor) -> None:
    """Refuse a picture, and make the raster leave out any fill. Its unit must be settled."""
    remedy = "Choose the layer with the heights. If these are heights, give the band a unit."
    if raster.is_colour:
        raise InputError(
            f"'{raster.name}' looks like a colour image, such as an orthophoto, not a DEM. Choose the layer with "
            "the heights."
        )
    tiles, outside = _tiles(raster)
    if not raster.unit_label and (look := likeness(tiles / raster.unit.metres)):
        sentence = f"'{raster.name}' looks like {look}, not a DEM."
        if raster.is_bytes:
            raise InputError(f"{sentence} {remedy}")
        monitor.warn(sentence, "not-heights", remedy)
    for value, clear in find_fills(tiles, outside):
        typed = f"{value / raster.unit.metres:g}"
        if raster.restored is not None and typed == f"{raster.restored:g}":
            continue
        if clear:
            raster.fills.append(value)
            monitor.warn(
                f"'{raster.name}' holds the fill value {typed} without declaring it: a cliff surrounds it. It is "
                "treated as nodata.",
                "fill",
                "Set it as the layer's nodata value to silence this.",
            )
        else:
            monitor.warn(
                f"'{raster.name}' is level at {typed} over an area that is partly behind a cliff. It is taken as "
                "ground or water.",
                "fill-unclear",
                "If it stands for missing data, set it as the layer's nodata value.",
            )
