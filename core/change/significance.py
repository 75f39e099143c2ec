"""Which pixels changed by more than their noise, and the gains and losses among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..grids.grid import Array, Window
from ..grids.shapes import Shape, coverage
from ..grids.sources import Sink
from ..model.errors import Errors
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..statistics.robust import normal_quantile

# What `Budget.sums` holds, as output fields: m², m², m², then m³.
FIELDS = (
    "valid_m2",
    "gain_m2",
    "loss_m2",
    "gain_vol",
    "loss_vol",
    "net_vol",
    "gain_raw",
    "loss_raw",
    "net_raw",
)


@dataclass(frozen=True)
class Budget:
    """Gains and losses on a difference, beyond a threshold of σ and without one. Losses are negative."""

    errors: Errors
    confidence: float

    def _read(self, window: Window) -> tuple[Array, Array, Array]:
        """The difference, its size in σ, and where that is significant. Without a σ, a pixel counts only as raw."""
        change = self.errors.data.read(window)
        size = np.abs(change) / np.maximum(self.errors.sigma(window, np.isfinite(change)), 1e-12)
        return change, size, size > normal_quantile(self.confidence)

    def _sums(self, change: Array, significant: Array, weights: Array) -> Array:
        weights = weights * np.isfinite(change)
        volume = weights * np.nan_to_num(change)
        gain, loss = volume > 0, volume < 0
        areas = [weights[where].sum() for where in (gain & significant, loss & significant)]
        volumes = [
            volume[where].sum() for where in (gain & significant, loss & significant, significant, gain, loss)
        ]
        return np.array([weights.sum(), *areas, *volumes, volume.sum()])

    def write(self, thresholded: Sink | None, probability: Sink | None, monitor: Monitor) -> dict[str, float]:
        """Write the rasters, and return the `FIELDS` of the whole grid.

        The probability is erf(|Δh| / σ√2): the confidence level at which a change becomes significant.
        """
        grid, total = self.errors.data.grid, np.zeros(len(FIELDS))

        def work(tile: Window) -> tuple[Array, Array, Array]:
            change, size, significant = self._read(tile)
            sums = self._sums(change, significant, grid.pixel_area(tile))
            return np.where(significant, change, np.nan), special.erf(size * 0.5**0.5), sums

        tiles = grid.whole.tiles()
        for tile, (*layers, sums) in zip(tiles, run_pieces(work, tiles, monitor)):
            total += sums
            for sink, values in zip((thresholded, probability), layers):
                if sink is not None:
                    sink.write(tile, values)
        return dict(zip(FIELDS, total.tolist()))

    def by_shape(self, shapes: Sequence[Shape | None], monitor: Monitor) -> dict[str, list[float]]:
        """The `FIELDS` of each shape; NaN where it has no valid pixel."""
        grid = self.errors.data.grid
        pieces = [
            (n, shape, tile)
            for n, shape in enumerate(shapes)
            if shape
            for tile in shape.window.clipped(grid.whole).tiles()
        ]

        def work(piece: tuple[int, Shape, Window]) -> Array:
            _, shape, tile = piece
            change, _, significant = self._read(tile)
            return self._sums(change, significant, coverage(shape.edges, tile) * grid.pixel_area(tile))

        table = np.zeros((len(shapes), len(FIELDS)))
        for (n, _, _), sums in zip(pieces, run_pieces(work, pieces, monitor)):
            table[n] += sums
        table[table[:, 0] == 0] = np.nan
        return dict(zip(FIELDS, table.T.tolist()))
