"""Patches inside a polygon that a cliff sets apart from the rest of its change: clouds, spikes and fill values.

A pit or a slide gets to its depth gradually. A building has a cliff too, so only the very tall or the needle-like
count as blunders; the others are abrupt, and the user's to judge.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..grids.grid import Array, Window
from ..grids.shapes import Shape
from ..grids.sources import HELD_PIXELS, Computed, Source, by_cells
from ..grids.stacks import WindowStack, by_groups
from ..model.errors import Errors
from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.robust import median, medians, nmad

# A patch lies this many NMADs of its polygon, and σ of a pixel, from the polygon's median.
APART = 8.0
# Its rim holds this share of its height already.
CLIFF = 0.4
# Metres: no building or slide is taken to be this tall with sheer sides.
TALL = 80.0
# A spike has up to this many pixels.
SPIKE = 9
# In σ of the polygon's mean: the effect that is worth a doubt, for spikes, which the tails allow for, and for others.
SPIKES_MATTER, PATCHES_MATTER = 3.5, 1.0


class Suspects(NamedTuple):
    """Spikes, tall patches and abrupt ones: their share of one polygon, and their effect on its mean in metres.

    `pixels` holds the rows and columns of the first two, thinned by `stride` in a very large polygon.
    """

    shares: Array
    effects: Array
    pixels: Array
    stride: int


def _thinned(data: Source, shape: Shape, monitor: Monitor) -> tuple[Array, Window, int]:
    """The polygon's differences, NaN outside it, at one pixel in so many."""
    window = shape.window.clipped(data.grid.whole)
    stride = max(int(np.ceil((window.size / HELD_PIXELS) ** 0.5)), 1)

    def read(tile: Window) -> Array:
        return np.where(shape.shares(tile) > 0, data.read(tile), np.nan)[None, ::stride, ::stride]

    return (
        by_cells(window, read, stride, monitor)[0] if window.size else np.empty((0, 0)),
        window,
        stride,
    )


def find_suspects(errors: Errors, shapes: Sequence[Shape | None], monitor: Monitor) -> list[Suspects | None]:
    """For each polygon; None if it has none."""

    def look(group: dict[int, Shape], part: Monitor) -> dict[int, Suspects | None]:
        if len(group) > 1:
            stack = WindowStack.of_shapes(list(group.values()))
            values = np.where(stack.shares > 0, stack.read(errors.data), np.nan).reshape(len(group), -1)
            sizes = np.abs(values - medians(values))
            # Most small polygons have no pixel far enough from the rest to be worth a closer look.
            limits = np.maximum(_least(errors), APART * medians(sizes))
            group = {n: group[n] for n, some in zip(group, (sizes > limits).any(axis=1)) if some}
        return {n: _suspects(errors, shape, part) for n, shape in group.items()}

    present = {n: shape for n, shape in enumerate(shapes) if shape}
    found = by_groups(look, present, errors.data.grid, monitor, first=True)
    return [found.get(n) for n in range(len(shapes))]


def _least(errors: Errors) -> float:
    return float(APART * errors.pixel_model.variance**0.5)


def _suspects(errors: Errors, shape: Shape, monitor: Monitor) -> Suspects | None:
    values, window, stride = _thinned(errors.data, shape, monitor)
    valid, least = np.isfinite(values), _least(errors)
    known = values[valid]
    if len(known) < 2 * SPIKE or np.ptp(known) < least:
        return None
    centre = median(known)
    sizes, limit = np.abs(values - centre), max(least, APART * nmad(known))
    # Ground that did not change stands apart too, where the outline is generous.
    apart = (sizes > limit) & (np.abs(values) > sizes / 2)
    if not apart.any():
        return None
    if errors.precision is not None and stride == 1:
        apart &= ~(sizes <= APART * errors.sigma(window))
    labels, count = ndimage.label(apart, np.ones((3, 3)))
    rim = labels * ndimage.maximum_filter(valid & ~apart, 5)
    area, edge = (np.bincount(each.ravel(), minlength=count + 1) for each in (labels, rim))
    height, at_rim = (
        np.bincount(each[valid], sizes[valid], count + 1) / np.maximum(n, 1)
        for each, n in ((labels, area), (rim, edge))
    )
    around = ndimage.maximum_filter(labels, 5) * (valid & ~apart)
    beside = np.bincount(around[valid], sizes[valid], count + 1) / np.maximum(
        np.bincount(around.ravel(), minlength=count + 1), 1
    )
    sheer = ((at_rim - beside > CLIFF * height) | (edge == 0)) & (np.arange(count + 1) > 0)
    spike = (area <= SPIKE) & (height > 3 * np.sqrt(area) * errors.data.grid.pixel / 10)
    kinds = (np.where(height > TALL, 2, np.where(spike, 1, 3)) * sheer)[labels]
    if not kinds.any():
        return None
    rest = float(values[valid & (kinds == 0)].mean(dtype=float))
    shares, effects = (np.bincount(kinds[valid], each, 4)[1:] / len(known) for each in (None, known - rest))
    # Resampling smears a tall patch into the pixels around it.
    dropped = (kinds == 1) | (ndimage.maximum_filter(kinds == 2, 3) & valid)
    return Suspects(shares, effects, np.argwhere(dropped) * stride + window[:2], stride)


def without_blunders(difference: Source, found: Sequence[Suspects | None]) -> Source:
    """The difference with their pixels as voids."""
    places = np.vstack(
        [
            np.empty((0, 3), int),
            *(np.c_[each.pixels, np.full(len(each.pixels), each.stride)] for each in found if each),
        ]
    )
    places = places[np.argsort(places[:, 0])]

    def read(window: Window) -> Array:
        values, reach = difference.read(window), int(places[:, 2].max(initial=1))
        near = places[slice(*np.searchsorted(places[:, 0], [window.row - reach, window.row + window.rows]))]
        for stride in np.unique(near[:, 2]).tolist():
            corners = near[near[:, 2] == stride, :2] - window[:2]
            for offset in np.ndindex(stride, stride):
                inside = ((corners + offset >= 0) & (corners + offset < window.shape)).all(axis=1)
                values[tuple((corners[inside] + offset).T)] = np.nan
        return values

    return Computed(difference.grid, read, difference.name)


def report_suspects(
    found: Sequence[Suspects | None], sigmas: Sequence[float], monitor: Monitor, *, dropped: bool
) -> None:
    """A doubt for the features whose means they move by more than the error bar allows for."""
    blunders, abrupt = [], []
    for index, (each, sigma) in enumerate(zip(found, sigmas)):
        if each is None:
            continue
        (spikes, tall, other), share = each.effects, each.shares[:2].sum()
        if abs(spikes) > SPIKES_MATTER * sigma or abs(tall) > PATCHES_MATTER * sigma or (dropped and share):
            verb = "were dropped, and would have moved" if dropped else "move"
            blunders.append(
                (
                    index,
                    f"blunders on {rounded(100 * share, 2)}% of it {verb} the mean by {spikes + tall:+.3g} m",
                )
            )
        if abs(other) > PATCHES_MATTER * sigma:
            patch = rounded(100 * each.shares[2], 2)
            abrupt.append(
                (
                    index,
                    f"an abrupt patch on {patch}% of it moves the mean by {other:+.3g} m",
                )
            )
    if blunders and dropped:
        monitor.doubt(
            Doubt(
                "blunders-dropped",
                f"Blunders were dropped from {len(blunders):,} polygon(s), as voids.",
                "",
                tuple(blunders),
            )
        )
    elif blunders:
        sentence = (
            f"{len(blunders):,} polygon(s) hold clouds or other blunders. In the first, {blunders[0][1]}."
        )
        monitor.doubt(
            Doubt(
                "blunders",
                sentence,
                "Tick 'Treat blunders in the polygons as voids', or mask them in the DEM.",
                tuple(blunders),
            )
        )
    if abrupt:
        sentence = f"{len(abrupt):,} polygon(s) hold a patch with sheer sides. In the first, {abrupt[0][1]}."
        monitor.doubt(
            Doubt(
                "abrupt",
                sentence,
                "If it is a building or a cut, all is well. If not, mask it in the DEM.",
                tuple(abrupt),
            )
        )
