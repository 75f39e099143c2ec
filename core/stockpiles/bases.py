"""The bases that a pile may be measured over, and those that are drawn through its toe."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage

from ..grids.grid import Array
from ..grids.sources import Source
from ..model.errors import Errors
from .ground import Floor, plane_through
from .surroundings import Surroundings

MOST_VERTICES = 160


class Base(IntEnum):
    """In the order of the parameter's options."""

    KRIGED = 0
    PLANE = 1
    TIN = 2
    LOWEST = 3
    LEVEL = 4
    EARLIER = 5

    @property
    def field(self) -> str:
        """The output field of the volume over it."""
        return "vol_" + ("kriged", "plane", "tin", "lowest", "level", "before")[self]

    @property
    def words(self) -> str:
        """Its name."""
        return (
            "kriged ground",
            "best-fit plane",
            "triangulated toe",
            "lowest point",
            "given level",
            "earlier DEM",
        )[self]


class Yard(NamedTuple):
    """A DEM, the `base` to use, the DEM's `errors` if known, and any `level` in metres or `earlier` DEM."""

    dem: Source
    base: Base = Base.KRIGED
    errors: Errors | None = None
    level: float | None = None
    earlier: Source | None = None


def through_toe(around: Surroundings, floor: Floor) -> dict[Base, Array]:
    """The plane, the triangulation and the lowest point, on all cells, of the ground nearest to the toe."""
    nearest = ndimage.distance_transform_edt(~floor.cells, return_distances=False, return_indices=True)
    toe, heights = np.zeros(floor.cells.shape, bool), around.heights
    toe[tuple(nearest[:, around.rim])] = True
    plane, points = plane_through(heights, toe), np.argwhere(toe)
    points = points[np.argsort(np.arctan2(*(points - points.mean(axis=0)).T))][
        :: -(-len(points) // MOST_VERTICES)
    ]
    above, wanted = (heights - plane)[tuple(points.T)], np.argwhere(around.inside > 0)
    found = np.full(len(wanted), np.nan)
    if np.linalg.matrix_rank(points - points[0]) == 2:
        found = interpolate.LinearNDInterpolator(points, above)(wanted)
    # Beyond the triangles, it runs parallel to the plane.
    if np.isnan(found).any():
        found[np.isnan(found)] = interpolate.NearestNDInterpolator(points, above)(wanted[np.isnan(found)])
    tin = plane.copy()
    tin[around.inside > 0] += found
    return {Base.PLANE: plane, Base.TIN: tin, Base.LOWEST: np.full(toe.shape, heights[toe].min())}
