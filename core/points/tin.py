"""Linear interpolation on a TIN, with the variance that the points' errors give it (Fan et al. 2014)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array, Grid, Window
from ..grids.sources import Sink
from ..model.error_model import ErrorModel
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, generator
from ..runtime.wording import rounded
from .cloud import in_chunks, merged, window_centres
from .roughness import Roughness
from .triangulation import Stencils, Triangulation

MOST_VALIDATED = 200_000
LEAST_VALIDATED = 10
_CHUNK = 16_384
# The two corners at the ends of the edge opposite each corner.
_FIRST, _SECOND = [1, 2, 0], [2, 0, 1]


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
        monitor = monitor or Monitor()
        self._errors, self._longest, self._name = errors, longest_edge, name
        sigma = np.column_stack(
            [np.broadcast_to(s, len(z)) for s in (errors.x, errors.y, _or_zero(errors.z))]
        )
        self._xy, self._z, sigma = merged(xy, z, sigma, name, monitor.part(0, 0.1))
        self._sigma, self._horizontal = sigma.T.copy(), bool(sigma[:, :2].any())
        self._mesh = Triangulation(self._xy, name, monitor.part(0.1, 1))
        self._interpolation: tuple[float, float, Roughness] | None = None
        if (model := errors.model) is not None:
            self._gain = np.ones(len(self._z)) if errors.z is None else model.gain(self._sigma[2])
            self._sigma[2] = np.sqrt(model.pixel_variance(self._gain))
            if errors.z is not None and (self._sigma[2] > 1.01 * sigma[:, 2]).any():
                monitor.warn(
                    "The model's unscaled components alone exceed the vertical σ of some points, so they set it."
                )

    def _measurement(self, stencils: Stencils, plane: Stencils) -> Array:
        """Variance of a weighted sum of points. An error (δx, δy) lowers a plane of slopes a, b by a δx + b δy."""
        errors, model, corners = self._errors, self._errors.model, stencils.corners
        up = stencils.weights * self._sigma[2].take(corners)
        if self._horizontal:
            east, north = (
                -slope[:, None] * stencils.weights * sigma.take(corners)
                for slope, sigma in zip(plane.gradient(self._z), self._sigma)
            )

        def products(i: Array | slice, j: Array | slice) -> Array:
            total = up[:, i] * up[:, j]
            if self._horizontal:
                total += east[:, i] * east[:, j] + north[:, i] * north[:, j]
                for rho, a, b in ((errors.xy, east, north), (errors.xz, east, up), (errors.yz, north, up)):
                    if rho:
                        total += rho * (a[:, i] * b[:, j] + b[:, i] * a[:, j])
            return total

        variance = np.einsum("ij->i", products(slice(None), slice(None)))
        if model is not None:
            i, j = np.triu_indices(corners.shape[1], 1)
            distance = np.hypot(stencils.x[:, i] - stencils.x[:, j], stencils.y[:, i] - stencils.y[:, j])
            # A point with no vertical error still shares its horizontal errors, in the model's proportions.
            gain = np.where(self._sigma[2].take(corners) > 0, self._gain.take(corners), 1)
            total, correlation = model.pixel_variance(gain), np.zeros(distance.shape)
            for each in model.components:
                share = np.sqrt(each.variance / total) * (gain if each.scaled else 1)
                correlation += share[:, i] * share[:, j] * each.correlation(distance)
            variance += 2 * np.einsum("ij,ij->i", correlation, products(i, j))
        return np.maximum(variance, 0)

    def add_interpolation_error(self, seed: int, monitor: Monitor) -> None:
        """Add to σ what the ground does between the points, as leaving out one point at a time shows it."""
        count = len(self._z)
        chosen = np.sort(generator(seed, Stream.LEFT_OUT).permutation(count)[:MOST_VALIDATED])
        points, stencils = self._mesh.left_out(chosen, monitor.part(0, 0.4))
        short = stencils.edges().max(axis=1) <= 2 * self._longest
        points, stencils = points[short], stencils.where(short)
        if len(points) < LEAST_VALIDATED:
            raise InputError(
                f"Only {len(points)} point(s) of '{self._name}' are surrounded by others; estimating interpolation "
                f"error needs {LEAST_VALIDATED}. Give the points' vertical error, and leave interpolation error off."
            )
        if len(points) < 100:
            monitor.warn(
                f"Interpolation error rests on only {len(points)} points, so it is a rough estimate."
            )
        squares = (stencils.interpolate(self._z) - self._z[points]) ** 2
        noise = self._measurement(stencils.less(points), stencils)
        monitor.info(
            f"Leaving out each of {len(points):,} points in turn gives an RMSE of {rounded(squares.mean() ** 0.5)} m. "
            f"Measurement error explains {rounded(noise.mean() ** 0.5)} m."
        )
        if noise.mean() > 1.5 * squares.mean():
            monitor.warn(
                "Neighbouring points agree better than their stated errors allow. Those errors are too large, or "
                "shared between points; if shared, give an error model."
            )
        self._warn_of_gaps(float(np.quantile(stencils.edges().max(axis=1), 0.98)), monitor)
        fits, sample = [], slice(None, None, -(-len(points) // 30_000))
        for exponent in np.arange(0.2, 1.9, 0.2):
            monitor.check()
            shape = _power_variance(stencils.where(np.arange(len(points))[sample]), exponent)
            expected = _scale(squares[sample], noise[sample], shape) * shape + noise[sample] + 1e-30
            fits.append((np.mean(np.log(expected) + squares[sample] / expected), exponent))
        exponent = min(fits)[1]
        shape = _power_variance(stencils, exponent)
        scale = _scale(squares, noise, shape)
        if scale > 0:
            ratios, noise = squares / (scale * shape), noise / (scale * shape)
            self._interpolation = (
                scale,
                exponent,
                Roughness(self._xy[points], ratios, monitor.part(0.5, 1), noise),
            )

    def _warn_of_gaps(self, checked: float, monitor: Monitor) -> None:
        """Say if much of the area is in triangles with a longer edge than cross-validation met."""
        triangles = self._mesh.triangles[:: len(self._mesh.triangles) // 500_000 + 1]
        sides = self._xy[triangles[:, _FIRST]] - self._xy[triangles[:, _SECOND]]
        area = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])
        longest = np.linalg.norm(sides, axis=2).max(axis=1)
        if (gaps := area[(longest > checked) & (longest <= self._longest)].sum()) > 0.03 * area.sum():
            monitor.warn(
                f"{gaps / area.sum():.0%} of the area lies in gaps over {rounded(checked, 2)} m across, where "
                "interpolation error is extrapolated and tends to be too small. Set a maximum edge length, or simulate."
            )

    def estimate_all_error(self, seed: int, monitor: Monitor) -> None:
        """For points with no stated errors: σ from cross-validation alone, or NaN if they are too few for that."""
        try:
            self.add_interpolation_error(seed, monitor)
            outcome = "σ comes from cross-validation alone. It is too small near the points, and misses shared errors"
        except InputError:
            self._sigma[2], outcome = np.nan, "they are too few to estimate any, so σ is nodata"
        monitor.warn(
            f"No errors were given for the points of '{self._name}': {outcome}. Give their vertical error."
        )

    def at(self, xy: Array) -> Array:
        """Height and σ in metres at each position, as two columns; NaN where there is no triangle."""
        inside, stencils = self._mesh.locate(xy)
        if np.isfinite(self._longest):
            short = stencils.edges().max(axis=1) <= self._longest
            inside, stencils = inside[short], stencils.where(short)
        variance = self._measurement(stencils, stencils)
        if self._interpolation is not None:
            scale, exponent, roughness = self._interpolation
            variance += scale * roughness.at(xy[inside]) * _power_variance(stencils, exponent)
        values = np.full((len(xy), 2), np.nan)
        values[inside, 0], values[inside, 1] = stencils.interpolate(self._z), np.sqrt(variance)
        return values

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
                f"No pixel's centre lies in a triangle of '{self._name}'. Check the extent, or use smaller pixels "
                "or a longer maximum edge."
            )
        monitor.info(f"{filled:,} of {grid.whole.size:,} pixels lie in a triangle; the rest are nodata.")


def _or_zero(sigma: Array | float | None) -> Array | float:
    return 0.0 if sigma is None else sigma


def _power_variance(stencils: Stencils, exponent: float) -> Array:
    """The variance of linear interpolation on ground whose variogram is distance to this power."""
    weights = stencils.weights
    reach = weights * np.hypot(stencils.x, stencils.y) ** exponent
    spread = weights[:, _FIRST] * weights[:, _SECOND] * stencils.edges() ** exponent
    return np.maximum(2 * (reach - spread).sum(axis=1), 1e-30)


def _scale(squares: Array, noise: Array, shape: Array) -> float:
    """The most likely s, if errors are normal with variance s · shape + noise."""
    scale = float(np.mean(squares / shape))
    for _ in range(12):
        if not scale > 1e-20:
            return 0.0
        weights = shape / (scale * shape + noise) ** 2
        scale = max(float(weights @ (squares - noise) / (weights @ shape)), scale / 4)
    return scale
