"""Stable terrain: where the ground is assumed not to have changed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .grid import Array, Grid, Window
from .shapes import ShapeSet
from .sources import HELD_PIXELS, Computed, Source

# A pixel is unstable once this much of it is covered: part of its height then belongs to the change.
TOUCHED = 0.05

Step = tuple[str, Callable[[Window], Array]]


@dataclass(frozen=True)
class StableMask:
    """Conditions that a stable pixel meets, each with words for it. With none, all terrain is stable."""

    steps: tuple[Step, ...] = ()
    _held: Array | None = None

    def outside(self, shapes: ShapeSet, name: str) -> StableMask:
        """Without the pixels that these shapes touch."""
        return self._and(f"outside '{name}'", lambda window: shapes.coverage(window) < TOUCHED)

    def inside(self, shapes: ShapeSet, name: str) -> StableMask:
        """Only the pixels that these shapes cover at least half of."""
        return self._and(f"inside '{name}'", lambda window: shapes.coverage(window) >= 0.5)

    def where(self, raster: Source) -> StableMask:
        """Only the pixels where this raster has a value other than zero."""
        return self._and(f"where '{raster.name}' is not zero", lambda window: np.abs(raster.read(window)) > 0)

    def _and(self, words: str, test: Callable[[Window], Array]) -> StableMask:
        return StableMask((*self.steps, (words, test)))

    def held(self, grid: Grid) -> StableMask:
        """The same mask, worked out once if the grid is small."""
        if not self.steps or grid.whole.size > HELD_PIXELS:
            return self
        return StableMask(self.steps, self.read(grid.whole))

    def read(self, window: Window) -> Array:
        """True where stable. Beyond the grid it is undefined: the data there are NaN."""
        stable = np.ones(window.shape, bool)
        if self._held is not None:
            inside = window.clipped(Window(0, 0, *self._held.shape))
            if inside.size:
                stable[inside.within(window)] = self._held[inside.slices]
            return stable
        for _, test in self.steps:
            stable &= test(window)
        return stable

    def too_little(self, sources: Sequence[Source], left: int, needed: int, monitor: Monitor) -> InputError:
        """The message for too few stable pixels, with the count left after each step."""
        steps: list[Step] = [
            (f"with a value in '{source.name}'", lambda window, s=source: np.isfinite(s.read(window)))  # type: ignore[misc]
            for source in sources
        ]
        steps += self.steps

        def count(window: Window) -> Array:
            return np.logical_and.accumulate([test(window) for _, test in steps]).sum(axis=(1, 2))

        whole = sources[0].grid.whole
        counts = np.sum(list(run_pieces(count, whole.tiles(), monitor.quiet())), axis=0)
        chain = "".join(f"; {number:,} {words}" for (words, _), number in zip(steps, counts))
        remedy = "Mask less terrain, or use layers that overlap more."
        if counts[len(sources) - 1] < needed:
            remedy = "Check that the layers overlap, hold data there and have the right nodata value."
        return InputError(
            f"Too little stable terrain. Pixels left after each step: {whole.size:,} in the grid{chain}; "
            f"{left:,} usable. At least {needed:,} are needed. {remedy}"
        )


def on_stable(source: Source, mask: StableMask) -> Source:
    """The source with NaN off stable terrain."""

    def read(window: Window) -> Array:
        stable = mask.read(window)
        if not stable.any():
            return np.full(window.shape, np.nan, np.float32)
        values = source.read(window)
        values[~stable] = np.nan
        return values

    return Computed(source.grid, read, source.name) if mask.steps else source
