"""The empirical variogram, of a grid or of points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, generator
from .pairs import MOST_PAIRS, Lattice, Pairs, Scatter

REPEATS = 10


class LagClass(NamedTuple):
    """Where to draw pairs, between which lags in metres, how many at most, and how many are worth a point."""

    sites: Lattice | Scatter
    low: float
    high: float
    most: int = MOST_PAIRS
    least: int = 10


@dataclass(frozen=True)
class Variogram:
    """γ at mean lags in metres, its standard error over subsamples, and the pairs behind it.

    `extras` has a row for each further figure that was asked of the pairs. `azimuth` is None for all directions.
    """

    lags: Array
    gamma: Array
    error: Array
    pairs: Array
    extras: Array
    azimuth: int | None = None

    def columns(self, model: Array) -> dict[str, list[Any]]:
        """As a table, a row for each lag, with a model's γ there."""
        found = {
            "lag_m": self.lags,
            "gamma": self.gamma,
            "gamma_se": self.error,
            "pairs": self.pairs,
            "model": model,
        }
        return {name: values.tolist() for name, values in found.items()}


def point_classes(sites: Scatter, longest: float = 0.0, most: int = MOST_PAIRS) -> list[LagClass]:
    """The lag classes that suit these points."""
    edges = sites.edges(longest).tolist()
    return [LagClass(sites, low, high, most) for low, high in zip(edges, edges[1:])]


def empirical_variograms(
    classes: Sequence[LagClass],
    estimator: Callable[[Array], float],
    seed: int,
    monitor: Monitor,
    azimuths: Sequence[int] = (),
    extras: Callable[[LagClass, Pairs, float], Sequence[float]] = lambda *_: (),
) -> list[Variogram]:
    """The variogram in all directions, then one along each azimuth. Lags with few pairs or no variance are left out.

    `estimator` takes the pairs' differences, whose signs are random. `extras` gets each class, its pairs and their γ.
    """

    def row(lag: LagClass, pairs: Pairs) -> list[float]:
        monitor.check()
        jumps = lag.sites.values.take(pairs.first) - lag.sites.values.take(pairs.second)
        if len(jumps) < lag.least or not (gamma := estimator(jumps)) > 0:
            return []
        repeats = min(REPEATS, len(jumps) // 3)
        error = np.std([estimator(jumps[start::repeats]) for start in range(repeats)], ddof=1) / repeats**0.5
        distance = np.sqrt(pairs.east**2 + pairs.north**2).mean()
        return [distance, gamma, float(error), len(jumps), *extras(lag, pairs, gamma)]

    def rows(number: int) -> list[list[float]]:
        lag = classes[number]
        pairs = lag.sites.pairs(lag.low, lag.high, lag.most, generator(seed, Stream.GRID_PAIRS, number))
        return [row(lag, pairs), *(row(lag, pairs.along(each)) for each in azimuths)]

    found = list(run_pieces(rows, range(len(classes)), monitor))
    variograms = []
    for number, azimuth in enumerate((None, *azimuths)):
        table = np.array([each[number] for each in found if each[number]] or np.empty((0, 4))).T
        variograms.append(Variogram(table[0], table[1], table[2], table[3].astype(int), table[4:], azimuth))
    return variograms
