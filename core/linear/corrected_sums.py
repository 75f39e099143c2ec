"""What removing correlated error does to the variance of a weighted sum of differences."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..grids.cells import CellGrid
from ..grids.grid import Array, Window
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..model.errors import Errors
from ..model.record import AlignmentRecord
from ..model.remaining import Remaining
from ..model.support import Support
from .aligned_sums import cell_covariance
from .conditioning import Kriging

# A sum with more of its weight than this on the ground that was kriged from is not corrected.
MOST_ON_KNOWN = 0.05
# A cell that is partly stable is kriged from as if it were whole. Its mean misses the whole cell's, and in the sense
# that hides the error of the rest. This multiple of the miss covers both, by exact sums over round outlines.
PARTIAL = 3.0
# The largest withheld patches hold a 25th of the known cells. They vouch in full for sums up to half their size.
VOUCHED_FOR = 1 / 50
# Beyond that, where errors are uneven, this share of what is taken off a sum counts as its σ.
UNPROVEN = 1 / 3


def kriged_parts(model: ErrorModel, shortest: float, *, kriged: bool = True) -> list[list[Component]]:
    """The components that change over more than `shortest` metres, or else the rest: the scaled, then the others."""
    return [
        [each for each in model.components if each.scaled == scaled and (each.finest > shortest) == kriged]
        for scaled in (True, False)
    ]


def cell_noise(errors: Errors, shortest: float, cells: CellGrid, fill: Array, gain: Array) -> Array:
    """The variance in the mean of each cell, whose stable share is `fill`, that is no part of the kriged field.

    Short ranges count with all that they share with the cells around. A cell that is partly stable also misses part
    of what the long ones do inside it.
    """
    total, fill = np.zeros(cells.shape), np.maximum(fill, 1e-9)
    parts = (kriged_parts(errors.model, shortest, kriged=each) for each in (False, True))
    for short, long, gains in zip(*parts, (gain, np.ones(()))):
        shared = max(cell_covariance(short, errors, cells.cell, (5, 5)).sum(), 0)
        within = (
            sum(each.variance for each in long) - cell_covariance(long, errors, cells.cell, (1, 1)).item()
        )
        total += gains**2 * (shared / fill + PARTIAL * max(within, 0) * (1 - fill) / fill)
    return total


def noise_of_means(noise: Array, labels: Array) -> Array:
    """From that of the cells."""
    return (
        np.bincount(labels.ravel(), (noise * (labels > 0)).ravel())[1:] / np.bincount(labels.ravel())[1:] ** 2
    ).astype(np.float32)


def tables_of(parts: Sequence[Sequence[Component]], errors: Errors, cells: CellGrid) -> list[Array | None]:
    """Those of `Kriging`."""
    return [cell_covariance(part, errors, cells.cell, cells.shape) if part else None for part in parts]


def hedged(kriging: Kriging, hedge: Sequence[Sequence[float]], errors: Errors, cells: CellGrid) -> Kriging:
    """With exponential components that follow no gain, each as a range and a variance. With none, itself."""
    added = [Component("exponential", range_, variance, scaled=False) for range_, variance in hedge]
    return kriging.plus(cell_covariance(added, errors, cells.cell, cells.shape)) if added else kriging


class Predictor(NamedTuple):
    """The `kriging` whose weights are used, and the one whose covariance is held to be `true`. Often they are one."""

    kriging: Kriging
    true: Kriging

    def both(self, find: Callable[[Kriging], Array]) -> tuple[Array, Array]:
        """Something of each, worked out once if they are one."""
        found = find(self.kriging)
        return found, found if self.true is self.kriging else find(self.true)


class OnCells(NamedTuple):
    """A sum's weights on the cells in `place`: plain, times the pixels' gain, and summed without interpolation."""

    place: Window
    layers: Array

    @property
    def cells(self) -> float:
        """How many cells of equal weight it is worth."""
        return float(self.layers[2].sum() ** 2 / np.sum(self.layers[2] ** 2))

    @classmethod
    def joined(cls, parts: Sequence[OnCells], factors: Sequence[float]) -> OnCells:
        """The sum of several, each times its factor."""
        place = Window.around([each.place for each in parts])
        layers = np.zeros((3, *place.shape))
        for each, factor in zip(parts, factors):
            layers[(slice(None), *each.place.within(place))] += factor * each.layers
        return cls(place, layers)


class CorrectionTerm:
    """The `kriging` that a record describes, which is rebuilt unless given.

    If it was hedged, or `errors` are not those that it was made with, it keeps its weights, and `true` and `noise`
    say how the means vary.
    """

    def __init__(self, record: AlignmentRecord, errors: Errors, given: Predictor | None = None) -> None:
        if (remaining := Remaining.of(record)) is None:
            raise ValueError("The record holds no correction.")
        self.done = done = remaining.done
        self.cells, self._grid = record.cells(done.field, done.cell), errors.data.grid
        self.noise, known = done.noise, done.labels > 0
        self._vouched_for, self._level = VOUCHED_FOR * known.sum(), done.field[known].mean()
        self._apart = np.maximum(ndimage.distance_transform_edt(~known) - 0.5, 0)
        if given:
            self.kriging, self.true = given
            return
        own, basis = remaining.model.on(Support.of(self._grid)).for_means(), record.basis(*self.cells.centres)

        def built(model: ErrorModel, gain: Array, noise: Array) -> Kriging:
            tables = tables_of(kriged_parts(model, done.kriged), errors, self.cells)
            return Kriging(tables, gain, done.labels, basis, noise)

        self.true = built(own, done.gain, done.noise)
        self.kriging = hedged(self.true, done.hedge, errors, self.cells)
        if not remaining.rests_on(errors):
            gain = remaining.gains(errors)
            self.noise = noise_of_means(
                cell_noise(errors, done.kriged, self.cells, 1 - done.unused, gain), done.labels
            )
            self.true = built(errors.model, gain, self.noise + 1e-12)

    def on_cells(self, weights: Array, gained: Array, window: Window) -> OnCells:
        """What `explained` needs of weights in a window."""
        place, spread = self.cells.spread(np.array([weights, gained]), window)
        (rows, cols), (sums,) = self.cells.sums([weights], window)
        held = np.zeros(place.shape)
        held[rows - place.row, cols - place.col] = sums
        return OnCells(place, np.array([*spread, held]))

    def removed(self, sum_: OnCells) -> float:
        """The error that was taken off the sum."""
        return float(np.sum(sum_.layers[0] * self.done.field[sum_.place.slices]))

    def is_on_known_ground(self, sum_: OnCells) -> bool:
        """Whether the sum covers ground that the correction was drawn from, and so would lose its own change."""
        middle = (sum_.place.row + sum_.place.rows / 2) * self.cells.cell[0] + self.cells.origin[0]
        area = np.prod(self.cells.cell) * np.prod(self._grid.spacing_at(np.array(middle)))
        beyond = np.maximum(sum_.layers[2] - 1.02 * area * self.done.unused[sum_.place.slices], 0)
        return bool(beyond.sum() > MOST_ON_KNOWN * sum_.layers[2].sum())

    def explained(self, sums: Sequence[OnCells]) -> list[float]:
        """What correcting each sum takes off its variance before any alignment, by the model."""
        if not sums:
            return []
        own = true = np.transpose([self.kriging.vector(each.place, each.layers[0]) for each in sums])
        # The correction follows the cells' mean gain, and the errors that of each pixel.
        if self.true is not self.kriging or self.true.tables[0] is not None:
            true = np.transpose([self.true.vector(each.place, *each.layers[:2]) for each in sums])
        return list(self.true.explained(true, self.kriging.solved(own)).tolist())

    def scale(self, sum_: OnCells) -> float:
        """What withheld patches multiply the remaining variance by.

        They say little for narrowing a sum within a cell or two, or one far larger or more remote than themselves.
        """
        scale = float(np.average(np.exp(self.done.scale[sum_.place.slices]), weights=sum_.layers[2]))
        return max(scale, float(scale ** ((1 - 1 / sum_.cells) * self._vouched(sum_))))

    def _vouched(self, sum_: OnCells) -> float:
        # A round sum lies a third of its radius from the ground around it. One in a larger gap counts as that large.
        radius = 3 * np.average(self._apart[sum_.place.slices], weights=sum_.layers[2])
        return float(min(self._vouched_for / max(sum_.cells, np.pi * radius**2), 1))

    def disputed(self, sum_: OnCells) -> float:
        """The variance that comes of the ground that was left out as changed, and may be an error."""
        field = self.done.disputed
        return 0.0 if field is None else float(np.sum(sum_.layers[0] * field[sum_.place.slices])) ** 2

    def doubt(self, sum_: OnCells) -> float:
        """The variance that the model cannot show: of the ground left out, and of a correction beyond its check."""
        variance = self.disputed(sum_)
        if self.done.calibration[1]:
            removed = self.removed(sum_) - self._level * sum_.layers[0].sum()
            variance += (1 - self._vouched(sum_)) * float(UNPROVEN * removed) ** 2
        return variance
