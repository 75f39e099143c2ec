"""Checking an error model against the stable terrain itself (Hugonnet, fig. 5c and section V-B)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np

from ..estimation.correlation import fit_correlation, options_if_fitted_to
from ..estimation.differences import StableDifferences
from ..estimation.scores import Scores
from ..grids.grid import Array, Grid
from ..linear.aligned_sums import AlignmentTerm
from ..model.error_model import ErrorModel
from ..model.errors import Errors, Use
from ..model.record import AlignmentRecord
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.wording import area_words
from ..statistics.robust import nmad, normal_quantile
from .discs import Discs, draw_discs
from .withheld import Withheld

LEAST_PATCHES = 8
# Coverage counts the sizes with this many patches, each size alike. Larger patches are too few to tell.
SCORED_PATCHES = 15
# Per cent. Discs share their long-range errors, so a right model scatters this widely about 95.
TRUSTED = (88.0, 99.3)
# The two folds are the colours of a chequerboard with this many squares a side.
SQUARES = 4
_REMEDY = "Look for unmasked change, a bias that varies over the scene, or a model that lacks a long range."


@dataclass(frozen=True)
class Validation:
    """By patch area in m²: the measured spread of the means, the predicted ones, and the coverage.

    `coverage` is the share of 95% intervals that hold zero, in per cent. It is `cross_validated` when
    the model was fitted to these data, so each patch was judged by a fit to the other half.
    `quantiles` holds normal quantiles, then those of the differences before and after standardising. For a
    corrected difference, `withheld` is the check of the correction.
    """

    areas: Array
    counts: Array
    nmad: Array
    rms: Array
    predicted: Array
    uncorrelated: Array
    short_range: Array
    coverages: Array
    coverage: float
    cross_validated: bool
    quantiles: Array
    withheld: Withheld | None = None

    def after(self, withheld: Withheld | None, monitor: Monitor) -> Validation:
        """With the check of a correction, which is judged too."""
        if withheld is None:
            monitor.warn("This stable ground holds too few patches to check the correction on.", "unchecked")
            return self
        if 100 * withheld.held.mean() < TRUSTED[0] - 100 / len(withheld.size) ** 0.5 / 3:
            remedy = "Quote dh_plain with sig_plain, or switch the correction off."
            monitor.warn(
                f"The corrected error bars cannot be trusted. {withheld.statement}",
                "check-failed",
                remedy,
            )
        return replace(self, withheld=withheld)

    @property
    def final_coverage(self) -> float:
        """In per cent, of the intervals that are given: those after the correction, if there was one."""
        return float(100 * self.withheld.held.mean()) if self.withheld else self.coverage

    @property
    def trusted(self) -> bool:
        """Whether nothing here speaks against the error bars being wide enough."""
        return bool(self.coverage >= TRUSTED[0] and not self._too_narrow_at().size)

    def columns(self) -> dict[str, list[Any]]:
        """A table with a row for each patch area, then one for each size of the patches that were `corrected`."""
        fields = {
            "area_m2": self.areas, "patches": self.counts, "nmad": self.nmad, "rms": self.rms, "sigma": self.predicted,
            "sig_nocorr": self.uncorrelated, "sig_short": self.short_range, "coverage": self.coverages / 100,
            "rms_plain": self.rms, "corrected": 0 * self.counts,
        }  # fmt: skip
        more = self.withheld.columns() if self.withheld else {"patches": []}
        more["corrected"] = [1] * len(more["patches"])
        return {
            name: each.tolist() + more.get(name, [np.nan] * len(more["patches"]))
            for name, each in fields.items()
        }

    def _too_narrow_at(self) -> Array:
        """Areas at which so many patches miss that chance cannot explain it."""
        misses = (100 - self.coverages) / 100
        return self.areas[(misses > 0.15 + 0.7 / np.sqrt(self.counts)) & (self.nmad > 1.3 * self.predicted)]

    @property
    def verdict(self) -> str:
        """What the figures mean, in plain words."""
        held = f"{self.coverage:.0f}% of the 95% intervals hold the truth on stable patches"
        if not self.trusted:
            areas = self._too_narrow_at()
            where = f", and clearly fewer at {area_words(areas.min())}" if areas.size else ""
            return f"The error bars cannot be trusted: {held}{where}."
        if self.coverage > TRUSTED[1]:
            return f"The error bars are safe, but wider than most stable terrain needs: {held}."
        largest = self.areas[self.counts >= SCORED_PATCHES].max(initial=self.areas[0])
        return f"The error bars pass: {held} of up to {area_words(largest)}."


def _fold(grid: Grid, rows: Array, cols: Array) -> Array:
    return (rows * SQUARES // grid.rows % 2 == 1) ^ (cols * SQUARES // grid.cols % 2 == 1)


def _fold_models(
    model: ErrorModel, scores: Scores, alignment: AlignmentRecord | None, seed: int, monitor: Monitor
) -> list[ErrorModel] | None:
    """The model fitted again without each fold; None if it was not fitted to these data."""
    options = options_if_fitted_to(model, scores)
    if options is None:
        return None
    models = []
    for fold in (False, True):
        half = scores.keeping(lambda rows, cols, fold=fold: _fold(scores.grid, rows, cols) != fold)  # type: ignore[misc]
        try:
            if half.pixels < 0.1 * scores.pixels:
                raise InputError("One half holds nearly all the stable terrain.")
            models.append(fit_correlation(half, alignment, options, seed, monitor.quiet(), quick=True).model)
        except InputError:
            monitor.warn(
                "Stable terrain is too small to withhold half of it, so the check uses patches that the fit saw.",
                "check-weak",
            )
            return None
        monitor.progress(len(models) / 2)
    return models


def validate(
    stable: StableDifferences,
    scores: Scores,
    errors: Errors,
    alignment: AlignmentRecord | None,
    seed: int,
    monitor: Monitor,
) -> Validation:
    """Compare the means of stable discs, whose true change is zero, with what the model predicts."""
    steps, model = monitor.steps(discs=5, folds=4, scores=1), errors.pixel_model
    sizes = [
        each
        for each in draw_discs(stable, errors.precision, seed, steps["discs"])
        if len(each.means) >= LEAST_PATCHES
    ]
    if not sizes:
        raise InputError(
            f"The stable terrain of '{stable.source.name}' does not hold {LEAST_PATCHES} patches a few pixels "
            "across, so the model cannot be checked on it. Mask less terrain."
        )
    folds = _fold_models(model, scores, alignment, seed, steps["folds"])

    def sigmas(each: ErrorModel) -> list[Array]:
        felt = replace(errors, pixel_model=each, use=Use.MEANS)
        term = AlignmentTerm(alignment, felt, monitor.quiet()) if alignment else None
        return [patches.sigma(felt.model, term) for patches in sizes]

    predicted = tested = sigmas(model)
    if folds:
        tested = [
            np.where(_fold(scores.grid, p.rows, p.cols), odd, even)
            for p, even, odd in zip(sizes, *map(sigmas, folds))
        ]
    coverages = np.array(
        [100 * np.mean(np.abs(p.means) <= normal_quantile(95) * s) for p, s in zip(sizes, tested)]
    )
    counts = np.array([len(each.means) for each in sizes])
    scored = counts >= min(SCORED_PATCHES, counts.max())
    naive = np.array([[_rms(each) for each in patches.naive_sigmas(model)] for patches in sizes]).T
    result = Validation(
        np.array([each.area for each in sizes]),
        counts,
        np.array([_scaled_nmad(patches, sigma) for patches, sigma in zip(sizes, predicted)]),
        np.array([_rms(each.means) for each in sizes]),
        np.array([_rms(each) for each in predicted]),
        naive[0],
        naive[1],
        coverages,
        float(coverages[scored].mean()),
        folds is not None,
        _quantiles(scores),
    )
    if result.trusted:
        monitor.info(result.verdict)
    else:
        monitor.warn(result.verdict, "check-failed", _REMEDY)
    return result


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _scaled_nmad(patches: Discs, sigma: Array) -> float:
    """The robust spread of the means, each first brought to the typical patch's σ."""
    return nmad(patches.means / sigma) * _rms(sigma)


def _quantiles(scores: Scores) -> Array:
    valid = np.flatnonzero(np.isfinite(scores.lattices[0].values))
    valid = valid[:: len(valid) // 200_000 | 1]
    z = scores.lattices[0].values.take(valid)
    differences = z / scores.inverses[0].take(valid)
    reach = NormalDist().inv_cdf(1 - 5 / len(valid))
    normal = np.linspace(-reach, reach, 81)
    levels = [NormalDist().cdf(each) for each in normal]
    return np.array([normal, *(np.quantile(each, levels) / nmad(each) for each in (differences, z))])
