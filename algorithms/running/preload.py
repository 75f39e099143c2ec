"""Importing compiled packages safely when a run is in one of QGIS's worker threads."""

from __future__ import annotations

import threading
from contextlib import suppress
from functools import cache
from importlib import import_module

# Between them, these start every copy of pybind11 that scipy and matplotlib use.
_MODULES = ("scipy.fft", "scipy.optimize", "scipy.spatial", "matplotlib.backends.backend_agg", "contourpy")


def _import_all() -> None:
    for name in _MODULES:
        # The algorithm that needs a missing one will say so.
        with suppress(ImportError):
            import_module(name)


@cache
def _import_aside() -> None:
    thread = threading.Thread(target=_import_all)
    thread.start()
    thread.join()


def preload_compiled_packages() -> None:
    """Import them in a thread that then ends.

    pybind11 remembers the Python state of the thread that first loads it. QGIS reuses its workers but
    gives each task a new state, so a later run in the same worker would crash QGIS.
    """
    if threading.current_thread() is not threading.main_thread():
        _import_aside()
