"""Filling the voids in polygons, by height and by kriging, and what that adds to the error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..estimation.infill import MOST_SITES, Site, infill, pooled_variogram
from ..grids.cells import CellGrid
from ..grids.grid import Array, Window, block_sums
from ..grids.shapes import Shape, overlaid
from ..grids.sources import Source, by_cells, held
from ..model.components import Component
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..statistics.sampling import spread_over
from .hypsometry import Curve, Profile, Region

MOST_CELLS = 4096
# A polygon is filled by height if this share of it has one.
WITH_HEIGHT = 0.8
# The polygons that the region's curve is drawn from.
MOST_IN_REGION = 40
# The share of the variance from a polygon's curve that is taken to be common to all polygons.
SHARED = 0.25
# Relief finer than these shares of a polygon's width has its own relation to the change.
RELIEF = (0.05, 0.25)


class Voids(IntEnum):
    """The ways to treat voids, in the order of the parameter's options."""

    KRIGED = 0
    MEAN = 1
    NONE = 2


class VoidError(NamedTuple):
    """In m³. Between polygons, `own` errors are independent, and the others add up.

    `miss` is how far the volume lies from the kriged one, where voids were given the mean.
    """

    own: float = 0.0
    shared: float = 0.0
    miss: float = 0.0

    @property
    def sigma(self) -> float:
        """All three together."""
        return math.hypot(*self)

    @classmethod
    def of_sum(cls, parts: Sequence[VoidError]) -> VoidError:
        """Of several polygons together."""
        own, shared, miss = np.reshape(parts, (-1, 3)).T
        return cls(float(np.linalg.norm(own)), float(shared.sum()), float(miss.sum()))


@dataclass(frozen=True)
class Gap:
    """A polygon's `valid` share, the error of filling the rest, and how that was done, in words."""

    valid: float
    error: VoidError
    how: str


@dataclass(frozen=True)
class Filling:
    """The difference, that with the polygons' voids filled, and the `gaps` of those that have any, by index."""

    raw: Source
    filled: Source
    method: Voids = Voids.MEAN
    gaps: dict[int, Gap] = field(default_factory=dict)


@dataclass(frozen=True)
class _Cells:
    """A polygon on coarse cells, in pixels: its `whole` area, that `on_grid`, and that with data, the `valid`."""

    window: Window
    factor: int
    whole: Array
    on_grid: Array
    valid: Array
    change: Array
    profile: Profile | None

    @classmethod
    def read(cls, data: Source, terrain: Source | None, shape: Shape, monitor: Monitor) -> _Cells:
        window = shape.window
        factor = window.factor_within(MOST_CELLS, 256)

        def reduce(tile: Window) -> Array:
            shares, values = shape.shares(tile), data.read(tile)
            inside, valid = np.zeros(tile.shape), shares * np.isfinite(values)
            if (part := tile.clipped(data.grid.whole)).size:
                inside[part.within(tile)] = shares[part.within(tile)]
            layers = [inside, valid, valid * np.nan_to_num(values)]
            if terrain is not None:
                heights = terrain.read(tile)
                has, heights = np.isfinite(heights), np.nan_to_num(heights)
                layers += [each for weights in (shares, valid) for each in (weights * has, weights * heights)]
            return np.array([block_sums(each, factor) for each in layers])

        whole, seen = shape.on_cells(window, factor) * factor**2, window.clipped(data.grid.whole)
        before = (seen.row - window.row) % factor, (seen.col - window.col) % factor
        seen = Window(
            seen.row - before[0], seen.col - before[1], seen.rows + before[0], seen.cols + before[1]
        )
        found = by_cells(seen, reduce, factor, monitor.quiet())
        sums = np.zeros((len(found), *whole.shape))
        place = Window((seen.row - window.row) // factor, (seen.col - window.col) // factor, *found.shape[1:])
        sums[(slice(None), *place.slices)] = found
        on_grid, valid, total, *heights = sums
        change, profile = total / np.where(valid > 0, valid, np.nan), None
        if heights and heights[0].sum() >= WITH_HEIGHT * whole.sum() and heights[2].any():
            nearest = ndimage.distance_transform_edt(heights[0] == 0, return_indices=True)[1]
            height = (heights[1] / np.maximum(heights[0], 1e-30))[tuple(nearest)]
            of_valid = np.where(heights[2] > 0.5 * valid, heights[3] / np.maximum(heights[2], 1e-30), height)
            profile = Profile(height, of_valid, change, valid, whole)
        return cls(
            window, factor, whole, on_grid, valid, change, profile if profile and profile.span else None
        )

    @property
    def missing(self) -> Array:
        return np.maximum(self.whole - self.valid, 0)

    def site(self, data: Source, curve: Curve | None) -> Site:
        """Of the change, less the region's curve, as it would be at each cell's mean height."""
        fill = np.minimum(self.valid / self.factor**2, 1)
        values, grid = (
            np.where(fill >= min(0.25, fill.max() / 2), self.change, np.nan),
            data.grid.local(self.window),
        )
        if curve is None or self.profile is None:
            return Site(grid, self.factor, values, fill, np.ones((1, *fill.shape)))
        heights = self.profile.height
        values = values + curve.first(heights) - curve.first(self.profile.of_valid) - curve.regional(heights)
        # The DEM's own errors tie the change to small hills and hollows, which would pass for the curve's slope.
        width = (self.whole.sum() / self.factor**2) ** 0.5
        relief = [heights - ndimage.gaussian_filter(heights, each * width, mode="nearest") for each in RELIEF]
        basis, priors = np.array([*curve.basis(heights), *relief]), np.r_[curve.priors, [1.0] * len(relief)]
        return Site(grid, self.factor, values, fill, basis, priors)


def _survey(data: Source, shape: Shape) -> tuple[bool, bool]:
    """Whether it has pixels with data, and pixels without."""
    window = shape.window.clipped(data.grid.whole)
    some, gaps = False, window != shape.window
    for tile in window.tiles():
        missing = np.isnan(data.read(tile))
        if tile == shape.window and not missing.any():
            return True, False
        if missing.any() or not some:
            inside = shape.shares(tile) > 0
            some, gaps = some or bool((inside & ~missing).any()), gaps or bool((inside & missing).any())
        if some and gaps:
            break
    return some, gaps


@dataclass(frozen=True)
class _Filler:
    data: Source
    terrain: Source | None
    method: Voids
    region: Region | None
    monitor: Monitor

    def prepared(self, shape: Shape) -> tuple[_Cells, Curve | None, Site]:
        cells = _Cells.read(self.data, self.terrain, shape, self.monitor)
        curve = Curve.of(cells.profile, self.region) if cells.profile else None
        return cells, curve, cells.site(self.data, curve)

    def fill(
        self, shape: Shape, variograms: Sequence[Sequence[Component]]
    ) -> tuple[Gap, Callable[[Window], Array]]:
        """`variograms` are for polygons without a curve, and with one."""
        cells, curve, site = self.prepared(shape)
        pixel, valid = site.grid.dx * site.grid.dy, cells.valid.sum()
        mean = float(np.nansum(cells.change * cells.valid) / valid)
        # With no variogram at all, the void may differ from the mean by as much as the mean itself.
        size = max(float(np.nanmean(cells.change**2)), 1e-8)
        guess = Component("spherical", site.grid.diagonal, size)
        found = infill(site, variograms[curve is not None] or [guess], cells.missing * pixel)
        surface = rest = found.surface
        coefficients = found.coefficients[: -len(RELIEF)]
        if curve and cells.profile:
            surface = surface + curve.regional(cells.profile.height)
            rest = surface - curve.at(cells.profile.height, coefficients)
        kriged = self.method is Voids.KRIGED
        # What lies off the grid takes the mean of the rest, as all voids do by the other method.
        covered = np.maximum(cells.on_grid - cells.valid, 0) * kriged
        given = (mean * valid + np.sum(surface * covered)) / (valid + covered.sum())
        miss = float(np.sum((given - surface) * np.maximum(cells.missing - covered, 0))) * pixel
        shared = SHARED * found.trend_variance * (curve is not None)
        error = VoidError((found.variance - shared) ** 0.5, shared**0.5, miss)
        how = "by height and kriging" if curve else "by kriging"
        gap = Gap(
            min(round(float(valid / cells.whole.sum()), 9), 1.0),
            error,
            how if covered.any() else "with their mean",
        )
        grid, terrain = (
            CellGrid(cells.window[:2], (cells.factor,) * 2, (len(surface), len(surface.T))),
            self.terrain,
        )
        surface, rest = surface.astype(np.float32), rest.astype(np.float32)

        def patch(window: Window) -> Array:
            if not kriged:
                return np.full(window.shape, mean)
            values = grid.read(surface, window)
            if curve is None or terrain is None:
                return values
            by_height = grid.read(rest, window) + curve.at(terrain.read(window), coefficients)
            return np.where(np.isfinite(by_height), by_height, values)

        return gap, patch


def fill_voids(
    data: Source,
    terrain: Source | None,
    shapes: Sequence[Shape | None],
    method: Voids,
    monitor: Monitor,
) -> Filling:
    """Fill each polygon from its own pixels. One with no data at all stays empty."""
    steps = monitor.steps(look=1, region=1, fill=4)
    present = {n: each for n, each in enumerate(shapes) if each and each.window.clipped(data.grid.whole).size}
    if method is Voids.NONE:
        return Filling(data, data, method)
    looked = list(run_pieces(partial(_survey, data), list(present.values()), steps["look"], threads=False))
    voided = {n: shape for (n, shape), each in zip(present.items(), looked) if all(each)}
    # A neighbour's filling may reach into an empty polygon, which is no measurement of it.
    empty = {n: Gap(0.0, VoidError(), "") for n, (some, _) in zip(present, looked) if not some}
    present = {n: shape for n, shape in present.items() if n not in empty}
    if not voided:
        return Filling(data, data, method)

    filler = _Filler(data, terrain, method, None, monitor)
    largest = sorted(present.values(), key=lambda each: -each.pixels)[:MOST_IN_REGION]
    if terrain is not None:
        read = run_pieces(
            lambda each: _Cells.read(data, terrain, each, monitor).profile, largest, steps["region"]
        )
        filler = replace(filler, region=Region.of([each for each in read if each]))
    by_size = sorted(voided.values(), key=lambda each: -each.pixels)[:200]
    sample = [filler.prepared(by_size[n]) for n in spread_over(len(by_size), MOST_SITES)]
    # Small polygons that have voids borrow the variogram of large ones that have none.
    if not any(site.telling for *_, site in sample):
        sample += [filler.prepared(each) for each in largest[:8]]
    variograms = [
        pooled_variogram([site for _, curve, site in sample if (curve is not None) == kind], monitor)
        for kind in (False, True)
    ]
    done = list(
        run_pieces(lambda shape: filler.fill(shape, variograms), list(voided.values()), steps["fill"])
    )
    filled = held(overlaid(data, list(voided.values()), [patch for _, patch in done]), monitor.still())
    return Filling(data, filled, method, {**empty, **{n: gap for n, (gap, _) in zip(voided, done)}})
