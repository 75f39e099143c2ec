"""A bounded, seeded sample of the patches that can tell of a DEM's noise (step 1 of Algorithm 1)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import DEFAULT_SEED
from ..estimation.differences import STEPS
from ..grids.grid import Array, Window
from ..grids.sources import Source
from ..grids.stable import StableMask
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, generator
from .covariance import SIDE

# What becomes of a patch, in the order of the tests. The first is for those that pass them all.
FATES = ("usable", "void", "masked", "no predictor", "stack count jumps", "flattened")
USABLE, VOID, MASKED, UNPREDICTED, JUMPS, FLATTENED = range(len(FATES))
LARGEST_JUMP = 2.0
TILE_PATCHES = 6
BATCH = 64
# Rounded heights repeat by chance, but hardly over a whole block of one of these shapes.
ROUNDED_BLOCKS = ((5, 5), (3, 9), (9, 3))
EXACT_BLOCKS = ((2, 3), (3, 2), (1, 6), (6, 1))


@dataclass(frozen=True)
class NoiseOptions:
    """`every` takes one pixel in so many along each axis; `shapes` are the correlations to choose from."""

    every: int = 1
    shapes: tuple[str, ...] = ("gaussian", "exponential", "nugget")
    most_patches: int = 10_000
    seed: int = DEFAULT_SEED


@dataclass(frozen=True)
class Patches:
    """Usable patches, and the fate of every patch that was looked at.

    `heights` is n × 11 × 11, and `rasters` holds the like for each other raster. `places` are the
    (row, column) of the patches seen, counted in patches, and `usable` indexes the n among them.
    `step` is what the heights are rounded to, or 0.
    """

    heights: Array
    rasters: list[Array]
    places: Array
    fates: Array
    usable: Array
    step: float


def _precision(heights: Array) -> Array:
    """How far single precision alone can move a difference of heights, for each patch."""
    return 3 * np.finfo(np.float32).eps * np.abs(heights).max(axis=(1, 2), keepdims=True)


def exact_step(heights: Array) -> float:
    """The step that the heights of these patches are rounded to, or 0."""
    some = heights[:: len(heights) // 500 + 1]
    jumps = np.diff(some.astype(np.float64), axis=2)
    tolerance = np.broadcast_to(_precision(some), jumps.shape)[jumps != 0]
    jumps = jumps[jumps != 0]
    for step in sorted({*STEPS, 1200 / 3937}, reverse=True) if len(jumps) else ():
        if (np.abs(jumps - step * np.rint(jumps / step)) <= np.minimum(tolerance, step / 10)).mean() > 0.9:
            return float(step)
    return 0.0


def _holds_block(true: Array, shape: tuple[int, int]) -> Array:
    """Where in each patch a block of this shape is true throughout."""
    for axis, size in enumerate(shape, 1):
        true = sliding_window_view(true, size, axis).all(axis=-1)
    return true


def flattened(heights: Array, step: float) -> Array:
    """Which patches hold water or other ground whose noise was edited away: level areas or exact planes."""
    down, across = (np.diff(heights, axis=axis) == 0 for axis in (1, 2))
    found = np.zeros(len(heights), bool)
    for rows, cols in ROUNDED_BLOCKS if step else EXACT_BLOCKS:
        level = [_holds_block(down, (rows - 1, cols))] if rows > 1 else []
        level += [_holds_block(across, (rows, cols - 1))] if cols > 1 else []
        found |= np.logical_and.reduce(level).any(axis=(1, 2))
    # Smooth, quiet ground can pass for a plane over a few pixels, so a plane must be larger.
    side = SIDE if step else 5
    down, across = (np.abs(np.diff(heights, 2, axis)) <= _precision(heights) / 2 for axis in (1, 2))
    return found | (_holds_block(down, (side - 2, side)) & _holds_block(across, (side, side - 2))).any(
        axis=(1, 2)
    )


def sample_patches(
    dem: Source,
    rasters: Sequence[Source],
    mask: StableMask,
    options: NoiseOptions,
    monitor: Monitor,
    *,
    stacked: bool,
) -> Patches:
    """Read random tiles until enough usable patches are found.

    If `stacked`, the first of `rasters` is the stack count.
    """
    every, most, seed, span = options.every, options.most_patches, options.seed, SIDE * options.every
    tiles = Window(0, 0, dem.grid.rows // span, dem.grid.cols // span).tiles(max(TILE_PATCHES // every, 1))
    order = generator(seed, Stream.PATCH_TILES).permutation(len(tiles))

    def read(tile: Window) -> tuple[Array, Array, Array]:
        window = Window(*(span * each for each in tile))

        def cut(values: Array) -> Array:
            blocks = values[::every, ::every].reshape(tile.rows, SIDE, tile.cols, SIDE)
            return blocks.swapaxes(1, 2).reshape(-1, SIDE, SIDE)

        places = np.indices(tile.shape, np.int32).reshape(2, -1).T + np.array(tile[:2], np.int32)
        layers, fates = [cut(dem.read(window))], np.zeros(tile.size, np.int8)
        fates[np.isnan(layers[0]).any(axis=(1, 2))] = VOID
        if not fates.all():
            fates[~cut(mask.read(window)).all(axis=(1, 2)) & (fates == USABLE)] = MASKED
        if fates.all():
            return places, fates, np.empty((0, 1 + len(rasters), SIDE, SIDE), np.float32)
        stack = np.stack(layers + [cut(each.read(window)) for each in rasters], axis=1)
        _reject(stack, fates, stacked=stacked)
        return places, fates, stack[fates == USABLE]

    found = [(np.empty((0, 2), np.int32), np.empty(0, np.int8), np.empty((0, 1 + len(rasters), SIDE, SIDE)))]
    count = 0
    for start in range(0, len(tiles), BATCH):
        monitor.progress(max(count / most, start / len(tiles)))
        # In order, a batch lets striped files serve neighbouring tiles from the cache.
        batch = list(
            run_pieces(read, [tiles[k] for k in np.sort(order[start : start + BATCH])], monitor.quiet())
        )
        found.append(tuple(np.concatenate(each) for each in zip(*batch)))
        count += len(found[-1][2])
        if count >= most:
            break
    places, fates, stack = (np.concatenate(each) for each in zip(*found))
    usable, step = np.flatnonzero(fates == USABLE), exact_step(stack[:, 0])
    monitor.check()
    level = flattened(stack[:, 0], step)
    fates[usable[level]] = FLATTENED
    # The order is random from here on, so that the first few are a fair sample too.
    kept = generator(seed, Stream.PATCH_ORDER).permutation(np.flatnonzero(~level))[:most]
    heights, *others = stack[kept].swapaxes(0, 1)
    return Patches(heights, others, places, fates, usable[kept], step)


def _reject(stack: Array, fates: Array, *, stacked: bool) -> None:
    """Mark the patches that lack a predictor, span a jump in stack count or are level throughout."""
    tests = {UNPREDICTED: np.isnan(stack).any(axis=(1, 2, 3))}
    if stacked:
        least, most = stack[:, 1].min(axis=(1, 2)), stack[:, 1].max(axis=(1, 2))
        # A count under 1 marks ground that was filled in from another source.
        tests[UNPREDICTED] |= least < 1
        tests[JUMPS] = most > LARGEST_JUMP * least
    tests[FLATTENED] = np.ptp(stack[:, 0], axis=(1, 2)) == 0
    for fate, failed in tests.items():
        fates[failed & (fates == USABLE)] = fate
