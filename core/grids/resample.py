"""Values between pixel centres. Positions are array indices: 0 is the centre of the first pixel.

Interpolation is cubic convolution, which keeps ridges sharp. Beside a void it is bilinear, so that
a void never leaks into its neighbours and grows by one pixel at most.
"""

from __future__ import annotations

import functools
import operator

import numpy as np

from .grid import Array, clamped

# A position this close to a pixel centre is on it: georeferencing is often rounded.
SNAP = 1e-3
# An averaged pixel needs this share of its area valid, or its height belongs to another place.
LEAST_SHARE = 0.6


def taps(
    position: Array, size: int, dtype: np.dtype, snap: float = SNAP, *, cubic: bool
) -> list[tuple[Array, Array]]:
    """Indices into an axis padded by one NaN at each end, and their weights."""
    nearest = np.rint(position)
    on_centre = np.abs(position - nearest) <= snap
    position = np.where(on_centre, nearest, position)
    base = np.floor(position)
    t = (position - base).astype(dtype)
    if cubic:
        t2, t3 = t * t, t * t * t
        weights = {
            -1: t2 - 0.5 * (t3 + t),
            0: 1.5 * t3 - 2.5 * t2 + 1,
            1: 2 * t2 - 1.5 * t3 + 0.5 * t,
            2: 0.5 * (t3 - t2),
        }
    else:
        weights = {0: 1 - t, 1: t}
    # Taps of weight zero point at the centre pixel, so that a void next to it does not spread.
    start, step = clamped(base, -3, size + 3).astype(np.intp) + 1, (~on_centre).astype(np.intp)
    return [(clamped(start + k * step, 0, size + 1), weight) for k, weight in weights.items()]


def _padded(values: Array) -> Array:
    return np.pad(values, 1, constant_values=np.nan)


def interpolate(values: Array, rows: Array, cols: Array, *, cubic: bool = True) -> Array:
    """Values at scattered positions; NaN outside.

    >>> interpolate(np.array([[0.0, 2.0], [4.0, 6.0]]), np.array([0.5]), np.array([0.5]))
    array([3.])
    """
    # Padding copies all the values, which few positions well inside them do not need.
    inside = all(((each >= 1) & (each < size - 2)).all() for each, size in zip((rows, cols), values.shape))
    flat, width = (values if inside else _padded(values)).ravel(), values.shape[1] + 2 * (not inside)
    col_taps = taps(cols, values.shape[1], values.dtype, cubic=cubic)
    result = np.zeros(np.shape(rows), values.dtype)
    for row, row_weight in taps(rows, values.shape[0], values.dtype, cubic=cubic):
        start = row * width - inside * (width + 1)
        result += row_weight * sum(weight * flat.take(start + col) for col, weight in col_taps)
    if cubic and (missing := np.isnan(result)).any():
        result[missing] = interpolate(values, rows[missing], cols[missing], cubic=False)
    return result


def _taken(values: Array, index: Array, axis: int) -> Array:
    """`take`, as a view where the indices run on, as they do under a shift."""
    if (np.diff(index) == 1).all():
        return values[(slice(None),) * axis + (slice(index[0], index[-1] + 1),)]
    return values.take(index, axis)


def interpolate_lattice(
    values: Array, rows: Array, cols: Array, *, cubic: bool = True, snap: float = SNAP
) -> Array:
    """Like `interpolate`, at every crossing of these rows and columns, and much faster."""
    result = _padded(values)
    for axis, position in enumerate((rows, cols)):
        found = taps(position, values.shape[axis], values.dtype, snap, cubic=cubic)
        terms = (
            _taken(result, index, axis) * np.expand_dims(weight, 1 - axis)
            for index, weight in found
            if weight.any()
        )
        result = functools.reduce(operator.iadd, terms)
    if cubic and (missing := np.isnan(result)).any():
        result[missing] = interpolate_lattice(values, rows, cols, cubic=False, snap=snap)[missing]
    return result


def moved_stack(stack: Array, rows: float, cols: float, margin: int, *, cubic: bool = True) -> Array:
    """Tiles moved south and east by less than `margin` − 2 pixels, without that margin."""
    for axis, shift in ((1, rows), (2, cols)):
        size, total = stack.shape[axis], np.zeros((), stack.dtype)
        for index, weight in taps(np.array(margin - shift), size, stack.dtype, 0, cubic=cubic):
            start = int(index) - 1
            total = total + weight * stack[(slice(None),) * axis + (slice(start, start + size - 2 * margin),)]
        stack = total
    return stack


def nearest(values: Array, rows: Array, cols: Array) -> Array:
    """The pixel that holds each position, for classes and masks. Positions broadcast."""
    row = np.clip(np.floor(rows + 1.5), 0, values.shape[0] + 1).astype(np.intp)
    col = np.clip(np.floor(cols + 1.5), 0, values.shape[1] + 1).astype(np.intp)
    return _padded(values)[row, col]


def average_lattice(values: Array, row_edges: Array, col_edges: Array) -> Array:
    """Area-weighted means of the valid pixels between consecutive edges along each axis."""
    valid = np.isfinite(values)
    sums = np.stack([np.where(valid, values, 0), valid]).astype(np.float64)
    for axis, edges in ((1, row_edges), (2, col_edges)):
        position = np.clip(edges + 0.5, 0, sums.shape[axis])
        index = np.minimum(position.astype(np.intp), sums.shape[axis] - 1)
        beyond = np.expand_dims(index + 1 - position, (0, 3 - axis))
        integral = np.cumsum(sums, axis).take(index, axis) - beyond * sums.take(index, axis)
        sums = np.diff(integral, axis=axis) / np.expand_dims(np.diff(edges), (0, 3 - axis))
    total, share = sums
    return (total / np.where(share >= LEAST_SHARE, share, np.nan)).astype(values.dtype)
