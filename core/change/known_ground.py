"""The stable ground that errors are kriged from, as cells, and what of it must not be trusted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..estimation.differences import StableDifferences
from ..estimation.scores import OUTLIER_NMADS
from ..grids.cells import CellGrid
from ..grids.grid import Array, Window, clamped, known, only
from ..linear.conditioning import Kriging
from ..linear.corrected_sums import cell_noise
from ..model.errors import Errors
from ..model.packing import as_stored
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..statistics.robust import median

# Pixels this near to changed ground are not used: outlines are seldom better than that.
MARGIN = 2
# In σ of a pixel: differences are held to this before they are kriged from.
CLIPPED = OUTLIER_NMADS
# A cell is used if it has this share of a typical cell's stable pixels.
LEAST_FILL = 0.3
# In σ: a mean that its neighbours miss by this much is change or a blunder.
OUTLYING = 4.5
# Rims of these widths, in cells, are tested for change that runs past its outline.
RIMS = (1.5, 3, 6, 12)
# In σ: how clear the change in a region must be for it to get a margin, and how far a rim must follow it. Change
# that fades outwards shows no such step, so around other regions a rim that stands out by the last is dropped too.
CLEAR_CHANGE, FOLLOWING, STANDING_OUT = 3.0, 2.5, 3.1
# It takes the place of the last where outliers come in patches: there, rims reach that three times as often by chance.
AMONG_PATCHES = 4.0
MOST_REGIONS = 200


@dataclass(frozen=True)
class KnownGround:
    """For each of the `cells`: the `count` of stable pixels, their mean difference, and that of their `clipped` ones.

    `wanted` is the share of its pixels with data that are not stable, and `gain` their mean gain. Masked regions
    are numbered from 1: each cell has its `distance` in cells from the nearest, which is its `owner`. `change` is the
    sign of each region's change, or 0 if it shows none. `screened` is the count and the sum of the pixels that
    screening left out as changed: beyond the margin of other masked ground, then within it.
    """

    cells: CellGrid
    count: Array
    mean: Array
    clipped: Array
    wanted: Array
    gain: Array
    distance: Array
    owner: Array
    change: Array
    screened: Array

    @classmethod
    def gather(
        cls, stable: StableDifferences, errors: Errors, cells: CellGrid, monitor: Monitor
    ) -> KnownGround:
        """In one pass. Only ground that changed, or is too small to tell, gets a margin."""
        sums, margin = _sums(stable, errors, cells, monitor), MARGIN / cells.cell[0]
        (valid, gain), every, rim, (moving, inside), screened = np.split(sums, (2, 5, 8, 10))
        gain = as_stored(np.where(valid > 0, gain / np.maximum(valid, 1), gain.sum() / valid.sum()))
        regions = ndimage.label(moving > valid / 2)[0]
        distance, nearest = ndimage.distance_transform_edt(regions == 0, return_indices=True)
        owner, beside = regions[tuple(nearest)], distance <= 1.5 + margin
        change = _changes(
            errors,
            owner,
            (moving * beside, inside * beside),
            every[:2] * (distance < 4 + margin),
            gain,
        )
        count, *totals = every - rim * (~beside | (change[owner] != 0) | (owner == 0))
        mean, clipped = (each / np.maximum(count, 1) for each in totals)
        wanted = moving / np.maximum(valid, 1)
        return cls(cells, count, mean, clipped, wanted, gain, distance, owner, change, screened)

    @property
    def fill(self) -> Array:
        """The stable share of each cell."""
        return np.minimum(self.count / np.prod(self.cells.cell), 1)

    @property
    def usable(self) -> Array:
        """The cells that are full enough."""
        return self.count >= max(LEAST_FILL * np.sum(self.count**2) / max(self.count.sum(), 1), 1)

    def noise(self, errors: Errors, shortest: float) -> Array:
        """`cell_noise`, if components are kriged from this range on."""
        return cell_noise(errors, shortest, self.cells, self.fill, self.gain)


def _sums(stable: StableDifferences, errors: Errors, cells: CellGrid, monitor: Monitor) -> Array:
    """The count and gain of all pixels; the count, sum and clipped sum of the stable ones, then of those in the
    margin; the count and sum of the others; and the same of those that screening took, in two parts."""
    centre = median(stable.values[np.isfinite(stable.values)][::7])

    def summed(window: Window) -> tuple[tuple[Array, Array], list[Array]]:
        padded = window.grown(MARGIN)
        inner, values = window.within(padded), stable.unmasked.read(padded)
        moving = np.isfinite(values) & ~stable.holds(padded, values)
        near, screened = (
            (_grown(moving)[inner], stable.mask.screened(padded)) if moving.any() else (None, None)
        )
        parted = [] if screened is None else _parted(screened & moving, _grown(moving & ~screened))
        (values, valid), moving = known(values[inner]), moving[inner]
        used, gain = valid & ~moving, only(errors.gain(window, valid).astype(np.float32, copy=False), valid)
        reach = CLIPPED * np.sqrt(errors.pixel_model.pixel_variance(gain))
        clipped = clamped(values, centre - reach, centre + reach)
        layers = [valid, gain, used, values * used, clipped * used]
        if near is not None:
            layers += [*(each * near for each in layers[2:]), moving, values * moving]
        for each in parted:
            layers += [each[inner], values * each[inner]]
        return cells.sums(layers, window)

    sums = np.zeros((14, *cells.shape))
    for index, parts in run_pieces(summed, errors.data.grid.whole.tiles(), monitor):
        sums[(slice(len(parts)), *index)] += parts
    return sums


def _parted(marked: Array, margin: Array) -> list[Array]:
    return [marked & ~margin, marked & margin]


def _grown(marked: Array) -> Array:
    """By the `MARGIN`, in every direction."""
    grown = marked.copy()
    for _ in range(MARGIN):
        for lines in (grown, grown.T):
            lines[1:] |= lines[:-1].copy(order="K")
            lines[:-1] |= lines[1:].copy(order="K")
    return grown


def _changes(errors: Errors, owner: Array, inside: Sequence[Array], around: Array, gain: Array) -> Array:
    """The sign of each region's change, from the counts and sums in it and around it; 0 where errors explain it."""

    def total(values: Array) -> Array:
        return np.bincount(owner.ravel(), values.ravel())

    pixels = np.maximum(total(inside[0]), 1)
    misses = inside[1] - inside[0] * (total(around[1]) / np.maximum(total(around[0]), 1))[owner]
    area, gains = pixels * errors.data.grid.pixel**2, total(gain * inside[0]) / pixels
    of_mean, of_cell = np.zeros((2, len(pixels)))
    for each in errors.model.components:
        rise = each.variance * gains ** (2 * each.scaled) * (1 - each.correlation(np.sqrt(area / 2)))
        patches = np.maximum(area / max(each.range**2, errors.data.grid.pixel**2), 1)
        of_mean, of_cell = of_mean + rise / (2 + patches), of_cell + rise
    mean, square = total(misses) / pixels, total(misses**2 / np.maximum(inside[0], 1)) / pixels
    # Cut and fill can cancel in the mean.
    clear = (mean**2 > CLEAR_CHANGE**2 * of_mean) | (square > CLEAR_CHANGE**2 * of_cell)
    return np.where(mean > 0, 1, -1) * clear


class LocalMisses:
    """How far the means near a place are missed by their neighbours, as a multiple of the variance expected.

    No model of the whole scene knows where sand ends and surf begins, but the ground around an outline does.
    """

    def __init__(self, kriging: Kriging, means: Array) -> None:
        precision, self._places = (
            kriging.precision.diagonal(),
            kriging.means(np.indices(kriging.labels.shape) * 1.0),
        )
        self._squares = np.minimum((kriging.precision @ means) ** 2 / np.maximum(precision, 1e-300), 100)
        self._weights = np.sqrt(np.bincount(kriging.labels.ravel())[1:]) * (precision > 0)
        self._reach = np.count_nonzero(kriging.labels) / 500

    def at(self, rows: Array, cols: Array, left_out: Array | tuple[()] = ()) -> Array:
        """At these cells, without some of the means."""
        apart = (
            (rows[:, None] - self._places[:, 0]) ** 2
            + (cols[:, None] - self._places[:, 1]) ** 2
            + self._reach
        )
        weights = self._weights / (apart * apart * np.sqrt(apart))
        weights[:, left_out] = 0
        return np.maximum(weights @ self._squares / weights.sum(axis=1), 0.01)


def outlying(kriging: Kriging, means: Array) -> Array:
    """The indices of the means that the others miss by far, by the model and by how far they usually miss."""
    misses = np.abs(kriging.precision @ means) / np.sqrt(np.maximum(kriging.precision.diagonal(), 1e-300))
    misses /= max(1.4826 * median(misses), 1)
    suspects = np.flatnonzero(misses > OUTLYING)
    # One bad mean makes its neighbours look bad too.
    block = kriging.precision[np.ix_(suspects, suspects)]
    linked = np.abs(block) > 0.1 * np.sqrt(np.outer(block.diagonal(), block.diagonal()))
    return suspects[misses[suspects] >= 0.7 * (linked * misses[suspects]).max(axis=1, initial=0)]


def spreading(ground: KnownGround, kriging: Kriging, means: Array, *, patchy: bool = False) -> Array:
    """The cells around masked regions that share in their change beyond the margin: by how many σ, else 0."""
    found, residuals = np.zeros(ground.owner.shape), kriging.precision @ means
    sizes, misses = np.bincount(ground.owner.ravel(), ground.wanted.ravel()), LocalMisses(kriging, means)
    unprompted = AMONG_PATCHES if patchy else STANDING_OUT
    rims = np.array([np.maximum(1 - ground.distance / (width + 1), 0) for width in RIMS])
    for region in [n for n in np.argsort(-sizes)[:MOST_REGIONS].tolist() if n and sizes[n]]:
        shapes = kriging.means(rims * (ground.owner == region))
        rows = np.flatnonzero(shapes[:, -1])
        spread = np.sum(shapes[rows] * (kriging.precision[np.ix_(rows, rows)] @ shapes[rows]), axis=0)
        scores = (residuals @ shapes) / np.sqrt(np.maximum(spread, 1e-12 * kriging.precision.trace()))
        sign = ground.change[region]
        following, least = (sign * scores, FOLLOWING) if sign else (np.abs(scores), unprompted)
        # Where errors are larger than the model knows, any rim stands out.
        if following.max() > least:
            down, across = np.nonzero(rims[0] * (ground.owner == region))
            following = following / max(misses.at(down[::5], across[::5]).mean(), 1) ** 0.5
        if following.max() > least:
            found[(ground.owner == region) & (ground.distance <= 1.5 * RIMS[int(np.argmax(following))])] = (
                following.max()
            )
    return found
