"""Long ranges that differ with direction, and waves, where the cell means show them.

The round components are the start. A direction or a wave stays only if it raises the means' restricted likelihood by
far more than chance would.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from ..grids.grid import Array
from ..model.components import Component
from ..runtime.monitor import Monitor
from .cells import Cells

LEAST_CELLS = 100
# Twice the log-likelihood that a direction or a wave must gain, beyond what tuning the round components does.
EVIDENCE = 30.0
# Worth a trial: semivariances that differ by this factor between directions, and a wave with this share of the cells'
# variance and this many times the median power of its ring.
CONTRAST, WAVE_SHARE, WAVE_CONTRAST = 1.6, 0.08, 15.0
LEAST_RATIO, ROUNDS = 0.03, 5
# Lags in cells, south and east, that the semivariances are compared at.
_LAGS = np.array([(0, 2), (1, 2), (1, 1), (2, 1), (2, 0), (2, -1), (1, -1), (1, -2)])

Model = tuple[Component, ...]


def _stretch(image: Array, sides: Array) -> tuple[float, float] | None:
    """The azimuth along which the map varies least, and a first guess at the ratio; None if it is nearly round."""
    padded, (rows, cols) = np.pad(image, 2, constant_values=np.nan), image.shape
    jumps = [np.abs(padded[2 + r : 2 + r + rows, 2 + c : 2 + c + cols] - image) for r, c in _LAGS]
    if min(np.isfinite(each).sum() for each in jumps) < 30:
        return None
    south, east = (_LAGS * sides).T
    azimuths, found = np.arctan2(east, -south), np.log([np.nanmean(each) ** 2 + 1e-300 for each in jumps])
    design = np.column_stack(
        [np.cos(2 * azimuths), np.sin(2 * azimuths), np.log(np.hypot(south, east)), 1 + 0 * east]
    )
    cos, sin = np.linalg.lstsq(design, found, rcond=None)[0][:2]
    contrast = float(np.exp(2 * np.hypot(cos, sin)))
    return (
        (float(np.degrees(np.arctan2(-sin, -cos)) / 2), max(1 / contrast, 0.15))
        if contrast > CONTRAST
        else None
    )


def strongest_wave(cells: Cells) -> tuple[float, float, float] | None:
    """The length, the crests' azimuth and the share of the variance of a wave far above the others of its length."""
    image = np.nan_to_num(cells.image())
    side = 4 * max(image.shape)
    power = np.abs(fft.rfft2(image, (side, side))) ** 2
    down, across = np.broadcast_arrays(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
    rings = np.hypot(down, across) * min(image.shape)
    # Under two cycles across the scene, there are too few directions to compare.
    peak = np.unravel_index(np.argmax(power * (rings >= 2)), power.shape)
    share = 2 * power[peak] / len(cells.means) / (np.sum(image**2) + 1e-300)
    if len(cells.means) < LEAST_CELLS or rings[peak] < 2 or share < WAVE_SHARE:
        return None
    if power[peak] < WAVE_CONTRAST * np.median(power[np.abs(rings - rings[peak]) < 0.7]):
        return None
    south, east = np.array([down[peak], across[peak]]) / cells.sides
    return float(1 / np.hypot(south, east)), float(np.degrees(np.arctan2(east, -south)) + 90), float(share)


class _Search:
    """Steps through the parameters of the long components, as long as the likelihood rises."""

    def __init__(self, cells: Cells, longest: float, monitor: Monitor) -> None:
        self._cells, self._longest, self._monitor = cells, longest, monitor
        self._matrix, self._trend = lru_cache(maxsize=12)(cells.covariance), linalg.orth(cells.trend)
        self._likelihoods: dict[Model, float] = {}

    def is_long(self, component: Component) -> bool:
        return component.directed or component.range > self._cells.size

    def likelihood(self, model: Model) -> float:
        """Twice its log."""
        if model not in self._likelihoods:
            self._likelihoods[model] = self._likelihood(model)
        return self._likelihoods[model]

    def _likelihood(self, model: Model) -> float:
        self._monitor.check()
        matrix = np.asarray(sum(self._matrix(replace(each, variance=1.0)) * each.variance for each in model))
        matrix[np.diag_indices_from(matrix)] *= 1.001
        try:
            root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        except linalg.LinAlgError:
            return -np.inf
        white = linalg.solve_triangular(root, np.column_stack([self._trend, self._cells.means]), lower=True)
        *trend, left = np.abs(linalg.qr(white, mode="r")[0].diagonal())
        return float(-2 * np.log([*root.diagonal(), *trend]).sum() - left**2)

    def _steps(self, each: Component, size: float) -> Iterator[list[Component]]:
        # Along a streak, errors may stay alike without end. A limit there would shorten the range across it.
        factors, longest = (1 + size, 1 / (1 + size)), self._longest / each.ratio
        yield [each.times(factor**1.5) for factor in factors]
        yield [replace(each, range=min(each.range * factor, longest)) for factor in factors]
        # Over short distances, only the ratio of the two shows.
        yield [replace(each.times(factor), range=min(each.range * factor, longest)) for factor in factors]
        if each.directed:
            narrow = each.wavelength / each.range if each.wavelength else each.ratio
            yield [
                replace(each, azimuth=each.azimuth + sign * size * 30 * min(narrow, 0.5)) for sign in (1, -1)
            ]
        if each.wavelength:
            yield [replace(each, wavelength=each.wavelength * factor**0.12) for factor in factors]
        elif each.directed:
            ratios = np.clip(each.ratio * np.array(factors), LEAST_RATIO, 1).tolist()
            yield [replace(each, ratio=r, range=each.range * each.ratio / r) for r in ratios]

    def _swept(self, model: Model, size: float) -> Model:
        for index in [n for n, each in enumerate(model) if self.is_long(each)]:
            for kind in range(len(list(self._steps(model[index], size)))):
                steps = [*self._steps(model[index], size), [], []][kind]
                for trial in ((*model[:index], each, *model[index + 1 :]) for each in steps):
                    if self.likelihood(trial) > self.likelihood(model) + 0.5:
                        model = trial
                        break
        return model

    def tuned(self, model: Model, rounds: int) -> Model:
        for size in (1.0, 0.7, 0.4, 0.25, 0.12)[:rounds]:
            before, model = model, self._swept(model, size)
            if self.likelihood(model) > self.likelihood(before) + 4:
                model = self._swept(model, size)
        return model


def _starts(cells: Cells, model: Model, long: Sequence[int]) -> Iterator[Model]:
    if wave := strongest_wave(cells):
        length, azimuth, share = wave
        variance, scaled = sum(model[n].variance for n in long), model[long[-1]].scaled
        for share_, cycles in ((min(share * 1.5, 0.9), 4), (0.9, 4), (min(share * 1.2, 0.97), 16)):
            rest = [each.times(1 - share_) if n in long else each for n, each in enumerate(model)]
            yield (
                *rest,
                Component(
                    "gaussian", cycles * length, share_ * variance, scaled, azimuth=azimuth, wavelength=length
                ),
            )
    if stretch := _stretch(cells.image(), cells.sides):
        azimuth, ratio = stretch
        for chosen in dict.fromkeys([tuple(long), *((n,) for n in long)]):
            yield tuple(
                replace(each, range=each.range / ratio**0.5, ratio=ratio, azimuth=azimuth)
                if n in chosen
                else each
                for n, each in enumerate(model)
            )


def with_directions(cells: Cells, model: Model, longest: float, monitor: Monitor) -> Model:
    """The components, in units of z, with a direction or a wave if the cells show one.

    No range across a direction exceeds `longest`.
    """
    search = _Search(cells, longest, monitor)
    long = [n for n, each in enumerate(model) if search.is_long(each)]
    if len(cells.means) < LEAST_CELLS or not long or not (starts := list(_starts(cells, model, long))):
        return model
    best = max(starts, key=search.likelihood)
    if search.likelihood(best) < search.likelihood(model) + EVIDENCE / 3:
        return model
    best = search.tuned(best, ROUNDS)
    if search.likelihood(best) < search.likelihood(search.tuned(model, 3)) + EVIDENCE:
        return model
    return tuple(map(_rounded, best))


def _rounded(each: Component) -> Component:
    range_, ratio, wavelength = (float(f"{value:.4g}") for value in (each.range, each.ratio, each.wavelength))
    return replace(
        each, range=range_, ratio=ratio, wavelength=wavelength, azimuth=round(each.azimuth % 180, 1)
    )
