"""Gaussian random fields that can be read in any window, in any order, with the same values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..grids.grid import Array, Window
from ..grids.resample import average_lattice, interpolate, interpolate_lattice, nearest
from ..model.components import Component
from ..model.support import WHOLE, Support, snapped
from ..runtime.streams import Stream, generator
from .levels import Level, plan_levels, spline_filter

NOISE_BLOCK = 64
SHARED_SIDE, SHARED_WINDOWS = 40, 1000
# The stride between the streams of noise blocks: 2¹²⁸ over the golden ratio, as in `PCG64.jumped`.
_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835


class RandomField:
    """Realisations of a stationary field on an endless grid of `dx` × `dy` metre pixels.

    Each level is white noise, fixed by its position, convolved by FFT with a small kernel. Nothing
    is periodic, and the cost is that of the window whatever the ranges. Fields with different
    `stream` numbers are independent. Components of larger pixels are repeated on these, or interpolated if `smooth`.

    >>> field = RandomField([Component("spherical", 5000, 1.0)], 10, 10, seed=1)
    >>> whole, part = field.read(Window(0, 0, 90, 90), 0), field.read(Window(50, 60, 40, 30), 0)
    >>> bool(np.allclose(whole[50:, 60:], part, atol=1e-5))
    True
    """

    def __init__(
        self,
        components: Sequence[Component],
        dx: float,
        dy: float,
        seed: int,
        stream: int = 0,
        *,
        smooth: bool = False,
    ) -> None:
        self._directed = [
            _DirectedField(each, (dx, dy), seed, 2 * (stream + 16 * number))
            for number, each in enumerate((each for each in components if each.directed), 1)
        ]
        components = [each for each in components if not each.directed]
        # Pixels finer than those that the errors hold on are cut from a field on those.
        own = next((each.pixels[-2] for each in components if each.pixels), Support(dx, dy))
        lattice = Support(max(dx, own.east), max(dy, own.north))
        self._split = np.array([lattice.north / dy, lattice.east / dx])
        if self._split.max() > 1 + WHOLE:
            components = [each.resampled(lattice, lattice) for each in components]
        self.levels = plan_levels(components, lattice.east, lattice.north)
        self._seed, self._stream, self._smooth = seed, stream, smooth
        self._response = lru_cache(maxsize=32)(_response)
        self._remembered = lru_cache(maxsize=SHARED_WINDOWS)(lambda *place: self._from_level(*place).copy())

    def read(self, window: Window, realisation: int) -> Array:
        """One realisation in a window, as a new float32 array in metres. Safe in any thread."""
        return sum(
            (each.read(window, realisation) for each in self._directed), self._round(window, realisation)
        )

    def _round(self, window: Window, realisation: int) -> Array:
        if not self.levels:
            return np.zeros(window.shape, np.float32)
        if self._split.max() <= 1 + WHOLE:
            return self._from_level(0, window, realisation)
        # Nobody knows where the edges of the original pixels lay, so each realisation has its own.
        offsets = generator(self._seed, Stream.PIXEL_EDGES, self._stream, realisation).random(2) * self._split
        rows, cols = (
            (start + np.arange(count + 1) + (offset // 1 if snapped(split) else offset))
            / (snapped(split) or split)
            for start, count, offset, split in zip(window[:2], window.shape, offsets, self._split)
        )
        top, left, bottom, right = (int(np.floor(each)) for each in (rows[0], cols[0], rows[-1], cols[-1]))
        coarse = self._from_level(
            0, Window(top, left, bottom - top + 1, right - left + 1).grown(1), realisation
        )
        rows, cols = rows - top + 0.5, cols - left + 0.5
        if self._smooth:
            return interpolate_lattice(
                coarse, (rows[1:] + rows[:-1]) / 2, (cols[1:] + cols[:-1]) / 2, cubic=False
            )
        return average_lattice(coarse, rows, cols)

    def _from_level(self, index: int, window: Window, realisation: int) -> Array:
        """The sum of this level and the coarser ones, on this level's lattice."""
        if index + 1 == len(self.levels):
            return self._own(index, window, realisation)
        row_step, col_step = self.levels[index + 1].step
        row, col = window.row // row_step, window.col // col_step
        rows = (window.row + window.rows - 1) // row_step - row + 4
        cols = (window.col + window.cols - 1) // col_step - col + 4
        coarse = self._shared(index + 1, Window(row, col, rows, cols), realisation)
        fine = _refined(np.ascontiguousarray(_refined(np.ascontiguousarray(coarse.T), col_step).T), row_step)
        values = fine[window.moved(-row * row_step, -col * col_step).slices]
        return values if self.levels[index].kernel is None else values + self._own(index, window, realisation)

    def _shared(self, index: int, window: Window, realisation: int) -> Array:
        """`_from_level`. A small window is cut from a remembered one around it, which its neighbours need too."""
        if max(window.shape) > SHARED_SIDE:
            return self._from_level(index, window, realisation)
        row, col = (each // SHARED_SIDE * SHARED_SIDE for each in window[:2])
        around = Window(row, col, 2 * SHARED_SIDE, 2 * SHARED_SIDE)
        return self._remembered(index, around, realisation)[window.within(around)]

    def _own(self, index: int, window: Window, realisation: int) -> Array:
        level = self.levels[index]
        if level.kernel is None:
            return np.zeros(window.shape, np.float32)
        extra_rows, extra_cols = level.kernel.shape[0] - 1, level.kernel.shape[1] - 1
        around = Window(window.row, window.col, window.rows + extra_rows, window.cols + extra_cols)
        noise = white_noise(
            generator(self._seed, Stream.ERROR_FIELD, self._stream, realisation, index), around
        )
        if level.kernel.size == 1:
            return noise * np.float32(level.kernel[0, 0])
        shape = tuple(fft.next_fast_len(size, real=True) for size in around.shape)
        transform = fft.rfft2(noise, shape)
        transform *= self._response(level, shape)
        return fft.irfft2(transform, shape, overwrite_x=True)[
            extra_rows : around.rows, extra_cols : around.cols
        ]


class _DirectedField:
    """A component with a direction: a round field on a turned and stretched lattice, or two under a wave."""

    def __init__(self, component: Component, spacing: tuple[float, float], seed: int, stream: int) -> None:
        plain = Component(component.model, component.range * component.ratio, component.variance)
        self._component, self._spacing, self._step = (
            component,
            spacing,
            max(min(spacing) / 2, plain.range / 80),
        )
        self._fields = [
            RandomField([plain], self._step, self._step, seed, stream + n)
            for n in range(1 + bool(component.wavelength))
        ]

    def read(self, window: Window, realisation: int) -> Array:
        component, (down, east) = self._component, window.centres
        along, across = component.axes(east * self._spacing[0], -down[:, None] * self._spacing[1])
        rows, cols = along * component.ratio / self._step, across / self._step
        around = Window(int(rows.min()), int(cols.min()), int(np.ptp(rows)), int(np.ptp(cols))).grown(4)
        # Interpolation would smooth a lattice that is hardly finer than the pixels.
        look_up = nearest if self._step < min(self._spacing) else interpolate
        parts = [
            look_up(each.read(around, realisation), rows - around.row, cols - around.col)
            for each in self._fields
        ]
        if not component.wavelength:
            return parts[0]
        phase = 2 * np.pi * across / component.wavelength
        return (parts[0] * np.cos(phase) + parts[1] * np.sin(phase)).astype(np.float32)


def _response(level: Level, shape: tuple[int, ...]) -> Array:
    return fft.rfft2(level.kernel, shape).astype(np.complex64)


def white_noise(rng: np.random.Generator, window: Window) -> Array:
    """Standard normal values that depend only on their position and on the state of a PCG64 `rng`."""
    side, bits = NOISE_BLOCK, cast(np.random.PCG64, rng.bit_generator)
    start = bits.state
    rows = range(window.row // side, (window.row + window.rows - 1) // side + 1)
    cols = range(window.col // side, (window.col + window.cols - 1) // side + 1)
    blocks = np.empty((len(rows), len(cols), side, side), np.float32)
    for i, row in enumerate(rows):
        for j, col in enumerate(cols):
            bits.state = start
            bits.advance((row * 1_000_000_007 + col) * _JUMP % 2**128)
            rng.standard_normal(dtype=np.float32, out=blocks[i, j])
    joined = blocks.swapaxes(1, 2).reshape(len(rows) * side, -1)
    return joined[window.moved(-rows[0] * side, -cols[0] * side).slices]


@lru_cache(maxsize=8)
def _phases(step: int) -> Array:
    """For each fine position within a cell, the weights of four coarse neighbours."""
    return np.ascontiguousarray(np.pad(spline_filter(step), (0, 3)).reshape(4, step)[::-1].T, np.float32)


def _refined(coarse: Array, step: int) -> Array:
    """The spline through rows of coefficients, at `step` rows for each but the last three."""
    neighbours = sliding_window_view(coarse, 4, axis=0).swapaxes(1, 2)
    return (_phases(step) @ neighbours).reshape(-1, coarse.shape[1])
