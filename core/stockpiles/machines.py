"""Machines and other small things that stand on a pile. Loose material cannot have sheer sides all round."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..grids.grid import Array
from .ground import plane_through
from .surroundings import Surroundings

# A side is sheer if, over half a metre or three cells, it rises this many metres more than loose material can.
SHEER, REPOSE = 1.0, 0.8
# In metres: the widest machine, and its least mean height above what is around it.
WIDEST, LOWEST = 4.5, 0.6
# The most that one covers: in m², and as a share of the pile.
LARGEST, LARGEST_SHARE = 90.0, 0.3


def find_machines(around: Surroundings) -> Array:
    """The cells of the toe that they cover."""
    heights, found = around.heights, np.zeros(around.inside.shape, bool)
    if around.size > WIDEST / 3:
        return found
    side, valid = max(2 * round(0.25 / around.size) + 1, 3), np.isfinite(heights)
    relief = ndimage.maximum_filter(np.where(valid, heights, -np.inf), side) - ndimage.minimum_filter(
        np.where(valid, heights, np.inf), side
    )
    sheer = (relief > SHEER + REPOSE * 2**0.5 * (side - 1) * around.size) & (around.distance == 0)
    if not sheer.any():
        return found
    width = 2 * round(WIDEST / 2 / around.size) + 1
    closed = ndimage.minimum_filter(
        ndimage.maximum_filter(sheer, width, mode="constant"), width, mode="constant"
    )
    labels = ndimage.label(ndimage.binary_fill_holes(closed | sheer))[0]
    most = min(LARGEST / around.size**2, LARGEST_SHARE * around.inside.sum())
    for label in np.flatnonzero(np.bincount(labels.ravel())[1:] <= most) + 1:
        patch = labels == label
        beside = ndimage.maximum_filter(patch, 5) & ~patch & valid
        # The face that a loader leaves is sheer too, but as far below its surroundings as above them.
        if (
            beside.any()
            and np.nansum((heights - plane_through(heights, beside))[patch]) > LOWEST * patch.sum()
        ):
            found |= patch
    return found
