"""Aligning a DEM to a reference: shift, offset, tilt and systematic terms, each only where the data support it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimation.differences import LEAST_PIXELS, StableDifferences, stable_differences
from ..estimation.impostors import require_heights
from ..estimation.units import require_one_unit
from ..grids import terrain
from ..grids.grid import Array, block_means
from ..grids.sources import Source, combined, factor_for, held, multiplied, overview
from ..grids.stable import LeftOut, StableMask
from ..model.packing import as_stored
from ..model.record import AlignmentRecord
from ..model.terms import PLANE, TURN, Term
from ..runtime.monitor import Monitor
from ..statistics.robust import robust_spread
from .blocks import FINE_CELLS
from .pair import AlignOptions, Pair, finite_sample, screened
from .plane import Plane
from .refining import Reading, refined
from .shift import NO_SHIFT, UNMEASURED, Shift
from .systematic import filled

GRADIENT_CELLS = 32
NOTABLE_OFFSET = 10.0


@dataclass(frozen=True)
class Alignment:
    """An aligned DEM, computed as it is read, and what was done to it.

    `difference` and `unaligned` are the elevation change with and without the alignment. `tilt` is
    the correction's rise per metre east and north. `resampling` is empty if the DEM was not moved.
    The NMADs are of stable terrain, in metres; `before` and `after` are samples of it. `mask` is that terrain after
    screening, and `ground` the class of every pixel. `nmad_plain` is after shift and plane alone.
    `measured` is the shift, even if it was too small to apply.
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
    nmad_plain: float = np.nan
    measured: Shift = NO_SHIFT

    @property
    def unknown_shift(self) -> Array:
        """The covariance, in m² east and north, of the shift that may remain between the DEMs."""
        shift, to_metres = self.measured, self.dem.grid.to_metres
        unseen = np.linalg.eigh(shift.covariance)[1][:, : 2 - shift.directions]
        doubt = shift.covariance + UNMEASURED**2 * unseen @ unseen.T
        if not any(self.record.shift[:2]):
            doubt += np.outer(shift.pixels, shift.pixels)
        return to_metres @ doubt @ to_metres.T


def align(
    dem: Source, reference: Source, mask: StableMask, options: AlignOptions, monitor: Monitor
) -> Alignment:
    """Align `dem` to `reference`, both on one grid. The DEM is resampled once, or not at all."""
    steps = monitor.steps(dem=2, reference=2, sample=3, shift=45, plane=22, retry=2, systematic=21, record=3)
    unmoved, reference = held(dem, steps["dem"]), held(reference, steps["reference"])
    raw = combined(np.subtract, unmoved, reference)
    before = stable_differences(raw, mask, [dem, reference], options.seed, steps["sample"])
    whole = Pair(dem, unmoved, reference, mask, before, options)
    # On a few roads or a strip of beach, heights can follow slopes by chance.
    require_heights((dem.name, reference.name), whole.tiles(unmoved, stable=False), dem.grid)
    _check_units(unmoved, reference, before)
    pair, shift, moved, screening = screened(whole, steps["shift"])

    plain, values = pair.trial(shift, moved, steps["plane"]), finite_sample([pair.before.values])
    nmad_before = robust_spread(values, pair.before.step)
    if shift.pixels.any() and (len(plain.left) < LEAST_PIXELS or plain.spread > nmad_before):
        monitor.info("The horizontal shift is left out: it would widen the spread on stable terrain.")
        plain = pair.trial(NO_SHIFT, unmoved, steps["retry"])
    if plain.plane is None:
        raise mask.too_little([dem, reference], 0, LEAST_PIXELS, monitor)
    reading = Reading(pair, plain, screening)
    pair, trial, screening, terms = (
        refined(whole, reading, steps["systematic"]) if options.systematic else reading
    )
    screening.announce(monitor)

    sign, grid = -1 if options.reference_is_newer else 1, dem.grid
    difference = multiplied(trial.levelled(trial.difference, "difference"), sign)
    plane = trial.plane or plain.plane
    record = _record(trial.shift, plane, terms, screening.left_out, pair, steps["record"])
    if terms:
        taken = combined(np.subtract, multiplied(plain.levelled(plain.difference, ""), sign), difference)
        record = _with_beyond(record, taken, monitor.still())
    _, east, north = (-record.terms[0].coefficients).tolist()
    if plain.plane.verdict and not (east or north):
        monitor.info(f"The tilt is left out: {plain.plane.verdict}.")
    was_moved = bool(any(record.shift[:2]))
    result = Alignment(
        trial.levelled(trial.moved, dem.name),
        difference,
        multiplied(raw, sign),
        replace(record, witness=tuple(record.probe(difference).tolist())),
        (east / (grid.cols * grid.dx), north / (grid.rows * grid.dy)),
        ("cubic convolution" if trial.shift.cubic else "bilinear interpolation") if was_moved else "",
        nmad_before,
        trial.spread if east or north or was_moved or terms else nmad_before,
        int(plane.stable.sum()),
        sign * values,
        sign * trial.left,
        pair.mask,
        mask.classes(screening.left_out, difference),
        plain.spread,
        trial.shift if was_moved else shift.dropped or replace(shift, pixels=np.zeros(2)),
    )
    _report(result, monitor)
    return result


def _check_units(dem: Source, reference: Source, stable: StableDifferences) -> None:
    heights = np.array(
        [
            finite_sample([source.read(w) + 0 * v for w, v in zip(stable.windows, stable.values)], 10_000)
            for source in (dem, reference)
        ]
    )
    require_one_unit((dem.name, reference.name), *heights)


def _record(
    shift: Shift, plane: Plane, terms: Sequence[Term], left_out: LeftOut | None, pair: Pair, monitor: Monitor
) -> AlignmentRecord:
    grid = pair.reference.grid
    to_metres, turns = grid.to_metres, [each for each in terms if each.kind == TURN]
    surface = plane.coefficients + sum(each.coefficients for each in terms if each.kind == PLANE)
    east, north = (to_metres @ shift.pixels + 0.0).tolist()
    record = AlignmentRecord(
        stable=np.ceil(plane.stable / plane.stable.max() * 255).astype(np.uint8),
        origin=(0.0, 0.0),
        cell=(float(plane.factor), float(plane.factor)),
        tilt=plane.free_of_tilt or bool(surface[1:].any()),
        shift=(east, north, float(0.0 - surface[0])),
        # A turn's own covariance holds the shift's.
        shift_covariance=to_metres @ shift.covariance @ to_metres.T * (not turns),
        gradient=_gradient(pair.reference, plane.stable, monitor)
        if shift.pixels.any()
        else np.zeros((2, 1, 1), np.float16),
        offset=pair.options.offset,
        span=(grid.rows / plane.factor, grid.cols / plane.factor),
        terms=(Term(PLANE, surface), *(each for each in terms if each.kind != PLANE)),
    )
    if left_out is None:
        return record
    return replace(record, screened=left_out.classes, screened_cell=left_out.cell[0] / plane.factor)


def moved_before(alignment: Alignment, covariance: Array, reference: Source, monitor: Monitor) -> Alignment:
    """For DEMs that were put on top of each other beforehand, by a shift with this covariance in m²."""
    gradient = _gradient(reference, alignment.record.stable, monitor)
    return replace(
        alignment, record=replace(alignment.record, shift_covariance=covariance, gradient=gradient)
    )


def _gradient(reference: Source, cells: Array, monitor: Monitor) -> Array:
    grid, side = reference.grid, max(cells.shape)
    heights, cell = (
        np.pad(overview(reference, monitor, side), 1, constant_values=np.nan),
        factor_for(grid, side),
    )
    rise = terrain.horn_gradient(
        terrain.rises(terrain.neighbourhoods(heights)), cell * grid.dx, cell * grid.dy
    )
    return np.nan_to_num([block_means(each, -(-max(each.shape) // GRADIENT_CELLS)) for each in rise]).astype(
        np.float16
    )


def _with_beyond(record: AlignmentRecord, taken: Source, monitor: Monitor) -> AlignmentRecord:
    cells = as_stored(filled(overview(taken, monitor, FINE_CELLS)))
    return replace(record, beyond=cells, beyond_cell=factor_for(taken.grid, FINE_CELLS) / record.cell[0])


def _report(result: Alignment, monitor: Monitor) -> None:
    east, north, up = result.record.shift
    tilt = f", tilt {result.tilt[0] * 1e3:+.3g} m/km east and {result.tilt[1] * 1e3:+.3g} m/km north"
    monitor.info(
        f"Correction: {east:+.3f} m east, {north:+.3f} m north, {up:+.3f} m up{tilt if any(result.tilt) else ''}. "
        f"NMAD on {result.stable_pixels:,} stable pixels: {result.nmad_before:.3g} m before, "
        f"{result.nmad_after:.3g} m after."
    )
    for each in result.record.systematic:
        monitor.info(f"Also removed: {each.words}.")
    if abs(up) > max(NOTABLE_OFFSET, 3 * result.nmad_after):
        monitor.warn(
            f"The DEMs were {abs(up):.1f} m apart in height, as geoid and ellipsoid heights can be. The offset was "
            "removed, so the aligned DEM is in the reference's vertical datum.",
            "datum",
        )
