"""Comparing all the numbers in the results of two scenes, of which one is an enlarged copy of the other."""

from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from dem_uncertainty.core.grids.sources import Source

# A power of two enlarges every number exactly.
SCALE = 8


def _members(thing):
    if isinstance(thing, dict):
        return thing.items()
    if isinstance(thing, (list, tuple)) and not hasattr(thing, "_fields"):
        return enumerate(thing)
    if not type(thing).__module__.startswith("dem_uncertainty") or isinstance(thing, Enum):
        return ()
    names = getattr(thing, "_fields", None) or (
        [each.name for each in fields(thing)] if is_dataclass(thing) else list(vars(thing))
    )
    derived = [n for n, each in vars(type(thing)).items() if isinstance(each, (property, cached_property))]
    return [(name, getattr(thing, name)) for name in dict.fromkeys([*names, *derived]) if name[0] != "_"]


def numbers(thing, skipped, path="", within=()):
    """Every public number, array and raster that a result holds or derives, by its path."""
    if isinstance(thing, Source):
        thing = thing.read(thing.grid.whole)
    if isinstance(thing, (int, float, np.number, np.bool_, np.ndarray)):
        yield path, np.asarray(thing, float)
    elif type(thing) not in within:
        own = () if isinstance(thing, (dict, list, tuple)) else (type(thing),)
        for name, each in _members(thing):
            if name not in skipped:
                yield from numbers(each, skipped, f"{path}.{name}", within + own)


def power(small, large, tolerance):
    """The power of length that takes one array to the other, or None."""
    if small.shape != large.shape or not np.array_equal(known := np.isfinite(small), np.isfinite(large)):
        return None
    small, large = small[known], large[known]
    sizes = np.abs(small).max(initial=0), np.abs(large).max(initial=0)
    if min(sizes) < 1e-12:
        return 0 if max(sizes) < 1e-7 else None
    found = round(np.log(sizes[1] / sizes[0]) / np.log(SCALE))
    return found if np.abs(large / float(SCALE) ** found - small).max() <= tolerance * sizes[0] else None


def _is_mixed(small, large, tolerance):
    """Whether a table has a power of its own in each row, column or cell."""
    return small.shape == large.shape and any(
        all(
            power(*line, tolerance) is not None or _is_mixed(*line, tolerance)
            for line in zip(np.moveaxis(small, n, 0), np.moveaxis(large, n, 0))
        )
        for n in range(small.ndim)
        if small.shape[n] <= 12
    )


def powers(run, skipped=(), tolerance=2e-3):
    """Of every number that `run(scale)` gives. It fails unless each is the same in both scenes, but for its unit."""
    small, large = (
        dict(numbers(run(each), {"doubts", "fingerprint", "witness", *skipped})) for each in (1, SCALE)
    )
    assert sorted(small.keys() ^ large.keys()) == []
    found = {path: power(small[path], large[path], tolerance) for path in small}
    odd = [
        path for path in small if found[path] is None and not _is_mixed(small[path], large[path], tolerance)
    ]
    assert odd == []
    return found
