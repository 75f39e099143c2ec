"""One pile's volume over each base, and its error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..estimation.infill import MOST_SITES, Infill, Site, infill, pooled_variogram
from ..grids.grid import Array, Window, block_sums
from ..grids.shapes import Shape, ShapeSet
from ..grids.sources import Source
from ..linear.aligned_sums import convolved
from ..model.components import Component, signed_covariance
from ..model.errors import Errors
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..statistics.sampling import spread_over
from .bases import Base, through_toe
from .ground import SPREADS, STEEP, STEP, Floor, find_floor, local_planes, toe_as_floor
from .machines import find_machines
from .surroundings import Surroundings, read_surroundings

LEAST_VALID = 0.5
# The ring is widened until its ground is this share of the pile's area.
ENOUGH_GROUND = 0.15
# In σ of the base: a cell this far above or below it is surely so.
CLEAR = 3.0
# The σ of a bank under the pile, as a share of its volume if it went on.
WEDGE = 0.7


class Sigmas(NamedTuple):
    """In m³: of the kriged `ground`, the `dem` and the `voids`, and how far the volume lies from the kriged one."""

    ground: float = 0.0
    dem: float = 0.0
    voids: float = 0.0
    miss: float = 0.0

    @property
    def total(self) -> float:
        """All together."""
        return float(np.linalg.norm(self))

    @property
    def by_cause(self) -> Array:
        """Of the base, the DEM and the voids."""
        return np.array([np.hypot(self.ground, self.miss), self.dem, self.voids])


class Section(NamedTuple):
    """A pile and a margin on cells of `factor` pixels: its `top`, its `base` and σ, and what is `inside`."""

    window: Window
    factor: int
    top: Array
    base: Array
    sigma: Array
    inside: Array


@dataclass(frozen=True)
class Pile:
    """The `volumes` in m³ over each base that applies, and the rest for the chosen one.

    `sides` are the volumes above and below it, each followed by its σ. Of the toe, a share is `open` on ground and one
    is `raised` off it. `machines` is the volume that was taken off. `shared` lies in toes that come earlier.
    """

    valid: float
    volumes: dict[Base, float] = field(default_factory=dict)
    volume: float = np.nan
    sigmas: Sigmas = field(default_factory=Sigmas)
    sides: tuple[float, float, float, float] = (np.nan,) * 4
    height: float = np.nan
    open: float = 0.0
    raised: float = 0.0
    machines: float = 0.0
    shared: tuple[float, float] = (0.0, 0.0)
    unlevel: bool = False
    section: Section | None = field(default=None, repr=False)


class _Found(NamedTuple):
    around: Surroundings
    floor: Floor | None

    @property
    def ground(self) -> Site | None:
        heights, floor = self.around.heights, self.floor
        return self.around.site(np.where(floor.cells, heights - floor.plane, np.nan), 0.3) if floor else None


def _or_guess(components: Sequence[Component], site: Site) -> Sequence[Component]:
    """With too few cells for any variogram, ground far off may differ by ten times the variance that they show."""
    return components or [
        Component("exponential", site.grid.diagonal, 10 * float(np.nanvar(site.values)) + 1e-8)
    ]


class Surveyor:
    """Measures the piles of one yard, which share the shape of the ground's variogram. Safe in any thread."""

    def __init__(self, dem: Source, errors: Errors | None, toes: Sequence[Shape], monitor: Monitor) -> None:
        self._dem, self._errors, self._toes, self._monitor = dem, errors, ShapeSet(toes), monitor.quiet()
        steps, by_size = monitor.steps(read=2, fit=1), sorted(toes, key=lambda each: -each.pixels)
        sample = [by_size[n] for n in spread_over(len(toes), MOST_SITES)]
        self._sample = dict(zip(sample, run_pieces(self._find, sample, steps["read"])))
        sites = [site for each in self._sample.values() if (site := each.ground)]
        self._variogram = pooled_variogram(sites, steps["fit"])

    def _find(self, shape: Shape) -> _Found:
        tried = []
        for wider in (1, 3):
            around = read_surroundings(self._dem, self._errors, shape, self._toes, wider, self._monitor)
            if around.measured.sum() < LEAST_VALID * around.inside.sum():
                return _Found(around, None)
            tried.append(_Found(around, floor := find_floor(around)))
            if floor and floor.cells.sum() >= ENOUGH_GROUND * around.inside.sum():
                break
        return next((each for each in tried[::-1] if each.floor), None) or _Found(
            tried[0].around, toe_as_floor(tried[0].around)
        )

    @cached_property
    def _surface_variogram(self) -> Sequence[Component]:
        """Of the piles themselves, for their voids."""
        arounds = [each.around for each in self._sample.values()]
        return pooled_variogram([_surface(each, each.heights) for each in arounds], self._monitor)

    def _top(self, around: Surroundings) -> tuple[Array, float, float]:
        """Each cell's height with no voids or machines, the σ of the volume from that, and the machines' volume."""
        machines, inside, cell = find_machines(around), around.inside, around.size**2
        heights = np.where(machines, np.nan, around.heights)
        variance, missing = 0.0, np.isnan(heights) & (inside > 0)
        if missing.any():
            near, *_, share = local_planes(heights, np.isfinite(heights), 1.0)
            heights = np.where(np.isnan(heights) & (share > 0.6), near, heights)
            missing &= np.isnan(heights)
        if missing.any():
            site = _surface(around, heights)
            wanted = block_sums(inside * missing, around.joined) * cell
            found = infill(site, _or_guess(self._surface_variogram, site), wanted)
            heights, variance = np.where(missing, around.spread(found.surface), heights), found.variance
        taken = float(np.nansum((inside * (around.heights - heights))[machines])) * cell
        top = np.where(np.isfinite(around.tops) & ~machines, around.tops, heights)
        return top, float(np.hypot(variance**0.5, taken / 4)), taken

    def _dem_sigma(self, around: Surroundings, ground: Infill | None) -> float:
        """Of the top, less what the base takes up of the same error. Without `ground`, the base is exact."""
        if self._errors is None:
            return 0.0
        joined, grid = around.joined if ground else 1, around.grid
        weights = block_sums(around.inside, joined) * around.size**2 - (ground.weights if ground else 0)
        gain = block_sums(around.gain, joined) / np.maximum(block_sums(around.filled > 0, joined), 1)
        gain[gain == 0], variance = np.mean(around.gain[around.filled > 0]), 0.0
        for components, each in zip(self._errors.parts, (weights * gain, weights)):
            if components:
                table = signed_covariance(components, grid.dx, grid.dy, around.factor * joined, *each.shape)
                variance += float(np.sum(each * convolved(table, each)))
        return max(variance, 0) ** 0.5

    def measure(self, shape: Shape, base: Base, level: float | None, earlier: Sequence[Shape] = ()) -> Pile:
        """Over `base`, and the others beside it. `earlier` are the toes before it that it overlaps."""
        found = self._sample.get(shape) or self._find(shape)
        (around, floor), site = found, found.ground
        inside, valid = around.inside, min(round(float(around.measured.sum() / around.inside.sum()), 6), 1.0)
        if valid < LEAST_VALID or (floor is None and not (base is Base.LEVEL and self._errors)):
            return Pile(valid)
        (top, of_voids, machines), areas = self._top(around), inside * around.size**2
        bases = {} if level is None else {Base.LEVEL: np.full(inside.shape, level)}
        ground, band, sigmas = None, np.zeros(inside.shape), Sigmas(voids=of_voids)
        if floor and site:
            ground = infill(
                site, _or_guess(self._variogram, site), block_sums(areas, around.joined), mapped=True
            )
            bases.update(
                {Base.KRIGED: floor.plane + around.spread(ground.surface), **through_toe(around, floor)}
            )
            band = np.abs(around.spread(ground.sigma))
        volumes = {
            key: float(np.sum((areas * (top - each))[inside > 0])) for key, each in sorted(bases.items())
        }

        unlevel = False
        if floor and ground and not (base is Base.LEVEL and self._errors):
            # A toe that is taken as ground lies up the pile's side, by about half a cell.
            doubt = floor.assumed * (floor.spread + STEEP * around.size)
            miss = volumes[base] - volumes[Base.KRIGED]
            # A level that is not the yard's defines the volume, and is no guess at the ground.
            unlevel = base is Base.LEVEL and abs(miss) / areas.sum() > STEP + SPREADS * floor.spread
            sigma = float(np.linalg.norm([ground.variance**0.5, doubt * areas.sum(), WEDGE * floor.wedge]))
            sigmas = sigmas._replace(ground=sigma, miss=0.0 if unlevel else miss)
        sigmas = sigmas._replace(dem=self._dem_sigma(around, None if base is Base.LEVEL else ground))

        above = np.where(inside > 0, top - bases[base], 0)
        noise = band if base is Base.KRIGED or not floor else np.median(band[floor.cells])
        twice = np.minimum(inside, sum(each.on_cells(around.window, around.factor) for each in earlier))
        return Pile(
            valid, volumes, volumes[base], sigmas, _sides(above, areas, CLEAR * noise, sigmas.total),
            float(above.flat[np.argmax(above * np.sign(volumes[base]))]),
            *(_toe(around, floor, bases[Base.KRIGED]) if floor else (0.0, 0.0)), machines,
            (float(np.sum(twice * above)) * around.size**2, float(twice.sum() / inside.sum())), unlevel,
            _section(around, top, bases[base], band * (base is Base.KRIGED)),
        )  # fmt: skip


def _surface(around: Surroundings, heights: Array) -> Site:
    return around.site(np.where(around.distance <= 2 * around.joined, heights, np.nan), 0.9)


def _toe(around: Surroundings, floor: Floor, base: Array) -> tuple[float, float]:
    """The shares of the toe that have ground close by, and that run above or below it outside other toes."""
    if floor.assumed:
        return 0.0, 0.0
    radius = around.factor * (around.inside.sum() / np.pi) ** 0.5
    away = ndimage.distance_transform_edt(~floor.cells)[around.rim] * around.factor
    off = around.free & ~floor.cells & (np.abs(around.heights - base) > STEP / 2 + 2 * floor.spread)
    return float(np.mean(away <= max(0.4 * radius, 4, 2 * around.factor))), float(np.mean(off[around.rim]))


def _sides(above: Array, areas: Array, clear: Array, sigma: float) -> tuple[float, float, float, float]:
    """What is not clearly above or below the base goes whole to the side of its sum."""
    high, low = above > clear, above < -clear
    gain, loss, rest = (float(np.sum((above * areas)[each])) for each in (high, low, ~(high | low)))
    of_gain, of_loss = (sigma * float(areas[~each].sum() / areas.sum()) for each in (low, high))
    return gain + max(rest, 0), of_gain, loss + min(rest, 0), of_loss


def _section(around: Surroundings, top: Array, base: Array, sigma: Array) -> Section:
    rows, cols = np.nonzero(around.inside > 0)
    box = Window(int(rows.min()), int(cols.min()), int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)
    box = box.grown(max(box.rows // 10, box.cols // 10, 3)).clipped(Window(0, 0, *top.shape))
    window = Window(*(each * around.factor for each in box)).moved(*around.window[:2])
    layers = (each[box.slices].astype(np.float32) for each in (top, base, sigma, around.inside))
    return Section(window, around.factor, *layers)
