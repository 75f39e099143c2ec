"""The grid for a DEM made from points, and the points' positions on it in ground metres."""

from __future__ import annotations

import math

import numpy as np
from qgis.core import QgsRectangle

from ..core.grids.grid import Array
from ..core.points.cloud import spacing
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .frame import Frame, ground_scale, is_geographic
from .points import Points
from .reprojection import nearest_longitudes, unwrapped

# Pixels fewer than this share of one are rounding, and add no row or column.
_SLACK = 1e-6


def _round_down(size: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(size))
    return max(step for step in (1, 2, 5) if step * power <= size * (1 + _SLACK)) * power


def point_frame(points: Points, pixel: float | None, extent: QgsRectangle | None, monitor: Monitor) -> Frame:
    """Pixels of a size in map units, from the extent's north-west corner or else on multiples of that size.

    With no size, they are a round number no larger than the points' mean spacing.
    """
    x, y = points.x, points.y
    if is_geographic(points.crs) and np.ptp(x % 360) < np.ptp(x) - 1:
        x = x % 360
    if not (span := max(np.ptp(x), np.ptp(y))) > 0:
        raise InputError(f"'{points.name}' has 1 distinct point. A surface needs at least 3.")
    try:
        middle = np.array([x.min() + x.max(), y.min() + y.max()])[:, None] / 2
        ground_scale(points.crs, np.array([x.min(), x.max()]), np.array([y.min(), y.max()]))
        metres = [float(each[0]) for each in ground_scale(points.crs, *middle)]
    except InputError as error:
        raise InputError(f"'{points.name}': {error}") from error
    width = height = pixel or _round_down(spacing(np.column_stack([x, y])))
    if extent is not None:
        span = max(span, extent.width(), extent.height())
    if pixel and pixel > span and is_geographic(points.crs):
        width, height = pixel / metres[0], pixel / metres[1]
        monitor.warn(
            f"A pixel of {pixel:g} degrees would cover all of '{points.name}', so it is taken as metres.",
            "scale-unknown",
            "Give it in degrees to be sure.",
        )
    if extent is None:
        west = math.floor(x.min() / width + _SLACK) * width
        north = math.ceil(y.max() / height - _SLACK) * height
        east, south = x.max(), y.min()
    else:
        west, north, east, south = extent.xMinimum(), extent.yMaximum(), extent.xMaximum(), extent.yMinimum()
    rows, cols = (
        max(math.ceil(size - _SLACK), 1) for size in ((north - south) / height, (east - west) / width)
    )
    frame = Frame(west, north, width, height, rows, cols, points.crs)
    frame.limit("The grid", "Use larger pixels or a smaller extent.")
    x = unwrapped(x, frame)
    if x.max() < west or x.min() > east or y.max() < south or y.min() > north:
        raise InputError(f"The extent does not overlap '{points.name}'. Check its CRS, or leave it empty.")
    return frame


def positions(points: Points, frame: Frame) -> Array:
    """Metres east and north of the frame's north-west corner, by the ground scale at its middle."""
    cols, rows = frame.to_pixels(unwrapped(points.x, frame), points.y)
    return np.column_stack([cols * frame.grid.dx, -rows * frame.grid.dy])


def about_middle(points: Points) -> Array:
    """Positions that are fit to compare distances before there is a frame, in the unit of the points' y."""
    x = points.x
    if is_geographic(points.crs):
        middle = np.partition(x, len(x) // 2)[len(x) // 2]
        x = nearest_longitudes(x, middle) * np.cos(np.radians(np.median(points.y)))
    return np.column_stack([x, points.y])
