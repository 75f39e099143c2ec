"""A DEM's accuracy at check points, and as much of an error model as they support."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimation.fit import fit_variogram
from ..estimation.precision import PARAMETRIC_FROM, PrecisionFit, fit_precision_samples
from ..estimation.scattered import scattered_variogram
from ..estimation.units import require_one_unit
from ..grids import terrain
from ..grids.grid import Array, Window
from ..grids.resample import interpolate
from ..grids.sources import Source
from ..grids.stable import StableMask
from ..model.error_model import Component, ErrorModel
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.wording import rounded
from ..statistics.robust import median, nmad

LEAST_POINTS, FEW_POINTS, VARIOGRAM_FROM = 5, 30, 100
TILE = 256


@dataclass(frozen=True)
class CheckPoints:
    """Per point: the DEM's height, the residual (DEM − point), the slope, and whether it was `used`.

    `statistics` are in metres. `variogram` holds lags, γ, errors and pairs of the standardised
    residuals with the `components` fitted to them, or is None. `limits` say what the points cannot show.
    """

    heights: Array
    residuals: Array
    slope: Array
    used: Array
    statistics: dict[str, float]
    precision: PrecisionFit
    variogram: tuple[Array, Array, Array, Array] | None
    components: tuple[Component, ...]
    model: ErrorModel
    limits: tuple[str, ...]


def _at_points(dem: Source, mask: StableMask, rows: Array, cols: Array, monitor: Monitor) -> Array:
    """Height, slope, curvature and stability at positions in pixels; NaN off the DEM."""
    grid, found = dem.grid, np.full((4, len(rows)), np.nan)
    inside = np.flatnonzero((rows >= 0) & (rows < grid.rows) & (cols >= 0) & (cols < grid.cols))
    keys = (rows[inside] // TILE * grid.cols + cols[inside] // TILE).astype(np.int64)
    order = np.argsort(keys, kind="stable")
    groups = [each for each in np.split(inside[order], np.flatnonzero(np.diff(keys[order])) + 1) if len(each)]

    def work(members: Array) -> Array:
        row, col = rows[members].astype(int), cols[members].astype(int)
        window = Window(int(row.min()), int(col.min()), int(np.ptp(row)) + 1, int(np.ptp(col)) + 1)
        heights, local = dem.read(window.grown(1)), (row - window.row, col - window.col)
        between = interpolate(
            heights, rows[members] - window.row + 0.5, cols[members] - window.col + 0.5, cubic=False
        )
        around = terrain.attributes(terrain.neighbourhoods_at(heights, *local), *grid.spacing_at(row))
        return np.array([between, around["slope"], around["curvature"], mask.read(window)[local]])

    for members, values in zip(groups, run_pieces(work, groups, monitor)):
        found[:, members] = values
    return found


def accuracy(residuals: Array) -> dict[str, float]:
    """The usual figures. LE90 and LE95 are percentiles of the absolute residuals, bias included."""
    low, high = np.percentile(np.abs(residuals), [90, 95]).tolist()
    return {
        "BIAS": float(residuals.mean()),
        "MEDIAN": median(residuals),
        "NMAD": nmad(residuals),
        "STD": float(residuals.std(ddof=1)),
        "RMSE": float(np.sqrt(np.mean(residuals**2))),
        "LE90": low,
        "LE95": high,
    }


def _correlation(
    positions: Array, scores: Array, pixel: float, seed: int, monitor: Monitor
) -> tuple[tuple[Array, Array, Array, Array] | None, tuple[Component, ...], list[str]]:
    """The variogram, its components, and what it cannot show."""
    variogram = (
        scattered_variogram(positions, scores, seed, monitor) if len(scores) >= VARIOGRAM_FROM else None
    )
    if variogram is None or np.count_nonzero(variogram[1]) < 4:
        limit = (
            f"Spatial correlation cannot be measured with {len(scores):,} points (it takes {VARIOGRAM_FROM}, at many "
            "distances). The model treats errors as independent, so error bars over areas are a lower bound."
        )
        return None, (Component("nugget", 0.0, 1.0),), [limit]
    lags, gamma, error, _ = variogram
    # One scene holds few independent pairs at long lags, whatever the number of points.
    components = fit_variogram(
        lags, gamma, np.hypot(error, 0.15 * gamma * lags / lags[-1]), longest=1.4 * lags[-1]
    )
    limits = []
    if lags[0] > 1.5 * pixel:
        limits.append(
            f"The closest points are about {rounded(lags[0], 2)} m apart, so correlation over shorter distances is "
            "unknown. Error bars of slopes and of small areas may be wrong."
        )
    if components[-1].correlation(lags[-1] / 3) > 0.25:
        limits.append("The variogram has not levelled off, so error bars of large areas may be too small.")
    return variogram, components, limits


def _require_points(counts: Sequence[int], name: str, dem: str) -> None:
    if counts[-1] < LEAST_POINTS:
        raise InputError(
            f"Too few points of '{name}' are left: {counts[0]:,} have a height, {counts[1]:,} lie on valid pixels of "
            f"'{dem}', {counts[2]:,} of those on stable terrain. At least {LEAST_POINTS} are needed. Check the CRS "
            "of both, and the masks."
        )


def check_points(
    dem: Source, mask: StableMask, rows: Array, cols: Array, z: Array, name: str, seed: int, monitor: Monitor
) -> CheckPoints:
    """Compare a DEM with points at positions in pixels from its corner, with heights `z` in metres."""
    heights, slope, curvature, stable = _at_points(dem, mask, rows, cols, monitor.part(0, 0.6))
    residuals, grid = heights - z, dem.grid
    used = np.isfinite(residuals) & (stable == 1)
    _require_points((len(z), int(np.isfinite(residuals).sum()), int(used.sum())), name, dem.name)
    require_one_unit((dem.name, name), heights[used], z[used])
    values, statistics = residuals[used], accuracy(residuals[used])
    if not statistics["NMAD"] > 1e-6 * np.abs(z[used]).max() / 10:
        raise InputError(
            f"'{dem.name}' matches most of '{name}' exactly, so it was made from them. Use independent points."
        )
    monitor.info(
        f"{len(values):,} of {len(z):,} points are on valid, stable terrain. "
        + ", ".join(f"{key} {rounded(value)} m" for key, value in statistics.items())
        + "."
    )

    precision = fit_precision_samples(
        values,
        [slope[used], curvature[used]],
        [("slope", "slope"), ("curvature", "curvature")],
        monitor.quiet(),
    )
    function = replace(precision.function, pixel_size=(grid.dx * grid.dy) ** 0.5)
    scores = (values - statistics["MEDIAN"]) / function.sigma([slope[used], curvature[used]])
    positions = np.column_stack([cols[used] * grid.dx, rows[used] * grid.dy])
    variogram, components, limits = _correlation(
        positions, scores, min(grid.dx, grid.dy), seed, monitor.part(0.6, 1)
    )
    total = sum(each.variance for each in components)
    if abs(statistics["MEDIAN"]) > max(0.5, 4 / len(values) ** 0.5) * statistics["NMAD"]:
        limits.append(
            f"The DEM is {statistics['MEDIAN']:+.3g} m off the points. The model leaves that bias out: "
            "subtract it, and "
            "check that both use the same vertical datum (geoid or ellipsoid)."
        )
    if len(values) < PARAMETRIC_FROM:
        limits.append(
            f"How precision varies with terrain cannot be measured with under {PARAMETRIC_FROM} points: σ "
            "is a constant."
        )
    if len(values) < FEW_POINTS:
        limits.append(
            f"With {len(values)} points, NMAD is uncertain by {1.17 / len(values) ** 0.5:.0%} and LE95 means little."
        )
    for text in limits:
        monitor.warn(text)
    excess = float(np.var(scores)) - 1
    model = ErrorModel(
        tuple(replace(each, variance=each.variance / total * precision.mean_variance) for each in components),
        function,
        tails=(Component("nugget", 0.0, excess * precision.mean_variance),)
        if excess > 0.05 + 7 / len(values) ** 0.5
        else (),
        caveats=tuple(limits),
    )
    return CheckPoints(
        heights,
        residuals,
        slope,
        used,
        statistics,
        replace(precision, function=function),
        variogram,
        components,
        model,
        tuple(limits),
    )
