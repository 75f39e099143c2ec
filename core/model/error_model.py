"""The error model that every estimator produces and every propagator takes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..grids.grid import Array
from ..runtime.errors import InputError
from .components import Component, covariance
from .precision_function import PrecisionFunction
from .record import AlignmentRecord
from .support import POINT, Support

DEM, DIFFERENCE, POINTS, TERRAIN = "dem", "difference", "points", "terrain"
SUBJECTS = {
    DEM: "the errors of one DEM",
    DIFFERENCE: "the errors of the difference of two DEMs",
    POINTS: "the errors of heights at survey points",
    TERRAIN: "how the terrain itself varies",
}


# Where the unscaled components exceed σ², the scaled ones keep this share of it.
LEAST_SCALED_SHARE = 1e-6


@dataclass(frozen=True)
class ErrorModel:
    """A sum of components, and what else is known about the errors.

    With gains g = `gain(σ)`, the covariance of two pixels is
    gᵢ gⱼ Σ scaled variance · ρ(d) + Σ unscaled variance · ρ(d). With no precision raster, g = 1.

    - `tails`: the variance of outliers, which robust estimators ignore but a mean feels.
    - `same_precision`: the model describes the difference of two equally precise DEMs.
    - `caveats`: warnings that every result from this model must carry.
    - `subject`, `support`: one of `SUBJECTS`, and the pixels it holds on. None if nobody has said.
    - `is_bound`: its variances are upper bounds, not estimates.

    >>> model = ErrorModel((Component("gaussian", 30, 3.0), Component("spherical", 900, 1.0, False)))
    >>> model.covariance(np.array([0.0, 450.0, 900.0])).round(4)
    array([4.    , 0.3125, 0.    ])
    """

    components: tuple[Component, ...]
    precision: PrecisionFunction | None = None
    alignment: AlignmentRecord | None = None
    tails: tuple[Component, ...] = ()
    same_precision: bool = False
    caveats: tuple[str, ...] = ()
    variogram: Mapping[str, Any] | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    subject: str | None = None
    support: Support | None = None
    is_bound: bool = False

    def __post_init__(self) -> None:
        if not self.variance > 0:
            raise InputError("'components' hold no variance. Give at least one a positive 'variance'.")
        if self.subject not in (None, *SUBJECTS):
            raise InputError(f"'subject' is '{self.subject}'. Use one of: {', '.join(SUBJECTS)}.")

    @property
    def variance(self) -> float:
        """Variance of one pixel with no precision raster, in m²."""
        return float(sum(each.variance for each in self.components))

    def covariance(self, east: Array, north: Array | float = 0.0) -> Array:
        """Covariance in m² at lags, or distances, in metres, with no precision raster."""
        return covariance(self.components, east, north)

    def semivariance(self, east: Array, north: Array | float = 0.0) -> Array:
        """γ in m² at the same."""
        return self.variance - self.covariance(east, north)

    @property
    def in_precision(self) -> tuple[float, float]:
        """The variance in m² that a precision raster holds of the scaled components, and of the unscaled."""
        scaled = sum(c.variance * c.in_precision for c in self.components if c.scaled)
        return scaled, sum(c.variance * c.in_precision for c in self.components if not c.scaled)

    def gain(self, sigma: Array) -> Array:
        """What multiplies the scaled components' errors where total precision is `sigma`."""
        scaled, unscaled = self.in_precision
        if scaled == 0:
            return np.where(np.isnan(sigma), sigma, 1)
        total = sigma * sigma
        return np.sqrt(np.maximum(total - unscaled, LEAST_SCALED_SHARE * total) / scaled)

    def pixel_variance(self, gain: Array) -> Array:
        """Variance in m² of pixels with these gains."""
        scaled = sum(each.variance for each in self.components if each.scaled)
        return gain * gain * scaled + (self.variance - scaled)

    def for_means(self) -> ErrorModel:
        """The model that a mean over many pixels feels: the tails join the components."""
        tails = tuple(replace(each, in_precision=0.0) for each in self.tails)
        return replace(self, components=self.components + tails, tails=())

    def mapped(self, change: Callable[[Component], Component]) -> ErrorModel:
        """With every component changed, the tails too."""
        return replace(
            self, components=tuple(map(change, self.components)), tails=tuple(map(change, self.tails))
        )

    def times(self, factor: float) -> ErrorModel:
        """With every variance multiplied."""
        precision = self.precision and self.precision.times(factor**0.5)
        return replace(self.mapped(lambda each: each.times(factor)), precision=precision)

    def halved(self) -> ErrorModel:
        """The model of one of two equally precise DEMs, from that of their difference (eq. 8)."""
        return replace(self.times(0.5), alignment=None, same_precision=False, subject=DEM)

    def on(self, support: Support) -> ErrorModel:
        """On pixels of another size. A model of points, or of unknown pixels, holds on any as it is."""
        own = self.support
        if own is None or own == POINT or own.matches(support):
            return self
        return replace(self.mapped(lambda each: each.resampled(own, support)), support=support)

    def for_precision_on(self, support: Support) -> ErrorModel:
        """For a model fitted with a precision raster of other pixels, whose values it is to take as they are."""
        theirs = self.on(support).components
        ratios = [ours.variance / each.variance for ours, each in zip(self.components, theirs)]
        components = (replace(c, in_precision=c.in_precision * r) for c, r in zip(self.components, ratios))
        return replace(self, components=tuple(components))
