"""What any of the ways of measuring a DEM's noise arrives at."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from ..grids.sources import Source
from ..model.components import Component
from ..model.precision_function import PrecisionFunction
from .covariance import RANGE_PER_WIDTH


class Route(Enum):
    """Where the number comes from, in order of preference."""

    PATCHES = "the likelihood of patches"
    POWER_LAW = "the likelihood of patches, with terrain that is fractal down to the pixel"
    SHOULDER = "a shoulder on the spectrum of the gentle ground"
    BOUND = "all the fine relief of a typical pixel"

    @property
    def by_patches(self) -> bool:
        """Whether it is the paper's."""
        return self in (Route.PATCHES, Route.POWER_LAW)


@dataclass(frozen=True)
class Finding:
    """Noise of this mean `variance` (m²) and `width` (m), beside a `rounding` variance.

    The errors are relative standard errors, of the noise's σ and of its width. If σ varies, `function` gives it,
    rounding included, from the DEM and `rasters`.
    """

    route: Route
    shape: str
    variance: float
    width: float
    rounding: float
    error: float = 0.0
    width_error: float = 0.0
    function: PrecisionFunction | None = None
    rasters: tuple[Source, ...] = ()

    @property
    def sigma(self) -> float:
        """In metres, rounding included."""
        return float((self.variance + self.rounding) ** 0.5)

    @property
    def total_error(self) -> float:
        """The relative standard error of `sigma`."""
        return self.error * self.variance / self.sigma**2

    @property
    def components(self) -> tuple[Component, ...]:
        """The noise, then any rounding."""
        own = Component(self.shape, RANGE_PER_WIDTH[self.shape] * self.width, self.variance)
        return (own, Component("nugget", 0, self.rounding, scaled=False)) if self.rounding else (own,)
