"""Each polygon's and each total's height at every date, and its rate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..change.dates import YEAR, When
from ..grids.features import Features
from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .links import Link, incidence
from .network import Changes, Network, Trends, misclosure, own_shares
from .pairs import Compared

# Rows are solved together while their matrices hold up to this many numbers.
BATCH = 400_000


class Dated(NamedTuple):
    """At each date, or NaN: the height about their mean, the change since the first date, and the step from the date
    before, each with its σ."""

    height: Array
    height_sigma: Array
    change: Array
    change_sigma: Array
    step: Array
    step_sigma: Array


@dataclass(frozen=True)
class Histories:
    """A row for each polygon, or each total. `valid` is the share that has data at each date, and `area` is in m²."""

    dated: Dated
    trends: Trends
    valid: Array
    area: Array


def years_of(dates: Sequence[When]) -> Array:
    """Since the first."""
    return np.array([each.day - dates[0].day for each in dates]) / YEAR


def _solved(network: Network, dates: Sequence[When]) -> list[Array]:
    present, places = network.present, np.arange(len(dates))
    first = np.argmax(present, axis=1)[:, None] + 0 * places
    before = np.maximum(
        np.roll(np.maximum.accumulate(places * present, axis=1), 1, axis=1) * (places > 0), first
    )
    steps = [np.where(places > first, each, np.nan) for each in network.since(before)]
    trends = network.trends(years_of(dates), np.array([each.variance for each in dates]))
    return [network.heights, network.sigmas, *network.since(first), *steps, *trends]


@dataclass(frozen=True)
class Historian:
    """`sizes` are the surveys' variances on a pixel."""

    pairs: dict[Link, Compared]
    dates: Sequence[When]
    sizes: Array

    def _table(self, name: str, rows: slice) -> Array:
        return np.transpose([getattr(each, name)[rows] for each in self.pairs.values()])

    def _solve(self, changes: Changes, valid: Array, area: Array, monitor: Monitor) -> Histories:
        links, count = list(self.pairs), len(self.dates)
        size = max(BATCH // (count * len(links)), 1)
        batches = [slice(start, start + size) for start in range(0, max(len(area), 1), size)]

        def part(rows: slice) -> Changes:
            return Changes(*(each[rows] for each in changes))

        shares = own_shares(
            *np.concatenate([misclosure(links, count, part(rows)) for rows in batches], axis=1)
        )
        found = run_pieces(
            lambda rows: _solved(Network.of(links, part(rows), shares[rows], self.sizes), self.dates),
            batches,
            monitor,
        )
        columns = [np.concatenate(each) for each in zip(*found)]
        dated = Dated(*columns[: len(Dated._fields)])
        best = np.transpose([valid[:, each != 0].max(axis=1) for each in incidence(links, count).T])
        return Histories(dated, Trends(*columns[len(dated) :]), best * np.isfinite(dated.height), area)

    def of_features(self, features: Features, monitor: Monitor) -> Histories:
        """Each polygon by itself."""
        rows = slice(len(features.shapes))
        changes = Changes(*(self._table(name, rows) for name in Changes._fields))
        return self._solve(changes, self._table("valid", rows), np.array(features.areas, float), monitor)

    def of_totals(self, features: Features, own: Histories, monitor: Monitor) -> Histories:
        """A member that a pair misses follows its `own` history there, so that every pair's total is of one area."""
        line, doubt = own.trends.at(years_of(self.dates))
        design, absent = incidence(list(self.pairs), len(self.dates)), np.isnan(own.dated.height)
        heights = np.where(absent, line, own.dated.height)
        variances = np.where(absent, doubt**2 + own.trends.scatter[:, None] ** 2, own.dated.height_sigma**2)
        missed = np.isnan(self._table("mean", slice(len(line)))) & np.isfinite(own.trends.rate)[:, None]
        filling = [
            np.where(missed, own.area[:, None] * each, 0)
            for each in (1, heights @ design.T, np.sqrt(variances @ np.abs(design).T))
        ]
        added, volume, error = (
            np.array([each[members].sum(axis=0) for _, members in features.members]) for each in filling
        )
        mean, variance, void, valid, area = (
            self._table(name, slice(len(line), None)) for name in (*Changes._fields, "valid", "area")
        )
        whole = area + added
        share = area / whole
        changes = Changes(mean * share + volume / whole, variance * share**2, void * share + error / whole)
        return self._solve(changes, np.nan_to_num(valid * share), np.fmax.reduce(whole, axis=1), monitor)
