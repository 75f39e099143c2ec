"""A DEM with its error model: the source of every realisation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..grids.grid import Array, Grid, Window
from ..grids.sources import Sink, require_data
from ..linear.corrected_sums import CorrectionTerm
from ..model.errors import Errors, Use
from ..model.record import AlignmentRecord
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import checksum, salted
from .conditioned import ConditionedField
from .fields import RandomField

MOST_REALISATIONS = 65_535
# Pixels times realisations.
MOST_VALUES = 10**12
FEW_REALISATIONS = 50


def check_request(grid: Grid, realisations: int, name: str) -> None:
    """Refuse a simulation that is too large, before any work."""
    values = realisations * grid.whole.size
    if realisations > MOST_REALISATIONS or values > MOST_VALUES:
        raise InputError(
            f"{realisations:,} realisations of the {grid.whole.size:,} pixels of '{name}' would need {values:,} "
            f"simulated values ({values * 4e-9:,.1f} GB). The limits are {MOST_REALISATIONS:,} realisations and "
            f"{MOST_VALUES:,} values. Ask for fewer realisations, or clip the DEM."
        )


def warn_if_few(realisations: int, what: str, monitor: Monitor) -> None:
    """Warn that `what` is rough when it rests on few realisations."""
    if realisations < FEW_REALISATIONS:
        monitor.warn(
            f"With only {realisations} realisation(s), {what} rough.",
            "few-realisations",
            f"Use {FEW_REALISATIONS} or more.",
        )


@dataclass(frozen=True)
class Patch:
    """A window's heights, and the gain of its scaled errors. Both are NaN in voids."""

    window: Window
    heights: Array
    gain: Array


class Ensemble:
    """The DEMs that could be true. Realisation n of a pixel depends on the seed, not on the window."""

    def __init__(self, errors: Errors, seed: int, conditioned: ConditionedField | None = None) -> None:
        self.conditioned = conditioned
        self.errors, self.dem, self.grid = errors, errors.data, errors.data.grid
        self._fields = [
            RandomField(part, self.grid.dx, self.grid.dy, seed, n, smooth=errors.smooth)
            for n, part in enumerate(conditioned.short if conditioned else errors.parts)
        ]

    @classmethod
    def of_dem(
        cls,
        errors: Errors,
        seed: int,
        monitor: Monitor,
        record: AlignmentRecord | None = None,
        *,
        drawn: bool = True,
    ) -> Ensemble:
        """With a seed that follows the DEM's heights too, so that two DEMs never get the same errors.

        A corrected difference, with its `record`, gets the errors that remain. If none is to be `drawn`, the heights
        are not read for that.
        """
        require_data(errors.data, monitor)
        tiles = errors.data.grid.whole.tiles() if drawn else []
        marks = run_pieces(lambda tile: checksum(errors.data.read(tile)), tiles, monitor)
        seed = salted(seed, marks)
        if record is None or record.correction is None:
            return cls(errors, seed)
        term = CorrectionTerm(record, replace(errors, use=Use.MEANS))
        return cls(errors, seed, ConditionedField(errors, term, seed, monitor.quiet()))

    def patch(self, window: Window) -> Patch:
        """Read a window, once for all its realisations."""
        heights = self.dem.read(window)
        valid = np.isfinite(heights)
        return Patch(
            window, heights, np.where(valid, self.errors.gain(window, valid), np.nan).astype(np.float32)
        )

    def draw(self, patch: Patch, realisation: int) -> Array:
        """One realisation of the errors in metres; NaN in voids."""
        errors = self._fields[0].read(patch.window, realisation) * patch.gain
        if self.errors.parts[1] or self.conditioned:
            errors += self._fields[1].read(patch.window, realisation)
        if self.conditioned:
            errors += self.conditioned.read(patch.window, patch.gain, realisation)
        return errors


def write_realisations(
    ensemble: Ensemble, count: int, sink: Sink, monitor: Monitor, *, add_to_dem: bool
) -> None:
    """Write `count` realisations, a band each, as they are made."""

    def realise(patch: Patch, number: int) -> Array:
        errors = ensemble.draw(patch, number)
        return patch.heights + errors if add_to_dem else errors

    for tile, part in by_area(ensemble.grid.whole.tiles(), monitor):
        work = partial(realise, ensemble.patch(tile))
        for band, values in enumerate(run_pieces(work, range(count), part)):
            sink.write(tile, values, band)


def by_area(tiles: list[Window], monitor: Monitor) -> list[tuple[Window, Monitor]]:
    """Each tile with its share of the progress bar."""
    return list(zip(tiles, monitor.split([tile.size for tile in tiles])))
