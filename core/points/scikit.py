"""Structural analysis with scikit-gstat's estimators, and its `Variogram` as an error model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from ..grids.grid import Array
from ..model.error_model import SHAPES, Component, ErrorModel
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from .cloud import waited_for
from .pairs import lag_classes, require_relief
from .structure import AZIMUTHS, PointVariogram, fit_terrain, point_variograms

# In the order of the ESTIMATOR parameter's options. scikit-gstat's others do not estimate a semivariance.
SCIKIT_ESTIMATORS = ("matheron", "cressie", "dowd", "genton")
TERRAIN_CAVEAT = (
    "This model describes how the ground varies between survey points, not the errors of a DEM. It is for "
    "conditional simulation; used as an error model, it gives meaningless error bars."
)
# Genton's estimator compares every difference with every other.
_GENTON_PAIRS = 500
_ANISOTROPIC = 2.0


def model_from_variogram(variogram: Any) -> ErrorModel:
    """A fitted `skgstat.Variogram`, with distances in metres, as an error model. Sums of models convert too."""
    found = variogram.describe()
    shapes = str(found["params"]["model"]).lower().split("+")
    if unknown := set(shapes) - set(SHAPES[1:]):
        raise InputError(
            f"The variogram's model is '{min(unknown)}', which an error model cannot hold. "
            f"Fit one of {', '.join(SHAPES[1:])}, or a sum of them."
        )
    endings = [f"_{n + 1}" for n in range(len(shapes))] if len(shapes) > 1 else [""]
    components = [Component("nugget", 0.0, float(found[f"nugget{endings[-1]}"]))]
    components += [
        Component(shape, float(found[f"effective_range{end}"]), float(found[f"sill{end}"]))
        for shape, end in zip(shapes, endings)
    ]
    return ErrorModel(tuple(each for each in components if each.variance > 0))


def load_estimator(name: str, monitor: Monitor) -> Callable[[Array], float]:
    """One of `SCIKIT_ESTIMATORS`, as a function of signed differences. Raises `ImportError` without scikit-gstat."""
    function = getattr(waited_for(lambda: import_module("skgstat.estimators"), 4, monitor), name)
    # These are a few numpy calls each, so compiling them would only cost time.
    function = getattr(function, "py_func", function)
    if name == "genton":
        # It measures the spread of signed differences. Given their sizes, it would be about a third too small in σ.
        return lambda values: float(
            function(values[np.linspace(0, len(values) - 1, min(len(values), _GENTON_PAIRS)).astype(int)])
        )
    return lambda values: float(function(np.abs(values)))


def detrended(xy: Array, z: Array, degree: int) -> Array:
    """Heights less their least-squares polynomial in x and y."""
    x, y = ((xy - xy.mean(axis=0)) / np.ptp(xy, axis=0).max()).T
    design = np.column_stack([x**i * y**j for i in range(degree + 1) for j in range(degree + 1 - i)])
    centred = z - z.mean()
    return centred - design @ np.linalg.lstsq(design.T @ design, design.T @ centred, rcond=1e-12)[0]


@dataclass(frozen=True)
class Structure:
    """The omnidirectional variogram first, then any directional ones, and the model fitted to the first."""

    variograms: list[PointVariogram]
    model: ErrorModel
    estimator: str

    def table(self) -> dict[str, list[Any]]:
        """A row for each direction and lag."""
        rows = [
            ("all" if each.azimuth is None else str(each.azimuth), lag, gamma, int(pairs))
            for each in self.variograms
            for lag, gamma, pairs in zip(each.lags, each.gamma, each.pairs)
        ]
        columns = dict(zip(("azimuth", "lag_m", "gamma", "pairs"), map(list, zip(*rows))))
        return {**columns, "model": self.model.semivariance(np.array(columns["lag_m"])).tolist()}


def analyse_structure(
    xy: Array,
    z: Array,
    estimator: str = "matheron",
    trend: int = 0,
    directional: bool = True,
    longest: float = 0.0,
    seed: int = 0,
    name: str = "points",
    monitor: Monitor | None = None,
) -> Structure:
    """Variograms of distinct points, less a polynomial of degree `trend`, out to `longest` metres."""
    monitor = monitor or Monitor()
    require_relief(z, name)
    function, residuals = load_estimator(estimator, monitor.part(0, 0.2)), detrended(xy, z, trend)
    if not residuals.std() > 1e-7 * z.std():
        raise InputError(f"The trend explains all of '{name}', which leaves no variogram. Remove no trend.")
    if len(z) < 100:
        monitor.warn(
            f"'{name}' has only {len(z)} points, so its variogram is rough. It takes about 100 or more."
        )
    variograms = point_variograms(
        xy,
        residuals,
        lag_classes(xy, longest),
        seed,
        monitor.part(0.2, 0.8),
        function,
        AZIMUTHS * directional,
    )
    whole = variograms[0]
    # Robust estimators leave out the rough places, which mean squared errors of interpolation would put back.
    components = fit_terrain(whole, xy, residuals, seed, monitor.part(0.8, 1), estimator == "matheron")
    lag = float(np.median(whole.lags))
    levels = {
        each.azimuth: np.interp(lag, each.lags, each.gamma) for each in variograms[1:] if len(each.lags) > 2
    }
    if levels and max(levels.values()) > _ANISOTROPIC * min(levels.values()) > 0:
        monitor.warn(
            f"At {rounded(lag, 2)} m, heights vary {max(levels.values()) / min(levels.values()):.1f} times as much "
            f"along azimuth {max(levels, key=levels.__getitem__)}° as along {min(levels, key=levels.__getitem__)}°. "
            "The model is the same in all directions. If a general slope is the cause, remove a trend."
        )
    record = {
        "estimator": estimator,
        "trend": trend,
        "lags": whole.lags.tolist(),
        "gamma": whole.gamma.tolist(),
    }
    model = ErrorModel(
        components, caveats=(TERRAIN_CAVEAT,), variogram={**record, "pairs": whole.pairs.tolist()}
    )
    return Structure(variograms, model, estimator)
