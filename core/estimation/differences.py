"""Differences on stable terrain, sampled and cleared of what would mislead the statistics."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from ..grids.grid import Array, Window
from ..grids.sources import Computed, Source
from ..grids.stable import StableMask, on_stable
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..statistics.sampling import sample

LEAST_PIXELS = 100

# Steps that heights are rounded to, in metres: whole metres, feet and their fractions.
STEPS = (10, 5, 2, 1, 0.5, 0.3048, 0.25, 0.2, 0.1, 0.05, 0.03048, 0.01)
# Rounded heights agree exactly by chance, but hardly over a whole square of this side.
PATCH = 7


def rounding_step(stack: Array) -> float:
    """The step in which neighbouring differences come, or 0. An offset or a tilt does not hide it."""
    rows = stack.reshape(-1, stack.shape[-1])
    jumps = np.abs(np.diff(rows[:: max(rows.size // 100_000, 1)], axis=1))
    jumps = jumps[np.isfinite(jumps)]
    for step in STEPS:
        whole = jumps[jumps > step / 2][:5000]
        if len(whole) >= max(30, 0.02 * len(jumps)) and np.cos(2 * np.pi * whole / step).mean() > 0.6:
            return float(step)
    return 0.0


def _in_patches(equal: Array) -> Array:
    size = (1,) * (equal.ndim - 2) + (PATCH, PATCH)
    return ndimage.maximum_filter(ndimage.minimum_filter(equal, size), size)


@dataclass(frozen=True)
class StableDifferences:
    """Differences on stable terrain: `source` everywhere, and `values` stacked for the `windows`.

    `step` is what they are rounded to, or 0. `copied` is NaN where one DEM copies the other, else 0;
    it is None if that happens nowhere. `unmasked` is the difference on all terrain.
    """

    unmasked: Source
    source: Source
    windows: list[Window]
    values: Array
    step: float
    copied: Source | None
    mask: StableMask = field(default_factory=StableMask)

    def holds(self, window: Window, values: Array) -> Array:
        """Which pixels are stable, given the unmasked `values` there."""
        stable = self.mask.read(window) & np.isfinite(values)
        return stable if self.copied is None else stable & np.isfinite(self.copied.read(window))


def stable_differences(
    difference: Source, mask: StableMask, inputs: list[Source], seed: int, monitor: Monitor
) -> StableDifferences:
    """Sample a difference on stable terrain. `inputs` are named in the message if too little is left."""
    source = on_stable(difference, mask)
    windows, values = sample(source, seed, monitor)
    count, zero = int(np.isfinite(values).sum()), values == 0
    if count < LEAST_PIXELS:
        raise mask.too_little(inputs, count, LEAST_PIXELS, monitor)
    if count - zero.sum() < min(LEAST_PIXELS, count / 2):
        names = " and ".join(f"'{each.name}'" for each in inputs)
        raise InputError(
            f"The difference is exactly zero on stable terrain ({names}): the DEMs are identical there, so "
            "they say nothing about errors. Use two independent DEMs."
        )
    step, suspect = rounding_step(values), zero.sum() > 0.002 * count
    if suspect and step:
        zero = _in_patches(zero)
        by_chance = _in_patches(np.abs(np.abs(values) - step) < step / 4).sum()
        suspect = zero.sum() > max(0.002 * count, 10 * by_chance)
    if not suspect:
        return StableDifferences(difference, source, windows, values, step, None, mask)
    monitor.warn(
        f"{zero.sum() / count:.1%} of the stable differences are exactly zero, as where one DEM was patched with "
        "the other. Those pixels are left out of the statistics.",
        "copied",
    )

    def read_copied(window: Window) -> Array:
        padded = window.grown(PATCH)
        equal = difference.read(padded) == 0
        equal = (_in_patches(equal) if step else equal)[window.within(padded)]
        return np.where(equal, np.float32(np.nan), np.float32(0))

    cleared = Computed(source.grid, lambda window: source.read(window) + read_copied(window), source.name)
    values[zero] = np.nan
    if count - zero.sum() < LEAST_PIXELS:
        raise mask.too_little(inputs, count - int(zero.sum()), LEAST_PIXELS, monitor)
    return StableDifferences(
        difference, cleared, windows, values, step, Computed(source.grid, read_copied, source.name), mask
    )
