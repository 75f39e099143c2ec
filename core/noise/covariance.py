"""Covariances of terrain and noise within a patch, once its plane is removed.

Both are symmetric under east-west and north-south mirroring, so in a basis of even and odd patterns
each splits into four blocks, of about 30 × 30 for the paper's patch.
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import linalg

from ..grids.grid import Array
from ..model.components import Component, covariance
from ..runtime.blas import product

# The paper's patch, and one for DEMs whose voids or ridges lie closer than that.
SIDE, SMALL_SIDE = 11, 7
# The error model's range, in units of the paper's width.
RANGE_PER_WIDTH = {"nugget": 0.0, "gaussian": 8**0.5, "exponential": 3.0}
# Without its plane a patch has a finite variance beyond H = 1, which smooth terrain needs.
_HURST = np.linspace(0.1, 2.2, 43)
# Terrain amplitude is the spectral density at this frequency, in cycles per pixel.
REFERENCE_FREQUENCY = 0.12
# The spectrum always levels off below this frequency, far beyond what a patch can see.
OUTER_FREQUENCY = 0.002
ALIASES = 3


@functools.cache
def bases(side: int = SIDE) -> tuple[Array, ...]:
    """Four blocks of orthonormal columns that span the side² − 3 patterns a plane does not explain."""
    offset = np.arange(side) - side // 2
    mirror = np.eye(side)[::-1]
    even, odd = (linalg.orth(np.eye(side) + sign * mirror) for sign in (1, -1))
    level = np.ones(side)
    plane = np.array([np.kron(level, level), np.kron(level, offset), np.kron(offset, level)])
    blocks = [np.kron(rows, cols) for rows in (even, odd) for cols in (even, odd)]
    return (*(block @ linalg.null_space(plane @ block, 1e-9) for block in blocks[:3]), blocks[3])


def contrasts(patches: Array) -> Array:
    """Patches (n × side × side) in that basis."""
    flat = patches.reshape(len(patches), -1).astype(np.float64)
    return (flat - flat.mean(axis=1, keepdims=True)) @ np.hstack(bases(patches.shape[1]))


@functools.cache
def _lag_maps(side: int) -> tuple[Array, ...]:
    """For each block, the linear map from covariances at the side × side lags to its matrix."""
    index = np.arange(side)
    apart = (np.abs(index[:, None] - index) == index[:, None, None]).astype(np.float64)
    return tuple(
        np.array([basis.T @ np.kron(rows, cols) @ basis for rows in apart for cols in apart])
        for basis in bases(side)
    )


def _blocks(lags: Array, side: int) -> list[Array]:
    flat = lags[..., :side, :side].reshape(-1, side * side)
    return [
        product(flat, each.reshape(len(each), -1)).reshape(*lags.shape[:-2], *each.shape[1:])
        for each in _lag_maps(side)
    ]


def noise_blocks(
    shape: str, width: float, aspect: float, variance: float, white: float, side: int = SIDE
) -> list[Array]:
    """Covariance of noise of this shape and width, plus white noise.

    `aspect` is pixel width over height. Lengths are in units of the geometric mean of the two.
    """
    lag = np.arange(SIDE)
    noise = Component(shape, RANGE_PER_WIDTH[shape] * width, variance), Component("nugget", 0, white)
    return _blocks(covariance(noise, lag * aspect**0.5, lag[:, None] / aspect**0.5), side)


@functools.cache
def _quadrature() -> tuple[Array, Array, Array, Array]:
    """Frequencies and their weights; then, weighted, at every lag: 1 − cos of the phase, and x²/2 less that."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    root = (nodes + 1) / 2
    weights, phase = weights * root, np.pi * np.arange(SIDE)[:, None] * root**2
    fall = 2 * np.sin(phase / 2) ** 2
    return root**2 / 2, weights, fall * weights, (phase**2 / 2 - fall) * weights


def _at_lags(spectrum: Array) -> Array:
    """Its covariance, less a constant and a multiple of each squared lag, which removing the plane would cancel.

    On smooth terrain those parts are so large that their rounding would swamp the derivatives of the rest.
    """
    _, weights, fall, rest = _quadrature()
    down, across = spectrum @ weights @ rest.T, weights @ spectrum @ rest.T
    return fall @ spectrum @ fall.T + down[..., None] + across[..., None, :]


@functools.lru_cache(maxsize=8)
def _aliases(aspect: float) -> Array:
    """Their ln spectrum, for each of `_HURST`."""
    frequency, hurst = _quadrature()[0], _HURST[:, None, None]

    def density(row: int, col: int) -> Array:
        square = (frequency[:, None] + row) ** 2 * aspect + (frequency + col) ** 2 / aspect
        return square ** -(hurst + 1)

    images = range(-ALIASES, ALIASES + 1)
    folded = sum(density(row, col) for row in images for col in images if row or col)
    # The images further out add up to a constant: the integral of the spectrum outside a rectangle.
    angle = (np.arange(200) + 0.5) * np.pi / 400
    edge = (ALIASES + 0.5) / np.maximum(np.cos(angle) / aspect**0.5, np.sin(angle) * aspect**0.5)
    folded = folded + np.pi / hurst * (edge ** (-2 * hurst)).mean(axis=-1, keepdims=True)
    return np.log(folded)


def terrain_blocks(
    hurst: Array, aspect: float, aliasing: float, fade: float, levelling: float, side: int = SIDE
) -> list[Array]:
    """Covariance of terrain of unit amplitude for each Hurst exponent.

    With `aliasing` 1, `fade` 0 and `levelling` 0 it is fractional Brownian motion sampled at points. A DEM whose
    pixels average the ground has less aliasing; one that was smoothed loses a factor exp(−fade) at Nyquist.
    Real relief stops growing beyond the spacing of its valleys: `levelling` is the square of that frequency.
    """
    frequency, table = _quadrature()[0], _aliases(aspect)
    position = np.interp(hurst, _HURST, np.arange(len(_HURST)))
    below = np.minimum(position.astype(int), len(_HURST) - 2)
    share = (position - below)[:, None, None]
    folded = np.exp((1 - share) * table[below] + share * table[below + 1])
    power = np.clip(hurst, _HURST[0], _HURST[-1])[:, None, None] + 1
    inside = (
        frequency[:, None] ** 2 * aspect + frequency**2 / aspect + OUTER_FREQUENCY**2 + levelling
    ) ** -power
    kept = np.exp(-fade * 16 * (frequency[:, None] ** 2 + frequency**2) ** 2)
    spectrum = (inside + aliasing * folded) * kept * (REFERENCE_FREQUENCY**2 + levelling) ** power
    return _blocks(_at_lags(spectrum), side)
