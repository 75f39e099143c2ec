"""Robust spread, and the three estimators of semivariance."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from ..grids.grid import Array
from ..runtime.streams import Stream, generator

# In the order of the ESTIMATOR parameter's options.
ESTIMATORS = ("dowd", "matheron", "cressie")


def median(values: Array) -> float:
    """The median of finite values, with one partition."""
    middle = len(values) // 2
    ordered = np.partition(values, middle)
    return float(ordered[middle] if len(values) % 2 else (ordered[middle] + ordered[:middle].max()) / 2)


def medians(values: Array) -> Array:
    """Along the last axis, which is kept, without the NaNs. NaN where there is nothing else.

    >>> medians(np.array([[3.0, np.nan, 1.0], [np.nan, np.nan, np.nan]])).ravel()
    array([ 2., nan])
    """
    count = np.isfinite(values).sum(axis=-1, keepdims=True)
    middle = np.concatenate([(count - 1) // 2, count // 2], axis=-1)
    return np.take_along_axis(np.sort(values), middle, -1).mean(axis=-1, keepdims=True)


def nmad(values: Array) -> float:
    """Normalised median absolute deviation of finite values: σ for normal data, whatever the outliers.

    >>> round(nmad(np.array([1.0, 2.0, 3.0, 4.0, 1000.0])), 4)
    1.4826
    """
    return 1.4826 * median(np.abs(values - median(values)))


def semivariance(differences: Array, estimator: str = "dowd") -> float:
    """γ from the differences between the two values of each pair. White noise gives σ².

    Dowd: 1.099 · median(|Δ|)². Matheron: mean(Δ²) / 2. Cressie and Hawkins: from mean(√|Δ|)⁴.
    """
    size, count = np.abs(differences), len(differences)
    if estimator == "dowd":
        return 1.099 * median(size) ** 2
    if estimator == "matheron":
        return float(np.square(size, dtype=np.float64).mean() / 2)
    return float(np.sqrt(size).mean(dtype=np.float64) ** 4 / (2 * (0.457 + 0.494 / count + 0.045 / count**2)))


def dithered(values: Array, step: float, rng: np.random.Generator) -> Array:
    """Values that come in whole steps, with triangular noise of one step added, so that medians move smoothly."""
    if not step:
        return values
    return values + step * (rng.random(values.shape, np.float32) - rng.random(values.shape, np.float32))


def undithered(variance: Array | float, step: Array | float) -> Array:
    """A variance of dithered values, less what the dither added."""
    return np.maximum(variance - np.square(step) / 6, np.multiply(variance, 0.25))


def robust_spread(values: Array, step: float) -> float:
    """NMAD of finite values that may come in whole steps."""
    return float(np.sqrt(undithered(nmad(dithered(values, step, generator(0, Stream.DITHER))) ** 2, step)))


def matheron(differences: Array) -> float:
    """Half the mean square."""
    return semivariance(differences, "matheron")


def normal_quantile(confidence: float) -> float:
    """How many σ either side hold `confidence` per cent.

    >>> round(normal_quantile(95), 2)
    1.96
    """
    return NormalDist().inv_cdf(0.5 + confidence / 200)
