"""A DEM with its error model: the source of every realisation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..grids.grid import Array, Grid, Window
from ..grids.sources import Sink, Source
from ..model.error_model import ErrorModel
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .fields import RandomField

MOST_REALISATIONS = 65_535
# Pixels times realisations.
MOST_VALUES = 10**12
FEW_REALISATIONS = 50
NOTABLE_SHARE = 0.05


def check_request(grid: Grid, realisations: int, name: str) -> None:
    """Refuse a simulation that is too large, before any work."""
    values = realisations * grid.whole.size
    if realisations > MOST_REALISATIONS or values > MOST_VALUES:
        raise InputError(
            f"{realisations:,} realisations of the {grid.whole.size:,} pixels of '{name}' would need {values:,} "
            f"simulated values ({values * 4e-9:,.1f} GB). The limits are {MOST_REALISATIONS:,} realisations and "
            f"{MOST_VALUES:,} values. Ask for fewer realisations, or clip the DEM."
        )


def warn_if_few(realisations: int, what: str, monitor: Monitor) -> None:
    """Warn that `what` is rough when it rests on few realisations."""
    if realisations < FEW_REALISATIONS:
        monitor.warn(
            f"With only {realisations} realisation(s), {what} rough. Use {FEW_REALISATIONS} or more."
        )


@dataclass(frozen=True)
class Patch:
    """A window's heights, and the gain of its scaled errors. Both are NaN where either is unknown."""

    window: Window
    heights: Array
    gain: Array


class Ensemble:
    """The DEMs that could be true. Realisation n of a pixel depends on the seed, not on the window."""

    def __init__(self, dem: Source, model: ErrorModel, sigma: Source | None, seed: int) -> None:
        self.dem, self.model, self.sigma, self.seed, self.grid = dem, model, sigma, seed, dem.grid
        self.scaled = tuple(each for each in model.components if each.scaled or sigma is None)
        self.unscaled = tuple(each for each in model.components if not (each.scaled or sigma is None))
        self._fields = [
            RandomField(components, dem.grid.dx, dem.grid.dy, seed, stream)
            for stream, components in enumerate((self.scaled, self.unscaled))
        ]

    def patch(self, window: Window) -> Patch:
        """Read a window, once for all its realisations."""
        heights = self.dem.read(window)
        gain = np.ones(1) if self.sigma is None else self.model.gain(self.sigma.read(window))
        gain = np.where(np.isnan(heights), np.float32(np.nan), gain.astype(np.float32))
        heights[np.isnan(gain)] = np.nan
        return Patch(window, heights, gain)

    def errors(self, patch: Patch, realisation: int) -> Array:
        """One realisation of the errors in metres; NaN in voids."""
        errors = self._fields[0].read(patch.window, realisation) * patch.gain
        if self.unscaled:
            errors += self._fields[1].read(patch.window, realisation)
        return errors

    def check(self, monitor: Monitor) -> None:
        """Stop if no pixel can be simulated, and warn where the precision raster and the model disagree."""
        floor = sum(each.variance * each.in_precision for each in self.unscaled)

        def count(window: Window) -> list[int]:
            valid = np.isfinite(self.dem.read(window))
            if self.sigma is None:
                return [valid.sum(), valid.sum(), 0]
            sigma = self.sigma.read(window)[valid]
            return [len(sigma), np.isfinite(sigma).sum(), (sigma * sigma < 0.999 * floor).sum()]

        heights, usable, low = np.sum(list(run_pieces(count, self.grid.whole.tiles(), monitor)), axis=0)
        if not heights:
            raise InputError(
                f"'{self.dem.name}' has no data: 0 of its {self.grid.whole.size:,} pixels hold a value. "
                "Check its nodata setting."
            )
        if self.sigma is None:
            return
        name = self.sigma.name
        if not usable:
            raise InputError(
                f"'{name}' has a value at 0 of the {heights:,} pixels where '{self.dem.name}' has one. "
                "Use a precision raster that covers the DEM, or none."
            )
        if usable < heights:
            monitor.warn(
                f"'{name}' has no value at {heights - usable:,} of the {heights:,} pixels of '{self.dem.name}'. "
                "They are treated as nodata."
            )
        if not any(each.variance * each.in_precision for each in self.scaled):
            monitor.warn(f"No component of the model is scaled, so the values of '{name}' have no effect.")
        elif low:
            (monitor.warn if low > NOTABLE_SHARE * usable else monitor.info)(
                f"At {low / usable:.1%} of the pixels, '{name}' is below the {floor**0.5:.3g} m of the model's "
                "unscaled components, which are kept whole there. Check that the two belong together."
            )


def write_realisations(
    ensemble: Ensemble, count: int, add_to_dem: bool, sink: Sink, monitor: Monitor
) -> None:
    """Write `count` realisations, a band each, as they are made."""

    def realise(patch: Patch, number: int) -> Array:
        errors = ensemble.errors(patch, number)
        return patch.heights + errors if add_to_dem else errors

    for tile, part in by_area(ensemble.grid.whole.tiles(), monitor):
        work = partial(realise, ensemble.patch(tile))
        for band, values in enumerate(run_pieces(work, range(count), part)):
            sink.write(tile, values, band)


def by_area(tiles: list[Window], monitor: Monitor) -> list[tuple[Window, Monitor]]:
    """Each tile with its share of the progress bar."""
    ends = np.cumsum([0, *(tile.size for tile in tiles)]) / sum(tile.size for tile in tiles)
    return [(tile, monitor.part(float(ends[n]), float(ends[n + 1]))) for n, tile in enumerate(tiles)]
