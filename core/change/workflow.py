"""The stages of the main job, and all of them in a row. Single algorithms call the same stages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .. import DEFAULT_SEED
from ..alignment.align import Alignment, align
from ..alignment.pair import AlignOptions
from ..estimation.correlation import CorrelationFit, CorrelationOptions, fit_correlation
from ..estimation.differences import LEAST_PIXELS, StableDifferences, stable_differences
from ..estimation.precision import PrecisionFit, fit_precision
from ..estimation.scores import Scores, standardise
from ..grids.shapes import ShapeSet
from ..grids.sources import Source, Store, held, stored
from ..grids.stable import StableMask
from ..linear.corrected_sums import CorrectionTerm
from ..model.error_model import DEM, DIFFERENCE, ErrorModel
from ..model.errors import Errors, Given, Precision, Use, as_written, errors_for, of_subject
from ..model.precision_function import precision_map
from ..model.record import AlignmentRecord
from ..model.remaining import Remaining
from ..model.support import Support
from ..runtime.doubts import Doubt, verdict
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..statistics.sampling import sample
from .blunders import find_suspects, report_suspects, without_blunders
from .correction import Corrected, correct
from .inventory import Features, Inventory, measure_inventory
from .representation import Representation, compare_terrain
from .validation import Validation, validate
from .volumes import Propagator

# With less of the stable ground than this outside the polygons, they serve as stable ground too.
LEAST_SHARE_OUTSIDE = 0.01


@dataclass(frozen=True)
class Options:
    """The stages' options. The defaults suit most pairs."""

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
        )


@dataclass(frozen=True)
class Comparison:
    """Two DEMs on one grid, their stable terrain, the features to measure, and other rasters that σ may depend on."""

    dem: Source
    reference: Source
    mask: StableMask
    features: Features | None = None
    rasters: Sequence[Source] = ()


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


def polygon_stage(
    features: Features,
    errors: Errors,
    alignment: AlignmentRecord | None,
    options: Options,
    monitor: Monitor,
    correction: CorrectionTerm | None = None,
) -> Inventory:
    """Change and its error for each feature, each group and all, after a look for blunders in them.

    `correction` saves working out the record's kriging again.
    """
    steps = monitor.steps(blunders=2, plane=1, measure=17)
    batches = [features.shapes[start : start + 200] for start in range(0, len(features.shapes), 200)]
    looked = run_pieces(
        lambda batch: [find_suspects(errors, each, monitor) if each else None for each in batch],
        batches,
        steps["blunders"],
        threads=False,
    )
    suspects = [each for batch in looked for each in batch]
    if options.drop_blunders:
        errors = replace(errors, data=without_blunders(errors.data, suspects))
    inventory = measure_inventory(
        Propagator(errors, alignment, steps["plane"], correction),
        features,
        options.confidence,
        steps["measure"],
    )
    report_suspects(
        suspects, [row.change.sigma for row in inventory.features], monitor, dropped=options.drop_blunders
    )
    return inventory


def outside_measured(
    mask: StableMask, shapes: ShapeSet, name: str, data: Source, monitor: Monitor
) -> StableMask:
    """The mask without the ground that is being measured, unless that leaves next to nothing with data."""
    without = mask.outside(shapes, name).held(data.grid)
    windows, values = sample(data, 0, monitor.still())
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


def analyse(
    pair: Comparison, options: Options, scratch: Callable[[str], Store], monitor: Monitor
) -> Analysis:
    """Align, map precision, measure correlation, correct, propagate to the features, and check.

    `scratch` is asked, by a name, for a place to keep a raster that is read again and again.
    """
    steps = monitor.steps(
        align=28, difference=8, sample=1, precision=2, sigma=12, correlation=10, errors=1, correct=8, polygons=18,
        terrain=2, check=10,
    )  # fmt: skip
    seed, reference = options.seed, held(pair.reference, monitor.still())
    alignment = align(pair.dem, reference, pair.mask, options.alignment, steps["align"])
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
    errors = errors_for(
        DIFFERENCE, difference, Given(correlation.model, precision), Use.MEANS, steps["errors"]
    )
    corrected = Corrected(difference, record, reason="it was switched off")
    if options.remove_correlated:
        corrected = correct(stable, errors, record, steps["correct"])
    sigma = errors.precision or precision.sigma
    if remaining := Remaining.of(corrected.record):
        sigma, precision = remaining.sigma(errors), remaining.as_written(errors)
        correlation = replace(correlation, model=replace(correlation.model, alignment=corrected.record))

    inventory = validation = representation = None
    if pair.features is not None:
        left = replace(errors, data=corrected.difference)
        inventory = polygon_stage(
            pair.features, left, corrected.record, options, steps["polygons"], corrected.term
        )
        representation = compare_terrain(stable, reference, pair.features.measurable, seed, steps["terrain"])
    if options.check:
        try:
            validation = validate(stable, scores, errors, record, seed, steps["check"])
            if remaining:
                validation = validation.after(corrected.check, monitor)
        except InputError as error:
            monitor.warn(str(error), "unchecked")
    return Analysis(
        alignment, corrected.difference, sigma, fit, correlation, inventory and inventory.noting(monitor.doubts),
        validation, representation, options, monitor.warnings, monitor.doubts, corrected, difference, precision,
    )  # fmt: skip
