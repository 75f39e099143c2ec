"""Filling the voids in polygons, by height and by kriging, and what that adds to the error."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..estimation.infill import MOST_SITES, Infill, Site, infill, pooled_variogram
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
# In pixels: a smaller area is only rounding.
DUST = 1e-4
# A polygon is filled by height if this share of it has one.
WITH_HEIGHT = 0.8
# The polygons that the region's curve is drawn from.
MOST_IN_REGION = 40
# The share of the variance from a polygon's curve that is taken to be common to all polygons.
SHARED = 0.25
# Relief finer than these shares of a polygon's width has its own relation to the change.
RELIEF = (0.05, 0.25)
# A void further from any data than this share of a polygon's width is remote: its filling is an extrapolation.
REMOTE = 0.1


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
    """A polygon's `valid` share, the error of filling the rest, and how that was done, in words.

    `remote` is the share that lies far from its data, and `lift` how far its filling lies above their mean, in metres.
    """

    valid: float
    error: VoidError
    how: str
    remote: float = 0.0
    lift: float = 0.0


@dataclass(frozen=True)
class Filling:
    """The difference, that with the polygons' voids filled, and the `gaps` of those that have any, by index."""

    raw: Source
    filled: Source
    method: Voids = Voids.MEAN
    gaps: dict[int, Gap] = field(default_factory=dict)


@dataclass(frozen=True)
class _Cells:
    """A polygon on coarse cells, in pixels: its `whole` area, that `on_grid`, and that with data, the `valid`.

    `with_height` is the area of the voids that the terrain covers.
    """

    window: Window
    factor: int
    whole: Array
    on_grid: Array
    valid: Array
    with_height: Array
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
        with_height = np.maximum(heights[0] - heights[2], 0) if heights else 0 * valid
        profile = profile if profile and profile.span else None
        return cls(window, factor, whole, on_grid, valid, with_height, change, profile)

    @property
    def grid(self) -> CellGrid:
        return CellGrid(self.window[:2], (self.factor, self.factor), (len(self.whole), len(self.whole.T)))

    @property
    def missing(self) -> Array:
        return np.maximum(self.whole - self.valid, 0)

    @property
    def remote(self) -> float:
        """The share of its area that lies far from its data. Scattered voids do not."""
        width = self.whole.sum() ** 0.5 / self.factor
        far = ndimage.distance_transform_edt(self.valid <= DUST) > max(REMOTE * width, 1.5)
        return float(self.whole[far].sum() / self.whole.sum())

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


class _Estimate(NamedTuple):
    """The change on a polygon's cells; its voids' `own` and `shared` variance in m⁶; and the change at any pixels."""

    surface: Array
    own: float
    shared: float
    patch: Callable[[Window], Array]


class _Filler:
    """For the `voided` polygons, by size. The `largest` of all show the region's curve. Safe in any thread."""

    def __init__(
        self,
        data: Source,
        terrain: Source | None,
        voided: Sequence[Shape],
        largest: Sequence[Shape],
        monitor: Monitor,
    ) -> None:
        self._data, self._terrain, self._monitor, self._region = data, terrain, monitor, None
        if terrain is not None:
            read = run_pieces(
                lambda each: _Cells.read(data, terrain, each, monitor).profile, largest, monitor
            )
            self._region = Region.of([each for each in read if each])
        self._sample = [self._prepared(voided[n]) for n in spread_over(len(voided[:200]), MOST_SITES)]
        # Small polygons that have voids borrow the variogram of large ones that have none.
        if not any(cells.site(data, curve).telling for cells, curve in self._sample):
            self._sample += map(self._prepared, largest[:8])
        self._variograms: dict[bool, Sequence[Component]] = {}
        self._pooling = threading.Lock()

    def _prepared(self, shape: Shape) -> tuple[_Cells, Curve | None]:
        cells = _Cells.read(self._data, self._terrain, shape, self._monitor)
        return cells, Curve.of(cells.profile, self._region) if cells.profile else None

    def _variogram(self, *, curved: bool) -> Sequence[Component]:
        """Of what the curves leave, or of the change itself. It is worked out when first needed."""
        with self._pooling:
            if curved not in self._variograms:
                sites = [
                    cells.site(self._data, curve if curved else None)
                    for cells, curve in self._sample
                    if curve or not curved
                ]
                self._variograms[curved] = pooled_variogram(sites, self._monitor)
        return self._variograms[curved]

    def _kriged(self, cells: _Cells, curve: Curve | None, wanted: Array) -> Infill:
        """`wanted` is in pixels."""
        site = cells.site(self._data, curve)
        # With no variogram at all, the void may differ from the mean by as much as the mean itself.
        guess = Component("spherical", site.grid.diagonal, max(float(np.nanmean(cells.change**2)), 1e-8))
        components = self._variogram(curved=curve is not None) or [guess]
        return infill(site, components, wanted * site.grid.pixel**2)

    def _without_curve(self, cells: _Cells, wanted: Array) -> _Estimate:
        found = self._kriged(cells, None, wanted)
        patch = partial(cells.grid.read, found.surface.astype(np.float32))
        return _Estimate(found.surface, found.variance, 0.0, patch)

    def _with_curve(self, cells: _Cells, curve: Curve, heights: Array, terrain: Source) -> _Estimate:
        """Voids that have no height are kriged without it, as it cannot place them."""
        found, grid = self._kriged(cells, curve, cells.with_height), cells.grid
        surface, coefficients = found.surface + curve.regional(heights), found.coefficients[: -len(RELIEF)]
        rest: Array = (surface - curve.at(heights, coefficients)).astype(np.float32)
        plain = _Estimate(surface, 0.0, 0.0, partial(grid.read, surface.astype(np.float32)))
        if (bare := np.maximum(cells.missing - cells.with_height, 0)).sum() > DUST:
            plain = self._without_curve(cells, bare)
            surface = surface + (plain.surface - surface) * bare / np.maximum(cells.missing, DUST)
        shared, elsewhere = SHARED * found.trend_variance, plain.patch

        def patch(window: Window) -> Array:
            values = grid.read(rest, window) + curve.at(terrain.read(window), coefficients)
            return np.where(np.isfinite(values), values, elsewhere(window))

        return _Estimate(surface, plain.own + found.variance - shared, shared, patch)

    def fill(self, shape: Shape, method: Voids) -> tuple[Gap, Callable[[Window], Array]]:
        """Its gap, and what gives the values of its voids."""
        cells, curve = self._prepared(shape)
        if curve and cells.profile and self._terrain and cells.with_height.sum() > DUST:
            how, found = (
                "by height and kriging",
                self._with_curve(cells, curve, cells.profile.height, self._terrain),
            )
        else:
            how, found = "by kriging", self._without_curve(cells, cells.missing)
        surface, own, shared, patch = found
        valid, kriged = cells.valid.sum(), method is Voids.KRIGED
        mean = float(np.nansum(cells.change * cells.valid) / valid)
        # What lies off the grid takes the mean of the rest, as all voids do by the other method.
        covered = np.maximum(cells.on_grid - cells.valid, 0) * kriged
        given = (mean * valid + np.sum(surface * covered)) / (valid + covered.sum())
        miss = float(np.sum((given - surface) * np.maximum(cells.missing - covered, 0)))
        error = VoidError(own**0.5, shared**0.5, miss * self._data.grid.local(cells.window).pixel ** 2)
        how = how if covered.any() else "with their mean"
        share = min(round(float(valid / cells.whole.sum()), 9), 1.0)
        gap = Gap(share, error, how, cells.remote, float(given - mean) / max(1 - share, DUST))
        return gap, patch if kriged else lambda window: np.full(window.shape, mean)


def _fullest(
    data: Source, terrains: Sequence[Source], shapes: Sequence[Shape], monitor: Monitor
) -> Source | None:
    """The one with the most heights in these shapes' voids.

    The two DEMs of a pair cannot stand in for each other there: they differ by the very change that is sought.
    """
    if len(terrains) < 2:
        return next(iter(terrains), None)
    return max(
        terrains, key=lambda each: sum(_Cells.read(data, each, s, monitor).with_height.sum() for s in shapes)
    )


def fill_voids(
    data: Source,
    terrains: Sequence[Source],
    shapes: Sequence[Shape | None],
    method: Voids,
    monitor: Monitor,
) -> Filling:
    """Fill each polygon from its own pixels, by the heights of one of any `terrains`. An empty one stays so."""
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

    by_size, largest = (sorted(each.values(), key=lambda s: -s.pixels) for each in (voided, present))
    terrain = _fullest(data, terrains, by_size[:MOST_IN_REGION], monitor)
    filler = _Filler(data, terrain, by_size, largest[:MOST_IN_REGION], steps["region"])
    done = list(run_pieces(partial(filler.fill, method=method), list(voided.values()), steps["fill"]))
    filled = held(overlaid(data, list(voided.values()), [patch for _, patch in done]), monitor.still())
    return Filling(data, filled, method, {**empty, **{n: gap for n, (gap, _) in zip(voided, done)}})
