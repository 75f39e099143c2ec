"""The TIN against scipy, the paper's figures and Monte Carlo."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator

from dem_uncertainty.core import Cancelled, Component, ErrorModel, InputError, Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points.cloud import waited_for
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import interpolation_error
from dem_uncertainty.core.points.triangulation import Triangulation
from dem_uncertainty.core.synthetic.surfaces import fractal_terrain

TRIANGLE, HEIGHTS = np.array([[1.0, 1], [3, 1], [4, 4]]), np.array([1.0, 3, 4])
CENTROID = TRIANGLE.mean(axis=0, keepdims=True)


def test_m_is_a_third_at_centroids_one_at_nodes_and_a_half_on_average():
    tin = Tin(TRIANGLE, HEIGHTS, PointErrors(z=1.0))
    assert tin.at(CENTROID)[0, 1] ** 2 == pytest.approx(1 / 3)
    assert tin.at(TRIANGLE) == pytest.approx(np.c_[HEIGHTS, np.ones(3)])
    lattice = np.mgrid[1:4:600j, 1:4:601j].reshape(2, -1).T
    assert np.nanmean(tin.at(lattice)[:, 1] ** 2) == pytest.approx(0.5, abs=0.003)


def test_tables_1_and_2():
    level = Tin(TRIANGLE, np.zeros(3), PointErrors(x=0.01, y=0.01, z=1.48e-3))
    tilted = Tin(TRIANGLE, TRIANGLE[:, 1] * np.tan(np.radians(30)), PointErrors(x=0.01, y=1.76e-3))
    assert [round(1000 * each.at(CENTROID)[0, 1], 2) for each in (level, tilted)] == [0.85, 0.59]


SHARED = ErrorModel((Component("nugget", 0, 1e-5), Component("exponential", 9, 6e-5)))
MIXED = ErrorModel((Component("gaussian", 5, 1e-4), Component("spherical", 40, 4e-5, False)))
EACH = {
    "x": np.array([0.01, 0.02, 0.004]),
    "y": np.array([0.02, 0.005, 0.01]),
    "z": np.array([0.01, 0.02, 0.008]),
}


@pytest.mark.parametrize(
    "errors",
    [
        PointErrors(**EACH),
        PointErrors(**EACH, xy=0.5, xz=0.7, yz=0.2),
        PointErrors(**EACH, xy=-0.3, xz=-0.6, yz=0.4, model=SHARED),
        PointErrors(0.01, 0.02, model=SHARED),
        PointErrors(z=EACH["z"], model=MIXED),
    ],
)
def test_general_cases_match_monte_carlo(errors):
    rng, count, model = np.random.default_rng(1), 100_000, errors.model
    distance = np.linalg.norm(TRIANGLE[:, None] - TRIANGLE, axis=2)
    if model is MIXED:
        scaled = np.sqrt(errors.z**2 - 4e-5)
        vertical = np.outer(scaled, scaled) * np.exp(-((2 * distance / 5) ** 2))
        vertical += 4e-5 * (1 - 1.5 * distance / 40 + 0.5 * (distance / 40) ** 3)
        covariance = np.kron(np.diag([0, 0, 1]), vertical)
    else:
        between = np.eye(3) if model is None else model.covariance(distance) / model.variance
        within = [[1, errors.xy, errors.xz], [errors.xy, 1, errors.yz], [errors.xz, errors.yz, 1]]
        up = model.variance**0.5 if errors.z is None else errors.z
        sigma = np.concatenate([np.broadcast_to(each, 3) for each in (errors.x, errors.y, up)])
        covariance = np.kron(within, between) * np.outer(sigma, sigma)
    x, y, z = rng.multivariate_normal(np.r_[TRIANGLE.T.ravel(), HEIGHTS], covariance, count).T.reshape(
        3, 3, -1
    )
    planes = np.linalg.solve(np.stack([x.T, y.T, np.ones((count, 3))], axis=2), z.T[..., None])[..., 0]
    places = rng.dirichlet(np.ones(3), 6) @ TRIANGLE
    expected = (planes @ np.c_[places, np.ones(6)].T).std(axis=0)
    assert Tin(TRIANGLE, HEIGHTS, errors).at(places)[:, 1] == pytest.approx(expected, rel=0.012)


@given(st.integers(0, 10**6), st.integers(4, 300), st.sampled_from([0.0, 5e6]), st.floats(0.02, 1))
def test_heights_and_hull_match_scipy_at_any_offset(seed, count, offset, aspect):
    rng = np.random.default_rng(seed)
    xy, z = rng.random((count, 2)) ** 2 * [100, 100 * aspect], rng.normal(size=count)
    places = rng.uniform(-0.1, 1.1, (400, 2)) * [100, 100 * aspect]
    found = Tin(xy + offset, z, PointErrors(z=1.0)).at(places + offset)
    np.testing.assert_allclose(found[:, 0], LinearNDInterpolator(xy, z)(places), atol=1e-4)
    assert not ((found[:, 1] ** 2 < 1 / 3 - 1e-9) | (found[:, 1] > 1 + 1e-9)).any()


@pytest.mark.parametrize("angle", [0.0, 0.3])
def test_a_regular_lattice_keeps_its_edges(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    xy, places = (np.mgrid[0 : 20 : n * 1j, 0 : 20 : n * 1j].reshape(2, -1).T @ turn for n in (21, 41))
    found = Tin(xy + 5e6, xy @ [0.3, 0.4], PointErrors(0.1, 0.1)).at(places + 5e6)
    assert found[:, 0] == pytest.approx(places @ [0.3, 0.4], abs=1e-6)
    assert found[:, 1].max() == pytest.approx(0.05, rel=1e-3)


def test_leaving_a_point_out_matches_triangulating_without_it():
    rng = np.random.default_rng(2)
    xy, z = rng.random((80, 2)), rng.normal(size=80)
    points, stencils = Triangulation(xy, "", Monitor()).left_out(np.arange(80), Monitor())
    found = np.full(80, np.nan)
    found[points] = stencils.interpolate(z)
    expected = [LinearNDInterpolator(np.delete(xy, n, 0), np.delete(z, n))(xy[n])[0] for n in range(80)]
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("noise", [0.02, 0.5])
def test_interpolation_error_brings_sigma_to_the_true_error(noise):
    rng = np.random.default_rng(3)
    ground = fractal_terrain(Grid(400, 400, 1.0, 1.0), rng, hurst=0.7).ravel()
    cells = rng.permutation(len(ground))[:10_000]
    xy, truth = np.c_[np.divmod(cells, 400)].astype(float), ground[cells]
    tin = Tin(xy[:5000], truth[:5000] + rng.normal(0, noise, 5000), PointErrors(z=noise))

    def spread():
        heights, sigma = tin.at(xy[5000:]).T
        return np.nanstd((heights - truth[5000:]) / sigma)

    assert spread() > 1.3
    tin.interpolation = interpolation_error(tin, 1, Monitor())
    assert spread() == pytest.approx(1, abs=0.12)


def test_a_noisy_plane_gets_little_interpolation_error():
    rng = np.random.default_rng(4)
    xy = rng.random((4000, 2)) * 100
    tin = Tin(xy, xy @ [0.2, 0.1] + rng.normal(0, 0.1, 4000), PointErrors(z=0.1))
    places = rng.uniform(5, 95, (2000, 2))
    before = tin.at(places)[:, 1].mean()
    tin.interpolation = interpolation_error(tin, 1, Monitor())
    # The noise's own variance is known to 3% from this sample, which is about 5% of σ between the points.
    assert tin.at(places)[:, 1].mean() == pytest.approx(before, rel=0.12)


def test_duplicates_are_averaged_and_copies_count_once():
    monitor = Monitor()
    tin = Tin(TRIANGLE[[0, 1, 2, 0, 0]], np.array([1.0, 3, 4, 1, 2]), PointErrors(z=0.1), monitor=monitor)
    assert tin.at(TRIANGLE[:1])[0] == pytest.approx([1.5, 0.1])
    assert "2 duplicate" in monitor.warnings[0]


def test_impossible_correlations_are_refused():
    with pytest.raises(InputError, match="correlations"):
        PointErrors(xy=0.9, xz=0.9, yz=-0.9)


def test_cancel_does_not_wait_for_a_library_call():
    from threading import Event

    release = Event()
    with pytest.raises(Cancelled):
        waited_for(release.wait, 10, Monitor(is_cancelled=lambda: True))
    release.set()


def test_interpolation_error_warns_of_gaps_that_it_could_not_check():
    xy = np.random.default_rng(5).random((3000, 2)) * 100
    xy = xy[np.hypot(*(xy - 50).T) > 20]
    for longest, warns in ((np.inf, True), (8, False)):
        tin, monitor = Tin(xy, np.sin(xy[:, 0] / 5), PointErrors(), longest), Monitor()
        tin.interpolation = interpolation_error(tin, 1, monitor)
        assert any("gaps" in each for each in monitor.warnings) == warns


@pytest.mark.parametrize("exponent", [0.6, 1.0, 1.8])
def test_interpolation_variance_is_the_double_sum_over_a_power_variogram(exponent):
    rng = np.random.default_rng(0)
    stencils = Triangulation(rng.random((30, 2)), "", Monitor()).locate(rng.random((50, 2)))[1]
    x, y, weights = (
        np.c_[each, np.full(len(each), last)]
        for each, last in ((stencils.x, 0), (stencils.y, 0), (stencils.weights, -1))
    )
    gamma = np.hypot(x[:, None] - x[..., None], y[:, None] - y[..., None]) ** exponent
    assert stencils.power_variance(exponent) == pytest.approx(
        -np.einsum("ni,nij,nj->n", weights, gamma, weights)
    )
