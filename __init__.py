"""DEM Uncertainty: error bars for elevation models, as a QGIS Processing plugin."""

from typing import Any

__version__ = "1.1.0"


def classFactory(iface: Any) -> Any:
    """Called by QGIS. Nothing is imported before then, so `core` works without QGIS."""
    from .provider import Plugin

    return Plugin()
