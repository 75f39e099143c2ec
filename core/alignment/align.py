"""Aligning a DEM to a reference: shift, offset and tilt, each only where the data support it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimation.differences import LEAST_PIXELS, StableDifferences, stable_differences
from ..estimation.units import require_one_unit
from ..grids import terrain
from ..grids.grid import Array, Grid, block_means
from ..grids.plane import plane_over
from ..grids.sources import Computed, Source, combined, held, overview
from ..grids.stable import StableMask, on_stable
from ..model.record import AlignmentRecord
from ..runtime.monitor import Monitor
from ..statistics.robust import robust_spread
from .plane import SUPPORT, Plane, fit_plane
from .shift import Shift, measure_shift

GRADIENT_CELLS = 32
NOTABLE_OFFSET = 10.0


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


def align(
    dem: Source,
    reference: Source,
    mask: StableMask,
    monitor: Monitor,
    seed: int,
    shift: bool = True,
    tilt: bool = True,
    reference_is_newer: bool = False,
    offset: bool = True,
) -> Alignment:
    """Align `dem` to `reference`, both on one grid. The DEM is resampled once, or not at all.

    Without `offset`, heights are neither raised nor tilted.
    """
    grid, sign = dem.grid, -1 if reference_is_newer else 1
    unmoved, reference = held(dem, monitor.part(0, 0.02)), held(reference, monitor.part(0.02, 0.04))
    raw = combined(np.subtract, unmoved, reference)
    before = stable_differences(raw, mask, [dem, reference], seed, monitor.part(0.04, 0.07))
    _check_units(unmoved, reference, before)
    copied = before.copied

    def trial(shift: Shift, part: Monitor) -> tuple[Source, Source, Plane | None]:
        """The moved DEM, its difference without the copied pixels, and the plane in that."""
        pixels = shift.pixels
        moved = (
            held(dem.shifted(pixels[0], pixels[1], shift.cubic), part.part(0, 0)) if pixels.any() else unmoved
        )
        difference = combined(np.subtract, moved, reference)
        if copied is not None:
            difference = combined(
                np.add, difference, combined(np.add, copied, copied.shifted(pixels[0], pixels[1]))
            )
        step = 0 if pixels.any() else before.step
        plane = fit_plane(on_stable(difference, mask), tilt and offset, step, seed, part)
        return (
            moved,
            difference,
            plane if offset or plane is None else replace(plane, coefficients=np.zeros(3)),
        )

    def remaining(difference: Source, plane: Plane | None) -> Array:
        if plane is None:
            return np.empty(0)
        stable = on_stable(difference, mask)
        return _finite(
            [stable.read(each) - plane_over(plane.coefficients, grid, each) for each in before.windows]
        )

    found = Shift(np.zeros(2), np.zeros((2, 2)), 0)
    if shift:
        ground = on_stable(reference if copied is None else combined(np.add, reference, copied), mask)
        found = _supported(measure_shift(unmoved, ground, seed, monitor.part(0.07, 0.55)), grid, monitor)
    moved, difference, plane = trial(found, monitor.part(0.55, 0.95))
    values, after = _finite([before.values]), remaining(difference, plane)
    nmad_before = robust_spread(values, before.step)
    if found.pixels.any() and (len(after) < LEAST_PIXELS or robust_spread(after, 0) > nmad_before):
        monitor.info("The horizontal shift is left out: it would widen the spread on stable terrain.")
        found = Shift(np.zeros(2), np.zeros((2, 2)), 0)
        moved, difference, plane = trial(found, monitor.part(0.95, 0.97))
        after = remaining(difference, plane)
    if plane is None:
        raise mask.too_little([dem, reference], 0, LEAST_PIXELS, monitor)
    if plane.verdict:
        monitor.info(f"The tilt is left out: {plane.verdict}.")
    correction = -plane.coefficients

    def corrected(source: Source, factor: int, name: str) -> Source:
        return Computed(
            grid, lambda window: factor * (source.read(window) + plane_over(correction, grid, window)), name
        )

    nmad_after = nmad_before
    if correction[1:].any() or found.pixels.any():
        nmad_after = robust_spread(after, 0 if found.pixels.any() else before.step)
    result = Alignment(
        corrected(moved, 1, dem.name),
        corrected(difference, sign, "difference"),
        Computed(grid, lambda window: sign * raw.read(window), "difference"),
        replace(_record(found, plane, reference, monitor), offset=offset),
        (float(correction[1] / (grid.cols * grid.dx)), float(correction[2] / (grid.rows * grid.dy))),
        ("cubic convolution" if found.cubic else "bilinear interpolation") if found.pixels.any() else "",
        nmad_before,
        nmad_after,
        int(plane.stable.sum()),
        sign * values,
        sign * after,
    )
    _report(result, monitor)
    return result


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
    none = Shift(np.zeros(2), np.zeros((2, 2)), 0)
    if not shift.directions:
        monitor.warn(
            "The horizontal shift cannot be measured, and is left out: the stable terrain is flat or one "
            "plane, or the DEMs show no relief in common."
        )
        return none
    error = float(np.sqrt(np.trace(shift.covariance)))
    if shift.pixels @ np.linalg.inv(shift.covariance + 1e-7 * np.eye(2)) @ shift.pixels < SUPPORT:
        monitor.info(
            f"The horizontal shift is left out: at {np.hypot(*shift.pixels) * grid.dx:.2g} m, it is within "
            f"its own uncertainty (σ = {error * grid.dx:.2g} m)."
        )
        return none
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
        heights = np.pad(
            overview(reference, monitor.part(0.97, 1), max(plane.stable.shape)), 1, constant_values=np.nan
        )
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
