"""A sample of stable ground in small tiles, and regression on the detail within them."""

from __future__ import annotations

import numpy as np

from ..grids.grid import Array
from ..grids.sources import Source
from ..runtime.monitor import Monitor
from ..statistics.robust import median
from ..statistics.sampling import sample_tiles
from .blocks import StableCells, clustered_covariance, gain, withheld_misses
from .plane import biweight

TILE, TILES = 32, 64
# Squares of this side get an offset each, which keeps errors of long range out of the fit.
PATCH = 16


def _patch_sums(layers: Array, side: int) -> Array:
    shape = (*layers.shape[:-2], TILE // side, side, TILE // side, side)
    return layers.reshape(shape).sum(axis=-1).sum(axis=-2)


def levelled(layers: Array, weights: Array) -> Array:
    """Stacks of tiles, less the weighted mean of each patch."""
    means = _patch_sums(layers * weights, PATCH) / (_patch_sums(weights, PATCH) + 1e-9)
    return layers - means.repeat(PATCH, -1).repeat(PATCH, -2)


class TileRegression:
    """The first of a stack of layers of tiles on the others, robustly. `blocks` has each pixel's."""

    def __init__(self, layers: Array, blocks: Array) -> None:
        valid = np.isfinite(layers.sum(axis=0))
        self.enough, self.blocks = valid.sum() >= 1000, blocks
        if not self.enough:
            return
        layers = np.where(valid, layers, 0)
        layers[0] -= median(layers[0][valid][::5])
        self.weights = biweight(levelled(layers[0], 1.0 * valid), valid)
        for last in (False, True):
            self.layers = levelled(layers, self.weights)
            flat, weights = self.layers.reshape(len(layers), -1), self.weights.ravel()
            normal = (flat[1:] * weights) @ flat[1:].T
            sizes = np.sqrt(np.outer(normal.diagonal(), normal.diagonal())) + 1e-300
            self._inverse = np.linalg.pinv(normal / sizes, 1e-8) / sizes
            self.coefficients = self._inverse @ (flat[1:] @ (weights * flat[0]))
            self._misses = flat[0] - self.coefficients @ flat[1:]
            self.weights = self.weights if last else biweight(self._misses.reshape(valid.shape), valid)

    @property
    def covariance(self) -> Array:
        """Of the coefficients."""
        basis = self.layers[1:].reshape(len(self._inverse), -1)
        # The biweight's slope is about 0.8 of its weight.
        return 0.8**-2 * clustered_covariance(
            basis, self._misses * self.weights.ravel(), self._inverse, self.blocks.ravel()
        )

    def misses(self, count: int) -> Array:
        """In withheld blocks, with the first `count` of the other layers."""
        flat = self.layers.reshape(len(self.layers), -1)
        found = withheld_misses(flat[0], flat[1 : count + 1], self.weights.ravel(), self.blocks.ravel())
        return found.reshape(self.weights.shape)

    def gain(self, before: Array, after: Array, side: int = 1) -> float:
        """`Gain.places`, for means of squares of this side."""
        weights, blocks = _patch_sums(self.weights, side).ravel(), self.blocks[:, ::side, ::side].ravel()
        first, second = (
            _patch_sums(each * self.weights, side).ravel() / (weights + 1e-9) for each in (before, after)
        )
        return gain(first, second, weights, blocks).places


class StableTiles:
    """A sample of the stable ground. `scale` is the side of its pixels, in those that `cells` has blocks on.

    Without `cells`, each tile is a block.
    """

    def __init__(
        self,
        stable: Source,
        cells: StableCells | None,
        seed: int,
        monitor: Monitor,
        scale: int = 1,
        count: int = TILES,
    ) -> None:
        self.grid, self._monitor = stable.grid, monitor
        self.windows, values = sample_tiles(stable, TILE, count, seed, monitor.quiet())
        self.holes = 0 * values
        corners = np.array(self.windows).reshape(-1, 4)
        self.rows, self.cols = (
            corners[:, :1, None] + np.arange(TILE)[:, None],
            corners[:, 1:2, None] + np.arange(TILE),
        )
        self.blocks = (
            cells.blocks(self.rows * scale, self.cols * scale) if cells else np.indices(values.shape)[0]
        )

    def read(self, source: Source, margin: int = 0) -> Array:
        """The tiles of a raster."""
        self._monitor.check()
        side = TILE + 2 * margin
        return np.array([source.read(each.grown(margin)) for each in self.windows], float).reshape(
            -1, side, side
        )

    def misfit_ratio(self, before: Source, after: Source, reference: Source) -> float:
        """How far a DEM's detail typically misses the reference's `after` a motion, over how far it did `before`."""
        heights = self.read(reference) + self.holes
        both = np.array([self.read(each) - heights for each in (before, after)])
        # Flattened water is the same wherever it is moved to.
        valid = np.isfinite(both.sum(axis=0)) & (both[0] != both[1])
        if not valid.any():
            return 1.0
        old, new = (median(np.abs(each[valid])) for each in levelled(np.where(valid, both, 0), 1.0 * valid))
        return new / (old + 1e-30)
