"""What to make of a GeoPackage's stand-in for no CRS, which may claim degrees whatever the layer holds."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsCoordinateReferenceSystem

from ..core.runtime.monitor import Monitor
from .frame import Frame, are_like_degrees, is_geographic, is_on_earth
from .plain_crs import is_placeholder

# Points that span fewer units than this are more likely in degrees than in metres.
DEGREES_ACROSS = 2


def stated_crs(crs: QgsCoordinateReferenceSystem) -> QgsCoordinateReferenceSystem:
    """The CRS, or none for a stand-in."""
    return QgsCoordinateReferenceSystem() if is_placeholder(crs.description()) else crs


def raster_crs(layer: Any, monitor: Monitor) -> QgsCoordinateReferenceSystem:
    """A raster layer's CRS. A stand-in's degrees hold if they suit the pixels."""
    if _claims_degrees(layer.crs()) and are_like_degrees(
        layer.rasterUnitsPerPixelX(), layer.extent().center().y()
    ):
        return _degrees(layer.name(), "scale-unknown", monitor)
    return stated_crs(layer.crs())


def vector_crs(source: Any, frame: Frame | None, monitor: Monitor) -> QgsCoordinateReferenceSystem:
    """A feature source's CRS. A stand-in's degrees hold if nothing else suits the numbers."""
    crs = source.sourceCrs()
    if _claims_degrees(crs):
        box = source.sourceExtent()
        x, y = max(-box.xMinimum(), box.xMaximum()), max(-box.yMinimum(), box.yMaximum())
        if frame is None:
            # Small numbers beside the origin are a laboratory's metres: in degrees, they would be at sea.
            suits = max(box.width(), box.height()) < DEGREES_ACROSS < max(x, y)
        else:
            suits = is_on_earth(frame.crs) and not box.intersects(frame.extent)
        if suits and x <= 360 and y <= 90:
            return _degrees(source.sourceName(), "scale-unknown" if frame is None else "crs-assumed", monitor)
    return stated_crs(crs)


def _claims_degrees(crs: QgsCoordinateReferenceSystem) -> bool:
    return is_placeholder(crs.description()) and is_geographic(crs)


def _degrees(name: str, doubt: str, monitor: Monitor) -> QgsCoordinateReferenceSystem:
    monitor.warn(
        f"'{name}' has no defined CRS. By its numbers, it is assumed to be in WGS 84 degrees.",
        doubt,
        "Assign its CRS in the layer's properties.",
    )
    return QgsCoordinateReferenceSystem("EPSG:4326")
