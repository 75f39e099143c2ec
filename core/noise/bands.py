"""Bands of wavelength half an octave apart, and how much of a known surface falls in each.

Lengths are in pixels: the geometric mean of their width and height. `aspect` is width over height.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import fft

from ..grids.grid import Array
from ..model.components import Component, covariance
from .covariance import RANGE_PER_WIDTH

WAVELENGTHS = 2 * 2 ** (np.arange(11) / 2)
QUADRATURE = 192


def frequencies(shape: tuple[int, ...], aspect: float) -> Array:
    """Cycles per pixel of each term of a cosine transform."""
    down, across = (np.arange(size, dtype=np.float32) / (2 * size) for size in shape)
    return np.hypot(down[:, None] * aspect**0.5, across / aspect**0.5)


def gain(frequency: Array, band: int) -> Array:
    """A band's filter. The squares of all add up to 1, as the first also takes the corners beyond Nyquist."""
    away = 2 * np.log2(np.maximum(frequency * float(WAVELENGTHS[band]), 1e-9))
    return np.cos(np.pi / 2 * np.clip(away, -1, 1 if band else 0)) * (away > -1) * ((away < 1) | (band == 0))


@functools.lru_cache(maxsize=4)
def _weights(aspect: float) -> Array:
    frequency = frequencies((QUADRATURE, QUADRATURE), aspect)
    edges = np.r_[0.5, np.ones(QUADRATURE - 1)] / QUADRATURE
    squares = [gain(frequency, band) ** 2 * np.outer(edges, edges) for band in range(len(WAVELENGTHS))]
    return np.reshape(squares, (len(WAVELENGTHS), -1))


def of_terrain(hurst: float, aspect: float) -> Array:
    """The variance in each band of fractal terrain, up to a factor. It grows as wavelength to the power 2H."""
    frequency = np.maximum(frequencies((QUADRATURE, QUADRATURE), aspect).astype(np.float64), 1e-4)
    return _weights(aspect) @ (frequency ** (-2 * hurst - 2)).ravel()


def of_noise(shape: str, width: float, aspect: float) -> Array:
    """The same for noise of unit variance."""
    lag, noise = np.arange(QUADRATURE + 1), Component(shape, RANGE_PER_WIDTH[shape] * width, 1.0)
    density = fft.dctn(covariance([noise], lag * aspect**0.5, lag[:, None] / aspect**0.5), 1)
    return np.maximum(_weights(aspect) @ density[:-1, :-1].ravel(), 1e-12)
