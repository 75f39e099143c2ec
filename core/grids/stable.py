"""Stable terrain: where the ground is assumed not to have changed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .grid import Array, Grid, Window
from .shapes import ShapeSet
from .sources import HELD_PIXELS, Computed, Source

# A pixel is unstable once this much of it is covered: part of its height then belongs to the change.
TOUCHED = 0.05
# What is remembered of each condition on a large grid.
MOST_BYTES = 64_000_000

Step = tuple[str, Callable[[Window], Array]]


class Ground(IntEnum):
    """The values of a raster of stable ground. They are public."""

    STABLE = 1
    MASKED = 2
    WATER = 3
    ROUGH = 4
    CHANGED = 5

    @property
    def words(self) -> str:
        """For a legend."""
        return (
            "stable ground",
            "masked or measured",
            "water or flattened ground",
            "vegetation or rough change",
            "other change",
        )[self - 1]

    @property
    def colour(self) -> str:
        """The same in every map."""
        return ("#e8dfc5", "#8c8c8c", "#56b4e9", "#009e73", "#d55e00")[self - 1]


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Cells that screening took out of the stable ground, each as its `Ground`; 0 where it took nothing.

    `origin` and `cell` are their north-west corner and size in pixels, as (rows, columns).
    """

    classes: Array
    origin: tuple[float, float]
    cell: tuple[float, float]

    def read(self, window: Window) -> Array:
        """For each pixel. Beyond the cells, that of the nearest."""
        rows, cols = (
            np.clip((centres - start) // size, 0, count - 1).astype(np.intp)
            for centres, start, size, count in zip(window.centres, self.origin, self.cell, self.classes.shape)
        )
        return self.classes[rows][:, cols]


class _Bits:
    """A test whose result is remembered for each tile: as one value where it is the same throughout."""

    def __init__(self, test: Callable[[Window], Array], whole: Window) -> None:
        self._test, self._whole, self._bytes = test, whole, 0
        self._tiles: dict[Window, Array] = {}

    def _tile(self, tile: Window) -> Array:
        if (bits := self._tiles.get(tile)) is None:
            found = self._test(tile)
            bits = np.packbits(found, axis=1) if found.any() and not found.all() else np.array(found.flat[0])
            if self._bytes < MOST_BYTES:
                self._tiles[tile], self._bytes = bits, self._bytes + bits.nbytes
        return bits

    def __call__(self, window: Window) -> Array:
        found, inside = np.ones(window.shape, bool), window.clipped(self._whole)
        for tile in inside.reached(self._whole):
            part, bits = tile.clipped(inside), self._tile(tile)
            if bits.ndim:
                rows, cols = part.within(tile)
                some = np.unpackbits(bits[rows, cols.start // 8 : -(-cols.stop // 8)], axis=1).view(bool)
                found[part.within(window)] = some[:, cols.start % 8 :][:, : part.cols]
            elif not bits:
                found[part.within(window)] = False
        return found


@dataclass(frozen=True)
class StableMask:
    """Conditions that a stable pixel meets, each with words for it. With none, all terrain is stable.

    It is `declared` if the user said where the stable ground is, and not only where it is not.
    """

    steps: tuple[Step, ...] = ()
    declared: bool = False
    _held: Array | None = None
    _screening: tuple[StableMask, LeftOut] | None = None

    def outside(self, shapes: ShapeSet, name: str) -> StableMask:
        """Without the pixels that these shapes touch."""
        return self._and(f"outside '{name}'", lambda window: ~shapes.coverage(window, TOUCHED))

    def inside(self, shapes: ShapeSet, name: str) -> StableMask:
        """Only the pixels that these shapes cover at least half of."""
        return replace(
            self._and(f"inside '{name}'", lambda window: shapes.coverage(window, 0.5)), declared=True
        )

    def where(self, raster: Source) -> StableMask:
        """Only the pixels where this raster has a value other than zero."""
        words = f"where '{raster.name}' is not zero"
        return replace(self._and(words, lambda window: np.abs(raster.read(window)) > 0), declared=True)

    def without(self, left_out: LeftOut | None) -> StableMask:
        """Without what screening found."""
        if left_out is None:
            return self
        narrower = self._and("free of water and change", lambda window: left_out.read(window) == 0)
        return replace(narrower, _screening=(self, left_out))

    def screened(self, window: Window) -> Array | None:
        """The pixels that would be stable, had the last step not left them out as changed; None if there are none."""
        if self._screening is None:
            return None
        before, left_out = self._screening
        changed = left_out.read(window) >= Ground.ROUGH
        return changed & before.read(window) if changed.any() else None

    def classes(self, left_out: LeftOut | None, data: Source) -> Source:
        """The `Ground` of each pixel that has data."""

        def read(window: Window) -> Array:
            found = np.maximum(left_out.read(window) if left_out else np.uint8(0), np.uint8(Ground.STABLE))
            return np.where(self.read(window), found, np.uint8(Ground.MASKED)) + 0 * data.read(window)

        return Computed(data.grid, read, "stable ground")

    def _and(self, words: str, test: Callable[[Window], Array]) -> StableMask:
        held = None if self._held is None else self._held & test(Window(0, 0, *self._held.shape))
        return StableMask((*self.steps, (words, test)), self.declared, held)

    def held(self, grid: Grid) -> StableMask:
        """The same mask, worked out once."""
        if not self.steps or self._held is not None:
            return self
        if grid.whole.size > HELD_PIXELS:
            tests = [
                (words, each if isinstance(each, _Bits) else _Bits(each, grid.whole))
                for words, each in self.steps
            ]
            return replace(self, steps=tuple(tests))
        return replace(self, _held=self.read(grid.whole))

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
