"""A bounded, seeded sample of the patches that can tell of a DEM's noise (step 1 of Algorithm 1)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import DEFAULT_SEED
from ..grids.grid import Array, Window
from ..grids.sources import Source
from ..grids.stable import StableMask
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, generator
from .covariance import SIDE
from .edits import exact_step, flattened, interpolated, terraced, too_smooth

# What becomes of a patch, in the order of the tests. The first is for those that pass them all.
FATES = (
    "usable",
    "void",
    "masked",
    "no predictor",
    "stack count jumps",
    "flattened",
    "terraced",
    "interpolated",
)
USABLE, VOID, MASKED, UNPREDICTED, JUMPS, FLATTENED, TERRACED, INTERPOLATED = range(len(FATES))
LARGEST_JUMP = 2.0
TILE_PATCHES = 6
BATCH = 64


@dataclass(frozen=True)
class NoiseOptions:
    """`every` takes one pixel in so many along each axis; `shapes` are the correlations to choose from.

    `every` and `side`, the patches' side in such pixels, are those of the first try. If the gentle ground is
    known to be `noisy`, patches far smoother than it are left out.
    """

    every: int = 1
    shapes: tuple[str, ...] = ("gaussian", "exponential", "nugget")
    most_patches: int = 10_000
    seed: int = DEFAULT_SEED
    side: int = SIDE
    noisy: bool = False


@dataclass(frozen=True)
class Patches:
    """Usable patches, and the fate of every patch that was looked at.

    `heights` is n × side × side, and `rasters` holds the like for each other raster. `places` are the
    (row, column) of the patches seen, counted in patches, and `usable` indexes the n among them.
    `step` is what the heights are rounded to, or 0. A patch is `span` of the DEM's pixels wide.
    """

    heights: Array
    rasters: list[Array]
    places: Array
    fates: Array
    usable: Array
    step: float
    span: int

    @property
    def counts(self) -> Array:
        """How many patches met each of the `FATES`."""
        return np.bincount(self.fates, minlength=len(FATES))

    @property
    def mostly_terraced(self) -> bool:
        """If so, the usable patches are not like the rest."""
        return bool(self.counts[TERRACED] > self.counts[USABLE])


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
    every, most, seed, side = options.every, options.most_patches, options.seed, options.side
    span = side * every
    tiles = Window(0, 0, dem.grid.rows // span, dem.grid.cols // span).tiles(max(TILE_PATCHES // every, 1))
    order = generator(seed, Stream.PATCH_TILES).permutation(len(tiles))

    def read(tile: Window) -> tuple[Array, Array, Array]:
        window = Window(*(span * each for each in tile))

        def cut(values: Array) -> Array:
            blocks = values[::every, ::every].reshape(tile.rows, side, tile.cols, side)
            return blocks.swapaxes(1, 2).reshape(-1, side, side)

        places = np.indices(tile.shape, np.int32).reshape(2, -1).T + np.array(tile[:2], np.int32)
        layers, fates = [cut(dem.read(window))], np.zeros(tile.size, np.int8)
        fates[np.isnan(layers[0]).any(axis=(1, 2))] = VOID
        if not fates.all():
            fates[~cut(mask.read(window)).all(axis=(1, 2)) & (fates == USABLE)] = MASKED
        if fates.all():
            return places, fates, np.empty((0, 1 + len(rasters), side, side), np.float32)
        stack = np.stack(layers + [cut(each.read(window)) for each in rasters], axis=1)
        _reject(stack, fates, stacked=stacked)
        return places, fates, stack[fates == USABLE]

    found = [(np.empty((0, 2), np.int32), np.empty(0, np.int8), np.empty((0, 1 + len(rasters), side, side)))]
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
    fates[usable] = _edited(stack[:, 0], step, noisy=options.noisy)
    # The order is random from here on, so that the first few are a fair sample too.
    kept = generator(seed, Stream.PATCH_ORDER).permutation(np.flatnonzero(fates[usable] == USABLE))[:most]
    heights, *others = stack[kept].swapaxes(0, 1)
    return Patches(heights, others, places, fates, usable[kept], step, span)


def _edited(heights: Array, step: float, *, noisy: bool) -> Array:
    """The fates of patches by what was done to their heights."""
    level, drawn = flattened(heights, step), interpolated(heights)
    # A few patches with no noise are enough for the likelihood to call the noise of all the others terrain.
    if noisy:
        drawn |= too_smooth(heights, ~level & ~drawn)
    return np.select([level & terraced(heights), level, drawn], [TERRACED, FLATTENED, INTERPOLATED], USABLE)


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
