"""Polygons that border on ground which screening left out as changed.

Either their change runs on past the outline, or screening took a high of the error for change, and they share in it.
The differences cannot tell which, and only a corrected error bar covers the second.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..grids.grid import Window
from ..grids.shapes import Shape, coverage
from ..grids.stable import Ground, LeftOut
from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor

# A polygon's surroundings are this many of screening's cells wide. This share of them is worth a doubt.
WIDTH, NOTABLE = 2, 0.2


def changed_around(left_out: LeftOut, shape: Shape) -> float:
    """The share of its surroundings that changed; 0 if it is itself an outline of such ground."""
    (row, col), (height, width) = left_out.origin, left_out.cell
    edges = (shape.edges - (col, row, col, row)) / (width, height, width, height)
    (left, top), (right, bottom) = (
        each(edges.reshape(-1, 2), axis=0).astype(int).tolist() for each in (np.min, np.max)
    )
    window = Window(top, left, bottom - top + 1, right - left + 1).grown(WIDTH)
    window = window.clipped(Window(0, 0, *left_out.classes.shape))
    if not (changed := left_out.classes[window.slices] == Ground.CHANGED).any():
        return 0.0
    shares = coverage(edges, window)
    around = ndimage.maximum_filter(shares > 0, 2 * WIDTH + 1) & (shares == 0)
    return float(changed[around].mean()) if around.any() and shares[changed].sum() < shares.sum() / 2 else 0.0


def warn_of_adjoining(left_out: LeftOut | None, shapes: Sequence[Shape | None], monitor: Monitor) -> None:
    """A doubt for the polygons with much changed ground around them."""
    if left_out is None or not (left_out.classes == Ground.CHANGED).any():
        return
    notes = []
    for index, shape in enumerate(shapes):
        monitor.check()
        if shape and shape.pixels and (share := changed_around(left_out, shape)) > NOTABLE:
            notes.append((index, f"{share:.0%} of the ground around it differs too"))
    if notes:
        sentence = (
            f"{len(notes):,} feature(s) border on ground that was left out as changed. If that is their own change, "
            "their volumes lack it. If it is an error of the DEMs, only their corrected error bars allow for it."
        )
        remedy = (
            "On the map of stable ground, see which. Widen the outlines, or mask it, or declare it stable."
        )
        monitor.doubt(Doubt("change-beside", sentence, remedy, tuple(notes)))
