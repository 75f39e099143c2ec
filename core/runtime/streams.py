"""Random numbers by name, so that no piece of work depends on another's, or on the threads."""

from __future__ import annotations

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
    LEFT_OUT = 50
    SPACING = 51
    POINT_PAIRS = 52
    CONTRASTS = 53
    KRIGING_SAMPLE = 54
    DRAWS = 55
    WITHHELD = 56
    REPRODUCTION = 57
    DERIVED_MODEL = 58


def generator(seed: int, *key: int) -> np.random.Generator:
    """The random stream of one piece of work, spawned from the run's seed. `key` starts with its name."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
