"""Conditional simulation against exact Gaussian conditioning, planted fields and real lidar."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import entropy, skew

from dem_uncertainty.core import Component, InputError, Monitor
from dem_uncertainty.core.grids.grid import Grid, centres
from dem_uncertainty.core.model.components import covariance
from dem_uncertainty.core.points import checks, simulation, summary
from dem_uncertainty.core.points.cloud import distinct, window_centres
from dem_uncertainty.core.points.histogram import LocalDistributions
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain
from support.files import real

GRID = Grid(120, 120, 1.0, 1.0)
MODEL = (Component("spherical", 12, 4.0),)


def survey(ground, count, seed, allowed=None):
    allowed = np.ones(ground.shape, bool) if allowed is None else allowed
    cells = np.random.default_rng(seed).choice(np.flatnonzero(allowed), count, replace=False)
    return np.divmod(cells, ground.shape[1])


def simulated(ground, cells, components=None, count=40, local=True, monitor=None):
    grid, monitor = Grid(*ground.shape, 1.0, 1.0), monitor or Monitor()
    terrain = Kriging(
        centres(grid, *cells),
        ground[cells],
        KrigingOptions(components, local=local, seed=1),
        "points",
        monitor,
    )
    return terrain, simulation.simulate(terrain, grid, count, monitor)


def gamma(values, lag):
    return (
        np.mean((values[lag:] - values[:-lag]) ** 2) + np.mean((values[:, lag:] - values[:, :-lag]) ** 2)
    ) / 4


@given(st.integers(1, 70), st.integers(1, 70), st.floats(0.3, 3))
def test_the_path_visits_each_cell_once_after_its_neighbours(rows, cols, aspect):
    done = np.zeros((rows, cols), bool)
    for piece in simulation.path(Grid(rows, cols, aspect, 1.0), 50):
        down, across = np.divmod(np.array(piece.part), len(piece.cols))
        cells = np.c_[piece.rows[down], piece.cols[across]]
        around = (cells[:, None] + piece.offsets).reshape(-1, 2)
        assert done[tuple(around[((around >= 0) & (around < done.shape)).all(axis=1)].T)].all()
        assert not done[tuple(cells.T)].any()
        done[tuple(cells.T)] = True
    assert done.all()


@pytest.fixture(scope="module")
def lognormal():
    z = np.exp(np.random.default_rng(0).normal(size=5000))
    return LocalDistributions(z, np.full(5000, 1 / 5000))


@given(mean=st.floats(-1, 40), sigma=st.floats(1e-4, 5))
def test_local_distributions_have_the_kriging_mean_and_variance(lognormal, mean, sigma):
    normal = ndtri((np.arange(100_000) + 0.5) / 100_000)[None]
    draws = lognormal.draw(np.full(normal.shape, mean), np.array([sigma]), normal)
    assert draws.mean() == pytest.approx(mean, abs=0.003 * sigma)
    assert draws.std() == pytest.approx(sigma, rel=0.01)


def test_local_distributions_come_from_the_histogram(lognormal):
    normal = ndtri((np.arange(20_000) + 0.5) / 20_000)[None]
    draws = lognormal.draw(np.full(normal.shape, 1.0), np.array([0.8]), normal).ravel()
    assert draws.min() > -0.1
    assert skew(draws) > 1.5


def test_mean_and_spread_match_exact_conditioning():
    rng, grid = np.random.default_rng(5), Grid(30, 40, 1.0, 1.5)
    xy, cells = rng.random((150, 2)) * [40, -45], window_centres(grid, grid.whole)
    among, across = (covariance(MODEL, np.linalg.norm(xy[:, None] - each, axis=2)) for each in (xy, cells))
    z = rng.multivariate_normal(np.full(150, 500.0), among)
    weights = np.linalg.solve(among, across)
    sigma = np.sqrt(4 - (weights * across).sum(axis=0))
    values = simulation.simulate(
        Kriging(xy, z, KrigingOptions(MODEL, local=False, seed=1), "", Monitor()), grid, 1000, Monitor()
    )
    assert np.std((values.mean(axis=2).ravel() - 500 - (z - 500) @ weights) / sigma) < 0.15
    assert values.std(axis=2).ravel() / sigma == pytest.approx(1, abs=0.15)
    assert np.mean(values.std(axis=2).ravel() / sigma) == pytest.approx(1, abs=0.02)


def test_a_sum_beyond_dense_points_spreads_as_exact_conditioning_has_it():
    rng, grid, parts = np.random.default_rng(3), Grid(50, 50, 1.0, 1.0), (Component("exponential", 200, 4.0),)
    xy, cells = rng.random((400, 2)) * [25, -50], window_centres(grid, grid.whole)
    beyond = (cells[:, 0] > 25) & (cells[:, 0] < 40)
    among, across, within = (
        covariance(parts, cdist(*each)) for each in ((xy, xy), (xy, cells[beyond]), (cells[beyond],) * 2)
    )
    terrain = Kriging(
        xy,
        np.linalg.cholesky(among) @ rng.normal(size=400),
        KrigingOptions(parts, local=False),
        "",
        Monitor(),
    )
    sums = simulation.simulate(terrain, grid, 1000, Monitor()).reshape(len(cells), -1)[beyond].sum(axis=0)
    exact = within.sum() - across.sum(axis=1) @ np.linalg.solve(among, across.sum(axis=1))
    assert sums.std() == pytest.approx(exact**0.5, rel=0.1)


@pytest.mark.parametrize("skewed", [False, True])
def test_realisations_honour_data_and_reproduce_histogram_and_variogram(skewed):
    ground = correlated_field(MODEL, Grid(200, 200, 1.0, 1.0), np.random.default_rng(6))
    ground = np.exp(0.35 * ground) if skewed else ground
    cells = survey(ground, 3000, 6)
    terrain, values = simulated(ground, cells)
    assert (values[cells] == ground[cells].astype(np.float32)[:, None]).all()
    found = checks.reproduction(terrain, Grid(200, 200, 1.0, 1.0), values, Monitor())
    assert found.variance_ratio == pytest.approx(1, abs=0.06)
    shares = [0.05, 0.25, 0.5, 0.75, 0.95]
    assert np.quantile(values, shares) == pytest.approx(
        np.quantile(ground, shares), rel=0.06, abs=0.1 * ground.std()
    )
    for lag in (1, 3, 8, 20):
        assert gamma(values, lag) == pytest.approx(gamma(ground, lag), rel=0.15)


def test_declustering_undoes_a_crowd_of_points_on_high_ground():
    ground = correlated_field(MODEL, GRID, np.random.default_rng(7))
    allowed = (ground > 2) | (np.random.default_rng(7).random(ground.shape) < 0.15)
    cells = survey(ground, 3000, 7, allowed)
    terrain = Kriging(
        centres(GRID, *cells), ground[cells], KrigingOptions(MODEL, local=False, seed=1), "", Monitor()
    )
    assert terrain.z.mean() - ground.mean() > 1
    assert terrain.weights @ terrain.z == pytest.approx(ground.mean(), abs=0.25)


def test_more_uncertainty_on_rough_ground_and_in_gaps():
    rng = np.random.default_rng(8)
    ground = fractal_terrain(GRID, rng, 5.0)
    ground[:, 60:] += correlated_field((Component("gaussian", 5, 0.3),), GRID, rng)[:, 60:]
    allowed = np.ones(ground.shape, bool)
    allowed[45:75, 15:45] = False
    _, values = simulated(ground, survey(ground, 2500, 8, allowed))
    sigma, errors = values.std(axis=2), values.mean(axis=2) - ground
    smooth, rough, gap = np.s_[:40, :50], np.s_[:, 70:], np.s_[52:68, 22:38]
    assert sigma[rough].mean() > 3 * sigma[smooth].mean()
    assert sigma[gap].mean() > 3 * sigma[smooth].mean()
    for part in (smooth, rough):
        assert 0.65 < errors[part].std() / np.sqrt(np.mean(sigma[part] ** 2)) < 1.35


@pytest.mark.parametrize("count", [200, 700])
def test_the_volume_on_a_plain_beside_rough_dunes_is_within_its_spread(count):
    scores = []
    for seed in range(20, 24):
        rng = np.random.default_rng(seed)
        dunes = 5 + correlated_field((Component("gaussian", 4, 1.0),), GRID, rng)
        ground = dunes * np.clip((50 - np.arange(120)) / 20, 0, 1) + rng.normal(0, 0.01, dunes.shape)
        values = simulated(ground, survey(ground, count, seed))[1]
        errors = (values - ground[..., None])[5:-5, 75:-5].sum(axis=(0, 1))
        scores.append(errors.mean() / errors.std())
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 2


@pytest.mark.parametrize("nugget", [0, 1e-6, 10.6])
def test_the_papers_gaussian_model_stays_stable_with_any_nugget(nugget):
    ground = fractal_terrain(GRID, np.random.default_rng(9))
    model, monitor = (Component("nugget", 0, nugget), Component("gaussian", 325.75, 702.6)), Monitor()
    _, values = simulated(ground, survey(ground, 2000, 9), model, monitor=monitor)
    assert np.std(values.mean(axis=2) - ground) < 0.2 * ground.std()
    assert np.std(values - ground[..., None]) < 1 + 1.2 * nugget**0.5
    assert ("does not suit" if nugget > 1 else "too smooth") in " ".join(monitor.warnings)


def test_a_plane_is_simulated_as_that_plane():
    ground = np.add.outer(0.3 * np.arange(40), 0.1 * np.arange(50))
    _, values = simulated(ground, survey(ground, 300, 10))
    assert np.abs(values - ground[..., None]).max() < 0.05


def test_numba_and_threads_change_no_number(monkeypatch):
    pytest.importorskip("numba")
    ground = np.exp(0.4 * correlated_field(MODEL, Grid(40, 40, 1.0, 1.0), np.random.default_rng(11)))
    terrain, values = simulated(ground, survey(ground, 200, 11))
    grid = Grid(40, 40, 1.0, 1.0)
    monkeypatch.setattr("dem_uncertainty.core.runtime.parallel.WORKERS", 1)
    assert np.array_equal(simulation.simulate(terrain, grid, 40, Monitor(), compiled=True), values)
    terrain.options = replace(terrain.options, seed=2)
    assert not np.array_equal(simulation.simulate(terrain, grid, 40, Monitor()), values)


@given(st.integers(0, 1000), st.integers(2, 60), st.floats(0.05, 3))
def test_statistics_match_scipy(seed, count, width):
    values = np.random.default_rng(seed).gamma(2, size=(5, count))
    classes = np.rint((values - np.median(values, axis=1, keepdims=True)) / width)
    expected = [
        values.mean(axis=1),
        values.std(axis=1),
        [_hazen_range(each) for each in values],
        [entropy(np.unique(each, return_counts=True)[1]) for each in classes],
    ]
    np.testing.assert_allclose(summary.statistics(values, width), expected, atol=1e-9)


def _hazen_range(values):
    return np.ptp(np.interp([0.25, 0.75], (np.arange(len(values)) + 0.5) / len(values), np.sort(values)))


def test_too_large_a_simulation_is_refused():
    with pytest.raises(InputError, match="GB of memory"):
        simulation.check_size(Grid(4000, 4000, 1.0, 1.0), 100)


@pytest.mark.parametrize(("name", "unit"), [("coromandel", 1.0), ("autzen", 0.3048)])
@pytest.mark.long
def test_withheld_lidar_points(name, unit):
    table = np.loadtxt(real(f"lidar/{name}_ground.csv"), delimiter=",", skiprows=1) * unit
    xy, z = distinct(table[:, :2] - (table[:, 0].min(), table[:, 1].max()), table[:, 2], name, Monitor())
    width, height = np.ptp(xy, axis=0)
    found = checks.withhold(
        Kriging(xy, z, KrigingOptions(), name, Monitor()),
        Grid(300, 300, width / 300, height / 300),
        Monitor(),
    )
    assert 0.90 <= found.coverage() <= 0.98
    assert found.rmse <= found.tin_rmse


@pytest.mark.parametrize("seed", range(3))
def test_cells_that_noisy_points_fix_have_about_that_noise(seed):
    rng = np.random.default_rng(seed)
    ground = correlated_field((Component("gaussian", 25, 1.0),), GRID, rng)
    cells = tuple(each.ravel() for each in np.mgrid[0:120:12, 0:120])
    z = ground[cells] + 0.03 * rng.standard_normal(len(cells[0]))
    assert 0.025 < Kriging(centres(GRID, *cells), z, KrigingOptions(), "", Monitor()).noise < 0.045


def test_without_a_nugget_a_fixed_cell_is_still_not_exact():
    ground = correlated_field(MODEL, GRID, np.random.default_rng(0))
    cells = tuple(each.ravel() for each in np.mgrid[0:120:12, 0:120])
    noise = Kriging(centres(GRID, *cells), ground[cells], KrigingOptions(MODEL), "", Monitor()).noise
    assert noise**2 == pytest.approx(np.mean(np.diff(ground[::12]) ** 2) / 2, rel=0.15)
