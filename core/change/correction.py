"""Kriging the error that stable ground shows into the rest of a difference, and taking it off."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from ..estimation.differences import StableDifferences
from ..grids.cells import CellGrid
from ..grids.grid import Array, Grid
from ..grids.resample import interpolate_lattice
from ..grids.sources import Source, combined
from ..linear.conditioning import Kriging, grouped, renumbered
from ..linear.corrected_sums import CorrectionTerm, Predictor, hedged, kriged_parts, noise_of_means, tables_of
from ..model.correction import Correction, scale_of_pixels
from ..model.error_model import DIFFERENCE
from ..model.errors import Errors
from ..model.file import bare_dict
from ..model.packing import as_stored
from ..model.record import AlignmentRecord
from ..model.support import Support
from ..runtime.monitor import Monitor
from ..statistics.sampling import spread_over
from .disputed import disputed_field
from .known_ground import OUTLYING, KnownGround, LocalMisses, outlying, spreading
from .withheld import Withheld, check_withheld

MOST_CELLS = 20_000
MOST_MEANS = 800
# The ranges of a hedge, in cells. Each has this multiple of the tails' variance, up to this share of the whole.
HEDGED_RANGES, HEDGED_TAILS, HEDGED_SHARE = (3, 9, 27), 2.0, 0.5
# In pixels: resampling spreads even a single outlier nearly this far, so shorter tails bring no hedge.
LEAST_PATCH = 3
# In cells: a component that changes faster than this is noise to the kriging.
SHORTEST_KRIGED = 1.5
# The correction must bring the error of withheld patches below this share of what it was.
WORTHWHILE = 0.98
# In σ: rims are dropped on less, but this much is worth a warning.
CLEARLY_SPREADS = 4.5
# More means than this, far beyond the errors, may be change that runs past its outline.
FEW_BLUNDERS = 12
# A pixel's remaining variance is worked out at about this many places.
PLACES = 900
# That is too few to follow it into single known pixels, so it is never taken as less than this share.
LEAST_LEFT = 2e-3


@dataclass(frozen=True)
class Corrected:
    """A difference without its correlated error, the record of that, and the check on withheld patches.

    Without a `term` the correction was skipped, and `reason` says why.
    """

    difference: Source
    record: AlignmentRecord | None
    term: CorrectionTerm | None = None
    check: Withheld | None = None
    reason: str = ""

    @property
    def statement(self) -> str:
        """What was done, or why not."""
        if self.term is None or self.check is None:
            return f"Correlated error is not removed: {self.reason}."
        return f"Correlated error was removed. {self.check.statement}"


def cell_factor(grid: Grid) -> int:
    """The side in pixels of the cells that are kriged."""
    return grid.whole.factor_within(MOST_CELLS, 1024)


def correct(
    stable: StableDifferences, errors: Errors, record: AlignmentRecord | None, monitor: Monitor
) -> Corrected:
    """Correct `errors.data`, if withheld patches show that it helps. `errors` are those of means."""
    if record is not None and not record.offset:
        result = Corrected(errors.data, record, reason="the heights were to stay as surveyed")
    else:
        result = _attempt(stable, errors, record, monitor)
    monitor.info(result.statement)
    return result


def _attempt(
    stable: StableDifferences, errors: Errors, given: AlignmentRecord | None, monitor: Monitor
) -> Corrected:
    steps, grid = monitor.steps(gather=5, krige=3, check=2), errors.data.grid
    skipped, record, factor = (
        Corrected(errors.data, given),
        given or AlignmentRecord.of_nothing(),
        cell_factor(grid),
    )
    shortest = SHORTEST_KRIGED * factor * grid.pixel
    parts = kriged_parts(errors.model, shortest)
    if not any(parts):
        return replace(
            skipped, reason="the model has no range long enough to reach from stable ground into the rest"
        )
    ground = KnownGround.gather(stable, errors, CellGrid.over(grid, factor), steps["gather"])
    if not ground.wanted.any():
        return replace(
            skipped, reason="all the ground counts as stable, so there is nothing to carry it into"
        )
    if ground.usable.sum() < 100:
        return replace(skipped, reason="there is too little stable ground")

    noise = ground.noise(errors, shortest)
    labels = grouped(ground.usable, ndimage.distance_transform_edt(ground.wanted == 0) + 0.5, MOST_MEANS)
    own, basis = noise_of_means(noise, labels), record.basis(*ground.cells.centres)
    true = Kriging(tables_of(parts, errors, ground.cells), ground.gain, labels, basis, own)
    steps["krige"].progress(0.5)
    hedge = _hedge(errors, factor * grid.pixel)
    patchy = bool(hedge)
    true, following = _without_change(ground, true, steps["krige"], patchy=patchy)
    kriging = hedged(true, hedge, errors, ground.cells)
    predictor = _without_outliers(ground, kriging, true)
    (kriging, true), active = predictor, np.r_[False, predictor.true.active]

    free = replace(ground, count=ground.count * ground.usable * (following == 0))
    checked = _better_means(free, noise, predictor, (factor * grid.pixel) ** 2, steps["check"])
    if checked is None:
        return replace(skipped, reason="stable ground holds too few patches to check the correction on")
    means, check = checked
    level, power = check.calibration(patchy=patchy)
    check = check.calibrated(level, power)
    if check.ratio > WORTHWHILE:
        reason = f"on withheld stable patches it leaves {check.ratio:.0%} of the error, so it does not help"
        return replace(skipped, check=check, reason=reason)
    left = partial(_left, predictor, [sum(each.variance for each in part) for part in parts])
    scale = np.log(level * _everywhere(LocalMisses(true, means).at, ground.cells) ** power)
    field = kriging.field(means)
    disputed = disputed_field(ground, lambda each: each.noise(errors, shortest), kriging, field, following)
    correction = Correction(
        factor / record.cell[0],
        as_stored(field),
        ground.gain,
        as_stored(1 - ground.fill * active[labels]),
        as_stored(np.log(_everywhere(left, ground.cells)) + scale_of_pixels(scale)),
        as_stored(scale),
        renumbered(labels * active[labels]),
        means[active[1:]],
        own[active[1:]],
        shortest,
        (level, power),
        bare_dict(replace(errors.pixel_model, subject=DIFFERENCE, support=Support.of(grid))),
        hedge,
        None if disputed is None else as_stored(disputed),
    )
    record = replace(record, correction=correction)
    difference = combined(np.subtract, errors.data, ground.cells.source(correction.field, grid, ""))
    record = replace(record, witness=tuple(record.probe(difference).tolist()))
    return Corrected(difference, record, CorrectionTerm(record, errors, predictor), check)


def _hedge(errors: Errors, cell: float) -> tuple[tuple[float, float], ...]:
    """Ranges and variances that the weights allow for, beside the model, where outliers come in patches.

    A robust variogram sees only the smallest of those patches, and where σ is high says little of where they lie.
    Weights that trust it carry too little of an outline's rim inwards, and multiply that by each pixel's gain.
    """
    shortest = LEAST_PATCH * errors.data.grid.pixel
    patchy = sum(each.variance for each in errors.pixel_model.tails if each.range > shortest)
    variance = min(HEDGED_TAILS * patchy, HEDGED_SHARE * errors.model.variance)
    return tuple((each * cell, variance) for each in HEDGED_RANGES if patchy)


def _better_means(
    ground: KnownGround, noise: Array, predictor: Predictor, area: float, monitor: Monitor
) -> tuple[Array, Withheld] | None:
    """Those of clipped pixels, or of whole ones if they predict withheld patches better; and their check.

    Clipping is right for scattered blunders, but it also cuts down large errors that lie together.
    """
    kriging = predictor.true
    clipped, whole = (kriging.means(each).astype(np.float32) for each in (ground.clipped, ground.mean))
    differ = np.any((whole - clipped) ** 2 * kriging.active > kriging.matrix.diagonal())
    checks = check_withheld(
        ground, noise, predictor, [clipped, whole] if differ else [clipped], area, monitor
    )
    if not checks:
        return None
    return (whole, checks[-1]) if checks[-1].ratio < WORTHWHILE * checks[0].ratio else (clipped, checks[0])


def _without_change(
    ground: KnownGround, kriging: Kriging, monitor: Monitor, *, patchy: bool = False
) -> tuple[Kriging, Array]:
    """Without the change that runs past its outlines; and by how many σ each cell shares in it, else 0."""
    means, usable, shared = kriging.means(ground.clipped), ground.usable, np.zeros(ground.count.shape)
    # A few blunders beside an outline would pass for a rim that follows it, and take their neighbours with them.
    gross = np.flatnonzero(
        (kriging.means(ground.mean) - means) ** 2 > OUTLYING**2 * kriging.matrix.diagonal()
    )
    if 0 < len(gross) <= FEW_BLUNDERS:
        kriging = kriging.without(gross)
    for _ in range(3):
        following = spreading(ground, kriging, means, patchy=patchy) * usable
        if not (rims := following > 0).any() or (usable & ~rims).sum() < ground.usable.sum() / 2:
            break
        kriging, usable = kriging.without(np.unique(kriging.labels[rims]) - 1), usable & ~rims
        shared += following
        monitor.check()
    if shared.max() > CLEARLY_SPREADS:
        lost = ground.count[ground.usable & ~usable].sum() / ground.count.sum()
        monitor.warn(
            f"Change seems to run past its outlines. {lost:.1%} of the stable ground, around them, is left out of the "
            "correction.",
            "change-spreads",
            "Widen the outlines to measure all of it.",
        )
    return kriging, shared


def _without_outliers(ground: KnownGround, kriging: Kriging, true: Kriging) -> Predictor:
    """Without the means that `true` has dropped already, nor those that their neighbours miss by far."""
    same = kriging is true
    kriging = kriging if same else kriging.without(np.flatnonzero(~true.active))
    for _ in range(6):
        if not len(dropped := outlying(kriging, kriging.means(ground.mean))):
            break
        kriging = kriging.without(dropped)
    return Predictor(
        kriging, kriging if same else true.without(np.flatnonzero(true.active & ~kriging.active))
    )


def check_again(
    stable: StableDifferences, errors: Errors, record: AlignmentRecord, monitor: Monitor
) -> Withheld | None:
    """A recorded correction, on any stable ground. `stable` and `errors` are of the difference as it was before it."""
    steps, term = monitor.steps(gather=5, check=5), CorrectionTerm(record, errors)
    ground = KnownGround.gather(stable, errors, term.cells, steps["gather"])
    noise = ground.noise(errors, term.done.kriged)
    area = float(np.prod(term.cells.cell)) * errors.data.grid.pixel**2
    checks = check_withheld(
        ground, noise, Predictor(term.kriging, term.true), [term.done.means], area, steps["check"]
    )
    return checks[0].calibrated(*term.done.calibration) if checks else None


def _everywhere(at: Callable[[Array, Array], Array], cells: CellGrid) -> Array:
    """A smooth function of rows and columns of cells, from its values at some."""
    step = max(np.sqrt(np.prod(cells.shape) / PLACES), 1)
    lines = [spread_over(size, int(np.ceil(size / step)) + 1) for size in cells.shape]
    found = at(*(each.ravel() for each in np.meshgrid(*lines, indexing="ij")))
    places = (np.interp(range(size), line, range(len(line))) for line, size in zip(lines, cells.shape))
    return interpolate_lattice(found.reshape(len(lines[0]), -1), *places, cubic=False)


def _left(predictor: Predictor, variances: Sequence[float], rows: Array, cols: Array) -> Array:
    """The share that remains, at a pixel of these cells, of the scaled and unscaled `variances` that are kriged."""
    (kriging, true), (own, vectors) = predictor, predictor.both(lambda each: each.cell_vectors(rows, cols))
    whole = variances[0] * true.gain[rows, cols] ** 2 + variances[1]
    return np.maximum(1 - true.explained(vectors, kriging.solved(own)) / (whole + 1e-30), LEAST_LEFT)
