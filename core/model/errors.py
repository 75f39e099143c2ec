"""From what a model and a precision raster say they describe, to the errors of this subject on this grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property, partial

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import Computed, Source, combined, held, multiplied, require_data
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..statistics.sampling import sample
from .components import Component
from .error_model import DEM, DIFFERENCE, POINTS, SUBJECTS, TERRAIN, ErrorModel
from .record import AlignmentRecord
from .support import POINT, Support

NOTABLE_SHARE = 0.05
# Pixels this many times finer than the model's would have no slope but at its edges, unless they were interpolated.
FINEST_FOR_SLOPES = 2.1


# Under this model, a pixel's σ is that of the precision raster.
AS_IT_STANDS = ErrorModel((Component("nugget", 0, 1.0),))


class Use(Enum):
    """What the errors are wanted for. Only `MEANS` feel the tails, and only `PIXELS` go without a missing σ."""

    PIXELS = "pixels"
    FIELDS = "fields"
    SLOPES = "slopes"
    MEANS = "means"


@dataclass(frozen=True)
class Precision:
    """A raster of σ in metres, on the working grid, and what its tags say of it.

    `pixel` is the size of its own pixels, and `support` that of the pixels whose σ it gives. `one_of_two` is
    for one of two equally precise DEMs. It may hold the `model` that goes with it. If it is `derived`, of a DEM
    that was interpolated or averaged here, the model that went into that DEM does not. One that was written for a
    corrected difference holds its `record`.
    """

    sigma: Source
    pixel: Support
    subject: str | None = None
    support: Support | None = None
    one_of_two: bool = False
    model: ErrorModel | None = None
    derived: bool = False
    record: AlignmentRecord | None = None


@dataclass(frozen=True)
class Given:
    """What the user gave. `equal` is their word that it describes the difference of two equally precise DEMs."""

    model: ErrorModel | None
    precision: Precision | None = None
    equal: bool = False


@dataclass(frozen=True)
class Errors:
    """The errors of a raster: a model that holds on its pixels, and their σ if that varies.

    Where `precision` has no value, `typical` stands in, and `on_gap` is called.
    """

    data: Source
    pixel_model: ErrorModel
    precision: Source | None = None
    use: Use = Use.FIELDS
    typical: float = np.nan
    on_gap: Callable[[], None] = field(default=lambda: None, repr=False)

    @cached_property
    def model(self) -> ErrorModel:
        """The model that this use feels."""
        return self.pixel_model.for_means() if self.use is Use.MEANS else self.pixel_model

    @property
    def smooth(self) -> bool:
        """Whether errors of much larger pixels are to be interpolated onto these, not repeated."""
        splits = [
            np.divide(each.pixels[-2][:2], each.pixels[-1][:2]).max()
            for each in self.model.components
            if each.pixels
        ]
        return self.use is Use.SLOPES and max(splits, default=1) > FINEST_FOR_SLOPES

    @property
    def parts(self) -> tuple[tuple[Component, ...], tuple[Component, ...]]:
        """The components that follow the gain, and those that do not."""
        components = self.model.components
        if self.precision is None:
            return components, ()
        return tuple(c for c in components if c.scaled), tuple(c for c in components if not c.scaled)

    def gain(self, window: Window, needed: Array | None = None) -> Array:
        """The gain of the scaled components. Pixels that are `needed` get one even where σ is missing."""
        return (
            np.ones((1, 1)) if self.precision is None else self.gain_of(self.precision.read(window), needed)
        )

    def gain_of(self, sigma: Array, needed: Array | None = None) -> Array:
        """The same from values of the precision raster, which it may change."""
        if needed is not None and (gaps := needed & np.isnan(sigma)).any():
            self.on_gap()
            sigma[gaps] = self.typical
        return self.model.gain(sigma)

    def sigma(self, window: Window, needed: Array | None = None) -> Array:
        """Each pixel's total σ."""
        return np.broadcast_to(np.sqrt(self.model.pixel_variance(self.gain(window, needed))), window.shape)


def errors_for(subject: str, data: Source, given: Given, use: Use, monitor: Monitor) -> Errors:
    """The errors of `data`, which is one DEM or a difference. Bad input raises `InputError`."""
    given, here = replace(given, model=_chosen(given, monitor)), Support.of(data.grid)
    if given.model is not None and given.model.subject == POINTS:
        raise InputError(
            f"The model describes {SUBJECTS[POINTS]}, not those of the pixels of '{data.name}'. Give it to 'DEM and "
            "precision by triangulation' (tin), and use the model that that writes."
        )
    model, precision = of_subject(subject, given, monitor)
    if model is None:
        model = _plain(precision, data, monitor)
    elif precision is not None and model.support is None:
        model = replace(model, support=precision.support)
    own = model.on(here)
    errors = Errors(data, own, use=use)
    if own is not model and model.support is not None:
        _warn_of_support(model.support, errors, monitor)
    if precision is not None:
        return _with_precision(errors, model, precision, monitor)
    if model.precision is not None and model.precision.predictors:
        monitor.warn(
            f"With no precision raster, every pixel has σ = {own.variance**0.5:.3g} m, although the model says how "
            "it varies.",
            "model-unsuited",
            "Give that raster, or make it with 'Apply a model's precision to another DEM' (applymodel).",
        )
    return errors


def errors_of_two(
    change: Source, model: ErrorModel | None, precisions: Sequence[Precision], monitor: Monitor
) -> Errors:
    """Each pixel's σ in the difference of two independent surveys, each with its own precision raster."""
    for each in precisions:
        if each.subject == DIFFERENCE:
            raise InputError(
                f"'{each.sigma.name}' is the σ of a difference already. Give it as the only precision raster."
            )
    model = model and replace(model, subject=model.subject or DIFFERENCE)
    both = [
        errors_for(
            DEM, change, Given(None if each.derived else model, replace(each, subject=DEM)), Use.PIXELS, part
        )
        for each, part in zip(precisions, monitor.split([1, 1]))
    ]
    sigma = Computed(
        change.grid, lambda window: np.hypot(*(each.sigma(window) for each in both)), precisions[0].sigma.name
    )
    return Errors(change, AS_IT_STANDS, sigma, Use.PIXELS)


def as_written(model: ErrorModel, sigma: Source, carried: ErrorModel | None = None) -> Precision:
    """A model's σ as a precision raster to write: that of one DEM, if the two are equally precise (eq. 8)."""
    if model.same_precision:
        return Precision(
            multiplied(sigma, 0.5**0.5),
            Support.of(sigma.grid),
            DEM,
            model.support,
            one_of_two=True,
            model=carried,
        )
    return Precision(sigma, Support.of(sigma.grid), model.subject, model.support, model=carried)


def _chosen(given: Given, monitor: Monitor) -> ErrorModel | None:
    """The user's model, unless the precision raster knows better."""
    model, precision = given.model, given.precision
    if (
        precision is None
        or precision.model is None
        or (model and not (precision.derived and model.support in (None, POINT)))
    ):
        return model
    if model is not None:
        monitor.warn(
            f"'{precision.sigma.name}' belongs to a DEM made by interpolating or averaging, whose errors are "
            "correlated differently from those it was made from. Its own model is used in place of yours.",
            "model-converted",
            "To insist on yours, give it the DEM's pixel size ('support').",
        )
    monitor.caveats(precision.model.caveats)
    return precision.model


def of_subject(subject: str, given: Given, monitor: Monitor) -> tuple[ErrorModel | None, Precision | None]:
    """The model and the precision raster, each doubled or halved in variance to describe `subject`."""
    model, precision = given.model, given.precision
    equal = given.equal or bool(model and model.same_precision)
    described = (model and model.subject) or (DIFFERENCE if equal else None)
    if model is not None and TERRAIN in (described, subject) and described not in (None, subject):
        raise InputError(
            f"The model describes {SUBJECTS[described or DEM]}, not {SUBJECTS[subject]}. A variogram "
            "of heights is for 'DEM and uncertainty by simulation' (simulate) alone, which writes the model of its "
            "errors."
        )
    # σ of one DEM beside a model of the difference says that the two are alike.
    equal |= described == DIFFERENCE and precision is not None and precision.subject == DEM

    def share(name: str, has: str | None, *, known: bool = False) -> float:
        if has in (DEM, POINTS) and subject == DIFFERENCE:
            text = f"{name} describes one DEM. The difference is taken to be of two such DEMs with independent errors"
            if known:
                monitor.info(f"{text}.")
            else:
                remedy = "If the other surface is far better, say so in the advanced parameters."
                monitor.warn(f"{text}, so its variance is doubled.", "model-converted", remedy)
            return 2
        if has == DIFFERENCE and subject != DIFFERENCE and equal:
            monitor.info(
                f"{name} describes the difference of two equally precise DEMs: its variance is halved."
            )
            return 0.5
        if has == DIFFERENCE and subject != DIFFERENCE:
            monitor.warn(
                f"{name} describes the difference of two DEMs, and all of that error is taken as this one's. That "
                "is right if the other was far better, and too much otherwise.",
                "model-converted",
                "If they were equally precise, say so.",
            )
        return 1

    if precision is not None:
        has, name = precision.subject or described, f"'{precision.sigma.name}'"
        sigma = multiplied(precision.sigma, share(name, has, known=precision.one_of_two) ** 0.5)
        precision = replace(precision, sigma=sigma)
    if model is not None:
        if given.equal and described != DIFFERENCE:
            monitor.warn(
                f"The model describes {SUBJECTS[described or DEM]} already, so it is not halved.", "unused"
            )
        factor = share("The model", described)
        model = {0.5: model.halved(), 1: model, 2: model.times(2)}[factor]
        model = replace(
            model, subject=subject, same_precision=subject == DIFFERENCE and (equal or factor == 2)
        )
    return model, precision


def _plain(precision: Precision | None, data: Source, monitor: Monitor) -> ErrorModel:
    """With no model, σ is the precision raster's, which needs pixels no larger than those that it describes."""
    if precision is None:
        raise InputError(
            f"Nothing says how noisy '{data.name}' is. Give a precision raster or an error model."
        )
    own, here = precision.support or precision.pixel, Support.of(data.grid)
    if not own.matches(here) and here.east * here.north > own.east * own.north:
        text = f"'{precision.sigma.name}' gives the σ of {own} pixels, and '{data.name}' has {here} ones."
        if precision.support:
            raise InputError(
                f"{text} How much averages out depends on the errors' correlation: give the error model too."
            )
        monitor.warn(
            f"{text} Nothing is taken to average out, so σ may be too large.",
            "model-unsuited",
            "Give the error model too.",
        )
    return AS_IT_STANDS


def _warn_of_support(measured: Support, errors: Errors, monitor: Monitor) -> None:
    taken = "each is taken as the area-weighted mean of the original pixels that it covers"
    if errors.smooth:
        taken = "it is taken as interpolated bilinearly, and the model says nothing of finer relief"
    monitor.warn(
        f"The model holds on {measured} pixels. '{errors.data.name}' has {Support.of(errors.data.grid)} ones, so "
        f"{taken}.",
        "model-converted",
        "If it was resampled another way, large areas are still right, but single pixels and slopes may not be.",
    )


def _with_precision(errors: Errors, model: ErrorModel, precision: Precision, monitor: Monitor) -> Errors:
    """Add σ for these pixels, from a raster that goes with `model` before its change of support."""
    data, use, name = errors.data, errors.use, precision.sigma.name
    steps = monitor.steps(sigma=1, data=4, there=4)
    sigma, (windows, values) = held(precision.sigma, steps["sigma"]), sample(data, 0, steps["data"])
    there = run_pieces(sigma.read, windows, steps["there"])
    found = np.concatenate(
        [np.empty(0, np.float32), *(each[np.isfinite(v)] for each, v in zip(there, values))]
    )
    known = some = found[np.isfinite(found)]
    if not len(known):
        # The sample of a large raster can miss a small precision raster altogether.
        some = sample(combined(lambda a, b: a + 0 * b, sigma, data), 0, monitor.still())[1]
        some = some[np.isfinite(some)]
    if not some.size:
        require_data(data, monitor)
        raise InputError(
            f"'{name}' has a value at 0 of the {len(found):,} pixels where '{data.name}' has one. "
            "Use a precision raster that covers it, or none."
        )
    typical = float(np.sqrt(np.mean(np.square(some), dtype=float)))
    theirs = (
        model.on(precision.support) if precision.support else _likelier(model, precision, typical, monitor)
    )
    (scaled, floor), (new_scaled, new_floor) = theirs.in_precision, errors.model.in_precision
    if not scaled:
        monitor.warn(
            f"No component of the model is scaled, so the values of '{name}' have no effect.", "unused"
        )
    elif low := float(np.count_nonzero(known**2 < 0.999 * floor) / max(len(known), 1)):
        sentence = (
            f"At {low:.1%} of the pixels, '{name}' is below the {floor**0.5:.3g} m of the model's unscaled "
            "components, which are kept whole there."
        )
        if typical**2 < floor:
            monitor.warn(sentence, "model-unsuited", "Check that the two belong together.")
        else:
            (partial(monitor.warn, key="model-converted") if low > NOTABLE_SHARE else monitor.info)(sentence)

    def converted(values: Array) -> Array:
        same = (scaled, floor) == (new_scaled, new_floor)
        return values if same else np.sqrt(theirs.gain(values) ** 2 * new_scaled + new_floor)

    count = f"{len(found) - len(known):,} of the {len(found):,}" if len(known) < len(found) else "some"
    outcome = (
        "They are not judged" if use is Use.PIXELS else f"They get its typical σ, {typical:.3g} m, as a guess"
    )
    gap = f"'{name}' has no value at {count}{' sampled' * (len(windows) > 1)} pixels of '{data.name}'. {outcome}."
    warn_of_gap = partial(monitor.warn, gap, "sigma-missing", "Use a precision raster that covers them.")
    if len(known) < len(found):
        warn_of_gap()
    return replace(
        errors,
        precision=Computed(data.grid, lambda window: converted(sigma.read(window)), name),
        typical=np.nan if use is Use.PIXELS else float(converted(np.array(typical))),
        on_gap=warn_of_gap,
    )


def _likelier(model: ErrorModel, precision: Precision, typical: float, monitor: Monitor) -> ErrorModel:
    """For a raster with no tags: the model on its own pixels or on the raster's, whichever has σ of that size."""
    other = model.on(precision.pixel)
    if other is model:
        return model
    chosen = min(
        (other, model), key=lambda each: abs(np.log((sum(each.in_precision) + 1e-30) / (typical**2 + 1e-30)))
    )
    monitor.warn(
        f"'{precision.sigma.name}' does not say which pixels it describes. By the size of its values, it is taken "
        f"to give the σ of {chosen.support} ones.",
        "model-converted",
    )
    return chosen
