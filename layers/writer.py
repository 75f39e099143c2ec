"""Writing rasters window by window: tiled, compressed, and BigTIFF when needed."""

from __future__ import annotations

import os
import shutil
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from osgeo import gdal
from qgis.core import QgsCoordinateTransformContext, QgsRasterFileWriter

from ..core.grids.grid import Array, Window
from ..core.grids.sources import HELD_PIXELS, ArraySource, Source
from ..core.grids.units import Unit
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .frame import Frame, horizontal_reference
from .gdal_calls import close_dataset, failures
from .placement import Placed
from .raster import Raster
from .readback import check_copy, check_tiff
from .settings import Settings

MOST_BANDS = 65_535
# Noise compresses to no less than this share of its size, so a disk with less room will fill.
_BEST_COMPRESSION = 0.1
_OPTIONS = (
    "TILED=YES", "COMPRESS=DEFLATE", "ZLEVEL=1", "PREDICTOR=3",
    "BIGTIFF=IF_SAFER", "INTERLEAVE=BAND", "NUM_THREADS=ALL_CPUS", "SPARSE_OK=TRUE",
)  # fmt: skip


class RasterWriter:
    """A Float32 `Store`. It takes metres and writes `unit`; a plain label, like "degree", converts nothing."""

    def __init__(
        self, path: str, name: str, frame: Frame, unit: Unit | str, monitor: Monitor, bands: int = 1
    ) -> None:
        self.path, self.name, self.frame, self._monitor = path, name, frame, monitor
        self.unit = Unit(unit, 1.0) if isinstance(unit, str) else unit
        self._driver = QgsRasterFileWriter.driverForExtension(os.path.splitext(path)[1])
        self._check_request(bands)
        self._tiff = path if self._driver == "GTiff" else f"{path}.tif"
        self._nodata = np.nan if self._driver == "GTiff" else -9999.0
        self._memory = (
            ArraySource.empty(frame.grid, name)
            if bands == 1 and frame.grid.whole.size <= HELD_PIXELS
            else None
        )
        self._samples: list[Array] = []
        self._reader: Raster | None = None
        self._tags: dict[str, str] = {}
        self._probes: deque[tuple[int, int, int]] = deque(maxlen=8)
        self._dataset: Any = None
        with self._failures():
            self._dataset = gdal.GetDriverByName("GTiff").Create(
                self._tiff, frame.cols, frame.rows, bands, gdal.GDT_Float32, list(_OPTIONS)
            )
            self._dataset.SetGeoTransform((frame.west, frame.width, 0, frame.north, 0, -frame.height))
            # The frame may come from a layer in another vertical datum or unit than these values.
            if (reference := horizontal_reference(frame.crs)) is not None:
                self._dataset.SetSpatialRef(reference)

            for number in range(1, bands + 1):
                self._dataset.GetRasterBand(number).SetNoDataValue(self._nodata)
                self._dataset.GetRasterBand(number).SetUnitType(self.unit.name)

    def _check_request(self, bands: int) -> None:
        file = os.path.basename(self.path)
        if self._driver in ("", "VRT"):
            raise InputError(f"The output '{file}' is not a raster format that holds pixels. End it in .tif.")
        needed = 4 * bands * self.frame.rows * self.frame.cols
        free = shutil.disk_usage(os.path.dirname(self.path)).free
        if bands > MOST_BANDS or needed * _BEST_COMPRESSION > free:
            raise InputError(
                f"The output '{file}' would need {bands:,} band(s) and up to {needed / 1e9:,.3g} GB. The limits "
                f"are {MOST_BANDS:,} bands and the {free / 1e9:,.3g} GB of free disk space. Ask for less, or "
                "choose another disk."
            )

    def _failures(self) -> Any:
        return failures(
            f"The output '{os.path.basename(self.path)}' cannot be written",
            "Check the free disk space, or choose another folder or the .tif format.",
        )

    def tag(self, tags: Mapping[str, str]) -> None:
        """Add metadata, before the writer is closed."""
        self._tags.update(tags)
        for key, value in tags.items():
            self._dataset.SetMetadataItem(key, value)

    def write(self, window: Window, values: Array, band: int = 0) -> None:
        """See `Sink.write`."""
        if self._memory is not None:
            self._memory.write(window, values)
        values = np.asarray(values / self.unit.metres if self.unit.metres != 1 else values, np.float32)
        if band == 0:
            step = max(int((self.frame.rows * self.frame.cols / 40_000) ** 0.5), 1)
            self._samples.append(values[-window.row % step :: step, -window.col % step :: step].flatten())
        first = int(np.argmax(np.isfinite(values)))
        if np.isfinite(values.flat[first]):
            self._probes.append(
                (band + 1, window.row + first // window.cols, window.col + first % window.cols)
            )
        if self._driver != "GTiff":
            values = np.where(np.isnan(values), np.float32(self._nodata), values)
        with self._failures():
            self._dataset.GetRasterBand(band + 1).WriteArray(values, window.col, window.row)
            # Left in GDAL's cache, finished blocks would be written by reading threads, or delay Cancel.
            if self._ends_blocks(window, *self._dataset.GetRasterBand(1).GetBlockSize()):
                self._dataset.GetRasterBand(band + 1).FlushCache()

    def _ends_blocks(self, window: Window, width: int, height: int) -> bool:
        """Whether the window's far corner is that of a block of the file."""
        bottom, right = window.row + window.rows, window.col + window.cols
        return (bottom % height == 0 or bottom == self.frame.rows) and (
            right % width == 0 or right == self.frame.cols
        )

    def sample(self) -> Array:
        """Some of the first band's values as written, to stretch colours on."""
        values = np.concatenate([np.empty(0), *self._samples])
        return values[np.isfinite(values)]

    def _flush(self) -> None:
        if self._dataset is not None:
            with self._failures():
                self._dataset.FlushCache()
                close_dataset(self._dataset)
                self._dataset = None
            check_tiff(self._tiff, self._tags, list(self._probes))

    def finish(self) -> Source:
        """See `Store.finish`."""
        self._flush()
        if self._memory is not None:
            return self._memory
        self._reader = Raster(Settings(self._tiff), self.name, self.frame.crs, self._monitor.quiet())
        self._reader.unit = self.unit
        return Placed(self._reader, self.frame, QgsCoordinateTransformContext())

    def close(self) -> None:
        """Complete the file in the format that its name asks for."""
        self._flush()
        self.release()
        if self._driver != "GTiff":
            with self._failures():
                close_dataset(gdal.GetDriverByName(self._driver).CreateCopy(self.path, gdal.Open(self._tiff)))
            check_copy(self.path, gdal.Open(self._tiff), self._monitor)
            os.remove(self._tiff)

    def release(self) -> None:
        """Let go of the file, finished or not."""
        with suppress(InputError), self._failures():
            dataset, self._dataset = self._dataset, None
            if dataset is not None:
                close_dataset(dataset)
            del dataset
        if self._reader is not None:
            self._reader.close()
