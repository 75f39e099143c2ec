"""Aligning a DEM to a reference: shift, offset and tilt, each only where the data support it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import DEFAULT_SEED
from ..estimation.differences import LEAST_PIXELS, StableDifferences, rounding_step, stable_differences
from ..estimation.impostors import require_heights, require_one_place
from ..estimation.screening import cell_size, find_water, screen
from ..estimation.units import require_one_unit
from ..grids import terrain
from ..grids.grid import Array, Grid, block_means
from ..grids.plane import plane_over
from ..grids.sources import Computed, Source, combined, held, multiplied, overview
from ..grids.stable import Ground, LeftOut, StableMask, on_stable
from ..model.record import AlignmentRecord
from ..runtime.monitor import Monitor
from ..statistics.robust import robust_spread
from ..statistics.sampling import sample_tiles
from .plane import SUPPORT, Plane, fit_plane
from .shift import NO_SHIFT, Shift, measure_shift

GRADIENT_CELLS = 32
NOTABLE_OFFSET = 10.0
# The shift is measured again if screening takes out this share of the cells.
MUCH_CHANGE = 0.05


@dataclass(frozen=True)
class AlignOptions:
    """What to correct. Without `offset`, heights are neither raised nor tilted. `auto_stable` screens."""

    shift: bool = True
    tilt: bool = True
    offset: bool = True
    reference_is_newer: bool = False
    seed: int = DEFAULT_SEED
    auto_stable: bool = True


@dataclass(frozen=True)
class Alignment:
    """An aligned DEM, computed as it is read, and what was done to it.

    `difference` and `unaligned` are the elevation change with and without the alignment. `tilt` is
    the correction's rise per metre east and north. `resampling` is empty if the DEM was not moved.
    The NMADs are of stable terrain, in metres; `before` and `after` are samples of it. `mask` is that terrain after
    screening, and `ground` the class of every pixel.
    """

    dem: Source
    difference: Source
    unaligned: Source
    record: AlignmentRecord
    tilt: tuple[float, float]
    resampling: str
    nmad_before: float
    nmad_after: float
    stable_pixels: int
    before: Array
    after: Array
    mask: StableMask
    ground: Source


@dataclass(frozen=True)
class _Trial:
    """The DEM moved by a shift, its difference, the plane in that, and a sample of what is left on stable terrain.

    `step` is what that is rounded to, or 0.
    """

    shift: Shift
    moved: Source
    difference: Source
    plane: Plane | None
    left: Array
    step: float = 0.0


@dataclass(frozen=True)
class _Pair:
    """The two DEMs, held in memory if small, and their differences on stable terrain `before` alignment."""

    dem: Source
    unmoved: Source
    reference: Source
    mask: StableMask
    before: StableDifferences
    options: AlignOptions

    def without(self, left_out: LeftOut | None, monitor: Monitor) -> _Pair:
        if left_out is None:
            return self
        mask = self.mask.without(left_out).held(self.dem.grid)
        before = stable_differences(
            self.before.unmasked, mask, [self.dem, self.reference], self.options.seed, monitor
        )
        return replace(self, mask=mask, before=before)

    def shift(self, monitor: Monitor) -> Shift:
        if not self.options.shift:
            return NO_SHIFT
        copied = self.before.copied
        ground = on_stable(
            self.reference if copied is None else combined(np.add, self.reference, copied), self.mask
        )
        return measure_shift(self.unmoved, ground, self.options.seed, monitor)

    def moved(self, shift: Shift, monitor: Monitor) -> Source:
        rows, cols = shift.pixels
        return (
            held(self.dem.shifted(rows, cols, cubic=shift.cubic), monitor.still())
            if rows or cols
            else self.unmoved
        )

    def tiles(self, dem: Source) -> tuple[Array, Array]:
        """The same few tiles of a DEM and of the reference, on stable terrain."""
        windows, both = sample_tiles(self.before.source, 96, 24, self.options.seed, Monitor())
        return np.array([dem.read(each) for each in windows]) + 0 * both, np.array(
            [self.reference.read(each) for each in windows]
        ) + 0 * both

    def trial(self, shift: Shift, moved: Source, monitor: Monitor) -> _Trial:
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
            return _Trial(shift, moved, difference, None, np.empty(0))
        plane = plane if options.offset else replace(plane, coefficients=np.zeros(3))
        left = [
            each - plane_over(plane.coefficients, stable.grid, window)
            for each, window in zip(values, windows)
        ]
        return _Trial(shift, moved, difference, plane, _finite(left), step)


def _screened(pair: _Pair, monitor: Monitor) -> tuple[_Pair, Shift, Source, LeftOut | None]:
    """The pair without water and change, its shift, the DEM moved by that, and what was left out.

    Water goes first, since it would hide the relief. Change shows only once the DEMs are on top of each other.
    """
    steps, grid, auto = (
        monitor.steps(water=1, shift=8, change=4, again=1),
        pair.dem.grid,
        pair.options.auto_stable,
    )
    water = find_water([pair.unmoved, pair.reference], pair.before, steps["water"]) if auto else None
    size = cell_size(grid)
    dry = pair.without(None if water is None else LeftOut(water, (0, 0), (size, size)), monitor.quiet())
    found = dry.shift(steps["shift"])
    shift = _supported(found, grid, monitor.quiet())
    moved = pair.moved(shift, monitor)
    require_one_place((pair.dem.name, pair.reference.name), dry.tiles(moved))
    left_out = screen(moved, pair.reference, pair.mask, water, steps["change"]) if auto else None
    pair = pair.without(left_out, monitor.still())
    if left_out is not None and np.mean(left_out.classes > Ground.WATER) > MUCH_CHANGE:
        found = pair.shift(steps["again"])
        moved = pair.moved(_supported(found, grid, monitor.quiet()), monitor)
    return pair, _supported(found, grid, monitor) if pair.options.shift else NO_SHIFT, moved, left_out


def align(
    dem: Source, reference: Source, mask: StableMask, options: AlignOptions, monitor: Monitor
) -> Alignment:
    """Align `dem` to `reference`, both on one grid. The DEM is resampled once, or not at all."""
    steps = monitor.steps(dem=2, reference=2, sample=3, shift=58, plane=30, retry=2, record=3)
    unmoved, reference = held(dem, steps["dem"]), held(reference, steps["reference"])
    raw = combined(np.subtract, unmoved, reference)
    pair = _Pair(
        dem,
        unmoved,
        reference,
        mask,
        stable_differences(raw, mask, [dem, reference], options.seed, steps["sample"]),
        options,
    )
    require_heights((dem.name, reference.name), pair.tiles(unmoved), dem.grid)
    _check_units(unmoved, reference, pair.before)
    pair, shift, moved, left_out = _screened(pair, steps["shift"])

    trial, values = pair.trial(shift, moved, steps["plane"]), _finite([pair.before.values])
    nmad_before = robust_spread(values, pair.before.step)
    if shift.pixels.any() and (
        len(trial.left) < LEAST_PIXELS or robust_spread(trial.left, trial.step) > nmad_before
    ):
        monitor.info("The horizontal shift is left out: it would widen the spread on stable terrain.")
        trial = pair.trial(NO_SHIFT, unmoved, steps["retry"])
    plane, shift, grid = trial.plane, trial.shift, dem.grid
    if plane is None:
        raise mask.too_little([dem, reference], 0, LEAST_PIXELS, monitor)
    if plane.verdict:
        monitor.info(f"The tilt is left out: {plane.verdict}.")

    sign, (_, east, north) = -1 if options.reference_is_newer else 1, (-plane.coefficients).tolist()
    difference = multiplied(_levelled(trial.difference, plane, "difference"), sign)
    record = replace(_record(shift, plane, reference, steps["record"]), offset=options.offset)
    if left_out is not None:
        record = replace(record, screened=left_out.classes, screened_cell=left_out.cell[0] / plane.factor)
    result = Alignment(
        _levelled(trial.moved, plane, dem.name),
        difference,
        multiplied(raw, sign),
        replace(record, witness=tuple(record.probe(difference).tolist())),
        (east / (grid.cols * grid.dx), north / (grid.rows * grid.dy)),
        ("cubic convolution" if shift.cubic else "bilinear interpolation") if shift.pixels.any() else "",
        nmad_before,
        robust_spread(trial.left, trial.step) if east or north or shift.pixels.any() else nmad_before,
        int(plane.stable.sum()),
        sign * values,
        sign * trial.left,
        pair.mask,
        mask.classes(left_out, difference),
    )
    _report(result, monitor)
    return result


def _levelled(source: Source, plane: Plane, name: str) -> Source:
    grid = source.grid
    return Computed(
        grid, lambda window: source.read(window) - plane_over(plane.coefficients, grid, window), name
    )


def _finite(arrays: Sequence[Array], most: int = 300_000) -> Array:
    values = np.concatenate([each[np.isfinite(each)] for each in arrays])
    return values[:: -(-len(values) // most) | 1]


def _check_units(dem: Source, reference: Source, stable: StableDifferences) -> None:
    heights = np.array(
        [
            _finite([source.read(w) + 0 * v for w, v in zip(stable.windows, stable.values)], 10_000)
            for source in (dem, reference)
        ]
    )
    require_one_unit((dem.name, reference.name), *heights)


def _supported(shift: Shift, grid: Grid, monitor: Monitor) -> Shift:
    """The shift if the data support it; else none, with the reason in the log."""

    if not shift.directions:
        monitor.warn(
            "The horizontal shift cannot be measured, and is left out: the stable terrain is flat or one plane, or "
            "the DEMs show no relief in common.",
            "shift-unmeasured",
        )
        return NO_SHIFT
    error = float(np.sqrt(np.trace(shift.covariance)))
    if shift.pixels @ np.linalg.inv(shift.covariance + 1e-7 * np.eye(2)) @ shift.pixels < SUPPORT:
        monitor.info(
            f"The horizontal shift is left out: at {np.hypot(*shift.pixels) * grid.dx:.2g} m, it is within "
            f"its own uncertainty (σ = {error * grid.dx:.2g} m)."
        )
        return NO_SHIFT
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


def _record(shift: Shift, plane: Plane, reference: Source, monitor: Monitor) -> AlignmentRecord:
    grid = reference.grid
    to_metres = np.array([[0, grid.dx], [-grid.dy, 0]])
    gradient = np.zeros((2, 1, 1))
    if shift.pixels.any():
        heights = np.pad(overview(reference, monitor, max(plane.stable.shape)), 1, constant_values=np.nan)
        cell = -(-max(grid.whole.shape) // max(plane.stable.shape))
        rise = terrain.horn_gradient(
            terrain.rises(terrain.neighbourhoods(heights)), cell * grid.dx, cell * grid.dy
        )
        gradient = np.nan_to_num([block_means(each, -(-max(each.shape) // GRADIENT_CELLS)) for each in rise])
    east, north = (to_metres @ shift.pixels + 0.0).tolist()
    return AlignmentRecord(
        stable=np.ceil(plane.stable / plane.stable.max() * 255).astype(np.uint8),
        origin=(0.0, 0.0),
        cell=(float(plane.factor), float(plane.factor)),
        tilt=plane.free_of_tilt,
        shift=(east, north, float(0.0 - plane.coefficients[0])),
        shift_covariance=to_metres @ shift.covariance @ to_metres.T,
        gradient=gradient.astype(np.float16),
    )


def _report(result: Alignment, monitor: Monitor) -> None:
    east, north, up = result.record.shift
    tilt = f", tilt {result.tilt[0] * 1e3:+.3g} m/km east and {result.tilt[1] * 1e3:+.3g} m/km north"
    monitor.info(
        f"Correction: {east:+.3f} m east, {north:+.3f} m north, {up:+.3f} m up{tilt if any(result.tilt) else ''}. "
        f"NMAD on {result.stable_pixels:,} stable pixels: {result.nmad_before:.3g} m before, "
        f"{result.nmad_after:.3g} m after."
    )
    if abs(up) > max(NOTABLE_OFFSET, 3 * result.nmad_after):
        monitor.warn(
            f"The DEMs were {abs(up):.1f} m apart in height, as geoid and ellipsoid heights can be. The offset was "
            "removed, so the aligned DEM is in the reference's vertical datum.",
            "datum",
        )
