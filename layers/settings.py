"""What a raster layer says about its file: how to open it, which band to read, and what is nodata."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from osgeo import gdal

from ..core.grids.grid import Array, Window

if TYPE_CHECKING:
    from qgis.core import QgsRasterLayer, QgsRasterRange


class Range(NamedTuple):
    """Values that are nodata. An end that is NaN is open, and one that is `left_out` is not in the range itself."""

    low: float
    high: float
    left_out: tuple[bool, bool] = (False, False)

    @classmethod
    def of(cls, typed: QgsRasterRange) -> Range:
        """From QGIS's."""
        kind, bounds = typed.bounds(), type(typed).BoundsType
        return cls(
            typed.min(),
            typed.max(),
            (
                kind in (bounds.IncludeMax, bounds.Exclusive),
                kind in (bounds.IncludeMin, bounds.Exclusive),
            ),
        )

    def holds(self, values: Array) -> Array:
        """The ends are rounded as the values are."""
        largest = float(np.finfo(values.dtype).max)
        low, high = np.clip(
            [np.fmax(self.low, -np.inf), np.fmin(self.high, np.inf)], -largest, largest
        ).astype(values.dtype)
        return (values > low if self.left_out[0] else values >= low) & (
            values < high if self.left_out[1] else values <= high
        )


@dataclass(frozen=True)
class Settings:
    """`ranges` are the user's nodata by band, and the bands `without_nodata` ignore the file's own.

    `date` is the start of the layer's fixed time range, or empty.
    """

    path: str
    band: int = 1
    options: Sequence[str] = ()
    ranges: Mapping[int, Sequence[Range]] = field(default_factory=dict)
    without_nodata: Sequence[int] = ()
    date: str = ""

    @classmethod
    def of(cls, layer: QgsRasterLayer) -> Settings:
        """In the main thread."""
        from qgis.core import QgsProviderRegistry

        provider, temporal, bands = (
            layer.dataProvider(),
            layer.temporalProperties(),
            range(1, layer.bandCount() + 1),
        )
        shown = layer.renderer().usesBands() if layer.renderer() else []
        return cls(
            _openable(layer.source().split("|")[0]),
            shown[0] if len(shown) == 1 and shown[0] in bands else 1,
            QgsProviderRegistry.instance().decodeUri("gdal", layer.source()).get("openOptions") or (),
            {
                band: list(map(Range.of, typed))
                for band in bands
                if (typed := provider.userNoDataValues(band))
            },
            [
                band
                for band in bands
                if provider.sourceHasNoDataValue(band) and not provider.useSourceNoDataValue(band)
            ],
            temporal.fixedTemporalRange().begin().toString("yyyy-MM-dd") if temporal.isActive() else "",
        )

    def open(self) -> Any:
        """A new dataset."""
        return gdal.OpenEx(self.path, gdal.OF_RASTER | gdal.OF_VERBOSE_ERROR, open_options=list(self.options))

    def excluded(self, band: int, raw: Array, scale: float, offset: float) -> Any:
        """Which floats of a band are in the user's ranges. QGIS compares the scaled values; users type either kind."""
        found: Any = False
        for each in self.ranges.get(band, ()):
            found = found | each.holds(raw)
            if (scale, offset) != (1, 0):
                found |= each.holds((raw.astype(float) * scale + offset).astype(raw.dtype))
        return found

    def valid(self, dataset: Any, numbers: Sequence[int], window: Window) -> Array:
        """Where some of these bands have a value, and none is masked or in the user's ranges."""
        box = window.col, window.row, window.cols, window.rows
        some, every = np.zeros(window.shape, bool), np.ones(window.shape, bool)
        for number in numbers:
            band = dataset.GetRasterBand(number)
            values = band.ReadAsArray(*box)
            values = values if values.dtype.kind == "f" else values.astype(float)
            nodata = None if number in self.without_nodata else band.GetNoDataValue()
            some = some | ~(
                np.isnan(values) | (values == values.dtype.type(np.nan if nodata is None else nodata))
            )
            every = every & ~np.asarray(
                self.excluded(number, values, band.GetScale() or 1, band.GetOffset() or 0)
            )
            if has_mask(band):
                every = every & (band.GetMaskBand().ReadAsArray(*box) > 0)
        return some & every


def has_mask(band: Any) -> bool:
    """Whether it has a mask beyond its nodata value, of its own or shared with the other bands."""
    return band.GetMaskFlags() not in (gdal.GMF_ALL_VALID, gdal.GMF_NODATA)


def _openable(source: str) -> str:
    """A layer's source as GDAL takes it. QGIS opens a zipped SRTM tile as it is, but names it as an archive."""
    bare = source.removeprefix("/vsizip/")
    return bare if bare.lower().endswith((".hgt.zip", ".raw.zip")) else source
