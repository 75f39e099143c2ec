"""Positions from one CRS to another, and longitudes to a grid's side of the world."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.grids.grid import Array
from .frame import Frame, is_geographic, needs_transform
from .plain_crs import PlainCrs

if TYPE_CHECKING:
    from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransformContext


def reproject(
    x: Array,
    y: Array,
    source: QgsCoordinateReferenceSystem,
    target: QgsCoordinateReferenceSystem,
    context: QgsCoordinateTransformContext,
) -> tuple[Array, Array]:
    """A few thousand positions in another CRS, by the project's transforms; NaN where they fail."""
    if not needs_transform(source, target):
        return x, y
    moved = (
        source.transformed(x, y, target)
        if isinstance(source, PlainCrs)
        else _by_qgis(x, y, source, target, context)
    )
    moved[~np.isfinite(moved)] = np.nan
    return moved[:, 0].reshape(x.shape), moved[:, 1].reshape(x.shape)


def _by_qgis(
    x: Array,
    y: Array,
    source: QgsCoordinateReferenceSystem,
    target: QgsCoordinateReferenceSystem,
    context: QgsCoordinateTransformContext,
) -> Array:
    from qgis.core import QgsCoordinateTransform, QgsCsException, QgsPointXY

    transform = QgsCoordinateTransform(source, target, context)
    moved = np.full((x.size, 2), np.nan)
    for index, position in enumerate(zip(x.ravel().tolist(), y.ravel().tolist())):
        try:
            point = transform.transform(QgsPointXY(*position)) if transform.isValid() else None
        except QgsCsException:
            continue
        if point is not None:
            moved[index] = point.x(), point.y()
    return moved


def nearest_longitudes(x: Array, middle: float) -> Array:
    """Each moved by whole turns to within 180° of the middle."""
    return x - 360 * np.round((x - middle) / 360)


def unwrapped(x: Array, frame: Frame) -> Array:
    """Longitudes on the same side of the antimeridian as the frame; other x unchanged."""
    return nearest_longitudes(x, frame.centre[0]) if frame.in_degrees else x


def _unbroken(x: Array) -> Array:
    """A lattice of longitudes with no jump at the antimeridian, going by its middle one."""
    return nearest_longitudes(x, x[len(x) // 2, len(x) // 2])


def towards(x: Array, frame: Frame, source: QgsCoordinateReferenceSystem) -> Array:
    """x of a lattice from the `source` CRS in the frame's. Longitudes move to its side of the world as a whole."""
    if not frame.in_degrees:
        return x
    x = x if source == frame.crs else _unbroken(x)
    middle = x[len(x) // 2, len(x) // 2]
    return x + (unwrapped(middle, frame) - middle)


def surroundings(
    frame: Frame, crs: QgsCoordinateReferenceSystem, context: QgsCoordinateTransformContext, spare: float
) -> tuple[float, float, float, float] | None:
    """West, south, east and north of a box in another CRS that holds the frame, and a `spare` share each side.

    Longitudes may run past 180°. None where there is no such box, as around a pole.
    """
    cols, rows = np.meshgrid(np.linspace(-2, frame.cols + 2, 17), np.linspace(-2, frame.rows + 2, 17))
    x, y = reproject(*frame.to_map(cols, rows), frame.crs, crs, context)
    if is_geographic(crs):
        x = _unbroken(x)
        if np.ptp(x) > 170:
            return None
    if np.isnan(x).any():
        return None
    across, up = spare * float(np.ptp(x)), spare * float(np.ptp(y))
    return float(x.min()) - across, float(y.min()) - up, float(x.max()) + across, float(y.max()) + up
