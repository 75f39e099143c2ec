"""A TIN's triangles are chords: they pass under every crest and over every hollow, so their errors add up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from .tin import Tin

_DISCS, _LEAST_DISCS, _SAMPLES = 400, 20, 24
_RING = np.exp(2j * np.pi * np.arange(_SAMPLES) / _SAMPLES)
# A spiral that fills the unit disc evenly.
_DISC = np.sqrt((np.arange(_SAMPLES) + 0.5) / _SAMPLES) * np.exp(2.39996j * np.arange(_SAMPLES))
# A disc's squared radius must be this many times its stencils' reach, which takes about eight points.
_RESOLVED = 4.0
# The share of an area's variance that is worth a caveat. Noise on level ground gives 0.03, or twice that on lines.
_NOTABLE = 0.075


class Chords(NamedTuple):
    """The root mean square error of the means of areas, in metres, and its square as a share of a pixel's variance."""

    metres: Array
    shares: Array

    @classmethod
    def measured(
        cls, tin: Tin, places: Array, sides: Sequence[float], loudest: float, monitor: Monitor
    ) -> Chords:
        """For areas of these sides, in rising order. Small ones show no curve of their own, and share a larger one's.

        Where σ is over `loudest`, errors count as if scaled down to it.
        """
        found = np.zeros((len(sides), 2))
        for n, side in enumerate(sides):
            monitor.check()
            errors, sigma = disc_errors(tin, places[:_DISCS], side / np.pi**0.5)
            if len(sigma) >= _LEAST_DISCS:
                # The product of two estimates is free of the noise that each has alone.
                square = max(np.mean(errors.prod(axis=1) * np.minimum(loudest / sigma, 1) ** 2), 0)
                found[n] = square**0.5, min(square / np.mean(np.minimum(sigma, loudest) ** 2), 1)
        return cls(*np.maximum.accumulate(found[::-1])[::-1].T)

    def caveats(self, others: Array) -> tuple[str, ...]:
        """Unless it is small beside the `others` shares: no one correlation holds an error that follows a ridge."""
        return (
            "The DEM is a TIN, which cuts across the curves between its points. It lowers crests and fills hollows by "
            f"about {rounded(self.metres[0], 1)} m, and by more where they are sharp. So the error bar of a polygon "
            "that follows a ridge, a channel or the top of a pile is too small. Add points along them.",
        ) * bool((self.shares > _NOTABLE * others).any())


def disc_errors(tin: Tin, centres: Array, radius: float) -> tuple[Array, Array]:
    """Two estimates, as columns, of the mean error that the ground's curve gives each disc; and its mean σ.

    That error is ∇²z · reach / 4. The mean of ∇²z follows from the slope across the rim. Discs with few points, or
    by an edge, are left out.
    """
    offsets = radius * np.r_[0.75 * _RING, 1.25 * _RING, _DISC][:, None].view(float)
    places = centres[:, None] + offsets
    inside, stencils = tin.mesh.locate(places.reshape(-1, 2), tin.longest)
    found = np.full((2, len(centres) * len(offsets)), np.nan)
    found[:, inside] = stencils.interpolate(tin.z), stencils.reach()
    heights, reach = found.reshape(2, len(centres), 3, -1, 2).mean(axis=3)
    errors = (heights[:, 1] - heights[:, 0]) * reach[:, 2] / radius**2
    used = np.isfinite(errors).all(axis=1) & (radius**2 > _RESOLVED * reach[:, 2].mean(axis=1))
    sigma = tin.at(places[used, -_SAMPLES::3].reshape(-1, 2))[:, 1].reshape(-1, _SAMPLES // 3).mean(axis=1)
    return errors[used][sigma > 0], sigma[sigma > 0]
