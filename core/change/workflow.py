"""The stages of the main job, and all of them in a row. Single algorithms call the same stages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .. import DEFAULT_SEED
from ..alignment.align import Alignment, align, moved_before
from ..alignment.ground_biases import GroundBias, ground_biases
from ..alignment.pair import AlignOptions
from ..estimation.borrowing import borrowed
from ..estimation.correlation import CorrelationFit, CorrelationOptions, fit_correlation
from ..estimation.differences import LEAST_PIXELS, StableDifferences, stable_differences
from ..estimation.precision import PrecisionFit, fit_precision
from ..estimation.scores import Scores, standardise
from ..grids.features import Features
from ..grids.grid import Array, Window
from ..grids.shapes import ShapeSet
from ..grids.sources import Computed, Source, Store, held, stored
from ..grids.stable import StableMask
from ..linear.corrected_sums import CorrectionTerm
from ..model.components import Component
from ..model.error_model import DEM, DIFFERENCE, ErrorModel
from ..model.errors import Errors, Given, Precision, Use, as_written, errors_for, of_subject
from ..model.precision_function import precision_map
from ..model.record import AlignmentRecord
from ..model.remaining import Remaining
from ..model.support import Support
from ..runtime.doubts import Doubt, verdict
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_together
from ..statistics.density import Density
from ..statistics.sampling import sample
from .adjoining import warn_of_adjoining
from .blunders import find_suspects, report_suspects, without_blunders
from .correction import Corrected, correct
from .dates import Period
from .effects import MeasuredFeatures
from .inventory import Inventory, measure_inventory
from .like_ground import warn_of_bias
from .measuring import Measurer
from .representation import Representation, compare_terrain
from .unknown_shift import warn_of_shift
from .validation import Validation, validate
from .voids import Filling, Voids, fill_voids
from .volumes import Propagator

# With less of the stable ground than this outside the polygons, they serve as stable ground too.
LEAST_SHARE_OUTSIDE = 0.01


@dataclass(frozen=True)
class Options:
    """The stages' options. The defaults suit most pairs. `outline_sigma` is in metres."""

    shift: bool = True
    tilt: bool = True
    reference_is_newer: bool = False
    same_precision: bool = False
    correlation: CorrelationOptions = field(default_factory=CorrelationOptions)
    confidence: float = 95.0
    check: bool = True
    seed: int = DEFAULT_SEED
    offset: bool = True
    auto_stable: bool = True
    drop_blunders: bool = False
    systematic: bool = True
    remove_correlated: bool = True
    voids: int = Voids.KRIGED
    outline_sigma: float = 0.0
    period: Period | None = None
    density: Density | None = None
    keep_noise: bool = False

    @property
    def alignment(self) -> AlignOptions:
        """Those of the alignment."""
        return AlignOptions(
            self.shift,
            self.tilt,
            self.offset,
            self.reference_is_newer,
            self.seed,
            self.auto_stable,
            self.systematic,
            self.keep_noise,
        )


@dataclass(frozen=True)
class Comparison:
    """Two DEMs on one grid, their stable terrain, the features to measure, and other rasters that σ may depend on.

    Voids are filled by the heights of `terrain`, or else of the DEMs. `shift_covariance`, in m², is that of
    a shift by which they were put on top of each other beforehand, and `unknown_shift` that of the one that may remain.
    A `variogram` from `estimation.borrowing` takes the place of the pair's own, and nothing is then kriged or checked.
    """

    dem: Source
    reference: Source
    mask: StableMask
    features: Features | None = None
    rasters: Sequence[Source] = ()
    terrain: Source | None = None
    shift_covariance: Array | None = None
    variogram: Sequence[Component] = ()
    unknown_shift: Array = field(default_factory=lambda: np.zeros((2, 2)))


@dataclass(frozen=True)
class Analysis:
    """Everything that the main job finds. `sigma` is that of the difference, in metres.

    `aligned` is the difference before its correlated error was removed, and `precision_raster` is σ as it is written.
    """

    alignment: Alignment
    difference: Source
    sigma: Source
    precision: PrecisionFit
    correlation: CorrelationFit
    inventory: Inventory | None
    validation: Validation | None
    representation: Representation | None
    options: Options
    warnings: Sequence[str]
    doubts: Sequence[Doubt]
    corrected: Corrected
    aligned: Source
    precision_raster: Precision
    terrain: Source

    @property
    def verdict(self) -> str:
        """`pass`, `caution` or `fail`."""
        return verdict(self.doubts)

    @property
    def model(self) -> ErrorModel:
        """The error model of the difference."""
        return self.correlation.model


def correlation_stage(
    stable: StableDifferences,
    given: Given,
    alignment: AlignmentRecord | None,
    options: CorrelationOptions,
    seed: int,
    monitor: Monitor,
) -> tuple[Scores, CorrelationFit]:
    """The standardised differences and the fit to them. The precision function of a given model carries over."""
    steps, here = monitor.steps(scores=4, fit=1), Support.of(stable.source.grid)
    base, precision = of_subject(DIFFERENCE, given, monitor)
    scores = standardise(stable, precision.sigma if precision else None, seed, steps["scores"])
    fit = fit_correlation(scores, alignment, options, seed, steps["fit"])
    model = replace(
        fit.model,
        same_precision=bool((base and base.same_precision) or (precision and precision.subject == DEM)),
    )
    if base is not None and base.on(here) is base:
        model = replace(model, precision=base.precision)
    elif base is not None and base.precision is not None:
        monitor.warn(
            f"The given model's precision function is for {base.support} pixels, not {here}, so it is left out.",
            "unused",
        )
    return scores, replace(
        fit, model=model.for_precision_on(precision.support) if precision and precision.support else model
    )


class Difference(NamedTuple):
    """A difference with its errors, the record of what was done to it, and the heights that its voids may be filled by.

    `correction` saves working out the record's kriging again.
    """

    errors: Errors
    record: AlignmentRecord | None = None
    terrains: Sequence[Source] = ()
    correction: CorrectionTerm | None = None


def _on_filled(errors: Errors, filling: Filling) -> Errors:
    """A void has no measurement, so nothing is amiss if it has no σ either."""
    precision = errors.precision
    if precision is None or filling.filled is filling.raw:
        return replace(errors, data=filling.filled)

    def read(window: Window) -> Array:
        sigma = precision.read(window)
        if np.isnan(sigma).any():
            sigma[
                np.isnan(sigma)
                & np.isnan(filling.raw.read(window))
                & np.isfinite(filling.filled.read(window))
            ] = errors.typical
        return sigma

    return replace(errors, data=filling.filled, precision=Computed(precision.grid, read, precision.name))


def polygon_stage(
    features: Features, difference: Difference, options: Options, monitor: Monitor
) -> Inventory:
    """Change and its error for each feature, each group and all, after a look for blunders and voids in them."""
    steps, errors = monitor.steps(blunders=5, voids=2, plane=1, measure=16), difference.errors
    suspects = find_suspects(errors, features.shapes, steps["blunders"])
    if options.drop_blunders:
        errors = replace(errors, data=without_blunders(errors.data, suspects))
    filling = fill_voids(
        errors.data, difference.terrains, features.shapes, Voids(options.voids), steps["voids"]
    )
    propagator = Propagator(
        _on_filled(errors, filling), difference.record, steps["plane"], difference.correction
    )
    measurer = Measurer(propagator, filling, options.outline_sigma)
    inventory = measure_inventory(measurer, features, options.confidence, steps["measure"])
    report_suspects(
        suspects, [row.change.sigma for row in inventory.features], monitor, dropped=options.drop_blunders
    )
    if difference.record:
        warn_of_adjoining(difference.record.left_out, features.shapes, monitor)
    return replace(inventory, period=options.period, density=options.density)


def outside_measured(
    mask: StableMask, shapes: ShapeSet, name: str, data: Source, monitor: Monitor
) -> StableMask:
    """The mask without the ground that is being measured, unless that leaves next to nothing with data."""
    without = mask.outside(shapes, name).held(data.grid)
    windows, values = sample(data, 0, monitor)
    stable, left = (
        sum(np.count_nonzero(np.isfinite(v) & each.read(w)) for w, v in zip(windows, values))
        for each in (mask, without)
    )
    if left >= min(max(LEAST_PIXELS, LEAST_SHARE_OUTSIDE * stable), stable):
        return without
    monitor.warn(
        f"'{name}' covers nearly all the stable ground, so the errors are measured inside it too. Any change that its "
        "ground has in common is taken for error, and removed.",
        "polygons-stable",
        "Give ground that did not change, or untick the vertical offset. For a test on stable ground, tick 'The "
        "polygons may count as stable'.",
    )
    return mask


def _either(first: Source, second: Source) -> Source:
    def read(window: Window) -> Array:
        values = first.read(window)
        return np.where(np.isnan(values), second.read(window), values) if np.isnan(values).any() else values

    return Computed(first.grid, read, first.name)


def _measured(
    features: Features | None,
    stable: StableDifferences,
    aligned: Difference,
    options: Options,
    monitor: Monitor,
) -> tuple[Corrected, Inventory | None]:
    """The correction, then the features on what is left."""
    steps, errors = monitor.steps(correct=1, polygons=2), aligned.errors
    corrected = Corrected(errors.data, aligned.record, reason="it was switched off")
    if options.remove_correlated:
        corrected = correct(stable, errors, aligned.record, steps["correct"])
    left = Difference(
        replace(errors, data=corrected.difference), corrected.record, aligned.terrains, corrected.term
    )
    return corrected, None if features is None else polygon_stage(features, left, options, steps["polygons"])


def _warn_of_left_out(
    biases: Sequence[GroundBias],
    shift: tuple[Source, Array],
    results: MeasuredFeatures | None,
    monitor: Monitor,
) -> None:
    """Of the errors that the bars leave out. `shift` is a DEM, and the covariance of its unknown shift."""
    *parts, last = monitor.split([1] * len(biases) + [1])
    for bias, part in zip(biases, parts):
        if results:
            warn_of_bias(bias, results, part)
        else:
            bias.announce(part)
    if results:
        warn_of_shift(*shift, results, last)
    monitor.progress(1)


def analyse(
    pair: Comparison, options: Options, scratch: Callable[[str], Store], monitor: Monitor
) -> Analysis:
    """Align, map precision, measure correlation, correct, propagate to the features, and check.

    `scratch` is asked, by a name, for a place to keep a raster that is read again and again.
    """
    steps = monitor.steps(
        align=31, difference=6, sample=1, precision=2, sigma=12, correlation=8, errors=1, results=29, biases=2
    )
    if pair.variogram:
        # Kriging and the check would lean on the very ground that is too scarce.
        options = replace(options, remove_correlated=False, check=False)
    seed, reference = options.seed, held(pair.reference, monitor.still())
    alignment = align(pair.dem, reference, pair.mask, options.alignment, steps["align"])
    if pair.shift_covariance is not None:
        alignment = moved_before(alignment, pair.shift_covariance, reference, monitor.still())
    record = alignment.record
    difference = stored(alignment.difference, scratch("difference"), steps["difference"])
    stable = stable_differences(difference, alignment.mask, [difference], seed, steps["sample"])

    fit = fit_precision(stable, reference, pair.rasters, seed, steps["precision"])
    base = replace(fit.model(difference.grid), same_precision=options.same_precision)
    precision = as_written(base, precision_map(fit.function, reference, pair.rasters))
    precision = replace(precision, sigma=stored(precision.sigma, scratch("precision"), steps["sigma"]))
    scores, correlation = correlation_stage(
        stable, Given(base, precision), record, options.correlation, seed, steps["correlation"]
    )
    if pair.variogram:
        correlation = replace(
            correlation, model=borrowed(correlation.model, pair.variogram, difference.grid, monitor)
        )
    errors = errors_for(
        DIFFERENCE, difference, Given(correlation.model, precision), Use.MEANS, steps["errors"]
    )
    terrains = [pair.terrain] if pair.terrain else [reference, alignment.dem]

    def checked(own: Monitor) -> tuple[Representation | None, Validation | None, list[GroundBias]]:
        parts, unlike, check = own.steps(terrain=1, check=5), None, None
        if pair.features is not None:
            unlike = compare_terrain(stable, reference, pair.features.measurable, seed, parts["terrain"])
        if options.check:
            try:
                check = validate(stable, scores, errors, record, seed, parts["check"])
            except InputError as error:
                own.warn(str(error), "unchecked")
        return (
            unlike,
            check,
            ground_biases(stable.source, (alignment.dem, reference), pair.rasters, seed, own),
        )

    measured = partial(_measured, pair.features, stable, Difference(errors, record, terrains), options)
    (corrected, inventory), (representation, validation, biases) = run_together(
        [(3, measured), (1, checked)], steps["results"]
    )
    results = (
        MeasuredFeatures(pair.features, inventory, stable, corrected.term)
        if pair.features and inventory
        else None
    )
    unknown = alignment.unknown_shift if options.shift else pair.unknown_shift
    _warn_of_left_out(biases, (alignment.dem, unknown), results, steps["biases"])
    sigma = errors.precision or precision.sigma
    if remaining := Remaining.of(corrected.record):
        sigma, precision = remaining.sigma(errors), remaining.as_written(errors)
        correlation = replace(correlation, model=replace(correlation.model, alignment=corrected.record))
        validation = validation and validation.after(corrected.check, monitor)
    return Analysis(
        alignment, corrected.difference, sigma, fit, correlation, inventory and inventory.noting(monitor.doubts),
        validation, representation, options, monitor.warnings, monitor.doubts, corrected, difference, precision,
        reduce(_either, terrains),
    )  # fmt: skip
