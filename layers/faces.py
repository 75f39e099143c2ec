"""TINs, polyhedral surfaces and triangles as ordinary multipolygons, which every format and every QGIS takes."""

from __future__ import annotations

from typing import Any

from qgis.core import QgsGeometry, QgsMultiPolygon, QgsPolygon, QgsWkbTypes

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
    shape, parts = geometry.constGet(), QgsMultiPolygon()
    for face in map(shape.patchN, range(shape.numPatches())) if hasattr(shape, "numPatches") else [shape]:
        part = QgsPolygon()
        part.setExteriorRing(face.exteriorRing().clone())
        for number in range(face.numInteriorRings()):
            part.addInteriorRing(face.interiorRing(number).clone())
        parts.addGeometry(part)
    return QgsGeometry(parts)
