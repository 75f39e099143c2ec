"""Noise as a shoulder on the spectrum of the gentle ground.

On logarithmic axes the spectrum of terrain is straight, or bends down towards short wavelengths. Noise bends it up.
Unlike the patches' likelihood, this does not need the noise to be equally strong everywhere.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from . import bands
from .bands import WAVELENGTHS
from .spectrum import Spectrum

# How far real spectra stray from any smooth curve, in ln amplitude.
MISFIT = 0.05
# The prior on terrain: its Hurst exponent is normal, and falls by up to the last of `BENDS` for each octave.
HURSTS, HURST_MEAN, HURST_SPREAD = np.arange(0.4, 1.85, 0.1), 1.15, 0.3
BENDS = np.array([0, 0.05, 0.1, 0.2, 0.3])
# The noise's largest ratio to the terrain in any band.
RATIOS = np.exp(np.arange(-3, 9, 0.25))
WIDTHS = {
    "nugget": np.zeros(1),
    "gaussian": 0.4 * 1.2 ** np.arange(18),
    "exponential": 0.4 * 1.4 ** np.arange(5),
}
WIDEST = 2.2
# The shoulder must lower χ² by this much, the noise must outweigh the terrain in some band, and ln σ must be known
# this well.
LEAST_GAIN, LEAST_RATIO, LARGEST_ERROR = 7.0, 1.0, 0.3
LEAST_BANDS = 5


class Shoulder(NamedTuple):
    """σ and width in metres, with the standard errors of their logarithms.

    `gain` is the fall in χ² that the noise brings, and `ratio` its largest to the terrain in any band, as variances.
    """

    sigma: float
    error: float
    shape: str
    width: float
    width_error: float
    gain: float
    ratio: float

    @property
    def clear(self) -> bool:
        """Whether it is evidence enough for an estimate."""
        return self.gain > LEAST_GAIN and self.ratio > LEAST_RATIO and self.error < LARGEST_ERROR


def _noises(shapes: Sequence[str], cutoff: float) -> list[tuple[str, float]]:
    """The shapes and widths to try. What smoothed a DEM smoothed its noise too."""
    every = [(shape, float(width)) for shape in shapes for width in WIDTHS[shape]]
    if cutoff > WAVELENGTHS[1]:
        every = [(shape, width) for shape, width in every if shape == "gaussian" and width >= cutoff / 4]
    return [(shape, width) for shape, width in every if width <= max(WIDEST, 0.6 * cutoff)]


def _terrains(used: slice, aspect: float) -> tuple[Array, Array]:
    """A row of band variances for each terrain, and what the prior adds to its χ²."""
    octaves = np.log2(WAVELENGTHS[used])
    bends = 2 ** (-BENDS[:, None] * (octaves - octaves.mean()) ** 2)
    rows = np.concatenate([bands.of_terrain(hurst, aspect)[used] * bends for hurst in HURSTS])
    return rows, np.repeat(((HURSTS - HURST_MEAN) / HURST_SPREAD) ** 2, len(BENDS))


def _levels(found: Array, shapes: Array, weights: Array) -> tuple[Array, Array]:
    """For each model of the bands' variances, ln of the factor that suits it best, and the χ² left."""
    misses = np.log(found / shapes)
    level = misses @ weights / weights.sum()
    return level, (misses - level[..., None]) ** 2 @ weights


def fit_shoulder(spectrum: Spectrum, shapes: Sequence[str]) -> Shoulder | None:
    """The posterior over all terrains and noises; None if the bands beyond the cut-off are too few."""
    (amplitude, error), cutoff = spectrum.gentle, spectrum.cutoff
    first = int(np.searchsorted(WAVELENGTHS, cutoff))
    used, noises = slice(first, min(len(amplitude), first + 9)), _noises(shapes, cutoff)
    if used.stop - first < LEAST_BANDS or not noises:
        return None
    found, weights = amplitude[used] ** 2, (2 * np.hypot(error[used], MISFIT)) ** -2.0
    terrains, prior = _terrains(used, spectrum.aspect)
    noise = np.array([bands.of_noise(*each, spectrum.aspect)[used] for each in noises])[:, None, None]
    # The axes are noise, terrain, ratio and band.
    variance = RATIOS / (noise / terrains[:, None]).max(axis=-1)
    level, misfit = _levels(found, terrains[:, None] + noise * variance[..., None], weights)
    misfit += prior[:, None]
    gain = float((_levels(found, terrains, weights)[1] + prior).min() - misfit.min())
    # Each shape is as likely as any other, however many widths it has.
    kinds = np.array([shape for shape, _ in noises])
    posterior = np.exp((misfit.min() - misfit) / 2) / (kinds[:, None] == kinds).sum(axis=1)[:, None, None]
    shape = max(shapes, key=lambda each: posterior[kinds == each].sum())
    sigma, spread = _middle((level + np.log(variance)) / 2, posterior)
    widths = np.log([width or 1 for _, width in noises])
    width, width_spread = _middle(widths, posterior.sum(axis=(1, 2)) * (kinds == shape))
    ratio = _middle(np.log(RATIOS), posterior.sum(axis=(0, 1)))[0]
    return Shoulder(
        sigma, spread, shape, width * spectrum.pixel * (shape != "nugget"), width_spread, gain, ratio
    )


def _middle(logarithms: Array, weights: Array) -> tuple[float, float]:
    """The weighted geometric mean, and the standard deviation of the logarithms."""
    mean = np.average(logarithms, weights=weights)
    return float(np.exp(mean)), float(np.average((logarithms - mean) ** 2, weights=weights) ** 0.5)
