"""Discs of stable terrain that do not overlap, of many sizes, and the σ that a model gives their means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from ..estimation.differences import StableDifferences
from ..grids.grid import Array, Grid, Window, only
from ..grids.sources import Source, cell_sums, factor_for
from ..linear.aligned_sums import AlignmentTerm
from ..model.components import Component, block_covariance
from ..model.error_model import ErrorModel
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from .volumes import short_range_only

MOST_PATCHES = 3000
LEAST_FILL = 0.8
RADIUS_RATIO = 1.6
CELLS = 1024


@dataclass(frozen=True)
class Discs:
    """Discs of one `area` in m²: their centres in pixels, mean difference, mean σ and valid share.

    `disc` marks the disc's cells, which are `factor` pixels a side. `precision` is None without a raster.
    """

    grid: Grid
    disc: Array
    factor: int
    rows: Array
    cols: Array
    means: Array
    precision: Array | None
    fill: Array

    @property
    def area(self) -> float:
        """m²."""
        return float(self.disc.sum() * self.factor**2 * self.grid.dx * self.grid.dy)

    @cached_property
    def _pairs(self) -> Array:
        """The share of its pairs of cells at each lag."""
        side = len(self.disc)
        # A disc is the same mirrored either way, so the cosine transform of one quadrant says all.
        size, twice = (fft.next_fast_len(side, real=True) + 1,) * 2, np.where(np.arange(side), 2, 1)
        power = fft.dctn(self.disc[side // 2 :, side // 2 :] / self.disc.sum(), 1, size) ** 2
        return fft.idctn(power, 1)[:side, :side] * twice * twice[:, None]

    def _variances(self, components: Sequence[Component]) -> list[Array]:
        """Of each patch's mean, for each component. Gaps in a patch leave fewer short ranges to average."""
        grid, found = self.grid, []
        for each in components:
            side = min(int(each.limit / min(grid.dx, grid.dy) / self.factor) + 2, len(self.disc))
            table = block_covariance([each], grid.dx, grid.dy, self.factor, side, side)
            found.append(
                np.sum(self._pairs[:side, :side] * table) / self.fill ** (each.range**2 < self.area / 4)
            )
        return found

    def _gain(self, model: ErrorModel) -> Array:
        return np.ones(len(self.means)) if self.precision is None else model.gain(self.precision)

    def sigma(self, model: ErrorModel, alignment: AlignmentTerm | None) -> Array:
        """σ of each patch's mean under the model."""
        components, gain = model.components, self._gain(model)
        variance = sum(v * gain ** (2 * c.scaled) for c, v in zip(components, self._variances(components)))
        if alignment:
            variance = alignment.variance(variance, alignment.summaries_at(self.rows, self.cols, gain))
        return np.sqrt(variance)

    def naive_sigmas(self, model: ErrorModel) -> tuple[Array, Array]:
        """The same with no correlation, and with the shortest range alone."""
        pixel = model.pixel_variance(self._gain(model))
        none, *short = self._variances([Component("nugget", 0, 1.0), *short_range_only(model)])
        return np.sqrt(pixel * none), np.sqrt(pixel * sum(short))


def draw_discs(
    stable: StableDifferences, precision: Source | None, seed: int, monitor: Monitor
) -> list[Discs]:
    """Small discs from the sample at full resolution; large ones from cell sums over the whole grid."""
    grid, rng = stable.source.grid, generator(seed, Stream.DISCS)

    def layers(window: Window, values: Array | None = None) -> list[Array]:
        values = stable.source.read(window) if values is None else values
        sigma = np.ones(window.shape, np.float32) if precision is None else precision.read(window)
        valid = np.isfinite(values + sigma)
        return [valid, only(values, valid), only(sigma, valid)]

    # Running sums along each row, after a column of zeros, give a disc's sum in two look-ups a row.
    tiles, height, width = stable.values.shape
    fine = np.zeros((3, tiles, height, width + 1), np.float32)
    for number, (window, values) in enumerate(zip(stable.windows, stable.values)):
        for strip in window.strips():
            rows = strip.within(window)[0]
            for running, layer in zip(fine, layers(strip, values[rows])):
                running[number, rows, 1:] = np.cumsum(layer, axis=1, dtype=np.float64)
    levels = [(fine, np.array(stable.windows)[:, :2], 1)]
    if stable.windows != [grid.whole]:
        factor = factor_for(grid, CELLS)
        coarse = np.pad(cell_sums(grid, layers, factor, monitor), ((0, 0), (0, 0), (1, 0)))
        levels.append((np.cumsum(coarse, axis=2)[:, None], np.zeros((1, 2), int), factor))

    found, radius = [], 1.5
    while radius < min(grid.whole.shape) / 5:
        monitor.check()
        level = int(len(levels) > 1 and (radius > height / 5 or radius > 8 * levels[1][2]))
        running, corners, factor = levels[level]
        reach = int(radius / factor)
        disc = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) <= radius / factor
        tile, row, col, (count, total, sigma) = _discs(running, disc, factor, rng)
        rows, cols = (corners[tile, n] + (each + 0.5) * factor for n, each in enumerate((row, col)))
        mean_sigma = None if precision is None else sigma / count
        found.append(
            Discs(grid, disc, factor, rows, cols, total / count, mean_sigma, count / disc.sum() / factor**2)
        )
        radius *= RADIUS_RATIO
    return found


def _discs(
    running: Array, disc: Array, factor: int, rng: np.random.Generator
) -> tuple[Array, Array, Array, Array]:
    """Tile, row, column and layer sums of the full-enough discs on the best of a few shifted lattices."""
    side, half = len(disc), disc.sum(axis=1) // 2
    _, tiles, height, width = running.shape

    def sums(layer: Array, tile: Array, row: Array, col: Array) -> Array:
        start = ((tile * height + row)[:, None] + np.arange(side) - side // 2) * width + col[:, None]
        return (layer.take(start + half + 1) - layer.take(start - half)).sum(axis=1)

    best = (np.zeros(0, int),) * 3
    for _ in range(8):
        down, across = (
            np.arange(side // 2 + rng.integers(side), size - side // 2, side) for size in (height, width - 1)
        )
        order = rng.permutation(len(down) * tiles * len(across))[: 10 * MOST_PATCHES]
        row, tile, col = np.unravel_index(order, (len(down) or 1, tiles, len(across) or 1))
        places = np.array([tile, down[row], across[col]])
        # Where most discs are full enough, the first few are all that is needed.
        for some in (places[:, : 2 * MOST_PATCHES], places):
            full = some[:, sums(running[0], *some) >= LEAST_FILL * disc.sum() * factor**2][:, :MOST_PATCHES]
            if full.shape[1] == MOST_PATCHES or some.shape == places.shape:
                break
        if full.shape[1] > len(best[0]):
            best = tuple(full)
        if len(best[0]) > 200:
            break
    return best[0], best[1], best[2], np.array([sums(layer, *best) for layer in running])
