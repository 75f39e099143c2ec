"""Which points to leave out together: whole tracks if they lie along lines, else blocks, or one at a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..grids.grid import Array

ONE_AT_A_TIME, MOST_FOLDS, LEAST_TRACKS = 40, 32, 3
# So many neighbours lie along a line if they spread less than this share as far across it as along it. The first
# takes a pair of beams as one track, and the second suits points that are nearly as sparse along tracks as across.
THIN = {12: 0.3, 4: 0.03}
# In radians: how far the pieces of one track may differ in direction, and lie to the side of each other.
PARALLEL, ASIDE = 0.05, 0.02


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


def _merged(places: Array, pieces: Array) -> Array:
    """Pieces that continue each other across a gap or a crossing get one label. Scraps get −1."""
    sizes = np.bincount(pieces)
    kept = [n for n in np.argsort(-sizes)[:1000].tolist() if sizes[n] >= 5]
    centres = np.array([places[pieces == n].mean() for n in kept])
    directions = np.array([_axis(places[pieces == n] - centre)[0] for n, centre in zip(kept, centres)])
    apart = (centres[:, None] - centres) / directions
    aligned = (np.abs((directions[:, None] / directions).imag) < PARALLEL) & (
        np.abs(apart.imag) <= ASIDE * np.abs(apart)
    )
    labels = np.full(len(sizes), -1)
    labels[kept] = (
        connected_components(sparse.csr_matrix(aligned & aligned.T), directed=False)[1] if kept else []
    )
    return labels[pieces]


def find_tracks(xy: Array) -> Array | None:
    """A label for each of these positions, if most lie along lines."""
    unique, inverse = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    plane = np.column_stack([unique.real, unique.imag])
    for count, limit in THIN.items() if len(unique) >= 2 * max(THIN) else ():
        near = cKDTree(plane).query(plane, count)[1]
        direction, width = _axis(unique[near] - unique[near].mean(axis=1, keepdims=True))
        if (thin := width < limit).mean() > 0.5:
            break
    else:
        return None
    linked = thin[:, None] & thin[near] & (np.abs((direction[near] / direction[:, None]).imag) < 0.3)
    graph = sparse.csr_matrix(
        (np.ones(linked.sum()), (np.nonzero(linked)[0], near[linked])), (len(unique),) * 2
    )
    labels = _merged(unique, connected_components(graph, directed=False)[1])
    known = labels >= 0
    return labels[known][cKDTree(plane[known]).query(plane)[1]][inverse] if known.any() else None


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
