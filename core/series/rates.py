"""The surveys in one datum of height, and the rate of every pixel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from ..alignment.detail import curvature_bias
from ..alignment.systematic import vertical_error
from ..change.dates import When
from ..grids.grid import Array, Window
from ..grids.sources import ArraySource, Computed, Source
from ..model.errors import Errors
from ..model.precision_function import precision_map
from ..model.record import AlignmentRecord
from ..model.remaining import Remaining
from ..model.terms import CURVATURE
from .histories import years_of
from .links import Link
from .network import NOT_LINEAR
from .pairs import Compared
from .surveys import OwnErrors

# Pixels around a tile that curvature and roughness look at.
MARGIN = 8

Path = Sequence[tuple[int, AlignmentRecord]]


def paths_to(root: int, pairs: dict[Link, Compared], count: int) -> list[Path]:
    """For each survey, the records that lead from it to `root` by the surest links, each with its sign."""
    costs = [(each.nmad + 1e-6) / each.stable_pixels for each in pairs.values()]
    graph = sparse.csr_matrix(
        (np.divide(costs, min(costs)), tuple(np.transpose(list(pairs)))), (count, count)
    )
    order, parents = breadth_first_order(minimum_spanning_tree(graph), root, directed=False)
    paths: list[Path] = [[] for _ in range(count)]
    for n, parent in zip(order[1:].tolist(), parents[order[1:]].tolist()):
        paths[n] = [*paths[parent], (1 if n > parent else -1, pairs[min(n, parent), max(n, parent)].record)]
    return paths


def levelled(dem: Source, path: Path) -> Source:
    """Without what the pairs along the path took off their differences."""

    def read(window: Window) -> Array:
        heights = dem.read(window)
        for sign, record in path:
            bent = [curvature_bias(dem, each.coefficients) for each in record.terms if each.kind == CURVATURE]
            for each in filter(None, (vertical_error(record.terms, dem), record.kriged(dem.grid), *bent)):
                heights -= sign * each.read(window)
        return heights

    return Computed(dem.grid, read, dem.name)


class Survey(NamedTuple):
    """A DEM that was moved into place, its date, its path to the datum, and its errors.

    `remaining` is what kriging left of them, if anything was kriged.
    """

    dem: Source
    when: When
    path: Path
    errors: OwnErrors
    remaining: Remaining | None

    def read(self, window: Window) -> tuple[Array, Array] | None:
        """Its levelled heights and their σ, from one reading; None if it has none there."""
        around, model = window.grown(MARGIN), self.errors.model
        held = ArraySource(self.dem.read(around), self.dem.grid.local(around))
        if np.isnan(held.values).all() or model.precision is None:
            return None
        dem = Computed(
            self.dem.grid, lambda inner: held.read(inner.moved(-around.row, -around.col)), self.dem.name
        )
        sigma = precision_map(model.precision, dem)
        sigma = self.remaining.sigma(Errors(dem, model, sigma)) if self.remaining else sigma
        return levelled(dem, self.path).read(window), sigma.read(window)


def pixel_rates(surveys: Sequence[Survey], window: Window) -> tuple[Array, Array]:
    """The rate and its σ by weighted least squares, each pixel from the dates that it has.

    Where a line does not fit, σ grows with the misfit.
    """
    sums, vague, count = (
        np.zeros((6, *window.shape)),
        np.zeros((3, *window.shape)),
        np.zeros(window.shape, int),
    )
    for survey, year in zip(surveys, years_of([each.when for each in surveys]).tolist()):
        if (found := survey.read(window)) is None:
            continue
        valid = np.isfinite(found[0] + found[1])
        weights, heights = np.where(valid, found[1].astype(float) ** -2, 0), np.where(valid, found[0], 0)
        pulled, count = weights * heights, count + valid
        for total, each in zip(
            sums, (weights, weights * year, weights * year**2, pulled, pulled * year, pulled * heights)
        ):
            total += each
        if survey.when.variance:
            vague += weights**2 * survey.when.variance * np.array([1, year, year**2])[:, None, None]
    total = np.where(count > 1, sums[0], np.nan)
    pivot, level = sums[1] / total, sums[3] / total
    spread = sums[2] - pivot * sums[1]
    rate = (sums[4] - pivot * sums[3]) / spread
    misfit, spare = sums[5] - level * sums[3] - rate**2 * spread, np.maximum(count - 2, 1)
    limits = special.chdtri(np.arange(1, len(surveys)), NOT_LINEAR)
    growth = np.where((count > 2) & (misfit > limits[spare - 1]), misfit / spare, 1)
    of_dates = rate**2 * (vague[2] - 2 * pivot * vague[1] + pivot**2 * vague[0]) / spread**2
    return rate, np.sqrt(np.maximum(growth / spread, 1 / spread + of_dates))
