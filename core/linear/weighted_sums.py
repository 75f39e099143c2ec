"""The variance of a weighted sum of pixels, wᵀCw, exactly and in O(n log n).

It is the weights' autocorrelation summed against the covariance, which is their power spectrum
summed against the covariance's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from ..grids.grid import Array, Window, block_sums, summed
from ..grids.stacks import LARGE_PIXELS
from ..model.components import Component, covariance
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

# Supports up to this many pixels take one FFT. Larger ones are split into near and far lags.
DIRECT_PIXELS = LARGE_PIXELS
# Lags under this many coarse cells are near.
NEAR_CELLS = 10
SPLIT_TILE, SIZE_STEP = 1024, 128
# The spectra of transforms up to this size are remembered.
SMALL_TRANSFORM = 40_000


@dataclass(frozen=True)
class _Kernel:
    """A covariance, or its `near` or `far` part about `split` metres. The parts add up to it."""

    components: tuple[Component, ...]
    dx: float
    dy: float
    part: str = "whole"
    split: float = np.inf

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.components, self.dx, self.dy, self.part, self.split))

    @cached_property
    def reach(self) -> float:
        reach = max((each.reach for each in self.components), default=0.0)
        return min(reach, self.split) if self.part == "near" else reach

    @cached_property
    def white(self) -> float | None:
        """Its value at no lag, if it reaches no other pixel."""
        return float(self.at(np.zeros(1), np.zeros(1))[0]) if self.reach < min(self.dx, self.dy) else None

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
    shape, limit = (rows // 2 + 1, cols // 2 + 1), max(each.limit for each in kernel.components)
    limit = min(limit, kernel.split) if kernel.part == "near" else limit
    down, across = (
        np.arange(min(int(limit / step) + 1, size)) for step, size in zip((kernel.dy, kernel.dx), shape)
    )
    quarter = fft.dctn(kernel.at(down[:, None], across) / (rows * cols), 1, shape)
    quarter[:, 1:-1] *= 2
    return np.concatenate([quarter, quarter[-2:0:-1]])


_small_spectrum = lru_cache(maxsize=256)(_spectrum)


def _even_size(least: int) -> int:
    return 2 * int(fft.next_fast_len((least + 1) // 2, real=True))


def _margins(kernels: Iterable[_Kernel], most: Sequence[int]) -> list[int]:
    """The rows and columns that any of them reaches over."""
    return [max(each) for each in zip(*(kernel.margins(*most) for kernel in kernels))]


def _reaching(tile: Window, kernels: Sequence[_Kernel]) -> Window:
    """The tile with the margins to its south and east that near kernels reach."""
    rows, cols = _margins(kernels, (2**31, 2**31))
    return tile._replace(rows=tile.rows + rows, cols=tile.cols + cols)


def _variances(weights: Array, kernels: Sequence[_Kernel]) -> list[Array]:
    """Of one array of weights, or of each in a stack, under several kernels, from one transform."""
    weights, found = np.asarray(weights, np.float64), {}
    if wide := {each for each in kernels if each.white is None}:
        margins = _margins(wide, weights.shape[-2:])
        shape = [_even_size(size + margin) for size, margin in zip(weights.shape[-2:], margins)]
        transform = fft.rfft2(weights, shape)
        power = transform.real**2 + transform.imag**2
        spectrum = _small_spectrum if shape[0] * shape[1] <= SMALL_TRANSFORM else _spectrum
        found = {each: summed(power, spectrum(each, *shape)) for each in wide}
    squares = summed(weights, weights)
    return [found[each] if each.white is None else squares * each.white for each in kernels]


def _sharing(fields: Sequence[Array]) -> list[list[int]]:
    """The numbers of the fields, grouped where they are one array."""
    groups: dict[int, list[int]] = {}
    for number, each in enumerate(fields):
        groups.setdefault(id(each), []).append(number)
    return list(groups.values())


@lru_cache(maxsize=64)
def _kernels(covariances: tuple[tuple[Component, ...], ...], dx: float, dy: float) -> list[_Kernel]:
    return [_Kernel(each, dx, dy) for each in covariances]


def weighted_variances(
    fields: Sequence[Array], covariances: tuple[tuple[Component, ...], ...], dx: float, dy: float
) -> Array:
    """`weighted_variance` of each field under its covariance; of stacks, as a column for each layer.

    One array that is given twice is transformed once.
    """
    kernels, found = _kernels(covariances, dx, dy), np.empty((len(fields), *fields[0].shape[:-2]))
    for group in _sharing(fields):
        found[group] = _variances(fields[group[0]], [kernels[n] for n in group])
    return found


def weighted_variance(weights: Array, components: Sequence[Component], dx: float, dy: float) -> float:
    """Variance of Σ weight × error, on pixels of `dx` × `dy` metres.

    >>> round(weighted_variance(np.full((10, 10), 0.01), [Component("nugget", 0, 4.0)], 30, 30), 6)
    0.04
    """
    return float(_variances(weights, [_Kernel(tuple(components), dx, dy)])[0])


class _NearLags:
    """The part of some covariances that lies within `split` metres, summed tile by tile at full resolution."""

    def __init__(
        self, covariances: Sequence[Sequence[Component]], spacing: tuple[float, float], split: float
    ) -> None:
        self.kernels = [_Kernel(tuple(each), *spacing, "near", split) for each in covariances]
        self._spectrum = lru_cache(maxsize=48)(lambda *key: _spectrum(*key).astype(np.float32))

    def sums(self, fields: Sequence[Array], tile: Window, around: Window) -> Array:
        """Over the pairs whose bounds have their north-west corner in the tile. The fields are of the window `around`.

        Those are the pairs in the tile with margins to the south and east, less the pairs within either margin. A field
        that is given twice, as one array, is transformed once.
        """
        sums = np.zeros(len(fields))
        for group in _sharing(fields):
            field = fields[group[0]]
            if (white := [n for n in group if self.kernels[n].white]) and (own := tile.clipped(around)).size:
                sums[white] = _variances(field[own.within(around)], [self.kernels[n] for n in white])
            if not (wide := [n for n in group if self.kernels[n].white is None]):
                continue
            kernels = [self.kernels[n] for n in wide]
            whole = _reaching(tile, kernels)
            for down, across in np.ndindex(2, 2):
                part = whole.clipped(whole.moved(down * tile.rows, across * tile.cols)).clipped(around)
                if part.size:
                    sums[wide] += (-1) ** (down + across) * self._within(field[part.within(around)], kernels)
        return sums

    def _within(self, weights: Array, kernels: Sequence[_Kernel]) -> Array:
        """`_variances` in single precision, with few sizes of transform, so that they share their spectra."""
        if not (size := float(max(weights.max(), -weights.min()))):
            return np.zeros(len(kernels))
        shape = [
            _even_size(-(-(n + margin) // SIZE_STEP) * SIZE_STEP)
            for n, margin in zip(weights.shape, _margins(kernels, weights.shape))
        ]
        scaled = np.multiply(weights, 1 / size, out=np.empty(weights.shape, np.float32), casting="unsafe")
        transform = fft.fft(fft.rfft(scaled, shape[1]), shape[0], 0, overwrite_x=True)
        power = transform.real**2 + transform.imag**2
        # Row by row, as single precision would lose too much over them all.
        rows = [np.einsum("ij,ij->i", power, self._spectrum(each, *shape)) for each in kernels]
        return np.sum(rows, axis=1, dtype=np.float64) * size**2


def large_variances(
    read: Callable[[Window], Sequence[Array] | None],
    support: Window,
    covariances: Sequence[Sequence[Component]],
    spacing: tuple[float, float],
    monitor: Monitor,
    bounds: Callable[[Window], Window] | None = None,
) -> Array:
    """`weighted_variance` for supports of any size, in bounded memory.

    `read` gives one array of weights per covariance, or None where all are zero. `bounds` gives the part of a window
    outside which they are. Near lags are summed tile by tile at full resolution, and far ones on a coarse grid.
    """
    factor = max(int(np.ceil((support.size / DIRECT_PIXELS) ** 0.5)), 2)
    split, (dx, dy) = NEAR_CELLS * factor * max(spacing), spacing
    near = _NearLags(covariances, spacing, split)
    far = [n for n, each in enumerate(covariances) if _Kernel(tuple(each), dx, dy).reach > split]
    bounded = bounds or (lambda window: window)

    def work(whole: Window) -> tuple[Array, Window, Array] | None:
        around = bounded(_reaching(whole, near.kernels).clipped(support))
        if not around.size or (fields := read(around)) is None:
            return None
        if not (far and (tile := whole.clipped(around)).size):
            return near.sums(fields, whole, around), whole, np.empty(0)
        # On the coarse cells, which start at the support's corner.
        before = [((own - start) % factor, 0) for own, start in zip(tile[:2], support[:2])]
        parts = {id(fields[n]): fields[n][tile.within(around)] for n in far}
        sums = {
            key: block_sums(np.pad(each, before) if np.any(before) else each, factor)
            for key, each in parts.items()
        }
        return near.sums(fields, whole, around), tile, np.array([sums[id(fields[n])] for n in far])

    tiles, total = support.tiles(factor * max(SPLIT_TILE // factor, 1)), np.zeros(len(covariances))
    coarse = np.zeros((len(far), -(-support.rows // factor), -(-support.cols // factor)))
    for sums, tile, cells in filter(None, run_pieces(work, tiles, monitor)):
        total += sums
        if cells.size:
            row, col = (tile.row - support.row) // factor, (tile.col - support.col) // factor
            coarse[(slice(None), *Window(row, col, *cells.shape[1:]).slices)] = cells
    for number, cells in zip(far, coarse):
        total[number] += _variances(
            cells, [_Kernel(tuple(covariances[number]), dx * factor, dy * factor, "far", split)]
        )[0]
    return total
