"""The spatial correlation of errors (Hugonnet, section V-C), as a complete error model."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..grids.grid import Array
from ..model.error_model import SHAPES, Component, ErrorModel, correlation, covariance
from ..model.record import AlignmentRecord
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..runtime.wording import rounded
from .averaging import averaged
from .cells import Cells
from .fit import Observations, fit_components, refit_variances
from .scores import Scores
from .variogram import Variogram, empirical_variogram

# No sum of a few shapes follows a real variogram more closely than this share.
LAG_FLOOR = 0.015
# χ² that the data must gain to overturn the default: short ranges scale with σ and long ones do not.
SCALING_EVIDENCE = 12.0
# Outliers in patches wider than this many pixels are more likely change than error.
WIDEST_TAIL = 32
LEAST_TAIL = 0.05
# A precision raster further than this factor from the spread of the differences gets corrected.
MISCALIBRATED = 1.2
FEW_PIXELS, SMALL_SHARE = 2000, 0.15


@dataclass(frozen=True)
class CorrelationOptions:
    """`count` 0 and no `shapes` leave both to the data. `extra` is a long range added by hand."""

    estimator: str = "dowd"
    count: int = 0
    shapes: tuple[str, ...] = ()
    extra: Component | None = None


@dataclass(frozen=True)
class CorrelationFit:
    """The model, and the variogram with the fitted `components` in its units (those of z, or m²).

    `lowering` is how much alignment is expected to have taken off γ at each lag.
    """

    model: ErrorModel
    variogram: Variogram
    components: tuple[Component, ...]
    lowering: Array
    standardised: bool
    estimator: str

    def columns(self) -> dict[str, list[Any]]:
        """The variogram as a table, a row for each lag."""
        lags = self.variogram.lags
        return {
            "lag_m": lags.tolist(),
            "gamma": self.variogram.gamma.tolist(),
            "gamma_se": self.variogram.error.tolist(),
            "pairs": self.variogram.pairs.tolist(),
            "model": ErrorModel(self.components).semivariance(lags).tolist(),
        }


def fit_correlation(
    scores: Scores,
    alignment: AlignmentRecord | None,
    options: CorrelationOptions,
    seed: int,
    monitor: Monitor,
    base: ErrorModel | None = None,
    quick: bool = False,
) -> CorrelationFit:
    """Fit the components. The precision function of `base` carries over.

    `quick` skips the lags that only the plot shows.
    """
    levelled = alignment is not None and alignment.offset
    cells = Cells(scores, 3 if alignment is not None and alignment.tilt else 1)
    bands, pixel = cells.observations(), min(scores.grid.dx, scores.grid.dy)
    # Beyond two cells the bands say all that the pairs do, and say it better.
    reach = np.inf if bands is None else max(2 * cells.size, 4 * pixel)
    variogram = empirical_variogram(scores, options.estimator, seed, monitor.part(0.1, 0.6), reach, not quick)
    if len(variogram.lags) < 3:
        raise InputError(
            f"The {scores.pixels:,} stable pixels are too few or too scattered to form pairs at three distances. "
            "Mask less terrain."
        )
    near = variogram.lags <= max(reach, variogram.lags[2])
    # One scene holds only so many independent pairs at a lag, however many are drawn.
    independent = scores.pixels / (1 + (variogram.lags / pixel) ** 2)
    error = np.sqrt((variogram.error / variogram.gamma) ** 2 + LAG_FLOOR**2 + 2 / np.maximum(independent, 4))
    data = Observations.of_variogram(variogram.lags[near], variogram.gamma[near], error[near])
    tail = _tail(variogram, min(reach, WIDEST_TAIL * pixel), pixel, monitor)
    if bands is not None and tail is not None:
        # The cell means hold the milder outliers, which the tail is to count once.
        share = np.clip(
            variogram.mild_excess[near][-3:].sum() / max(variogram.excess[near][-3:].sum(), 1e-12), 0, 1
        )
        bands = bands.without(replace(tail, variance=float(share * tail.variance)))
    data = data if bands is None else data.joined(bands)

    def fitted(data: Observations, scaled_below: float) -> tuple[Component, ...]:
        monitor.check()
        found = fit_components(data, 1.2 * pixel, scores.extent, options.count, options.shapes, scaled_below)
        return _with_scaling(found, scores, cells, variogram, error, near)

    scaled_below = cells.size
    components = fitted(data, scaled_below)
    if any(each.scaled and each.range > cells.size for each in components[1:]):
        scaled_below = np.inf
        components = fitted(data, scaled_below)
    components = refit_variances(data, components)
    if bands is not None and not (options.count or options.shapes):
        smoothed = averaged(
            data,
            components,
            cells.size,
            max(0.7 * scores.extent, 2 * cells.size),
            generator(seed, Stream.LONG_RANGES),
        )
        if smoothed is not None:
            components = refit_variances(smoothed, fitted(smoothed, scaled_below))
    if len(components) < max(options.count, len(options.shapes)):
        monitor.warn(
            f"The data give variance to only {len(components)} of the components that you asked for."
        )
    monitor.progress(0.9)

    model = _in_metres(components, tail, scores, cells.size, levelled, monitor)
    caveats = _caveats(components, scores, cells, options) + (() if levelled else _bias_caveat(model, scores))
    for text in caveats:
        monitor.warn(text)
    model = replace(
        model,
        components=model.components + ((options.extra,) if options.extra else ()),
        alignment=alignment,
        precision=base.precision if base else None,
        same_precision=bool(base and base.same_precision),
        caveats=caveats,
    )
    model = replace(model, variogram=_record(model, variogram, scores, options))
    monitor.info("Correlation: " + describe(model.components) + ".")
    lowering = np.zeros(len(variogram.lags)) if quick else cells.lowering(components, variogram.lags)
    return CorrelationFit(model, variogram, components, lowering, scores.standardised, options.estimator)


def describe(components: Sequence[Component]) -> str:
    """Components in words."""
    ranges = ("" if each.model == "nugget" else f"range {rounded(each.range)} m, " for each in components)
    return ", ".join(
        f"{c.model} ({text}variance {rounded(c.variance)} m²)" for c, text in zip(components, ranges)
    )


def _with_scaling(
    components: Sequence[Component],
    scores: Scores,
    cells: Cells,
    variogram: Variogram,
    error: Array,
    near: Array,
) -> tuple[Component, ...]:
    """Decide which components scale with σ (eq. 9 against eq. 17)."""
    shortest = min((each.range for each in components if each.range), default=0)
    default = np.array(
        [
            each.range <= max(cells.size, components[0].range, min(shortest, 2 * cells.size))
            for each in components
        ]
    )
    choices = np.array(list(itertools.product((True, False), repeat=len(components)))[:-1])
    # A long range that follows σ while a shorter one does not would be odd, so that needs far more.
    correlated = choices[:, [each.model != "nugget" for each in components]].astype(int)
    odd = (np.diff(correlated, axis=1) > 0).any(axis=1)
    misfit = SCALING_EVIDENCE * ((choices != default).sum(axis=1) + 20 * odd)
    if scores.standardised and len(components) > 1:
        misfit = misfit + cells.scaling_misfits(components, choices)
        # An unscaled component is a larger share of z where σ is low, and the scaled ones a smaller.
        rises = np.array([c.variance * (1 - c.correlation(variogram.lags)) for c in components])
        variances = np.array([each.variance for each in components])
        variances[-1] = max(scores.spread**2 - variances[:-1].sum(), 0.05 * variances[-1])
        relative = variogram.inverse_halves / scores.mean_inverse_variance
        for number, scaled in enumerate(choices):
            left = (
                np.maximum(variances.sum() - variances[~scaled].sum() * relative, 0.02)
                / variances[scaled].sum()
            )
            expected = rises[scaled].sum(axis=0) * left + rises[~scaled].sum(axis=0) * relative
            ratio = np.log(np.maximum(variogram.halves, 1e-12) / expected)
            misfit[number] += np.sum(((ratio[0] - ratio[1]) ** 2 / (4 * error**2 + 0.1**2))[near])
    return tuple(
        replace(each, scaled=bool(flag)) for each, flag in zip(components, choices[np.argmin(misfit)])
    )


def _tail(variogram: Variogram, widest: float, pixel: float, monitor: Monitor) -> Component | None:
    """What Matheron's estimator sees beyond the robust one, as one component in units of z."""
    near = variogram.lags <= max(widest, variogram.lags[2])
    lags, excess, gamma = variogram.lags[near], variogram.excess[near], variogram.gamma[near]
    weights = 1 / (gamma + np.abs(excess).mean()) ** 2
    fits = []
    for shape in SHAPES:
        for range_ in (
            [0.0] if shape == "nugget" else np.geomspace(1.5 * pixel, max(lags[-1], 2 * pixel), 24).tolist()
        ):
            rise = 1 - correlation(shape, lags, range_)
            sill = float(np.sum(weights * rise * excess) / np.sum(weights * rise**2))
            # Noise in the excess must not pass for a range: that would multiply its weight in a mean.
            fits.append(
                (
                    np.sum(weights * (excess - sill * rise) ** 2) * (1 if shape == "nugget" else 1.6),
                    shape,
                    range_,
                    sill,
                )
            )
    _, shape, range_, sill = min(fits)
    if sill < max(LEAST_TAIL * gamma[-1], 2 * np.mean(variogram.error[near][-3:])):
        return None
    if sill > gamma[-1]:
        monitor.warn(
            f"Outliers on stable terrain hold {sill / gamma[-1]:.2g} times the variance of the other pixels, and "
            "the error bars include them. If they are real change, or blunders that your polygons lack, mask them."
        )
    low, high = np.maximum(variogram.excess_halves[:, near][:, -5:].mean(axis=1), 1e-9)
    inverse_low, inverse_high = variogram.inverse_halves[:, near][:, -1]
    return Component(
        shape, float(f"{range_:.4g}"), sill, bool(low / high <= np.sqrt(inverse_low / inverse_high))
    )


def _in_metres(
    components: Sequence[Component],
    tail: Component | None,
    scores: Scores,
    cell: float,
    aligned: bool,
    monitor: Monitor,
) -> ErrorModel:
    """The model in m², from components in units of z."""
    tails = (tail,) if tail else ()
    if not scores.standardised:
        return ErrorModel(tuple(components), tails=tails)
    variances, seen = np.array([each.variance for each in components]), np.ones(len(components))
    miscalibrated = abs(np.log(scores.spread)) > np.log(MISCALIBRATED)
    if miscalibrated:
        monitor.warn(
            f"The differences spread {scores.spread:.2f} times as widely as the precision raster says. The model "
            "corrects for that, so use the two together."
        )
    if aligned or miscalibrated:
        # σ was measured after alignment, so it lacks what alignment took from the longest ranges.
        absorbed = variances.sum() - scores.spread**2
        for index in reversed(range(1, len(components))):
            if absorbed > 0 and components[index].range > cell:
                seen[index] = max(1 - absorbed / variances[index], 0.05)
                absorbed -= (1 - seen[index]) * variances[index]
        seen /= seen @ variances
    scaled = np.array([each.scaled for each in components])
    unscaled_unit = 1 / scores.mean_inverse_variance
    rest = scores.mean_variance - (seen * variances)[~scaled].sum() * unscaled_unit
    scaled_unit = max(rest, 0.05 * scores.mean_variance) / (seen * variances)[scaled].sum()

    def converted(each: Component, share: float = 1.0) -> Component:
        variance = each.variance * (scaled_unit if each.scaled else unscaled_unit)
        return replace(each, variance=float(f"{variance:.6g}"), in_precision=float(f"{share:.4g}"))

    return ErrorModel(tuple(map(converted, components, seen)), tails=tuple(map(converted, tails)))


def _caveats(
    components: Sequence[Component], scores: Scores, cells: Cells, options: CorrelationOptions
) -> tuple[str, ...]:
    """What weakens every error bar from this model."""
    share, caveats = scores.pixels / scores.grid.whole.size, []
    total, long, lasting = covariance(components, np.array([0, cells.size, scores.extent / 4]))
    if not options.extra and lasting > max(0.2 * long, 0.002 * total):
        caveats.append(
            f"The variogram has not levelled off within stable terrain ({rounded(scores.extent)} m across), so errors "
            "may be correlated further than this scene can show, and error bars of large or distant areas may be "
            "too small. If you know the sensor's long range, add it in the advanced parameters."
        )
    if scores.pixels < FEW_PIXELS or share < SMALL_SHARE:
        caveats.append(
            f"Stable terrain is scarce: {scores.pixels:,} pixels, {share:.1%} of the grid. The long ranges are "
            "weakly known, so error bars of large or distant areas cannot be fully trusted."
        )
    if wavelength := cells.wavelength():
        caveats.append(
            f"The errors undulate in one direction, with a wavelength near {rounded(wavelength, 2)} m. The model is "
            "the same in all directions, so error bars of areas about that size or larger cannot be fully trusted: "
            "most are too wide, but those of areas that lie along the crests too narrow."
        )
    return tuple(caveats)


def _bias_caveat(model: ErrorModel, scores: Scores) -> tuple[str, ...]:
    """For a difference that was not aligned here: is its mean more than its errors explain?"""
    mean = float(scores.offset + scores.sums[1].sum() / scores.sums[2].sum())
    long = sum(each.variance * min(each.range / scores.extent, 1) ** 2 for each in model.components)
    if abs(mean) < 5 * np.sqrt(long + model.variance / scores.pixels):
        return ()
    return (
        f"Stable terrain differs by {mean:+.3g} m on average. The error bars do not cover that bias: align "
        "the DEMs first.",
    )


def _fingerprint(model: ErrorModel, scores: Scores) -> int:
    return zlib.crc32(repr((model.components, f"{scores.pixels:.3g}", f"{scores.spread:.3g}")).encode())


def _record(
    model: ErrorModel, variogram: Variogram, scores: Scores, options: CorrelationOptions
) -> dict[str, Any]:
    return {
        "estimator": options.estimator,
        "standardised": scores.standardised,
        "count": options.count,
        "shapes": list(options.shapes),
        "pixels": scores.pixels,
        "fingerprint": _fingerprint(model, scores),
        **{
            name: [float(f"{v:.5g}") for v in getattr(variogram, name)] for name in ("lags", "gamma", "error")
        },
        "pairs": variogram.pairs.tolist(),
    }


def options_if_fitted_to(model: ErrorModel, scores: Scores) -> CorrelationOptions | None:
    """How the model was fitted, if that was to these very data and nobody has edited it since."""
    record = model.variogram or {}
    if record.get("fingerprint") != _fingerprint(model, scores):
        return None
    extra = next((each for each in model.components if each.in_precision == 0), None)
    return CorrelationOptions(record["estimator"], record["count"], tuple(record["shapes"]), extra)
