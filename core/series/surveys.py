"""Each survey's own error model, from those of the pairs that it is in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..estimation.fit import Observations, fit_components
from ..grids.grid import Array, Grid
from ..model.components import Component, block_covariance
from ..model.error_model import DEM, ErrorModel
from ..model.precision_function import PrecisionFunction
from ..model.support import Support
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from .hat import hat
from .links import Link
from .pairs import Compared

# The least relative errors of a pair's variance: of a pixel, of a class of slope, and of the whole scene's mean.
PIXEL_ERROR, CLASS_ERROR, SCENE_ERROR = 0.02, 0.06, 0.3
# The relative error with which a robust σ of stable ground stands for a whole survey's, however well the hat closes.
STAND_IN_ERROR = 0.04
# A survey is pointed out if its σ is this many times the median of the others'.
BAD = 2.5
# Beyond this σ of a variance's logarithm, the pairs do not fix it.
UNRESOLVED = 0.6
SHARED_ERRORS = (
    "Each survey's errors are found from its differences with the others, so errors that all surveys share are "
    "invisible: those of a common datum, of common control points, or of canopy in every one. They cancel in change "
    "and rates, but not in heights."
)


@dataclass(frozen=True)
class OwnErrors:
    """A survey's model, and the link that says most of it. `note` is empty unless something stands out.

    `sigma` is the root mean square σ of a pixel, with its relative `doubt`. `sigmas` are of the means of squares with
    the series' sides.
    """

    model: ErrorModel
    link: Link
    sigma: float
    doubt: float
    sigmas: Array
    note: str = ""


def square_sides(grid: Grid) -> list[int]:
    """In pixels: from one to half the grid."""
    return [2**n for n in range(max(max(grid.whole.shape).bit_length() - 1, 3))]


def _errors(pairs: dict[Link, Compared], least: float) -> Array:
    """The relative error of each link's variance. It is large where a few patches hold most of that."""
    return np.maximum([each.precision.variance_error for each in pairs.values()], least)


def _by_slope(pairs: dict[Link, Compared], variances: Array) -> tuple[Array, Array]:
    """Slopes, and at each the share of a link's variance that is each survey's."""
    profiles = [each.precision.profiles[0] for each in pairs.values()]
    slopes = max(profiles, key=lambda each: len(each.centre)).centre
    found = np.transpose([np.interp(slopes, each.centre, each.sigma**2) for each in profiles])
    return slopes, hat(list(pairs), found, _errors(pairs, CLASS_ERROR), variances).safe


def _precision(pair: Compared, share: float, slopes: Array, shares: Array) -> PrecisionFunction:
    """The pair's function, times the survey's `share` of the variance, which runs with slope as `shares` do."""
    function, profile = pair.precision.function, pair.precision.profiles[0]
    if function.form != "table":
        return function.times(share**0.5)
    weights = profile.count * profile.sigma**2
    level = share / np.average(np.interp(profile.centre, slopes, shares), weights=weights)
    gains = np.sqrt(np.interp(function.predictors[0].nodes, slopes, shares) * level)
    return replace(
        function,
        values=tuple((np.reshape(function.values, (len(gains), -1)) * gains[:, None]).ravel().tolist()),
    )


def _components(
    squares: Observations, like: ErrorModel, variance: float, grid: Grid
) -> tuple[Component, ...]:
    """Those that give the squares' variances, and of which the precision function holds `variance`."""
    scaled_below = (
        2 * max((each.range for each in like.components if each.scaled), default=0) + 2 * grid.pixel
    )
    found = fit_components(squares, 1.2 * grid.pixel, 2 * grid.diagonal, scaled_below=scaled_below)
    first, *rest = (replace(each, variance=float(f"{each.variance:.6g}")) for each in found)
    # σ was measured after alignment, which took some of the longer ranges.
    held = np.clip((variance - first.variance) / (sum(each.variance for each in rest) or 1), 0.05, 1)
    first = replace(
        first,
        scaled=True,
        variance=float(f"{max(variance - held * sum(c.variance for c in rest), first.variance / 2):.6g}"),
    )
    return (first, *(replace(each, in_precision=float(f"{held:.4g}")) for each in rest))


def own_errors(
    pairs: dict[Link, Compared], names: Sequence[str], grid: Grid, monitor: Monitor
) -> list[OwnErrors]:
    """One for each survey, by the hat: on single pixels, on each class of slope, on squares, and on outliers."""
    links, sides, count = list(pairs), square_sides(grid), len(names)
    of_pixels = np.array([each.precision.mean_variance for each in pairs.values()])
    on_pixels = hat(links, of_pixels[None], _errors(pairs, PIXEL_ERROR), np.ones(count))
    variances, doubts = on_pixels.safe[0], np.hypot(on_pixels.doubt[0] / 2, STAND_IN_ERROR)
    slopes, by_slope = _by_slope(pairs, variances)
    squares, sizes = (
        Observations.of_squares(grid, sides, np.ones(len(sides)), np.full(len(sides), 0.04)),
        [variances],
    )
    # Each size of square starts from the one before it.
    for side, error in zip(sides, np.geomspace(PIXEL_ERROR, SCENE_ERROR, len(sides))):
        found = [
            block_covariance(each.model.components, grid.dx, grid.dy, side, 1, 1).item()
            for each in pairs.values()
        ]
        sizes.append(hat(links, np.array([found]), _errors(pairs, error), sizes[-1]).safe[0])
    by_side = np.minimum.accumulate(sizes[1:])
    tails = np.array([sum(each.variance for each in pair.model.tails) for pair in pairs.values()])
    (outliers,) = hat(links, (tails + 0.02 * of_pixels)[None], SCENE_ERROR, variances).safe

    results = []
    for n, part in enumerate(monitor.split([1] * count)):
        link = min((each for each in links if n in each), key=lambda each: variances[sum(each) - n])
        pair, ends = pairs[link], list(link)
        share = variances[n] / of_pixels[links.index(link)]
        model = ErrorModel(
            _components(replace(squares, values=by_side[:, n]), pair.model, variances[n], grid),
            _precision(pair, share, slopes, by_slope[:, n] / by_slope[:, ends].sum(axis=1)),
            tails=tuple(each.times(outliers[n] / outliers[ends].sum()) for each in pair.model.tails),
            caveats=pair.model.caveats,
            subject=DEM,
            support=Support.of(grid),
        )
        results.append(
            OwnErrors(model, link, float(variances[n] ** 0.5), float(doubts[n]), by_side[:, n] ** 0.5)
        )
        part.progress(1)
    monitor.warn(SHARED_ERRORS, "shared-errors", "Check one survey against independent points.")
    return _noted(results, names, (sides[len(sides) // 2] * grid.pixel), monitor)


def _noted(
    found: Sequence[OwnErrors], names: Sequence[str], side: float, monitor: Monitor
) -> list[OwnErrors]:
    """With a note, and a warning, on each survey that stands out or that the pairs do not resolve."""
    sigmas, results = np.array([(each.sigma, each.sigmas[len(each.sigmas) // 2]) for each in found]), []
    for n, (each, name) in enumerate(zip(found, names)):
        pixels, areas = (sigmas[n] / np.median(np.delete(sigmas, n, 0), axis=0)).tolist()
        note, model = "", each.model
        if max(pixels, areas / 1.4) > BAD:
            what = "σ" if pixels > BAD else f"σ over {rounded(side, 2)} m"
            note = f"bad survey: its {what} is {pixels if pixels > BAD else areas:.1f} times the others'"
            monitor.warn(
                f"'{name}' is a {note}. It gets that much less weight.", "bad-survey", "Check its processing."
            )
        elif 2 * each.doubt > UNRESOLVED:
            note = "its σ is a guess: the differences hardly separate it from the others'"
            caveat = f"The σ of '{name}' is a guess, as the differences hardly separate its errors from the others'."
            monitor.warn(
                caveat, "simplified", "That takes three surveys or more, of which two are about as precise."
            )
            model = replace(model, caveats=(*model.caveats, caveat))
        results.append(replace(each, note=note, model=model))
    return results
