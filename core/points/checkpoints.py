"""A DEM's accuracy at check points, and as much of an error model as they support."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..estimation.own_noise import convexity, shared_part
from ..estimation.point_correlation import point_correlation
from ..estimation.precision import PARAMETRIC_FROM, PrecisionFit, fit_precision_samples
from ..estimation.units import require_one_unit
from ..grids import terrain
from ..grids.grid import Array, Window
from ..grids.resample import interpolate
from ..grids.sources import Source
from ..grids.stable import StableMask
from ..model.components import Component
from ..model.error_model import DEM, ErrorModel
from ..model.support import Support
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.wording import rounded
from ..statistics.robust import median, nmad
from ..statistics.variogram import Variogram

LEAST_POINTS, FEW_POINTS = 5, 30
TILE = 256


class Heights(NamedTuple):
    """Points at positions in pixels from a DEM's corner, their heights in metres, and their layer's name."""

    rows: Array
    cols: Array
    z: Array
    name: str


@dataclass(frozen=True)
class CheckPoints:
    """Per point: the DEM's height, the residual (DEM − point), the slope, and whether it was `used`.

    `statistics` are in metres. `variogram` is of the standardised errors, with the `components` fitted to
    them, or is None. The model's caveats say what the points cannot show.
    """

    heights: Array
    residuals: Array
    slope: Array
    used: Array
    statistics: dict[str, float]
    precision: PrecisionFit
    variogram: Variogram | None
    components: tuple[Component, ...]
    model: ErrorModel


def _at_points(dem: Source, mask: StableMask, rows: Array, cols: Array, monitor: Monitor) -> Array:
    """Two heights (bilinear, and on the pixel's plane), slope, curvature, convexity and stability; NaN off the DEM."""
    grid, found = dem.grid, np.full((6, len(rows)), np.nan)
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
        z = terrain.neighbourhoods_at(heights, *local)
        around, (east, north) = (
            terrain.attributes(z, *grid.spacing_at(row)),
            terrain.horn_gradient(terrain.rises(z), 1.0, 1.0),
        )
        own = z[4] + east * (cols[members] - col - 0.5) - north * (rows[members] - row - 0.5)
        return np.array(
            [between, own, around["slope"], around["curvature"], convexity(z), mask.read(window)[local]]
        )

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


def _require_points(counts: Sequence[int], name: str, dem: str) -> None:
    if counts[-1] < LEAST_POINTS:
        raise InputError(
            f"Too few points of '{name}' are left: {counts[0]:,} have a height, {counts[1]:,} lie on valid pixels of "
            f"'{dem}', {counts[2]:,} of those on stable terrain. At least {LEAST_POINTS} are needed. Check the CRS "
            "of both, and the masks."
        )


def _pixel_errors(between: Array, own: Array, rows: Array, cols: Array) -> Array:
    """The errors of the points' pixels, from the residuals of bilinear heights and of the pixels' own planes.

    Bilinear heights average up to four errors away. A pixel's plane keeps its error, but on rough ground adds to it.
    """
    nearest = 1 - np.abs(np.array([rows, cols]) % 1 - 0.5)
    kept = np.prod(nearest**2 + (1 - nearest) ** 2, axis=0)
    sizes = np.abs(between - median(between))
    kept, sizes = (each[sizes < 3.5 * nmad(between)] for each in (kept, sizes))
    # The more of the error is independent, the faster the residuals' variance rises with the share that is kept.
    spread = kept.var() + 1e-12
    rise = (
        2
        * (np.cov(kept, sizes)[0, 1] + 2 * np.sqrt(spread * sizes.var() / len(kept)))
        / spread
        / sizes.mean()
    )
    most = np.sqrt(1 + np.clip(rise, 0, 1 / kept.mean()) * (1 - kept.mean()))
    return own if nmad(own) < 1.1 * most * nmad(between) else between * most


def _limits(statistics: dict[str, float], count: int) -> list[str]:
    limits = []
    if abs(statistics["MEDIAN"]) > max(0.5, 4 / count**0.5) * statistics["NMAD"]:
        limits.append(
            f"The DEM is {statistics['MEDIAN']:+.3g} m off the points. The model leaves that bias out: subtract it, "
            "and check that both use the same vertical datum (geoid or ellipsoid)."
        )
    if count < PARAMETRIC_FROM:
        limits.append(
            f"How precision varies with terrain cannot be measured with under {PARAMETRIC_FROM} points: σ is a "
            "constant."
        )
    if count < FEW_POINTS:
        limits.append(
            f"With {count} points, NMAD is uncertain by {1.17 / count**0.5:.0%} and LE95 means little."
        )
    return limits


def check_points(dem: Source, mask: StableMask, points: Heights, seed: int, monitor: Monitor) -> CheckPoints:
    """Compare a DEM with points."""
    steps, (rows, cols, z, name) = monitor.steps(read=3, correlation=2), points
    heights, own, slope, curvature, convex, stable = _at_points(dem, mask, rows, cols, steps["read"])
    residuals = heights - z
    used = np.isfinite(residuals) & (stable == 1)
    _require_points((len(z), int(np.isfinite(residuals).sum()), int(used.sum())), name, dem.name)
    require_one_unit((dem.name, name), heights[used], z[used])
    statistics = accuracy(residuals[used])
    if not statistics["NMAD"] > 1e-6 * np.abs(z[used]).max() / 10:
        raise InputError(
            f"'{dem.name}' matches most of '{name}' exactly, so it was made from them. Use independent points."
        )
    figures = ", ".join(f"{key} {rounded(value)} m" for key, value in statistics.items())
    monitor.info(f"{used.sum():,} of {len(z):,} points are on valid, stable terrain. {figures}.")

    errors = _pixel_errors(residuals[used], (own - z)[used], rows[used], cols[used])
    variables = {"slope": slope[used], "curvature": curvature[used]}
    if shared_part(convex[used], errors) > 0:
        monitor.info(f"The curvature of '{dem.name}' shows its own noise, so σ is not made to depend on it.")
        del variables["curvature"]
    fit = fit_precision_samples(
        errors, list(variables.values()), [(each, each) for each in variables], monitor.quiet()
    )
    fit = replace(fit, function=replace(fit.function, pixel_size=dem.grid.pixel))
    scores = (errors - median(errors)) / fit.function.sigma(list(variables.values()))
    found = point_correlation(
        dem.grid, np.array([rows[used], cols[used]], int), scores, seed, steps["correlation"]
    )

    unit, excess = (
        fit.mean_variance / sum(each.variance for each in found.components),
        float(np.var(scores)) - 1,
    )
    model = ErrorModel(
        tuple(each.times(unit) for each in found.components),
        fit.function,
        tails=(Component("nugget", 0.0, excess * fit.mean_variance),)
        if excess > 0.05 + 7 / len(scores) ** 0.5
        else (),
        caveats=(*found.limits, *_limits(statistics, len(scores))),
        subject=DEM,
        support=Support.of(dem.grid),
    )
    monitor.caveats(model.caveats)
    return CheckPoints(
        heights, residuals, slope, used, statistics, fit, found.variogram, found.components, model
    )
