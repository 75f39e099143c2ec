"""All the mathematics, on arrays, in metres. It needs neither QGIS nor GDAL.

The names in `__all__` are public. They load on first use, so that QGIS starts without numpy or scipy.
"""

from importlib import import_module
from typing import Any

DEFAULT_SEED = 42

_HOMES = {
    "analyse_arrays": "api",
    "series_arrays": "api",
    "to_xarray": "grids.labelled",
    "Series": "series.workflow",
    "Analysis": "change.workflow",
    "Options": "change.workflow",
    "CorrelationOptions": "estimation.correlation",
    "Density": "statistics.density",
    "Period": "change.dates",
    "Component": "model.components",
    "ErrorModel": "model.error_model",
    "load_model": "model.file",
    "save_model": "model.file",
    "weighted_variance": "linear.weighted_sums",
    "model_from_variogram": "points.scikit",
    "Shape": "grids.shapes",
    "Monitor": "runtime.monitor",
    "InputError": "runtime.errors",
    "Cancelled": "runtime.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
