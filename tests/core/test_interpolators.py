"""What the TIN and the kriging make of their points, each step against its definition."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, ErrorModel, InputError, Monitor
from dem_uncertainty.core.grids.grid import Grid, centres
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.points import (
    checks,
    dem_errors,
    drawing,
    interpolation,
    roughness,
    simulation,
    structure,
    summary,
)
from dem_uncertainty.core.points.cloud import merged, spacing
from dem_uncertainty.core.points.histogram import LocalDistributions, weighted_quantiles
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions, LocalMean
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import _unasked, interpolation_error
from dem_uncertainty.core.points.triangulation import Triangulation
from dem_uncertainty.core.statistics.variogram import Variogram
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import close, covariance_matrix, evenly, normal, rho, said

GRID = Grid(24, 32, 10, 7)
CELLS = centres(GRID, *np.indices(GRID.whole.shape).reshape(2, -1))
XY = np.random.default_rng(0).uniform((0, -168), (320, 0), (150, 2))
PARTS = Component("nugget", 0, 0.2), Component("exponential", 150, 4.0)
Z = 50 + np.linalg.cholesky(ErrorModel(PARTS).covariance(cdist(XY, XY))) @ normal(150)


def barycentric(places, xy=XY):
    """A row of weights on the points for each place."""
    return LinearNDInterpolator(xy, np.eye(len(xy)))(places)


def test_repeated_points_are_averaged_and_their_spread_is_named():
    xy, monitor = np.array([[0.0, 0], [5, 1], [0, 0], [0, 0], [0, 0]]), Monitor()
    found = merged(xy, np.array([10.0, 3, 12.5, 10, 11]), np.array([[3.0], [9], [4], [3], [5]]), "", monitor)
    close(np.r_[found[1], found[2][:, 0] ** 2], [33.5 / 3, 3, 50 / 3, 81])
    assert "3 duplicate" in monitor.warnings[0] and "up to 2.50 m" in monitor.warnings[0]
    close(
        [spacing(XY), spacing(XY * (1, 1e-6))],
        [np.sqrt(np.ptp(XY, axis=0).prod() / 150), np.ptp(XY[:, 0]) / 150],
    )


def test_a_points_share_is_a_third_of_its_triangles():
    square = np.array([[0, 0], [6, 0], [0, 6], [6, 6], [2, 3.0]])
    close(Triangulation(square, "", Monitor()).area_shares(Monitor()), np.array([15, 21, 15, 21, 36]) / 108)


def test_the_covariance_between_two_places_of_a_tin_is_that_of_their_weights():
    tin, places = (
        Tin(XY, Z, PointErrors(model=ErrorModel(PARTS, tails=(Component("nugget", 0, 9.0),)))),
        (XY[:40] + XY[40:80]) / 2,
    )
    near = places + 0.1 * (XY.mean(axis=0) - places)
    weights = barycentric(places), barycentric(near)
    matrix = ErrorModel(PARTS).covariance(cdist(XY, XY))
    close(tin.covariance(places, near), np.sum(weights[0] @ matrix * weights[1], axis=1))
    close(tin.outliers().at(places)[:, 1] ** 2, 9 * np.sum(weights[0] ** 2, axis=1))
    tin.interpolation = interpolation_error(tin, 1, Monitor())
    close(tin.covariance(places, places), tin.at(places)[:, 1] ** 2)


def test_a_tin_is_written_at_the_centres_of_its_cells_and_says_how_many_it_filled():
    tin, rasters, lines = Tin(XY, Z, PointErrors(z=0.3)), [ArraySource.empty(GRID) for _ in range(2)], []
    tin.write(GRID, *rasters, Monitor(on_info=lines.append))
    weights = barycentric(CELLS)
    close(
        [each.values.ravel() for each in rasters], [weights @ Z, 0.3 * np.linalg.norm(weights, axis=1)], 1e-5
    )
    assert lines[0].startswith(f"{np.isfinite(weights[:, 0]).sum()} of 768 ")
    with pytest.raises(InputError, match="No pixel's centre"):
        Tin(XY + 999, Z, PointErrors(z=0.3)).write(GRID, None, None, Monitor())


def test_a_tins_model_gives_squares_and_neighbours_the_errors_of_its_weights():
    xy = np.vstack([XY, [[-9, 9], [329, 9], [-9, -177], [329, -177]]])
    model = dem_errors.tin_model(Tin(xy, normal(154), PointErrors(z=0.3)), GRID, 1, Monitor())
    weights = 0.3 * barycentric(CELLS, xy).reshape(24, 32, -1)
    for side in (1, 2, 4):
        means = weights.reshape(24 // side, side, 32 // side, side, -1).mean(axis=(1, 3))
        found = covariance_matrix(model.components, np.ones((side, side), bool), 10, 7).mean()
        close(found, np.sum(means**2, axis=2).mean(), 0.06)


@pytest.mark.parametrize(
    ("reach", "share", "shared"), [(390, 0.2, False), (410, 0.2, True), (410, 0.3, False)]
)
def test_a_long_range_that_every_pixel_can_hold_does_not_follow_sigma(reach, share, shared):
    sigma, unit = (
        np.repeat([1.0, 2.25], [20, 80]),
        (Component("nugget", 0, 1 - share), Component("gaussian", reach, share)),
    )
    model = dem_errors._model(GRID, unit, sigma, np.full(100, 20.0))
    close([model.variance, model.components[1].variance], [4.25, share * (4 if shared else 4.25)])
    assert model.components[1].scaled != shared


def test_a_simulations_model_has_the_covariance_of_its_realisations():
    rng, parts = np.random.default_rng(1), (Component("nugget", 0, 0.5), Component("gaussian", 60, 1.5))
    values = np.dstack([correlated_field(parts, GRID, rng) for _ in range(150)]) + normal(24, 32, 1)
    terrain = SimpleNamespace(
        options=KrigingOptions(),
        mesh=Triangulation(XY, "", Monitor()),
        tree=SimpleNamespace(query=lambda xy: [9 + 0 * xy[:, 0]]),
    )
    model, lags = dem_errors.simulation_model(terrain, GRID, values, Monitor()), np.array([0, 8.4, 17, 34])
    close(model.covariance(lags), ErrorModel(parts).covariance(lags), atol=0.08)


@pytest.mark.parametrize(("sigma", "keys"), [(1.2, []), (1.25, ["model-unsuited"])])
def test_points_that_agree_far_better_than_stated_are_warned_of(sigma, keys):
    tin = Tin(XY, Z, PointErrors(z=1.0))
    points, stencils = tin.mesh.left_out(np.arange(150), Monitor())
    unit = np.sqrt(
        np.sum((stencils.interpolate(tin.z) - tin.z[points]) ** 2)
        / np.sum(1 + np.sum(stencils.weights**2, axis=1))
    )
    found = said(interpolation_error, Tin(XY, Z, PointErrors(z=sigma * unit)), 1)
    assert [each for each in found if each != "extrapolated"] == keys


def test_a_sigma_that_lacks_much_of_the_dems_error_says_both():
    tin = Tin(XY, Z, PointErrors(z=0.5))
    (caveat,), own = _unasked(tin, 1, Monitor()), np.nanmean(tin.at(CELLS)[:, 1] ** 2)
    tin.interpolation = interpolation_error(tin, 1, Monitor())
    whole = np.nanmean(tin.at(CELLS)[:, 1] ** 2)
    assert f"({own**0.5:.2f} m in the DEM)" in caveat and float(
        caveat.split("about ")[1].split()[0]
    ) == pytest.approx(whole**0.5, abs=0.06)


def test_the_scale_of_the_interpolation_error_is_the_most_likely():
    shape, noise = np.random.default_rng(2).uniform(0.1, 5, (2, 300))
    squares = (3 * shape + noise) * normal(300) ** 2
    best = optimize.minimize_scalar(
        lambda s: np.sum(np.log(s * shape + noise) + squares / (s * shape + noise)),
        bounds=(0.1, 9),
        method="bounded",
    )
    close(interpolation._scale(squares, noise, shape), best.x, 1e-4)


@pytest.mark.parametrize("exponent", [0.6, 1.4, 2.6])
def test_the_exponent_comes_back_and_wide_holes_get_their_own_level(exponent):
    mesh = Triangulation(XY, "", Monitor())
    points, stencils = mesh.left_out(np.arange(150), Monitor())
    shape = interpolation._power_variance(stencils, exponent)
    single = interpolation.Misses(XY[points], stencils, 0.3 * shape + 0.5, 0.5 + 0 * shape)
    wide = stencils._replace(x=40 * stencils.x, y=40 * stencils.y)
    holes = interpolation.Misses(XY[points], wide, 0.3 * 1.05 * 40**exponent * shape + 0.5, single.noise)
    found = interpolation.InterpolationError.fitted(single, holes, Monitor())
    close([found.exponent, *np.exp(found.levels)], [exponent, 0.3, 0.315, 0.315, 0.315])
    close(found.variance(XY[points], wide), holes.squares - 0.5, 0.05)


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


def test_an_effect_of_height_keeps_the_mean_ratio_at_one():
    heights, ratios = np.arange(160.0), np.repeat([0.5, 1, 4, 2], 40)
    effect = roughness.HeightEffect(heights, ratios)
    close([np.mean(ratios / effect.at(heights)), effect.penalty], [1, 0.12])
    close(effect.at(np.array([19.5, 99.5])) / effect.at(59.5), [0.5, 4])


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


def simple_kriging(terrain, place, near):
    target = ErrorModel(PARTS).covariance(cdist([place], XY[near])[0])
    weights = np.linalg.solve(ErrorModel(PARTS).covariance(cdist(XY[near], XY[near])), target)
    return weights @ (terrain.z - terrain.mean(XY))[near], 4.2 - weights @ target


def test_a_point_left_out_is_kriged_from_its_sixteen_neighbours(terrain):
    found = terrain._left_out(PARTS, np.arange(150), Monitor())
    expected = np.array(
        [simple_kriging(terrain, each, np.argsort(cdist([each], XY)[0])[1:17]) for each in XY]
    )
    close(found, expected - np.c_[terrain.z - terrain.mean(XY), 0 * Z], atol=1e-7)
    apart = np.median(np.sort(cdist(XY, XY))[:, 1])
    close(terrain.noise**2, min(4.2 - 4 * rho("exponential", apart, 150), np.median(expected[:, 1])))
    close(np.polyfit(XY[:, 0], terrain.mean(XY) - terrain._mean.at(XY) + 50 - Z, 1)[0], 1 / 9, 0.03)
    close(terrain.variogram.gamma[-3:], 4.2, 0.5)


def test_the_level_and_roughness_scale_the_variance_near_points_and_fade_in_gaps():
    own = SimpleNamespace(
        level=3.0, _usual=0.01, components=PARTS, roughness=SimpleNamespace(at=lambda _: 2.0)
    )
    variance = np.array([1e-6, 1, 4.2])
    close(
        Kriging.sigma(own, None, variance) ** 2 / variance,
        [6, (1 + 6 / (1 + 2 / 4.2)) / 2, 1 + 1 / 5.2],
        1e-5,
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
        [np.ones(100), np.ones(100), 9 * (np.arange(100) < missed), np.full(100, 0.25), np.ones(100)]
    )
    monkeypatch.setattr(checks, "withholding_rounds", lambda *_: [0])
    monkeypatch.setattr(checks, "_predicted", lambda *_: rows)
    found = checks.withhold(terrain, GRID, monitor := Monitor())
    inside = CELLS[np.isfinite(barycentric(CELLS)[:, 0])]
    assert [each.key for each in monitor.doubts] == keys
    close(found.rmse**2, np.mean(terrain.predict(inside, Monitor())[:, 1] ** 2) / 0.25)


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
    found = LocalDistributions(z, np.full(3000, 1 / 3000), lambda means: 4 + 0 * means)
    for centre, width in (0.2, 0.1), (-0.3, 0.3):
        expected = np.exp(centre + width * scores)
        drawn = found.draw(np.full((1, 400), expected.mean()), np.array([expected.std() / 2]), scores[None])
        close(drawn[0], expected, 0.03)
    close(found.draw(np.full((1, 400), 99.0), np.array([0.3]), scores[None])[0], 99 + 0.6 * scores, 1e-4)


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
