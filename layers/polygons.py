"""Polygon layers as repaired shapes on a frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qgis.core import (
    QgsCoordinateTransform,
    QgsCsException,
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProcessingContext,
    QgsRectangle,
    QgsSpatialIndex,
    QgsWkbTypes,
)

from ..core.grids.shapes import Shape
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from . import compat
from .faces import plain_geometry
from .frame import Frame, is_geographic, is_on_earth, needs_transform
from .longitudes import LONGEST_DRAWN, LONGEST_PROJECTED, Span, turn_for, wrapped
from .reprojection import surroundings
from .undefined_crs import vector_crs
from .wkb import polygons_in

# Straight edges bend in another CRS, so outlines with few vertices get more before they move.
FEW_VERTICES = 100
# Outlines are placed on the grid about so many vertices at a time.
BATCH_VERTICES = 10_000
_OPEN = "a line that is not closed"


@dataclass(frozen=True)
class Outline:
    """A feature, its geometry in the frame's CRS, and that on the frame's pixels with its area in m².

    Geometry and shape are None where it cannot be measured; `note` then says why.
    """

    feature: QgsFeature
    geometry: QgsGeometry | None = None
    shape: Shape | None = None
    area: float = np.nan
    note: str = ""


class PolygonReader:
    """Turns the geometries of one feature source into outlines."""

    def __init__(self, source: Any, frame: Frame, context: QgsProcessingContext, monitor: Monitor) -> None:
        self.source, self.frame = source, frame
        self.name: str = source.sourceName()
        self._skip_invalid = context.invalidGeometryCheck() == compat.SKIP_INVALID
        crs, self._transform = vector_crs(source, frame, monitor), None
        self._in_degrees, self._near = is_geographic(crs), None
        if needs_transform(crs, frame.crs):
            self._transform = QgsCoordinateTransform(crs, frame.crs, context.transformContext())
            if not self._transform.isValid():
                raise InputError(f"'{self.name}' cannot be brought into the grid's CRS. Check its CRS.")
            self._near = surroundings(frame, crs, context.transformContext(), spare=0.25)
        elif is_on_earth(crs) != is_on_earth(frame.crs):
            if source.featureCount() and not source.sourceExtent().intersects(frame.extent):
                raise InputError(
                    f"'{self.name}' does not overlap the raster, and only one of the two has a CRS. "
                    "Assign the missing CRS in the layer's properties."
                )
            if not is_on_earth(crs):
                monitor.warn(
                    f"'{self.name}' has no CRS, or a local one. It is assumed to be that of the grid, which it "
                    "overlaps.",
                    "crs-assumed",
                )

    @property
    def holds_lines(self) -> bool:
        """Whether its outlines are closed lines, not polygons."""
        return bool(QgsWkbTypes.geometryType(self.source.wkbType()) == compat.LINE_GEOMETRY)

    def outlines(self, monitor: Monitor, *, as_mask: bool = False) -> list[Outline]:
        """Every feature that the user sees, in order. A mask's are always repaired, and may be cut off the grid."""
        outlines: list[Outline] = []
        waiting, vertices, total = [], 0, max(self.source.featureCount(), 1)
        for feature in self.source.getFeatures(QgsFeatureRequest(), compat.UNCHECKED_GEOMETRY):
            waiting.append(outline := self._outline(feature, as_mask=as_mask))
            vertices += 0 if outline.geometry is None else outline.geometry.constGet().nCoordinates()
            if vertices > BATCH_VERTICES:
                outlines += self._with_shapes(waiting)
                waiting, vertices = [], 0
            monitor.progress(min((len(outlines) + len(waiting)) / total, 1))
        outlines += self._with_shapes(waiting)
        if self.holds_lines and (unclosed := sum(each.note == _OPEN for each in outlines)):
            sentence = f"{unclosed:,} line(s) of '{self.name}' are not closed, and enclose nothing."
            remedy = "Close them, or run 'Lines to polygons'."
            if unclosed == len(outlines):
                raise InputError(f"{sentence} {remedy}")
            monitor.warn(sentence, "mask-misses" if as_mask else "unmeasured", remedy)
        if repaired := sum(each.note.startswith("geometry repaired") for each in outlines):
            monitor.warn(
                f"{repaired:,} invalid polygon(s) of '{self.name}' were repaired for measuring.", "reading"
            )
        return outlines

    def _outline(self, feature: QgsFeature, *, as_mask: bool) -> Outline:
        if (original := feature.geometry()).isEmpty():
            return Outline(feature, note="no geometry")
        original = plain_geometry(original)
        geometry, note = QgsGeometry(original.constGet().segmentize()), ""
        geometry.get().dropZValue()
        geometry.get().dropMValue()
        if geometry.type() == compat.LINE_GEOMETRY:
            if (enclosed := _enclosed(geometry)) is None:
                return Outline(feature, note=_OPEN)
            geometry = enclosed
        try:
            geometry = self._moved(geometry, as_mask=as_mask)
        except QgsCsException:
            return Outline(feature, note="outside the raster, where its CRS does not reach")
        if not geometry.isGeosValid():
            if self._skip_invalid and not as_mask:
                return Outline(feature, note="invalid geometry, skipped as the Processing settings ask")
            geometry, note = _dissolved(geometry.asGeometryCollection()), "geometry repaired"
        if not geometry.area() > 0:
            return Outline(feature, note="the geometry has no area")
        return Outline(feature, geometry, note=note)

    def _moved(self, geometry: QgsGeometry, *, as_mask: bool) -> QgsGeometry:
        """In the frame's CRS, and in its longitudes."""
        near, longest = self._near, LONGEST_DRAWN
        if self._transform is not None:
            if self._in_degrees:
                geometry = _around(geometry, near[::2] if near else (0, 0), longest)
            # Far from the grid, its CRS may fail or turn an ocean inside out.
            geometry = _dense(_within(geometry, QgsRectangle(*near)) if as_mask and near else geometry)
            geometry.transform(self._transform)
            longest = LONGEST_PROJECTED
        return _around(geometry, self.frame.span, longest) if self.frame.in_degrees else geometry

    def _with_shapes(self, outlines: Sequence[Outline]) -> list[Outline]:
        found = iter(self._measured([each.geometry for each in outlines if each.geometry is not None]))
        return [
            each if each.geometry is None else Outline(each.feature, each.geometry, *next(found), each.note)
            for each in outlines
        ]

    def _measured(self, geometries: Sequence[QgsGeometry]) -> list[tuple[Shape, float]]:
        """Valid geometries in the frame's CRS as shapes, each with its ground area in m²."""
        frame = self.frame
        shapes = Shape.each_from(
            [polygons_in(bytes(each.asWkb())) for each in geometries],
            lambda points: np.column_stack(frame.to_pixels(*points.T)),
        )
        return list(zip(shapes, frame.areas(shapes)))

    def overlaps(self, outlines: Sequence[Outline], monitor: Monitor) -> list[tuple[int, int]]:
        """Pairs of outlines, by index, that share more than an edge."""
        index, pairs = QgsSpatialIndex(), []
        for number, outline in enumerate(outlines):
            monitor.progress(number / len(outlines))
            if outline.geometry is None:
                continue
            box, engine = outline.geometry.boundingBox(), None
            for other in index.intersects(box):
                if engine is None:
                    engine = QgsGeometry.createGeometryEngine(outline.geometry.constGet())
                    engine.prepareGeometry()
                candidate = outlines[other].geometry.constGet()  # type: ignore[union-attr]
                if engine.intersects(candidate) and not engine.touches(candidate):
                    pairs.append((other, number))
            index.addFeature(number, box)
        return pairs

    def union(self, outlines: Sequence[Outline]) -> tuple[Shape, float]:
        """The shape and area of overlapping outlines taken together."""
        return self._measured([QgsGeometry.unaryUnion([each.geometry for each in outlines])])[0]


def _dense(geometry: QgsGeometry) -> QgsGeometry:
    few = not geometry.isEmpty() and geometry.constGet().nCoordinates() < FEW_VERTICES
    return geometry.densifyByCount(7) if few else geometry


def _around(geometry: QgsGeometry, span: Span, longest: float) -> QgsGeometry:
    """One in degrees, on the side of the world where these longitudes are."""
    if geometry.isEmpty():
        return geometry
    box = geometry.boundingBox()
    turn = turn_for((box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()), span, longest)
    if turn is None:
        geometry.fromWkb(wrapped(polygons_in(bytes(geometry.asWkb())), span, longest))
    elif turn:
        geometry.translate(turn, 0)
    return geometry


def _within(geometry: QgsGeometry, box: QgsRectangle) -> QgsGeometry:
    """The part in a box, with edges short enough to bend."""
    if box.contains(own := geometry.boundingBox()):
        return geometry
    if not box.intersects(own):
        return QgsGeometry()
    valid = geometry if geometry.isGeosValid() else _dissolved(geometry.asGeometryCollection())
    part = _dissolved(valid.intersection(QgsGeometry.fromRect(box)).asGeometryCollection())
    return part.densifyByDistance(min(box.width(), box.height()) / FEW_VERTICES)


def _dissolved(parts: Sequence[QgsGeometry]) -> QgsGeometry:
    """The ground that any of them covers. Repaired as one geometry, two that overlap would cancel."""
    valid = (each.makeValid() for each in parts)
    return QgsGeometry.unaryUnion([each for each in valid if each.area() > 0])


def _enclosed(lines: QgsGeometry) -> QgsGeometry | None:
    """What closed lines, as CAD draws outlines, enclose. One inside another is a hole. None if any is open."""
    area = None
    for part in lines.mergeLines().asGeometryCollection() if lines.isMultipart() else [lines]:
        if not part.constGet().isClosed() or part.constGet().numPoints() < 4:
            return None
        ring = QgsGeometry.fromPolygonXY([part.asPolyline()])
        area = ring if area is None else area.makeValid().symDifference(ring.makeValid())
    return area
