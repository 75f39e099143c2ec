"""Realisations of the errors that remain after a correction: each is kriged as the data were, and that taken off."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..grids.grid import Array, Window
from ..linear.corrected_sums import CorrectionTerm, kriged_parts
from ..model.correction import scale_of_pixels
from ..model.errors import Errors
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from .fields import RandomField


class ConditionedField:
    """The kriged components of `errors`, given what stable ground showed. `short` holds the others, by part."""

    def __init__(self, errors: Errors, term: CorrectionTerm, seed: int, monitor: Monitor) -> None:
        self._term, self._seed, self._monitor, grid = term, seed, monitor, errors.data.grid
        self.short, parts = (
            kriged_parts(errors.model, term.done.kriged, kriged=each) for each in (False, True)
        )
        self._fields = [RandomField(part, grid.dx, grid.dy, seed, 2 + n) for n, part in enumerate(parts)]
        self._kriged = lru_cache(maxsize=2000)(self._krige)

    def _krige(self, realisation: int) -> Array:
        cells = self._term.cells
        corner, size = (
            np.floor(cells.origin).astype(int),
            np.ceil(np.multiply(cells.cell, cells.shape)).astype(int),
        )
        sums = np.zeros((3, *cells.shape))
        for tile in Window(*corner.tolist(), *size.tolist()).tiles():
            self._monitor.check()
            index, parts = cells.sums(
                [*(each.read(tile, realisation) for each in self._fields), np.ones(tile.shape)], tile
            )
            sums[(slice(None), *index)] += parts
        means = self._term.kriging.means((sums[0] * self._term.true.gain + sums[1]) / np.maximum(sums[2], 1))
        means += generator(self._seed, Stream.CONDITIONING, realisation).normal(0, np.sqrt(self._term.noise))
        return self._term.kriging.field(means).astype(np.float32)

    def read(self, window: Window, gain: Array, realisation: int) -> Array:
        """One realisation in metres, under these pixels' gains."""
        scaled, unscaled = (each.read(window, realisation) for each in self._fields)
        left: Array = scaled * gain + unscaled - self._term.cells.read(self._kriged(realisation), window)
        scale = self._term.cells.read(scale_of_pixels(self._term.done.scale), window)
        return (left * np.exp(scale / 2)).astype(np.float32)
