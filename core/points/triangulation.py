"""The Delaunay triangulation, and the triangle and weights at any position."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import Delaunay

from ..grids.grid import Array
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from .cloud import in_chunks, spacing, waited_for

# Positions move this share of the way to the middle before they are located, so the hull's edge is inside.
_INWARD = 1e-8
# Points spread across their best line by less than this share of their length are on that line.
_THIN = 1e-4
_MOST_NEIGHBOURS = 14


class Stencils(NamedTuple):
    """For each position: three points by index, their weights, and their x and y relative to the position."""

    corners: Array
    weights: Array
    x: Array
    y: Array

    def edges(self) -> Array:
        """The length of the edge opposite each corner."""
        return np.hypot(*(each[:, [1, 2, 0]] - each[:, [2, 0, 1]] for each in (self.x, self.y)))

    def reach(self) -> Array:
        """Σ weight · distance², in m². Rounding can leave a weight just below zero beside a point."""
        return np.maximum((self.weights * (self.x**2 + self.y**2)).sum(axis=1), 0)

    def power_variance(self, exponent: float) -> Array:
        """The variance of linear interpolation on ground whose variogram is distance to this power."""
        weights = self.weights
        inward = weights * np.hypot(self.x, self.y) ** exponent
        spread = weights[:, [1, 2, 0]] * weights[:, [2, 0, 1]] * self.edges() ** exponent
        return np.maximum(2 * np.sign(2 - exponent) * (inward - spread).sum(axis=1), 1e-30)

    def lags(self) -> tuple[tuple[Array, ...], Array, Array]:
        """Every pair of its points, and the metres east and north between them."""
        i, j = np.triu_indices(self.corners.shape[1], 1)
        return (i, j), self.x[:, i] - self.x[:, j], self.y[:, i] - self.y[:, j]

    def interpolate(self, values: Array) -> Array:
        """Linear interpolation of the points' values."""
        return np.einsum("ij,ij->i", self.weights, values.take(self.corners))

    def gradient(self, values: Array) -> tuple[Array, Array]:
        """Rise per metre east and north of each triangle's plane."""
        dx, dy, dz = (each[:, 1:] - each[:, :1] for each in (self.x, self.y, values.take(self.corners)))
        area = dx[:, 0] * dy[:, 1] - dx[:, 1] * dy[:, 0]
        return (dz[:, 0] * dy[:, 1] - dz[:, 1] * dy[:, 0]) / area, (
            dx[:, 0] * dz[:, 1] - dx[:, 1] * dz[:, 0]
        ) / area

    def less(self, points: Array) -> Stencils:
        """With a fourth point, at the position itself and of weight −1: the error of interpolating it."""
        zero = np.zeros(len(points))
        return Stencils(*map(np.column_stack, zip(self, (points, zero - 1, zero, zero))))

    def where(self, chosen: Array) -> Stencils:
        """Some of the positions."""
        return Stencils(*(each[chosen] for each in self))


def _areas(x: Array, y: Array) -> Array:
    """Twice the signed area between the origin and the edge opposite each corner."""
    areas = np.empty(x.shape)
    for corner, (a, b) in enumerate(((1, 2), (2, 0), (0, 1))):
        areas[..., corner] = x[..., a] * y[..., b] - x[..., b] * y[..., a]
    return areas


class Triangulation:
    """Of distinct points. `name` is what messages call them."""

    def __init__(self, xy: Array, name: str, monitor: Monitor) -> None:
        if len(xy) < 3:
            raise InputError(f"'{name}' has {len(xy)} distinct point(s). A surface needs at least 3.")
        self._middle, self._box = xy.mean(axis=0), (xy.min(axis=0), xy.max(axis=0))
        centred = xy - self._middle
        across, along = np.linalg.eigvalsh(centred.T @ centred)
        if across < _THIN**2 * along:
            raise InputError(
                f"The points of '{name}' are collinear: they lie on one line, so they make no surface. "
                "Add points off that line."
            )
        self._mesh = waited_for(lambda: Delaunay(centred), len(xy) * 7e-6, monitor)
        if len(self._mesh.coplanar):
            monitor.warn(
                f"{len(self._mesh.coplanar):,} point(s) of '{name}' are too close to another to be triangulated, "
                "and are left out.",
                "reading",
                "Check for stray points far from the rest.",
            )
        self._x, self._y = centred.T.copy()
        self.triangles: Array = self._mesh.simplices
        # A walk starts from a triangle in the same bucket of a coarse grid, or in the nearest that has one.
        self._low, self._side = centred.min(axis=0), spacing(xy)
        self._shape = (np.ptp(centred, axis=0) / self._side).astype(int) + 1
        starts = np.full(self._shape, -1, np.int32)
        monitor.check()
        middles = (sum(each.take(self.triangles[:, n]) for n in range(3)) / 3 for each in (self._x, self._y))
        starts.ravel()[self._bucket(*middles)] = np.arange(len(self.triangles))
        monitor.check()
        nearest = ndimage.distance_transform_edt(starts < 0, return_distances=False, return_indices=True)
        self._starts = starts[tuple(nearest)].ravel()

    def _bucket(self, x: Array, y: Array) -> Array:
        col, row = (
            np.clip((each - low) / self._side, 0, size - 1).astype(np.intp)
            for each, low, size in zip((x, y), self._low, self._shape)
        )
        return col * self._shape[1] + row

    def _stencils(self, corners: Array, x: Array, y: Array) -> Stencils:
        x, y = self._x.take(corners) - x[:, None], self._y.take(corners) - y[:, None]
        areas = _areas(x, y)
        return Stencils(corners, areas / (areas[:, 0] + areas[:, 1] + areas[:, 2])[:, None], x, y)

    def area_shares(self, monitor: Monitor) -> Array:
        """Declustering weights: each point's third of its triangles, as a share of the whole area."""

        sizes = in_chunks(self._sizes, len(self.triangles), 100_000, monitor)
        return self._around(sizes) / (3 * sizes.sum())

    def edges_around(self, monitor: Monitor) -> tuple[Array, Array]:
        """The shortest and longest edges of the triangles at each point and its neighbours: geometric means by area.

        A point in a kink of its line has only small triangles of its own.
        """

        def work(part: slice) -> Array:
            x, y = (each[self.triangles[part]] for each in (self._x, self._y))
            logs = np.log(np.hypot(x - x[:, [1, 2, 0]], y - y[:, [1, 2, 0]]))
            return self._sizes(part)[:, None] * np.c_[np.ones(len(x)), logs.min(axis=1), logs.max(axis=1)]

        def spread(values: Array) -> Array:
            monitor.check()
            return self._around(self._around(values)[self.triangles].sum(axis=1))

        area, *sums = map(spread, in_chunks(work, len(self.triangles), 100_000, monitor).T)
        shortest, longest = (np.exp(each / np.maximum(area, 1e-300)) for each in sums)
        return shortest, longest

    def _sizes(self, part: slice) -> Array:
        return np.abs(_areas(self._x[self.triangles[part]], self._y[self.triangles[part]]).sum(axis=1))

    def _around(self, values: Array) -> Array:
        return np.add.reduce([np.bincount(corner, values, len(self._x)) for corner in self.triangles.T])

    def locate(self, xy: Array, longest: float = np.inf) -> tuple[Array, Stencils]:
        """The indices of the positions in triangles with no edge over `longest`, and their stencils.

        All positions walk together, each across the edge that it is furthest beyond.
        """
        east, north = (xy - self._middle).T
        walking = np.flatnonzero(np.isfinite(east + north))
        x, y = east[walking] * (1 - _INWARD), north[walking] * (1 - _INWARD)
        current, found = self._starts.take(self._bucket(x, y)), np.full(len(xy), -1)
        for _ in range(len(self.triangles) + 1):
            if not len(walking):
                break
            corners = self.triangles.take(current, axis=0)
            areas = _areas(self._x.take(corners) - x[:, None], self._y.take(corners) - y[:, None])
            a, b, c = areas.T
            arrived = (np.minimum(np.minimum(a, b), c) >= -1e-12 * (a + b + c)) & (a + b + c > 0)
            found[walking[arrived]] = current[arrived]
            going = np.flatnonzero(~arrived)
            current = self._mesh.neighbors[current.take(going), areas.take(going, axis=0).argmin(axis=1)]
            going, current = going[current >= 0], current[current >= 0]
            walking, x, y = walking.take(going), x.take(going), y.take(going)
        inside = np.flatnonzero(found >= 0)
        stencils = self._stencils(self.triangles.take(found[inside], axis=0), east[inside], north[inside])
        if np.isinf(longest):
            return inside, stencils
        short = stencils.edges().max(axis=1) <= longest
        return inside[short], stencils.where(short)

    def random_places(self, rng: np.random.Generator, longest: float = np.inf) -> Array:
        """Up to 20,000 positions in triangles with no edge over `longest`."""
        places = rng.uniform(*self._box, (20_000, 2))
        return places[self.locate(places, longest)[0]]

    def _neighbours(self, monitor: Monitor) -> tuple[Array, Array]:
        """Where each point's neighbours begin, and the list of them all."""
        return waited_for(lambda: self._mesh.vertex_neighbor_vertices, len(self._x) * 1e-6, monitor.quiet())

    def links(self, monitor: Monitor) -> sparse.csr_matrix:
        """True where an edge joins two points."""
        count, (begins, neighbours) = len(self._x), self._neighbours(monitor)
        # A copy, since scipy may sort each row in place.
        return sparse.csr_matrix(
            (np.ones(len(neighbours), bool), neighbours, begins), (count, count), copy=True
        )

    def left_out(self, points: Array, monitor: Monitor, *, widest: bool = False) -> tuple[Array, Stencils]:
        """Those of these points that others surround, each with the stencil it would have if it were absent.

        Of all triangles of its neighbours that hold it, Delaunay's has the least `reach`. That of the `widest` has the
        most: on a survey line, it runs from the line on one side to that on the other.
        """
        begins, neighbours = self._neighbours(monitor)
        degrees = np.diff(begins)[points]
        found = [np.empty((0, 4), np.intp)]
        for degree in range(3, _MOST_NEIGHBOURS + 1):
            group = points[degrees == degree]
            triples = np.array(list(itertools.combinations(range(degree), 3)))

            def best(part: slice, group: Array = group, triples: Array = triples) -> Array:
                own = group[part]
                ring = neighbours[begins[own, None] + np.arange(triples.max() + 1)]
                x, y = ((each[ring] - each[own, None])[:, triples] for each in (self._x, self._y))
                areas, squares = _areas(x, y), x * x + y * y
                total = areas.sum(axis=2)
                solid = np.abs(total) > 1e-6 * squares.sum(axis=2)
                weights = areas / np.where(solid, total, 1)[..., None]
                reach = (weights * squares).sum(axis=2)
                cost = np.where(solid & (weights.min(axis=2) > -1e-7), -reach if widest else reach, np.inf)
                corners = np.take_along_axis(ring, triples[cost.argmin(axis=1)], axis=1)
                return np.column_stack([own, corners])[np.isfinite(cost.min(axis=1))]

            found.append(in_chunks(best, len(group), 100_000 // len(triples), monitor.quiet()))
            monitor.progress((degrees <= degree).mean())
        table = np.concatenate(found)
        return table[:, 0], self._stencils(table[:, 1:], self._x[table[:, 0]], self._y[table[:, 0]])
