"""The correlation of a DEM's errors at scattered pixels, and how much doubt that leaves about an area's error bar."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from ..grids.grid import Array, Grid, centres
from ..model.components import SHAPES, Component
from ..runtime.doubts import NOT_LEVELLED
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..runtime.wording import area_words, rounded
from ..statistics.pairs import Scatter
from ..statistics.robust import matheron
from ..statistics.variogram import Variogram, empirical_variograms, point_classes
from .bands import Bands
from .fit import PENALTY, Observations, fit_components, radii_between, refit_variances, spread

VARIOGRAM_FROM = 100
MOST_IN_BANDS = 1000
# Models within this χ² of the best are taken as possible, which is about a 90% interval.
POSSIBLE = 2.7
# An area's σ is doubtful if a possible model makes it this many times larger or smaller.
DOUBTFUL = 1.3


class PointCorrelation(NamedTuple):
    """The variogram if there are points enough, the components, and sentences on what they cannot show."""

    variogram: Variogram | None
    components: tuple[Component, ...]
    limits: list[str]


def point_correlation(
    grid: Grid, pixels: Array, scores: Array, seed: int, monitor: Monitor
) -> PointCorrelation:
    """From standardised errors at these rows and columns. A pixel with several points counts once."""
    rng = generator(seed, Stream.CHECK_POINTS)
    chosen = rng.permutation(np.unique(pixels[0] * grid.cols + pixels[1], return_index=True)[1])
    # As normal scores, outliers keep their sign and lose their weight, in the pairs and the bands alike.
    normal = ndtri((np.argsort(np.argsort(scores[chosen])) + 0.5) / len(chosen))
    sites, variogram = Scatter(centres(grid, *pixels[:, chosen]), normal, seed), None
    if len(chosen) >= VARIOGRAM_FROM:
        (variogram,) = empirical_variograms(point_classes(sites, most=100_000), matheron, seed, monitor)
    if variogram is None or len(variogram.lags) < 4:
        limit = (
            f"Spatial correlation cannot be measured with points in {len(chosen):,} pixels (it takes "
            f"{VARIOGRAM_FROM}, at many distances). The model treats errors as independent, so error bars over "
            "areas are a lower bound."
        )
        return PointCorrelation(None, (Component("nugget", 0.0, 1.0),), [limit])
    lags, pixel, extent = variogram.lags, min(grid.dx, grid.dy), float(np.hypot(*np.ptp(sites.xy, axis=0)))
    # Pairs share their points, so the points limit the precision too.
    error = np.sqrt(2 / variogram.pairs + 1 / np.minimum(2 * variogram.pairs, len(chosen)))
    variogram, data = replace(variogram, error=error * variogram.gamma), _bands(sites, pixel, extent)
    # The bands see nothing finer than the spacing of their points.
    near = lags < max(extent / np.sqrt(min(len(chosen), MOST_IN_BANDS)), lags[1])
    data = data.joined(
        Observations.of_variogram(lags[near], variogram.gamma[near], np.hypot(error[near], 0.03))
    )
    components, limits = fit_components(data, 1.2 * pixel, 0.7 * extent), []
    white = refit_variances(data, [Component("nugget", 0, 1.0)])
    if lags[0] <= 1.5 * pixel:
        # Neighbouring pixels were compared, so a range must earn its place against none.
        components = min(
            (white, components),
            key=lambda each: data.misfit(data.expected(each)) + PENALTY * (each is not white),
        )
    else:
        limits.append(
            f"The closest points are about {rounded(lags[0], 2)} m apart, so correlation over shorter distances is "
            "unknown. Error bars of slopes and of small areas may be wrong."
        )
    if components[-1].correlation(lags[-1] / 3) > 0.25:
        limits.append(f"{NOT_LEVELLED}, so error bars of large areas may be too small.")
    side = max(int(extent / 8 / grid.pixel), 2)
    low, high = _possible_sigmas(
        data, components, Observations.of_squares(grid, [side], np.ones(1), np.full(1, 0.01)), extent
    )
    if max(1 / low, high) > DOUBTFUL:
        limits.append(
            f"{len(chosen):,} points leave the correlation of the errors in doubt: the σ of a mean over "
            f"{area_words((side * grid.pixel) ** 2)} could be from {rounded(low, 2)} to {rounded(high, 2)} times "
            "what the model gives. For error bars over areas, use more points, or compare with another DEM."
        )
    return PointCorrelation(variogram, components, limits)


def _bands(sites: Scatter, pixel: float, extent: float) -> Observations:
    """Of the first of the points, without their mean."""
    xy, radii = sites.xy[:MOST_IN_BANDS], radii_between(pixel, 1.01 * extent)
    distance = cdist(xy, xy)
    bands = Bands(distance, np.ones(len(xy)), np.ones((len(xy), 1)))
    kernel = (spread(distance[bands.pairs], radii) @ bands.products).T
    kernel[:, 0] += bands.squares.sum(axis=1)
    return Observations(*bands.variances(sites.values[:MOST_IN_BANDS]), radii, kernel, kernel)


def _possible_sigmas(
    data: Observations, best: tuple[Component, ...], square: Observations, extent: float
) -> tuple[float, float]:
    """The least and the most σ that any possible model gives the square, as multiples of the best fit's."""
    ranges = np.geomspace(square.radii[1], 0.7 * extent, 16).tolist()
    ladder = [
        Component("nugget", 0, 1.0),
        *best,
        *(Component(shape, each, 1.0) for shape in SHAPES[1:] for each in ranges),
    ]
    design, own = data.joined(square).columns(ladder), square.expected(best)
    factors = 1.15 ** np.arange(-30, 31)
    trials = (data.joined(replace(square, values=own * each**2)) for each in factors)
    misfits = np.array([trial.misfit(trial.solve(design)[1]) for trial in trials])
    possible = factors[misfits <= misfits.min() + POSSIBLE]
    return min(possible[0], 1), max(possible[-1], 1)
