"""Which points to leave out together: whole tracks if they lie along lines, else blocks, or one at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array
from ..statistics.sampling import spread_over

ONE_AT_A_TIME, MOST_FOLDS, LEAST_TRACKS = 40, 32, 3
# So many neighbours lie along a line if they spread less than this share as far across it as along it. The first
# takes a pair of beams as one track, and the second suits points that are nearly as sparse along tracks as across.
THIN = {12: 0.3, 4: 0.03}
# A track may stray from a straight line by this share of the points' extent.
BAND = 0.003


class Folds(NamedTuple):
    """A label from 0 for each point, and what one fold is, in words."""

    labels: Array
    words: str


def _blocks(xy: Array, count: int) -> Array:
    """Compact groups of nearly equal size, by halving along the longer side."""
    if count < 2 or len(xy) < 2:
        return np.zeros(len(xy), int)
    order, labels = np.argsort(xy[:, np.argmax(np.ptp(xy, axis=0))], kind="stable"), np.empty(len(xy), int)
    for number, half in enumerate(np.array_split(order, 2)):
        labels[half] = 2 * _blocks(xy[half], count // 2) + number
    return labels


def _axis(offsets: Array) -> tuple[Array, Array]:
    """Of complex offsets along the last axis: the direction of their spread, and its width over its length."""
    moment, size = np.sum(offsets**2, axis=-1), np.sum(np.abs(offsets) ** 2, axis=-1) + 1e-30
    return np.exp(0.5j * np.angle(moment)), np.sqrt(
        np.maximum(size - np.abs(moment), 0) / (size + np.abs(moment))
    )


def find_tracks(xy: Array) -> Array | None:
    """A label for each of these positions, if most lie along straight lines. The fullest line is taken first."""
    places, inverse = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    plane = np.column_stack([places.real, places.imag])
    for count, limit in THIN.items() if len(places) >= 2 * max(THIN) else ():
        around = places[cKDTree(plane).query(plane, count)[1]]
        around -= around.mean(axis=1, keepdims=True)
        directions, width = _axis(around)
        if (width < limit).mean() > 0.5:
            break
    else:
        return None
    aside = np.median(np.abs((around / directions[:, None]).imag).max(axis=1))
    band, labels = max(2 * aside, BAND * np.hypot(*np.ptp(plane, axis=0))), np.full(len(places), -1)
    while labels.max() < 2 * MOST_FOLDS and len(free := np.flatnonzero(labels < 0)) > 0.01 * len(places):
        left, starts = places[free], free[spread_over(len(free), 100)]
        near = np.abs(((left - places[starts, None]) / directions[starts, None]).imag) < band
        members = near[np.argmax(near.sum(axis=1))]
        for _ in range(4):
            centre = left[members].mean()
            members = np.abs(((left - centre) / _axis(left[members] - centre)[0]).imag) < band
        if members.sum() < 4:
            break
        labels[free[members]] = labels.max() + 1
    known = labels >= 0
    return labels[known][cKDTree(plane[known]).query(plane)[1]][inverse] if known.mean() > 0.7 else None


def folds(xy: Array, tracks: Array | None = None) -> Folds:
    """For positions in metres, with the names of their `tracks` if those are known."""
    tracks = find_tracks(xy) if tracks is None else np.unique(tracks, return_inverse=True)[1]
    if (
        tracks is not None
        and (count := int(tracks.max()) + 1) >= LEAST_TRACKS
        and np.bincount(tracks).max() < 0.7 * len(xy)
    ):
        if count <= MOST_FOLDS:
            return Folds(tracks, f"each of {count} tracks")
        centres = np.transpose([np.bincount(tracks, each) / np.bincount(tracks) for each in xy.T])
        return Folds(_blocks(centres, MOST_FOLDS)[tracks], f"each of {MOST_FOLDS} groups of tracks")
    if tracks is None and len(xy) <= ONE_AT_A_TIME:
        # Repeated readings of one mark go together.
        places = np.unique(np.round(xy[:, 0] + 1j * xy[:, 1], 1), return_inverse=True)[1]
        return Folds(places, "each point")
    labels = np.unique(_blocks(xy, 16 if tracks is None else 8), return_inverse=True)[1]
    return Folds(labels, f"each of {labels.max() + 1} {'blocks' if tracks is None else 'stretches of track'}")
