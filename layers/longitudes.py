"""Polygons in degrees, brought to one side of the seam where longitudes start again."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from osgeo import ogr

from ..core.grids.grid import Array
from .wkb import polygons_in

# An edge that spans more degrees than this goes the short way round: as drawn, and as it comes from a projection.
LONGEST_DRAWN, LONGEST_PROJECTED = 340, 180
# An edge from seam to seam, as a box around the world has, goes all the way.
WHOLE = 360 - 1e-6

# From west to east.
Span = tuple[float, float]


def turn_for(box: Sequence[float], span: Span, longest: float) -> float | None:
    """The degrees to add, so that a box (west, south, east, north) lies nearest to a span of longitudes.

    None if what it holds may cross the seam, or meets the span twice: that must be `wrapped`. Numbers that cannot be
    degrees stay.

    >>> turn_for((-179, 0, -178, 1), (179, 182), 340), turn_for((-2, 0, 1, 1), (0, 360), 340)
    (360.0, None)
    """
    west, south, east, north = box
    if not (max(-south, north) <= 91 and east - west <= 720):
        return 0.0
    turn = 360.0 * round((sum(span) - west - east) / 720)
    once = east + turn - 360 <= span[0] and west + turn + 360 >= span[1]
    return turn if once and east - west <= longest else None


def around(polygons: list[list[Array]], span: Span, longest: float) -> list[list[Array]]:
    """The rings of polygons, turned or `wrapped` as they need."""
    vertices = np.concatenate([ring for rings in polygons for ring in rings])
    turn = turn_for([*vertices.min(axis=0), *vertices.max(axis=0)], span, longest)
    if turn is None:
        return list(polygons_in(wrapped(polygons, span, longest)))
    return [[ring + np.array([turn, 0]) for ring in rings] for rings in polygons]


def wrapped(polygons: Iterable[list[Array]], span: Span, longest: float) -> bytes:
    """The same ground as valid WKB within 180° of the span's middle: cut on the far side, and joined on this one."""
    parts, middle = [], sum(span) / 2
    for outer, *holes in filter(None, polygons):
        part = _inside(outer, middle, longest)
        parts.append(
            part.Difference(_union(_inside(each, middle, longest) for each in holes)) if holes else part
        )
    return bytes(_union(parts).ExportToIsoWkb())


def _inside(ring: Array, middle: float, longest: float) -> Any:
    """What one ring encloses. If it runs round the world, that is the nearer pole."""
    steps = np.diff(ring[:, 0])
    turns = np.r_[0, np.cumsum(np.sign(steps) * ((np.abs(steps) > longest) & (np.abs(steps) < WHOLE)))]
    x, y = ring[:, 0] - 360 * turns, ring[:, 1]
    if turns[-1]:
        pole = np.copysign(90, y.mean())
        x, y = np.r_[x, x[-1], x[0]], np.r_[y, pole, pole]
    window = _polygon(middle + np.array([-180, 180, 180, -180]), np.array([-91, -91, 91, 91]))
    first, last = (round((each - middle) / 360) for each in (x.min(), x.max()))
    return _union(_polygon(x - 360 * turn, y).Intersection(window) for turn in range(first, last + 1))


def _polygon(x: Array, y: Array) -> Any:
    """Repaired, and empty if the ring encloses nothing."""
    ring = np.column_stack([x, y]).astype("<f8")
    # Closing it twice is harmless, and gives even a stray point the four vertices that GEOS asks for.
    ring = np.vstack([ring, ring[[0, 0, 0]]])
    polygon = ogr.CreateGeometryFromWkb(struct.pack("<BIII", 1, 3, 1, len(ring)) + ring.tobytes())
    return _union([polygon.MakeValid()])


def _union(geometries: Iterable[Any]) -> Any:
    """Of their polygons, without any lines or points."""
    every, waiting = ogr.Geometry(ogr.wkbMultiPolygon), list(geometries)
    for each in waiting:
        if each.GetGeometryType() != ogr.wkbPolygon:
            waiting += [each.GetGeometryRef(n) for n in range(each.GetGeometryCount())]
        elif not each.IsEmpty():
            every.AddGeometry(each)
    return every.UnionCascaded() if every.GetGeometryCount() > 1 else every
