"""One band of a raster layer in its own pixels: clean, in metres, and readable from any thread."""

from __future__ import annotations

import copy
import queue
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from osgeo import gdal

from ..core.estimation.fills import FILL_VALUES, HUGE, warn_of_fill
from ..core.grids.grid import Array, Grid, Window
from ..core.grids.sources import HELD_PIXELS, Computed, Source
from ..core.grids.tiles import kept
from ..core.grids.units import METRE, Unit, named_unit
from ..core.model.precision_function import are_classes
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from ..core.runtime.parallel import WORKERS
from .frame import Frame, is_geographic
from .gdal_calls import failures
from .settings import Settings, has_mask
from .units import counts_down, crs_unit, vertical_crs, warn_of_depths

if TYPE_CHECKING:
    from qgis.core import QgsCoordinateReferenceSystem, QgsRasterLayer

# Metres. No ground on Earth is higher.
HIGHEST = 9000
_TOP_OF_TYPE = {gdal.GDT_Int16: 32767, gdal.GDT_UInt16: 65535, gdal.GDT_Int32: 2**31 - 1}


def _circling(read: Callable[[Window], Array], window: Window, cols: int, period: int) -> Array:
    """A window of so many columns that begin again after `period`, unless that is 0."""
    if not period or 0 <= window.col <= cols - window.cols:
        return read(window)
    start = window.col % period
    first = read(window._replace(col=start, cols=min(window.cols, period - start)))
    rest = window._replace(col=0, cols=window.cols - first.shape[1])
    return np.hstack([first, _circling(read, rest, cols, period)]) if rest.cols else first


class Raster:
    """A band of a file, with its nodata, mask, scale and offset applied."""

    def __init__(
        self, settings: Settings, name: str, crs: QgsCoordinateReferenceSystem, monitor: Monitor
    ) -> None:
        self.settings, self.name, self.crs, self.band = settings, name, crs, settings.band
        self.unit, self._unit_is_assumed, self._counts_down = METRE, False, False
        self.fills: list[float] = []
        self.is_cut = False
        self._monitor = monitor
        self._kept: Source | None = None
        # A GDAL dataset serves one thread at a time, so each read borrows one of these.
        self._handles: queue.LifoQueue[Any] = queue.LifoQueue()
        self._handles.put(None)
        with self._dataset() as dataset:
            if dataset.RasterCount == 0:
                raise InputError(
                    f"'{name}' holds several variables and no band of its own. "
                    "Add the one with the heights to the project, and choose that layer."
                )
            self._describe(dataset, dataset.GetRasterBand(self.band))

    @classmethod
    def of_layer(cls, layer: QgsRasterLayer, crs: QgsCoordinateReferenceSystem, monitor: Monitor) -> Raster:
        """The band that the layer shows, without the values that QGIS was told are nodata."""
        if layer.providerType() != "gdal":
            raise InputError(f"'{layer.name()}' is not a raster file. Export it as a GeoTIFF, and use that.")
        raster = cls(Settings.of(layer), layer.name(), crs, monitor)
        raster.warn_of_bands("For another, show that band alone in the layer's symbology.")
        return raster

    def warn_of_bands(self, remedy: str) -> None:
        """If it has several."""
        if self.data_bands > 1:
            self._monitor.warn(
                f"'{self.name}' has {self.data_bands} bands; band {self.band} is used.", "reading", remedy
            )

    def _describe(self, dataset: Any, band: Any) -> None:
        self.whole = Window(0, 0, dataset.RasterYSize, dataset.RasterXSize)
        transform = dataset.GetGeoTransform(can_return_null=True)
        if transform is None and (dataset.GetGCPCount() or dataset.GetMetadata("RPC")):
            raise InputError(f"'{self.name}' is placed by control points only. Warp it to a grid first.")
        if transform is None:
            self._monitor.warn(
                f"'{self.name}' is not georeferenced; its pixels are taken as 1 m squares.",
                "scale-unknown",
                "Georeference it first.",
            )
        self.transform: tuple[float, ...] = transform or (0.0, 1.0, 0.0, 0.0, 0.0, -1.0)
        if gdal.DataTypeIsComplex(band.DataType) or gdal.InvGeoTransform(self.transform) is None:
            raise InputError(f"'{self.name}' has complex values or pixels of no size. Choose another layer.")
        self.period = self._period()
        # Where its first pixel lies in the file, and the file's own columns and period.
        self._corner, self._file_cols, self._file_period = (0, 0), self.whole.cols, self.period
        self.files: list[str] = dataset.GetFileList() or []
        self.tags: dict[str, str] = dataset.GetMetadata() or {}
        self.unit_label: str = band.GetUnitType() or ""
        stored = dataset.GetSpatialRef()
        self._stored_crs = stored and stored.Clone()
        kinds = [
            dataset.GetRasterBand(n + 1).GetColorInterpretation() for n in range(min(dataset.RasterCount, 8))
        ]
        self.data_bands = dataset.RasterCount - kinds.count(gdal.GCI_AlphaBand)
        self.is_bytes = band.DataType == gdal.GDT_Byte and (band.GetScale() or 1) == 1
        self.is_colour = self.is_bytes and (self.data_bands >= 3 or band.GetColorTable() is not None)
        self.is_colour |= {gdal.GCI_RedBand, gdal.GCI_GreenBand, gdal.GCI_BlueBand} <= set(kinds)
        self._masked = has_mask(band)
        # GDAL treats an alpha band as the mask only when it holds 8 or 16 bit integers.
        self._alpha = kinds.index(gdal.GCI_AlphaBand) + 1 if gdal.GCI_AlphaBand in kinds else None
        declared, ignored = band.GetNoDataValue(), self.band in self.settings.without_nodata
        # The user may have switched off a nodata value that is a real height, as 0 is by the sea.
        self.restored: float | None = declared if ignored else None
        self._nodata: Any = None if ignored else declared
        self._scale, self._offset = band.GetScale() or 1.0, band.GetOffset() or 0.0
        self._top = _TOP_OF_TYPE.get(band.DataType)
        narrow = gdal.GetDataTypeSize(band.DataType) <= 16 or band.DataType == gdal.GDT_Float32
        self.dtype = np.float32 if narrow else np.float64
        # Threads sharing a striped file would each unpack the same strips.
        if band.GetBlockSize()[0] < self.whole.cols and dataset.GetDriver().ShortName == "GTiff":
            for _ in range(WORKERS - 1):
                self._handles.put(None)

    def _period(self) -> int:
        """The columns after which a raster that circles the world begins again; else 0."""
        _, width, slant, _, tilt, _ = self.transform
        circles = (
            not (slant or tilt) and abs(width) * (self.whole.cols + 0.5) > 360 and is_geographic(self.crs)
        )
        return round(360 / abs(width)) if circles else 0

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        handle = self._handles.get()
        try:
            with failures(f"'{self.name}' cannot be read", "Check that the file is whole and still there."):
                handle = handle or self.settings.open()
                yield handle
        finally:
            self._handles.put(handle)

    def close(self) -> None:
        """Let go of the file."""
        self._kept = None
        for _ in [self._handles.get() for _ in range(self._handles.qsize())]:
            self._handles.put(None)

    def cut(self, part: Window) -> None:
        """Be only this part from now on. It may reach over the edge of a raster that circles the world."""
        self._monitor.info(
            f"Only {part.cols:,} × {part.rows:,} of the {self.whole.cols:,} × {self.whole.rows:,} pixels of "
            f"'{self.name}' are near enough to be read."
        )
        x, y = self.to_map(np.array(part.col), np.array(part.row))
        self.transform = (float(x), *self.transform[1:3], float(y), *self.transform[4:])
        self._corner, self.whole = part.moved(*self._corner)[:2], Window(0, 0, *part.shape)
        self.period, self._kept, self.is_cut = 0, None, True

    def holds_classes(self) -> bool:
        """Whether windows spread over the raster hold only a few whole numbers, like land cover."""
        tiles = self.whole.tiles(256)
        values = np.concatenate([self.read(tile).ravel() for tile in tiles[:: -(-len(tiles) // 23)]])
        return are_classes(values[np.isfinite(values)])

    def settle_unit(self, override: Unit | None) -> None:
        """Decide and log the vertical unit, so that reads come out in metres."""
        labelled, vertical = named_unit(self.unit_label), vertical_crs(self.crs, self._stored_crs)
        self._counts_down = counts_down(vertical)
        if override or labelled:
            self.unit, reason = override or labelled or METRE, "as you set" if override else "from the band"
        else:
            self.unit, reason = crs_unit(self.crs, vertical)
            self._unit_is_assumed = True
            if self.unit_label.strip().lower() not in ("", "unknown", "unspecified"):
                self._monitor.warn(
                    f"'{self.name}' gives its unit as '{self.unit_label}', which is not a known length. It is read "
                    f"as {self.unit.name}; if that is wrong, set the vertical unit (advanced).",
                    "scale-unknown",
                )
        self._monitor.assume(f"Vertical unit of '{self.name}': {self.unit.name} ({reason}).")

    def to_map(self, cols: Array, rows: Array) -> tuple[Array, Array]:
        """x and y of positions given in pixels from the file's first corner."""
        t = self.transform
        return t[0] + cols * t[1] + rows * t[2], t[3] + cols * t[4] + rows * t[5]

    def to_pixels(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The inverse of `to_map`."""
        t = self.transform
        x, y, determinant = x - t[0], y - t[3], t[1] * t[5] - t[2] * t[4]
        return (x * t[5] - y * t[2]) / determinant, (y * t[1] - x * t[4]) / determinant

    def frame(self) -> Frame:
        """Its own grid, turned north-up if it is not."""
        t, (rows, cols) = self.transform, self.whole.shape
        x, y = self.to_map(np.array([0, cols, 0, cols]), np.array([0, 0, rows, rows]))
        width, height = float(np.hypot(t[1], t[4])), float(np.hypot(t[2], t[5]))
        if abs(t[4]) > abs(t[1]):
            width, height = height, width
        shape = (int(np.ceil(np.ptp(axis) / size - 1e-3)) for axis, size in ((y, height), (x, width)))
        return Frame(float(x.min()), float(y.max()), width, height, next(shape), next(shape), self.crs)

    def read(self, window: Window) -> Array:
        """The window in the file's own pixels; NaN for nodata and beyond the edges, unless it circles the world."""
        return _circling(self._read_once, window, self.whole.cols, self.period)

    def _read_once(self, window: Window) -> Array:
        if self._kept is not None:
            self._monitor.check()
            return self._kept.read(window)
        inside = window.clipped(self.whole)
        if inside == window:
            return self._read(window)
        values = np.full(window.shape, np.nan, self.dtype)
        if inside.size:
            values[inside.within(window)] = self._read(inside)
        return values

    def keep(self) -> None:
        """Unpack each part of a large file only once from now on. Its unit and fills must be settled."""
        if self._kept is None and self.whole.size > HELD_PIXELS:
            own = Computed(Grid(*self.whole.shape, 1.0, 1.0), self._read, self.name)
            self._kept = None if (found := kept(own, self._monitor)) is own else found

    def converted(self, convert: Callable[[Source], Source]) -> Raster:
        """The same north-up file, read through a function of its values."""
        other = copy.copy(self)
        other.read = convert(Computed(self.frame().grid, self.read, self.name)).read  # type: ignore[method-assign]
        return other

    def peek(self, windows: list[Window]) -> Array:
        """A stack of windows, read before any fill is known, and so without judging their heights."""
        judged = self._unit_is_assumed, self._counts_down
        self._unit_is_assumed = self._counts_down = False
        try:
            return np.array([self.read(each) for each in windows])
        finally:
            self._unit_is_assumed, self._counts_down = judged

    def _read(self, window: Window) -> Array:
        return _circling(self._read_file, window.moved(*self._corner), self._file_cols, self._file_period)

    def _read_file(self, window: Window) -> Array:
        self._monitor.check()
        box = window.col, window.row, window.cols, window.rows
        values: Array = np.empty(window.shape, self.dtype)
        with self._dataset() as dataset:
            band = dataset.GetRasterBand(self.band)
            band.ReadAsArray(*box, buf_obj=values)
            if self._masked or self._alpha:
                mask = dataset.GetRasterBand(self._alpha) if self._alpha else band.GetMaskBand()
                values[mask.ReadAsArray(*box) == 0] = np.nan
        if self._nodata is not None and abs(self._nodata) < HUGE:
            values[values == self.dtype(self._nodata)] = np.nan
        if self.band in self.settings.ranges:
            values[self.settings.excluded(self.band, values, self._scale, self._offset)] = np.nan
        self._drop_fills(values)
        if (self._scale, self._offset) != (1, 0):
            values = (values.astype(np.float64) * self._scale + self._offset).astype(self.dtype)
        if self.unit.metres != 1:
            values = (values.astype(np.float64) * self.unit.metres).astype(self.dtype)
        for fill in self.fills:
            values[values == fill] = np.nan
        if self._unit_is_assumed and (values > HIGHEST).any():
            self._monitor.warn(
                f"With the {self.unit.name} as its unit, '{self.name}' rises above {HIGHEST:,} m.",
                "scale-unknown",
                "If its heights are in feet or centimetres, every result is wrong: set its vertical unit in the "
                "advanced parameters.",
            )
        if self._counts_down and np.nansum(values) > 0:
            warn_of_depths(self.name, self._monitor)
        return values

    def _drop_fills(self, values: Array) -> None:
        suspect = (values <= max(FILL_VALUES)) | (values >= (self._top or HUGE))
        if not suspect.any():
            return
        found = values[suspect]
        scaled = (self._scale, self._offset) != (1, 0)
        # In packed integers, -9999 is as likely a height as any other number.
        fills = (-32768,) if scaled and self._top else FILL_VALUES
        is_fill = np.isin(found, (*fills, -(2**31))) | (found > 0) | (found < -HUGE)
        values[suspect] = np.where(is_fill, np.nan, found)
        declared_huge = self._nodata is not None and abs(self._nodata) >= HUGE
        for value in np.unique(found[is_fill & np.isfinite(found)])[:3].tolist():
            declared = declared_huge and abs(value / self._nodata - 1) < 1e-3
            if not declared:
                warn_of_fill(self.name, value, self._monitor)
