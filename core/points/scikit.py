"""Structural analysis with scikit-gstat's estimators, and its `Variogram` as an error model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from ..grids.grid import Array
from ..model.components import SHAPES, Component
from ..model.error_model import TERRAIN, ErrorModel
from ..model.support import POINT
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.pairs import Scatter
from ..statistics.robust import semivariance
from ..statistics.variogram import Variogram, empirical_variograms, point_classes
from .cloud import waited_for
from .means import Trend
from .structure import fit_terrain, require_relief

# In the order of the ESTIMATOR parameter's options. scikit-gstat's others do not estimate a semivariance.
SCIKIT_ESTIMATORS = ("matheron", "cressie", "dowd", "genton")
AZIMUTHS = (0, 45, 90, 135)
TERRAIN_CAVEAT = (
    "This model describes how the ground varies between survey points, not the errors of a DEM. It is for "
    "conditional simulation; used as an error model, it gives meaningless error bars."
)
# Genton's estimator compares every difference with every other.
_GENTON_PAIRS = 500
_ANISOTROPIC = 2.0


def _dowd_factor(function: Callable[[Array], float]) -> float:
    """What makes a semivariance of its result. Up to version 1.0.12, scikit-gstat's Dowd estimator gives twice that."""
    return semivariance(np.ones(3), "dowd") / float(function(np.ones(3)))


def model_from_variogram(variogram: Any) -> ErrorModel:
    """A fitted `skgstat.Variogram`, with distances in metres, as an error model. Sums of models convert too.

    scikit-gstat's sill is the partial one, without the nugget.
    """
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
    factor = _dowd_factor(variogram.estimator) if found["params"]["estimator"] == "dowd" else 1
    return ErrorModel(tuple(each.times(factor) for each in components if each.variance > 0))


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
    factor = _dowd_factor(function) if name == "dowd" else 1
    return lambda values: factor * float(function(np.abs(values)))


@dataclass(frozen=True)
class Structure:
    """The omnidirectional variogram first, then any directional ones, and the model fitted to the first."""

    variograms: list[Variogram]
    model: ErrorModel
    estimator: str

    def table(self) -> dict[str, list[Any]]:
        """A row for each direction and lag."""
        parts = [each.columns(self.model.semivariance(each.lags)) for each in self.variograms]
        azimuths = [
            "all" if each.azimuth is None else str(each.azimuth)
            for each in self.variograms
            for _ in each.lags
        ]
        return {
            "azimuth": azimuths,
            **{name: [value for part in parts for value in part[name]] for name in parts[0]},
        }


@dataclass(frozen=True)
class StructureOptions:
    """`trend` is the degree of a polynomial to remove first, and `longest` a lag in metres; 0 for half the diagonal."""

    estimator: str = "matheron"
    trend: int = 0
    directional: bool = True
    longest: float = 0.0
    seed: int = 0


def analyse_structure(
    xy: Array, z: Array, options: StructureOptions, name: str, monitor: Monitor
) -> Structure:
    """Variograms of distinct points, and their model."""
    steps, estimator, seed = monitor.steps(load=1, pairs=3, fit=1), options.estimator, options.seed
    require_relief(z, name)
    function, sites = (
        load_estimator(estimator, steps["load"]),
        Scatter(xy, z - Trend(xy, z, options.trend).at(xy), seed),
    )
    if not sites.values.std() > 1e-7 * z.std():
        raise InputError(f"The trend explains all of '{name}', which leaves no variogram. Remove no trend.")
    if len(z) < 100:
        monitor.warn(
            f"'{name}' has only {len(z)} points, so its variogram is rough. It takes about 100 or more.",
            "weak-evidence",
            "Use more points.",
        )
    classes = point_classes(sites, options.longest)
    variograms = empirical_variograms(classes, function, seed, steps["pairs"], AZIMUTHS * options.directional)
    whole = variograms[0]
    # Robust estimators leave out the rough places, which mean squared errors of interpolation would put back.
    components = fit_terrain(whole, sites if estimator == "matheron" else None, seed, steps["fit"])
    lag = float(np.median(whole.lags))
    levels = {
        each.azimuth: np.interp(lag, each.lags, each.gamma) for each in variograms[1:] if len(each.lags) > 2
    }
    if levels and max(levels.values()) > _ANISOTROPIC * min(levels.values()) > 0:
        monitor.warn(
            f"At {rounded(lag, 2)} m, heights vary {max(levels.values()) / min(levels.values()):.1f} times as much "
            f"along azimuth {max(levels, key=levels.__getitem__)}° as along {min(levels, key=levels.__getitem__)}°. "
            "The model is the same in all directions.",
            "simplified",
            "If a general slope is the cause, remove a trend.",
        )
    record = {"estimator": estimator, "trend": options.trend}
    record.update({name: getattr(whole, name).tolist() for name in ("lags", "gamma", "pairs")})
    model = ErrorModel(
        components, caveats=(TERRAIN_CAVEAT,), variogram=record, subject=TERRAIN, support=POINT
    )
    return Structure(variograms, model, estimator)
