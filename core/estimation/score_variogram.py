"""The variogram of standardised differences, and what its pairs say of outliers and of scaling with σ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..grids.grid import Array
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..statistics.pairs import Pairs, lag_edges
from ..statistics.robust import matheron, median, semivariance, undithered
from ..statistics.variogram import LagClass, Variogram, empirical_variograms
from .gross import GrossOutliers
from .scores import OUTLIER_NMADS, Scores

# Pairs drawn for a lag that is fitted, and for one that is only plotted.
PAIRS, PLOTTED_PAIRS = 30_000, 10_000
LEAST_GRID_PAIRS = 200


@dataclass(frozen=True)
class ScoreVariogram:
    """`excess` is Matheron's γ less the variogram's, and `mild_excess` the same without what cell means leave out.

    The rest are for the pairs with low σ, then with high σ: γ, the excess, the mean product of the two ends' 1 / σ,
    and the ends' own mean 1 / σ².
    """

    variogram: Variogram
    excess: Array
    mild_excess: Array
    halves: Array
    excess_halves: Array
    inverse_halves: Array
    end_halves: Array


def score_variogram(
    scores: Scores, estimator: str, lags: tuple[float, float], seed: int, monitor: Monitor
) -> ScoreVariogram:
    """From one pixel on. `lags` are the longest, in metres, that will be fitted and that will be plotted."""
    pixel, (fitted, plotted) = min(scores.grid.dx, scores.grid.dy), lags
    edges = lag_edges(pixel, min(0.8 * scores.extent, plotted)).tolist()
    near, far = scores.lattices[0], scores.lattices[-1]
    switch = max(near.values.shape[1] / 2, far.stride) * pixel
    classes = [
        LagClass(
            far if low > switch else near,
            low,
            high,
            PAIRS if low <= fitted else PLOTTED_PAIRS,
            LEAST_GRID_PAIRS,
        )
        for low, high in zip(edges, edges[1:])
    ]

    # Matheron's own γ leaves no excess.
    gross = None if estimator == "matheron" else GrossOutliers.of(scores)

    def extras(lag: LagClass, pairs: Pairs, gamma: float) -> list[float]:
        first, second = (lag.sites.values.take(each) for each in pairs[:2])
        inverses, larger = scores.inverses[lag.sites is not near], np.maximum(np.abs(first), np.abs(second))
        ends = inverses.take(pairs.first), inverses.take(pairs.second)
        jumps, inverse, squares = first - second, ends[0] * ends[1], (ends[0] ** 2 + ends[1] ** 2) / 2
        usual, added, added_inverse = jumps, np.zeros(0), np.zeros(0)
        if gross and lag.sites is near and lag.low <= fitted:
            usual = jumps * (larger <= gross.threshold)
            added, added_inverse = gross.parts(lag, generator(seed, Stream.GROSS_PAIRS, edges.index(lag.low)))

        def figures(some: Array | slice, added: Array, gamma: float | None = None) -> tuple[float, ...]:
            own = jumps[some]
            gamma, mean = gamma or semivariance(own, estimator), float(inverse[some].mean())
            return (
                float(undithered(gamma, scores.step * mean**0.5)),
                matheron(usual[some]) + float(added.sum()) * len(jumps) / len(own) - gamma,
                mean,
                float(squares[some].mean()),
            )

        whole, middle = figures(slice(None), added, gamma), median(inverse[::9])
        precise, halves = inverse > middle, [whole, whole]
        if np.count_nonzero(precise) > 0.1 * len(jumps):
            halves = [
                figures(np.flatnonzero(precise == side), added[(added_inverse > middle) == side])
                for side in (True, False)
            ]
        mild = larger < OUTLIER_NMADS * scores.spread
        return [*whole[:2], matheron(jumps * mild) - whole[0], *np.transpose(halves).ravel()]

    (found,) = empirical_variograms(
        classes, partial(semivariance, estimator=estimator), seed, monitor, extras=extras
    )
    if len(found.lags) < 3:
        raise InputError(
            f"The {scores.pixels:,} stable pixels are too few or too scattered to form pairs at three distances. "
            "Mask less terrain."
        )
    gamma, excess, mild, *halves = found.extras
    return ScoreVariogram(replace(found, gamma=gamma), excess, mild, *np.reshape(halves, (4, 2, -1)))
