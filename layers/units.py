"""The vertical axis: what one unit of a layer's heights is in metres, how we know, and which way it points."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from osgeo import gdal, osr

from ..core.grids.units import METRE, Unit, unit_of
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .frame import spatial_reference
from .gdal_calls import failures

if TYPE_CHECKING:
    from qgis.core import QgsCoordinateReferenceSystem

# Those that can hold a vertical CRS, and open without reading their features.
_DRIVERS = ["GPKG", "ESRI Shapefile", "FlatGeobuf", "OpenFileGDB", "SQLite"]


def stored_crs(path: str, table: str) -> osr.SpatialReference | None:
    """A vector file's own CRS, or None. Older QGIS drops its vertical part."""
    with suppress(InputError, AttributeError), failures(path, ""):
        dataset = gdal.OpenEx(path, gdal.OF_VECTOR, _DRIVERS)
        return (dataset.GetLayerByName(table) if table else dataset.GetLayer(0)).GetSpatialRef().Clone()
    return None


def vertical_crs(crs: QgsCoordinateReferenceSystem, stored: osr.SpatialReference | None) -> Any:
    """The CRS as QGIS has it, as its code defines it or as the file does, whichever first has a vertical part."""
    coded = osr.SpatialReference()
    with suppress(InputError), failures("", ""):
        if crs.authid().startswith("EPSG:"):
            coded.SetFromUserInput(crs.authid())
    forms = spatial_reference(crs), coded, stored
    return next((each for each in forms if each is not None and each.IsVertical()), None)


def crs_unit(crs: QgsCoordinateReferenceSystem, vertical: osr.SpatialReference | None) -> tuple[Unit, str]:
    """The vertical unit that a CRS and its `vertical_crs` imply, and the reason."""
    if vertical is not None:
        return unit_of(vertical.GetTargetLinearUnits("VERT_CS")), "from the vertical CRS"
    reference = spatial_reference(crs)
    if reference is not None and not reference.IsGeographic():
        return unit_of(reference.GetLinearUnits()), "assumed from the horizontal unit"
    return METRE, "assumed"


def counts_down(vertical: osr.SpatialReference | None) -> bool:
    """Whether the vertical CRS is one of depths. Many such files hold heights all the same, as negative numbers."""
    return vertical is not None and bool(re.search(r",down[],]", vertical.ExportToWkt(["FORMAT=WKT2_2018"])))


def warn_of_depths(name: str, monitor: Monitor) -> None:
    """For positive values in a CRS that counts down."""
    monitor.warn(
        f"The CRS of '{name}' counts depths downward, but its values are read as heights.",
        "not-heights",
        "If they are depths, multiply them by −1 first, or gain and loss are swapped.",
    )
