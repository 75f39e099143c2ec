"""The part of a polygon that a pair does not see, and other dates do.

A pair fills it from its own pixels, and one that sees only a glacier's top finds no sign of the thinning tongue. Its
change would be far off, with a narrow bar, and would drag every date with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grids.features import Features
from ..grids.grid import Array, Window
from ..grids.shapes import Shape
from ..grids.sources import Source, by_cells
from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .links import Link
from .pairs import Compared

# A pair's filling is looked at if more of a polygon than this lies far from its data.
REMOTE = 0.01
MOST_PLACES = 4096
# In σ of the pair's own: a miss that is worth telling.
TELLING = 3.0


def _heights(dems: Sequence[Source], shape: Shape, monitor: Monitor) -> tuple[Array, Array]:
    """At a lattice of pixels in a shape: the share of its area that each stands for, and each survey's heights."""
    window = shape.window.clipped(dems[0].grid.whole)
    step = window.factor_within(MOST_PLACES, 256)

    def lattice(tile: Window) -> Array:
        layers = [shape.shares, *(each.read for each in dems)]
        return np.array([read(tile)[::step, ::step].astype(float) for read in layers])

    found = by_cells(window, lattice, step, monitor.quiet()).reshape(len(dems) + 1, -1)
    found = found[:, found[0] > 0]
    return found[0] * step**2 / shape.pixels, found[1:]


class _Lines(NamedTuple):
    """Through each place's dates, or NaN: the `rates`, their σ if each height has a σ of 1, and what they leave."""

    rates: Array
    sigmas: Array
    left: Array

    @classmethod
    def of(cls, heights: Array, years: Array) -> _Lines:
        known, filled = np.isfinite(heights), np.nan_to_num(heights)
        count = np.maximum(known.sum(axis=0), 1)
        times = known * (years[:, None] - years @ known / count)
        squares = np.where(count > 1, np.sum(times**2, axis=0), np.nan)
        rates = np.sum(times * filled, axis=0) / squares
        return cls(rates, squares**-0.5, heights - filled.sum(axis=0) / count - rates * times)

    def wavering(self, first: Array, second: Array) -> float:
        """The variance about its line of the step between two parts, given by their weights on the places."""
        parts = np.column_stack([first / first.sum(), second / second.sum()])
        covered = np.isfinite(self.left) @ parts
        dates = covered.min(axis=1) > 0.5
        steps = np.diff(np.nan_to_num(self.left[dates]) @ parts / covered[dates])
        return float(np.sum(steps**2) / (len(steps) - 2)) if len(steps) > 2 else 0.0


def _misses(pairs: dict[Link, Compared], n: int, places: tuple[Array, Array], years: Array) -> Array:
    """For each pair: the metres that the other dates' rates would add to polygon `n`, and two variances.

    The first is what errors alone would give that. The second comes of change that follows no line, as on a beach.
    """
    (shares, heights), found = places, np.zeros((len(pairs), 3))
    lines = _Lines.of(heights, years)
    typical = np.nanmedian([each.variance[n] for each in pairs.values()]) / 2
    for row, ((i, j), pair) in zip(found, pairs.items()):
        seen = np.isfinite(heights[i] + heights[j])
        others, time = ~seen & np.isfinite(lines.rates), years[j] - years[i]
        if pair.remote[n] > REMOTE and np.isfinite(pair.mean[n]) and seen.any() and others.any():
            part, reach = shares[others].sum(), (time * lines.sigmas[others].mean()) ** 2
            there, here = (np.average(lines.rates[each], weights=shares[each]) for each in (others, seen))
            chance = typical * reach * part + pair.void[n] ** 2
            wavering = part**2 * lines.wavering(shares * others, shares * seen) * (1 + reach)
            row[:] = part * (time * (there - here) - pair.lift[n]), chance, max(wavering - chance, 0)
    return found


def _mended(pair: Compared, features: Features, misses: Array) -> Compared:
    """What those variances do not explain of each polygon's miss is added to its change, and is in doubt by as much.

    The wavering is an error of the survey's date, which all its pairs share.
    """
    (miss, chance, wavering), area = misses.T, np.nan_to_num(pair.area[: len(misses)])
    share = np.maximum(1 - (chance + wavering) / np.where(miss == 0, 1, miss) ** 2, 0)
    own = np.array([miss * share, miss * share**0.5, wavering**0.5])
    totals = np.transpose([_summed((own * area)[:, members]) for _, members in features.members])
    shift, doubt, waver = np.hstack([own, totals / pair.area[len(misses) :]])
    return replace(
        pair, mean=pair.mean + shift, void=np.hypot(pair.void, doubt), variance=pair.variance + waver**2
    )


def _summed(volumes: Array) -> tuple[float, float, float]:
    """Neighbours may well waver together, and their misses may be alike or not."""
    shift, doubt, waver = volumes
    return shift.sum(), max(abs(doubt.sum()), float(np.linalg.norm(doubt))), waver.sum()


def with_unseen(
    pairs: dict[Link, Compared], features: Features, dems: Sequence[Source], years: Array, monitor: Monitor
) -> dict[Link, Compared]:
    """The pairs, with what the other dates show of the ground that each does not see. `dems` are levelled."""
    cut = {
        n: shape
        for n, shape in enumerate(features.shapes)
        if shape and any(each.remote[n] > REMOTE and np.isfinite(each.mean[n]) for each in pairs.values())
    }
    if not cut:
        return pairs
    found = np.zeros((len(features.shapes), len(pairs), 3))
    found[list(cut)] = list(
        run_pieces(
            lambda n: _misses(pairs, n, _heights(dems, cut[n], monitor), years),
            list(cut),
            monitor,
            threads=False,
        )
    )
    misses, chances, waverings = found.T
    measured = np.array([each.variance[: len(found)] for each in pairs.values()])
    if telling := np.flatnonzero(
        np.any(misses**2 + waverings > TELLING**2 * (chances + measured), axis=0)
    ).tolist():
        sentence = (
            f"In {len(telling):,} feature(s), some surveys miss a part that changed unlike the rest. The other "
            "dates stand in for it, so those surveys count for little there, and have wide bars."
        )
        notes = tuple((n, "a part that some dates miss follows the others") for n in telling)
        monitor.doubt(Doubt("part-unseen", sentence, notes=notes))
    return {link: _mended(pair, features, found[:, k]) for k, (link, pair) in enumerate(pairs.items())}
