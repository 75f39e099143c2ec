"""Repeat shots among survey points, against those that were planted."""

import numpy as np
import pytest

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.repeats import without_repeats

GRID = Grid(100, 100, 1.0, 1.0)
RNG = np.random.default_rng(0)
LATTICE = 10.0 * np.indices((10, 10)).reshape(2, -1).T + RNG.uniform(0, 3, (100, 2))


def merged(xy, z, grid=GRID):
    return without_repeats(xy, z, grid, "shots", Monitor())


def test_each_group_becomes_its_mean():
    places = np.repeat(np.arange(100), np.arange(100) % 12 + 1)
    rng = np.random.default_rng(1)
    # Of unlike sizes, so that groups hold closer pairs.
    xy = LATTICE[places] + rng.normal(size=(len(places), 2)) * rng.choice([1e-5, 0.03], (len(places), 1))
    z = rng.normal(size=len(places))
    expected = [np.c_[xy, z][places == each].mean(axis=0) for each in range(100)]
    np.testing.assert_allclose(np.column_stack(merged(xy, z)), expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_few_check_shots_leave_sigma_as_it_was(seed):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 60, (200, 2))
    xy = np.r_[xy, xy[:10] + rng.normal(0, 0.001, (10, 2))]
    z, places = (
        3 * np.sin(xy[:, 0] / 9) * np.cos(xy[:, 1] / 7) + rng.normal(0, 0.02, 210),
        rng.uniform(5, 55, (300, 2)),
    )
    once, twice = (
        np.median(Kriging(*each, KrigingOptions(), "", Monitor()).predict(places, Monitor())[:, 1])
        for each in ((xy[:200], z[:200]), merged(xy, z))
    )
    assert twice == pytest.approx(once, rel=0.3)


def test_close_pings_on_a_line_are_no_repeats():
    xy = np.array([(x, y) for y in (0, 50) for x in np.arange(0, 20, 0.01)])
    assert len(merged(xy, xy[:, 0])[1]) == len(xy)


@pytest.mark.parametrize(("pixel", "count"), [(0.2, 104), (5.0, 101)])
def test_a_far_plot_keeps_the_detail_that_the_pixels_can_show(pixel, count):
    xy = np.r_[LATTICE, 150 + np.array([[0, 0], [1, 0], [0, 1], [1, 1]])]
    assert len(merged(xy, xy[:, 0], Grid(9, 9, pixel, pixel))[1]) == count


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_points_pass_through(count):
    assert merged(LATTICE[:count], np.arange(count))[1].tolist() == [*range(count)]
