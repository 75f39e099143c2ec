"""A CRS that needs GDAL alone, so that rasters can be read outside QGIS as they are inside it."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

import numpy as np
from osgeo import gdal, osr

from ..core.grids.grid import Array


def is_placeholder(name: str) -> bool:
    """Whether a CRS's name is one that a GeoPackage has for none, or that a file made from one inherits."""
    return bool(re.match(r"(GCS.)?Undefined.(geographic.|Cartesian.)?SRS", name or "", re.IGNORECASE))


def flattened(reference: Any) -> Any:
    """A copy without any vertical part. With one, PROJ fails on x and y too where it cannot get the geoid."""
    flat = reference.Clone()
    if flat.IsCompound() or flat.GetAxesCount() > 2:
        flat.DemoteTo2D()
        flat.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return flat


class PlainCrs:
    """It answers the few questions that the readers ask of QGIS's CRS, under QGIS's names. `None` is no CRS."""

    def __init__(self, reference: Any) -> None:
        self.reference: Any = (
            None if reference is None or is_placeholder(reference.GetName()) else reference.Clone()
        )
        if self.reference is not None:
            self.reference.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PlainCrs) or self.isValid() != other.isValid():
            return False
        return self.reference is None or bool(self.reference.IsSame(other.reference))

    def __hash__(self) -> int:
        return hash(self.isValid())

    def isValid(self) -> bool:
        """Whether there is one."""
        return self.reference is not None

    def toWkt(self) -> str:
        """Empty if there is none."""
        return str(self.reference.ExportToWkt(["FORMAT=WKT2_2018"])) if self.isValid() else ""

    def authid(self) -> str:
        """Such as EPSG:32632, or empty."""
        code = self.isValid() and self.reference.GetAuthorityCode(None)
        return f"{self.reference.GetAuthorityName(None)}:{code}" if code else ""

    def description(self) -> str:
        """Its name."""
        return str(self.reference.GetName()) if self.isValid() else ""

    def transformed(self, x: Array, y: Array, target: PlainCrs) -> Array:
        """A row of x and y for each position, in the other CRS; not finite where that fails."""
        moved = np.full((x.size, 2), np.nan)
        gdal.PushErrorHandler("CPLQuietErrorHandler")
        with suppress(RuntimeError, TypeError):
            transform = osr.CoordinateTransformation(flattened(self.reference), flattened(target.reference))
            moved = np.array(transform.TransformPoints(np.column_stack([x.ravel(), y.ravel()]).tolist()))[
                :, :2
            ]
        gdal.PopErrorHandler()
        return moved
