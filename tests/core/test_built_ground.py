"""Simulation on ground with flats and sharp breaks, whose histogram and roughness are far from even."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import norm, skew

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points import checks, simulation
from dem_uncertainty.core.points.cloud import window_centres
from dem_uncertainty.core.points.histogram import LocalDistributions
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from support.arrays import evenly

GRID = Grid(80, 80, 1.0, 1.0)
CELLS = window_centres(GRID, GRID.whole)
NOISE = 0.02
GROUNDS = {
    "pile": lambda x, y: np.maximum(6 - ((x - 40) ** 2 + (y + 40) ** 2) / 60, 0),
    "pit": lambda x, y: -np.clip(18 - np.hypot(x - 35, y + 45), 0, 7),
    "ditch": lambda x, y: -2 * np.exp(-(((x - 40 - 6 * np.sin(y / 12)) / 4) ** 2)),
}


def surveyed(name, seed):
    rng = np.random.default_rng(seed)
    xy = rng.uniform((0, -80), (80, 0), (450, 2))
    z, truth = (20 + GROUNDS[name](*each.T) + rng.normal(0, NOISE, len(each)) for each in (xy, CELLS))
    return Kriging(xy, z, KrigingOptions(), "", Monitor()), truth


@pytest.mark.parametrize("name", GROUNDS)
def test_the_intervals_hold_the_noise_of_a_level_yard(name):
    terrain, truth = surveyed(name, 1)
    values = simulation.simulate(terrain, GRID, 200, Monitor()).reshape(len(CELLS), -1)
    yard = np.abs(GROUNDS[name](*CELLS.T)) < 0.001
    for level in 0.5, 0.95:
        low, high = np.quantile(values[yard], [0.5 - level / 2, 0.5 + level / 2], axis=1)
        assert level - 0.05 < np.mean((low < truth[yard]) & (truth[yard] < high)) < level + 0.2


def test_a_pile_in_a_level_yard_passes_its_own_check():
    monitor = Monitor()
    assert checks.withhold(surveyed("pile", 2)[0], GRID, monitor).coverage() > 0.9
    assert not monitor.doubts


@pytest.mark.parametrize(("width", "share"), [(0.7, 1), (0.35, 0.5), (0.001, 0)])
def test_a_skewed_histogram_keeps_as_much_shape_as_the_errors_have(width, share):
    scores = norm.ppf((np.arange(5000) + 0.5) / 5000)
    found, errors = LocalDistributions(np.exp(evenly(5000)), np.full(5000, 1 / 5000)), np.exp(width * scores)
    mean, sigma = np.ones(5000), np.full(5000, 0.8)
    found.temper(mean, sigma, mean + sigma * (errors - errors.mean()) / errors.std())
    drawn = found.draw(mean[None], sigma[:1], scores[None])[0]
    assert found.share == share
    assert [drawn.mean(), drawn.std()] == pytest.approx([1, 0.8], abs=0.005)
    assert skew(drawn) == pytest.approx(skew(errors), rel=0.3, abs=0.01)


@pytest.mark.parametrize("name", GROUNDS)
def test_the_nugget_is_the_points_noise_within_a_factor_of_two_despite_sharp_breaks(name):
    for seed in range(4):
        parts = surveyed(name, seed)[0].components
        assert 0.5 < sum(each.variance for each in parts if not each.range) ** 0.5 / NOISE < 2


def gridded(ground, jitter=0.0):
    rng = np.random.default_rng(4)
    xy = np.mgrid[1:80:4, -79:0:4].reshape(2, -1).T + rng.normal(0, jitter, (400, 2))
    z, truth = (ground(*each.T) + rng.normal(0, NOISE, len(each)) for each in (xy, CELLS))
    return Kriging(xy, z, KrigingOptions(), "", Monitor()), truth


def levee(x, y):
    return np.clip(5 - np.abs(x - 40 - 6 * np.sin(y / 25)) / 2, 0, 3)


@pytest.mark.parametrize("jitter", [0, 0.2])
@pytest.mark.parametrize("ground", [levee, GROUNDS["ditch"]])
def test_a_survey_on_a_grid_does_not_take_the_ground_between_as_smooth(ground, jitter):
    terrain, truth = gridded(ground, jitter)
    values = simulation.simulate(terrain, GRID, 100, Monitor()).reshape(len(CELLS), -1)
    assert np.mean(np.abs(values.mean(axis=1) - truth) < 1.96 * values.std(axis=1)) > 0.85


@pytest.mark.parametrize("ground", [levee, *GROUNDS.values()])
def test_a_survey_on_a_grid_holds_the_noise_of_its_yard_and_the_overshoot_beside_its_toes(ground):
    terrain, truth = gridded(ground)
    values = simulation.simulate(terrain, GRID, 200, Monitor()).reshape(len(CELLS), -1)
    level = np.abs(ground(*CELLS.T)) < 0.001
    scores = np.abs(values.mean(axis=1) - truth)[level] / values.std(axis=1)[level]
    assert np.mean(scores < 1.96) > 0.92 and np.mean(scores > 4) < 0.003


@pytest.mark.parametrize("seed", [0, 5, 7])
def test_the_realisations_spread_as_predicted_where_points_nearly_touch_cell_centres(seed):
    rng = np.random.default_rng(seed)
    ground, taken = (
        gaussian_filter(rng.normal(size=GRID.whole.shape), 3).ravel(),
        rng.random(len(CELLS)) < 0.08,
    )
    z = np.exp(ground / ground.std())[taken] + rng.normal(0, NOISE, taken.sum())
    terrain = Kriging(CELLS[taken] + rng.normal(0, 0.01, (len(z), 2)), z, KrigingOptions(), "", Monitor())
    variance = simulation.simulate(terrain, GRID, 100, Monitor()).var(axis=2).mean()
    assert terrain.height_effect is not None
    assert variance == pytest.approx(np.mean(terrain.predict(CELLS, Monitor())[:, 1] ** 2), rel=0.25)


def test_the_check_says_that_it_cannot_judge_the_ground_between_the_points_of_a_grid():
    monitor = Monitor()
    checks.withhold(gridded(levee)[0], GRID, monitor)
    assert [each.key for each in monitor.doubts] == ["check-weak"]
