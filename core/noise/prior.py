"""How terrain amplitude and Hurst exponent vary from patch to patch, so that they can be integrated out."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array
from .likelihood import LOG_AMPLITUDE

# H is integrated over these nodes, in standard deviations from its mean. As in the paper, its prior is
# normal about a value interpolated from textured patches. Amplitude is a mix of two log-normals.
HURST_NODES = np.arange(-3.0, 4.0)
# Columns: start, least, most, and a step that is large for the parameter.
PARAMETERS = np.array(
    [
        (2.0, -7.0, 20.0, 1.0),  # mean ln amplitude
        (-0.5, -4.0, 1.6, 0.7),  # ln spread of that
        (4.0, -7.0, 20.0, 1.0),  # the same two for the second kind of terrain
        (-0.2, -4.0, 1.6, 0.7),
        (0.0, -4.0, 4.0, 1.0),  # log odds of the first kind
        (0.5, 0.0, 2.0, 0.5),  # weight of the interpolated H
    ]
)
MEANS = [0, 2]
# One more for each predictor: mountains are rougher than plains, which must not pass for more noise.
TREND = (0.0, -1.0, 1.0, 0.5)
# This share of the prior is spread evenly, so that an odd patch is odd terrain and moves nothing else.
ODD = 1e-3
NEIGHBOURS = 12
# Terrain of this amplitude has increments of twice the noise's variance: the paper's textured patches.
TEXTURED_AMPLITUDE = 16.0
LEAST_TEXTURED = 20


def _normal(nodes: Array, mean: Array, log_spread: float) -> tuple[Array, Array, Array]:
    """A normal law on nodes for each mean, and its derivatives by the mean and by ln spread."""
    # It is never narrower than the nodes can resolve.
    gaps, spread = np.gradient(nodes), np.exp(log_spread)
    widths = np.hypot(spread, gaps / 2)
    z = (nodes - mean[:, None]) / widths
    square = z * z
    weight = np.exp(np.maximum((square.min(axis=1, keepdims=True) - square) / 2, -50)) * (gaps / widths)
    weight /= weight.sum(axis=1, keepdims=True)
    changes = z / widths, (square - 1) * (spread / widths) ** 2
    by_mean, by_spread = (weight * (x - (weight * x).sum(axis=1, keepdims=True)) for x in changes)
    return weight, by_mean, by_spread


class Prior:
    """Each patch's prior weights on the `hurst` and `amplitude` nodes.

    `departure` is the interpolated H, in nodes from its mean; `offset` is what normalising the patch took from
    its ln amplitude; `trends` are its standardised predictors.
    """

    def __init__(self, values: Array, departure: Array, offset: Array, trends: Array) -> None:
        hurst, by_mean, _ = _normal(HURST_NODES, values[5] * departure, 0)
        self.hurst, self._hurst_change = hurst + ODD / len(HURST_NODES), by_mean * departure[:, None]
        shift = trends @ values[len(PARAMETERS) :] - offset
        first, second = (_normal(LOG_AMPLITUDE, values[k] + shift, values[k + 1]) for k in MEANS)
        share = 1 / (1 + np.exp(-values[4]))
        self.amplitude = share * first[0] + (1 - share) * second[0] + ODD / len(LOG_AMPLITUDE)
        self._amplitude_changes = [
            *(share * each for each in first[1:]),
            *((1 - share) * each for each in second[1:]),
            share * (1 - share) * (first[0] - second[0]),
        ]
        self._trends = trends

    def scores(self, hurst: Array, amplitude: Array) -> Array:
        """Derivatives of each patch's ln marginal likelihood by the values, from its two posteriors."""
        hurst, amplitude = hurst / self.hurst, amplitude / self.amplitude
        columns = [(amplitude * each).sum(axis=1) for each in self._amplitude_changes]
        columns.append((hurst * self._hurst_change).sum(axis=1))
        return np.column_stack([*columns, sum(columns[k] for k in MEANS)[:, None] * self._trends])


def amplitude_variance(values: Array) -> float:
    """The prior's variance of ln amplitude."""
    share = 1 / (1 + np.exp(-values[4]))
    within = share * np.exp(2 * values[1]) + (1 - share) * np.exp(2 * values[3])
    return float(within + share * (1 - share) * (values[0] - values[2]) ** 2)


def interpolate_hurst(positions: Array, own: Array, textured: Array) -> Array:
    """H at each patch from the `own` estimates of the textured ones around it, less their mean.

    The weights are inverse squared distances, and a patch never counts towards its own prior.
    """
    if textured.sum() < LEAST_TEXTURED:
        return np.zeros(len(own))
    distance, index = cKDTree(positions[textured]).query(positions, NEIGHBOURS + 1)
    weight = np.where(distance > 0, distance, np.inf) ** -2.0
    return (weight * own[textured][index]).sum(axis=1) / weight.sum(axis=1) - own[textured].mean()
