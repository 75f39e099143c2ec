"""Block means of a DEM, their exact σ, and their realisations (Rougier 2016, section 4)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..grids.grid import TILE, Array, Window, block_sums, known
from ..grids.sources import Sink
from ..linear.weighted_sums import DIRECT_PIXELS, large_variances, weighted_variance
from ..model.components import covariance
from ..model.error_model import ErrorModel
from ..model.support import Support
from ..runtime.blas import product
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, generator
from .ensemble import Ensemble, Patch, by_area

LARGEST_FACTOR = 100_000
# Blocks up to this size use their whole covariance matrix, which beats an FFT each.
DENSE_FACTOR = 32
# The pairs of neighbours that are measured start from at most this many blocks, and pixels.
SAMPLED_BLOCKS, SAMPLED_PIXELS = 2000, 8_000_000
# Coarse pixels are written in squares of this side, so that few of a file's tiles are open at once.
_WRITTEN_SIDE = 256


@dataclass(frozen=True)
class BlockTally:
    """What a pass over the blocks found: the mean squared gain, and a sample of the `whole` blocks."""

    gain_squared: float
    whole: int
    partial: int
    sample: Array


class Blocks:
    """A DEM in blocks of `factor` × `factor` pixels. A block's mean is that of its valid pixels."""

    def __init__(self, ensemble: Ensemble, factor: int, side: int = TILE) -> None:
        grid = ensemble.grid
        if factor > LARGEST_FACTOR:
            raise InputError(
                f"A block of {factor:,} × {factor:,} pixels is too large; the limit is {LARGEST_FACTOR:,} a side, "
                f"and '{ensemble.dem.name}' has {grid.cols:,} × {grid.rows:,}. Give a smaller factor."
            )
        self.ensemble, self.factor, self._side = ensemble, factor, side
        self._groups = ensemble.errors.parts[: 2 if ensemble.errors.parts[1] else 1]
        coarse = Window(0, 0, -(-grid.rows // factor), -(-grid.cols // factor))
        self._tiles = [
            tile for each in coarse.tiles(_WRITTEN_SIDE) for tile in each.tiles(max(side // factor, 1))
        ]
        self._matrices = []
        if factor <= min(DENSE_FACTOR, side):
            rows, cols = np.indices((factor, factor)).reshape(2, -1)
            lags = (cols[:, None] - cols) * grid.dx, (rows - rows[:, None]) * grid.dy
            self._matrices = [covariance(group, *lags).astype(np.float32) for group in self._groups]

    def pixels(self, blocks: Window) -> Window:
        """The pixels of a window of blocks."""
        return Window(*(each * self.factor for each in blocks)).clipped(self.ensemble.grid.whole)

    def _parts(self, tile: Window) -> list[Window]:
        """A tile's pixels: one window, or several where a single block is larger than a tile."""
        return self.pixels(tile).tiles(self._side)

    def _sums(self, values: Array) -> Array:
        return block_sums(values if values.dtype == bool else known(values)[0], min(self.factor, self._side))

    def _totals(self, patch: Patch) -> Array:
        """The count, and the sums of heights and of squared gains, in each block."""
        return np.stack([self._sums(x) for x in (np.isfinite(patch.gain), patch.heights, patch.gain**2)])

    def gain(self, window: Window, held: Patch | None = None) -> Array:
        """From a patch that was read around the window, if there is one."""
        return held.gain[window.within(held.window)] if held else self.ensemble.patch(window).gain

    def variance(
        self,
        window: Window,
        signs: Sequence[tuple[Window, float]],
        monitor: Monitor,
        held: Patch | None = None,
    ) -> float:
        """The variance of the sum of a window's valid pixels, each times the number given to its part."""

        def read(part: Window) -> list[Array]:
            factors = np.zeros(part.shape)
            for each, sign in signs:
                if (inside := each.clipped(part)).size:
                    factors[inside.within(part)] = sign
            return [factors * each for each in _weights(self.gain(part, held))[: len(self._groups)]]

        spacing = self.ensemble.grid.dx, self.ensemble.grid.dy
        if window.size > DIRECT_PIXELS:
            return float(large_variances(read, window, self._groups, spacing, monitor.quiet()).sum())
        return sum(
            weighted_variance(each, group, *spacing) for each, group in zip(read(window), self._groups)
        )

    def _sum_variances(self, tile: Window, gain: Array) -> Array:
        """The variance of each block's sum."""
        f = self.factor
        padded = np.full((tile.rows * f, tile.cols * f), np.nan, np.float32)
        padded[: gain.shape[0], : gain.shape[1]] = gain
        gains = padded.reshape(tile.rows, f, tile.cols, f).swapaxes(1, 2).reshape(tile.size, f * f)
        parts = (
            self._of_group(number, each) for number, each in enumerate(_weights(gains)[: len(self._groups)])
        )
        return np.reshape(sum(parts), tile.shape)

    def _of_group(self, number: int, weights: Array) -> Array:
        """For a row of weights for each block. Blocks with equal weights, as most are, are worked out once."""
        unlike, grid = ~(weights == weights[0]).all(axis=1), self.ensemble.grid
        unlike[0] = True
        own = weights[unlike]
        if self._matrices:
            found = np.einsum("ij,ij->i", product(own, self._matrices[number]), own, dtype=np.float64)
        else:
            blocks, group = own.reshape(-1, self.factor, self.factor), self._groups[number]
            found = np.array(
                [weighted_variance(each, group, grid.dx, grid.dy) if each.any() else 0 for each in blocks]
            )
        variances = np.full(len(weights), found[0], np.float64)
        variances[unlike] = found
        return variances

    def _measure(self, monitor: Monitor, tile: Window) -> tuple[Array, Array]:
        if self.factor <= self._side:
            patch = self.ensemble.patch(self.pixels(tile))
            return self._totals(patch), self._sum_variances(tile, patch.gain)
        totals = np.zeros((3, 1, 1))
        for part in self._parts(tile):
            monitor.check()
            totals += self._totals(self.ensemble.patch(part))
        window = self.pixels(tile)
        return totals, np.full((1, 1), self.variance(window, [(window, 1.0)], monitor))

    def write(self, means: Sink | None, sigmas: Sink | None, monitor: Monitor) -> BlockTally:
        """Write each block's mean and its σ."""
        most = int(np.clip(SAMPLED_PIXELS // self.factor**2, 4, SAMPLED_BLOCKS))
        rng, sample, sums = generator(0, Stream.BLOCK_SAMPLE), np.empty((0, 3)), np.zeros(4)
        results = run_pieces(partial(self._measure, monitor), self._tiles, monitor)
        for tile, ((count, heights, gains), variances) in zip(self._tiles, results):
            divisor = np.where(count > 0, count, np.nan)
            for sink, values in ((means, heights), (sigmas, np.sqrt(np.maximum(variances, 0)))):
                if sink is not None:
                    sink.write(tile, values / divisor)
            rows, cols = np.nonzero(count == self.factor**2)
            sample = np.vstack([sample, np.c_[rng.random(len(rows)), rows + tile.row, cols + tile.col]])
            if len(sample) > most:
                sample = sample[np.argpartition(sample[:, 0], most)[:most]]
            sums += gains.sum(), count.sum(), len(rows), np.count_nonzero(count) - len(rows)
        return BlockTally(sums[0] / sums[1], int(sums[2]), int(sums[3]), sample[:, 1:].astype(np.intp))

    def model(self, tally: BlockTally) -> ErrorModel:
        """The errors of the block means, on their own grid."""
        errors, own = self.ensemble.errors, Support.of(self.ensemble.grid)
        parts = (*(each.times(tally.gain_squared) for each in errors.parts[0]), *errors.parts[1])
        components, given = tuple(replace(each, in_precision=1.0) for each in parts), errors.model
        model = ErrorModel(
            components,
            same_precision=given.same_precision,
            caveats=given.caveats,
            is_bound=given.is_bound,
            subject=given.subject,
            support=own,
        )
        return model.on(Support(own.east * self.factor, own.north * self.factor))

    def write_realisations(self, count: int, sink: Sink, monitor: Monitor) -> None:
        """Write the block means of `count` realisations of the DEM, a band each."""

        def realise(patch: Patch, number: int) -> Array:
            return self._sums(self.ensemble.draw(patch, number))

        progress = dict(by_area([part for tile in self._tiles for part in self._parts(tile)], monitor))
        for tile in self._tiles:
            parts, totals = self._parts(tile), np.zeros((3, *tile.shape))
            earlier: dict[int, Array] = {}
            for part in parts:
                patch = self.ensemble.patch(part)
                totals += self._totals(patch)
                for band, errors in enumerate(
                    run_pieces(partial(realise, patch), range(count), progress[part])
                ):
                    errors = errors + earlier.pop(band, 0)
                    if part == parts[-1]:
                        sink.write(
                            tile, (totals[1] + errors) / np.where(totals[0] > 0, totals[0], np.nan), band
                        )
                    else:
                        earlier[band] = errors


def _weights(gain: Array) -> list[Array]:
    """What each pixel counts for in the scaled components, and in the unscaled ones."""
    return [each.astype(np.float32, copy=False) for each in known(gain)]
