"""Arrays as compact text, for JSON. Damage raises KeyError, TypeError or ValueError."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..grids.grid import Array

LARGEST = 1 << 24


def packed(values: Array, dtype: str) -> dict[str, Any]:
    """Values of one type."""
    data = base64.b64encode(zlib.compress(values.astype(dtype).tobytes())).decode()
    return {"shape": list(values.shape), "data": data}


def unpacked(content: Mapping[str, Any], dtype: str) -> Array:
    """The inverse of `packed`."""
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(content["data"]), LARGEST)
    except zlib.error as error:
        raise ValueError(str(error)) from error
    return np.frombuffer(raw, dtype).reshape(content["shape"])


def in_steps(values: Array) -> tuple[Array, float]:
    """Finite values as whole numbers of a step, a power of two that is about 1 / 10,000 of the largest."""
    step = 2.0 ** np.ceil(np.log2(np.abs(values).max(initial=0) + 1e-30) - 14)
    return np.rint(values / step), float(step)


def as_stored(values: Array) -> Array:
    """A field as it will come back from `packed_field`, so that a record reads the same from memory and from a file."""
    whole, step = in_steps(values)
    return whole * step


def packed_field(values: Array) -> dict[str, Any]:
    """A field of any size of value. Smooth ones pack well, since each is kept as its rise from the last.

    >>> unpacked_field(packed_field(np.array([[0.5, -1000.0, 2.0]])))
    array([[ 5.e-01, -1.e+03,  2.e+00]])
    """
    whole, step = in_steps(values)
    return {**packed(np.diff(whole.astype("<i2"), prepend=0), "<i2"), "step": step}


def unpacked_field(content: Mapping[str, Any]) -> Array:
    """The inverse of `packed_field`."""
    return np.cumsum(unpacked(content, "<i2"), axis=-1, dtype=np.int16) * float(content["step"])
