"""A raster moved on its own grid, by a motion that was measured on another."""

from __future__ import annotations

import os
from contextlib import suppress
from html import escape
from typing import Any

import numpy as np
from osgeo import gdal
from qgis.core import QgsCoordinateTransformContext, QgsRasterFileWriter

from ..core.grids.grid import Array, Window
from ..core.grids.motion import Motion
from ..core.grids.resample import interpolate_lattice
from ..core.grids.sources import Source
from ..core.runtime.errors import Cancelled, InputError
from ..core.runtime.monitor import Monitor
from .frame import Frame, spatial_reference
from .gdal_calls import close_dataset, failures, option
from .placement import Placed, own_frame, require_workable
from .raster import Raster
from .readback import check_copy
from .reprojection import reproject
from .settings import has_mask

NODES = 17


class Mover:
    """`motion` is in the pixels of `home`. The raster's own `frame` may have another CRS."""

    def __init__(
        self, raster: Raster, home: Frame, motion: Motion, context: QgsCoordinateTransformContext
    ) -> None:
        self._raster, self._context, self.frame = raster, context, own_frame(raster)
        frame = self.frame
        require_workable(frame, raster)
        cols, rows = np.meshgrid(np.linspace(0, frame.cols, NODES), np.linspace(0, frame.rows, NODES))
        here = frame.to_map(cols, rows)
        self._home = home.to_pixels(*reproject(*here, frame.crs, home.crs, context))[::-1]
        down, across = motion.origins(home.grid, self._home[0] - 0.5, self._home[1] - 0.5)
        origins = reproject(*home.to_map(across + 0.5, down + 0.5), home.crs, frame.crs, context)
        if not np.isfinite(origins).all():
            raise InputError(
                f"'{raster.name}' cannot be brought into the CRS of the alignment. Check its CRS."
            )
        # Where the corner of each of the file's pixels belongs, by the affine map that fits the nodes.
        native = np.column_stack([np.ones(NODES**2), *(each.ravel() for each in raster.to_pixels(*origins))])
        self._transform = tuple(
            np.linalg.lstsq(native, np.reshape(here, (2, -1)).T, rcond=None)[0].T.ravel().tolist()
        )

    def at_home(self, window: Window) -> tuple[Array, Array]:
        """The centres of a window's pixels, as rows and columns of `home`."""
        index = [
            each * (NODES - 1) / size
            for each, size in zip(window.centres, (self.frame.rows, self.frame.cols))
        ]
        rows, cols = (interpolate_lattice(each, *index, cubic=False, snap=0) for each in self._home)
        return rows, cols

    def heights(self) -> Source:
        """The moved band, in metres."""
        self._raster.transform = self._transform
        return Placed(self._raster, self.frame, self._context)

    def write(self, path: str, monitor: Monitor) -> None:
        """All its bands, in their own type. Pixels that nothing is moved into are nodata, or else masked."""
        driver = QgsRasterFileWriter.driverForExtension(os.path.splitext(path)[1])
        if driver in ("", "VRT"):
            raise InputError(
                f"The output '{os.path.basename(path)}' is not a raster format that holds pixels. End it in .tif."
            )

        def progress(done: float, *_: object) -> bool:
            try:
                monitor.progress(done)
            except Cancelled:
                return False
            return True

        options = ["TILED=YES", "COMPRESS=DEFLATE", "BIGTIFF=IF_SAFER"] if driver == "GTiff" else []
        action = f"'{self._raster.name}' cannot be moved into '{os.path.basename(path)}'"
        remedy = "Check the free disk space, or choose the .tif format."
        try:
            with failures(action, remedy), option("GDAL_TIFF_INTERNAL_MASK", "YES"):
                dataset = self._raster.settings.open()
                source = self._as_shown(dataset, f"{path}.valid.tif", monitor)
                moved, bands = self._warped(source, dataset)
                close_dataset(
                    gdal.Translate(
                        path, moved, format=driver, creationOptions=options, callback=progress, **bands
                    )
                )
            # A lossy format is the user's choice for a picture, and then has only to be readable.
            check_copy(
                path,
                moved,
                monitor,
                self._raster.data_bands,
                exact=not self._raster.is_colour or driver == "GTiff",
            )
            del moved, source, dataset
        except InputError:
            monitor.check()
            raise
        finally:
            with suppress(OSError):
                os.remove(f"{path}.valid.tif")

    def _as_shown(self, dataset: Any, mask_path: str, monitor: Monitor) -> Any:
        """A virtual copy that lacks what the layer lacks. The warper heeds one kind of gap, so all become one mask."""
        settings, numbers = self._raster.settings, list(range(1, self._raster.data_bands + 1))
        masked = (
            any(has_mask(dataset.GetRasterBand(n)) for n in numbers) and len(numbers) == dataset.RasterCount
        )
        if not (masked or settings.ranges or settings.without_nodata):
            return gdal.Translate("", dataset, format="VRT")
        whole = self._raster.whole
        mask = gdal.GetDriverByName("GTiff").Create(
            mask_path, whole.cols, whole.rows, 1, gdal.GDT_Byte, ["TILED=YES", "COMPRESS=DEFLATE"]
        )
        for tile in whole.tiles():
            monitor.check()
            valid = settings.valid(dataset, numbers, tile)
            mask.GetRasterBand(1).WriteArray(255 * valid.astype(np.uint8), tile.col, tile.row)
        close_dataset(mask)
        del mask
        source = gdal.Translate("", dataset, format="VRT", bandList=numbers, noData="none", maskBand="none")
        source.CreateMaskBand(gdal.GMF_PER_DATASET)
        entry = f"<SimpleSource><SourceFilename>{escape(mask_path)}</SourceFilename></SimpleSource>"
        source.GetRasterBand(1).GetMaskBand().SetMetadataItem("source_0", entry, "new_vrt_sources")
        return source

    def _warped(self, source: Any, original: Any) -> tuple[Any, dict[str, Any]]:
        """A virtual copy on the frame, and which of its bands hold the data and which the mask."""
        raster, frame, extent, band = self._raster, self.frame, self.frame.extent, source.GetRasterBand(1)
        source.SetGeoTransform(self._transform)
        if (reference := spatial_reference(frame.crs)) is not None:
            source.SetSpatialRef(reference)
        nodata = None if raster.settings.without_nodata else original.GetRasterBand(1).GetNoDataValue()
        alpha, count = raster.data_bands < original.RasterCount, raster.data_bands
        if nodata is None and not alpha and band.DataType in (gdal.GDT_Float32, gdal.GDT_Float64):
            nodata = np.nan
        masked = nodata is None and not alpha
        blended = band.GetColorTable() is None and (raster.is_colour or not raster.holds_classes())
        moved = gdal.Warp(
            "", source, format="VRT", width=frame.cols, height=frame.rows, errorThreshold=0,
            outputBounds=(extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()),
            resampleAlg="cubic" if blended else "near", dstAlpha=masked or alpha, dstNodata=nodata,
        )  # fmt: skip
        return moved, {"bandList": list(range(1, count + 1)), "maskBand": count + 1} if masked else {}
