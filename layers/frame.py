"""North-up grids on a map, with the true ground size of their pixels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from osgeo import osr

from ..core.grids.grid import Array, Grid
from ..core.grids.ground import Projection, ground_grid, warn_of_distortion
from ..core.grids.shapes import Shape, sample_points
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .plain_crs import PlainCrs, flattened

if TYPE_CHECKING:
    from qgis.core import QgsCoordinateReferenceSystem, QgsRectangle

MOST_PIXELS = 10**10


def spatial_reference(crs: QgsCoordinateReferenceSystem) -> osr.SpatialReference | None:
    """The CRS for GDAL, with x first; None if there is none."""
    if not crs.isValid():
        return None
    if isinstance(crs, PlainCrs):
        return crs.reference.Clone()
    from .compat import WKT_FOR_GDAL

    reference = osr.SpatialReference()
    reference.ImportFromWkt(crs.toWkt(WKT_FOR_GDAL))
    reference.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return reference


def horizontal_reference(crs: QgsCoordinateReferenceSystem) -> osr.SpatialReference | None:
    """The same without any vertical part."""
    reference = spatial_reference(crs)
    return None if reference is None else flattened(reference)


def is_geographic(crs: QgsCoordinateReferenceSystem) -> bool:
    """Whether it is in longitude and latitude. QGIS 3.22 says no for any that has no authority's code."""
    reference = spatial_reference(crs)
    return reference is not None and bool(reference.IsGeographic())


def _projection(crs: QgsCoordinateReferenceSystem) -> Projection | None:
    """None for no CRS, or a local one."""
    reference = horizontal_reference(crs)
    if reference is None or not (reference.IsGeographic() or reference.IsProjected()):
        return None
    geographic = reference.CloneGeogCS()
    geographic.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    unit = reference.GetLinearUnits() if reference.IsProjected() else None

    def radians(points: Array) -> Array:
        if unit:
            try:
                transform = osr.CoordinateTransformation(reference, geographic)
                points = np.array(transform.TransformPoints(points.tolist()))[:, :2]
            except (RuntimeError, TypeError):
                points = points * np.nan
        return points * geographic.GetAngularUnits()

    axes = reference.GetSemiMajor(), reference.GetSemiMinor()
    return Projection(crs.authid() or "its CRS", radians, axes, unit)


def ground_scale(crs: QgsCoordinateReferenceSystem, x: Array, y: Array) -> tuple[Array, Array]:
    """Ground metres per map unit along x and along y, at these map positions."""
    if (projection := _projection(crs)) is not None:
        return projection.scale(x, y)
    reference = horizontal_reference(crs)
    metres = np.full(len(x), 1.0 if reference is None else reference.GetLinearUnits())
    return metres, metres


@dataclass(frozen=True)
class Frame:
    """A north-up grid: its north-west corner, pixel size (both positive) in map units, and CRS."""

    west: float
    north: float
    width: float
    height: float
    rows: int
    cols: int
    crs: QgsCoordinateReferenceSystem

    def limit(self, name: str, remedy: str) -> None:
        """Refuse it as a grid to work on, if it has too many pixels."""
        if self.rows * self.cols > MOST_PIXELS:
            raise InputError(
                f"{name} would have {self.cols:,} × {self.rows:,} pixels, "
                f"{self.rows * self.cols * 4e-9:,.0f} GB a raster; the limit is {MOST_PIXELS:,} pixels. {remedy}"
            )

    @property
    def georeference(self) -> tuple[float, float, float, float]:
        """x origin, pixel width, y origin and the (negative) pixel height."""
        return self.west, self.width, self.north, -self.height

    @property
    def extent(self) -> QgsRectangle:
        """The outer edges in map units."""
        from qgis.core import QgsRectangle

        south, east = self.north - self.rows * self.height, self.west + self.cols * self.width
        return QgsRectangle(self.west, south, east, self.north)

    @property
    def centre(self) -> tuple[float, float]:
        """x and y of its middle."""
        return self.west + self.cols * self.width / 2, self.north - self.rows * self.height / 2

    @property
    def span(self) -> tuple[float, float]:
        """x of its western and eastern edges."""
        return self.west, self.west + self.cols * self.width

    @cached_property
    def in_degrees(self) -> bool:
        """Whether x and y are longitude and latitude."""
        return is_geographic(self.crs)

    def to_map(self, cols: Array, rows: Array) -> tuple[Array, Array]:
        """x and y of positions given in pixels from the north-west corner."""
        return self.west + cols * self.width, self.north - rows * self.height

    def to_pixels(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Columns and rows, in pixels from the north-west corner."""
        return (x - self.west) / self.width, (self.north - y) / self.height

    def holds(self, x: Array, y: Array) -> Array:
        """Which of these positions lie on it."""
        cols, rows = self.to_pixels(x, y)
        return (cols >= 0) & (cols <= self.cols) & (rows >= 0) & (rows <= self.rows)

    def coarsened(self, factor: int) -> Frame:
        """The frame of `factor` × `factor` blocks, partial ones included."""
        rows, cols = -(-self.rows // factor), -(-self.cols // factor)
        return Frame(self.west, self.north, self.width * factor, self.height * factor, rows, cols, self.crs)

    def _spacing(self, cols: Array, rows: Array) -> tuple[Array, Array]:
        along_x, along_y = ground_scale(self.crs, *self.to_map(cols, rows))
        return along_x * self.width, along_y * self.height

    @cached_property
    def grid(self) -> Grid:
        """The same grid in ground metres, for `core`."""
        return ground_grid(self.rows, self.cols, self._spacing)

    def areas(self, shapes: Sequence[Shape]) -> list[float]:
        """The ground areas of polygons in m², by the map's scale where each lies, on the grid or off it.

        QgsDistanceArea gives NaN for a projection of a sphere, of another planet or of a custom ellipsoid.
        """
        grid = self.grid
        if grid.row_dx is None or not shapes or (projection := _projection(self.crs)) is None:
            return [each.pixels * grid.dx * grid.dy for each in shapes]
        x, y = self.to_map(*sample_points(shapes).reshape(2, -1))
        pixel_areas = projection.area(x, y).reshape(4, -1).mean(axis=0) * self.width * self.height
        return [
            each.pixels * area if area > 0 else each.area_on(grid)
            for each, area in zip(shapes, pixel_areas.tolist())
        ]

    def announce(self, origin: str, monitor: Monitor) -> None:
        """Name the grid in the log, and warn if one pixel size cannot stand for all of it."""
        grid = self.grid
        monitor.assume(
            f"Grid: {self.cols:,} × {self.rows:,} pixels of {grid.dx:.4g} × {grid.dy:.4g} m on the ground, "
            f"in {self.crs.authid() or self.crs.description() or 'local coordinates'}, {origin}."
        )
        warn_of_distortion(grid, self._spacing, monitor)
        if (projection := _projection(self.crs)) is not None:
            projection.warn_of_skew(*self.centre, monitor)


def needs_transform(source: QgsCoordinateReferenceSystem, target: QgsCoordinateReferenceSystem) -> bool:
    """Whether both are tied to the Earth, and differ. A site grid can only be taken as it stands."""
    return is_on_earth(source) and is_on_earth(target) and source != target


def is_on_earth(crs: QgsCoordinateReferenceSystem) -> bool:
    """Whether a CRS is valid, and no local engineering one."""
    return bool(crs.isValid()) and not crs.toWkt().startswith(("LOCAL_CS", "ENGCRS"))


def are_like_degrees(pixel_width: float, y: float) -> bool:
    """Whether a raster's coordinates could be longitudes and latitudes."""
    return abs(pixel_width) < 0.01 and abs(y) <= 90


def warn_of_no_crs(name: str, remedy: str, monitor: Monitor, *, like_degrees: bool) -> None:
    """For a raster whose coordinates are taken as they are."""
    hint = " Its numbers look like degrees: if they are, every result is wrong." * like_degrees
    monitor.warn(
        f"'{name}' has no CRS, so its coordinates are taken as local metres.{hint}",
        "scale-unknown" if like_degrees else "crs-assumed",
        remedy,
    )
