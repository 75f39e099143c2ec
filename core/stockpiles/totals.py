"""Several piles together. Those that touch stand on the same hidden ground, so their errors add up."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..grids.features import graph_of
from ..grids.grid import Array, Window
from ..grids.shapes import Shape, ShapeSet
from ..linear.weighted_sums import large_variances
from ..model.errors import Errors
from ..runtime.monitor import Monitor
from .bases import Base, Yard
from .piles import Pile, Sigmas


def _touching(shapes: Sequence[Shape]) -> Array:
    """A label for each toe, which those that lie within a few pixels of each other share."""
    members, pairs = ShapeSet(shapes), []
    for n, shape in enumerate(shapes):
        near = members.touching(shape.window.grown(2))
        for other in near[near > n]:
            common = shape.window.grown(2).clipped(shapes[other].window.grown(2))
            cell = max(max(common.shape) // 40, 3)
            if np.any(shape.on_cells(common, cell) * shapes[other].on_cells(common, cell)):
                pairs.append((n, other))
    return connected_components(graph_of(pairs, len(shapes)), directed=False)[1]


def _over_level(errors: Errors, members: ShapeSet, monitor: Monitor) -> float:
    """The σ of a weighted sum of volumes over an exact level, where no base takes up the DEM's long ranges."""
    grid = errors.data.grid

    def read(window: Window) -> list[Array] | None:
        areas = members.coverage(window) * grid.pixel_area(window)
        if not areas.any():
            return None
        gain = errors.gain(window, (areas > 0) & np.isfinite(errors.data.read(window)))
        return [areas * np.nan_to_num(gain, nan=1.0), areas]

    window = members.window.clipped(grid.whole)
    local = grid.local(window)
    return float(large_variances(read, window, errors.parts, (local.dx, local.dy), monitor).sum()) ** 0.5


class Together:
    """Measured piles. What lies in two toes goes to the earlier: `once` is the share of each area that is left."""

    def __init__(self, yard: Yard, piles: Sequence[Pile], shapes: Sequence[Shape], monitor: Monitor) -> None:
        self._yard, self._piles, self._shapes, self._monitor = yard, piles, shapes, monitor
        self._labels = _touching(shapes)
        self.once = 1 - np.array([each.shared[1] for each in piles])
        self.volumes = np.array([each.volume - each.shared[0] for each in piles])

    def sigmas(self, weights: Array) -> Sigmas:
        """Of the sum of the volumes, each times its weight."""
        ground, dem, voids, miss = np.array([each.sigmas for each in self._piles]).T * weights * self.once
        of_ground, of_dem = (float(np.linalg.norm(np.bincount(self._labels, each))) for each in (ground, dem))
        if self._yard.base is Base.LEVEL and self._yard.errors and len(self._piles) > 1:
            of_dem = _over_level(
                self._yard.errors, ShapeSet(self._shapes, weights * self.once), self._monitor
            )
        return Sigmas(of_ground, of_dem, float(np.linalg.norm(voids)), float(miss.sum()))

    def as_pile(self) -> Pile:
        """The sums, and the greatest height."""
        piles, sigmas = self._piles, self.sigmas(np.ones(len(self._piles)))
        kept = np.array([own / each.volume if each.volume else 1 for own, each in zip(self.volumes, piles)])
        gain, of_gain, loss, of_loss = np.array([each.sides for each in piles]).T
        # The sides' errors add up as those of the volumes do.
        factor = sigmas.total / (
            float(np.linalg.norm(self.once * [each.sigmas.total for each in piles])) or 1
        )
        errors = [factor * float(np.linalg.norm(each * self.once)) for each in (of_gain, of_loss)]
        return Pile(
            float(np.average([each.valid for each in piles], weights=[each.pixels for each in self._shapes])),
            {base: float(kept @ [each.volumes.get(base, np.nan) for each in piles]) for base in Base},
            float(self.volumes.sum()),
            sigmas,
            (float(kept @ gain), errors[0], float(kept @ loss), errors[1]),
            max((each.height for each in piles), key=abs),
        )
