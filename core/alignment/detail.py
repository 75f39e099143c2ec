"""Systematic errors that show in the terrain's fine detail: a turn with a change of scale, and unequal resolutions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..grids import terrain
from ..grids.grid import Array, Grid, Window, block_means
from ..grids.motion import Motion
from ..grids.sources import ArraySource, Computed, Source
from ..runtime.monitor import Monitor
from .blocks import NO_GAIN, Gain, StableCells
from .tiles import StableTiles, TileRegression

OVERVIEW_SIDE = 128
# The share of the squared error that a turn must remove, and its least motion at the corners, in pixels.
TURN_GAIN, LEAST_MOTION = 0.05, 0.05
# Curvature is a pixel's height above the mean of squares of these sides.
WIDTHS = (3, 7, 13)
# The same share for curvature, in pixels and in means of 4 × 4 of them, and how alike the two DEMs' curvature must be.
CURVATURE_GAIN, LEAST_AGREEMENT = 0.12, 0.5


@dataclass(frozen=True)
class DetailFit:
    """Coefficients, their covariance, and what they gain in withheld blocks."""

    coefficients: Array
    covariance: Array
    gain: Gain = NO_GAIN


def motion_basis(grid: Grid, gradient: tuple[Array, Array], rows: Array, cols: Array) -> Array:
    """How much lower a DEM with this gradient gets, at these array indices, for each part of a `Motion`."""
    (east, north), (x, y) = gradient, Motion(0, 0).offsets(grid, rows, cols)
    return np.array([east, north, north * x - east * y, east * x + north * y])


def _turned(
    dem: Source, moved: Source, reference: Source, tiles: StableTiles, start: Array, *, sure: bool
) -> DetailFit | None:
    """Gauss–Newton steps from `start`, which gave `moved`. None if the first gains too little, unless it is `sure`."""
    grid, heights, motion = tiles.grid, tiles.read(reference, 1), start
    for _ in range(12):
        own = tiles.read(moved, 1)
        gradient = terrain.horn_gradient(terrain.neighbourhoods((own + heights) / 2), grid.dx, grid.dy)
        difference = (own - heights)[:, 1:-1, 1:-1] + tiles.holes
        fit = TileRegression(
            np.array([difference, *motion_basis(grid, gradient, tiles.rows, tiles.cols)]), tiles.blocks
        )
        if not fit.enough or not (sure or fit.gain(fit.misses(2), fit.misses(4)) < 1 - TURN_GAIN):
            return None
        sure = True
        motion = motion + fit.coefficients
        if np.abs(fit.coefficients * [1, 1, grid.diagonal / 2, grid.diagonal / 2]).max() < 0.002 * grid.pixel:
            break
        moved = dem.moved(Motion(*motion))
    return DetailFit(motion, fit.covariance)


def measure_turn(
    dem: tuple[Source, Source], reference: Source, start: Motion, cells: StableCells, tiles: StableTiles
) -> DetailFit | None:
    """The whole motion, if a turn and a scale are worth it. `dem` is as it came, and as `start` moved it."""
    grid, merge = reference.grid, -(-max(cells.count.shape) // OVERVIEW_SIDE)
    factor, coarse = merge * cells.factor, None
    if factor > 2:
        full = np.where(cells.count >= cells.count.max() / 2, 1, np.nan)
        maps = [
            block_means(each * full, merge, 0.7) for each in (cells.heights + cells.values, cells.heights)
        ]
        small = Grid(len(maps[0]), maps[0].shape[1], grid.dx * factor, grid.dy * factor)
        own, other = (ArraySource(each, small) for each in maps)
        coarse = _turned(
            own, own, other, StableTiles(other, cells, 0, Monitor(), factor), np.zeros(4), sure=False
        )
    # On the overview, only a motion too large for the pixels to follow is believed.
    if coarse and np.hypot(*coarse.coefficients[2:]) * grid.diagonal / 2 > grid.pixel:
        motion = start[:4] + coarse.coefficients
        found = _turned(dem[0], dem[0].moved(Motion(*motion)), reference, tiles, motion, sure=True)
    else:
        found = _turned(*dem, reference, tiles, np.array(start[:4]), sure=False)
    if found is None or np.hypot(*found.coefficients[2:]) * grid.diagonal / 2 < LEAST_MOTION * grid.pixel:
        return None
    # The fit is checked for what it does, not for what its first step promised.
    gained = Gain(tiles.misfit_ratio(dem[1], dem[0].moved(Motion(*found.coefficients)), reference) ** 2, 1.0)
    return DetailFit(found.coefficients, found.covariance, gained) if gained.exceeds(TURN_GAIN) else None


def convexities(padded: Array) -> Array:
    """Heights above the mean of each of the `WIDTHS`, 0 beside voids, without a margin of half the largest."""
    margin, void = WIDTHS[-1] // 2, np.isnan(padded)
    heights, inner = (
        np.where(void, 0, padded).astype(float),
        (..., slice(margin, -margin), slice(margin, -margin)),
    )
    found = []
    for width in WIDTHS:
        size = (1,) * (padded.ndim - 2) + (width, width)
        whole = ~ndimage.maximum_filter(void, size) if void.any() else True
        found.append(((heights - ndimage.uniform_filter(heights, size)) * whole)[inner])
    return np.array(found)


def curvature_bias(older: Source, coefficients: Array) -> Source:
    """The error that these coefficients give."""

    def read(window: Window) -> Array:
        return np.tensordot(coefficients, convexities(older.read(window.grown(WIDTHS[-1] // 2))), 1).astype(
            np.float32
        )

    return Computed(older.grid, read, "curvature")


def measure_curvature(
    difference: Source, older: Source, newer: Source, tiles: StableTiles, *, keep_noise: bool = False
) -> DetailFit | None:
    """How the difference follows the older DEM's curvature, which holds none of the change; None if it hardly does.

    On gentle ground that also smooths the older DEM's noise. With `keep_noise`, the newer one's must predict it too.
    """
    own = convexities(tiles.read(older, WIDTHS[-1] // 2))
    # A bias with height lifts every hilltop too, so it is fitted beside them, and left to the smooth terms.
    fit = TileRegression(
        np.array([tiles.read(difference) + tiles.holes, tiles.read(older), *own]), tiles.blocks
    )
    if not fit.enough:
        return None
    misses, coefficients = (fit.misses(1), fit.misses(1 + len(WIDTHS))), fit.coefficients[1:]
    pixels, squares = (fit.gain(*misses, side) for side in (1, 4))
    if max(pixels, squares) > 1 - CURVATURE_GAIN:
        return None
    # Relief that only one DEM has is noise or vegetation, and no matter of resolution.
    other, used = convexities(tiles.read(newer, WIDTHS[-1] // 2)), fit.weights > 0
    if not np.corrcoef(own[1][used], other[1][used])[0, 1] > LEAST_AGREEMENT:
        return None
    by_older, by_newer = (
        coefficients @ each[:, used] @ (fit.weights * fit.layers[0])[used] for each in (own, other)
    )
    if keep_noise and by_newer < by_older / 4:
        return None
    return DetailFit(coefficients, fit.covariance[1:, 1:], Gain(pixels, 1.0))
