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
from ..linear.corrected_sums import CorrectionTerm, kriged_parts, noise_of_means, tables_of
from ..model.correction import Correction
from ..model.error_model import DIFFERENCE
from ..model.errors import Errors
from ..model.file import bare_dict
from ..model.packing import as_stored
from ..model.record import AlignmentRecord
from ..model.support import Support
from ..runtime.monitor import Monitor
from ..statistics.sampling import spread_over
from .known_ground import OUTLYING, KnownGround, LocalMisses, outlying, spreading
from .withheld import Withheld, check_withheld

MOST_CELLS = 20_000
# The means that are kriged from: on the smallest grids, and from a million pixels on.
LEAST_MEANS, MOST_MEANS = 800, 1200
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
    most = int(np.interp(grid.whole.size, (2e5, 1e6), (LEAST_MEANS, MOST_MEANS)))
    labels = grouped(ground.usable, ndimage.distance_transform_edt(ground.wanted == 0) + 0.5, most)
    own = noise_of_means(noise, labels)
    basis = record.basis(*ground.cells.centres)
    kriging = Kriging(tables_of(parts, errors, ground.cells), ground.gain, labels, basis, own)
    steps["krige"].progress(0.7)
    kriging, usable = _without_change(ground, kriging, steps["krige"])

    free = replace(ground, count=ground.count * usable)
    checked = _better_means(free, noise, kriging, (factor * grid.pixel) ** 2, steps["check"])
    if checked is None:
        return replace(skipped, reason="stable ground holds too few patches to check the correction on")
    means, check = checked
    level, power = check.calibration()
    check = check.calibrated(level, power)
    if check.ratio > WORTHWHILE:
        reason = f"on withheld stable patches it leaves {check.ratio:.0%} of the error, so it does not help"
        return replace(skipped, check=check, reason=reason)
    active = np.r_[False, kriging.precision.diagonal() > 0]
    left = partial(_left, kriging, [sum(each.variance for each in part) for part in parts])
    scale = np.log(level * _everywhere(LocalMisses(kriging, means).at, ground.cells) ** power)
    correction = Correction(
        factor / record.cell[0],
        as_stored(kriging.field(means)),
        ground.gain,
        as_stored(1 - ground.fill * active[labels]),
        as_stored(np.log(_everywhere(left, ground.cells)) + scale),
        as_stored(scale),
        renumbered(labels * active[labels]),
        means[active[1:]],
        own[active[1:]],
        shortest,
        (level, power),
        bare_dict(replace(errors.pixel_model, subject=DIFFERENCE, support=Support.of(grid))),
    )
    record = replace(record, correction=correction)
    difference = combined(np.subtract, errors.data, ground.cells.source(correction.field, grid, ""))
    record = replace(record, witness=tuple(record.probe(difference).tolist()))
    return Corrected(difference, record, CorrectionTerm(record, errors, kriging), check)


def _better_means(
    ground: KnownGround, noise: Array, kriging: Kriging, area: float, monitor: Monitor
) -> tuple[Array, Withheld] | None:
    """Those of clipped pixels, or of whole ones if they predict withheld patches better; and their check.

    Clipping is right for scattered blunders, but it also cuts down large errors that lie together.
    """
    clipped, whole = (kriging.means(each).astype(np.float32) for each in (ground.clipped, ground.mean))
    differ = np.any((whole - clipped) ** 2 * (kriging.precision.diagonal() > 0) > kriging.matrix.diagonal())
    trials = [clipped, whole] if differ else [clipped]
    checks = [
        check_withheld(ground, noise, kriging, means, area, part)
        for means, part in zip(trials, monitor.split([1] * len(trials)))
    ]
    if not (checks[0] and checks[-1]):
        return None
    return (whole, checks[-1]) if checks[-1].ratio < WORTHWHILE * checks[0].ratio else (clipped, checks[0])


def _without_change(ground: KnownGround, kriging: Kriging, monitor: Monitor) -> tuple[Kriging, Array]:
    """Without the change that runs past its outlines, nor outliers; and the cells that are free of the first."""
    means, usable, clearest = kriging.means(ground.clipped), ground.usable, 0.0
    # A few blunders beside an outline would pass for a rim that follows it, and take their neighbours with them.
    gross = np.flatnonzero(
        (kriging.means(ground.mean) - means) ** 2 > OUTLYING**2 * kriging.matrix.diagonal()
    )
    if 0 < len(gross) <= FEW_BLUNDERS:
        kriging = kriging.without(gross)
    for _ in range(3):
        following = spreading(ground, kriging, means) * usable
        if not (rims := following > 0).any() or (usable & ~rims).sum() < ground.usable.sum() / 2:
            break
        kriging, usable = kriging.without(np.unique(kriging.labels[rims]) - 1), usable & ~rims
        clearest = max(clearest, following.max())
        monitor.check()
    if clearest > CLEARLY_SPREADS:
        lost = ground.count[ground.usable & ~usable].sum() / ground.count.sum()
        monitor.warn(
            f"Change seems to run past its outlines. {lost:.1%} of the stable ground, around them, is left out of the "
            "correction.",
            "change-spreads",
            "Widen the outlines to measure all of it.",
        )
    for _ in range(6):
        if not len(dropped := outlying(kriging, kriging.means(ground.mean))):
            break
        kriging = kriging.without(dropped)
    return kriging, usable


def check_again(
    stable: StableDifferences, errors: Errors, record: AlignmentRecord, monitor: Monitor
) -> Withheld | None:
    """A recorded correction, on any stable ground. `stable` and `errors` are of the difference as it was before it."""
    steps, term = monitor.steps(gather=5, check=5), CorrectionTerm(record, errors)
    ground = KnownGround.gather(stable, errors, term.cells, steps["gather"])
    noise = ground.noise(errors, term.done.kriged)
    area = float(np.prod(term.cells.cell)) * errors.data.grid.pixel**2
    check = check_withheld(ground, noise, term.kriging, term.done.means, area, steps["check"])
    return check and check.calibrated(*term.done.calibration)


def _everywhere(at: Callable[[Array, Array], Array], cells: CellGrid) -> Array:
    """A smooth function of rows and columns of cells, from its values at some."""
    step = max(np.sqrt(np.prod(cells.shape) / PLACES), 1)
    lines = [spread_over(size, int(np.ceil(size / step)) + 1) for size in cells.shape]
    found = at(*(each.ravel() for each in np.meshgrid(*lines, indexing="ij")))
    places = (np.interp(range(size), line, range(len(line))) for line, size in zip(lines, cells.shape))
    return interpolate_lattice(found.reshape(len(lines[0]), -1), *places, cubic=False)


def _left(kriging: Kriging, variances: Sequence[float], rows: Array, cols: Array) -> Array:
    """The share that remains, at a pixel of these cells, of the scaled and unscaled `variances` that are kriged."""
    vectors, whole = (
        kriging.cell_vectors(rows, cols),
        variances[0] * kriging.gain[rows, cols] ** 2 + variances[1],
    )
    return np.maximum(1 - np.sum(vectors * kriging.solved(vectors), axis=0) / (whole + 1e-30), LEAST_LEFT)
