"""Named layers in a GeoPackage, which replace their namesakes in one transaction and leave its other layers alone."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from osgeo import gdal, ogr
from qgis.core import QgsDataSourceUri

from ..core.runtime.errors import InputError
from .gdal_calls import close_dataset, failures

_REMEDY = "Check the free disk space, and that neither QGIS nor another program is editing it."


class Layer(NamedTuple):
    """A table in a file. `column` is the name that its geometry is to have."""

    path: str
    table: str
    column: str = ""

    @classmethod
    def named_by(cls, destination: str) -> Layer | None:
        """From either way in which QGIS names one."""
        if destination.startswith("ogr:dbname="):
            uri = QgsDataSourceUri(destination[4:])
            return cls(uri.database(), uri.table(), uri.geometryColumn()) if uri.table() else None
        found = re.match(r"(?:ogr:)?(.+)\|layername=([^|]+)", destination)
        return cls(found[1], found[2]) if found else None

    @property
    def source(self) -> str:
        """As QGIS opens it."""
        return f"{self.path}|layername={self.table}"


def is_package(path: Path) -> bool:
    """Whether the file starts as a GeoPackage does."""
    with suppress(InputError), failures("", ""):
        return getattr(gdal.IdentifyDriver(str(path)), "ShortName", "") == "GPKG"
    return False


def tables_in(path: str) -> list[str]:
    """The layers and rasters of a GeoPackage; none if there is no such file, or it is no GeoPackage."""
    if not (path.lower().endswith(".gpkg") and os.path.isfile(path)):
        return []
    with suppress(InputError), failures("", ""):
        dataset = gdal.OpenEx(path, gdal.OF_VECTOR | gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR, ["GPKG"])
        rows = dataset.ExecuteSQL("SELECT table_name FROM gpkg_contents")
        names = [row.GetFieldAsString(0) for row in rows]
        dataset.ReleaseResultSet(rows)
        return [each for each in names if each not in ("layer_styles", "ogr_empty_table")]
    return []


def _copy(file: str, dataset: Any, layer: Layer) -> None:
    """GDAL's own `CopyLayer` insists on a transaction of its own."""
    staged = gdal.OpenEx(file, gdal.OF_VECTOR)
    source, options = staged.GetLayer(0), ["OVERWRITE=YES", f"GEOMETRY_NAME={layer.column or 'geom'}"]
    target = dataset.CreateLayer(layer.table, source.GetSpatialRef(), source.GetGeomType(), options)
    target.CreateFields(source.schema)
    for row in source:
        copy = ogr.Feature(target.GetLayerDefn())
        copy.SetFrom(row)
        copy.SetFID(row.GetFID())
        if target.CreateFeature(copy):
            raise RuntimeError(f"'{layer.table}' did not take every row")
    target.SyncToDisk()


@contextmanager
def added(path: str, staged: Mapping[Layer, str], committed: list[str]) -> Iterator[None]:
    """Copy each layer from its staged file into the GeoPackage. If the body succeeds, that is `committed`."""
    is_new = not (os.path.exists(path) and os.path.getsize(path))
    action, dataset = f"The layers cannot be written into '{path}'", None
    try:
        with failures(action, _REMEDY):
            if not is_new:
                dataset = gdal.OpenEx(path, gdal.OF_VECTOR | gdal.OF_UPDATE | gdal.OF_VERBOSE_ERROR, ["GPKG"])
            else:
                dataset = gdal.GetDriverByName("GPKG").Create(path, 0, 0, 0, gdal.GDT_Unknown)
            dataset.StartTransaction()
        for layer, file in staged.items():
            with failures(action, _REMEDY):
                _copy(file, dataset, layer)
        yield
        with failures(action, _REMEDY):
            if dataset.CommitTransaction():
                raise RuntimeError("the change was not committed")
        committed.append(f"'{path}'")
    except BaseException:
        with suppress(InputError), failures(action, _REMEDY):
            if dataset is not None:
                dataset.RollbackTransaction()
        raise
    finally:
        with suppress(InputError), failures(action, _REMEDY):
            if dataset is not None:
                close_dataset(dataset)
            dataset = None
        if is_new and f"'{path}'" not in committed:
            with suppress(OSError):
                os.remove(path)
