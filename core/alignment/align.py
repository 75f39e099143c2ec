"""Aligning a DEM to a reference: shift, offset and tilt, each only where the data support it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import DEFAULT_SEED
from ..estimation.differences import LEAST_PIXELS, StableDifferences, stable_differences
from ..estimation.units import require_one_unit
from ..grids import terrain
from ..grids.grid import Array, Grid, block_means
from ..grids.plane import plane_over
from ..grids.sources import Computed, Source, combined, held, multiplied, overview
from ..grids.stable import StableMask, on_stable
from ..model.record import AlignmentRecord
from ..runtime.monitor import Monitor
from ..statistics.robust import robust_spread
from .plane import SUPPORT, Plane, fit_plane
from .shift import NO_SHIFT, Shift, measure_shift

GRADIENT_CELLS = 32
NOTABLE_OFFSET = 10.0


@dataclass(frozen=True)
class AlignOptions:
    """What to correct. Without `offset`, heights are neither raised nor tilted."""

    shift: bool = True
    tilt: bool = True
    offset: bool = True
    reference_is_newer: bool = False
    seed: int = DEFAULT_SEED


@dataclass(frozen=True)
class Alignment:
    """An aligned DEM, computed as it is read, and what was done to it.

    `difference` and `unaligned` are the elevation change with and without the alignment. `tilt` is
    the correction's rise per metre east and north. `resampling` is empty if the DEM was not moved.
    The NMADs are of stable terrain, in metres; `before` and `after` are samples of it.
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


@dataclass(frozen=True)
class _Trial:
    """The DEM moved by a shift, its difference, the plane in that, and a sample of what is left on stable terrain."""

    shift: Shift
    moved: Source
    difference: Source
    plane: Plane | None
    left: Array


@dataclass(frozen=True)
class _Pair:
    """The two DEMs, held in memory if small, and their differences on stable terrain `before` alignment."""

    dem: Source
    unmoved: Source
    reference: Source
    mask: StableMask
    before: StableDifferences
    options: AlignOptions

    def shift(self, monitor: Monitor) -> Shift:
        if not self.options.shift:
            return NO_SHIFT
        copied = self.before.copied
        ground = on_stable(
            self.reference if copied is None else combined(np.add, self.reference, copied), self.mask
        )
        return _supported(
            measure_shift(self.unmoved, ground, self.options.seed, monitor), self.dem.grid, monitor
        )

    def trial(self, shift: Shift, monitor: Monitor) -> _Trial:
        (rows, cols), options, copied = shift.pixels, self.options, self.before.copied
        moved = (
            held(self.dem.shifted(rows, cols, cubic=shift.cubic), monitor.still())
            if rows or cols
            else self.unmoved
        )
        difference = combined(np.subtract, moved, self.reference)
        if copied is not None:
            difference = combined(np.add, difference, combined(np.add, copied, copied.shifted(rows, cols)))
        stable = on_stable(difference, self.mask)
        plane = fit_plane(
            stable, self.step(shift), options.seed, monitor, tilt=options.tilt and options.offset
        )
        if plane is None:
            return _Trial(shift, moved, difference, None, np.empty(0))
        plane = plane if options.offset else replace(plane, coefficients=np.zeros(3))
        left = [
            stable.read(each) - plane_over(plane.coefficients, stable.grid, each)
            for each in self.before.windows
        ]
        return _Trial(shift, moved, difference, plane, _finite(left))

    def step(self, shift: Shift) -> float:
        """What the differences are rounded to. Resampling blurs that."""
        return 0 if shift.pixels.any() else self.before.step


def align(
    dem: Source, reference: Source, mask: StableMask, options: AlignOptions, monitor: Monitor
) -> Alignment:
    """Align `dem` to `reference`, both on one grid. The DEM is resampled once, or not at all."""
    steps = monitor.steps(dem=2, reference=2, sample=3, shift=48, plane=40, retry=2, record=3)
    unmoved, reference = held(dem, steps["dem"]), held(reference, steps["reference"])
    raw = combined(np.subtract, unmoved, reference)
    before = stable_differences(raw, mask, [dem, reference], options.seed, steps["sample"])
    _check_units(unmoved, reference, before)
    pair, values = _Pair(dem, unmoved, reference, mask, before, options), _finite([before.values])

    trial, nmad_before = (
        pair.trial(pair.shift(steps["shift"]), steps["plane"]),
        robust_spread(values, before.step),
    )
    if trial.shift.pixels.any() and (
        len(trial.left) < LEAST_PIXELS or robust_spread(trial.left, 0) > nmad_before
    ):
        monitor.info("The horizontal shift is left out: it would widen the spread on stable terrain.")
        trial = pair.trial(NO_SHIFT, steps["retry"])
    plane, shift, grid = trial.plane, trial.shift, dem.grid
    if plane is None:
        raise mask.too_little([dem, reference], 0, LEAST_PIXELS, monitor)
    if plane.verdict:
        monitor.info(f"The tilt is left out: {plane.verdict}.")

    sign, (_, east, north) = -1 if options.reference_is_newer else 1, (-plane.coefficients).tolist()
    difference = multiplied(_levelled(trial.difference, plane, "difference"), sign)
    record = replace(_record(shift, plane, reference, steps["record"]), offset=options.offset)
    result = Alignment(
        _levelled(trial.moved, plane, dem.name),
        difference,
        multiplied(raw, sign),
        replace(record, witness=tuple(record.probe(difference).tolist())),
        (east / (grid.cols * grid.dx), north / (grid.rows * grid.dy)),
        ("cubic convolution" if shift.cubic else "bilinear interpolation") if shift.pixels.any() else "",
        nmad_before,
        robust_spread(trial.left, pair.step(shift)) if east or north or shift.pixels.any() else nmad_before,
        int(plane.stable.sum()),
        sign * values,
        sign * trial.left,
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
            "The horizontal shift cannot be measured, and is left out: the stable terrain is flat or one "
            "plane, or the DEMs show no relief in common."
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
        monitor.warn("The relief runs one way, so the shift along it cannot be measured and is left out.")
    if error > 0.5:
        monitor.warn(
            f"The horizontal shift is weakly known (σ = {error:.1f} pixels). More stable relief would help."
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
            f"The DEMs were {abs(up):.1f} m apart in height, as geoid and ellipsoid heights can be. The offset "
            "was removed, so the aligned DEM is in the reference's vertical datum."
        )
