"""The part of a polygon that a pair does not see, and other dates do.

A pair fills it from its own pixels, and one that sees only a glacier's top finds no sign of the thinning tongue. Its
change would be far off, with a narrow bar, and would drag every date with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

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


def _rates(heights: Array, years: Array) -> tuple[Array, Array]:
    """Of each column, or NaN; and its σ, if a difference of two heights has a σ of 1."""
    known = np.isfinite(heights)
    times = known * (years[:, None] - years @ known / np.maximum(known.sum(axis=0), 1))
    squares = np.where(known.sum(axis=0) > 1, np.sum(times**2, axis=0), np.nan)
    return np.sum(times * np.nan_to_num(heights), axis=0) / squares, (2 * squares) ** -0.5


def _misses(pairs: dict[Link, Compared], n: int, places: tuple[Array, Array], years: Array) -> Array:
    """For each pair, in metres: what the other dates' rates would add to polygon `n`, and chance's σ for that."""
    (shares, heights), found = places, np.zeros((len(pairs), 2))
    rates, doubts = _rates(heights, years)
    typical = np.nanmedian([each.variance[n] for each in pairs.values()]) ** 0.5
    for row, ((i, j), pair) in zip(found, pairs.items()):
        seen = np.isfinite(heights[i] + heights[j])
        others, time = ~seen & np.isfinite(rates), years[j] - years[i]
        if pair.remote[n] > REMOTE and np.isfinite(pair.mean[n]) and seen.any() and others.any():
            part = shares[others].sum()
            there, here = (np.average(rates[each], weights=shares[each]) for each in (others, seen))
            chance = typical * time * doubts[others].mean() * part**0.5
            row[:] = part * (time * (there - here) - pair.lift[n]), np.hypot(chance, pair.void[n])
    return found


def _mended(pair: Compared, features: Features, miss: Array, chance: Array) -> Compared:
    """What chance does not explain of each polygon's miss is added to its change, and is in doubt by as much."""
    share = np.maximum(1 - (chance / np.where(miss == 0, 1, miss)) ** 2, 0)
    shift, doubt, area = miss * share, miss * share**0.5, np.nan_to_num(pair.area[: len(miss)])
    totals = np.reshape(
        [
            (area[m] @ shift[m], max(abs(area[m] @ doubt[m]), np.linalg.norm(area[m] * doubt[m])))
            for _, m in features.members
        ],
        (-1, 2),
    )
    shifts, doubts = totals.T / pair.area[len(miss) :]
    return replace(
        pair, mean=pair.mean + np.r_[shift, shifts], void=np.hypot(pair.void, np.r_[doubt, doubts])
    )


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
    found = np.zeros((len(features.shapes), len(pairs), 2))
    found[list(cut)] = list(
        run_pieces(
            lambda n: _misses(pairs, n, _heights(dems, cut[n], monitor), years),
            list(cut),
            monitor,
            threads=False,
        )
    )
    misses, chances = found.T
    measured = np.array([each.variance[: len(found)] for each in pairs.values()])
    if telling := np.flatnonzero(np.any(misses**2 > TELLING**2 * (chances**2 + measured), axis=0)).tolist():
        sentence = (
            f"In {len(telling):,} feature(s), some surveys miss a part that changed unlike the rest. It is given "
            "the rates that the other dates show. Those surveys count for little there, and have wide bars."
        )
        notes = tuple((n, "a part that some dates miss follows the others") for n in telling)
        monitor.doubt(Doubt("part-unseen", sentence, notes=notes))
    return {
        link: _mended(pair, features, miss, chance)
        for (link, pair), miss, chance in zip(pairs.items(), misses, chances)
    }
