"""Two DEMs on their stable ground, and trials of one moved onto the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import DEFAULT_SEED
from ..estimation.differences import StableDifferences, rounding_step, stable_differences
from ..estimation.impostors import require_one_place
from ..estimation.screening import Screening, cell_size, find_water, screen
from ..grids.grid import Array, Grid
from ..grids.plane import plane_over
from ..grids.sources import Computed, Source, combined
from ..grids.stable import Ground, LeftOut, StableMask, on_stable
from ..grids.tiles import kept
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.robust import robust_spread
from ..statistics.sampling import sample_tiles
from .plane import SUPPORT, Plane, fit_plane
from .shift import NO_SHIFT, Shift, measure_shift
from .tiles import StableTiles

# The shift is measured again if screening takes out this share of the cells.
MUCH_CHANGE = 0.05
# A shift of over so many pixels is a chance match if it multiplies the misfit of all the ground by this, and does not
# divide that of stable terrain by as much.
FAR, BELIED = 2.0, 2.0


@dataclass(frozen=True)
class AlignOptions:
    """What to correct. Without `offset`, heights are neither raised nor tilted. `auto_stable` screens.

    With `keep_noise`, no term is taken that only smooths one DEM.
    """

    shift: bool = True
    tilt: bool = True
    offset: bool = True
    reference_is_newer: bool = False
    seed: int = DEFAULT_SEED
    auto_stable: bool = True
    systematic: bool = True
    keep_noise: bool = False


@dataclass(frozen=True)
class Trial:
    """The DEM moved by a shift, its difference, the plane in that, and a sample of what is left on stable terrain.

    `step` is what that is rounded to, or 0.
    """

    shift: Shift
    moved: Source
    difference: Source
    plane: Plane | None
    left: Array
    step: float = 0.0

    @property
    def spread(self) -> float:
        """The NMAD of what is left."""
        return robust_spread(self.left, self.step)

    def levelled(self, source: Source, name: str) -> Source:
        """The DEM or the difference, less the plane."""
        grid, plane = source.grid, np.zeros(3) if self.plane is None else self.plane.coefficients
        return Computed(grid, lambda window: source.read(window) - plane_over(plane, grid, window), name)


@dataclass(frozen=True)
class Pair:
    """The two DEMs, held in memory if small, and their differences on stable terrain `before` alignment."""

    dem: Source
    unmoved: Source
    reference: Source
    mask: StableMask
    before: StableDifferences
    options: AlignOptions

    def without(self, left_out: LeftOut | None, monitor: Monitor) -> Pair:
        """With less stable ground."""
        if left_out is None:
            return self
        mask = self.mask.without(left_out).held(self.dem.grid)
        before = stable_differences(
            self.before.unmasked, mask, [self.dem, self.reference], self.options.seed, monitor
        )
        return replace(self, mask=mask, before=before)

    def dry(self, water: Array | None, monitor: Monitor) -> Pair:
        """Without the cells that `find_water` gave."""
        size = cell_size(self.dem.grid)
        return self.without(None if water is None else LeftOut(water, (0, 0), (size, size)), monitor)

    def shift(self, monitor: Monitor) -> Shift:
        """As measured, if one is wanted."""
        if not self.options.shift:
            return NO_SHIFT
        copied = self.before.copied
        ground = on_stable(
            self.reference if copied is None else combined(np.add, self.reference, copied), self.mask
        )
        found = measure_shift(self.unmoved, ground, self.options.seed, monitor)
        if np.hypot(*found.pixels) <= FAR:
            return found
        ratio = partial(self.misfit_ratio, self.unmoved, self.unmoved.shifted(*found.pixels))
        return replace(found, belied=ratio() > BELIED and ratio(stable=True) > 1 / BELIED)

    def misfit_ratio(self, before: Source, after: Source, *, stable: bool = False) -> float:
        """What a motion of the DEM multiplies its detail's misfit by: on all the ground, or on `stable` terrain."""
        ground = self.before.source if stable else self.before.unmasked
        return StableTiles(ground, None, self.options.seed, Monitor()).misfit_ratio(
            before, after, self.reference
        )

    def moved(self, shift: Shift, monitor: Monitor) -> Source:
        """The DEM, shifted."""
        rows, cols = shift.pixels
        return (
            kept(self.dem.shifted(rows, cols, cubic=shift.cubic), monitor.still())
            if rows or cols
            else self.unmoved
        )

    def tiles(self, dem: Source, *, stable: bool = True) -> tuple[Array, Array]:
        """The same few tiles of a DEM and of the reference: on `stable` terrain, or on all that both have."""
        ground = self.before.source if stable else self.before.unmasked
        windows, both = sample_tiles(ground, 96, 24, self.options.seed, Monitor())
        return np.array([dem.read(each) for each in windows]) + 0 * both, np.array(
            [self.reference.read(each) for each in windows]
        ) + 0 * both

    def trial(self, shift: Shift, moved: Source, monitor: Monitor) -> Trial:
        """The plane under a DEM that was `moved` by about this shift."""
        options, copied, windows = self.options, self.before.copied, self.before.windows
        difference = combined(np.subtract, moved, self.reference)
        if copied is not None:
            difference = combined(np.add, difference, combined(np.add, copied, copied.shifted(*shift.pixels)))
        stable = on_stable(difference, self.mask)
        values = np.array([stable.read(each) for each in windows])
        # A shift of a small part of a pixel leaves whole metres nearly whole.
        step = self.before.step and rounding_step(values)
        plane = fit_plane(stable, step, options.seed, monitor, tilt=options.tilt and options.offset)
        if plane is None:
            return Trial(shift, moved, difference, None, np.empty(0))
        plane = plane if options.offset else replace(plane, coefficients=np.zeros(3))
        left = [
            each - plane_over(plane.coefficients, stable.grid, window)
            for each, window in zip(values, windows)
        ]
        return Trial(shift, moved, difference, plane, finite_sample(left), step)


def screened(pair: Pair, monitor: Monitor) -> tuple[Pair, Shift, Source, Screening]:
    """The pair without water and change, its shift, the DEM moved by that, and what was left out.

    Water goes first, since it would hide the relief. Change shows only once the DEMs are on top of each other.
    """
    steps, grid, auto = (
        monitor.steps(water=1, shift=8, change=4, again=1),
        pair.dem.grid,
        pair.options.auto_stable,
    )
    water = find_water([pair.unmoved, pair.reference], pair.before, steps["water"]) if auto else None
    dry = pair.dry(water, monitor.quiet())
    found = dry.shift(steps["shift"])
    shift = _supported(found, grid, monitor.quiet())
    moved = pair.moved(shift, monitor)
    # Stable terrain alone may be too narrow to show the hills, and all the ground too much changed.
    require_one_place(
        (pair.dem.name, pair.reference.name), (dry.tiles(moved, stable=each) for each in (True, False))
    )
    screening = screen(moved, pair.reference, pair.mask, water, steps["change"]) if auto else Screening()
    pair = pair.without(screening.left_out, monitor.still())
    if screening.share(Ground.ROUGH, Ground.CHANGED) > MUCH_CHANGE:
        found = pair.shift(steps["again"])
        moved = pair.moved(_supported(found, grid, monitor.quiet()), monitor)
    return pair, _supported(found, grid, monitor) if pair.options.shift else NO_SHIFT, moved, screening


def finite_sample(arrays: Sequence[Array], most: int = 300_000) -> Array:
    """Up to so many of their finite values."""
    values = np.concatenate([each[np.isfinite(each)] for each in arrays])
    return values[:: -(-len(values) // most) | 1]


def _supported(shift: Shift, grid: Grid, monitor: Monitor) -> Shift:
    """The shift if the data support it; else none, with the reason in the log."""

    if not shift.directions:
        monitor.warn(
            "The horizontal shift cannot be measured, and is left out: the stable terrain is flat or one plane, or "
            "the DEMs show no relief in common.",
            "shift-unmeasured",
        )
        return NO_SHIFT
    if shift.belied:
        length = rounded(np.hypot(*grid.to_metres @ shift.pixels), 2)
        monitor.warn(
            f"Stable terrain calls for a horizontal shift of {length} m, but the rest of the relief fits far worse "
            "with it, so it is left out.",
            "alignment-weak",
            "The stable terrain may be water, canopy or filled voids. Choose bare ground with some relief.",
        )
        return NO_SHIFT
    error = float(np.sqrt(np.trace(shift.covariance)))
    if shift.pixels @ np.linalg.inv(shift.covariance + 1e-7 * np.eye(2)) @ shift.pixels < SUPPORT:
        monitor.info(
            f"The horizontal shift is left out: at {np.hypot(*shift.pixels) * grid.dx:.2g} m, it is within "
            f"its own uncertainty (σ = {error * grid.dx:.2g} m)."
        )
        return replace(NO_SHIFT, dropped=shift)
    if shift.directions == 1:
        monitor.warn(
            "The relief runs one way, so the shift along it cannot be measured and is left out.",
            "shift-unmeasured",
        )
    if error > 0.5:
        monitor.warn(
            f"The horizontal shift is weakly known (σ = {error:.1f} pixels).",
            "alignment-weak",
            "More stable relief would help.",
        )
    return shift
