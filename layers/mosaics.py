"""Cutting a raster that is far larger than a run's grid down to the part around it.

Its fills, classes and pixel size are then judged there, as they would be in a clipped copy.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core.estimation.fills import MOST_TILES, TILE_SIDE
from ..core.grids.grid import Window
from .frame import Frame
from .placement import REACH
from .raster import Raster
from .reprojection import surroundings, unwrapped

if TYPE_CHECKING:
    from qgis.core import QgsCoordinateTransformContext

# So many of its own pixels are kept beyond the reach of any shift, to give a coarse raster's screening enough ground.
MARGIN = 128


def _around(raster: Raster, frame: Frame, context: QgsCoordinateTransformContext) -> Window | None:
    """The raster's pixels that a run on this frame may read, beyond its edges too. None if that is no box."""
    if (box := surroundings(frame, raster.crs, context, REACH)) is None:
        return None
    x, y = np.meshgrid(box[::2], box[1::2])
    x = x + unwrapped(x.mean(), raster.frame()) - x.mean()
    corners = np.reshape(raster.to_pixels(x, y), (2, -1))[::-1]
    start, stop = np.floor(corners.min(axis=1)), np.ceil(corners.max(axis=1))
    return Window(*map(int, start), *map(int, stop - start)).grown(MARGIN)


def cut_to(raster: Raster, frames: Sequence[Frame], context: QgsCoordinateTransformContext) -> None:
    """Keep the part around these frames, unless that is most of it, or the raster is small or one of our results."""
    # What our results' tags say is of their own grids.
    tagged = any(key.startswith("DEM_UNCERTAINTY_") for key in raster.tags)
    if tagged or raster.whole.size <= MOST_TILES * TILE_SIDE**2:
        return
    boxes = [box for frame in frames if (box := _around(raster, frame, context))]
    if not boxes or len(boxes) < len(frames):
        return
    part = Window.around(boxes)
    circles = raster.period > part.cols
    part = part.clipped(raster.whole.grown(0, raster.period * circles))
    if 0 < part.size < raster.whole.size / 2 and (circles or not raster.period):
        raster.cut(part)


def cut_to_each_other(rasters: Sequence[Raster], context: QgsCoordinateTransformContext) -> None:
    """For rasters that are used only where they overlap."""
    frames = [each.frame() for each in rasters]
    for number, raster in enumerate(rasters):
        cut_to(raster, frames[:number] + frames[number + 1 :], context)
