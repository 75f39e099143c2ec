"""What flat triangles miss of curved ground, against planted domes and bowls."""

import numpy as np
import pytest

from benchmarks.survey_patterns import sigma_of_sum
from dem_uncertainty.core import Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points.chords import Chords, disc_errors
from dem_uncertainty.core.points.cloud import window_centres
from dem_uncertainty.core.points.dem_errors import tin_model
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import complete_errors
from support.arrays import close

GRID = Grid(120, 120, 1.0, 1.0)
CELLS, MIDDLE = window_centres(GRID, GRID.whole), np.array([[60.0, -60]])


def out(xy):
    return np.hypot(*(xy - MIDDLE).T)


def dome(xy):
    return 10 * np.exp(-((out(xy) / 30) ** 2))


def bowl(xy):
    return out(xy) ** 2 / 300


def surveyed(ground, seed, noise=0.03, count=900, asked=True):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 120, (count, 2)) * [1, -1]
    tin = Tin(xy, ground(xy) + rng.normal(0, noise, count), PointErrors(z=noise))
    complete_errors(tin, 1, Monitor(), asked=asked)
    return tin


def cut(model):
    return [each for each in model.caveats if "cuts across" in each]


@pytest.mark.parametrize("ground", [dome, bowl])
def test_the_error_of_a_disc_is_that_of_its_pixels(ground):
    tin, inside = surveyed(ground, 0, 1e-4), CELLS[out(CELLS) < 25]
    heights, sigma = tin.at(inside).T
    errors, found = disc_errors(tin, MIDDLE, 25)
    close([errors.mean(), *found], [np.mean(heights - ground(inside)), sigma.mean()], 0.25)


def test_discs_with_few_points_or_by_an_edge_are_left_out_and_small_areas_share_a_larger_ones_error():
    tin = surveyed(bowl, 0)
    assert [len(disc_errors(tin, MIDDLE, radius)[1]) for radius in (2, 20, 50)] == [0, 1, 0]
    found = Chords.measured(tin, CELLS[::37], [1, 4, 32, 128], np.inf, Monitor())
    true = np.mean((tin.at(CELLS)[:, 0] - bowl(CELLS))[out(CELLS) < 45])
    close(found.metres, [true, true, true, 0], 0.15)


@pytest.mark.parametrize(("ground", "radius"), [(dome, 30), (bowl, 45)])
def test_the_model_holds_most_of_the_volume_that_a_tin_loses_on_a_dome_or_gains_in_a_bowl(ground, radius):
    """The points' noise makes the ground look rough, and rough ground's errors would average out."""
    scores, inside = [], (out(CELLS) < radius).reshape(120, 120)
    for seed in range(3):
        tin = surveyed(ground, seed)
        model, (heights, sigma) = tin_model(tin, GRID, 1, Monitor()), tin.at(CELLS).T.reshape(2, 120, 120)
        error = (heights - ground(CELLS).reshape(120, 120))[inside].sum()
        scores.append(error / sigma_of_sum(model, sigma, inside))
        assert len(cut(model)) == 1
    assert 0.7 < abs(np.mean(scores)) < 2.5


def test_a_curve_too_faint_for_any_pixel_still_gets_a_caveat_but_leaves_measurement_error_as_it_is():
    tins = [surveyed(ground, 1, 0.2, asked=False) for ground in (dome, lambda xy: 0.3 * xy[:, 0])]
    curved, plane = (tin_model(each, GRID, 1, Monitor()) for each in tins)
    assert curved.components == plane.components and plane.caveats == ()
    assert list(curved.caveats) == cut(curved) and len(cut(curved)) == 1


def test_noise_on_crowded_lines_over_level_ground_is_no_curve():
    rng = np.random.default_rng(2)
    xy = np.stack(np.meshgrid(np.arange(0, 120, 0.25), -np.arange(0, 121, 10.0)), -1).reshape(-1, 2)
    tin = Tin(xy + rng.normal(0, 0.01, xy.shape), rng.normal(size=len(xy)), PointErrors(z=1.0))
    assert not cut(tin_model(tin, GRID, 1, Monitor()))
