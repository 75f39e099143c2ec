"""Polygons on a grid, and the exact share of each pixel that they cover."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .grid import Array, Grid, Window, clamped
from .sources import Computed, Source

# Coverage below this is rounding error left by edges that cancel.
DUST = 1e-9
# Edges are few if they touch less than one pixel in so many.
SPARSE = 30
# A shape whose bounds hold up to so many pixels remembers its coverage.
REMEMBERED = 400


@dataclass(frozen=True, eq=False)
class Shape:
    """A valid polygon as directed edges, in pixels from the grid's north-west corner.

    `edges` has rows of (column, row) at the start, then at the end. `pixels` is its area in pixels.

    >>> triangle = Shape.from_polygons([[np.array([[0, 0], [2, 0], [0, 1]])]])
    >>> coverage(triangle.edges, triangle.window)
    array([[0.75, 0.25]])
    """

    edges: Array
    window: Window
    pixels: float

    @classmethod
    def from_polygons(cls, polygons: Iterable[Sequence[Array]]) -> Shape:
        """From parts, each an outer ring then its holes, as (column, row) vertices in either order."""
        return cls.each_from([polygons])[0]

    @classmethod
    def each_from(
        cls, features: Sequence[Iterable[Sequence[Array]]], placed: Callable[[Array], Array] = np.asarray
    ) -> list[Shape]:
        """The same for many at once. `placed` takes their vertices to columns and rows."""
        if not features:
            return []
        owners, outer, rings = zip(
            *(
                (n, k == 0, ring)
                for n, parts in enumerate(features)
                for part in parts
                for k, ring in enumerate(part)
            )
        )
        start, sizes = placed(np.concatenate(rings).astype(np.float64)), np.array(list(map(len, rings)))
        firsts, following = np.cumsum(sizes) - sizes, np.arange(1, len(start) + 1)
        following[firsts + sizes - 1] = firsts
        end, west = start[following], np.repeat(start[firsts, 0], sizes)
        areas = np.add.reduceat((west - (start[:, 0] + end[:, 0]) / 2) * (end[:, 1] - start[:, 1]), firsts)
        forward = np.repeat((areas > 0) == outer, sizes)[:, None]
        edges = np.where(forward, np.hstack([start, end]), np.hstack([end, start]))
        pixels = np.bincount(owners, np.abs(areas) * np.where(outer, 1, -1))
        cuts = firsts[np.searchsorted(owners, np.arange(len(features)))]
        low, high = np.floor(np.minimum.reduceat(start, cuts)), np.ceil(np.maximum.reduceat(start, cuts))
        boxes = np.hstack([low[:, ::-1], (high - low)[:, ::-1]]).tolist()
        return [
            cls(own, Window(*map(int, box)), size)
            for own, box, size in zip(np.split(edges, cuts[1:]), boxes, pixels.tolist())
        ]

    @classmethod
    def from_mask(cls, mask: Array) -> Shape:
        """From the pixels that are True."""
        steps = np.diff(mask.astype(np.int8), axis=1, prepend=0, append=0)
        rows, cols = np.nonzero(steps)
        if not len(rows):
            return cls(np.empty((0, 4)), Window(0, 0, 0, 0), 0.0)
        entering = steps[rows, cols] > 0
        edges = np.column_stack([cols, rows + ~entering, cols, rows + entering]).astype(np.float64)
        window = Window(int(rows.min()), int(cols.min()), int(np.ptp(rows)) + 1, int(np.ptp(cols)))
        return cls(edges, window, float(mask.sum()))

    @classmethod
    def from_source(cls, source: Source) -> Shape:
        """From the pixels above zero, read tile by tile."""
        found = ((tile, cls.from_mask(source.read(tile) > 0)) for tile in source.grid.whole.tiles())
        parts = [
            cls(each.edges + np.tile((tile.col, tile.row), 2), each.window.moved(*tile[:2]), each.pixels)
            for tile, each in found
            if each.pixels
        ]
        if not parts:
            return cls.from_mask(np.zeros((1, 1), bool))
        return cls(
            np.concatenate([p.edges for p in parts]), ShapeSet(parts).window, sum(p.pixels for p in parts)
        )

    def area_on(self, grid: Grid) -> float:
        """In m², with the pixels at its centroid."""
        x0, y0, x1, y1 = (self.edges - np.tile(self.window[1::-1], 2)).T
        # Level edges add nothing to these sums, and a shape from a mask has none.
        moment, area = (y1 - y0) @ (x0 * (2 * y0 + y1) + x1 * (y0 + 2 * y1)), (y1 - y0) @ (x0 + x1)
        row = self.window.row + moment / (3 * area or 1)
        return float(self.pixels * np.prod(grid.spacing_at(np.array(row))))

    def shares(self, window: Window) -> Array:
        """`coverage` of this shape, not to be written to."""
        if self.window.size <= REMEMBERED and window.clipped(self.window) == window:
            return self._own_shares[window.within(self.window)]
        return coverage(self.edges, window)

    @cached_property
    def _own_shares(self) -> Array:
        shares = coverage(self.edges, self.window).copy()
        shares.flags.writeable = False
        return shares

    def on_cells(self, window: Window, factor: int) -> Array:
        """The share that it covers of each cell of `factor` × `factor` pixels, from the window's corner on."""
        edges = (self.edges - (window.col, window.row, window.col, window.row)) / factor
        return coverage(edges, Window(0, 0, -(-window.rows // factor), -(-window.cols // factor)))


def sample_points(shapes: Sequence[Shape]) -> Array:
    """Four columns and four rows for each polygon, at which any quadratic has the same mean as over the polygon."""
    sizes, corners = (
        np.array([len(each.edges) for each in shapes]),
        np.array([s.edges[0, :2] for s in shapes]),
    )
    edges = np.concatenate([each.edges for each in shapes]) - np.repeat(np.tile(corners, 2), sizes, axis=0)
    # Each edge makes a triangle with the first corner.
    x0, y0, x1, y1 = edges.T
    x, y, areas = x0 + x1, y0 + y1, x0 * y1 - x1 * y0
    squares = x * x + x0 * x0 + x1 * x1, x * y + x0 * y0 + x1 * y1, y * y + y0 * y0 + y1 * y1
    moments = np.array([np.ones(len(x)), x / 3, y / 3, *np.divide(squares, 12)])
    total, *sums = np.add.reduceat(moments * areas, np.cumsum(sizes) - sizes, axis=1)
    x, y, xx, xy, yy = sums / np.where(total == 0, 1, total)
    wide = np.sqrt(np.maximum(xx - x * x, DUST))
    slant = (xy - x * y) / wide
    tall = np.sqrt(np.maximum(yy - y * y - slant**2, 0))
    first, second = np.sqrt(2) * np.array([[1], [-1], [0], [0]]), np.sqrt(2) * np.array([[0], [0], [1], [-1]])
    return np.array([corners[:, 0] + x + first * wide, corners[:, 1] + y + first * slant + second * tall])


class ShapeSet:
    """Many shapes, each with a weight, to be read window by window."""

    def __init__(self, shapes: Sequence[Shape], weights: Array | None = None) -> None:
        self.shapes = shapes
        self.weights = np.ones(len(shapes)) if weights is None else weights
        boxes = np.array([shape.window for shape in shapes], np.int64).reshape(-1, 4)
        self._start, self._stop = boxes[:, :2], boxes[:, :2] + boxes[:, 2:]

    @property
    def window(self) -> Window:
        """The bounds of all the shapes."""
        start, stop = self._start.min(0), self._stop.max(0)
        return Window(*start.tolist(), *(stop - start).tolist())

    def touching(self, window: Window) -> Array:
        """Indices of the shapes whose bounds meet the window."""
        near = np.flatnonzero(
            (self._start[:, 0] < window.row + window.rows) & (self._stop[:, 0] > window.row)
        )
        return near[(self._start[near, 1] < window.col + window.cols) & (self._stop[near, 1] > window.col)]

    def bounds_in(self, window: Window) -> Window:
        """The part of the window that the shapes' bounds reach; its size is 0 if they do not."""
        return self._bounds(self.touching(window), window)

    def _bounds(self, chosen: Array, window: Window) -> Window:
        if not len(chosen):
            return Window(window.row, window.col, 0, 0)
        start, stop = self._start[chosen].min(0), self._stop[chosen].max(0)
        return Window(*start.tolist(), *(stop - start).tolist()).clipped(window)

    def coverage(self, window: Window, least: float | None = None) -> Array:
        """Σ weight × share covered, for each pixel, or whether that reaches `least`. Overlapping shapes add up."""
        chosen, kind = self.touching(window), float if least is None else bool
        part = self._bounds(chosen, window)
        if not part.size:
            return np.zeros(window.shape, kind)
        edges = [self.shapes[index].edges for index in chosen]
        found = coverage(
            np.concatenate(edges), part, np.repeat(self.weights[chosen], [len(each) for each in edges]), least
        )
        if part == window:
            return found
        shares: Array = np.zeros(window.shape, kind)
        shares[part.within(window)] = found
        return shares


def coverage(edges: Array, window: Window, weights: Array | None = None, least: float | None = None) -> Array:
    """The share of each pixel inside the edges, or whether it reaches `least`, which is above zero.

    Each piece of edge adds its height to every pixel east of it, and part of it to its own pixel.
    """
    x0, y0, x1, y1 = (edges - (window.col, window.row, window.col, window.row)).T
    low, high = np.maximum(np.minimum(y0, y1), 0), np.minimum(np.maximum(y0, y1), window.rows)
    keep = np.flatnonzero((high > low) & (np.minimum(x0, x1) < window.cols))
    sign = np.sign(y1 - y0) if weights is None else np.sign(y1 - y0) * weights

    owner, row, top, bottom = _cut(low[keep], high[keep], window.rows)
    edge = keep[owner]
    run = (x1[edge] - x0[edge]) / (y1[edge] - y0[edge])
    enter, leave = x0[edge] + (top - y0[edge]) * run, x0[edge] + (bottom - y0[edge]) * run
    west, east = np.minimum(enter, leave), np.maximum(enter, leave)

    owner, col, left, right = _cut(west, east, window.cols)
    width = (east - west)[owner]
    height = (sign[edge] * (bottom - top))[owner] * (right - left + (width == 0)) / (width + (width == 0))
    inside = clamped((left + right) / 2 - col, 0, 1)
    index, size = row[owner] * (window.cols + 3) + col + 1, window.rows * (window.cols + 3)
    index, steps = (
        np.concatenate([index, index + 1]),
        np.concatenate([height * (1 - inside), height * inside]),
    )
    if len(index) * SPARSE < size:
        return _runs(index, steps, window, least)
    shares = np.cumsum(np.bincount(index, steps, size).reshape(window.rows, -1), axis=1, dtype=np.float64)[
        :, 1:-2
    ]
    return _settled(shares, least)


def _settled(shares: Array, least: float | None) -> Array:
    if least is not None:
        return shares >= least
    shares[shares < DUST] = 0
    return shares


def _runs(index: Array, steps: Array, window: Window, least: float | None) -> Array:
    """The same running sums along rows where steps are few: each value is worked out once, and repeated."""
    width = window.cols + 3
    starts = np.arange(window.rows) * width
    places, which = np.unique(np.concatenate([index, starts]), return_inverse=True)
    sums = np.r_[0, np.cumsum(np.bincount(which[: len(index)], steps, len(places)))]
    values = _settled(sums[1:] - sums[np.searchsorted(places, starts)][places // width], least)
    return np.repeat(values, np.diff(places, append=window.rows * width)).reshape(window.rows, width)[:, 1:-2]


def _cut(low: Array, high: Array, size: int) -> tuple[Array, Array, Array, Array]:
    """Cut intervals at the whole numbers 0 to `size`: each piece's interval, cell and two ends."""
    first = clamped(np.floor(low), -1, size).astype(np.intp)
    last = np.maximum(clamped(np.ceil(high) - 1, -1, size).astype(np.intp), first)
    count = last - first + 1
    owner = np.repeat(np.arange(len(low)), count)
    cell = np.arange(len(owner)) + (first - np.cumsum(count) + count)[owner]
    start = np.where(cell == first[owner], low[owner], cell)
    return owner, cell, start, np.where(cell == last[owner], high[owner], cell + 1)


def overlaid(under: Source, shapes: Sequence[Shape], patches: Sequence[Callable[[Window], Array]]) -> Source:
    """`under` with its voids in each shape taken from that shape's patch. Where shapes overlap, the smaller wins."""
    members = ShapeSet(shapes)

    def read(window: Window) -> Array:
        values = under.read(window)
        for index in sorted(members.touching(window).tolist(), key=lambda n: shapes[n].pixels):
            part = shapes[index].window.clipped(window).clipped(under.grid.whole)
            if part.size and np.isnan(view := values[part.within(window)]).any():
                gaps = np.isnan(view) & (coverage(shapes[index].edges, part) > 0)
                if gaps.any():
                    view[gaps] = patches[index](part)[gaps]
        return values

    return Computed(under.grid, read, under.name)
