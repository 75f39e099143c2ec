"""Doing to another raster what a record says was done to a DEM."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..grids.grid import Array, Window
from ..grids.motion import Motion
from ..grids.sources import Computed, Source
from ..model.record import AlignmentRecord
from ..model.terms import CURVATURE, HEIGHT, PLANE, TURN, Term
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor


def recorded_motion(record: AlignmentRecord, monitor: Monitor) -> Motion:
    """In the record's pixels."""
    turn, scale = next(
        (each.coefficients[2:].tolist() for each in record.terms if each.kind == TURN), (0.0, 0.0)
    )
    row, col = np.add(
        record.origin, np.multiply(record.cell, record.span or record.stable.shape) / 2
    ).tolist()
    east, north, _ = record.shift
    turned = f", turned by {np.degrees(turn):+.3g}° anticlockwise and scaled by {scale:+.3%}" * bool(
        turn or scale
    )
    monitor.info(f"Moved {east:+.3f} m east and {north:+.3f} m north{turned}.")
    return Motion(east, north, turn, scale, (row, col))


def corrected_heights(
    moved: Source, record: AlignmentRecord, at_home: Callable[[Window], tuple[Array, Array]], monitor: Monitor
) -> Source:
    """Without the record's errors of height. `at_home` gives a window's pixels as rows and columns of the record's."""
    if record.tilt and not record.terms:
        raise InputError(
            "This alignment was recorded without the size of its tilt, so heights cannot be corrected by it. "
            "Align the DEMs again."
        )
    terms = record.terms or (Term(PLANE, np.array([-record.shift[2], 0, 0])),)
    # The bias is a share of the true height, which is what is sought.
    slope = sum(float(each.coefficients[0]) for each in terms if each.kind == HEIGHT)
    if any(each.kind == CURVATURE for each in terms):
        monitor.warn(
            "The bias with curvature belongs to the two DEMs that were aligned, and is not applied.", "unused"
        )

    def read(window: Window) -> Array:
        position = record.position(*at_home(window))
        return (moved.read(window) - sum(each.surface(*position, np.zeros(())) for each in terms)) / (
            1 + slope
        )

    return Computed(moved.grid, read, moved.name)
