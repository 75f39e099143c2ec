"""Calling GDAL without changing how it behaves for the rest of QGIS."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from osgeo import gdal

from ..core.runtime.errors import InputError
from ..core.runtime.settings import borrowing

# Enough for a row of tiles from three striped rasters 20,000 pixels wide.
CACHE_BYTES = 160 * 2**20

# By default, GDAL's block cache takes 5% of the machine's memory.
small_cache = borrowing(gdal.GetCacheMax, gdal.SetCacheMax, lambda size: min(size, CACHE_BYTES))


@contextmanager
def failures(action: str, remedy: str) -> Iterator[None]:
    """Turn GDAL's failures in this thread into an `InputError`, whether its exceptions are on or off."""
    messages: list[str] = []

    def collect(level: int, _number: int, text: str) -> None:
        if level >= gdal.CE_Failure:
            messages.append(text)

    gdal.PushErrorHandler(collect)
    try:
        yield
    except RuntimeError as error:
        messages.append(str(error))
    except (AttributeError, TypeError):
        # With exceptions off, a failed call returns None, and using that raises one of these.
        if not messages:
            raise
    finally:
        gdal.PopErrorHandler()
    if messages:
        # Newer GDAL appends every earlier failure, down to pages of SQL.
        cause = messages[0].partition("\nMay be caused by")[0]
        raise InputError(f"{action}: {cause.rstrip('. ')}. {remedy}")


def close_dataset(dataset: Any) -> None:
    """Complete its file now, so that a failure can be caught. Before GDAL 3.8, that waits for its last reference."""
    exceptions, close = getattr(gdal, "ExceptionMgr", None), getattr(dataset, "Close", None)
    if exceptions is None or close is None:
        dataset.FlushCache()
        return
    # If `Close` raises, GDAL 3.10 frees the dataset a second time later, and QGIS crashes.
    with exceptions(useExceptions=False):
        failed = close()
    if failed:
        raise RuntimeError("it could not be completed")


@contextmanager
def option(name: str, value: str) -> Iterator[None]:
    """One of GDAL's settings for a while: in this thread alone, where GDAL is new enough for that."""
    put = getattr(gdal, "SetThreadLocalConfigOption", gdal.SetConfigOption)
    before = getattr(gdal, "GetThreadLocalConfigOption", gdal.GetConfigOption)(name)
    put(name, value)
    try:
        yield
    finally:
        put(name, before)


def return_freed_memory() -> None:
    """Give freed heap back to the system, on Linux.

    glibc reuses the gaps left by GDAL's aligned blocks poorly, so memory would creep up with the raster's size.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
