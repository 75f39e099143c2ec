"""Kriging of heights with local means, and a variance that follows the ground's roughness."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import DEFAULT_SEED
from ..grids.grid import Array
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..runtime.wording import rounded
from ..statistics.pairs import Scatter, dense_sample
from ..statistics.robust import matheron
from ..statistics.variogram import empirical_variograms, point_classes
from .across import SMOOTHEST, Across, warn_of_rough_gaps
from .by_height import Estimates, HeightEffect
from .cloud import in_chunks, spacing, tree_of, waited_for
from .flattening import Flattening
from .histogram import LocalDistributions
from .holes import Holes, holes_for
from .likelihood import refitted
from .means import LocalMean, Trend
from .regular import Regular
from .roughness import Misses, Roughness
from .structure import fit_terrain, require_relief
from .thinning import Thinned, left_out_among
from .triangulation import Stencils, Triangulation
from .weights import RIDGE, solve_at

NEIGHBOURS = 16
CHUNK = 512
# Squared errors this many times the kriging variance show that a model lacks the ground's short scales.
_OVERCONFIDENT = 25.0
# The variances to try adding, as shares of the mean squared error without any.
_CURES = (0.001, 0.01, 0.03, 0.1, 0.3, 0.7)
_MOST_VALIDATED = 100_000
# Where the kriging variance is this many times the usual, in a gap, local roughness has half its say.
_GAP = 100.0


@dataclass(frozen=True)
class KrigingOptions:
    """`components` describe the heights less a polynomial of degree `trend`; None has them fitted."""

    components: tuple[Component, ...] | None = None
    trend: int = 0
    local: bool = True
    seed: int = DEFAULT_SEED


class Kriging:
    """What distinct points say about the ground: its histogram, variogram, local means and roughness.

    Without `components` they are fitted, and the variance is scaled to the errors of points left out one at a
    time. Given ones keep their average level. With `local`, the variance follows the local size of those errors,
    and between survey lines is no less than points predicted `across` them show. The mean then leans towards flat
    triangles where they miss by less.
    """

    def __init__(self, xy: Array, z: Array, options: KrigingOptions, name: str, monitor: Monitor) -> None:
        steps, components, seed = (
            monitor.steps(
                mesh=4, single=1, holes=1, thinning=1, pairs=5, fit=4, refit=2, across=2, calibration=6
            ),
            options.components,
            options.seed,
        )
        self.mesh = Triangulation(xy, name, steps["mesh"])
        require_relief(z, name)
        self.xy, self.z, self.weights, self.options = xy, z, self.mesh.area_shares(monitor.quiet()), options
        self.tree = tree_of(xy, monitor)
        self.trend = Trend(xy, z, options.trend)
        rng = generator(seed, Stream.KRIGING_SAMPLE)
        sample = dense_sample(xy, _MOST_VALIDATED, rng)
        single = Holes.made(self.tree, sample, 1, NEIGHBOURS, steps["single"])
        places = self.mesh.random_places(rng)
        holes = holes_for(self.tree, places, NEIGHBOURS, rng, steps["holes"])
        self.thinned = None if holes is None else Thinned.of(xy, self.mesh, steps["thinning"])

        values = z - self.trend.at(xy)
        sites, spaced = Scatter(xy, values, seed), single
        (self.variogram,) = empirical_variograms(point_classes(sites), matheron, seed, steps["pairs"])
        if self.thinned is not None:
            sites = Scatter(self.thinned.tree.data, values[self.thinned.kept], seed)
            spaced = self.thinned.singles(
                dense_sample(sites.xy, _MOST_VALIDATED, rng), NEIGHBOURS, monitor.quiet()
            )
        self.components = components or fit_terrain(self.variogram, sites, seed, steps["fit"])
        # A mean that varied within the variogram's range would add to the variance that the model describes.
        radius = max(max(each.range for each in self.components), 6 * spacing(xy))
        self._mean = LocalMean(xy, values, self.weights, radius)
        self.residuals = z - self.mean(xy)
        # Along crowded lines, the most likely model is too smooth for the ground between them.
        if components is None and self.thinned is None:
            tested = single.some(2000) if holes is None else single.some(1500).joined(holes.some(500))
            longest = float(self.variogram.lags[-1])
            self.components = refitted(self.components, xy, self.residuals, tested, longest, steps["refit"])

        self.across: Across | None = None
        if options.local and holes is not None:
            self.across = Across.measured(
                self.mesh, self.thinned, sample, self._misses, SMOOTHEST, steps["across"]
            )
        self.roughened = holes is not None and self._suit_gaps(holes, spaced, places, monitor)
        self._stabilise(single.some(2000), Component("nugget", 0, 1), monitor)
        self.regular = Regular.found(self.tree, single, places)
        if components is None and self.regular and (unseen := self.regular.roughness(self.components)):
            self._add(unseen, monitor)
        self._calibrate(spaced, name, steps["calibration"])

    def _calibrate(self, single: Holes, name: str, monitor: Monitor) -> None:
        """Set the variance's level, its local factors and the distributions, from points left out one at a time."""
        steps = monitor.steps(level=2, place=1, height=1)
        xy, z = self.xy[single.points], self.z[single.points]
        errors, variances, of_noise = self._left_out(self.components, single, steps["level"]).T
        level, self._usual = max(float(np.mean(errors**2 / variances)), 1e-12), float(np.median(variances))
        # A roughened model is meant to be rougher than the lines themselves.
        self.level = self._level(max(level, 1) if self.roughened else level, name, monitor)
        self._missed = (level if self.roughened else self.level) * self._usual
        ratios, points = errors**2 / variances / level, Estimates(xy, z + errors, variances, of_noise)
        self.roughness = Roughness(xy[:0], ratios[:0], monitor)
        self.height_effect: HeightEffect | None = None
        if self.options.local:
            self.roughness = Roughness(xy, ratios, steps["place"])
            effect = HeightEffect(points, ratios, steps["height"])
            self.height_effect = effect if effect.deviance < self.roughness.deviance else None
        self.distributions = waited_for(
            lambda: LocalDistributions(self.z, self.weights), len(self.z) * 2e-7, monitor.quiet()
        )
        some = slice(None, None, len(z) // 10_000 + 1)
        points = Estimates(*(each[some] for each in points))
        factors = self.roughness.at(points.xy)
        if self.height_effect is not None:
            factors = self.height_effect.blended(points, factors)
        self.distributions.temper(points.heights, np.sqrt(points.variances * level * factors), z[some])
        self.flattening: Flattening | None = None
        if self.options.local:
            self.flattening = self._flattening(Holes(*(each[some] for each in single)), points, monitor)

    def _flattening(self, single: Holes, found: Estimates, monitor: Monitor) -> Flattening | None:
        """From these points, and what was `found` for each without it."""
        tested, stencils = left_out_among(self.mesh, self.thinned, single.points, monitor.quiet())
        heights, sigma = np.zeros((2, len(self.z)))
        heights[single.points] = found.heights
        sigma[single.points] = self.sigma(found.xy, single.around, found.variances, found)
        errors = heights[tested] - self.z[tested]
        if flattening := Flattening.found(self.mesh, self.z, (tested, stencils), errors, sigma[tested]):
            monitor.info(flattening.sentence)
        return flattening

    def _level(self, measured: float, name: str, monitor: Monitor) -> float:
        """The factor on all variances: that measured for a fitted model, and 1 for a given one."""
        if self.options.components is None:
            return measured
        if not 0.5 < measured < 2:
            monitor.warn(
                f"The model does not suit '{name}': points left out miss by {rounded(measured**0.5, 2)} times what "
                "it predicts, so the uncertainty is off by as much.",
                "model-unsuited",
                "Leave the model empty to have one fitted.",
            )
        return 1.0

    @property
    def _sill(self) -> float:
        return sum(each.variance for each in self.components)

    @property
    def noise(self) -> float:
        """σ of what neighbouring points do not share, in metres: the most that their own noise can be.

        No points lie closer, so the fit cannot tell a nugget from the steep start of any shape but the Gaussian.
        """
        apart = np.median(self.tree.query(self.xy[:: len(self.z) // 2000 + 1], 2)[0][:, 1])
        rough = [each for each in self.components if each.model != "gaussian"]
        unshared = sum(each.variance * (1 - float(each.correlation(np.array(apart)))) for each in rough)
        return float(np.sqrt(min(unshared, self._missed)))

    def mean(self, xy: Array) -> Array:
        """The height that kriging falls back on at these positions: the trend, and the local mean of the rest."""
        return self.trend.at(xy) + self._mean.at(xy)

    def _kriged(self, components: Sequence[Component], xy: Array, near: Array) -> tuple[Array, Array, Array]:
        """The residual at each position from a row of points, its variance, and that from noise of 1 m² alone."""
        weights, variance = solve_at(components, xy, self.xy[near])
        return (weights * self.residuals[near]).sum(axis=1), variance, 1 + (weights**2).sum(axis=1)

    def _estimates(self, xy: Array, near: Array) -> Estimates:
        residuals, *variances = self._kriged(self.components, xy, near)
        return Estimates(xy, self.mean(xy) + residuals, *variances)

    def _left_out(self, components: Sequence[Component], holes: Holes, monitor: Monitor) -> Array:
        """The error of the point in each hole, and the two variances of `_kriged`."""

        def work(part: slice) -> Array:
            own = holes.points[part]
            residuals, *variances = self._kriged(components, self.xy[own], holes.around[part])
            return np.column_stack([residuals - self.residuals[own], *variances])

        return in_chunks(work, len(holes.points), CHUNK, monitor)

    def linear_variance(self, stencils: Stencils, components: Sequence[Component] = ()) -> Array:
        """What these components, or else the model's, expect of the squared errors of linear interpolation."""
        errors = stencils.less(np.zeros(len(stencils.corners), int))
        (i, j), east, north = errors.lags()
        gamma = ErrorModel(tuple(components or self.components)).semivariance(east, north)
        return np.maximum(
            -2 * (errors.weights[:, i] * errors.weights[:, j] * gamma).sum(axis=1), RIDGE * self._sill
        )

    def _misses(self, points: Array, stencils: Stencils) -> Misses:
        squares = (stencils.interpolate(self.z) - self.z[points]) ** 2
        return Misses(self.xy[points], stencils, squares, 0 * squares)

    def _suit_gaps(self, holes: Holes, spaced: Holes, places: Array, monitor: Monitor) -> bool:
        """Add the exponential parts that the gaps call for, and say whether the ground across them was why.

        Along a line, a model can be far too smooth and still predict each point from the next.
        """
        ranges = [each.range for each in self.components if each.range]
        if not ranges:
            return False
        cure = Component("exponential", 2 * min(ranges), 1)
        roughened = self._roughen(places, cure, monitor)
        self._stabilise(holes, cure, monitor)
        if self.thinned is not None:
            self._stabilise(spaced.some(2000), cure, monitor)
        return roughened

    def _roughen(self, places: Array, cure: Component, monitor: Monitor) -> bool:
        """Add some of the `cure` if a quarter of these places need over twice the variance that the model gives.

        A factor alone would not do: a smooth model leaves a simulation's later cells almost no variance to scale.
        """
        if self.across is None:
            return False
        inside, stencils = self.mesh.locate(places)
        rise = self.across.rise(places[inside], stencils, self.linear_variance)
        if np.mean(rise > 2) <= 0.25:
            return False
        lacking = (rise - 1) * self.linear_variance(stencils) / self.linear_variance(stencils, [cure])
        warn_of_rough_gaps(monitor)
        self._add(cure.times(float(np.quantile(lacking, 0.75))), monitor)
        return True

    def _stabilise(self, holes: Holes, cure: Component, monitor: Monitor) -> None:
        """Add some of the `cure` where a model too smooth for the data makes kriging overshoot, or far too sure."""

        def trial(size: float) -> tuple[float, float, float]:
            errors, variances, _ = self._left_out(
                (cure.times(size), *self.components), holes, monitor.quiet()
            ).T
            return size, float(np.mean(errors**2)), float(np.mean(errors**2 / variances))

        (_, miss, level), given = trial(0.0), self.options.components is not None
        sizes, misses, levels = np.array([trial(miss * share) for share in _CURES]).T
        if miss > 1.5 * misses.min() or level > (_OVERCONFIDENT if given else 2):
            # The smallest that cures both.
            steady = misses <= 1.2 * misses.min()
            cured = steady & (levels <= max(1.5, levels[steady].min()))
            self._add(cure.times(float(sizes[np.argmax(cured)])), monitor)

    def _add(self, added: Component, monitor: Monitor) -> None:
        first, *rest = self.components
        if (first.model, first.range) == (added.model, added.range) and added.range:
            self.components = (added.times(1 + first.variance / added.variance), *rest)
        else:
            self.components = (added, first, *rest)
        (monitor.info if self.options.components is None else partial(monitor.warn, key="simplified"))(
            f"The model is too smooth for these points, so {'an exponential part' if added.range else 'a nugget'} "
            f"of {rounded(added.variance)} m² is added."
        )

    def neighbours(self, xy: Array) -> Array:
        """The points that condition each position: the nearest, and the corners of the triangle around it.

        At the edge of a gap the nearest all lie on one side; the corners reach across. On crowded lines, most are
        taken from the `thinned` points.
        """
        near = self.tree.query(xy, min(NEIGHBOURS, len(self.z)))[1]
        if self.thinned is not None:
            near = self.thinned.spread(xy, near)
        inside, stencils = self.mesh.locate(xy)
        rows = near[inside]
        absent = (stencils.corners[:, :, None] != rows[:, None, :-3]).all(axis=2)
        # A corner takes one of the last three places, unless it is there or nearer already.
        candidates = np.column_stack([stencils.corners, rows[:, -3:]])
        wanted = np.column_stack([absent, (rows[:, -3:, None] != stencils.corners[:, None]).all(axis=2)])
        near[inside, -3:] = np.take_along_axis(
            candidates, np.argsort(~wanted, axis=1, kind="stable")[:, :3], 1
        )
        return near

    def sigma(self, xy: Array, near: Array, variance: Array, found: Estimates | None = None) -> Array:
        """The standard deviation to draw with, where the `neighbours` and any earlier cells leave this variance.

        `found` is what the neighbours alone give, if that is known already.
        """
        say = 1 / (1 + variance / (_GAP * self._usual))

        def levelled(factor: Array | float, of: Array) -> Array:
            # Far from the points, the variance is the sill whatever was measured among them.
            return factor / (1 + (factor - 1) * np.minimum(of / self._sill, 1))

        level, by_place = levelled(self.level, variance), self.roughness.at(xy)
        factors = 1 + say * (level * by_place - 1)
        if self.height_effect is not None:
            # It fades to the factor by place: even a hundredth of the average would swamp a plain's variance.
            local = self.height_effect.blended(found or self._estimates(xy, near), by_place)
            factors = factors + say * (level * local - factors)
        if self.across is not None:
            # Kriging's variance grows by as much as that of linear interpolation must.
            inside, stencils = self.mesh.locate(xy)
            rise = self.across.rise(
                xy[inside], stencils, lambda each: factors[inside] * self.linear_variance(each)
            )
            factors[inside] *= levelled(rise, (variance * factors)[inside])
        return np.sqrt(variance * factors)

    def predict(self, xy: Array, monitor: Monitor) -> Array:
        """Mean and `sigma` at each position, as two columns, from the points alone. Only the hull is flattened."""

        def work(part: slice) -> Array:
            near = self.neighbours(xy[part])
            found = self._estimates(xy[part], near)
            heights, sigma = found.heights, self.sigma(found.xy, near, found.variances, found)
            if self.flattening is not None:
                heights = heights + np.nan_to_num(self.flattening.shifts(found.xy, heights, sigma))
            return np.column_stack([heights, sigma])

        return in_chunks(work, len(xy), CHUNK, monitor)
