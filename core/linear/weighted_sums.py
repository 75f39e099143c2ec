"""The variance of a weighted sum of pixels, wᵀCw, exactly and in O(n log n).

It is the weights' autocorrelation summed against the covariance, which is their power spectrum
summed against the covariance's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from ..grids.grid import Array, Window, block_sums
from ..model.components import Component, covariance
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

# Supports up to this many pixels take one FFT. Larger ones are split into near and far lags.
DIRECT_PIXELS = 1_100_000
# Lags under this many coarse cells are near.
NEAR_CELLS = 10
SPLIT_TILE = 1024


@dataclass(frozen=True)
class _Kernel:
    """A covariance, or its `near` or `far` part about `split` metres. The parts add up to it."""

    components: tuple[Component, ...]
    dx: float
    dy: float
    part: str = "whole"
    split: float = np.inf

    @property
    def reach(self) -> float:
        reach = max((each.reach for each in self.components), default=0.0)
        return min(reach, self.split) if self.part == "near" else reach

    def margins(self, rows: int, cols: int) -> tuple[int, int]:
        return min(int(self.reach / self.dy) + 1, rows), min(int(self.reach / self.dx) + 1, cols)

    def at(self, rows: Array, cols: Array) -> Array:
        east, north = cols * self.dx, rows * self.dy
        whole = covariance(self.components, east, north)
        if self.part == "whole":
            return whole
        # Inside the split, the far part is the parabola that joins the covariance smoothly there.
        distance = np.hypot(east, north)
        ends = (np.array(self.split), 0.0)
        if any(each.directed for each in self.components):
            heading = np.arctan2(north, east)
            ends = self.split * np.cos(heading), self.split * np.sin(heading)
        edge, beyond = (covariance(self.components, ends[0] * more, ends[1] * more) for more in (1, 1.001))
        parabola = edge + (beyond - edge) / 0.002 * ((distance / self.split) ** 2 - 1)
        far = np.where(distance < self.split, parabola, whole)
        return far if self.part == "far" else whole - far


def _spectrum(kernel: _Kernel, rows: int, cols: int) -> Array:
    """Multipliers for a real FFT's power, on a periodic grid with even sides."""
    if any(each.directed for each in kernel.components):
        down, across = (np.rint(fft.fftfreq(size) * size) for size in (rows, cols))
        half = fft.rfft2(kernel.at(-down[:, None], across)).real / (rows * cols)
        half[:, 1:-1] *= 2
        return half
    # The others are the same mirrored east to west, so one quadrant of lags says all.
    quarter = fft.dctn(kernel.at(np.arange(rows // 2 + 1)[:, None], np.arange(cols // 2 + 1)), type=1) / (
        rows * cols
    )
    quarter[:, 1:-1] *= 2
    return np.concatenate([quarter, quarter[-2:0:-1]])


_small_spectrum = lru_cache(maxsize=256)(_spectrum)


def _even_size(least: int) -> int:
    return 2 * int(fft.next_fast_len((least + 1) // 2, real=True))


def _variance(weights: Array, kernel: _Kernel) -> float:
    if kernel.part == "whole" and kernel.reach < min(kernel.dx, kernel.dy):
        return float(
            sum(each.variance for each in kernel.components) * np.square(weights, dtype=np.float64).sum()
        )
    shape = [_even_size(size + margin) for size, margin in zip(weights.shape, kernel.margins(*weights.shape))]
    transform = fft.rfft2(np.asarray(weights, np.float64), shape)
    spectrum = (_small_spectrum if shape[0] * shape[1] <= 40_000 else _spectrum)(kernel, *shape)
    return float(np.einsum("ij,ij->", transform.real**2 + transform.imag**2, spectrum))


def weighted_variance(weights: Array, components: Sequence[Component], dx: float, dy: float) -> float:
    """Variance of Σ weight × error, on pixels of `dx` × `dy` metres.

    >>> round(weighted_variance(np.full((10, 10), 0.01), [Component("nugget", 0, 4.0)], 30, 30), 6)
    0.04
    """
    return _variance(weights, _Kernel(tuple(components), dx, dy))


def large_variances(
    read: Callable[[Window], Sequence[Array] | None],
    support: Window,
    covariances: Sequence[Sequence[Component]],
    spacing: tuple[float, float],
    monitor: Monitor,
) -> Array:
    """`weighted_variance` for supports of any size, in bounded memory.

    `read` gives one array of weights per covariance, or None where all are zero. Near lags are
    summed tile by tile at full resolution, and far ones on a coarse grid.
    """
    factor = max(int(np.ceil((support.size / DIRECT_PIXELS) ** 0.5)), 2)
    split, (dx, dy) = NEAR_CELLS * factor * max(spacing), spacing
    near = [_Kernel(tuple(each), dx, dy, "near", split) for each in covariances]
    margins = [kernel.margins(*support.shape) for kernel in near]
    halo = np.max(margins, axis=0).tolist()
    side = factor * max(SPLIT_TILE // factor, 1)
    shapes = [[_even_size(min(side, n) + 2 * m) for n, m in zip(support.shape, each)] for each in margins]
    spectra = [_spectrum(kernel, *shape).astype(np.float32) for kernel, shape in zip(near, shapes)]

    def work(tile: Window) -> tuple[Array, Array] | None:
        around = tile.grown(*halo).clipped(support)
        fields = read(around)
        if fields is None:
            return None
        sums = np.zeros(len(fields))
        for index, field in enumerate(fields):
            if not (covariances[index] and (size := np.abs(field).max())):
                continue
            reached = tile.grown(*margins[index]).clipped(support)
            outer = (field[reached.within(around)] / size).astype(np.float32)
            inner = np.zeros_like(outer)
            inner[tile.within(reached)] = outer[tile.within(reached)]
            cross = fft.rfft2(inner, shapes[index]).conj() * fft.rfft2(outer, shapes[index])
            sums[index] = (cross.real * spectra[index]).sum(dtype=np.float64) * float(size) ** 2
        return sums, np.stack([block_sums(field[tile.within(around)], factor) for field in fields])

    tiles, total = support.tiles(side), np.zeros(len(covariances))
    coarse = np.zeros((len(covariances), -(-support.rows // factor), -(-support.cols // factor)))
    for tile, result in zip(tiles, run_pieces(work, tiles, monitor)):
        if result is not None:
            total += result[0]
            row, col = (tile.row - support.row) // factor, (tile.col - support.col) // factor
            coarse[(slice(None), *Window(row, col, *result[1].shape[1:]).slices)] = result[1]
    for index, each in enumerate(covariances):
        if _Kernel(tuple(each), dx, dy).reach > split:
            total[index] += _variance(
                coarse[index], _Kernel(tuple(each), dx * factor, dy * factor, "far", split)
            )
    return total
