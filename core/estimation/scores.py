"""One bounded summary of the standardised differences, which is all that the variogram needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..grids.grid import Array, Grid, Window, only
from ..grids.sources import Source, cell_sums, factor_for
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..statistics.pairs import Lattice
from ..statistics.robust import dithered, median, nmad, undithered
from .differences import LEAST_PIXELS, StableDifferences

CELLS = 512
LATTICE = 1024
# Cell sums leave out differences beyond this many NMADs. The model's tails account for those.
OUTLIER_NMADS = 4.5


@dataclass(frozen=True)
class Scores:
    """`lattices` hold z = difference / σ, NaN off stable terrain, and `inverses` 1 / σ for each.

    The first is at full resolution. If that is only a sample of the grid, a thinned second one spans it.

    `sums` holds, for cells of `factor` pixels a side and with b = 1 / σ: the count, Σz, Σb, Σb² and
    Σzb. `offset` is the median difference in metres, taken off first, and `spread` the NMAD of z.
    With no precision raster, σ = 1 m.
    """

    grid: Grid
    lattices: tuple[Lattice, ...]
    inverses: tuple[Array, ...]
    sums: Array
    factor: int
    step: float
    offset: float
    spread: float
    mean_variance: float
    standardised: bool

    @property
    def pixels(self) -> int:
        """How many stable pixels there are, outliers aside."""
        return int(self.sums[0].sum())

    @property
    def mean_inverse_variance(self) -> float:
        """The mean of 1 / σ², which turns an unscaled variance in m² into one of z."""
        return float(self.sums[3].sum() / self.sums[0].sum())

    @cached_property
    def extent(self) -> float:
        """The diagonal of stable terrain's bounds, in metres."""
        rows, cols = (np.ptp(np.flatnonzero(self.sums[0].any(axis))) + 1 for axis in (1, 0))
        return float(self.factor * np.hypot(rows * self.grid.dy, cols * self.grid.dx))

    def keeping(self, keep: Callable[[Array, Array], Array]) -> Scores:
        """Only where `keep(rows, columns)` holds."""
        rows, cols = (self.factor * np.arange(size) for size in self.sums.shape[1:])
        lattices = tuple(each.keeping(keep) for each in self.lattices)
        return replace(self, lattices=lattices, sums=self.sums * keep(rows[:, None], cols))


def _inverse(precision: Source | None, window: Window) -> Array:
    if precision is None:
        return np.ones(window.shape, np.float32)
    sigma = precision.read(window).astype(np.float32, copy=False)
    sigma[sigma <= 1e-9] = np.nan
    return 1 / sigma


def standardise(stable: StableDifferences, precision: Source | None, seed: int, monitor: Monitor) -> Scores:
    """Standardise the differences (Hugonnet, eq. 12) and summarise them, in one pass."""
    grid, rng = stable.source.grid, generator(seed, Stream.SCORE_DITHER)
    inverse = np.array([_inverse(precision, each) for each in stable.windows])
    z = dithered(stable.values.astype(np.float32, copy=False), stable.step, rng) * inverse
    valid = np.isfinite(z)
    if precision is not None and valid.sum() < LEAST_PIXELS:
        raise InputError(
            f"'{precision.name}' is positive on only {valid.sum():,} of the stable pixels of "
            f"'{stable.source.name}'; {LEAST_PIXELS} are needed. Use the precision raster made for this difference."
        )
    every = int(valid.sum()) // 200_000 | 1
    values, some = z[valid][::every], inverse[valid][::every]
    # An offset in metres, divided by a σ that varies, would pass for noise. So it goes first.
    offset = median(values / some)
    z -= offset * inverse
    spread = nmad(values - offset * some)
    if not spread > 1e-6 * abs(offset) * median(some):
        raise InputError(
            f"'{stable.source.name}' is the same on most stable pixels, so it shows no error to measure. "
            "Mask any flattened water, and use two independent DEMs."
        )
    lattices, inverses = [Lattice(z, grid.dx, grid.dy, np.array(stable.windows)[:, :2])], [inverse]
    stride = factor_for(grid, LATTICE) if stable.windows != [grid.whole] else 0
    if stride:
        thinned = np.full((2, 1, -(-grid.rows // stride), -(-grid.cols // stride)), np.nan, np.float32)
        lattices.append(
            Lattice(thinned[0], stride * grid.dx, stride * grid.dy, np.zeros((1, 2), int), stride)
        )
        inverses.append(thinned[1])

    def layers(window: Window) -> Sequence[Array]:
        b = _inverse(precision, window) if stride else inverse[0][window.slices]
        z = ((stable.source.read(window) if stride else stable.values[0][window.slices]) - offset) * b
        if stride:
            picked = np.array(
                [each[-window.row % stride :: stride, -window.col % stride :: stride] for each in (z, b)]
            )
            rng = generator(seed, Stream.SCORE_DITHER, window.row, window.col)
            picked[0] += dithered(picked[0] * 0, stable.step, rng) * picked[1]
            place = Window(-(-window.row // stride), -(-window.col // stride), *picked.shape[1:])
            thinned[(slice(None), 0, *place.slices)] = picked
        used = np.abs(z) < OUTLIER_NMADS * spread
        z, b = only(z, used), only(b, used)
        return used, z, b, b * b, z * b

    factor = factor_for(grid, CELLS)
    return Scores(
        grid, tuple(lattices), tuple(inverses), cell_sums(grid, layers, factor, monitor), factor, stable.step, offset,
        spread=float(np.sqrt(undithered(spread**2, stable.step * median(some)))),
        mean_variance=float(np.mean(some.astype(float) ** -2)),
        standardised=precision is not None,
    )  # fmt: skip
