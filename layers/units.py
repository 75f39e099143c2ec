"""Vertical units: what one unit of a layer's heights is in metres, and how we know."""

from __future__ import annotations

from typing import TYPE_CHECKING

from osgeo import osr

from ..core.grids.units import METRE, Unit, unit_of
from .frame import spatial_reference

if TYPE_CHECKING:
    from qgis.core import QgsCoordinateReferenceSystem


def crs_unit(
    crs: QgsCoordinateReferenceSystem, stored: osr.SpatialReference | None = None
) -> tuple[Unit, str]:
    """The vertical unit that a CRS implies, and the reason.

    `stored` is the file's own CRS, whose vertical part QGIS may have dropped.
    """
    reference = spatial_reference(crs)
    for each in (reference, stored):
        if each is not None and each.IsVertical():
            return unit_of(each.GetTargetLinearUnits("VERT_CS")), "from the vertical CRS"
    if reference is not None and not reference.IsGeographic():
        return unit_of(reference.GetLinearUnits()), "assumed from the horizontal unit"
    return METRE, "assumed"
