"""Checking a correction on patches of stable ground, each predicted without itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from ..grids.grid import Array, Window
from ..linear.conditioning import Kriging
from ..linear.corrected_sums import Predictor
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.robust import nmad, normal_quantile
from ..statistics.sampling import spread_over
from .known_ground import KnownGround, LocalMisses

# Patches are squares, about this many of which would span the stable ground.
ACROSS = (16, 9, 5)
LEAST_SIDE, LEAST_FILL = 3, 0.4
LEAST_PATCHES, MOST_PATCHES = 6, 150
# In σ: a miss counts up to this, so that one blunder does not set every bar.
LARGEST_MISS = 5.0
# The powers of the local misses that the variance may follow, and the deviance that a patch must gain for that.
POWERS, LOCAL_GAIN = (0.4, 0.6, 0.8, 1.0), 0.06


@dataclass(frozen=True)
class Withheld:
    """For each patch: its class of size, area in m², mean error `before` and `after` the correction, σ after it, and
    the `local` misses around it."""

    size: Array
    area: Array
    before: Array
    after: Array
    sigma: Array
    local: Array

    def by_size(self, values: Array) -> Array:
        """The mean of one value a patch, in each class of size."""
        return np.bincount(self.size, values) / np.bincount(self.size)

    @property
    def ratio(self) -> float:
        """Of the root mean square error after the correction to that before it, averaged over the sizes."""
        logs = np.log(self.by_size(self.after**2) / self.by_size(self.before**2)) / 2
        return float(np.exp(np.average(logs, weights=np.sqrt(np.bincount(self.size)))))

    def calibration(self, *, patchy: bool = False) -> tuple[float, float]:
        """The model's variance must be multiplied by the first, and by the local misses to the power of the second.

        The first is what the patches show beyond chance, and the doubt that they leave. Where outliers are known to
        be `patchy`, the power is never 0: too few patches meet one to rule it out.
        """
        counts = np.bincount(self.size)
        weights, squares = counts[self.size] ** -0.5, (self.after / self.sigma) ** 2

        def fitted(power: float) -> tuple[float, float, float]:
            pattern, level = self.local**power, 1.0
            for _ in range(5):
                level = np.average(np.minimum(squares / pattern, LARGEST_MISS**2 * level), weights=weights)
            deviance = np.average(np.log(level * pattern + 1e-300), weights=weights)
            return (
                deviance + (LOCAL_GAIN + 4 / len(squares)) * bool(power),
                float(np.log(level + 1e-300)),
                power,
            )

        _, found, power = min(map(fitted, POWERS if patchy else (0.0, *POWERS)))
        # The sizes share their ground, so they are worth no more than their harmonic mean between them.
        chance = 2 * np.mean(1 / counts)
        believed = 1 if power else max(1 - chance / max(found**2, 1e-9), 0)
        return float(np.exp(believed * found + chance * (1 + believed))), power

    def calibrated(self, scale: float, power: float) -> Withheld:
        """With σ as a `calibration` makes it."""
        return replace(self, sigma=self.sigma * np.sqrt(scale * self.local**power))

    @property
    def held(self) -> Array:
        """Whether each 95% interval holds zero."""
        return np.abs(self.after) <= normal_quantile(95) * self.sigma

    @property
    def statement(self) -> str:
        """The outcome in words."""
        before, after = (rounded(float(np.sqrt(np.mean(each**2))), 2) for each in (self.before, self.after))
        return (
            f"On {len(self.size):,} stable patches, each withheld from its own correction, the root mean square error "
            f"goes from {before} to {after} m, and {self.held.mean():.0%} of the 95% intervals hold the truth."
        )

    def columns(self) -> dict[str, list[Any]]:
        """A table with a row for each size."""
        sizes = {"rms_plain": self.before, "rms": self.after, "sigma": self.sigma}
        return {
            "area_m2": self.by_size(self.area).tolist(),
            "patches": np.bincount(self.size).tolist(),
            **{name: np.sqrt(self.by_size(each**2)).tolist() for name, each in sizes.items()},
            "nmad": [nmad(self.after[self.size == each]) for each in np.unique(self.size)],
            "coverage": self.by_size(self.held).tolist(),
        }


def _patches(usable: Array) -> dict[int, list[Window]]:
    """By their side, the squares that hold enough usable cells."""
    whole, found = Window(0, 0, *usable.shape), {}
    for side in sorted({max(round(usable.sum() ** 0.5 / each), LEAST_SIDE) for each in ACROSS}):
        full = [each for each in whole.tiles(side) if usable[each.slices].sum() >= LEAST_FILL * side**2]
        if len(full) >= LEAST_PATCHES:
            found[side] = [full[n] for n in spread_over(len(full), MOST_PATCHES)]
    return found


def _own_variances(kriging: Kriging, places: Sequence[Window], weights: Array) -> Array:
    """Of the sum in each place of a map of weights, before any kriging."""
    total, (rows, cols) = np.zeros(len(places)), np.max([each.shape for each in places], axis=0).tolist()
    for table, gained in zip(kriging.tables, (weights * kriging.gain, weights)):
        if table is not None:
            stack = np.zeros((len(places), 2 * rows, 2 * cols))
            for layer, place in zip(stack, places):
                layer[: place.rows, : place.cols] = gained[place.slices]
            pairs = fft.fftshift(fft.irfft2(np.abs(fft.rfft2(stack)) ** 2), axes=(1, 2))[:, 1:, 1:]
            lags = Window(table.shape[0] // 2, table.shape[1] // 2, 1, 1).grown(rows - 1, cols - 1)
            total += np.sum(pairs * table[lags.slices], axis=(1, 2))
    return total


def check_withheld(
    ground: KnownGround,
    noise: Array,
    predictor: Predictor,
    trials: Sequence[Array],
    area: float,
    monitor: Monitor,
) -> list[Withheld]:
    """One for each set of means, or none if the cells, of `area` m² and with this `noise`, hold too few patches."""
    sizes, misses = _patches(ground.usable), [LocalMisses(predictor.true, each) for each in trials]
    counts, found = ground.count * ground.usable, []
    for (size, (side, places)), part in zip(enumerate(sizes.items()), monitor.split([1] * len(sizes))):
        totals, sums, noises, cells = (
            np.array([each[place.slices].sum() for place in places])
            for each in (counts, counts * ground.mean, counts**2 * noise, counts > 0)
        )
        weights, variances, touched = _without_themselves(predictor, counts, side, places)
        before, sigma = sums / totals, np.sqrt(variances + noises) / totals
        local = np.zeros((len(trials), len(places)))
        for n, place in enumerate(places):
            inside = np.argwhere(counts[place.slices])
            down, across = (inside[:: len(inside) // 7 + 1] + place[:2]).T
            local[:, n] = [each.at(down, across, touched[n]).mean() for each in misses]
        found.append(
            [
                (
                    np.full(len(places), size),
                    area * cells,
                    before,
                    before - means @ weights / totals,
                    sigma,
                    near,
                )
                for means, near in zip(trials, local)
            ]
        )
        part.progress(1)
    return [Withheld(*map(np.concatenate, zip(*each))) for each in zip(*found)]


def _without_themselves(
    predictor: Predictor, counts: Array, side: int, places: Sequence[Window]
) -> tuple[Array, Array, list[Array]]:
    """For the sum of each square: the weights of the means, the variance that they leave, and the means it touches."""
    (kriging, true), squares = predictor, tuple(np.array(places)[:, :2].T // side)
    own, vectors = predictor.both(lambda each: each.square_vectors(counts, side)[squares].T)
    touched = [np.unique(kriging.labels[each.slices]) - 1 for each in places]
    touched = [each[(each >= 0) & kriging.active[each]] for each in touched]
    solved = np.transpose([kriging.withheld(*each) for each in zip(kriging.solved(own).T, touched)])
    whole = _own_variances(true, places, counts)
    return solved[: kriging.count], np.maximum(whole - true.explained(vectors, solved), 1e-4 * whole), touched
