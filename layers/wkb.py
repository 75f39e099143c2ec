"""The rings of polygons, from well-known binary."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import numpy as np

from ..core.grids.grid import Array


def polygons_in(wkb: bytes) -> Iterator[list[Array]]:
    """The rings of each polygon in two-dimensional WKB. Lines and points left by a repair are skipped."""
    position = 0
    while position < len(wkb):
        order = "<" if wkb[position] else ">"
        kind, count = struct.unpack_from(f"{order}II", wkb, position + 1)
        position += {1: 21, 2: 9 + 16 * count}.get(kind, 9)
        if kind == 3:
            rings = []
            for _ in range(count):
                (vertices,) = struct.unpack_from(f"{order}I", wkb, position)
                rings.append(np.frombuffer(wkb, f"{order}f8", 2 * vertices, position + 4).reshape(-1, 2))
                position += 4 + 16 * vertices
            yield [ring for ring in rings if len(ring)]
