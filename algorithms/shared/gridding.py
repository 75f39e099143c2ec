"""`PIXEL_SIZE` and `EXTENT`: the grid that points are brought onto."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingParameterDistance, QgsProcessingParameterExtent

from ...core.runtime.errors import InputError
from . import parameters as p

if TYPE_CHECKING:
    from ...layers.frame import Frame
    from ...layers.points import Points
    from ..running.inputs import Inputs


def grid_parameters() -> list[Any]:
    """Both optional."""
    size = QgsProcessingParameterDistance(
        "PIXEL_SIZE", "Pixel size", None, "POINTS", optional=True, minValue=0
    )
    return [
        p.explained(size, "In the units of the points' CRS. If empty, about the spacing of the points."),
        p.explained(
            QgsProcessingParameterExtent("EXTENT", "Extent", optional=True),
            "If empty, that of the points. Points outside it are still used.",
        ),
    ]


def read_frame(read: Inputs, points: Points) -> Frame:
    """The grid that the user asked for. It is logged."""
    from ...layers.point_grid import point_frame

    extent = None
    if read.given("EXTENT"):
        extent = read.algorithm.parameterAsExtent(read.parameters, "EXTENT", read.context, points.crs)
        if extent.isEmpty() or not extent.isFinite():
            raise InputError("The extent has no area. Give it as xmin,xmax,ymin,ymax, or leave it empty.")
    pixel = read.number("PIXEL_SIZE") if read.given("PIXEL_SIZE") else None
    frame = point_frame(points, pixel, extent, read.monitor)
    frame.announce(f"for '{points.name}'", read.monitor)
    return frame
