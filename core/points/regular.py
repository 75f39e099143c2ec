"""Surveys on a grid, where no point lies as near another as the pixels do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array
from ..model.components import Component
from .holes import Holes
from .weights import solve_at

# A place's distance from a point over the points' own from each other: 1 if they are random, and 0.4 on a square grid.
_NEARER = 0.65
# The least that a place's kriging variance may be, as a share of that of points left out.
SUREST = 0.45
_SAMPLE = 500


class Regular(NamedTuple):
    """The spacing; and for some places, then for some points left out, their positions and their neighbours'."""

    apart: float
    places: tuple[Array, Array]
    points: tuple[Array, Array]

    @classmethod
    def found(cls, tree: cKDTree, single: Holes, places: Array) -> Regular | None:
        """None unless these random places lie much nearer to a point than the points do."""
        single, xy = single.some(_SAMPLE), tree.data
        distances, near = tree.query(places[:_SAMPLE], single.around.shape[1])
        if np.median(distances[:, 0]) > _NEARER * (apart := single.apart(xy)):
            return None
        return cls(apart, (places[:_SAMPLE], xy[near]), (xy[single.points], xy[single.around]))

    def variances(self, components: Sequence[Component]) -> tuple[float, float]:
        """The median kriging variance of the places, and of the points."""
        of_places, of_points = (
            np.median(solve_at(components, *each)[1]) for each in (self.places, self.points)
        )
        return float(of_places), float(of_points)

    def roughness(self, components: Sequence[Component]) -> Component | None:
        """The exponential part to add if this model makes the places too sure, as no point could show that it does."""
        of_places, of_points = self.variances(components)
        if of_places >= SUREST * of_points:
            return None
        for size in of_points * np.geomspace(0.03, 8, 12):
            added = Component("exponential", float(f"{4 * self.apart:.3g}"), float(size))
            if np.divide(*self.variances((added, *components))) >= SUREST:
                break
        return added
