"""What the kriging and the simulation make of their points, each step against its definition."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, ErrorModel, InputError, Monitor
from dem_uncertainty.core.grids.grid import Grid, centres
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.points import (
    checks,
    drawing,
    roughness,
    simulation,
    structure,
    summary,
)
from dem_uncertainty.core.points import kriging as kriging_module
from dem_uncertainty.core.points.by_height import HeightEffect
from dem_uncertainty.core.points.histogram import LocalDistributions, weighted_quantiles
from dem_uncertainty.core.points.holes import Holes, withholding_rounds
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.means import LocalMean
from dem_uncertainty.core.points.triangulation import Triangulation
from dem_uncertainty.core.points.volumes import Drawn, SimulatedVolumes
from dem_uncertainty.core.statistics.variogram import Variogram
from support.arrays import close, evenly, kriged, normal, rho, said

GRID = Grid(24, 32, 10, 7)
CELLS = centres(GRID, *np.indices(GRID.whole.shape).reshape(2, -1))
XY = np.random.default_rng(0).uniform((0, -168), (320, 0), (150, 2))
PARTS = Component("nugget", 0, 0.2), Component("exponential", 150, 4.0)
Z = 50 + np.linalg.cholesky(ErrorModel(PARTS).covariance(cdist(XY, XY))) @ normal(150)


def barycentric(places, xy=XY):
    """A row of weights on the points for each place."""
    return LinearNDInterpolator(xy, np.eye(len(xy)))(places)


def test_roughness_is_the_tapered_mean_of_the_ratios_nearby_less_their_noise():
    xy = np.random.default_rng(3).uniform(0, 100, (400, 2))
    noise, true = 0.3 * (1 + np.arange(400) % 3), np.where(xy[:, 0] < 50, 0.2, 1.8)
    ratios = (true + noise) * np.resize([0.5, 1.5], 400)
    found, order = roughness.Roughness(xy, ratios, Monitor(), noise), np.argsort(cdist(xy, xy))

    def factor(near):
        weights, taper = (1 + noise[near]) ** -2, np.exp(-1.5 * np.arange(48) / 16)
        wide = 0.05 + 0.95 * np.average((ratios - noise)[near], 1, weights)
        prior = 2 * weights.mean(axis=1)
        return (weights * (ratios - noise)[near] @ taper + prior * wide) / (weights @ taper + prior)

    expected, distance = factor(order[:, 7:55]) + noise, np.sort(cdist(xy, xy))[:, :4]
    close([found.neighbours, found.deviance], [16, np.mean(np.log(expected) + ratios / expected)])
    close(
        found.at(xy),
        np.average(factor(order[:, :48])[order[:, :4]], 1, 1 / (distance + distance[:, 3:] / 10)),
    )


def test_the_local_mean_falls_back_on_the_global_one_as_the_weights_fade():
    weights, places = (
        np.random.default_rng(4).dirichlet(np.full(150, 9)),
        np.array([[100, -80], [250, -20], [380, -90]]),
    )
    bells = np.exp(-0.5 * (cdist(np.vstack([places, CELLS]), XY) / 40) ** 2) * weights
    expected = weights @ Z + bells[:3] @ (Z - weights @ Z) / (
        bells[:3].sum(axis=1) + 0.01 * bells.sum(axis=1).max()
    )
    close(LocalMean(XY, Z, weights, 40).at(places), expected, atol=0.08)


@pytest.fixture(scope="module")
def terrain():
    return Kriging(XY, Z + XY[:, 0] / 9, KrigingOptions(PARTS, trend=1, local=False), "", Monitor())


def left_out(terrain):
    return terrain._left_out(PARTS, Holes.made(terrain.tree, np.arange(150), 1, 16, Monitor()), Monitor())


def predicted(terrain, place, near):
    covariance = ErrorModel(PARTS).covariance
    weights, variance = kriged(covariance(cdist(XY[near], XY[near])), covariance(cdist([place], XY[near])[0]))
    return weights @ (terrain.z - terrain.mean(XY))[near], variance, 1 + weights @ weights


def test_a_point_left_out_is_kriged_from_its_sixteen_neighbours(terrain):
    found = left_out(terrain)
    expected = np.array([predicted(terrain, each, np.argsort(cdist([each], XY)[0])[1:17]) for each in XY])
    close(found, expected - np.c_[terrain.z - terrain.mean(XY), 0 * Z, 0 * Z], atol=1e-7)
    apart = np.median(np.sort(cdist(XY, XY))[:, 1])
    close(terrain.noise**2, min(4.2 - 4 * rho("exponential", apart, 150), np.median(expected[:, 1])))
    close(np.polyfit(XY[:, 0], terrain.mean(XY) - terrain._mean.at(XY) + 50 - Z, 1)[0], 1 / 9, 0.03)
    close(terrain.variogram.gamma[-3:], 4.2, 0.5)


def test_the_level_and_roughness_scale_the_variance_near_points_and_fade_in_gaps():
    own = SimpleNamespace(
        level=3.0,
        _usual=0.01,
        _sill=4.2,
        across=None,
        height_effect=None,
        roughness=SimpleNamespace(at=lambda _: 2.0),
    )
    variance = np.array([1e-6, 1, 4.2])
    close(
        Kriging.sigma(own, None, None, variance) ** 2 / variance,
        [6, (1 + 6 / (1 + 2 / 4.2)) / 2, 1 + 1 / 5.2],
        1e-5,
    )


def test_a_factor_by_height_fades_to_that_by_place_so_a_plain_keeps_its_small_variance():
    own = SimpleNamespace(level=1.0, _usual=0.01, _sill=4.2, across=None, _estimates=lambda *_: None)
    own.roughness, own.height_effect = (
        SimpleNamespace(at=lambda _: 0.01),
        SimpleNamespace(blended=lambda *_: 0.001),
    )
    variance = np.array([0.01, 1, 1e4])
    close(
        Kriging.sigma(own, None, None, variance) ** 2 / variance, [0.00119, (0.001 + 1.01 / 2) / 2, 1], 0.01
    )


def test_the_errors_of_withheld_points_and_their_expected_variances(terrain):
    found = checks._predicted(terrain, checks.Round(np.arange(20, 150), np.arange(20)), Monitor())
    weights = np.c_[-np.eye(20), barycentric(XY[:20], XY[20:])]
    weights = weights[np.isfinite(weights[:, -1])]
    matrix = ErrorModel(PARTS).covariance(cdist(XY, XY))
    close(found[[1, 4]], [weights @ terrain.z, np.sum(weights @ matrix * weights, axis=1)], 1e-5)
    close(found[2], -found[0] / found[3] ** 0.5, atol=0.4)


@pytest.mark.parametrize(("missed", "keys"), [(12, []), (13, ["check-failed"])])
def test_withheld_points_fail_if_clearly_under_nine_in_ten_hold(missed, keys, terrain, monkeypatch):
    rows = np.array(
        [np.ones(100), np.full(100, 2), 9 * (np.arange(100) < missed), np.full(100, 0.25), np.ones(100)]
    )
    monkeypatch.setattr(checks, "withholding_rounds", lambda *_: [0])
    monkeypatch.setattr(checks, "_predicted", lambda *_: rows)
    found = checks.withhold(terrain, GRID, monitor := Monitor())
    inside = CELLS[np.isfinite(barycentric(CELLS)[:, 0])]
    assert [each.key for each in monitor.doubts] == keys
    close(found.rmse**2, np.mean(terrain.predict(inside, Monitor())[:, 1] ** 2) / 0.25)


@pytest.mark.parametrize(
    ("own", "tin", "keys"), [(1.45, 1, []), (1.55, 1, ["model-unsuited"]), (1e-4, 1e-14, [])]
)
def test_a_mean_far_worse_than_a_tin_is_warned_of_unless_the_ground_is_a_plane(own, tin, keys, terrain):
    found = checks.Withheld(np.full(100, own / 2), np.full(100, tin), np.zeros(100), np.array([2.0, 1]))
    checks._judge(found, terrain, monitor := Monitor())
    assert [each.key for each in monitor.doubts] == keys


def test_the_loop_that_numba_compiles_draws_what_numpy_does(terrain, monkeypatch):
    grid = Grid(6, 8, 40, 28)
    monkeypatch.setattr(drawing, "_compiled_loop", lambda: drawing._loop)
    close(*(simulation.simulate(terrain, grid, 5, Monitor(), compiled=each) for each in (True, False)), 0)


def test_a_point_within_a_thousandth_of_a_cell_of_its_centre_fixes_it():
    xy = np.array([[25.009, -10.5], [45, -17.492], [5, -3.5], [325, -3.5], [5, 3.5]])
    assert {n: each for n, each in enumerate(simulation._fixed_cells(xy, GRID)) if each >= 0} == {34: 0, 0: 2}


def test_local_distributions_of_lognormal_heights_are_lognormal():
    close(
        weighted_quantiles(np.array([5, 1, 3]), np.array([0.5, 0.2, 0.3]), np.array([0.1, 0.35, 0.55])),
        [1, 3, 4],
    )
    z, scores = np.exp(0.5 * evenly(3000)), special.ndtri((np.arange(400) + 0.5) / 400)
    found = LocalDistributions(z, np.full(3000, 1 / 3000))
    for centre, width in (0.2, 0.1), (-0.3, 0.3):
        expected = np.exp(centre + width * scores)
        drawn = found.draw(np.full((1, 400), expected.mean()), np.array([expected.std()]), scores[None])
        close(drawn[0], expected, 0.03)
    close(found.draw(np.full((1, 400), 99.0), np.array([0.6]), scores[None])[0], 99 + 0.6 * scores, 1e-4)


def test_a_contrasts_kernel_gives_the_variance_of_interpolating():
    places, radii = (XY[:40] + XY[40:80]) / 2, np.r_[0, np.geomspace(0.01, 400, 2000)]
    stencils = Triangulation(XY, "", Monitor()).locate(places)[1].less(np.zeros(40, int))
    weights, both = np.c_[barycentric(places), -np.eye(40)], np.vstack([XY, places])
    expected = np.mean(np.sum(weights @ ErrorModel(PARTS).covariance(cdist(both, both)) * weights, axis=1))
    close(structure._kernel(stencils, radii) @ ErrorModel(PARTS).covariance(radii), expected, 1e-4)


def test_the_long_lags_of_one_landscape_count_little(monkeypatch):
    lags, pairs = np.array([10.0, 40, 200]), np.array([50, 800, 20_000])
    monkeypatch.setattr(structure, "fit_components", lambda *given: given)
    data, *limits = structure.fit_terrain(Variogram(lags, lags, lags, pairs, lags), None, 1, Monitor())
    close([*data.error**2 - 0.04**2, *limits], [*(2 / pairs + (0.15 * lags / 200) ** 2), 12, 1600])


def test_the_statistics_of_realisations_are_written_with_the_noise_where_they_have_no_spread():
    values = normal(24, 32, 9) * 6
    values[3, 4] = 7
    rasters = [ArraySource.empty(GRID), ArraySource.empty(GRID), None, None]
    summary.write_statistics(values, 1, 0.25, rasters, Monitor())
    close(
        [each.values for each in rasters[:2]],
        [values.mean(axis=2), values.std(axis=2) + 0.25 * (values == 7).all(axis=2)],
        1e-5,
    )
    assert (summary.default_class_width(values), summary.default_class_width(0 * values)) == (3, 1)


def test_neighbours_are_the_nearest_points_and_the_corners_of_the_triangle(terrain):
    inside, stencils = terrain.mesh.locate(CELLS)
    found, nearest = terrain.neighbours(CELLS[inside]), np.argsort(cdist(CELLS[inside], XY))
    for own, corners, near in zip(found, stencils.corners, nearest):
        assert set(own) == {*list(dict.fromkeys([*corners, *near]))[:16]} and len(set(own)) == 16
    assert (np.sort(found) != np.sort(nearest[:, :16])).any()


@pytest.mark.parametrize(
    ("misses", "levels", "given", "share"),
    [
        ([1.49, 1, 1, 1, 1, 1, 1], [1.9] * 7, False, None),
        ([1.51, 1.3, 1.21, 1.19, 1, 1, 1], [1] * 7, False, 0.03),
        ([1, 1, 1, 1, 1, 1, 1], [2.1, 2, 2, 1.6, 1.4, 1, 1], False, 0.1),
        ([1, 1, 1, 1, 1, 1, 1], [24, 9, 9, 9, 9, 9, 9], True, None),
        ([1, 1, 1, 1, 1, 1, 1.3], [26, 9, 8, 7, 6, 5, 1], True, 0.3),
    ],
)
def test_the_smallest_nugget_that_cures_overshoot_and_overconfidence_is_added(misses, levels, given, share):
    trials = iter(np.array([[3 * miss**0.5, 9 * miss / level, 1]]) for miss, level in zip(misses, levels))
    own = SimpleNamespace(
        components=PARTS, options=KrigingOptions(PARTS if given else None), _left_out=lambda *_: next(trials)
    )
    own._add = partial(Kriging._add, own)
    Kriging._stabilise(own, None, Component("nugget", 0, 1), Monitor())
    assert [each.variance for each in own.components[:-2]] == pytest.approx(
        [9 * misses[0] * share] if share else []
    )


def test_a_fitted_model_takes_its_level_from_the_points_and_a_given_one_is_warned_of(terrain, monkeypatch):
    errors, variances, _ = left_out(terrain).T
    level, seen = np.mean(errors**2 / variances), []
    for factor, keys in (0.49, ["model-unsuited"]), (0.51, []), (1.9, []), (2.1, ["model-unsuited"]):
        options = KrigingOptions(tuple(each.times(level / factor) for each in PARTS), trend=1, local=False)
        assert said(Kriging, XY, terrain.z, options, "") == keys
    monkeypatch.setattr(
        kriging_module, "fit_terrain", lambda *_: tuple(each.times(level / 1.7) for each in PARTS)
    )
    monkeypatch.setattr(kriging_module, "refitted", lambda parts, *_: parts)
    monkeypatch.setattr(
        kriging_module, "HeightEffect", lambda *given: seen.extend(given) or HeightEffect(*given)
    )
    close(Kriging(XY, terrain.z, KrigingOptions(trend=1), "", Monitor()).level, 1.7)
    close([seen[0].heights, seen[1]], [terrain.z + errors, errors**2 / variances / level], 1e-5)


def test_contrasts_are_grouped_by_the_size_of_their_triangles_at_three_densities():
    xy = np.random.default_rng(6).uniform(0, 99, (1000, 2))
    found = structure._contrasts(xy, 3 * normal(1000), 1, Monitor())
    white, smooth = (
        found.expected([each]) for each in (Component("nugget", 0, 9.0), Component("gaussian", 300, 1.0))
    )
    close(found.values, white, 0.2)
    # Three groups with every point, five with a quarter of them, and one with a sixteenth.
    assert len(white) == 9 and (np.diff(smooth[:3]) > 0).all() and smooth[-1] > 100 * smooth[0]
    close(found.error[:3], np.hypot((4 / 320) ** 0.5, 0.04), 0.15)


@pytest.mark.parametrize(
    ("grid", "ratio", "keys"),
    [
        (GRID, 1.14, []),
        (GRID, 0.84, ["model-unsuited"]),
        (Grid(24, 28, 10, 7), 0.5, []),
        (Grid(24, 46, 10, 7), 1, ["extrapolated"]),
    ],
)
def test_realisations_should_have_the_points_variance_on_a_grid_that_covers_them(grid, ratio, keys, terrain):
    cells = centres(grid, *np.indices(grid.whole.shape).reshape(2, -1))
    inside, trend = terrain.mesh.locate(cells)[0], terrain.trend.at(cells)
    wanted, noise = ratio * np.cov(terrain.z, aweights=terrain.weights, ddof=0), normal(len(cells))
    values = trend + noise
    values *= (wanted / values[inside].var()) ** 0.5
    found = checks.reproduction(terrain, grid, values.reshape(*grid.whole.shape, 1), monitor := Monitor())
    assert [each.key for each in monitor.doubts] == keys
    close(
        found.variograms[0].gamma[:3],
        np.var(
            (values - trend)[inside]
            - np.polyval(np.polyfit(trend[inside], (values - trend)[inside], 1), trend[inside])
        ),
        0.3,
    )


def test_holes_are_as_wide_as_their_places_are_remote_and_hold_three_in_a_hundred_at_most():
    xy = np.c_[np.arange(1000.0), np.zeros(1000)]
    for distance, size in (5.5, 11), (99, 30):
        (first, *_) = rounds = withholding_rounds(
            xy, np.c_[np.arange(100, 900, 40), np.full(20, distance)], np.random.default_rng(0)
        )
        assert 1000 - len(first.kept) == size * len(first.tested) >= 100 and len(rounds) == 12


def test_a_simulation_needs_two_realisations_and_warns_of_under_thirty(terrain):
    for grid, count in (GRID, 1), (GRID, 10_001), (Grid(5001, 5000, 1, 1), 2), (Grid(5000, 5000, 1, 1), 21):
        with pytest.raises(InputError, match="realisation"):
            simulation.check_size(grid, count)
    assert [said(simulation.simulate, terrain, Grid(1, 1, 9, 9), each) for each in (29, 30)] == [
        ["few-realisations"],
        [],
    ]
    drawn = Drawn("", 1, 1, np.array([130.0, 70]), np.zeros(2))
    assert "100 ± 49 m³" in SimulatedVolumes([], [drawn], 0, 90).headline


def test_each_cell_is_kriged_from_points_and_earlier_cells_at_their_true_offsets(terrain, monkeypatch):
    grid, systems = Grid(5, 6, 20, 12), []
    monkeypatch.setattr(simulation, "drawer", lambda *_, compiled: systems.append)
    simulation.simulate(terrain, grid, 2, Monitor())
    cells, covariance = centres(grid, *np.indices((5, 6)).reshape(2, -1)), ErrorModel(PARTS).covariance
    for system in systems[-4:]:
        used, place = system.weights[0] != 0, cells[system.cells[:1]]
        known = np.vstack([XY[terrain.neighbours(place)[0]], cells[system.earlier[0][used]]])
        weights, variance = kriged(covariance(cdist(known, known)), covariance(cdist(place, known)[0]))
        close([*system.weights[0][used], system.sigma[0] ** 2], [*weights[16:], variance], 1e-5, 1e-8)
        assert used.sum() >= 3
        means = terrain.mean(known) - np.r_[np.zeros(16), np.full(used.sum(), np.median(terrain.z))]
        close(
            system.base[:1],
            terrain.mean(place)
            + weights @ (np.r_[terrain.z[terrain.neighbours(place)[0]], np.zeros(used.sum())] - means),
        )


def test_draws_from_a_normal_histogram_are_normal_at_any_mean():
    found = LocalDistributions(7 + 3 * evenly(900), np.full(900, 1 / 900))
    means, scores = np.array([[4.0], [10], [15]]), np.array([-3.0, 0, 3])
    drawn = found.draw(means + 0 * scores, np.full(3, 2.5), scores + 0 * means)
    close(drawn, means + 2.5 * scores, atol=0.1)
    assert found.spread_class(6 / 1.2 ** np.array([-3, 0, 7, 99])).tolist() == [0, 0, 7, 39]
