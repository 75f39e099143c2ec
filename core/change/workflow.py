"""The stages of the main job, and all of them in a row. Single algorithms call the same stages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from .. import DEFAULT_SEED
from ..alignment.align import Alignment, align
from ..estimation.correlation import CorrelationFit, CorrelationOptions, fit_correlation
from ..estimation.differences import StableDifferences, stable_differences
from ..estimation.precision import PrecisionFit, fit_precision
from ..estimation.scores import Scores, standardise
from ..grids.shapes import ShapeSet
from ..grids.sources import Source, Store, copy, held, multiplied
from ..grids.stable import StableMask
from ..model.error_model import ErrorModel
from ..model.precision_function import precision_map
from ..model.record import AlignmentRecord
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from .inventory import Features, Inventory, measure_inventory
from .representation import Representation, compare_terrain
from .validation import Validation, validate
from .volumes import Propagator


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


@dataclass(frozen=True)
class Analysis:
    """Everything that the main job finds. `sigma` is that of the difference, in metres."""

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

    @property
    def model(self) -> ErrorModel:
        """The error model of the difference."""
        return self.correlation.model


def precision_stage(
    stable: StableDifferences,
    dem: Source,
    rasters: Sequence[Source],
    same_precision: bool,
    seed: int,
    monitor: Monitor,
) -> tuple[PrecisionFit, ErrorModel, Source]:
    """The fit, a model that holds it, and the σ to write: of one DEM (eq. 8) if `same_precision`."""
    fit = fit_precision(stable, dem, rasters, seed, monitor)
    sigma = multiplied(precision_map(fit.function, dem, rasters), 0.5**0.5 if same_precision else 1)
    return fit, replace(fit.model(), same_precision=same_precision), sigma


def correlation_stage(
    stable: StableDifferences,
    sigma: Source | None,
    alignment: AlignmentRecord | None,
    base: ErrorModel | None,
    options: CorrelationOptions,
    seed: int,
    monitor: Monitor,
) -> tuple[Scores, CorrelationFit]:
    """The scores of stable terrain and the fit to it."""
    scores = standardise(stable, sigma, seed, monitor.part(0, 0.8))
    return scores, fit_correlation(scores, alignment, options, seed, monitor.part(0.8, 1), base)


def polygon_stage(
    features: Features,
    difference: Source,
    model: ErrorModel,
    sigma: Source | None,
    alignment: AlignmentRecord | None,
    confidence: float,
    monitor: Monitor,
) -> Inventory:
    """Change and its error for each feature, each group and all."""
    if sigma is not None and not any(each.scaled for each in model.components):
        monitor.warn(f"No component of the model is scaled, so '{sigma.name}' has no effect.")
    if sigma is None and model.precision is not None:
        monitor.warn(
            "The model was fitted with a precision raster, but none is given, so flat and steep polygons get "
            "the same pixel error. Give that raster."
        )
    difference, sigma = held(difference, monitor.part(0, 0)), sigma and held(sigma, monitor.part(0, 0))
    propagator = Propagator(difference, model, sigma, alignment, monitor.part(0, 0.02))
    return measure_inventory(propagator, features, confidence, monitor.part(0.02, 1))


def analyse(
    dem: Source,
    reference: Source,
    mask: StableMask,
    features: Features | None,
    rasters: Sequence[Source],
    options: Options,
    store: Callable[[str, AlignmentRecord], Store],
    monitor: Monitor,
) -> Analysis:
    """Align, map precision, measure correlation, propagate to the features, and check.

    `store` is asked for a place to keep the "difference", then the "precision".
    """
    seed = options.seed

    def kept(name: str, source: Source, part: Monitor) -> Source:
        place = store(name, alignment.record)
        copy(source, place, part)
        return place.finish()

    reference = held(reference, monitor.part(0, 0))
    alignment = align(
        dem,
        reference,
        mask,
        monitor.part(0, 0.2),
        seed,
        options.shift,
        options.tilt,
        options.reference_is_newer,
        options.offset,
    )
    record, difference = alignment.record, kept("difference", alignment.difference, monitor.part(0.2, 0.35))
    stable = stable_differences(difference, mask, [difference], seed, monitor.part(0.35, 0.36))
    precision, base, sigma = precision_stage(
        stable, reference, rasters, options.same_precision, seed, monitor.part(0.36, 0.38)
    )
    sigma = multiplied(
        kept("precision", sigma, monitor.part(0.38, 0.58)), 2**0.5 if options.same_precision else 1
    )
    scores, correlation = correlation_stage(
        stable, sigma, record, base, options.correlation, seed, monitor.part(0.58, 0.68)
    )
    inventory = validation = representation = None
    if features is not None:
        inventory = polygon_stage(
            features,
            difference,
            correlation.model,
            sigma,
            record,
            options.confidence,
            monitor.part(0.68, 0.88),
        )
        shapes = ShapeSet([each for each in features.shapes if each is not None])
        representation = compare_terrain(stable, difference, reference, shapes, seed, monitor.part(0.88, 0.9))
    if options.check:
        try:
            validation = validate(
                stable, scores, correlation.model, sigma, record, seed, monitor.part(0.9, 1)
            )
        except InputError as error:
            monitor.warn(str(error))
    return Analysis(
        alignment,
        difference,
        sigma,
        precision,
        correlation,
        inventory,
        validation,
        representation,
        options,
        monitor.warnings,
    )
