"""How the spread of the differences depends on terrain and other rasters (Hugonnet, section V-B)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..grids import terrain
from ..grids.grid import Array, Grid
from ..grids.sources import Source
from ..model.components import Component
from ..model.error_model import DIFFERENCE, ErrorModel
from ..model.precision_function import PrecisionFunction, Predictor, are_classes
from ..model.support import Support
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..statistics.robust import dithered, median, nmad, undithered
from .differences import LEAST_PIXELS, StableDifferences
from .own_noise import with_borrowed_noise
from .precision_sample import sampled_pixels

TABLE_FROM, PARAMETRIC_FROM = 3000, 300
MOST_RASTERS, LARGEST_TABLE = 4, 500_000
LEAST_IN_BIN, LEAST_IN_CELL = 250, 30
# Bins are cut at these quantiles: finer at the ends, where σ changes fastest.
QUANTILES = (0.01, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99, 0.998)
OUTLIER_NMADS = 5
# Shares of the samples: level ones that are worth a warning, and the others that must remain.
MUCH_WATER, LEAST_DRY = 0.03, 0.15
# A bin with this little of the spread that is expected of it holds a repeated value, not errors.
DEGENERATE = 0.005
# n times the variance of ln NMAD: 1.36 for independent samples, more for neighbouring pixels.
NMAD_NOISE = 2.5
# Roughness joins the predictors if, beyond what they explain, rough ground spreads this many times as widely as smooth.
ROUGHNESS_EFFECT = 1.3
# The mean variance is in doubt by as much as it differs between so many runs of the samples.
BANDS = 8
NO_CORRELATION = (
    "This model holds precision only: its spatial correlation was never measured, so error bars over "
    "areas are far too small. Run '3. Measure spatial correlation' on it first."
)


@dataclass(frozen=True)
class Profile:
    """The spread of the differences in bins of one predictor, and the function's typical σ in each."""

    predictor: Predictor
    low: Array
    high: Array
    centre: Array
    count: Array
    nmad: Array
    sigma: Array


@dataclass(frozen=True)
class PrecisionFit:
    """A precision function and its evidence. `two_way` is the NMAD over the first two profiles' bins.

    `variance_error` is the relative standard error of `mean_variance`, if the samples came in the grid's order.
    """

    function: PrecisionFunction
    profiles: tuple[Profile, ...]
    two_way: Array
    samples: int
    mean_variance: float
    variance_error: float = 0.0

    def columns(self) -> dict[str, list[Any]]:
        """The profiles as a table, a row for each bin."""
        names = [each.predictor.name for each in self.profiles for _ in each.count]
        fields = {
            "bin_low": "low",
            "bin_high": "high",
            "centre": "centre",
            "count": "count",
            "nmad": "nmad",
            "sigma": "sigma",
        }
        values = {
            key: [v for each in self.profiles for v in getattr(each, name)] for key, name in fields.items()
        }
        return {"predictor": names, **values}

    def model(self, grid: Grid) -> ErrorModel:
        """A model of a difference with this precision, still without any correlation."""
        white = (Component("nugget", 0.0, self.mean_variance),)
        return ErrorModel(
            white, self.function, caveats=(NO_CORRELATION,), subject=DIFFERENCE, support=Support.of(grid)
        )


class _Bins:
    """Samples grouped by bin number."""

    def __init__(self, number: Array, size: int) -> None:
        self.number, self.count = number, np.bincount(number, minlength=size)
        self._order = np.argsort(number.astype(np.int16 if size < 2**15 else np.int32), kind="stable")

    def split(self, values: Array) -> list[Array]:
        return np.split(values[self._order], np.cumsum(self.count)[:-1])

    def spreads(self, values: Array, least: int = LEAST_IN_CELL) -> Array:
        """Each bin's `_filtered_nmad`; NaN for bins with too few samples."""
        return np.array(
            [_filtered_nmad(each) if len(each) >= least else np.nan for each in self.split(values)]
        )

    def repeats(self, values: Array) -> Array:
        """Which bins hold mostly one value, of values that should have a spread of 1."""
        parts = (each[:: len(each) // 500 + 1] for each in self.split(values))
        return np.array([len(each) >= LEAST_IN_CELL and nmad(each) <= DEGENERATE for each in parts])


def _filtered_nmad(values: Array) -> float:
    """About zero, and without outliers. An offset that a bin's values share is not removed, so it is error too."""
    deviations = np.abs(values)
    spread = 1.4826 * median(deviations)
    near = deviations <= OUTLIER_NMADS * spread
    return max(spread if near.all() else 1.4826 * median(deviations[near]), 1e-6)


def _binned(name: str, kind: str, x: Array, most: int) -> tuple[Predictor, _Bins]:
    """A predictor with its bins' medians as nodes, and the bins."""
    known = np.sort(x[np.isfinite(x)][:: max(len(x) // 50_000, 1)])
    if not len(known):
        raise InputError(f"'{name}' has no values on stable terrain. Leave it out, or check its extent.")
    low, high = float(np.nanmin(x)), float(np.nanmax(x))
    if kind == "raster" and are_classes(known):
        nodes, counts = np.unique(known, return_counts=True)
        common = counts >= min(LEAST_IN_CELL, counts.max())
        nodes, typical = nodes[common], float(nodes[np.argmax(counts)])
        number = np.searchsorted(nodes, np.where(np.isin(x, nodes), x, typical))
        return Predictor(name, kind, low, high, typical, tuple(nodes.tolist()), classes=True), _Bins(
            number, len(nodes)
        )
    least = min(LEAST_IN_BIN / len(x), 0.2)
    edges: list[float] = []
    last = 0.0
    for quantile in QUANTILES if most >= len(QUANTILES) else np.arange(1, most) / most:
        edge = known[int(quantile * len(known))]
        below = np.searchsorted(known, edge) / len(known)
        if below - last >= least and 1 - below >= least:
            edges, last = [*edges, edge], float(below)
    nodes = np.array([median(each) for each in np.split(known, np.searchsorted(known, edges))])
    typical = median(known)
    number = np.searchsorted(np.array(edges, x.dtype), np.where(np.isnan(x), typical, x), side="right")
    return Predictor(name, kind, low, high, typical, tuple(nodes.tolist())), _Bins(number, len(nodes))


def _extended(predictor: Predictor) -> tuple[Predictor, Array]:
    """Nodes out to the ends of the sample, and the matrix that extrapolates ln σ to them."""
    nodes = np.array(predictor.nodes)
    matrix = np.eye(len(nodes))
    if predictor.classes or len(nodes) < 2:
        return predictor, matrix
    below = min((nodes[0] - predictor.low) / (nodes[1] - nodes[0]), 1)
    above = min((predictor.high - nodes[-1]) / (nodes[-1] - nodes[-2]), 1)
    first = [(1 + below) * matrix[0] - below * matrix[1]] if below > 0.01 else []
    last = [(1 + above) * matrix[-1] - above * matrix[-2]] if above > 0.01 else []
    matrix = np.array([*first, *matrix, *last])
    return replace(predictor, nodes=tuple((matrix @ nodes).tolist())), matrix


def _shrunk(departures: Array, count: Array) -> Array:
    """Departures in ln σ, each cut down by the share of it that sampling noise explains."""
    noise, measured = NMAD_NOISE / np.maximum(count, 1), count >= LEAST_IN_CELL
    if not measured.any():
        return 0 * departures
    real = max(np.average((departures**2 - noise)[measured], weights=np.sqrt(count[measured])), 0)
    # A departure far beyond the noise is real whatever the others say.
    return departures * np.maximum(real / (real + noise), 1 - 4 * noise / np.maximum(departures**2, 1e-12))


def _table(
    values: Array, variables: Sequence[Array], predictors: Sequence[Predictor], bins: Sequence[_Bins]
) -> PrecisionFunction:
    """A factor for each predictor, fitted in turn, then each cell's departure from their product."""
    extended = [_extended(each) for each in predictors]
    effects = [np.zeros(len(each.nodes)) for each in predictors]
    at_samples = [np.zeros(len(values), np.float32) for _ in predictors]
    level = np.log(_filtered_nmad(values))

    def unexplained(groups: _Bins) -> Array:
        scores = values * np.exp(-level - sum(at_samples))
        spreads = groups.spreads(scores)
        return np.log(np.where((spreads > DEGENERATE) & ~groups.repeats(scores), spreads, 1))

    for _, k in itertools.product(range(2), range(len(predictors))):
        (predictor, matrix), x, count = extended[k], variables[k], bins[k].count
        effects[k] += unexplained(bins[k])
        centre = np.average(effects[k], weights=count)
        level, effects[k] = level + centre, effects[k] - centre
        # A predictor whose bins differ no more than chance would make them has no effect.
        if np.sum(effects[k] ** 2 * count) < NMAD_NOISE * (2 * len(count) + 4):
            effects[k][:] = 0
        elif not predictor.classes and len(count) > 2:
            nodes, degree = predictors[k].nodes, 2 if len(count) > 8 else 1
            trend = np.polynomial.Polynomial.fit(nodes, effects[k], degree, w=np.sqrt(count))(np.array(nodes))
            effects[k] = trend + _shrunk(effects[k] - trend, count)
        known = np.where(np.isnan(x), predictor.typical, x)
        along = (
            effects[k][bins[k].number]
            if predictor.classes
            else np.interp(known, predictor.nodes, matrix @ effects[k])
        )
        at_samples[k] = along.astype(np.float32)

    shape = [len(each) for each in effects]
    if math.prod(len(matrix) for _, matrix in extended) > LARGEST_TABLE:
        raise InputError(
            f"These rasters make over {LARGEST_TABLE:,} combinations. Use fewer, or merge classes."
        )
    cells = _Bins(np.ravel_multi_index([each.number for each in bins], shape), math.prod(shape))
    departures = _shrunk(unexplained(cells), cells.count).reshape(shape)
    # Only the factors are extrapolated. In a corner, one cell's departure would be doubled along every axis.
    table = level + sum(np.ix_(*(matrix @ each for (_, matrix), each in zip(extended, effects))))
    table = table + departures[np.ix_(*(matrix.argmax(axis=1) for _, matrix in extended))]
    return PrecisionFunction(
        "table", tuple(each for each, _ in extended), tuple(np.exp(table).ravel().tolist())
    )


def _loglinear(
    values: Array, variables: Sequence[Array], predictors: Sequence[Predictor]
) -> PrecisionFunction:
    """ln σ linear in the predictors that earn it, by gamma regression of the clipped absolute deviations."""
    predictors = [
        replace(p, high=float(np.nanpercentile(x, 99.5)), nodes=()) for p, x in zip(predictors, variables)
    ]
    columns = [
        np.clip(np.where(np.isnan(x), p.typical, x), p.low, p.high) for p, x in zip(predictors, variables)
    ]
    design, size = np.column_stack([np.ones(len(values)), *columns]), np.abs(values)
    kept = [0] + [k for k in range(1, design.shape[1]) if np.ptp(design[:, k]) > 0]
    while len(kept) > 1:
        inverse = np.linalg.pinv(design[:, kept].T @ design[:, kept])
        coefficients = np.zeros(design.shape[1])
        coefficients[0] = np.log(_filtered_nmad(values))
        for _ in range(20):
            coefficients[kept] += (
                inverse @ design[:, kept].T @ (np.minimum(size / np.exp(design @ coefficients), 3.5) - 1)
            )
        strength = np.abs(coefficients[kept] / np.sqrt(np.diag(inverse) + 1e-300))[1:]
        if strength.min() > 2.5:
            return PrecisionFunction("loglinear", tuple(predictors), tuple(coefficients.tolist()))
        del kept[1 + int(np.argmin(strength))]
    return PrecisionFunction("constant", tuple(predictors), (1.0,))


def fit_precision_samples(
    values: Array,
    variables: Sequence[Array],
    names: Sequence[tuple[str, str]],
    monitor: Monitor,
    step: float = 0.0,
) -> PrecisionFit:
    """Fit σ to differences in metres, given each predictor's values there and its (name, kind).

    The form follows the number of samples: a table, else log-linear, else a constant.
    """
    values = dithered(values, step, generator(0, Stream.DITHER))
    values = (values - median(values)).astype(np.float32)
    if not nmad(values) > 0:
        raise InputError(
            "The difference is the same on most stable pixels, as on flattened water, so it shows no error to "
            "measure. Mask the water, or let stable ground be found for you."
        )
    most = len(QUANTILES) if len(variables) <= 3 else 5
    predictors, bins = zip(*(_binned(name, kind, x, most) for (name, kind), x in zip(names, variables)))
    if len(values) >= (PARAMETRIC_FROM if any(each.classes for each in predictors) else TABLE_FROM):
        function = _table(values, variables, predictors, bins)
    elif len(values) >= PARAMETRIC_FROM:
        function = _loglinear(values, variables, predictors)
        form = (
            "a parametric form (ln σ linear in the predictors)"
            if function.form == "loglinear"
            else "a constant"
        )
        monitor.warn(
            f"With only {len(values):,} stable samples, precision falls back from bins to {form}.",
            "simplified",
        )
    else:
        function = PrecisionFunction("constant", tuple(predictors), (1.0,))
        monitor.warn(
            f"With only {len(values):,} stable samples, precision falls back to a constant.", "simplified"
        )
    sigma = np.broadcast_to(function.sigma(variables), values.shape)
    scale = max(nmad(values / sigma), 1e-9)
    function, sigma = function.times(scale), sigma * scale

    def plain(spread: Array) -> Array:
        return np.sqrt(undithered(np.square(spread), step))

    if step and function.form == "loglinear":
        function = function.times(float(plain(np.median(sigma)) / np.median(sigma)))
    elif step:
        function = replace(function, values=tuple(plain(np.array(function.values)).tolist()))
    profiles = tuple(
        Profile(
            predictor,
            np.array([np.fmin.reduce(part) for part in each.split(x)]),
            np.array([np.fmax.reduce(part) for part in each.split(x)]),
            np.array(predictor.nodes),
            each.count,
            plain(each.spreads(values, 10)),
            plain(np.exp(np.bincount(each.number, np.log(sigma)) / each.count)),
        )
        for predictor, each, x in zip(predictors, bins, variables)
    )
    shape = [len(each.count) for each in bins[:2]]
    crossed = _Bins(np.ravel_multi_index([each.number for each in bins[:2]], shape), math.prod(shape))
    two_way = plain(crossed.spreads(values)).reshape(shape)
    variance = float(np.mean(plain(sigma) ** 2))
    bands = np.array_split(np.minimum(np.abs(values), 3 * sigma) ** 2, min(BANDS, len(values)))
    error = float(np.std([each.mean() for each in bands], ddof=1)) / len(bands) ** 0.5 / variance
    return PrecisionFit(function, profiles, two_way, len(values), variance, error)


def _flattened(heights: Array, values: Array, step: float, monitor: Monitor) -> Array:
    """Exactly level pixels, unless they are the rule: ponds, which would give level ground a σ of zero."""
    level = np.fmax.reduce(heights) == np.fmin.reduce(heights)
    if step or (~level).sum() < max(LEAST_PIXELS, LEAST_DRY * len(level)):
        return level & False
    if level.mean() > MUCH_WATER and nmad(values[level]) < 0.2 * nmad(values[~level]):
        monitor.warn(
            f"{level.mean():.0%} of the stable ground is flattened, as water is, and shows no error.",
            "not-stable",
            "Mask the water, or let stable ground be found for you.",
        )
    return level


def _follows(x: Array, values: Array, sigma: Array, step: float) -> bool:
    """Whether the spread that σ leaves unexplained is clearly larger where x is high than where it is low."""
    known = np.isfinite(x)
    if known.sum() < TABLE_FROM:
        return False
    z = (
        (dithered(values, step, generator(0, Stream.DITHER)) - median(values))
        / np.hypot(sigma, step / 6**0.5)
    )[known]
    low, high = np.quantile(x[known], [0.15, 0.85])
    return bool(high > low and nmad(z[x[known] >= high]) > ROUGHNESS_EFFECT * nmad(z[x[known] <= low]))


def fit_precision(
    stable: StableDifferences, dem: Source, rasters: Sequence[Source], seed: int, monitor: Monitor
) -> PrecisionFit:
    """Fit σ to slope, maximum absolute curvature, roughness if it adds to them, and other rasters."""
    if len(rasters) > MOST_RASTERS:
        raise InputError(
            f"{len(rasters)} predictor rasters were given; the limit is {MOST_RASTERS}. Keep the strongest."
        )
    heights, differences, *others = sampled_pixels(stable, dem, rasters, seed, monitor.part(0, 0.7))
    dry = ~_flattened(heights, differences[4], stable.step, monitor)
    heights, differences, rows, rough, *others = (
        each if dry.all() else each[..., dry] for each in (heights, differences, *others)
    )
    values = differences[4]
    if len(values) < LEAST_PIXELS:
        raise InputError(
            f"'{dem.name}' has heights on only {len(values):,} of the stable pixels of '{stable.source.name}'; "
            f"{LEAST_PIXELS} are needed. Choose a DEM that covers the difference."
        )
    if (swapped := with_borrowed_noise(heights, differences)) is not None:
        monitor.info(f"The curvature of '{dem.name}' shows its own noise. σ is fitted with that link broken.")
        heights = swapped
    found = terrain.attributes(heights, *dem.grid.spacing_at(rows))
    variables = [found["slope"], found["curvature"], *others]
    names = [("slope", "slope"), ("curvature", "curvature"), *((each.name, "raster") for each in rasters)]
    fit = fit_precision_samples(values, variables, names, monitor, stable.step)
    if (
        fit.function.form == "table"
        and len(others) < 2
        and _follows(rough, values, fit.function.sigma(variables), stable.step)
    ):
        variables.insert(2, rough)
        names.insert(2, ("roughness", "roughness"))
        fit = fit_precision_samples(values, variables, names, monitor, stable.step)
    monitor.info(
        f"Precision: {fit.function.form}, from {fit.samples:,} stable pixels; root mean square σ "
        f"{fit.mean_variance**0.5:.3g} m."
    )
    return replace(fit, function=replace(fit.function, pixel_size=dem.grid.pixel))
