"""The variance of values at scattered places, split into bands of ever finer patterns.

The bands are nearly independent, and each is linear in the components' variances, so fitting them is close to
restricted maximum likelihood.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ..grids.grid import Array
from ..runtime.blas import product

# Bands start at these ranks, from the broadest pattern on.
BANDS = (0, 1, 3, 6, 12, 24, 48, 96, 180, 320)
# Uneven places make a band's expected variance uncertain by about this share.
BAND_FLOOR = 0.03


class Bands:
    """For places at these distances from each other, with this noise, and blind to the columns of `trend`.

    A band's expected variance is `squares` @ the places' variances, plus the covariances of their `pairs` @ `products`.
    """

    def __init__(self, distance: Array, noise: Array, trend: Array) -> None:
        trend = linalg.orth(trend / noise[:, None])
        rough = -distance / np.outer(noise, noise)
        rough -= product(trend, product(trend.T, rough))
        rough -= product(rough, trend, trend.T)
        patterns = linalg.eigh(rough, driver="evd")[1][:, trend.shape[1] :][:, ::-1] / noise[:, None]
        self._bands = np.split(
            patterns, [start for start in BANDS[1:] if start * 1.4 < patterns.shape[1]], axis=1
        )
        self.pairs = np.triu_indices(len(noise), 1)
        places = np.ravel_multi_index(self.pairs, distance.shape)
        self.products = np.column_stack(
            [product(band * (2 / band.shape[1]), band.T).take(places) for band in self._bands]
        )
        self.squares = np.array([np.mean(band**2, axis=1) for band in self._bands])

    def variances(self, values: Array) -> tuple[Array, Array]:
        """The variance in each band, and its relative error."""
        found = np.array([np.mean((values @ band) ** 2) for band in self._bands])
        error = np.sqrt([2 / band.shape[1] + BAND_FLOOR**2 for band in self._bands])
        return np.maximum(found, 1e-6 * found.mean() + 1e-300), error
