"""The pixel size that errors were measured on, and how pixels of another size overlap those."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array, Grid

# A ratio of pixel sizes this near a whole number is taken as that number, with the pixels' edges aligned.
WHOLE = 0.04
# A nominal size stands for pixels this many times larger or smaller, as reprojection leaves them.
NOMINAL = 1.2


class Support(NamedTuple):
    """A pixel's width and height in metres; zero for points.

    A `nominal` one is known only as one number, as SRTM's 30 m is, whose pixels are 21 × 31 m in the Alps.

    >>> Support(30, 30, nominal=True).matches(Support(21, 31)), Support(30, 30).matches(Support(21, 31))
    (True, False)
    """

    east: float
    north: float
    nominal: bool = False

    @classmethod
    def of(cls, grid: Grid) -> Support:
        """The grid's pixel."""
        return cls(float(f"{grid.dx:.6g}"), float(f"{grid.dy:.6g}"))

    def __str__(self) -> str:
        return f"{self.east:.3g} m" if self.east == self.north else f"{self.east:.3g} × {self.north:.3g} m"

    def matches(self, other: Support) -> bool:
        """Whether the two are one pixel size, for all that can be told."""
        if self.nominal:
            return min(other[:2]) / NOMINAL <= self.east <= max(other[:2]) * NOMINAL
        if other.nominal:
            return other.matches(self)
        return snapped(other.east / self.east) == snapped(other.north / self.north) == 1


POINT = Support(0.0, 0.0)


def snapped(ratio: float) -> float | None:
    """The whole number, or one over a whole number, that a ratio stands for."""
    larger = max(ratio, 1 / ratio)
    return None if abs(larger - round(larger)) > WHOLE else round(larger) ** (1 if ratio >= 1 else -1)


@lru_cache(maxsize=32)
def lag_shares(ratio: float, count: int, step: float = 0.0) -> tuple[Array, Array]:
    """Along one axis: lags between old pixels, and how the pairs under two new pixels spread over them.

    A new pixel is the area-weighted mean of the old ones, and `ratio` times as wide. Row k of the matrix is for
    new pixels k apart, or k times `step` old ones, and sums to 1. Long lags are gathered in narrow groups.

    >>> lag_shares(2, 2)[1] * 4
    array([[2., 2., 0., 0.],
           [0., 1., 2., 1.]])
    """
    blur, ratio = 0 if snapped(ratio) else min(ratio, 1), snapped(ratio) or ratio
    wide = max(ratio, 1)
    apart, starts = (step or ratio) * np.arange(count)[:, None], [0]
    while starts[-1] < apart[-1, 0] + wide + blur:
        starts.append(starts[-1] + max(1, min(starts[-1] // 24, int(ratio) // 3)))

    def bump(x: Array) -> Array:
        return np.maximum(blur - np.abs(x), 0) ** 3 / (6 * blur**2)

    def overlap(x: Array) -> Array:
        # Two boxes overlap as a tent. Edges that fall anywhere round its three corners.
        tent = np.maximum(wide - np.abs(x), 0)
        return (tent + bump(x + wide) - 2 * bump(x) + bump(x - wide) if blur else tent) / wide**2

    lags = np.arange(starts[-1])
    shares = overlap(lags - apart) + overlap(lags + apart) * (lags > 0)
    return (np.array(starts[:-1]) + np.array(starts[1:]) - 1) / 2, np.add.reduceat(
        shares, starts[:-1], axis=1
    )
