"""Linear interpolation on a TIN, with the variance that the points' errors give it (Fan et al. 2014)."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array, Grid, Window
from ..grids.sources import Sink
from ..model.error_model import ErrorModel
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .cloud import in_chunks, merged, window_centres
from .interpolation import InterpolationError
from .triangulation import Stencils, Triangulation

_CHUNK = 16_384


@dataclass(frozen=True)
class PointErrors:
    """σ in metres east, north and up, each one number or one a point, and how the errors are correlated.

    `xy`, `xz` and `yz` are correlations within a point. `model` correlates the points with each other, in
    all three directions. `z` is to it what a precision raster is; if None, the model's own σ stands.
    """

    x: Array | float = 0.0
    y: Array | float = 0.0
    z: Array | float | None = None
    xy: float = 0.0
    xz: float = 0.0
    yz: float = 0.0
    model: ErrorModel | None = None

    @property
    def stated(self) -> bool:
        """Whether any error was given, be it zero."""
        return self.z is not None or self.model is not None or bool(np.any(self.x) or np.any(self.y))

    def __post_init__(self) -> None:
        within = [[1, self.xy, self.xz], [self.xy, 1, self.yz], [self.xz, self.yz, 1]]
        if np.linalg.eigvalsh(within)[0] < -1e-9:
            raise InputError(
                f"No errors can have the correlations {self.xy:g} (x, y), {self.xz:g} (x, z) and {self.yz:g} "
                "(y, z) at once. Check their signs, or make them smaller."
            )
        for each in (self.x, self.y, self.z):
            if each is not None and not (np.isfinite(each) & (np.asarray(each) >= 0)).all():
                raise InputError(
                    "A point's σ is negative or missing. Give standard deviations, zero or more."
                )


class Tin:
    """Heights and σ anywhere inside the points' hull, except in triangles with an edge over `longest_edge`.

    σ holds measurement error, and the `interpolation` error too once that is set.

    >>> xy, z = np.array([[0.0, 0], [3, 0], [0, 3]]), np.array([1.0, 2, 3])
    >>> Tin(xy, z, PointErrors(z=0.3)).at(np.array([[1.0, 1]])).round(3)
    array([[2.   , 0.173]])
    """

    def __init__(
        self,
        xy: Array,
        z: Array,
        errors: PointErrors,
        longest_edge: float = np.inf,
        name: str = "points",
        monitor: Monitor | None = None,
    ) -> None:
        steps = (monitor := monitor or Monitor()).steps(merge=1, mesh=9)
        self.errors, self.longest, self.name = errors, longest_edge, name
        sigma = np.column_stack(
            [np.broadcast_to(0.0 if s is None else s, len(z)) for s in (errors.x, errors.y, errors.z)]
        )
        self.xy, self.z, sigma = merged(xy, z, sigma, name, steps["merge"])
        self._sigma, self._horizontal = sigma.T.copy(), bool(sigma[:, :2].any())
        self.mesh = Triangulation(self.xy, name, steps["mesh"])
        self.interpolation: InterpolationError | None = None
        self.caveats = errors.model.caveats if errors.model else ()
        if (model := errors.model) is not None:
            self._gain = np.ones(len(self.z)) if errors.z is None else model.gain(self._sigma[2])
            self._sigma[2] = np.sqrt(model.pixel_variance(self._gain))
            if errors.z is not None and (self._sigma[2] > 1.01 * sigma[:, 2]).any():
                monitor.warn(
                    "The model's unscaled components alone exceed the vertical σ of some points, so they set it.",
                    "simplified",
                )

    @property
    def vertical_sigma(self) -> Array:
        """Of each point, in metres."""
        return self._sigma[2]

    def outliers(self) -> Tin | None:
        """The same surface with only the tails of the points' model as its errors; None if that has none."""
        if self.errors.model is None or not self.errors.model.tails:
            return None
        alone, tails = copy.copy(self), ErrorModel(self.errors.model.tails)
        alone.errors, alone.interpolation, alone._horizontal = PointErrors(model=tails), None, False
        alone._sigma = np.sqrt(tails.pixel_variance(self._gain)) * np.array([[0], [0], [1]])
        return alone

    def _loads(self, stencils: Stencils, plane: Stencils) -> Array:
        """Each point's σ up, east and north, times its effect. An error (δx, δy) lowers slopes a, b by a δx + b δy."""
        up = stencils.weights * self._sigma[2].take(stencils.corners)
        slopes = zip(plane.gradient(self.z), self._sigma) if self._horizontal else ()
        return np.array(
            [
                up,
                *(
                    -slope[:, None] * stencils.weights * sigma.take(stencils.corners)
                    for slope, sigma in slopes
                ),
            ]
        )

    def _variance(self, loads: Array, corners: Array) -> Array:
        """Of the sum of these points' errors, with these loads."""
        errors, model = self.errors, self.errors.model
        within = np.array([[1, errors.xz, errors.yz], [errors.xz, 1, errors.xy], [errors.yz, errors.xy, 1]])
        mixed = np.tensordot(within[: len(loads), : len(loads)], loads, 1)
        variance = np.einsum("aij,aij->i", loads, mixed)
        if model is None and corners.shape[1] <= 4:
            return variance
        i, j = np.triu_indices(corners.shape[1], 1)
        correlation = 1.0 * (corners[:, i] == corners[:, j])
        if model is not None:
            lags = np.moveaxis(self.xy[corners[:, i]] - self.xy[corners[:, j]], 2, 0)
            # A point with no vertical error still shares its horizontal errors, in the model's proportions.
            gain = np.where(self._sigma[2].take(corners) > 0, self._gain.take(corners), 1)
            total = model.pixel_variance(gain)
            shares = [
                np.sqrt(each.variance / total) * (gain if each.scaled else 1) for each in model.components
            ]
            correlation = sum(
                s[:, i] * s[:, j] * each.correlation(*lags) for s, each in zip(shares, model.components)
            )
        return np.maximum(
            variance + 2 * np.einsum("ij,aij,aij->i", correlation, loads[..., i], mixed[..., j]), 0
        )

    def noise(self, stencils: Stencils, points: Array) -> Array:
        """The variance that measurement gives the errors of interpolating these points from these stencils."""
        whole = stencils.less(points)
        return self._variance(self._loads(whole, stencils), whole.corners)

    def at(self, xy: Array) -> Array:
        """Height and σ in metres at each position, as two columns; NaN where there is no triangle."""
        inside, stencils = self.mesh.locate(xy, self.longest)
        variance = self._variance(self._loads(stencils, stencils), stencils.corners)
        if self.interpolation is not None:
            variance += self.interpolation.variance(xy[inside], stencils)
        values = np.full((len(xy), 2), np.nan)
        values[inside, 0], values[inside, 1] = stencils.interpolate(self.z), np.sqrt(variance)
        return values

    def covariance(self, first: Array, second: Array) -> Array:
        """Between the errors at two lists of positions, all of which have a height."""
        one, two = (self.mesh.locate(each)[1] for each in (first, second))
        loads = [self._loads(each, each) for each in (one, two)]
        both = self._variance(np.concatenate(loads, axis=2), np.hstack([one.corners, two.corners]))
        shared = (both - self._variance(loads[0], one.corners) - self._variance(loads[1], two.corners)) / 2
        return shared + (
            self.interpolation.covariance((first, second), (one, two)) if self.interpolation else 0
        )

    def at_many(self, xy: Array, monitor: Monitor) -> Array:
        """`at`, for any number of positions."""
        return in_chunks(lambda part: self.at(xy[part]), len(xy), _CHUNK, monitor)

    def write(self, grid: Grid, heights: Sink | None, sigma: Sink | None, monitor: Monitor) -> None:
        """Heights and σ at the centre of every cell."""

        def tile(window: Window) -> Array:
            values = np.empty((*window.shape, 2))
            for part in window.tiles(int(_CHUNK**0.5)):
                monitor.check()
                values[part.within(window)] = self.at(window_centres(grid, part)).reshape(*part.shape, 2)
            return values

        tiles, filled = grid.whole.tiles(), 0
        for window, values in zip(tiles, run_pieces(tile, tiles, monitor)):
            filled += int(np.isfinite(values[..., 0]).sum())
            for column, sink in enumerate((heights, sigma)):
                if sink is not None:
                    sink.write(window, values[..., column])
        if not filled:
            raise InputError(
                f"No pixel's centre lies in a triangle of '{self.name}'. Check the extent, or use smaller pixels "
                "or a longer maximum edge."
            )
        monitor.info(f"{filled:,} of {grid.whole.size:,} pixels lie in a triangle; the rest are nodata.")
