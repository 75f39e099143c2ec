"""The region's one layer of outlines, read a part at a time."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from osgeo import gdal, ogr

from ..core.grids.features import Features
from ..core.grids.shapes import Shape
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from ..layers.frame import Frame, ground_scale, is_geographic, is_on_earth, needs_transform
from ..layers.gdal_calls import failures
from ..layers.longitudes import LONGEST_DRAWN, LONGEST_PROJECTED, around
from ..layers.plain_crs import PlainCrs
from ..layers.reprojection import reproject, surroundings
from ..layers.wkb import polygons_in

BATCH = 1000
# Straight edges bend in another CRS, so an outline is cut into at least so many before it moves.
LEAST_EDGES = 100


class Outline(NamedTuple):
    """Its feature's id in the file, its label, its group or nothing, and its area in m²."""

    fid: int
    label: str
    group: str
    area: float


def _valid(geometry: Any) -> Any:
    """Flat, straight-edged and repaired; None if it has no area."""
    if geometry is None or geometry.IsEmpty() or geometry.GetDimension() < 2:
        return None
    geometry = geometry.GetLinearGeometry()
    geometry.FlattenTo2D()
    geometry = geometry if geometry.IsValid() else geometry.MakeValid()
    return (
        geometry if geometry is not None and geometry.GetDimension() == 2 and geometry.GetArea() > 0 else None
    )


@dataclass(frozen=True)
class Outlines:
    """A vector file. `id_field` labels the outlines, and `group_field` gives each part of the region its own total."""

    path: str | os.PathLike[str]
    id_field: str = ""
    group_field: str = ""
    layer: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.path, (str, os.PathLike)):
            raise InputError(
                f"The outlines are a {type(self.path).__name__}. Each worker reads its part from a file, so save them, "
                "for instance as a GeoPackage, and give its path."
            )

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        name = os.path.basename(self.path)
        with failures(f"The outlines '{name}' cannot be read", "Check the path."):
            dataset = gdal.OpenEx(os.fspath(self.path), gdal.OF_VECTOR | gdal.OF_VERBOSE_ERROR)
            layers = {each.GetName(): each for each in map(dataset.GetLayer, range(dataset.GetLayerCount()))}
            shaped = [key for key, each in layers.items() if each.GetGeomType() != ogr.wkbNone]
            if (self.layer not in shaped) if self.layer else len(shaped) != 1:
                raise InputError(
                    f"Say which layer of '{name}' holds the outlines: {', '.join(shaped) or 'it has none'}."
                )
            layer = layers[self.layer or shaped[0]]
            for field in (each for each in (self.id_field, self.group_field) if each):
                if layer.GetLayerDefn().GetFieldIndex(field) < 0:
                    fields = ", ".join(each.GetName() for each in layer.schema)
                    raise InputError(f"'{name}' has no field '{field}'. Choose one of: {fields}.")
            yield layer

    def _group(self, feature: Any) -> str:
        return (feature.GetFieldAsString(self.group_field) or "(no value)") if self.group_field else ""

    def require_polygons(self) -> None:
        """Raise `InputError` unless the layer and its fields can be read, and it holds a polygon."""
        with self._opened() as layer:
            if not any(_valid(each.GetGeometryRef()) for each in layer):
                raise InputError(
                    f"'{os.path.basename(self.path)}' holds no polygons. Choose the layer of outlines."
                )

    def every(self) -> Iterator[list[Outline]]:
        """All of them in the layer's order, a batch at a time."""
        for start in itertools.count(0, BATCH):
            if not (batch := self._batch(start)):
                return
            yield batch

    def _batch(self, start: int) -> list[Outline]:
        with self._opened() as layer:
            if start >= layer.GetFeatureCount():
                return []
            layer.SetNextByIndex(start)
            features = list(itertools.islice(iter(layer.GetNextFeature, None), BATCH))
            shapes = {n: found for n, each in enumerate(features) if (found := _valid(each.GetGeometryRef()))}
            areas = np.zeros(len(features))
            if shapes:
                centres = np.array([each.Centroid().GetPoint_2D() for each in shapes.values()])
                scales = np.prod(ground_scale(PlainCrs(layer.GetSpatialRef()), *centres.T), axis=0)
                areas[list(shapes)] = scales * [each.GetArea() for each in shapes.values()]
            labels = [
                each.GetFieldAsString(self.id_field) if self.id_field else str(each.GetFID())
                for each in features
            ]
            return [
                Outline(f.GetFID(), label, self._group(f), area)
                for f, label, area in zip(features, labels, areas.tolist())
            ]

    def on(self, frame: Frame, monitor: Monitor) -> tuple[list[int], list[str], Features]:
        """Those that reach a frame: their ids, their groups, and their shapes."""
        found: dict[int, tuple[str, Shape]] = {}
        with self._opened() as layer:
            crs = PlainCrs(layer.GetSpatialRef())
            pixel_area = frame.grid.dx * frame.grid.dy
            if not crs.isValid() and abs(frame.width * frame.height / pixel_area - 1) > 0.01:
                raise InputError(
                    f"'{os.path.basename(self.path)}' has no CRS, and the DEMs' is not in ground metres, so the "
                    "areas of its outlines are unknown. Assign its CRS."
                )
            if is_on_earth(crs) != is_on_earth(frame.crs):
                monitor.warn(
                    "Only one of the DEMs and the outlines has a CRS. The other is taken to share it.",
                    "crs-assumed",
                )
            _filter(layer, crs, frame)
            for feature in layer:
                monitor.check()
                shape = _shape(_valid(feature.GetGeometryRef()), crs, frame)
                if shape is not None and shape.window.clipped(frame.grid.whole).size:
                    found[feature.GetFID()] = self._group(feature), shape
        fids = sorted(found)
        groups, shapes = [found[each][0] for each in fids], [found[each][1] for each in fids]
        return (
            fids,
            groups,
            Features(shapes, frame.areas(shapes), [""] * len(fids), list(map(str, fids))),
        )


def _filter(layer: Any, crs: PlainCrs, frame: Frame) -> None:
    """Let the layer pass only what may reach the frame."""
    if (box := surroundings(frame, crs, None, spare=0.01)) is not None:
        west, south, east, north = box
        if is_geographic(crs) and (west < -180 or east > 180 or layer.GetExtent()[1] > 180):
            west, east = -360, 360
        layer.SetSpatialFilterRect(west, south, east, north)


def _shape(geometry: Any, crs: PlainCrs, frame: Frame) -> Shape | None:
    if geometry is None:
        return None
    if moves := needs_transform(crs, frame.crs):
        west, east, south, north = geometry.GetEnvelope()
        geometry.Segmentize(2 * (east - west + north - south) / LEAST_EDGES)
    polygons = list(polygons_in(bytes(geometry.ExportToIsoWkb())))
    vertices = np.concatenate([ring for rings in polygons for ring in rings])
    vertices = np.column_stack(reproject(vertices[:, 0], vertices[:, 1], crs, frame.crs, None))
    if np.isnan(vertices).any():
        return None
    moved = iter(np.split(vertices, np.cumsum([len(ring) for rings in polygons for ring in rings])))
    polygons = [[next(moved) for _ in rings] for rings in polygons]
    if frame.in_degrees:
        polygons = around(polygons, frame.span, LONGEST_PROJECTED if moves else LONGEST_DRAWN)
    if not polygons:
        return None
    return Shape.each_from([polygons], lambda points: np.column_stack(frame.to_pixels(*points.T)))[0]
