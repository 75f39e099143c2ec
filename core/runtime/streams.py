"""Random numbers by name, so that no piece of work depends on another's, or on the threads."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from enum import IntEnum, unique

import numpy as np


@unique
class Stream(IntEnum):
    """What the numbers are for. Changing a value changes results for a given seed."""

    DITHER = 0
    PRECISION_SAMPLE = 1
    SCORE_DITHER = 2
    GRID_PAIRS = 3
    LONG_RANGES = 4
    DISCS = 5
    CHECK_POINTS = 6
    ERROR_FIELD = 7
    BLOCK_SAMPLE = 8
    PATCH_TILES = 9
    PATCH_ORDER = 10
    PATCH_DITHER = 11
    PIXEL_EDGES = 12
    CONDITIONING = 13
    INFILL = 14
    SPECTRUM_TILES = 15
    GROSS_PAIRS = 16
    LEFT_OUT = 50
    POINT_PAIRS = 52
    CONTRASTS = 53
    KRIGING_SAMPLE = 54
    DRAWS = 55
    WITHHELD = 56
    REPRODUCTION = 57
    DERIVED_MODEL = 58
    CONTROL_POINTS = 59


def generator(seed: int, *key: int) -> np.random.Generator:
    """The random stream of one piece of work, spawned from the run's seed. `key` starts with its name."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def checksum(heights: np.ndarray) -> int:
    """A number that any change of a millimetre in these heights alters."""
    return zlib.crc32(np.rint(np.nan_to_num(heights, nan=-1e6) * np.float64(1000)).astype(np.int64).tobytes())


def salted(seed: int, checksums: Iterable[int]) -> int:
    """The seed for one particular input, so that one seed gives two inputs unrelated numbers."""
    return seed << 32 | zlib.crc32(np.fromiter(checksums, "<u4").tobytes())
