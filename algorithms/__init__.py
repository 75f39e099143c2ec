"""One file per Processing algorithm, in a folder per topic.

QGIS imports these at start-up, so each imports numpy, `core`, `layers` and `report` only when it runs.
"""

from __future__ import annotations

import importlib
import pkgutil

from .base import Algorithm


def all_algorithms() -> list[type[Algorithm]]:
    """Every algorithm in the topic folders."""
    found = []
    for topic in pkgutil.iter_modules(__path__):
        if topic.ispkg:
            package = importlib.import_module(f".{topic.name}", __name__)
            for file in pkgutil.iter_modules(package.__path__):
                module = importlib.import_module(f".{file.name}", package.__name__)
                found += [
                    each
                    for each in vars(module).values()
                    if isinstance(each, type)
                    and issubclass(each, Algorithm)
                    and each.__module__ == module.__name__
                ]
    return found
