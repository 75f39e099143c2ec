"""Vector files made from plain coordinates, rather than from an input's features."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from osgeo import ogr

from ..core.grids.grid import Array
from .frame import Frame, spatial_reference
from .gdal_calls import failures
from .tables import Columns


def write_polygons(path: str, frame: Frame, rings: Sequence[Array], columns: Columns) -> None:
    """A GeoPackage of rings given as (column, row)."""
    outlines = ([*zip(*frame.to_map(*ring.T))] for ring in rings)
    texts = [
        "POLYGON((" + ",".join(f"{x:.3f} {y:.3f}" for x, y in [*each, each[0]]) + "))" for each in outlines
    ]
    _write(path, frame, ogr.wkbPolygon, texts, columns)


def write_points(path: str, frame: Frame, points: Array) -> None:
    """A GeoPackage of (column, row, height), with the height both as Z and in the field `z`."""
    x, y = frame.to_map(points[:, 0], points[:, 1])
    texts = [f"POINT Z({a:.3f} {b:.3f} {z:.3f})" for a, b, z in zip(x, y, points[:, 2])]
    _write(path, frame, ogr.wkbPoint25D, texts, {"z": points[:, 2].round(3).tolist()})


def _write(path: str, frame: Frame, kind: int, geometries: Sequence[str], columns: Columns) -> None:
    with failures(f"'{Path(path).name}' cannot be written", "Check the free disk space."):
        dataset = ogr.GetDriverByName("GPKG").CreateDataSource(path)
        layer = dataset.CreateLayer(Path(path).stem, spatial_reference(frame.crs), kind)
        for name, values in columns.items():
            layer.CreateField(
                ogr.FieldDefn(name, ogr.OFTString if isinstance(values[0], str) else ogr.OFTReal)
            )
        layer.StartTransaction()
        for text, *values in zip(geometries, *columns.values()):
            feature = ogr.Feature(layer.GetLayerDefn())
            feature.SetGeometry(ogr.CreateGeometryFromWkt(text))
            for index, value in enumerate(values):
                feature.SetField(index, value)
            layer.CreateFeature(feature)
        layer.CommitTransaction()
