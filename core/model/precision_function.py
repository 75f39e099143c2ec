"""σ as a function of terrain and other rasters: the forms that a model file can hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..grids import terrain
from ..grids.grid import Array, Window
from ..grids.sources import Computed, Source
from ..runtime.errors import InputError

KINDS = ("slope", "curvature", "height", "roughness", "raster")
FORMS = ("table", "loglinear", "variance_terms", "constant")
MOST_CLASSES = 32


def are_classes(values: Array) -> bool:
    """Whether finite values are a few whole numbers, which must not be blended or binned together."""
    return bool((values == np.rint(values)).all()) and len(np.unique(values)) <= MOST_CLASSES


@dataclass(frozen=True)
class Predictor:
    """One variable that σ depends on.

    `kind` is one of `KINDS`: a `raster` comes from the user, the others from the DEM.
    `low` and `high` bound the values the fit saw; σ is held constant beyond them. `typical` stands
    in where the variable is missing. `nodes` are the table's positions along this variable.
    """

    name: str
    kind: str
    low: float
    high: float
    typical: float
    nodes: tuple[float, ...] = ()
    classes: bool = False

    def covers(self, values: Array) -> Array:
        """Which values the fit saw the like of."""
        return np.isin(values, self.nodes) if self.classes else (values >= self.low) & (values <= self.high)


@dataclass(frozen=True)
class PrecisionFunction:
    """Total σ in metres at a pixel, in one of the `FORMS`.

    - `table`: `values` are σ at the predictors' nodes (last predictor fastest); ln σ is
      interpolated linearly.
    - `loglinear`: ln σ = values[0] + Σ values[k + 1] · predictor k.
    - `variance_terms`: σ² = Σ values[t] · Π predictor k ^ powers[t][k].
    - `constant`: σ = values[0].

    `pixel_size` is the grid spacing in metres that it was fitted at, if any.

    >>> stack = Predictor("stack count", "raster", low=1, high=50, typical=10)
    >>> function = PrecisionFunction("variance_terms", (stack,), (1.0, 24.0), ((0,), (-1,)))
    >>> function.sigma([np.array([1.0, 8.0])])
    array([5., 2.])
    """

    form: str
    predictors: tuple[Predictor, ...]
    values: tuple[float, ...]
    powers: tuple[tuple[float, ...], ...] = ()
    pixel_size: float | None = None

    @property
    def rasters(self) -> tuple[Predictor, ...]:
        """The predictors that the user must supply, in order."""
        return tuple(each for each in self.predictors if each.kind == "raster")

    def times(self, factor: float) -> PrecisionFunction:
        """The function with σ multiplied by `factor`."""
        if self.form == "loglinear":
            return replace(self, values=(self.values[0] + float(np.log(factor)), *self.values[1:]))
        gain = factor**2 if self.form == "variance_terms" else factor
        return replace(self, values=tuple(float(value * gain) for value in self.values))

    def sigma(self, variables: Sequence[Array]) -> Array:
        """σ for one array per predictor. A constant gives a scalar array."""
        known = [
            x if np.isfinite(x).all() else np.nan_to_num(x, nan=p.typical)
            for p, x in zip(self.predictors, variables)
        ]
        if self.form == "table":
            return np.exp(self._log_table(known))
        held = [np.clip(x, p.low, p.high) for p, x in zip(self.predictors, known)]
        if self.form == "loglinear":
            return np.exp(self.values[0] + sum(b * x for b, x in zip(self.values[1:], held)))
        if self.form == "constant":
            return np.asarray(self.values[0])
        variance = np.zeros(())
        for value, powers in zip(self.values, self.powers):
            term = np.asarray(value)
            for x, power in zip(held, powers):
                term = term * x.astype(np.float64) ** power
            variance = variance + term
        return np.sqrt(np.maximum(variance, 1e-12))

    @cached_property
    def _logs(self) -> Array:
        """ln σ, with the outer nodes given twice: values beyond them need no holding back."""
        shape = [len(each.nodes) for each in self.predictors]
        logs = np.log(np.array(self.values, np.float32)).reshape(shape)
        return np.pad(logs, [(int(size > 1),) * 2 for size in shape], "edge").ravel()

    def _log_table(self, variables: Sequence[Array]) -> Array:
        table, axes = self._logs, []
        start, stride = np.zeros(np.broadcast(*variables).shape, np.min_scalar_type(len(table))), len(table)
        for predictor, x in zip(self.predictors, variables):
            if len(nodes := np.array(predictor.nodes)) < 2:
                continue
            if predictor.classes:
                x = np.where(np.isin(x, nodes), x, predictor.typical)
            passed, share = _between(np.asarray(x), nodes)
            stride //= len(nodes) + 2
            start *= len(nodes) + 2
            start += passed
            axes.append((stride, share))
        return _blended(table, start.astype(np.intp), axes)


def _blended(table: Array, index: Array, axes: Sequence[tuple[int, Array]]) -> Array:
    """Between the flat table's values at `index` and, along each axis, those a stride further on, by their shares."""
    if not axes:
        return _taken(table, index)
    (stride, share), *others = axes
    low, rise = _blended(table, index, others), _blended(table[stride:], index, others)
    rise -= low
    rise *= share
    rise += low
    return rise


def _taken(values: Array, index: Array) -> Array:
    """At indices that are known to lie inside, and so need no check."""
    return values.take(index, mode="wrap")


def _between(values: Array, nodes: Array) -> tuple[Array, Array]:
    """How many nodes each value has reached, and its share of the way to the next. Counting beats searching a few."""
    counts: Array = np.zeros(values.shape, np.min_scalar_type(len(nodes)))
    for node in nodes.tolist():
        counts += (values >= node).view(np.uint8)
    passed, kind = counts.astype(np.intp), np.result_type(values, np.float32)
    share = values - _taken(np.r_[nodes[0], nodes].astype(kind), passed)
    share *= _taken(np.r_[0, 1 / np.diff(nodes), 0].astype(kind), passed)
    return counts, share.astype(np.float32, copy=False)


def read_variables(
    predictors: Sequence[Predictor], dem: Source, rasters: Sequence[Source], window: Window
) -> tuple[list[Array], Array]:
    """Each predictor's values in a window, and the heights."""
    padded = dem.read(window.grown(1))
    found = {"height": padded[1:-1, 1:-1]}
    if any(each.kind in ("slope", "curvature") for each in predictors):
        found = terrain.attribute_maps(padded, *dem.grid.spacing(window))
    if any(each.kind == "roughness" for each in predictors):
        found["roughness"] = terrain.roughness(dem.read(window.grown(terrain.ROUGHNESS_MARGIN)))
    extra = iter(rasters)
    return [next(extra).read(window) if p.kind == "raster" else found[p.kind] for p in predictors], found[
        "height"
    ]


def precision_map(function: PrecisionFunction, dem: Source, rasters: Sequence[Source] = ()) -> Source:
    """σ wherever the DEM has a height, computed as it is read."""
    if len(rasters) != len(function.rasters):
        names = ", ".join(f"'{each.name}'" for each in function.rasters) or "none"
        raise InputError(
            f"The model's precision function needs {len(function.rasters)} extra raster(s) "
            f"({names}) but {len(rasters)} were given. Give the same kinds, in that order."
        )

    def read(window: Window) -> Array:
        variables, heights = read_variables(function.predictors, dem, rasters, window)
        return (function.sigma(variables) + 0 * heights).astype(np.float32, copy=False)

    return Computed(dem.grid, read, "precision")
