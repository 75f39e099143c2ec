"""Change as a curve of height: a polygon's own, which leans on the region's where its data are few."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..grids.grid import Array

# A curve is straight between these shares of its polygon's range of heights.
KNOTS = (0.2, 0.4, 0.6, 0.8)
# The σ of a curve's change of slope at a knot, and of its slope about the region's, as shares of its whole rise.
BEND, SLOPE = 0.7, 0.7
# That σ of a bend is worth so many of the polygon's own that its data show.
BEND_WORTH = 2
# Trust in a curve is this power of the share of the variance that it explains.
TRUST = 6
# A region takes this many polygons with data over this share of their area.
LEAST_POLYGONS, WELL_COVERED = 4, 0.5
REGION_BANDS = 10


@dataclass(frozen=True)
class Profile:
    """A polygon's cells: mean `height`, that of their `valid` pixels, the `change` in those, and the `whole` area."""

    height: Array
    of_valid: Array
    change: Array
    valid: Array
    whole: Array

    @property
    def span(self) -> float:
        """Its range of heights."""
        return float(np.ptp(self.height[self.whole > 0]))

    @property
    def known(self) -> tuple[Array, Array, Array]:
        """The heights, changes and areas of the cells with data."""
        where = self.valid > 0
        return self.of_valid[where], self.change[where], self.valid[where]


def _variance(values: Array, weights: Array) -> float:
    return float(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))


@dataclass(frozen=True)
class Region:
    """The mean `change` at some `heights`; the σ of polygons' means about that; and their typical `rise`."""

    heights: Array
    change: Array
    offset: float
    rise: float

    @classmethod
    def of(cls, profiles: Sequence[Profile]) -> Region | None:
        """None if too few are well covered."""
        good = [each for each in profiles if each.valid.sum() >= WELL_COVERED * each.whole.sum()]
        if len(good) < LEAST_POLYGONS:
            return None
        heights, change, areas = (np.concatenate(each) for each in zip(*(each.known for each in good)))
        order = np.argsort(heights)
        bands = np.minimum(np.cumsum(areas[order]) / areas.sum() * REGION_BANDS, REGION_BANDS - 1).astype(int)
        weight = np.bincount(bands, areas[order])
        at, mean = (
            np.bincount(bands, (each * areas)[order])[weight > 0] / weight[weight > 0]
            for each in (heights, change)
        )
        offsets = [
            np.average(dh - np.interp(z, at, mean), weights=w) for z, dh, w in (each.known for each in good)
        ]
        rises = [Curve.of(each, None).rise for each in good]
        offset = float(np.sqrt(np.sum(np.square(offsets)) / (len(good) - 3)))
        return cls(at, mean, offset, float(np.sqrt(np.mean(np.square(rises)))))


@dataclass(frozen=True)
class Curve:
    """The form of one polygon's curve, from its `low` point up by `span`, and a `rough` fit of its coefficients.

    `rise` is about how much the change differs between its foot and its top, and `bend` the σ of each bend. Beyond the
    heights that were `seen`, it keeps a share of its slope, its `trust`, which is high where it explains the data well.
    """

    low: float
    span: float
    seen: tuple[float, float]
    region: Region | None = None
    rise: float = 0.0
    bend: float = 0.0
    trust: float = 1.0
    rough: Array | None = None

    @classmethod
    def of(cls, profile: Profile, region: Region | None) -> Curve:
        """For one polygon."""
        heights, change, areas = profile.known
        curve = cls(
            float(profile.height[profile.whole > 0].min()), profile.span, (heights.min(), heights.max())
        )
        basis, weights = curve.basis(heights), areas / areas.sum()
        ridge = np.diag([1e-12, 1e-6, *[3e-4] * len(KNOTS), 1, 1])
        inverse = np.linalg.inv((basis * weights) @ basis.T + ridge)
        rough, shown = inverse @ ((basis * weights) @ change), np.sum(1 - (inverse @ ridge).diagonal()[2:])
        # Both are 1 for a straight line that is seen evenly from end to end.
        even, own = min(12 * _variance(basis[1], weights), 1), 12 * _variance(rough @ basis, weights)
        rise = own + (1 - even) * region.rise**2 if region else own / max(even, 0.1)
        bend = (BEND_WORTH * BEND**2 * rise + np.sum(rough[2:] ** 2)) / (BEND_WORTH + shown)
        trust = min(own / (12 * _variance(change, weights) + 1e-30), 1) ** TRUST
        return replace(
            curve, region=region, rise=rise**0.5, bend=float(bend) ** 0.5, trust=trust, rough=rough
        )

    @property
    def priors(self) -> Array:
        """The σ of its coefficients."""
        first = (
            (self.region.offset, SLOPE * self.rise) if self.region else (np.inf, np.inf if self.rise else 0)
        )
        beyond = (1 - self.trust) * SLOPE * self.rise
        return np.maximum([*first, *[self.bend] * len(KNOTS), beyond, beyond], 1e-6)

    def basis(self, heights: Array) -> Array:
        """A constant, a slope, a bend at each knot, which is zero in the middle, and a slope beyond each end."""
        beyond = np.clip((heights - np.clip(heights, *self.seen)) / self.span, -1, 1)
        share = np.clip((heights - self.low) / self.span - (1 - self.trust) * beyond, -0.05, 1.05)
        bends = [np.maximum((share - knot) * np.sign(knot - 0.5), 0) for knot in KNOTS]
        return np.array([np.ones(share.shape), share - 0.5, *bends, beyond.clip(0, 1), beyond.clip(-1, 0)])

    def regional(self, heights: Array) -> Array:
        """The region's curve, or zero."""
        return np.interp(heights, self.region.heights, self.region.change) if self.region else 0 * heights

    def first(self, heights: Array) -> Array:
        """The rough fit."""
        return 0 * heights if self.rough is None else np.tensordot(self.rough, self.basis(heights), 1)

    def at(self, heights: Array, coefficients: Array) -> Array:
        """The whole curve."""
        return self.regional(heights) + np.tensordot(coefficients, self.basis(heights), 1)
