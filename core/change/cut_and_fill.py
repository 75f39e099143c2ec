"""A polygon's gain and loss apart, with noise in neither.

Pixels, then ever larger squares of those that remain, get a sign where their mean stands out from its error. Each sign
is summed as measured, with no threshold taken off. What never stands out goes whole to the side of its net sum.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..grids.grid import TILE, Array, Window, block_sums, known
from ..grids.shapes import Shape
from ..grids.sources import by_cells
from ..model.components import block_covariance
from ..model.errors import Errors
from ..runtime.monitor import Monitor

# Of the squares that get a sign, this share may get it by chance (Benjamini and Hochberg), at each size.
FALSE_SIGNS = 0.003
# The variance of what remains must exceed the model's by this factor, beyond chance, to count as hidden change.
HIDDEN = 1.3
SIDES = 2 ** np.arange(TILE.bit_length())
_LEAST_SCORE, _LOG_SIDES = -special.ndtri(FALSE_SIGNS), np.log(SIDES)


class Split(NamedTuple):
    """In m³: the clear gain and loss, each one's σ with the rest, and `hidden` change that cancels in the rest."""

    clear_gain: float = np.nan
    clear_loss: float = np.nan
    gain_error: float = np.nan
    loss_error: float = np.nan
    hidden: float = 0.0

    def of(self, volume: float) -> tuple[float, float, float, float]:
        """Gain, its σ, loss and its σ, which add up to this volume."""
        rest = volume - self.clear_gain - self.clear_loss
        gain, loss = self.clear_gain + max(rest, 0), self.clear_loss + min(rest, 0)
        return (
            gain,
            float(np.hypot(self.gain_error, self.hidden)),
            loss,
            float(np.hypot(self.loss_error, self.hidden)),
        )

    @classmethod
    def of_sum(cls, parts: Sequence[Split], sigmas: Array, sigma: float) -> Split:
        """Of polygons with these σ of volume, and this σ together. Gains and losses are as correlated as those are."""
        gain, loss, *errors, hidden = np.reshape(parts, (-1, 5)).T
        apart, together = np.sum(sigmas**2), np.sum(sigmas) ** 2
        rho = float(np.clip((sigma**2 - apart) / max(together - apart, 1e-300), 0, 1))
        joined = [float(np.sqrt((1 - rho) * np.sum(each**2) + rho * np.sum(each) ** 2)) for each in errors]
        return cls(float(gain.sum()), float(loss.sum()), joined[0], joined[1], float(hidden.sum()))


@dataclass(frozen=True)
class Signs:
    """A polygon on cells of `factor` pixels: the `areas` and `volumes` of its gain, its loss and the rest."""

    shape: Shape
    window: Window
    factor: int
    areas: Array
    volumes: Array
    hidden: float

    def without(self, side: int) -> tuple[Callable[[Window], Array], Window, float]:
        """The polygon less its clear gain (0) or loss (1): pixels' shares, the bounds, and the share of the whole."""
        whole = self.areas.sum(axis=0)
        if not self.areas[side].any():
            return self.shape.shares, self.window, 1.0
        kept = 1 - self.areas[side] / np.maximum(whole, 1e-300)
        kept[(kept < 1e-9) | (whole == 0)] = 0
        rows, cols = np.nonzero(kept)

        def shares(window: Window) -> Array:
            down, across = (
                np.clip((each - start) // self.factor, 0, size - 1).astype(np.intp)
                for each, start, size in zip(window.centres, self.window[:2], kept.shape)
            )
            return self.shape.shares(window) * kept[down][:, across]

        if not len(rows):
            return shares, Window(0, 0, 0, 0), 0.0
        box = np.array([rows.min(), cols.min(), np.ptp(rows) + 1, np.ptp(cols) + 1]) * self.factor
        bounds = Window(*box.tolist()).moved(*self.window[:2]).clipped(self.window)
        return shares, bounds, float(np.sum(kept * whole) / whole.sum())


def _threshold(scores: Array) -> float:
    """The least score of one sign that counts."""
    high = scores[scores > _LEAST_SCORE]
    if not len(high):
        return np.inf
    high = -np.sort(-high)
    passed = np.flatnonzero(special.ndtr(-high) <= FALSE_SIGNS * np.arange(1, len(high) + 1) / len(scores))
    return float(high[passed[-1]]) if len(passed) else np.inf


class Classifier:
    """For one difference and its errors. Safe in any thread."""

    def __init__(self, errors: Errors) -> None:
        self._errors, grid = errors, errors.data.grid
        self._variances = [
            np.log(
                [
                    max(block_covariance(part, grid.dx, grid.dy, side, 1, 1).item(), 1e-30)
                    for side in SIDES.tolist()
                ]
            )
            for part in errors.parts
        ]

    def _scores(self, count: Array, total: Array, gain: Array) -> tuple[Array, Array]:
        """Of means over so many pixels, taken as a square: how many σ they are, and that σ."""
        size = np.log(np.maximum(count, 1)) / 2
        scaled, unscaled = (np.exp(np.interp(size, _LOG_SIDES, each)) for each in self._variances)
        sigma = np.sqrt(scaled * (gain / count) ** 2 + unscaled + 1e-30)
        return total / count / sigma, sigma

    def _signs(self, layers: Array) -> Array:
        """Each pixel's sign, or 0, from its share and that times its value and its gain."""
        found = []
        while layers[0].any():
            sign, there = np.zeros(layers.shape[1:], np.int8), layers[0] > 0
            scores = self._scores(*layers[:, there])[0]
            sign[there] = 1 * (scores >= _threshold(scores)) - (-scores >= _threshold(-scores))
            found.append(sign)
            if sign.size == 1:
                break
            layers = block_sums(layers * (sign == 0), 2)
        for finer, coarser in zip(found[-2::-1], found[:0:-1]):
            finer += (finer == 0) * coarser.repeat(2, 0).repeat(2, 1)[: len(finer), : finer.shape[1]]
        return found[0] if found else np.zeros(layers.shape[1:], np.int8)

    def _hidden(self, layers: Array) -> float:
        """The mean gain, and loss, in metres, that cancel in the rest, if it varies more than its errors do."""
        most = 0.0
        while np.count_nonzero(layers[0]) >= 12:
            count, total, gain = layers[:, layers[0] > 0]
            mean = float(total.sum() / count.sum())
            scores, sigma = self._scores(count, total - mean * count, gain)
            ratio, samples = np.average(scores**2, weights=count), count.sum() ** 2 / np.sum(count**2)
            if ratio > HIDDEN * (1 + 3 * (2 / samples) ** 0.5):
                spread = float(np.sqrt(ratio - 1) * np.average(sigma, weights=count))
                # What a normal distribution holds on the far side of zero.
                tail = spread * np.exp(-0.5 * (mean / spread) ** 2) / (2 * np.pi) ** 0.5
                most = max(most, float(tail - abs(mean) * special.ndtr(-abs(mean) / spread)))
            layers = block_sums(layers, 2)
        return most

    def _tile(self, shape: Shape, factor: int, tile: Window) -> Array:
        values, valid = known(self._errors.data.read(tile))
        shares = shape.shares(tile) * valid
        layers = np.array([shares, shares * values, shares * known(self._errors.gain(tile, shares > 0))[0]])
        signs, areas = self._signs(layers), shares * self._errors.data.grid.pixel_area(tile)
        parts = [areas * (signs == each) for each in (1, -1, 0)]
        hidden = self._hidden(layers * (signs == 0)) * parts[2]
        return block_sums(np.array([*parts, *(each * values for each in parts), hidden]), factor)

    def classify(self, shape: Shape, monitor: Monitor) -> Signs:
        """Of a shape that lies on the grid."""
        window = shape.window.clipped(self._errors.data.grid.whole)
        factor = 2 ** int(np.ceil(np.log2(max(max(window.shape) / TILE, 1))))
        sums = by_cells(window, partial(self._tile, shape, factor), factor, monitor)
        return Signs(shape, window, factor, sums[:3], sums[3:6].sum(axis=(1, 2)), float(sums[6].sum()))
