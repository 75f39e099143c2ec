"""Stable ground in fine cells and in blocks as large as the outlines, and how well a fit predicts withheld blocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..grids.cells import CellGrid
from ..grids.grid import Array, Grid, Window, only
from ..grids.plane import plane_terms
from ..grids.sources import Source, cell_sums, factor_for
from ..grids.stable import StableMask
from ..runtime.monitor import Monitor

FINE_CELLS = 512
# Blocks are as large as the outlines, within these shares of the stable ground's width; the last if there are none.
SMALLEST, LARGEST, USUAL = 1 / 14, 1 / 4, 1 / 8
LEAST_BLOCKS = 8


class Gain(NamedTuple):
    """The squared error in withheld blocks with a term, over that without it: place by place, and of their means."""

    places: float
    means: float

    def exceeds(self, share: float) -> bool:
        """Whether one of the two falls by this share, and the other is not much worse.

        A short wave cancels in the means, which then rise by chance. The more places gain, the more they may.
        """
        return min(self) < 1 - share and max(self) < 1 + max(share, 1 - self.places) / 2

    def __str__(self) -> str:
        return f"it lowers the error in withheld blocks by {1 - min(self) ** 0.5:.0%}"


NO_GAIN = Gain(1.0, 1.0)


def withheld_misses(values: Array, basis: Array, weights: Array, blocks: Array) -> Array:
    """The values less a weighted least-squares fit of the rows of `basis` to the other blocks."""
    if not len(basis):
        return values
    basis = basis / (np.sqrt(basis**2 @ weights)[:, None] + 1e-30)
    order, misses = np.argsort(blocks, kind="stable"), np.empty(len(values))
    members = np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1)
    normal = np.array([basis[:, each] * weights[each] @ basis[:, each].T for each in members])
    right = np.array([basis[:, each] @ (weights[each] * values[each]) for each in members])
    fits = np.linalg.solve(
        normal.sum(0) - normal + 1e-9 * np.eye(len(basis)), (right.sum(0) - right)[..., None]
    )
    for each, fit in zip(members, fits[..., 0]):
        misses[each] = values[each] - fit @ basis[:, each]
    return misses


def gain(before: Array, after: Array, weights: Array, blocks: Array) -> Gain:
    """From the misses in withheld blocks without a term and with it. Too few blocks show nothing."""
    sizes = np.bincount(blocks, weights)
    if np.count_nonzero(sizes) < LEAST_BLOCKS:
        return NO_GAIN
    places = [weights @ each**2 + 1e-300 for each in (before, after)]
    means = [
        np.sum(np.bincount(blocks, weights * each) ** 2 / (sizes + 1e-300)) + 1e-300
        for each in (before, after)
    ]
    return Gain(float(places[1] / places[0]), float(means[1] / means[0]))


def clustered_covariance(basis: Array, weighted_misses: Array, inverse: Array, blocks: Array) -> Array:
    """Of fitted coefficients, with errors taken as independent only between blocks."""
    scores = inverse @ [np.bincount(blocks, each * weighted_misses) for each in basis]
    count = np.count_nonzero(scores[0])
    return scores @ scores.T * count / max(count - len(basis), 1)


@dataclass(frozen=True)
class StableCells:
    """For cells of `factor` pixels: the `count` of stable pixels, and their mean difference and height.

    Blocks are `block` pixels a side. `masked` is the count of the other pixels with data, and the sum of their heights.
    """

    grid: Grid
    factor: int
    count: Array
    values: Array
    heights: Array
    block: float
    masked: tuple[Array | float, Array | float] = (0.0, 0.0)

    @classmethod
    def gather(
        cls, difference: Source, older: Source, mask: StableMask, limit: float, monitor: Monitor
    ) -> StableCells:
        """In one pass, without differences beyond `limit`."""
        grid, factor = difference.grid, factor_for(difference.grid, FINE_CELLS)

        def layers(window: Window) -> Sequence[Array]:
            values, heights, stable = difference.read(window), older.read(window), mask.read(window)
            used, others = stable & (np.abs(values) < limit), np.isfinite(values) & ~stable
            return used, only(values, used), only(heights, used), others, only(heights, others)

        count, total, heights, masked, above = cell_sums(grid, layers, factor, monitor)
        width = np.sqrt(count.sum())
        areas = np.sort(np.bincount(ndimage.label(masked > factor**2 / 2)[0].ravel())[1:]) * factor**2
        typical = (
            areas[np.searchsorted(np.cumsum(areas), areas.sum() / 2)] ** 0.5 if len(areas) else USUAL * width
        )
        values, heights = (each / np.maximum(count, 1) for each in (total, heights))
        block = max(float(np.clip(typical, SMALLEST * width, LARGEST * width)), 1.0)
        return cls(grid, factor, count, values, heights, block, (masked, above))

    @property
    def everywhere(self) -> StableCells:
        """With the counts and heights of all the ground that has data."""
        count = self.count + self.masked[0]
        heights = (self.count * self.heights + self.masked[1]) / np.maximum(count, 1)
        return replace(self, count=count, heights=heights, masked=(0.0, 0.0))

    @property
    def centres(self) -> tuple[Array, Array]:
        """In pixels: a column of rows, and a row of columns."""
        rows, cols = CellGrid.over(self.grid, self.factor).centres
        return np.minimum(rows, self.grid.rows), np.minimum(cols, self.grid.cols)

    @property
    def positions(self) -> tuple[Array, Array]:
        """East and north, as terms take them. They broadcast."""
        return plane_terms(self.grid, *self.centres)[1:]

    def blocks(self, rows: Array, cols: Array) -> Array:
        """The block of each position in pixels."""
        return (rows // self.block * (self.grid.cols // self.block + 1) + cols // self.block).astype(np.intp)
