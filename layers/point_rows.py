"""The coordinates and attributes of a layer's features, as columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from osgeo import gdal
from qgis.core import QgsFeatureRequest, QgsGeometry

from ..core.grids.grid import Array
from ..core.runtime.monitor import Monitor
from . import compat

_BATCH = 20_000
# Lengths of the WKB of one point.
_POINT_BYTES = (21, 29, 37)
# What precedes the WKB in a GeoPackage, by the kind of envelope that it stores.
_HEADER_BYTES = (8, 40, 56, 56, 72)
# WKB types of a point without Z, and with it: ISO's two, and the older flag.
_POINTS, _WITH_Z = (1, 2001), (1001, 3001, 0x80000001)


class Rows(NamedTuple):
    """x, y and z of each vertex, the row that each belongs to, and the rows' attributes."""

    vertices: Array
    owner: Array
    columns: list[list[Any]]
    total: int
    features: list[Any]


def _vertices(blobs: Sequence[bytes]) -> tuple[Array, Array]:
    """x, y, z (NaN if absent) of the points in these WKB geometries, and the index of each one's geometry."""
    size = len(blobs[0])
    if size in _POINT_BYTES and len(set(map(len, blobs))) == 1:
        layout = np.dtype([("order", "u1"), ("kind", "<u4"), ("values", "<f8", (size - 5) // 8)])
        table = np.frombuffer(b"".join(blobs), layout)
        kind = int(table["kind"][0])
        if kind in _POINTS + _WITH_Z and (table["kind"] == kind).all():
            z = table["values"][:, 2] if kind in _WITH_Z else np.full(len(blobs), np.nan)
            return np.column_stack([table["values"][:, :2], z]), np.arange(len(blobs))
    found = []
    for index, blob in enumerate(blobs):
        if blob:
            geometry = QgsGeometry()
            geometry.fromWkb(blob)
            found += [(each.x(), each.y(), each.z(), index) for each in geometry.vertices()]
    table = np.array(found, float).reshape(-1, 4)
    return table[:, :3], table[:, 3].astype(np.intp)


class _Collector:
    def __init__(self, fields: int, total: int, monitor: Monitor) -> None:
        self._total, self._monitor, self._count = max(total, 1), monitor, 0
        self._vertices, self._owners = [np.empty((0, 3))], [np.empty(0, np.intp)]
        self.columns: list[list[Any]] = [[] for _ in range(fields)]

    def add(self, blobs: Sequence[bytes]) -> None:
        if blobs:
            vertices, owner = _vertices(blobs)
            self._vertices.append(vertices)
            self._owners.append(owner + self._count)
            self._count += len(blobs)
        self._monitor.progress(min(self._count / self._total, 1))

    def rows(self, features: list[Any]) -> Rows:
        return Rows(
            np.concatenate(self._vertices), np.concatenate(self._owners), self.columns, self._count, features
        )


def source_rows(source: Any, indices: Sequence[int], monitor: Monitor, *, keep: bool) -> Rows:
    """Through QGIS, so with the layer's filter, selection and unsaved edits. `keep` keeps the features."""
    request = QgsFeatureRequest() if keep else QgsFeatureRequest().setSubsetOfAttributes(list(indices))
    found, blobs, features = _Collector(len(indices), source.featureCount(), monitor), [], []
    wanted = list(zip(found.columns, indices))
    for feature in source.getFeatures(request, compat.UNCHECKED_GEOMETRY):
        blobs.append(feature.geometry().asWkb().data())
        for column, index in wanted:
            column.append(feature[index])
        if keep:
            features.append(feature)
        if len(blobs) == _BATCH:
            found.add(blobs)
            blobs = []
    found.add(blobs)
    return found.rows(features)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def file_rows(path: str, table: str, names: Sequence[str], count: int, monitor: Monitor) -> Rows | None:
    """A whole GeoPackage table, many rows to a query, which is faster. None if it is not a plain one.

    GDAL's Arrow interface would do the same, but it loses geometries in 3.6 and can crash in later versions.
    """
    try:
        dataset = gdal.OpenEx(path, gdal.OF_VECTOR, ["GPKG"])
        layer = dataset.GetLayerByName(table) if table or dataset.GetLayerCount() > 1 else dataset.GetLayer(0)
        stored = {each.GetName(): each.GetTypeName() for each in layer.schema}
        if not layer.GetFIDColumn() or any(
            stored.get(n) not in ("Real", "Integer", "Integer64") for n in names
        ):
            return None
        key, found, last = _quoted(layer.GetFIDColumn()), _Collector(len(names), count, monitor), -(2**63)
        parts = [f"hex({_quoted(layer.GetGeometryColumn())})", *(f"quote({_quoted(n)})" for n in names)]
        joined = ", ".join(f"group_concat({part}) AS part{n}" for n, part in enumerate(parts))
        while True:
            # Every name in the query has been through `_quoted`, and `last` is an integer.
            result = dataset.ExecuteSQL(
                f"SELECT CAST(max({key}) AS TEXT) AS reached, {joined} FROM (SELECT * FROM "  # nosec B608
                f"{_quoted(layer.GetName())} WHERE {key} > {last} ORDER BY {key} LIMIT {_BATCH})"
            )
            row = result.GetNextFeature()
            reached, shapes, *columns = (row.GetFieldAsString(n) for n in range(len(parts) + 1))
            dataset.ReleaseResultSet(result)
            if not reached:
                break
            last, blobs = int(reached), map(bytes.fromhex, shapes.split(","))
            found.add([blob and blob[_HEADER_BYTES[blob[3] >> 1 & 7] :] for blob in blobs])
            for column, text in zip(found.columns, columns):
                column += text.split(",")
    except (AttributeError, IndexError, RuntimeError):
        return None
    rows = found.rows([])
    return rows if all(size == count for size in (rows.total, *map(len, rows.columns))) else None
