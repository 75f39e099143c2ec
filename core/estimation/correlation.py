"""The spatial correlation of errors (Hugonnet, section V-C), as a complete error model."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ..grids.grid import Array
from ..model.components import Component, round_covariance
from ..model.error_model import DIFFERENCE, ErrorModel
from ..model.record import AlignmentRecord
from ..model.support import Support
from ..runtime.doubts import NOT_LEVELLED, Doubt
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.variogram import Variogram
from .cells import Cells
from .directions import strongest_wave, with_directions
from .evidence import Evidence
from .scores import Scores

# A precision raster further than this factor from the spread of the differences gets corrected.
MISCALIBRATED = 1.2
FEW_PIXELS, SMALL_SHARE = 2000, 0.15
# A wave that the model lacks is worth a warning if it holds this share of the cells' variance.
WAVE_SHARE = 0.15
# A tail is parted if, whole, it misses the ratio of precise to imprecise ground by this factor.
MISPLACED = 1.3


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
        return self.variogram.columns(
            sum(c.variance for c in self.components) - round_covariance(self.components, self.variogram.lags)
        )


def fit_correlation(
    scores: Scores,
    alignment: AlignmentRecord | None,
    options: CorrelationOptions,
    seed: int,
    monitor: Monitor,
    *,
    quick: bool = False,
) -> CorrelationFit:
    """Fit the components of a difference's errors. `quick` skips what only the plot shows."""
    steps, levelled = monitor.steps(pairs=2, fit=1), alignment is not None and alignment.offset
    cells = Cells(scores, alignment)
    evidence = Evidence.gather(scores, cells, options.estimator, seed, steps["pairs"], quick=quick)
    tail, variogram = evidence.tail(monitor), evidence.pairs.variogram
    components = evidence.components(
        evidence.observations(tail), options.count, options.shapes, seed, monitor
    )
    if len(components) < max(options.count, len(options.shapes)):
        monitor.warn(
            f"The data give variance to only {len(components)} of the components that you asked for.",
            "simplified",
        )
    steps["fit"].progress(0.5)
    if not (options.count or options.shapes):
        components = with_directions(cells, components, 3 * scores.extent, monitor)

    model = ErrorModel(
        components,
        alignment=alignment,
        tails=(tail,) if tail else (),
        subject=DIFFERENCE,
        support=Support.of(scores.grid),
    )
    if scores.standardised:
        model = _in_metres(model, scores, cells.size, monitor)
        if tail:
            model = replace(model, tails=_apportioned(model, tail.variance, *evidence.tail_halves))
    caveats = _caveats(components, scores, cells, options) + (() if levelled else _bias_caveat(model, scores))
    for each in caveats:
        monitor.doubt(each)
    model = replace(
        model,
        components=model.components + ((options.extra,) if options.extra else ()),
        caveats=tuple(map(str, caveats)),
    )
    model = replace(model, variogram=_record(model, variogram, scores, options))
    monitor.info("Correlation: " + describe(model.components) + ".")
    lowering = np.zeros(len(variogram.lags)) if quick else cells.lowering(components, variogram.lags)
    return CorrelationFit(model, variogram, components, lowering, scores.standardised, options.estimator)


def describe(components: Sequence[Component]) -> str:
    """Components in words."""
    ranges = ("" if each.model == "nugget" else f"range {rounded(each.range)} m, " for each in components)
    return ", ".join(
        f"{c.model} ({text}{c.heading}{', ' * c.directed}variance {rounded(c.variance)} m²)"
        for c, text in zip(components, ranges)
    )


def _in_metres(model: ErrorModel, scores: Scores, cell: float, monitor: Monitor) -> ErrorModel:
    """The model in m², from one in units of z."""
    components = model.components
    variances, seen = np.array([each.variance for each in components]), np.ones(len(components))
    miscalibrated = abs(np.log(scores.spread)) > np.log(MISCALIBRATED)
    if miscalibrated:
        monitor.warn(
            f"The differences spread {scores.spread:.2f} times as widely as the precision raster says. The model "
            "corrects for that, so use the two together.",
            "model-converted",
        )
    if miscalibrated or (model.alignment and model.alignment.offset):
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
    scaled_unit = max(rest, 0.05 * scores.mean_variance) / ((seen * variances)[scaled].sum() or 1)

    def converted(each: Component, share: float = 1.0) -> Component:
        variance = each.variance * (scaled_unit if each.scaled else unscaled_unit)
        return replace(each, variance=float(f"{variance:.6g}"), in_precision=float(f"{share:.4g}"))

    return replace(
        model, components=tuple(map(converted, components, seen)), tails=tuple(map(converted, model.tails))
    )


def _apportioned(model: ErrorModel, sill: float, excess: Array, inverse: Array) -> tuple[Component, ...]:
    """The model's one tail, or a part that scales and one that does not, to match the excess of both halves.

    The gain is far steeper than σ where most of σ is unscaled, and outliers may lie anywhere between that and no gain.
    `sill` is in units of z.
    """
    (tail,) = model.tails
    # What 1 m² of each kind adds to each half, in units of z.
    kinds = np.column_stack([inverse, inverse * model.gain(inverse**-0.5) ** 2])
    ratios = excess / kinds[:, int(tail.scaled)]
    if max(ratios) < MISPLACED * min(ratios) or max(inverse) < MISPLACED * min(inverse):
        return model.tails
    variances = nnls(kinds, excess)[0]
    variances *= sill / np.mean(kinds @ variances)
    return tuple(
        replace(tail, variance=float(f"{each:.6g}"), scaled=bool(n))
        for n, each in enumerate(variances)
        if each
    )


def _caveats(
    components: Sequence[Component], scores: Scores, cells: Cells, options: CorrelationOptions
) -> tuple[Doubt, ...]:
    """What weakens every error bar from this model."""
    share, caveats = scores.pixels / scores.grid.whole.size, []
    total, long, lasting = round_covariance(components, np.array([0, cells.size, scores.extent / 4]))
    if not options.extra and lasting > max(0.2 * long, 0.002 * total):
        caveats.append(
            Doubt(
                "long-range",
                f"{NOT_LEVELLED} within stable terrain ({rounded(scores.extent)} m across), so errors may be "
                "correlated further than this scene can show, and error bars of large or distant areas may be too "
                "small.",
                "If you know the sensor's long range, add it in the advanced parameters.",
            )
        )
    if scores.pixels < FEW_PIXELS or share < SMALL_SHARE:
        caveats.append(
            Doubt(
                "little-stable",
                f"Stable terrain is scarce: {scores.pixels:,} pixels, {share:.1%} of the grid. The long ranges are "
                "weakly known, so error bars of large or distant areas cannot be fully trusted.",
                "Mask less, or use DEMs that overlap more.",
            )
        )
    if (
        (wave := strongest_wave(cells))
        and wave[2] > WAVE_SHARE
        and not any(each.directed for each in components)
    ):
        caveats.append(
            Doubt(
                "waves",
                f"The errors undulate in one direction, with a wavelength near {rounded(wave[0], 2)} m. The "
                "model is the same in all directions, so error bars of areas about that size or larger cannot be "
                "fully trusted: most are too wide, but those of areas that lie along the crests too narrow.",
                "Remove the undulation first, if you can.",
            )
        )
    return tuple(caveats)


def _bias_caveat(model: ErrorModel, scores: Scores) -> tuple[Doubt, ...]:
    """For a difference that was not aligned here: is its mean more than its errors explain?"""
    mean = float(scores.offset + scores.sums[1].sum() / scores.sums[2].sum())
    long = sum(each.variance * min(each.range / scores.extent, 1) ** 2 for each in model.components)
    if abs(mean) < 5 * np.sqrt(long + model.variance / scores.pixels):
        return ()
    sentence = f"Stable terrain differs by {mean:+.3g} m on average. The error bars do not cover that bias."
    return (Doubt("bias", sentence, "Align the DEMs first."),)


def _fingerprint(model: ErrorModel, scores: Scores) -> int:
    directions = "".join(each.heading for each in model.components)
    return zlib.crc32(
        (repr((model.components, f"{scores.pixels:.3g}", f"{scores.spread:.3g}")) + directions).encode()
    )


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
