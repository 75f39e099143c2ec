"""Reading a closed output back. GDAL and QGIS do not always report a disk that fills as a file is closed."""

from __future__ import annotations

import os
import struct
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from osgeo import gdal

from ..core.grids.grid import Window
from ..core.runtime.monitor import Monitor
from .gdal_calls import failures

_RASTER_REMEDY = "Check the free disk space, or choose another folder or the .tif format."
_VECTOR_REMEDY = "Check the free disk space, or choose a GeoPackage."


def _reading(path: str, remedy: str) -> AbstractContextManager[None]:
    return failures(f"The output '{os.path.basename(path)}' was not written whole", remedy)


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise RuntimeError(fault)


def check_tiff(path: str, tags: Mapping[str, str], probes: Sequence[tuple[int, int, int]]) -> None:
    """Every block must lie inside the file, the last must unpack, and the `probes` (band, row, column) hold values."""
    with _reading(path, _RASTER_REMEDY):
        dataset, last = gdal.Open(path), (0, 1, 0, 0)
        for number in range(1, dataset.RasterCount + 1):
            band = dataset.GetRasterBand(number)
            width, height = band.GetBlockSize()
            for row, col in np.ndindex(-(-band.YSize // height), -(-band.XSize // width)):
                end = sum(
                    int(band.GetMetadataItem(f"BLOCK_{key}_{col}_{row}", "TIFF") or 0)
                    for key in ("OFFSET", "SIZE")
                )
                last = max(last, (end, number, row * height, col * width))
        _require(last[0] <= os.path.getsize(path), "it ends too soon")
        found = [
            dataset.GetRasterBand(band).ReadAsArray(col, row, 1, 1) for band, row, col in (last[1:], *probes)
        ]
        nodata = dataset.GetRasterBand(1).GetNoDataValue()
        _require(all(each is not None for each in found), "its last pixels cannot be read")
        _require(
            all(np.isfinite(each) and each != nodata for each in found[1:]), "its last pixels are missing"
        )
        _require(tags.items() <= (dataset.GetMetadata() or {}).items(), "its metadata is missing")


def check_copy(path: str, source: Any, monitor: Monitor, bands: int = 0, *, exact: bool = True) -> None:
    """A copy of a raster, or of its first `bands`, must be readable, and if `exact` hold its values.

    Warn of what else its format lost.
    """
    with _reading(path, _RASTER_REMEDY):
        copy, whole = gdal.Open(path), Window(0, 0, source.RasterYSize, source.RasterXSize)
        _require((copy.RasterYSize, copy.RasterXSize) == whole.shape, "its size differs")
        _require(
            copy.RasterCount >= (count := bands or source.RasterCount),
            "this format does not hold so many bands",
        )
        for number in range(1, count + 1):
            both = [each.GetRasterBand(number) for each in (source, copy)]
            for top in range(0, whole.rows, step := max(2**21 // whole.cols, 1)):
                monitor.check()
                wanted, found = (_values(each, top, min(step, whole.rows - top)) for each in both)
                _require(
                    not exact or np.allclose(found, wanted, 1e-6, 1e-9, equal_nan=True),
                    "this format did not keep its values",
                )
        lost = _lost(source, copy)
        sidecar = any(name.endswith(".aux.xml") for name in copy.GetFileList() or ())
    name = os.path.basename(path)
    if lost:
        monitor.warn(
            f"The format of '{name}' did not keep {' nor '.join(lost)}.", "format-lost", "Write a .tif."
        )
    elif sidecar:
        monitor.info(f"Part of what describes '{name}' is in '{name}.aux.xml'. Keep the two together.")


def _values(band: Any, top: int, rows: int) -> Any:
    values, nodata = band.ReadAsArray(0, top, band.XSize, rows), band.GetNoDataValue()
    if nodata is not None:
        values = np.where(np.isclose(values, nodata, 1e-6, 0), np.nan, values)
    return values * (band.GetScale() or 1) + (band.GetOffset() or 0)


def _lost(source: Any, copy: Any) -> list[str]:
    ours = {
        key: value for key, value in (source.GetMetadata() or {}).items() if key.startswith("DEM_UNCERTAINTY")
    }
    units = [each.GetRasterBand(1).GetUnitType() for each in (source, copy)]
    places = np.array([each.GetGeoTransform() for each in (source, copy)])
    kept = {
        "its position": np.allclose(places[0], places[1], 0, 1e-3 * abs(places[0, 1])),
        "its CRS": copy.GetSpatialRef() is not None or source.GetSpatialRef() is None,
        f"its unit, the {units[0]}": units[0] in ("", "metre", units[1]),
        "the records that later steps need for their error bars": ours.items()
        <= (copy.GetMetadata() or {}).items(),
    }
    return [words for words, held in kept.items() if not held]


def _require_whole_bytes(path: Path, rows: int) -> None:
    """For formats that open without complaint when their last bytes are missing."""
    if path.suffix.lower() in (".csv", ".geojsonl"):
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            _require(file.read() == b"\n", "its last row is cut short")
    for part in path.parent.iterdir() if path.suffix.lower() in (".shp", ".dbf") else ():
        with part.open("rb") as file:
            head, ending = file.read(28).ljust(28), part.suffix.lower()
        start, length = struct.unpack_from("<HH", head, 8)
        # GDAL 3.10 blanks the header of a table that it could not finish.
        _require(ending != ".dbf" or start * length > 0, "its .dbf file has no header")
        sizes = {
            ".dbf": start + rows * length,
            **dict.fromkeys((".shp", ".shx"), 2 * int.from_bytes(head[24:], "big")),
        }
        _require(part.stat().st_size >= sizes.get(ending, 1), f"its {ending} file is cut short")


def check_vector_file(path: str, rows: int, fields: Sequence[str], monitor: Monitor) -> None:
    """It must hold so many rows. Warn if its format lost some of these `fields`."""
    if not rows:
        return
    with _reading(path, _VECTOR_REMEDY):
        _require_whole_bytes(Path(path), rows)
        dataset = gdal.OpenEx(path, gdal.OF_VECTOR | gdal.OF_VERBOSE_ERROR)
        # SpatiaLite lists no table that lacks a geometry.
        layer = dataset.GetLayer(0) if dataset.GetLayerCount() else dataset.GetLayerByName(Path(path).stem)
        count = layer.GetFeatureCount() if layer is not None else 0
        _require(count >= rows, f"it has {count:,} of {rows:,} rows")
        layer.SetNextByIndex(count - 1)
        _require(layer.GetNextFeature() is not None, "its last row cannot be read")
        found = {each.GetName().lower() for each in layer.schema}
    if lost := [name for name in fields if name.lower() not in found]:
        monitor.warn(
            f"The format of '{os.path.basename(path)}' did not keep {len(lost)} field(s), such as '{lost[0]}'.",
            "format-lost",
            "Write a GeoPackage.",
        )
