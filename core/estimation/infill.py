"""A surface where it is hidden, from the cells around it: the ground under a pile, the change in a void.

One site seldom shows its variogram well. So the shape is fitted to many sites together, and each sets its own level.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, ndimage

from ..grids.grid import Array, Grid
from ..linear.aligned_sums import convolved
from ..linear.conditioning import Kriging, grouped
from ..model.components import Component, signed_covariance
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from .averaging import averaged
from .bands import Bands
from .fit import Observations, block_kernels, fit_components, radii_between

MOST_SITES, MOST_PLACES, MOST_MEANS = 24, 220, 260
# A site needs this many more known cells than its basis has maps, to add to the variogram.
LEAST_CELLS = 8
# A site's level is measured on so many of its broadest patterns. That of all the sites is worth so many more.
BROADEST, POOL_WORTH = 24, 4
# Metres: no surface is taken as smoother than this.
SMOOTHEST = 1e-4


@dataclass(frozen=True)
class Site:
    """Cells of `factor` × `factor` pixels of `grid`, with their means: NaN where unknown.

    `fill` is the share of each cell that its mean is of. `basis` and `priors` are those of `Kriging`.
    """

    grid: Grid
    factor: int
    values: Array
    fill: Array
    basis: Array
    priors: Array | float = np.inf

    @property
    def known(self) -> Array:
        """The cells that have a mean."""
        return np.isfinite(self.values)

    @property
    def telling(self) -> bool:
        """Whether it has enough of them to say how rough it is."""
        return bool(self.known.sum() >= LEAST_CELLS + len(self.basis))


def plane_on(shape: Sequence[int]) -> Array:
    """A constant and two slopes, as maps of about unit size."""
    rows, cols = ((each - size / 2) / max(shape) for each, size in zip(np.indices(shape), shape))
    return np.array([np.ones(shape), rows, cols])


def _observed(site: Site, radii: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """The variance of a sample of its fullest cells in each band, its relative error, and its kernel."""
    cells = np.argwhere(site.known)
    order = np.argsort(rng.random(len(cells)) - 2 * (site.fill[site.known] > 0.9))
    cells = cells[order[: int(np.clip(np.sum(site.fill[site.known] > 0.9), MOST_PLACES // 4, MOST_PLACES))]]
    (rows, cols), lags = cells.T, np.abs(cells[:, None] - cells)
    distance = np.hypot(lags[..., 0] * site.grid.dy, lags[..., 1] * site.grid.dx)
    bands, shape = Bands(distance, np.ones(len(cells)), site.basis[:, rows, cols].T), site.values.shape
    index = np.ravel_multi_index(tuple(lags[bands.pairs].T), shape)
    tables = np.array([np.bincount(index, each, site.values.size) for each in bands.products.T])
    tables[:, 0] += bands.squares.sum(axis=1)
    values = site.values[rows, cols]
    found, error = bands.variances(values - values.mean())
    return found, error, block_kernels(tables.reshape(-1, *shape), site.grid, site.factor, radii)


def pooled_variogram(sites: Sequence[Site], monitor: Monitor) -> tuple[Component, ...]:
    """The components that these sites share, up to each one's level. Empty if none has cells enough."""
    sites = [each for each in sites if each.telling]
    if not sites:
        return ()
    pixel = min(min(each.grid.dx, each.grid.dy) for each in sites)
    widest = max(
        each.factor * max(each.grid.dx, each.grid.dy) * float(np.linalg.norm(each.values.shape))
        for each in sites
    )
    radii, rng, parts = radii_between(pixel, 1.5 * widest, 200), generator(0, Stream.INFILL), []
    for site in sites:
        monitor.check()
        parts.append(_observed(site, radii, rng))
    values, error, kernel = (np.concatenate(each) for each in zip(*parts))
    owner = np.repeat(np.arange(len(sites)), [len(each[0]) for each in parts])
    values = np.maximum(values, SMOOTHEST**2)
    shortest, levels = 1.5 * pixel * min(each.factor for each in sites), np.ones(len(sites))
    # A first shape, only good enough to bring the sites to one level.
    rough = [
        Component("nugget", 0, 1.0),
        Component("exponential", widest, 1.0),
        Component("gaussian", 3 * shortest, 1),
    ]
    for _ in range(3):
        data = Observations(values / levels[owner], error, radii, kernel, kernel)
        ratios, weights = values / data.solve(data.columns(rough))[1], 1 / (error**2 + 0.1)
        levels = np.bincount(owner, ratios * weights) / np.bincount(owner, weights)
        levels /= np.exp(np.log(levels).mean())
    # Sites differ in more than their level, which the finest bands would show most.
    data = Observations(
        values / levels[owner], np.hypot(error, 0.2 * (len(sites) > 1)), radii, kernel, kernel
    )
    monitor.check()
    components = fit_components(data, shortest, 1.5 * widest)
    if (likely := averaged(data, components, widest / 12, 1.5 * widest, rng)) is not None:
        components = fit_components(likely, shortest, 1.5 * widest)
    return components


@dataclass(frozen=True)
class Infill:
    """A site's surface on all its cells, and the error of a weighted sum of it.

    `trend_variance` is the part of the `variance` that comes of the basis, and `weights` are those on the known cells
    that give the sum.
    """

    surface: Array
    coefficients: Array
    variance: float
    trend_variance: float
    weights: Array
    sigma: Array = field(repr=False)


def _level(kriging: Kriging, means: Array) -> float:
    """How much rougher than the variogram the site is at the scales that rule a sum, with the doubt about that."""
    trend = linalg.orth(kriging.means(kriging.basis))
    matrix = kriging.matrix - trend @ (trend.T @ kriging.matrix)
    count = min(BROADEST, kriging.count - trend.shape[1])
    if count < 1:
        return POOL_WORTH / (POOL_WORTH - 2)
    # LAPACK's routine for a few of them fails where many are equal, as under a pure nugget.
    sizes, patterns = (each[..., -count:] for each in np.linalg.eigh(matrix - (matrix @ trend) @ trend.T))
    return float((np.sum((means @ patterns) ** 2 / sizes) + POOL_WORTH) / (count + POOL_WORTH - 2))


def infill(site: Site, components: Sequence[Component], wanted: Array, *, mapped: bool = False) -> Infill:
    """Krige the site. `wanted` is the area, in each cell, of the sum whose error is asked for.

    If `mapped`, each pixel's σ is worked out too.
    """
    known, grid, (rows, cols) = site.known, site.grid, site.values.shape
    labels = np.cumsum(known).reshape(known.shape) * known
    if known.sum() > MOST_MEANS:
        labels = grouped(known, ndimage.distance_transform_edt(wanted < wanted.max() / 20) + 0.5, MOST_MEANS)
    table = signed_covariance(components, grid.dx, grid.dy, site.factor, rows, cols)
    of_cell = float(table[rows - 1, cols - 1])
    within, fill = max(sum(each.variance for each in components) - of_cell, 0), site.fill[known]
    # A mean of part of a cell misses the whole cell's.
    noise = (
        np.bincount(labels[known], within * (1 - fill) / fill + 1e-5 * of_cell)[1:]
        / np.bincount(labels[known])[1:] ** 2
    )
    kriging = Kriging([table, None], np.ones(known.shape), labels, site.basis, noise, site.priors)
    means = kriging.means(np.where(known, site.values, 0))
    level = _level(kriging, means)

    vector = kriging.vector(Grid(rows, cols, 1, 1).whole, wanted)
    solved, area = kriging.solved(vector), site.factor**2 * grid.dx * grid.dy
    alone = float(np.sum(wanted * convolved(table, wanted)))
    variance = max(alone - float(vector @ solved), 1e-6 * alone)
    variance += within * float(np.sum(wanted * np.maximum(area - wanted, 0)))
    sigma = np.empty(0)
    if mapped:
        vectors = kriging.cell_vectors(*np.indices(known.shape).reshape(2, -1))
        left = np.maximum(of_cell - np.sum(vectors * kriging.solved(vectors), axis=0), 0)
        sigma = np.sqrt(level * (left + within)).reshape(known.shape)
    # A prior is as wide as it was given, whatever the site's roughness.
    trend = min(kriging.trend_variance(vector), variance)
    of_trend = level if np.isinf(site.priors).all() else max(level, 1)
    return Infill(
        kriging.field(means),
        kriging.solved(np.r_[means, np.zeros(len(site.basis))])[kriging.count :],
        level * (variance - trend) + of_trend * trend,
        of_trend * trend,
        np.r_[0, solved[: kriging.count] / np.bincount(labels[known])[1:]][labels],
        sigma,
    )
