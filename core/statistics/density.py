"""Volumes as masses. A density's error is common to all that it multiplies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..runtime.errors import InputError

# In kg/m³. Below the first, the number was surely typed in t/m³ or g/cm³.
LIGHTEST, HEAVIEST = 25.0, 23_000.0


@dataclass(frozen=True)
class Density:
    """In kg/m³, with its σ.

    >>> Density(850, 60).tonnes(-1000, 0)
    (-850.0, 60.0)
    """

    value: float
    sigma: float = 0.0

    def __post_init__(self) -> None:
        if not LIGHTEST <= self.value <= HEAVIEST:
            raise InputError(
                f"The density is {self.value:g}. Give it in kg/m³, such as 850 for a glacier or 1600 for gravel, or "
                "leave it empty."
            )
        if not 0 <= self.sigma < self.value:
            raise InputError(
                f"The density's σ is {self.sigma:g}. Give it in kg/m³, below the density of {self.value:g}."
            )

    def tonnes(self, volume: float, sigma: float) -> tuple[float, float]:
        """The mass of a volume in m³, and its σ. Of a height in metres, it is metres of water."""
        return volume * self.value / 1000, float(np.hypot(sigma * self.value, volume * self.sigma)) / 1000
