"""Checking that a raster given as a DEM holds heights, and finding fill values that it does not declare."""

from __future__ import annotations

import numpy as np

from ..core.estimation.fills import spread_tiles, undeclared_fills, warn_of_level
from ..core.estimation.impostors import likeness
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .raster import Raster


def screen_heights(raster: Raster, monitor: Monitor) -> None:
    """Refuse a picture, and make the raster leave out any fill. Its unit must be settled."""
    remedy = "Choose the layer with the heights. If these are heights, give the band a unit."
    if raster.is_colour:
        raise InputError(
            f"'{raster.name}' looks like a colour image, such as an orthophoto, not a DEM. Choose the layer with "
            "the heights."
        )
    tiles, outside = spread_tiles(raster.whole, raster.peek)
    if not raster.unit_label and (look := likeness(tiles / raster.unit.metres)):
        sentence = f"'{raster.name}' looks like {look}, not a DEM."
        if raster.is_bytes:
            raise InputError(f"{sentence} {remedy}")
        monitor.warn(sentence, "not-heights", remedy)
    # The cliff that would give a fill away may lie beyond the part that is read.
    if raster.is_cut and len(known := tiles[np.isfinite(tiles)]) and known.min() == known.max():
        warn_of_level(raster.name, known[0] / raster.unit.metres, "all around the grid", monitor)
    raster.fills += undeclared_fills(tiles, outside, raster.name, raster.unit, raster.restored, monitor)
