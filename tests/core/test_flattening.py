"""The mean's lean towards flat triangles, against planted shares, planted ground and scipy's interpolation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points import simulation
from dem_uncertainty.core.points.cloud import window_centres
from dem_uncertainty.core.points.flattening import Flattening
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.triangulation import Triangulation
from support.arrays import close, normal
from support.similar import powers

GRID = Grid(100, 110, 1.0, 1.0)
CELLS = window_centres(GRID, GRID.whole)
XY = np.random.default_rng(1).uniform(0, 100, (1500, 2))
MESH = Triangulation(XY, "", Monitor())
PLACES = np.random.default_rng(2).uniform(10, 90, (500, 2))
HILLS = np.exp(XY[:, 0] / 20) + np.sin(XY[:, 1] / 9)


def rms(values):
    return np.sqrt(np.mean(values**2))


def out(xy):
    return np.hypot(*(xy - [55, -50]).T)


def pile(xy, sign=1, tilt=0.0):
    return 20 + sign * 0.6 * np.maximum(22 - out(xy), 0) + tilt * xy[:, 0]


def traced(seed, **form):
    """Many points on a cone, one every 4 m around its toe, and few in the yard."""
    rng, angles = np.random.default_rng(seed), np.arange(0, 6.2, 4 / 22)
    xy = rng.uniform((0, -100), (110, 0), (1000, 2))
    xy = xy[(out(xy) < 21) | (rng.random(1000) < 0.08)]
    xy = np.vstack([xy, [55, -50] + 22 * np.c_[np.cos(angles), np.sin(angles)]])
    return xy, pile(xy, **form) + rng.normal(0, 0.02, len(xy))


def planted(share, z=HILLS, scale=1.0, noise=0.1):
    """Kriging lies a random gap from the TIN, and this share of the gap, by size and slope, is its error."""
    mesh = Triangulation(scale * XY, "", Monitor())
    points, stencils = mesh.left_out(np.arange(len(XY)), Monitor())
    z, gaps = scale * z, scale * normal(2, len(points))
    linear = stencils.interpolate(z)
    shares = share(*size_and_slope(stencils, z) / np.array([[scale], [1]]))
    # The points' own heights are fixed, so the errors are those that put the truth this far from kriging.
    errors = shares * gaps[0] + noise * gaps[1]
    own = np.r_[z, linear + gaps[0] - errors]
    return Flattening.found(
        mesh, own, (len(z) + np.arange(len(points)), stencils), errors, 9 * scale + 0 * errors
    )


def size_and_slope(stencils, z):
    rises = z[stencils.corners] - stencils.interpolate(z)[:, None]
    size = np.sqrt(np.sum(stencils.weights * (stencils.x**2 + stencils.y**2), axis=1))
    return np.array([size, np.sqrt(np.sum(stencils.weights * rises**2, axis=1)) / size])


def by_size_and_slope(size, slope):
    return 1 / (1 + (2 / size) ** 2 * slope / 0.5)


def test_a_planted_share_by_size_and_slope_is_recovered():
    found, heights = planted(by_size_and_slope), LinearNDInterpolator(XY, HILLS)(PLACES) + 1
    expected = by_size_and_slope(*size_and_slope(MESH.locate(PLACES)[1], HILLS))
    close(found.coefficients[1:], [2, 1], 0.1)
    assert rms(found.shifts(PLACES, heights, np.ones(500)) + expected) < 0.02


def test_the_stated_gain_is_that_of_the_points_left_out():
    found = planted(lambda size, _: 0.5 + 0 * size, noise=0.5)
    assert found.left == pytest.approx(0.5**0.5, abs=0.03)
    assert f"by {1 - found.left:.0%}." in found.sentence


@pytest.mark.parametrize(("share", "used"), [(0, False), (0.3, False), (0.5, True)])
def test_triangles_count_only_if_they_clearly_help(share, used):
    assert (planted(lambda size, _: share + 0 * size, noise=1) is not None) == used


def test_the_share_never_falls_with_size_or_rises_with_slope():
    close(planted(lambda *traits: 1 - by_size_and_slope(*traits)).coefficients[1:], [0, 0], atol=1e-9)


def test_a_triangle_larger_than_any_tested_gets_no_more_say_than_they_do():
    found = planted(lambda size, _: 1 / (1 + 9 / size))
    largest = MESH.left_out(np.arange(len(XY)), Monitor())[1].reach().max() ** 0.5
    wide = found._replace(mesh=Triangulation(1000 * XY, "", Monitor()), z=0 * HILLS)
    close(wide.shifts(1000 * PLACES, -np.ones(500), np.ones(500)), 1 / (1 + 9 / largest), 0.15)


def test_it_is_the_same_in_any_unit():
    assert powers(
        lambda scale: planted(by_size_and_slope, scale=scale).shifts(
            scale * PLACES, np.zeros(500), np.full(500, 9.0 * scale)
        )
    )


def test_the_shift_has_no_step_at_edges_and_is_nothing_at_points():
    found, (one, other, opposite) = planted(by_size_and_slope), XY[MESH.triangles.T]
    edges, zero = 0.3 * one + 0.7 * other, np.zeros(len(one))
    here, there = (
        found.shifts(edges + each * (opposite - edges), zero, zero + 99) for each in (1e-10, -1e-10)
    )
    close(there, here, atol=1e-3)
    assert here.max() > 10
    close(found.shifts(XY, HILLS, HILLS + 9), 0, atol=1e-9)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-50, 50), st.floats(0, 5))
def test_the_mean_moves_towards_the_tin_and_by_at_most_four_sigma(gap, sigma):
    found, heights = planted(lambda size, _: 1 + 0 * size), LinearNDInterpolator(XY, HILLS)(PLACES) - gap
    close(found.shifts(PLACES, heights, np.full(500, sigma)), np.clip(gap, -4 * sigma, 4 * sigma), 0.02, 1e-9)


def test_beyond_the_hull_the_shift_fades_with_no_cliff_and_no_streaks():
    # A diamond on oblong pixels, with a gap to the TIN that grows towards its middle.
    corners = (XY @ [[0.5, 0.5], [-0.5, 0.5]]) + np.array([100, -150])
    found = planted(lambda size, _: 1 + 0 * size)._replace(
        mesh=Triangulation(corners, "", Monitor()), z=0 * HILLS
    )
    found, grid = found._replace(limits=np.log([[1, 1], [3, 2], [20, 3]])), Grid(200, 400, 0.5, 1.0)
    cells = window_centres(grid, grid.whole)
    beyond = (np.abs(cells - [100, -100]).sum(axis=1) - 50) / 2**0.5
    values = (-0.1 * beyond[:, None] + [-9, 9]).astype(np.float32)
    shifts = found.on_grid(grid, values, 2.0, Monitor())
    along = np.abs(np.abs(cells - [100, -100]) @ [1, -1]) < 20
    expected = np.where(beyond < 0, 0.1 * beyond - 2, -2 * np.exp(-((beyond / 20) ** 2)))
    close(shifts[along], expected[along], atol=0.12)
    assert (
        np.abs(np.diff(shifts.reshape(200, 400), 2, 1))[
            (along & (beyond > 5)).reshape(200, 400)[:, 1:-1]
        ].max()
        < 0.004
    )
    assert not found.on_grid(Grid(5, 5, 1, 1), values[:25], 2.0, Monitor()).any()


@pytest.mark.parametrize(("rounded", "by_slope"), [(False, True), (True, False)])
def test_level_triangles_between_contours_get_no_more_say_than_others(rounded, by_slope):
    z = np.round(HILLS / 8) * 8 if rounded else np.where(XY[:, 0] < 60, 0, HILLS)
    points, stencils = MESH.left_out(np.arange(len(XY)), Monitor())
    level = np.ptp(z[stencils.corners], axis=1) == 0
    found = Flattening.found(
        MESH, z, (points, stencils), np.where(level, 9, 0.1) * normal(len(points)), 99 + 0 * points
    )
    assert (found.coefficients[2] > 0) == by_slope


@pytest.mark.parametrize("form", [{}, {"sign": -1}, {"tilt": 0.03}])
def test_a_traced_toe_gets_no_moat_and_its_spread_is_left_alone(form):
    terrain, truth = Kriging(*traced(3, **form), KrigingOptions(), "", Monitor()), pile(CELLS, **form)
    values = simulation.simulate(terrain, GRID, 50, Monitor()).reshape(len(CELLS), -1)
    predicted, yard = terrain.predict(CELLS, Monitor())[:, 0], (out(CELLS) > 23) & (out(CELLS) < 35)
    linear, terrain.flattening = LinearNDInterpolator(terrain.xy, terrain.z)(CELLS), None
    plain = simulation.simulate(terrain, GRID, 50, Monitor()).reshape(len(CELLS), -1)
    assert abs(np.mean((plain.mean(axis=1) - truth)[yard])) > 0.2
    for mean in values.mean(axis=1), predicted:
        assert rms((mean - truth)[yard]) < rms((plain.mean(axis=1) - truth)[yard]) / 5
        assert abs((mean - truth)[out(CELLS) < 35].sum()) < abs((linear - truth)[out(CELLS) < 35].sum())
    close(values.std(axis=1), plain.std(axis=1), atol=1e-4)


def test_a_given_model_leans_too_unless_local_factors_are_off():
    model, said = (
        (Component("nugget", 0, 0.001), Component("gaussian", 12, 0.05), Component("gaussian", 40, 15)),
        [],
    )
    found = Kriging(*traced(4), KrigingOptions(model), "", Monitor(on_info=said.append)).flattening
    assert found.left < 0.6 and found.sentence in said
    assert Kriging(*traced(4), KrigingOptions(model, local=False), "", Monitor()).flattening is None


def test_ground_that_suits_kriging_is_seldom_flattened():
    def flattened(rng):
        xy = np.vstack([rng.normal(50, 10, (300, 2)), rng.uniform(0, 100, (100, 2))])
        root = np.linalg.cholesky(np.exp(-((cdist(xy, xy) / 25) ** 2)) + 1e-4 * np.eye(400))
        return (
            Kriging(xy, root @ rng.normal(size=400), KrigingOptions(), "", Monitor()).flattening is not None
        )

    assert sum(flattened(np.random.default_rng(seed)) for seed in range(20)) <= 2
