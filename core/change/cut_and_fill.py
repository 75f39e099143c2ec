"""A polygon's gain and loss apart, with noise in neither.

Pixels, then ever larger squares of those that remain, get a sign where their mean stands out from its error. Each sign
is summed as measured, with no threshold taken off. What never stands out goes whole to the side of its net sum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..grids.grid import TILE, Array, Window, block_sums, summed
from ..grids.shapes import Shape
from ..grids.sources import by_cells
from ..grids.stacks import Shares
from ..model.components import block_covariance
from ..model.errors import Errors
from ..runtime.monitor import Monitor
from .pixels import Pixels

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
        return gain, math.hypot(self.gain_error, self.hidden), loss, math.hypot(self.loss_error, self.hidden)

    @classmethod
    def of_sum(cls, parts: Sequence[Split], sigmas: Array, sigma: float) -> Split:
        """Of polygons with these σ of volume, and this σ together. Gains and losses are as correlated as those are."""
        gain, loss, *errors, hidden = np.reshape(parts, (-1, 5)).T
        apart, together = np.sum(sigmas**2), np.sum(sigmas) ** 2
        rho = float(np.clip((sigma**2 - apart) / max(together - apart, 1e-300), 0, 1))
        joined = [float(np.sqrt((1 - rho) * np.sum(each**2) + rho * np.sum(each) ** 2)) for each in errors]
        return cls(float(gain.sum()), float(loss.sum()), joined[0], joined[1], float(hidden.sum()))


class Part(NamedTuple):
    """Of a polygon: its pixels' shares, their bounds, and its share of the whole."""

    shares: Shares
    window: Window
    share: float


@dataclass(frozen=True)
class Signs:
    """A polygon on cells of `factor` pixels: the `areas` and `volumes` of its gain, its loss and the rest."""

    shape: Shape
    window: Window
    factor: int
    areas: Array
    volumes: Sequence[float]
    hidden: float

    def without(self, side: int) -> Part:
        """The polygon less its clear gain (0) or loss (1)."""
        if not self.areas[side].any():
            return Part(self.shape.shares, self.window, 1.0)
        if not (self.areas[2].any() or self.areas[1 - side].any()):
            return Part(self.shape.shares, Window(0, 0, 0, 0), 0.0)
        whole = self.areas.sum(axis=0)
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
            return Part(shares, Window(0, 0, 0, 0), 0.0)
        box = np.array([rows.min(), cols.min(), np.ptp(rows) + 1, np.ptp(cols) + 1]) * self.factor
        bounds = Window(*box.tolist()).moved(*self.window[:2]).clipped(self.window)
        return Part(shares, bounds, float(np.sum(kept * whole) / whole.sum()))


def _standing_out(scores: Array, counts: Array) -> Array:
    """The scores that count as positive, in each layer of a stack that holds so many."""
    places = np.flatnonzero(scores > _LEAST_SCORE)
    layer, high = places // scores[0].size, scores.take(places)
    # Those that would pass even as a layer's highest need no sorting.
    least = -special.ndtri(FALSE_SIGNS / np.maximum(counts, 1))
    sure = high >= least[layer]
    above, layer, high = np.bincount(layer[sure], minlength=len(scores)), layer[~sure], high[~sure]
    order = np.lexsort((-high, layer))
    layer, high = layer[order], high[order]
    ranks = above[layer] + np.arange(1, len(layer) + 1) - np.searchsorted(layer, layer)
    passed = special.ndtr(-high) <= FALSE_SIGNS * ranks / counts[layer]
    np.minimum.at(least, layer[passed], high[passed])
    return scores >= least[:, None, None]


def _nonzero(stack: Array) -> Array:
    return np.array([np.count_nonzero(stack)]) if len(stack) == 1 else np.count_nonzero(stack, axis=(1, 2))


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

    def _sigma(self, count: Array | float, gain: Array) -> Array:
        """Of means over so many pixels, taken as a square, with this mean gain."""
        size = np.log(np.maximum(count, 1)) / 2
        scaled, unscaled = (np.exp(np.interp(size, _LOG_SIDES, each)) for each in self._variances)
        return np.sqrt(scaled * gain**2 + (unscaled + 1e-30))

    def _means(self, layers: Array) -> tuple[Array, Array]:
        """Of squares, from their count and their sums of values and of gains: each mean, and its σ."""
        count, full = layers[0], float(layers[0].max())
        mean, gain = layers[1:] / (count + (count == 0))
        # Most squares are full, or empty.
        sigma, partly = self._sigma(full, gain), (count > 0) & (count < (1 - 1e-9) * full)
        sigma[partly] = self._sigma(count[partly], gain[partly])
        return mean, sigma

    def _signs(self, layers: Array) -> Array:
        """Each pixel's sign, or 0, from stacks of its share and of that times its value and its gain."""
        found = []
        while layers[0].any():
            scores, tested = np.divide(*self._means(layers)), _nonzero(layers[0])
            sign = _standing_out(scores, tested).astype(np.int8) - _standing_out(-scores, tested)
            found.append(sign)
            if sign[0].size == 1:
                break
            layers = block_sums(layers * (sign == 0) if sign.any() else layers, 2)
        for finer, coarser in zip(found[-2::-1], found[:0:-1]):
            finer += (finer == 0) * coarser.repeat(2, 1).repeat(2, 2)[:, : finer.shape[1], : finer.shape[2]]
        return found[0] if found else np.zeros(layers.shape[1:], np.int8)

    def _hidden(self, layers: Array) -> Array:
        """The mean gain, and loss, in metres, that cancel in each rest, if it varies more than its errors do."""
        most, pixels = np.zeros(layers.shape[1]), np.maximum(layers[0].sum(axis=(1, 2)), 1e-300)
        means = layers[1].sum(axis=(1, 2)) / pixels
        while (enough := _nonzero(layers[0]) >= 12).any():
            count, (own, sigma) = layers[0], self._means(layers)
            ratios = summed(((own - means[:, None, None]) / sigma) ** 2, count) / pixels
            for n in np.flatnonzero(
                enough & (ratios > HIDDEN * (1 + 3 * np.sqrt(2 * summed(count, count)) / pixels))
            ):
                spread = np.sqrt(ratios[n] - 1) * summed(sigma[n], count[n]) / pixels[n]
                # What a normal distribution holds on the far side of zero.
                tail = spread * np.exp(-0.5 * (means[n] / spread) ** 2) / (2 * np.pi) ** 0.5
                most[n] = max(most[n], tail - abs(means[n]) * special.ndtr(-abs(means[n]) / spread))
            layers = block_sums(layers, 2)
        return most

    def _parted(self, pixels: Pixels) -> tuple[Array, Array]:
        """Stacks of the areas of gain, loss and the rest; and for each layer, their volumes and the hidden one."""
        _, shares, areas, values, gain = pixels
        layers = np.array([shares, shares * values, shares if gain is None else shares * gain])
        signs = self._signs(layers)
        parts = areas * np.array([signs == each for each in (1, -1, 0)])
        hidden = self._hidden(layers * (signs == 0) if signs.any() else layers) * parts[2].sum(axis=(1, 2))
        return parts, np.column_stack([*summed(parts, values), hidden])

    def classify(self, shape: Shape, monitor: Monitor) -> Signs:
        """Of a shape that lies on the grid."""
        window, volumes = shape.window.clipped(self._errors.data.grid.whole), {}
        factor = 2 ** int(np.ceil(np.log2(max(max(window.shape) / TILE, 1))))

        def areas(tile: Window) -> Array:
            parts, (volumes[tile],) = self._parted(Pixels.in_window(self._errors, shape.shares, tile))
            return block_sums(parts[:, 0], factor)

        cells = by_cells(window, areas, factor, monitor)
        *sums, hidden = np.sum([volumes[tile] for tile in sorted(volumes)], axis=0).tolist()
        return Signs(shape, window, factor, cells, sums, hidden)

    def classify_each(self, shapes: Sequence[Shape], pixels: Pixels) -> list[Signs]:
        """Of the shapes of a stack."""
        parts, volumes = self._parted(pixels)
        return [
            Signs(shape, window, 1, parts[:, n, : window.rows, : window.cols], sums, hidden)
            for n, (shape, window, (*sums, hidden)) in enumerate(
                zip(shapes, pixels.windows, volumes.tolist())
            )
        ]
