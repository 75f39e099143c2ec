"""The one covariance: a sum of components, at a lag of so many metres east and north."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ..grids.grid import Array
from ..grids.resample import interpolate
from ..runtime.blas import product
from ..runtime.errors import InputError
from ..runtime.wording import rounded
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

    A component with a direction has its range along the `azimuth`, in degrees clockwise from the grid's north, and
    `ratio` times that range across it. With a `wavelength` in metres it is a wave, whose crests run along the azimuth.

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
    azimuth: float = field(default=0.0, repr=False)
    ratio: float = field(default=1.0, repr=False)
    wavelength: float = field(default=0.0, repr=False)

    def __post_init__(self) -> None:
        if self.model not in SHAPES:
            raise InputError(f"'model' is '{self.model}'. Use one of: {', '.join(SHAPES)}.")
        for key in ("range", "variance", "in_precision", "wavelength"):
            if not 0 <= getattr(self, key) < np.inf:
                raise InputError(f"'{key}' is {getattr(self, key)}. Give a number, zero or more.")
        if self.range == 0 and self.model != "nugget":
            raise InputError(f"'range' of a {self.model} component is 0. Give it in metres.")
        if not (0 < self.ratio <= 1 and np.isfinite(self.azimuth)):
            raise InputError(
                f"'ratio' is {self.ratio} and 'azimuth' {self.azimuth}. Give the short range over the long one, "
                "and the long one's direction in degrees."
            )
        if self.directed and (self.model == "nugget" or self.pixels):
            raise InputError(
                "A nugget or a resampled component has no direction. Remove 'ratio' and 'wavelength'."
            )

    @property
    def directed(self) -> bool:
        """Whether it differs with direction."""
        return self.ratio != 1 or self.wavelength > 0

    @property
    def finest(self) -> float:
        """In metres: the shortest distance over which it changes altogether."""
        return min(self.range * self.ratio, self.wavelength / 2 or np.inf)

    @property
    def heading(self) -> str:
        """Its direction in words; empty if it has none."""
        parts = [f"{self.ratio:.2g} times as far across"] * (self.ratio != 1)
        parts += [f"waves {rounded(self.wavelength)} m long"] * bool(self.wavelength)
        return ", ".join([f"along {self.azimuth:.0f}°", *parts]) if parts else ""

    def axes(self, east: Array, north: Array | float) -> tuple[Array, Array]:
        """Lags along the azimuth and across it."""
        sin, cos = np.sin(np.radians(self.azimuth)), np.cos(np.radians(self.azimuth))
        return east * sin + north * cos, east * cos - north * sin

    @property
    def reach(self) -> float:
        """The distance in metres beyond which it adds nothing."""
        return _REACH[self.model] * self.range + sum(max(each[:2]) for each in self.pixels)

    @property
    def limit(self) -> float:
        """The distance in metres beyond which it is zero, even to the last digit."""
        return self.reach * (1 if self.model == "spherical" and not self.pixels else 3)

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
        if self.directed:
            return self._directed_on(old, new)
        *pixels, last = self.pixels or (Support(*old[:2]),)
        # Splitting pixels loses nothing, so later means may as well be taken from before the split.
        pixels.append(
            Support(max(last.east, pixels[-1].east), max(last.north, pixels[-1].north)) if pixels else last
        )
        chain = (*pixels, Support(*new[:2]))
        return replace(
            self.original.times(float(_table(self.model, self.range, chain)[0][0, 0])), pixels=chain
        )

    def _directed_on(self, old: Support, new: Support) -> Component:
        """It keeps its direction while the pixels resolve it. Beyond that, it is a round one of the same area."""
        side = max(new[:2])
        if side > self.range * self.ratio:
            return replace(self, range=self.range * self.ratio**0.5, ratio=1.0, wavelength=0.0).resampled(
                old, new
            )
        factor = max(round(side / max(old[:2])), 1)
        return replace(self, variance=float(block_covariance([self], *old[:2], factor, 1, 1)[0, 0]))


def covariance(components: Iterable[Component], east: Array, north: Array | float = 0.0) -> Array:
    """Σ variance · ρ in m², at lags in metres, which broadcast. With one argument, that is a distance."""
    distance = np.sqrt(np.square(east, dtype=float) + np.square(north, dtype=float))
    total = np.zeros(distance.shape)
    for each in components:
        if each.directed:
            along, across = each.axes(east, north)
            rho = correlation(each.model, np.hypot(along, across / each.ratio), each.range)
            rho *= np.cos(2 * np.pi * across / each.wavelength) if each.wavelength else 1
        else:
            rho = correlation(each.model, distance, each.range)
        if each.pixels:
            rho = _averaged(each, np.array(rho), *np.broadcast_arrays(np.abs(east), np.abs(north)))
        total += each.variance * rho
    return total


def round_covariance(components: Sequence[Component], distance: Array) -> Array:
    """The mean over all directions, which is what a variogram shows."""
    angles = np.linspace(0, np.pi, 36 if any(each.directed for each in components) else 1, endpoint=False)
    return covariance(
        components, np.multiply.outer(distance, np.cos(angles)), np.multiply.outer(distance, np.sin(angles))
    ).mean(axis=-1)


def _quadrants(
    components: Sequence[Component], spacing: tuple[float, float], factor: int, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """`block_covariance` to the south-east, and to the south-west."""
    (down, row_shares), (across, col_shares) = (
        lag_shares(factor, size) if factor != 1 else (np.arange(size), None) for size in shape
    )
    signs = (-1, 1) if any(each.directed for each in components) else (1,)
    tables = [
        covariance(components, across * spacing[0], sign * down[:, None] * spacing[1]) for sign in signs
    ]
    if row_shares is not None and col_shares is not None:
        tables = [product(row_shares, each, col_shares.T) for each in tables]
    return tables[0], tables[-1]


def block_covariance(
    components: Sequence[Component], dx: float, dy: float, factor: int, rows: int, cols: int
) -> Array:
    """Covariance between the means of two full blocks, 0 to `rows` − 1 and `cols` − 1 blocks apart.

    It is the mean over the two diagonals, which is all that weights with a mirror symmetry feel.
    """
    first, second = _quadrants(components, (dx, dy), factor, (rows, cols))
    return first if first is second else (first + second) / 2


def signed_covariance(
    components: Sequence[Component], dx: float, dy: float, factor: int, rows: int, cols: int
) -> Array:
    """The same for every lag south and east, from 1 − `rows` and 1 − `cols` on. Lag zero is at the centre."""
    first, second = _quadrants(components, (dx, dy), factor, (rows, cols))
    down, across = np.arange(1 - rows, rows), np.arange(1 - cols, cols)
    even, odd = (each[np.abs(down)][:, np.abs(across)] for each in (first + second, first - second))
    return (even + odd * np.outer(np.sign(down), np.sign(across))) / 2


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
