"""Keeping OpenBLAS to one thread while we work, and reaching it where QGIS hides it.

Our matrices are small and our own threads fill the cores. OpenBLAS's threads then spend their time
waiting for each other, which can make a fit many times slower.
"""

from __future__ import annotations

import ctypes
import itertools
from contextlib import suppress
from functools import cache, reduce
from importlib import import_module
from typing import Any

import numpy as np

from .settings import borrowing

# A product with fewer multiplications than this is not worth the detour.
LARGE_PRODUCT = 50_000
_ROW_MAJOR, _AS_IT_IS, _TRANSPOSED = 101, 111, 112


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


def _set_threads(counts: list[int]) -> None:
    for (_, put), count in zip(_controls(), counts):
        put(count)


# With another BLAS, this does nothing.
one_blas_thread = borrowing(
    lambda: [get() for get, _ in _controls()], _set_threads, lambda counts: [1] * len(counts)
)


def _own_products() -> dict[Any, Any]:
    """By type of float: the matrix product of the BLAS that numpy was built with."""
    library, found = ctypes.CDLL(import_module("numpy.linalg._umath_linalg").__file__), {}
    for kind, real, name in (
        (np.float32, ctypes.c_float, "cblas_sgemm"),
        (np.float64, ctypes.c_double, "cblas_dgemm"),
    ):
        found[kind] = function = getattr(library, name)
        matrix = [ctypes.c_void_p, ctypes.c_int]
        function.argtypes, function.restype = (
            [*[ctypes.c_int] * 6, real, *matrix, *matrix, real, *matrix],
            None,
        )
    return found


@cache
def _hidden_products() -> dict[Any, Any]:
    """`_own_products`, if numpy calls another library's in their place; else nothing.

    On Linux, QGIS loads GSL first. Its plain loops have the same names, and are far slower.
    """
    with suppress(AttributeError, ImportError, OSError, TypeError):
        own = _own_products()
        first, second = (
            ctypes.cast(each, ctypes.c_void_p) for each in (own[np.float64], ctypes.CDLL(None).cblas_dgemm)
        )
        return own if first.value != second.value else {}
    return {}


def product(*factors: Any) -> Any:
    """`a @ b @ …`, for where large matrices make that slow inside QGIS."""
    return reduce(_product, factors)


def _product(left: Any, right: Any) -> Any:
    kind = np.result_type(left, right).type
    multiply = _hidden_products().get(kind)
    if multiply is None or min(left.ndim, right.ndim) < 2 or left.shape[-1] != right.shape[-2]:
        return left @ right
    (rows, inner), cols = left.shape[-2:], right.shape[-1]
    if rows * inner * cols < LARGE_PRODUCT:
        return left @ right
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2]) if left.ndim + right.ndim > 4 else ()
    (left, left_way, left_step), (right, right_way, right_step) = (
        _laid(x, kind, stack) for x in (left, right)
    )
    result = np.empty((*stack, rows, cols), kind)
    for index in np.ndindex(*stack) if stack else [()]:
        a, b, c = (each[index].ctypes.data for each in (left, right, result))
        multiply(
            _ROW_MAJOR, left_way, right_way, rows, cols, inner, 1, a, left_step, b, right_step, 0, c, cols
        )
    return result


def _laid(values: Any, kind: Any, stack: tuple[int, ...]) -> tuple[Any, int, int]:
    """A stack of matrices that BLAS can read, which way round they lie, and the length of their lines."""
    turned = values.ndim == 2 and values.flags.f_contiguous
    values = np.ascontiguousarray(values.T if turned else values, kind)
    if stack:
        values = np.broadcast_to(values, (*stack, *values.shape[-2:]))
    return values, _TRANSPOSED if turned else _AS_IT_IS, values.shape[-1]
