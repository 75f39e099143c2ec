"""The error model that every estimator produces and every propagator takes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..grids.grid import Array
from ..runtime.errors import InputError
from .precision_function import PrecisionFunction

if TYPE_CHECKING:
    from .record import AlignmentRecord

SHAPES = ("nugget", "gaussian", "exponential", "spherical")
# Where the unscaled components exceed σ², the scaled ones keep this share of it.
LEAST_SCALED_SHARE = 1e-6


def correlation(shape: str, distance: Array, range_: float | Array) -> Array:
    """Correlation at a distance, with scikit-gstat's meaning of the range r.

    nugget: 1 at d = 0, else 0; gaussian: exp(−(2d/r)²); exponential: exp(−3d/r);
    spherical: 1 − 1.5 d/r + 0.5 (d/r)³ below r, else 0.
    """
    if shape == "nugget":
        return (np.asarray(distance) == 0).astype(np.float64)
    ratio = np.asarray(distance) / range_
    if shape == "gaussian":
        return np.exp(-np.minimum(4 * ratio * ratio, 80))
    if shape == "exponential":
        return np.exp(-np.minimum(3 * ratio, 80))
    ratio = np.minimum(ratio, 1)
    return 1 - ratio * (1.5 - 0.5 * ratio * ratio)


@dataclass(frozen=True)
class Component:
    """One scale of error: a shape from `SHAPES`, a range in metres and a variance in m².

    A `scaled` component follows the precision raster. `in_precision` is the share of the variance
    that the precision raster holds: below 1 where alignment absorbed some before σ was measured,
    0 for a range added by hand.
    """

    model: str
    range: float
    variance: float
    scaled: bool = True
    in_precision: float = 1.0

    def __post_init__(self) -> None:
        if self.model not in SHAPES:
            raise InputError(f"'model' is '{self.model}'. Use one of: {', '.join(SHAPES)}.")
        for key in ("range", "variance", "in_precision"):
            if not 0 <= getattr(self, key) < np.inf:
                raise InputError(f"'{key}' is {getattr(self, key)}. Give a number, zero or more.")
        if self.range == 0 and self.model != "nugget":
            raise InputError(f"'range' of a {self.model} component is 0. Give it in metres.")

    def correlation(self, distance: Array) -> Array:
        """Correlation at distances in metres."""
        return correlation(self.model, distance, self.range)


def covariance(components: Iterable[Component], distance: Array) -> Array:
    """Σ variance · ρ(d) in m²."""
    total = np.zeros(np.shape(distance))
    for component in components:
        total += component.variance * component.correlation(distance)
    return total


@dataclass(frozen=True)
class ErrorModel:
    """A sum of components, and what else is known about the errors.

    With gains g = `gain(σ)`, the covariance of two pixels is
    gᵢ gⱼ Σ scaled variance · ρ(d) + Σ unscaled variance · ρ(d). With no precision raster, g = 1.

    - `tails`: the variance of outliers, which robust estimators ignore but a mean feels.
    - `same_precision`: the model describes the difference of two equally precise DEMs.
    - `caveats`: warnings that every result from this model must carry.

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

    def __post_init__(self) -> None:
        if not self.variance > 0:
            raise InputError("'components' hold no variance. Give at least one a positive 'variance'.")

    @property
    def variance(self) -> float:
        """Variance of one pixel with no precision raster, in m²."""
        return float(sum(each.variance for each in self.components))

    def covariance(self, distance: Array) -> Array:
        """Covariance in m² at distances in metres, with no precision raster."""
        return covariance(self.components, distance)

    def semivariance(self, distance: Array) -> Array:
        """γ in m² at distances in metres, with no precision raster."""
        return self.variance - self.covariance(distance)

    def gain(self, sigma: Array) -> Array:
        """What multiplies the scaled components' errors where total precision is `sigma`."""
        scaled = sum(c.variance * c.in_precision for c in self.components if c.scaled)
        unscaled = sum(c.variance * c.in_precision for c in self.components if not c.scaled)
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

    def halved(self) -> ErrorModel:
        """The model of one of two equally precise DEMs, from that of their difference (eq. 8)."""
        return replace(
            self,
            components=tuple(replace(c, variance=c.variance / 2) for c in self.components),
            tails=tuple(replace(c, variance=c.variance / 2) for c in self.tails),
            precision=None if self.precision is None else self.precision.times(0.5**0.5),
            alignment=None,
            same_precision=False,
        )
