"""A DEM's accuracy at check points, and as much of an error model as they support."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..estimation.own_noise import shared_part
from ..estimation.point_correlation import point_correlation
from ..estimation.precision import PARAMETRIC_FROM, PrecisionFit, fit_precision_samples
from ..estimation.units import require_one_unit
from ..grids.grid import Array
from ..grids.sources import Source
from ..grids.stable import StableMask
from ..model.components import Component
from ..model.error_model import DEM, ErrorModel
from ..model.support import Support
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.robust import median, nmad
from ..statistics.variogram import Variogram
from .control import fit_control, unshifted
from .probing import AtPoints, Heights, at_points

LEAST_POINTS, FEW_POINTS = 5, 30
# A shift is worth a warning if it explains this share of the mean square error.
NOTABLE_SHARE = 0.1


@dataclass(frozen=True)
class CheckPoints:
    """Per point: the DEM's height, the residual (DEM − point), the slope, and whether it was `used`.

    `statistics` are in metres, but for the `SHIFT_SHARE`.
    `variogram` is of the standardised errors, with the `components` fitted to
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


def usable_points(dem: Source, found: AtPoints, points: Heights, least: int) -> Array:
    """Which lie on valid, stable terrain. Too few stop the run, as do heights in another unit."""
    valid = np.isfinite(found.heights)
    used = valid & (found.stable == 1)
    if used.sum() < least:
        raise InputError(
            f"Too few points of '{points.name}' are left: {len(valid):,} have a height, {valid.sum():,} lie on valid "
            f"pixels of '{dem.name}', {used.sum():,} of those on stable terrain. At least {least} are needed. Check "
            "the CRS of both, and the masks."
        )
    require_one_unit((dem.name, points.name), found.heights[used], points.z[used])
    return used


def shows_errors(residuals: Array, heights: Array) -> bool:
    """Whether the residuals at these heights are more than rounding."""
    return bool(nmad(residuals) > 1e-7 * np.abs(heights).max())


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


def share_of_shift(dem: Source, points: Heights, residuals: Array, seed: int, monitor: Monitor) -> float:
    """The share of the mean square of these residuals that a horizontal shift explains. Much gets a warning."""
    found = fit_control(dem, points, None, seed, monitor)
    fit = found.chosen
    if not fit.axes.size:
        return 0.0
    still = unshifted(fit, found.tried)
    both = np.isfinite(fit.misses + still.misses)
    squares = [
        float(np.mean(each[both] ** 2)) for each in (residuals[found.sample], still.misses, fit.misses)
    ]
    share = float(np.clip((squares[1] - squares[2]) / max(squares[:2]), 0, 1))
    east, north = (dem.grid.to_metres @ fit.shift).tolist()
    sentence = (
        f"'{dem.name}' is out of place: moving it {rounded(east, 2)} m east and {rounded(north, 2)} m north explains "
        f"{share:.0%} of the mean square error. With {fit.words}, RMSE would fall from {rounded(squares[0] ** 0.5, 2)} "
        f"to {rounded(squares[2] ** 0.5, 2)} m."
    )
    # Blunders can swamp the mean square of a DEM that is well out of place.
    if share > NOTABLE_SHARE or fit.scale < still.scale / 1.5:
        monitor.warn(sentence, "shifted", "Run 'Align a DEM to control points' (aligntopoints) first.")
    else:
        monitor.info(sentence)
    return share


def check_points(dem: Source, mask: StableMask, points: Heights, seed: int, monitor: Monitor) -> CheckPoints:
    """Compare a DEM with points."""
    steps = monitor.steps(read=3, shift=2, correlation=2)
    found = at_points(dem, mask, points.rows, points.cols, steps["read"])
    used = usable_points(dem, found, points, LEAST_POINTS)
    residuals = (found.heights - points.z)[used]
    if not shows_errors(residuals, points.z[used]):
        raise InputError(
            f"'{dem.name}' matches most of '{points.name}' exactly, so it was made from them. Use independent points."
        )
    figures = ", ".join(f"{key} {rounded(value)} m" for key, value in accuracy(residuals).items())
    monitor.info(f"{used.sum():,} of {len(used):,} points are on valid, stable terrain. {figures}.")
    share = share_of_shift(dem, points.some(used), residuals, seed, steps["shift"])
    result = modelled(dem, points, found, used, seed, steps["correlation"])
    monitor.caveats(result.model.caveats)
    return replace(result, statistics={**result.statistics, "SHIFT_SHARE": share})


def modelled(
    dem: Source, points: Heights, at: AtPoints, used: Array, seed: int, monitor: Monitor
) -> CheckPoints:
    """The figures and the model, from the points that are `used`."""
    (rows, cols, z, _), (heights, own, slope, curvature, convex, *_) = points, at
    residuals = heights - z
    statistics = accuracy(residuals[used])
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
    found = point_correlation(dem.grid, np.array([rows[used], cols[used]], int), scores, seed, monitor)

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
    return CheckPoints(
        heights, residuals, slope, used, statistics, fit, found.variogram, found.components, model
    )
