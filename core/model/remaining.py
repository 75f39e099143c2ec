"""The errors that remain in a difference whose correlated error was kriged out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import Computed, Source
from ..runtime.monitor import Monitor
from ..statistics.sampling import sample
from .correction import Correction
from .error_model import LEAST_SCALED_SHARE, ErrorModel
from .errors import AS_IT_STANDS, Errors, Given, Precision, Use, as_written
from .file import model_from_dict
from .record import AlignmentRecord
from .support import Support


@dataclass(frozen=True)
class Remaining:
    """A record with its correction, and the model that that rests on."""

    record: AlignmentRecord
    done: Correction
    model: ErrorModel

    @classmethod
    def of(cls, record: AlignmentRecord | None) -> Remaining | None:
        """None if nothing was kriged out."""
        done = record and record.correction
        return cls(record, done, model_from_dict(done.model)) if record and done else None

    def _variances(self, model: ErrorModel, window: Window) -> list[Array]:
        """What is left at each pixel of the scaled components, and of the others."""
        left = np.exp(
            self.record.cells(self.done.left, self.done.cell).read(self.done.left, window, np.float32)
        )
        totals = np.zeros((2, 2))
        for each in model.components:
            totals[int(not each.scaled), int(each.finest > self.done.kriged)] += each.variance
        return [short + long * left for short, long in totals.tolist()]

    def sigma(self, errors: Errors) -> Source:
        """Each pixel's σ after the correction, from its errors before it."""

        def read(window: Window) -> Array:
            scaled, unscaled = self._variances(errors.pixel_model, window)
            sigma = np.sqrt(errors.gain(window) ** 2 * scaled + unscaled)
            return np.broadcast_to(sigma, window.shape).astype(np.float32)

        return Computed(errors.data.grid, read, "precision")

    def as_written(self, errors: Errors) -> Precision:
        """The same as a precision raster, which holds the record so that `before` can undo it."""
        written = as_written(self.model, self.sigma(errors), self.model)
        return replace(written, record=replace(self.record, beyond=None, screened=None))

    def before(self, precision: Precision) -> Precision:
        """A raster that `as_written` gave, as it would have been without the correction."""
        share, (held, floor) = 0.5 if precision.one_of_two else 1.0, self.model.in_precision

        def read(window: Window) -> Array:
            total, (scaled, unscaled) = (
                precision.sigma.read(window) ** 2 / share,
                self._variances(self.model, window),
            )
            gains = np.maximum(total - unscaled, LEAST_SCALED_SHARE * total) / np.maximum(scaled, 1e-30)
            return np.sqrt(share * (gains * held + floor)).astype(np.float32)

        return replace(precision, sigma=Computed(precision.sigma.grid, read, precision.sigma.name))

    def completed(self, given: Given, monitor: Monitor) -> Given:
        """With the correction's model if there is none, and with an untagged precision raster as it was before."""
        precision = given.precision
        if precision is not None and precision.record is None and precision.subject is None:
            precision = self._likelier(precision, monitor)
        if given.model is None:
            monitor.caveats(self.model.caveats)
        return replace(given, model=given.model or self.model, precision=precision)

    def rests_on(self, errors: Errors) -> bool:
        """Whether these errors have the covariance that the correction was made with."""
        lags, own = np.r_[0, np.geomspace(0.01, 1e6, 60)], self.model.on(Support.of(errors.data.grid))
        first, second = (
            each.for_means().covariance(lags, np.array([0 * lags, lags]))
            for each in (own, errors.pixel_model)
        )
        return bool(np.allclose(first, second, 1e-3, 1e-6 * own.variance))

    def gains(self, errors: Errors) -> Array:
        """Those of the correction's cells, under other errors."""
        held, floor = self.model.in_precision
        sigma = np.sqrt(self.done.gain**2 * held + floor)
        return np.ones(sigma.shape) if errors.precision is None else errors.model.gain(sigma)

    def of_pixels(self, errors: Errors) -> Errors:
        """For judging single pixels."""
        return Errors(errors.data, AS_IT_STANDS, self.sigma(errors), Use.PIXELS)

    def _likelier(self, precision: Precision, monitor: Monitor) -> Precision:
        """For a raster without tags: as it is or undone, whichever gives the gains that the correction met."""
        windows, _ = sample(precision.sigma, 0, monitor.still())
        cells = self.record.cells(self.done.gain, self.done.cell)

        def miss(each: Precision) -> float:
            ratios = [
                self.model.gain(each.sigma.read(w)) / cells.read(self.done.gain, w) for w in windows[:16]
            ]
            return abs(float(np.nanmean(np.append(ratios, 1))) - 1)

        return min((precision, self.before(precision)), key=miss)
