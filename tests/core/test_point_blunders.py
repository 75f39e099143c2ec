"""Spikes and strays among survey points, against those that were planted; and real forms, which must stay."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial import cKDTree

from benchmarks.survey_patterns import contour_vertices
from dem_uncertainty.core import Monitor
from dem_uncertainty.core.points.blunders import find_spikes, find_strays
from dem_uncertainty.core.points.cloud import distinct
from dem_uncertainty.core.points.triangulation import Triangulation
from tools.checkout import DATA


def spikes(xy, z):
    return find_spikes(xy, z, Triangulation(xy, "", Monitor()), Monitor())


def hills(count=800, seed=0, noise=0.02):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 200, (count, 2))
    x, y = xy.T
    return xy, 400 + 0.3 * x + 2 * np.sin(x / 30) * np.cos(y / 40) + rng.normal(0, noise, count)


def field(seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0, 200, (800, 2)), rng.normal(50, 0.02, 800)


def nearest(xy, place, count=1):
    return np.sort(np.atleast_1d(cKDTree(xy).query(place, count)[1]))


@pytest.mark.parametrize("size", [2.0, -2.0, 3600.0, -1e7])
def test_a_spike_is_found_and_measured_on_a_slope_that_hides_it(size):
    xy, z = hills()
    wrong = nearest(xy, (100, 100))
    z[wrong] += size
    found = spikes(xy, z)
    assert found.points.tolist() == wrong.tolist()
    assert found.misses == pytest.approx(size, abs=0.2, rel=1e-3)


def test_a_miss_is_from_the_plane_of_least_absolute_misses():
    xy, z = hills()
    wrong = nearest(xy, (60, 120), 2)
    z[wrong] += 30
    triangles, around = Triangulation(xy, "", Monitor()).triangles, wrong[:1]
    for _ in range(2):
        around = np.unique(triangles[np.isin(triangles, around).any(axis=1)])
    around = around[around != wrong[0]]
    basis, eye = np.c_[np.ones(len(around)), xy[around] - xy[wrong[0]]], np.eye(len(around))
    plane = linprog(
        np.r_[0, 0, 0, np.ones(2 * len(around))],
        A_eq=np.c_[basis, eye, -eye],
        b_eq=z[around],
        bounds=[(None, None)] * 3 + [(0, None)] * 2 * len(around),
    )
    assert spikes(xy, z).misses[0] == pytest.approx(z[wrong[0]] - plane.x[0], abs=0.02)


@pytest.mark.parametrize("place", [(100, 100), (0, 100), (0, 0)])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_spikes_side_by_side_and_on_the_hull(place, count):
    xy, z = hills()
    wrong = nearest(xy, place, count)
    z[wrong] += 40 + np.arange(count)
    assert spikes(xy, z).points.tolist() == wrong.tolist()


def test_one_point_in_twenty_may_be_wrong():
    (xy, z), rng = hills(2000), np.random.default_rng(1)
    wrong = rng.permutation(2000)[:100]
    z[wrong] += rng.uniform(10, 500, 100) * rng.choice([-1, 1], 100)
    found = spikes(xy, z).points
    assert set(found) <= set(wrong)
    assert len(found) >= 90


@pytest.mark.parametrize("fill", [0.0, 999.0])
def test_a_block_of_points_with_no_height(fill):
    xy, z = hills()
    wrong = nearest(xy, (100, 100), 150)
    z[wrong] = fill
    found = spikes(xy, z)
    assert found.points.tolist() == wrong.tolist()
    assert np.isnan(found.misses).all()


def test_a_shoreline_at_zero_is_no_fill_value():
    xy, _ = field()
    reach = np.hypot(*(xy - 100).T)
    shore = 100 + 95 * np.exp(2j * np.pi * np.arange(100) / 100)[:, None].view(float)
    xy, depths = np.r_[xy[reach < 80], shore], 10 * (1 - (reach[reach < 80] / 95) ** 2)
    assert not len(spikes(xy, np.r_[-depths, np.zeros(100)]).points)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("form", ["cliff", "building", "ditch", "pile", "rough half", "whole metres"])
def test_real_forms_stay(form, seed):
    xy, z = field(seed)
    x, y = xy.T
    if form == "ditch":
        xy, z = np.r_[xy, np.c_[np.arange(20, 180, 3), np.arange(20, 180, 3)]], np.r_[z, z[:54] - 2]
    else:
        z = {
            "cliff": z + 30 * (x + 20 * np.sin(y / 20) > 100),
            "building": z + 8 * (np.abs(xy - 100).max(axis=1) < 15),
            "pile": z + np.maximum(20 - 0.7 * np.hypot(x - 100, y - 100), 0),
            "rough half": (z - 50) * np.where(x > 100, 100, 1),
            "whole metres": np.rint(z + 0.47),
        }[form]
    assert not len(spikes(xy, z).points)


def test_a_row_of_sunk_points_is_a_ditch_unless_it_is_short_or_all_of_one_height():
    xy = 10.0 * np.indices((30, 30)).reshape(2, -1).T
    xy[:, 0] += xy[:, 1] / 2
    z, row = 10 + 0.1 * xy[:, 1] + np.random.default_rng(0).normal(0, 0.02, 900), np.arange(455, 475)

    def found(points, heights):
        changed = z.copy()
        changed[points] = heights
        return spikes(xy, changed).points.tolist()

    assert found(row, z[row] - 5) == []
    assert found(row[:4], z[row[:4]] - 5) == row[:4].tolist()
    assert found(row, 0) == row.tolist()


def test_contours_with_a_spot_height_on_the_summit():
    down, across = np.mgrid[:200, :200] + 0.5
    xy, z = contour_vertices(48.7 * np.exp(-(np.hypot(down - 100, across - 100) ** 2) / 5000), 5)
    xy, z = np.r_[xy, [[100, -100]]], np.r_[z, 48.7]
    assert not len(spikes(xy, z).points)
    z[-1] = 487
    assert spikes(xy, z).points.tolist() == [len(z) - 1]


def test_of_two_heights_at_one_place_only_the_wrong_one_is_named():
    xy, z = hills()
    xy, z = np.r_[xy, xy[[5]]], np.r_[z, z[5] + 100]
    merged = distinct(xy, z, "", Monitor())
    points, misses = spikes(*merged).among(*merged, xy, z)
    assert points.tolist() == [800]
    assert misses == pytest.approx(100, abs=0.5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0, 6.3), st.sampled_from([0.001, 1, 1000]), st.floats(-2, 2))
def test_turning_scaling_and_tilting_change_nothing(seed, angle, scale, slope):
    xy, z = hills(300, seed)
    wrong = nearest(xy, (100, 100))
    z[wrong] += 15
    turned = scale * xy @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] + 5e5
    assert spikes(turned, (z + slope * xy[:, 1]) / 0.3048).points.tolist() == wrong.tolist()


@pytest.mark.parametrize("count", [3, 19, 20, 60])
def test_few_or_level_points_have_none(count):
    xy, z = hills(count)
    for heights in z, 0 * z, 400 + xy @ [0.3, 0.4]:
        assert spikes(xy, heights).points.tolist() == []
    assert find_strays(xy).tolist() == []


@pytest.mark.parametrize("name", ["autzen", "coromandel"])
def test_real_lidar_is_clean_until_a_height_is_mistyped(name):
    if not (path := DATA / f"lidar/{name}_ground.csv").exists():
        pytest.skip(f"{path.name} is missing")
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    xy, z = distinct(table[:, :2], table[:, 2], "", Monitor())
    assert not len(spikes(xy, z).points)
    assert not len(find_strays(xy))
    z[::1000] += 30
    assert spikes(xy, z).points.tolist() == [*range(0, len(z), 1000)]


def test_strays_at_several_distances_and_many_at_one_place():
    xy = field()[0] + [5e5, 52e5]
    xy[:100], xy[200], xy[300] = 0, xy[200, ::-1], xy[300] + [0, 2000]
    assert find_strays(xy).tolist() == [*range(100), 200, 300]


def test_a_second_site_and_a_long_thin_tail_are_no_strays():
    xy, rng = field()[0], np.random.default_rng(0)
    assert not len(find_strays(np.r_[xy, xy[:25] + 1e4]))
    radial = np.exp(rng.uniform(0, 7, 300) + 2j * np.pi * rng.random(300))[:, None].view(float)
    assert not len(find_strays(radial))
