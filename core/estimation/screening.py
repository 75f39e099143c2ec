"""Screening supposedly stable ground for water, vegetation and change, on a bounded number of cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..grids.grid import Array, Grid, Window, block_means, block_sums
from ..grids.sources import Source, by_cells, cell_sums, factor_for
from ..grids.stable import Ground, LeftOut, StableMask
from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor
from ..runtime.wording import area_words
from ..statistics.robust import medians
from .differences import StableDifferences, rounding_step
from .regions import find_regions

MOST_CELLS, FINE_SIDE = 512, 700
# In pixels: the smallest region of change, and the side of a level square that is water, for heights that are
# rounded and for others.
SMALLEST_REGION, ROUNDED_WATER, WATER_SIDE = 100, 21, 5
# Shares of the supposedly stable ground: worth a warning, worth a caution, and the most that may be left out.
NOTABLE, MUCH, MOST = 0.005, 0.2, 0.85
# The same, for ground that looks changed but is kept.
SUSPECT, LOPSIDED = 0.03, 0.12


class Screening(NamedTuple):
    """What is left out, if anything; the `water` that was known beforehand; and what there is to say."""

    left_out: LeftOut | None = None
    water: Array | None = None
    doubts: Sequence[Doubt] = ()
    remark: str = ""

    def share(self, *kinds: Ground) -> float:
        """Of all the grid's cells, those that are left out as one of these."""
        return 0.0 if self.left_out is None else float(np.isin(self.left_out.classes, kinds).mean())

    def announce(self, monitor: Monitor) -> None:
        """Say it, once it is final."""
        for each in self.doubts:
            monitor.doubt(each)
        if self.remark:
            monitor.info(self.remark)


def cell_size(grid: Grid) -> int:
    """In pixels: 2, or a multiple of 4."""
    return 2 if max(grid.whole.shape) <= FINE_SIDE else 4 * factor_for(grid, 4 * MOST_CELLS)


def _level(heights: Array, side: int) -> Array:
    """The pixels, on the last two axes, that lie in a square of this side and of one height."""
    same = np.zeros(heights.shape, bool)
    same[..., 1:, 1:] = (heights[..., 1:, 1:] == heights[..., :-1, 1:]) & (
        heights[..., 1:, 1:] == heights[..., 1:, :-1]
    )
    if same.mean() < 1e-4:
        return same & False
    size = (1,) * (heights.ndim - 2) + (side, side)
    return ndimage.maximum_filter(ndimage.minimum_filter(same, size), size)


def find_water(dems: Sequence[Source], stable: StableDifferences, monitor: Monitor) -> Array | None:
    """The cells that are flattened in either DEM. None, without reading more, if the sample shows none."""
    valid, sides = np.isfinite(stable.values), []
    for dem in dems:
        heights = np.array([dem.read(each) for each in stable.windows])
        side = ROUNDED_WATER if rounding_step(heights) else WATER_SIDE
        # A DEM that is level nearly throughout is a design, or a plain, and no lake.
        if 0 < np.count_nonzero(_level(heights, side) & valid) < MOST * valid.sum():
            sides.append((dem, side))
    if not sides:
        return None

    def layers(window: Window) -> list[Array]:
        padded = window.grown(ROUNDED_WATER)
        return [
            np.any([_level(dem.read(padded), side) for dem, side in sides], axis=0)[window.within(padded)]
        ]

    grid = dems[0].grid
    return ndimage.maximum_filter(cell_sums(grid, layers, cell_size(grid), monitor)[0] > 0, 3)


def _cells(dem: Source, reference: Source, mask: StableMask, monitor: Monitor) -> tuple[Array, Array, Array]:
    """Each cell's typical difference (the median of its parts' means), its steepness, and its stable share."""
    size = cell_size(dem.grid)
    parts = min(size, 4)

    def reduced(tile: Window) -> Array:
        whole = Window(tile.row, tile.col, tile.rows + -tile.rows % size, tile.cols + -tile.cols % size)
        shape, stable = (whole.rows // size, whole.cols // size), mask.read(whole)
        if not stable.any():
            return np.full((3, *shape), np.nan)
        heights = reference.read(whole)
        differences = dem.read(whole) - heights
        differences[~stable] = np.nan
        means, ground = (
            block_means(each, size // parts, 0.5) if size > parts else each for each in (differences, heights)
        )
        means = means.reshape(shape[0], parts, shape[1], parts).swapaxes(1, 2).reshape(*shape, -1)
        middle = medians(means)[..., 0]
        rise = np.hypot(*(ground[1::2, ::2] - ground[::2, ::2], ground[::2, 1::2] - ground[::2, ::2]))
        middle[np.isfinite(means).sum(axis=2) < parts**2 / 2] = np.nan
        filled = block_sums(np.isfinite(differences), size)
        return np.array([middle, block_means(rise, parts // 2), filled / size**2], float)

    found = by_cells(dem.grid.whole, reduced, size, monitor)
    return found[0], np.nan_to_num(found[1]), np.nan_to_num(found[2])


def screen(
    dem: Source, reference: Source, mask: StableMask, water: Array | None, monitor: Monitor
) -> Screening:
    """What to leave out of the stable ground, and why. `dem` has been shifted onto `reference`.

    Ground that the user declared stable stays, with a warning if it looks otherwise.
    """
    size, area = cell_size(dem.grid), (cell_size(dem.grid) * dem.grid.pixel) ** 2
    values, steepness, filled = _cells(dem, reference, mask, monitor)
    classes, said = np.zeros(values.shape, np.uint8), Monitor()
    if water is not None:
        classes[water], values[water] = Ground.WATER, np.nan
    if np.count_nonzero(np.isfinite(values)) >= 100:
        regions = find_regions(values, steepness, -(-SMALLEST_REGION // size**2))
        classes[regions.changed], classes[regions.rough] = Ground.CHANGED, Ground.ROUGH
        if regions.lopsided > LOPSIDED:
            said.warn(
                f"About {regions.lopsided:.0%} of the stable ground differs to one side, as if it had changed, but "
                "has no clear edge.",
                "not-stable",
                "Look at the map of differences, and mask whatever may have changed.",
            )
    counts = np.bincount(classes.ravel(), filled.ravel(), len(Ground) + 1)
    words = ", ".join(
        f"{area_words(area * counts[each])} of {each.words}"
        for each in Ground
        if each > Ground.MASKED and counts[each]
    )
    share = counts[1:].sum() / max(counts.sum(), 1)
    changed = counts[Ground.ROUGH :].sum() / max(counts.sum() - counts[Ground.WATER], 1)
    if not share:
        return Screening(None, water, said.doubts, "Screening found no water or change on the stable ground.")
    left_out = LeftOut(classes, (0.0, 0.0), (size, size))
    if mask.declared or share > MOST:
        said.warn(
            f"{share:.0%} of the stable ground does not look stable ({words}). It is used all the same, as "
            + ("you declared it stable." if mask.declared else "too little would be left."),
            "not-stable" if share > SUSPECT else "outliers",
            "If it changed, the result is biased: mask it.",
        )
        return Screening(None, water, said.doubts)
    if share < NOTABLE:
        return Screening(left_out, water, said.doubts, f"Left out of the stable ground: {words}.")
    said.warn(
        f"Left out of the stable ground: {words} ({share:.0%} of it).",
        "much-left-out" if changed > MUCH else "change-left-out" if changed > NOTABLE else "water",
        "Check on the map of stable ground that what is left did not change, and that the polygons are free of "
        "the same: the error bars do not cover it.",
    )
    return Screening(left_out, water, said.doubts)
