"""The one covariance: a sum of components, at a lag of so many metres east and north."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ..grids.grid import Array
from ..grids.resample import interpolate
from ..runtime.errors import InputError
from .support import Support, lag_shares

SHAPES = ("nugget", "gaussian", "exponential", "spherical")
# Beyond this many ranges, a component holds under 0.01% of the integral of its covariance.
_REACH = {"nugget": 0.0, "gaussian": 1.6, "exponential": 4.0, "spherical": 1.0}
# Averaging is worked out to this many of the larger pixels, and fades over the outer half: it changes little there.
AVERAGED_LAGS = 16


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

    With `pixels`, the shape holds on pixels of the first size, which were resampled to each later one.
    `variance` is then that of the last.

    >>> blocks = Component("nugget", 0, 1.0).resampled(Support(10, 10), Support(40, 5))
    >>> blocks.variance, blocks.correlation(np.array([0, 40, 0]), np.array([0, 0, 5]))
    (0.25, array([1. , 0. , 0.5]))
    """

    model: str
    range: float
    variance: float
    scaled: bool = True
    in_precision: float = 1.0
    # Out of the repr, which the fingerprint in model files is taken of.
    pixels: tuple[Support, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.model not in SHAPES:
            raise InputError(f"'model' is '{self.model}'. Use one of: {', '.join(SHAPES)}.")
        for key in ("range", "variance", "in_precision"):
            if not 0 <= getattr(self, key) < np.inf:
                raise InputError(f"'{key}' is {getattr(self, key)}. Give a number, zero or more.")
        if self.range == 0 and self.model != "nugget":
            raise InputError(f"'range' of a {self.model} component is 0. Give it in metres.")

    @property
    def reach(self) -> float:
        """The distance in metres beyond which it adds nothing."""
        return _REACH[self.model] * self.range + sum(max(each[:2]) for each in self.pixels)

    @property
    def original(self) -> Component:
        """As it was before any resampling."""
        kept = _table(self.model, self.range, self.pixels)[0][0, 0] if self.pixels else 1
        return replace(self, variance=float(self.variance / kept), pixels=())

    def correlation(self, east: Array, north: Array | float = 0.0) -> Array:
        """Correlation at lags in metres, which broadcast."""
        return covariance([replace(self, variance=1.0)], east, north)

    def times(self, factor: float) -> Component:
        """With its variance multiplied."""
        return replace(self, variance=self.variance * factor)

    def resampled(self, old: Support, new: Support) -> Component:
        """What area-weighted means over `new` pixels make of it, if it holds on `old` ones."""
        *pixels, last = self.pixels or (Support(*old[:2]),)
        # Splitting pixels loses nothing, so later means may as well be taken from before the split.
        pixels.append(
            Support(max(last.east, pixels[-1].east), max(last.north, pixels[-1].north)) if pixels else last
        )
        chain = (*pixels, Support(*new[:2]))
        return replace(
            self.original.times(float(_table(self.model, self.range, chain)[0][0, 0])), pixels=chain
        )


def covariance(components: Iterable[Component], east: Array, north: Array | float = 0.0) -> Array:
    """Σ variance · ρ in m², at lags in metres, which broadcast. With one argument, that is a distance."""
    distance = np.sqrt(np.square(east, dtype=float) + np.square(north, dtype=float))
    total = np.zeros(distance.shape)
    for each in components:
        rho = correlation(each.model, distance, each.range)
        if each.pixels:
            rho = _averaged(each, np.array(rho), *np.broadcast_arrays(np.abs(east), np.abs(north)))
        total += each.variance * rho
    return total


def block_covariance(
    components: Iterable[Component], dx: float, dy: float, factor: int, rows: int, cols: int
) -> Array:
    """Covariance between the means of two full blocks, 0 to `rows` − 1 and `cols` − 1 blocks apart."""
    (down, row_shares), (across, col_shares) = lag_shares(factor, rows), lag_shares(factor, cols)
    return row_shares @ covariance(components, across * dx, down[:, None] * dy) @ col_shares.T


@lru_cache(maxsize=64)
def _table(shape: str, range_: float, pixels: tuple[Support, ...]) -> tuple[Array, float, float]:
    """The covariance on the last of these pixels, if the first have unit variance, and its steps east and north."""
    before, axes = Component(shape, range_, 1.0), []
    if len(pixels) > 2:
        before = replace(before, variance=_table(shape, range_, pixels[:-1])[0][0, 0], pixels=pixels[:-1])
    for old, new in zip(pixels[-2][:2], pixels[-1][:2]):
        step = max(new, old / 16)
        lags, shares = lag_shares(
            new / old, round(AVERAGED_LAGS * max(old, new) / step) + 1, (step > new) / 16
        )
        axes.append((lags * old, shares, step))
    (east, across, width), (north, down, height) = axes
    return down @ covariance([before], east, north[:, None]) @ across.T, width, height


def _averaged(component: Component, rho: Array, east: Array, north: Array) -> Array:
    """A resampled component's correlation, from that of its shape at the same lags."""
    table, width, height = _table(component.model, component.range, component.pixels)
    outward = np.maximum(north / height / (table.shape[0] - 1), east / width / (table.shape[1] - 1))
    near = outward < 1
    found = interpolate(table, north[near] / height, east[near] / width, cubic=False)
    rho[near] += (found - rho[near]) * np.minimum(2 - 2 * outward[near], 1)
    return rho / table[0, 0]
