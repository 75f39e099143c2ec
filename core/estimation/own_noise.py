"""Keeping a DEM's own noise out of the curvature that is to predict it.

A pixel that errs upwards looks like a peak. Binned by that curvature, even uniform noise seems to vary severalfold.
"""

from __future__ import annotations

import numpy as np

from ..grids.grid import Array
from ..statistics.robust import median, nmad

# The errors show in the curvature if they correlate with it by this many standard errors, and this much: less than
# that raises σ by under a tenth at the sharpest twentieth of the pixels.
LEAST_EVIDENCE, LEAST_CORRELATION = 4.0, 0.25
LEAST_COMPARED, MOST_COMPARED = 100, 100_000
# Differences beyond this many NMADs are change or blunders, not noise.
NOISE_NMADS = 5
# Noise is borrowed from this many samples away: beyond its own range, yet mostly on like ground.
BORROWED_FROM = 16


def convexity(z: Array | list[Array]) -> Array:
    """How far the centre of each 3 × 3 neighbourhood stands above its four nearest neighbours."""
    return z[4] - (z[1] + z[3] + z[5] + z[7]) / 4


def shared_part(convex: Array, errors: Array, *, if_clear: bool = True) -> float:
    """The covariance of convexity with the errors, without their outliers; 0 if it is slight and must be clear."""
    both = np.array([convex, errors], float)[:, np.isfinite(convex + errors)]
    both = both[:, :: both.shape[1] // MOST_COMPARED + 1]
    if both.shape[1] < LEAST_COMPARED:
        return 0.0
    both = both[:, np.abs(both[1] - median(both[1])) <= NOISE_NMADS * nmad(both[1])]
    (own, shared), (_, other) = np.cov(both)
    least = max(LEAST_CORRELATION, LEAST_EVIDENCE / both.shape[1] ** 0.5) * if_clear
    return float(shared) if abs(shared) > least * np.sqrt(own * other) else 0.0


def with_borrowed_noise(heights: Array, differences: Array) -> Array | None:
    """Neighbourhoods of a DEM, each with its share of the differences swapped for that of one nearby.

    Both have nine rows, and a column for each pixel. Their curvature is then as noisy as the DEM's, and says as much
    of the terrain, but nothing of the pixel's own error. None if the DEM's curvature says little of that anyway.
    """
    own = shared_part(convexity(heights), differences[4])
    whole = own and shared_part(convexity(differences), differences[4], if_clear=False)
    if not whole > 0:
        return None
    reach = NOISE_NMADS * max(nmad(differences[4]), float(np.quantile(np.abs(differences[4]), 0.68)))
    rises = np.clip(np.nan_to_num(differences - differences[4]), -reach, reach)
    return heights + np.clip(own / whole, -1, 1) * (np.roll(rises, BORROWED_FROM, axis=1) - rises)
