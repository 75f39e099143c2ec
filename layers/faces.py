"""TINs, polyhedral surfaces and triangles as ordinary multipolygons, which every format and every QGIS takes."""

from __future__ import annotations

import re
from typing import Any

from qgis.core import QgsGeometry, QgsMultiPolygon, QgsWkbTypes

_KINDS = ("tin", "polyhedralsurface", "triangle")


def has_faces(kind: Any) -> bool:
    """Whether a geometry type is one of those."""
    return bool(QgsWkbTypes.displayString(kind).lower().startswith(_KINDS))


def plain_type(kind: Any) -> Any:
    """The type that `plain_geometry` gives for this one."""
    if not has_faces(kind):
        return kind
    return QgsWkbTypes.zmType(QgsMultiPolygon().wkbType(), QgsWkbTypes.hasZ(kind), QgsWkbTypes.hasM(kind))


def plain_geometry(geometry: QgsGeometry) -> QgsGeometry:
    """With each face as a part. Any other geometry is returned as it is."""
    if geometry.isNull() or not has_faces(geometry.wkbType()):
        return geometry
    # By text, since Python cannot reach the faces in QGIS 3.40.
    text = re.sub("(?i)^triangle", "Polygon", geometry.asWkt())
    plain = QgsGeometry.fromWkt(re.sub("(?i)^(tin|polyhedralsurface)", "MultiPolygon", text))
    plain.convertToMultiType()
    return plain
