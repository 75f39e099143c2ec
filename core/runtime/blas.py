"""Keeping OpenBLAS to one thread while we work.

Our matrices are small and our own threads fill the cores. OpenBLAS's threads then spend their time
waiting for each other, which can make a fit many times slower.
"""

from __future__ import annotations

import ctypes
import itertools
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any

_lock = threading.Lock()
_earlier: list[list[int]] = []


@cache
def _controls() -> list[tuple[Any, Any]]:
    """The functions that get and set the thread count of each OpenBLAS behind numpy and scipy."""
    found = []
    for name in ("numpy.linalg._umath_linalg", "scipy.linalg._fblas"):
        with suppress(ImportError, OSError):
            library = ctypes.CDLL(import_module(name).__file__)
            for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_")):
                with suppress(AttributeError):
                    get, put = (
                        getattr(library, f"{prefix}openblas_{verb}_num_threads{suffix}")
                        for verb in ("get", "set")
                    )
                    found.append((get, put))
    return found


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Restores the count when the last user leaves. With another BLAS, it does nothing."""
    with _lock:
        _earlier.append([get() for get, _ in _controls()])
        for _, put in _controls():
            put(1)
    try:
        yield
    finally:
        with _lock:
            for (_, put), count in zip(_controls(), _earlier.pop()):
                put(count)
