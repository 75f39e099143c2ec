"""The steps between survey points and a DEM's errors, each against a known answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, Monitor
from dem_uncertainty.core.grids.grid import Window
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.points import checkpoints, interpolation, roughness, structure
from dem_uncertainty.core.points.checks import SHARES, Withheld, reproduction
from dem_uncertainty.core.points.cloud import random_centres, spacing, window_centres
from dem_uncertainty.core.points.dem_errors import simulation_model
from dem_uncertainty.core.points.histogram import weighted_quantiles
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.means import LocalMean, Trend
from dem_uncertainty.core.points.probing import at_points
from dem_uncertainty.core.points.roughness import Roughness
from dem_uncertainty.core.points.simulation import normal_numbers
from dem_uncertainty.core.points.triangulation import Triangulation
from dem_uncertainty.core.points.weights import solve
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import covariance_matrix, kriged, rho, source, square

seeds = st.integers(0, 10**6)
PARTS = (Component("nugget", 0, 0.1), Component("exponential", 300, 2.0))


def between(first, second):
    return sum(each.variance * rho(each.model, cdist(first, second), each.range) for each in PARTS)


def survey(count, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 640, (count, 2)) * (1, -1)
    return xy, 100 + np.linalg.cholesky(between(xy, xy)) @ rng.normal(size=count)


@given(seeds)
def test_kriging_equals_the_dense_solution_without_the_absent(seed):
    rng = np.random.default_rng(seed)
    offsets, present = rng.uniform(-200, 200, (3, 11, 2)), rng.random((3, 11)) > 0.2
    weights, variance = solve(PARTS, offsets[..., 0], offsets[..., 1], present)
    near = offsets[1][present[1]]
    expected, least = kriged(between(near, near), between(near, [[0, 0]])[:, 0])
    np.testing.assert_allclose(weights[1][present[1]], expected, atol=1e-6)
    assert not weights[~present].any() and variance[1] == pytest.approx(least)


def test_the_mean_has_no_weight_among_the_points_and_all_of_it_beyond_their_range():
    x, y = np.random.default_rng(0).uniform(-10, 10, (2, 1, 11))
    weights, variance = solve(PARTS, np.r_[x, x + 3000], np.r_[y, y], np.ones((2, 11), bool))
    assert [*weights.sum(axis=1), variance[1]] == pytest.approx([1, 0, 2.1], abs=2e-4)


def test_the_local_mean_is_gaussian_weighted_and_global_far_away():
    (xy, _), at = survey(900), np.array([[100.0, -200], [400, -500], [9000, 9000]])
    z, weights = np.sin(xy[:, 0] / 90) + xy[:, 1] / 300, np.full(900, 1 / 900)
    near = np.exp(-(cdist(at[:2], xy) ** 2) / 2 / 60**2)
    np.testing.assert_allclose(
        LocalMean(xy, z, weights, 60).at(at), [*(near @ z / near.sum(axis=1)), z.mean()], atol=0.04
    )


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_a_trend_is_exact_for_its_degree_and_no_higher(degree):
    xy = survey(60)[0] + (5e6, 2e6)
    x, y = (xy - xy[0]).T / 100
    own, higher = 7 + (x - 2 * y) ** degree, (x + y) ** (degree + 1)
    np.testing.assert_allclose(Trend(xy[:40], own[:40], degree).at(xy), own, atol=1e-5)
    assert np.abs(Trend(xy, higher, degree).at(xy) - higher).max() > 0.5


def test_contrasts_expect_what_the_ground_gives_and_their_errors_are_their_scatter():
    xy, rng = survey(1300)[0], np.random.default_rng(1)
    grounds = np.linalg.cholesky(between(xy, xy)) @ rng.normal(size=(1300, 14))
    found = [structure._contrasts(xy, each, 1, Monitor()) for each in grounds.T]
    values = np.array([each.values for each in found])
    np.testing.assert_allclose(values.mean(axis=0), found[0].expected(PARTS), rtol=0.14)
    assert np.mean(values.std(axis=0, ddof=1) / values.mean(axis=0) / found[0].error) == pytest.approx(
        0.85, abs=0.3
    )
    # Four classes of size among all the points, then fewer among a quarter and a sixteenth of them.
    assert 7 <= values.shape[1] <= 14 and np.all(np.diff(found[0].expected(PARTS)[:4]) > 0)


@pytest.mark.parametrize("noise", [0, 0.5, 4])
def test_the_scale_of_interpolation_error_is_found_under_measurement_error(noise):
    rng = np.random.default_rng(2)
    shape = rng.lognormal(0, 1, 40_000)
    squares = (3 * shape + noise) * rng.normal(size=len(shape)) ** 2
    assert roughness.most_likely(squares, np.full(len(shape), noise), shape) == pytest.approx(3, rel=0.03)


def test_interpolation_errors_covariance_is_the_double_sum_over_a_power_variogram():
    xy, places = survey(80)[0], np.array([[[300.0, -300], [200, -420]], [[310, -290], [330, -400]]])
    mesh = Triangulation(xy, "", Monitor())
    stencils = [mesh.locate(each)[1] for each in places]
    error = interpolation.InterpolationError(
        1.4, Roughness(xy[:0], xy[:0, 0], Monitor()), np.zeros(1), np.log([0.3])
    )
    for n in (0, 1):
        sites = [np.vstack([xy[each.corners[n]], at[n]]) for each, at in zip(stencils, places)]
        first, second = (np.r_[each.weights[n], -1] for each in stencils)
        assert error.covariance(places, stencils)[n] == pytest.approx(
            -0.3 * first @ cdist(*sites) ** 1.4 @ second
        )
    np.testing.assert_allclose(
        error.covariance([places[0]] * 2, [stencils[0]] * 2), error.variance(places[0], stencils[0])
    )


@pytest.mark.parametrize("noise", [0, 0.5])
def test_roughness_finds_a_planted_factor_and_none_on_even_ground(noise):
    rng = np.random.default_rng(3)
    xy, at = rng.uniform(0, 1000, (6000, 2)), rng.uniform(0, 1000, (600, 2))
    squares, known = rng.normal(size=6000) ** 2, np.full(6000, noise)
    rough = Roughness(xy, (np.where(xy[:, 0] < 500, 0.3, 1.7) + noise) * squares, Monitor(), known)
    found = [rough.at(at[where]).mean() for where in (at[:, 0] < 350, at[:, 0] > 650)]
    np.testing.assert_allclose(found, [0.3, 1.7], rtol=0.12)
    assert np.std(np.log(rough.at(at[at[:, 0] > 650]))) < 0.3
    even = Roughness(xy, (1 + noise) * squares, Monitor(), known)
    assert np.all(even.at(at) == 1) and even.deviance == pytest.approx(np.log(1 + noise) + 1, abs=0.05)


def test_positions_spacing_quantiles_and_centred_normal_numbers():
    rows, cols, xy = random_centres(square(9), 500, np.random.default_rng(5))
    assert len(set(zip(rows, cols))) == 81 and np.array_equal(xy, np.c_[10 * cols + 5, -10 * rows - 5])
    assert window_centres(square(9), Window(2, 3, 2, 2)).tolist() == [
        [35, -25],
        [45, -25],
        [35, -35],
        [45, -35],
    ]
    assert (spacing(xy), spacing(xy[rows == 0])) == pytest.approx((80 / 9, 80 / 9))
    assert weighted_quantiles(
        np.array([3, 1, 2.0]), np.array([0.5, 0.25, 0.25]), np.array([0.125, 0.25, 0.75])
    ).tolist() == [1, 1.5, 3]
    normal = normal_numbers(np.random.default_rng(5), 20_000, 3)
    assert np.abs(normal.sum(axis=1)).max() < 1e-12 and normal.var() == pytest.approx(1, rel=0.02)


@pytest.fixture(scope="module")
def terrain():
    return Kriging(*survey(700), KrigingOptions(PARTS, local=False), "points", Monitor())


def test_kriging_under_the_true_model_has_its_variance_and_finds_the_nugget(terrain):
    at = np.random.default_rng(6).uniform(100, 540, (40, 2)) * (1, -1)
    weights = np.linalg.solve(between(terrain.xy, terrain.xy), between(terrain.xy, at))
    mean, sigma = terrain.predict(at, Monitor()).T
    np.testing.assert_allclose(sigma**2, 2.1 - np.sum(weights * between(terrain.xy, at), axis=0), rtol=0.02)
    np.testing.assert_allclose(mean, terrain.z.mean() + (terrain.z - terrain.z.mean()) @ weights, atol=0.12)
    apart = np.median(np.sort(cdist(terrain.xy, terrain.xy))[:, 1])
    assert terrain.components == PARTS and terrain.noise**2 == pytest.approx(
        2.1 - 2 * rho("exponential", apart, 300)
    )


def test_a_simulations_model_is_that_of_its_realisations(terrain):
    parts = [Component("nugget", 0, 0.3), Component("spherical", 150, 0.7)]
    values = np.dstack([correlated_field(parts, square(64), np.random.default_rng(n)) for n in range(120)])
    model = simulation_model(terrain, square(64), 50 + 2 * values, Monitor())
    for side in (1, 3, 10, 30):
        found, expected = (
            covariance_matrix(each, np.ones((side, side), bool)).mean() for each in (model.components, parts)
        )
        assert found == pytest.approx(4 * expected, rel=0.1)
    assert model.caveats == () and model.support[:2] == (10, 10)


@pytest.mark.parametrize("factor", [1, 1.2])
def test_reproduction_compares_the_realisations_with_the_points(terrain, factor):
    spread = np.sqrt(terrain.weights @ (terrain.z - terrain.weights @ terrain.z) ** 2)
    values, monitor = np.random.default_rng(7).normal(100, factor * spread, (64, 64, 3)), Monitor()
    found = reproduction(terrain, square(64), values, monitor)
    assert found.variance_ratio == pytest.approx(factor**2, rel=0.04) and bool(monitor.warnings) == (
        factor > 1
    )
    np.testing.assert_allclose(
        found.quantiles[:, 5:-5], np.quantile(values, SHARES, axis=(0, 1)).T[:, 5:-5], atol=0.05
    )
    assert np.median(found.variograms[2].gamma) == pytest.approx((factor * spread) ** 2, rel=0.08)


def test_withheld_figures():
    found = Withheld(
        np.array([3, -4.0]), np.array([1, 7.0]), np.array([-1.9, 0.5, 2, -0.7]), np.array([2, 0.5])
    )
    assert (found.rmse, found.tin_rmse, found.coverage(), found.coverage(0.5)) == pytest.approx(
        (50**0.5, 2.5, 0.75, 0.25)
    )


@pytest.mark.parametrize(
    ("count", "bias", "expected"),
    [
        (25, 0.75, ["varies", "uncertain by 23%"]),
        (25, 0.85, ["off the points", "varies", "uncertain by 23%"]),
        (400, 0.45, []),
        (400, -0.55, ["-1.1 m off"]),
        (299, 0, ["varies"]),
    ],
)
def test_check_points_warn_of_a_bias_beyond_chance_and_of_too_few_points(count, bias, expected):
    limits = checkpoints._limits({"MEDIAN": 2 * bias, "NMAD": 2}, count)
    assert len(limits) == len(expected) and all(words in each for words, each in zip(expected, limits))


def test_check_points_are_sampled_exactly_on_a_quadric():
    rng, (rows, cols) = np.random.default_rng(8), np.indices((300, 280)) + 0.5
    down, across = rng.uniform(2, 278, (2, 200))
    dem = source(3 * cols - 2 * rows + 0.01 * (cols - 140) ** 2, 10, 5)
    both, own, slope, curvature, convex, *_ = at_points(dem, StableMask(), down, across, Monitor())
    np.testing.assert_allclose(
        [both, own], [3 * across - 2 * down + 0.01 * (across - 140) ** 2] * 2, atol=0.004
    )
    np.testing.assert_allclose(
        slope, np.degrees(np.arctan(np.hypot(0.3 + 0.002 * (across // 1 - 139.5), 0.4))), atol=0.01
    )
    assert np.allclose(convex, -0.005, atol=2e-4) and curvature.max() < 0.0205 and curvature.min() > 0.0095


def test_bilinear_residuals_are_scaled_back_to_a_pixels_error_on_rough_ground():
    rng = np.random.default_rng(9)
    rows, cols = rng.uniform(0, 100, (2, 60_000))
    near = 1 - np.abs(np.array([rows, cols]) % 1 - 0.5)
    kept, rough = np.prod(near**2 + (1 - near) ** 2, axis=0), rng.normal(0, 5, len(rows))
    for white in (0, 0.5, 1):
        bilinear = np.sqrt(white * kept + 1 - white) * rng.normal(size=len(rows))
        assert checkpoints._pixel_errors(bilinear, rough, rows, cols).std() == pytest.approx(1, abs=0.045)
