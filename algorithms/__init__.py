"""One file per Processing algorithm, in a folder per topic.

QGIS imports these at start-up, so each imports numpy, `core`, `layers` and `report` only when it runs.
"""

from __future__ import annotations

import importlib
import pkgutil

from .running.base import GROUPS, Algorithm


def all_algorithms() -> list[type[Algorithm]]:
    """Every algorithm in the topic folders."""
    found = []
    for topic in GROUPS:
        package = importlib.import_module(f".{topic}", __name__)
        for file in pkgutil.iter_modules(package.__path__):
            module = importlib.import_module(f".{file.name}", package.__name__)
            classes = (each for each in vars(module).values() if isinstance(each, type))
            found += [c for c in classes if issubclass(c, Algorithm) and c.__module__ == module.__name__]
    return found
