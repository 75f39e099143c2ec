"""σ between survey lines and contours, on planted ground that is unlike the lines themselves."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from benchmarks.survey_patterns import contour_vertices
from dem_uncertainty.core import Component, Monitor
from dem_uncertainty.core.grids.grid import Grid, centres
from dem_uncertainty.core.points.across import Across
from dem_uncertainty.core.points.checks import withhold
from dem_uncertainty.core.points.holes import Holes, holes_for
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.roughness import Misses
from dem_uncertainty.core.points.simulation import simulate
from dem_uncertainty.core.points.structure import fit_terrain
from dem_uncertainty.core.points.thinning import Thinned
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import interpolation_error
from dem_uncertainty.core.points.triangulation import Triangulation
from dem_uncertainty.core.statistics.variogram import Variogram
from dem_uncertainty.core.synthetic.surfaces import fractal_terrain
from support.arrays import close, normal, said

GRID = Grid(161, 161, 1.0, 1.0)
ROWS, COLS = np.indices(GRID.whole.shape)
CELLS = centres(GRID, ROWS.ravel(), COLS.ravel())


def streaked(rng, gap=10, length=8):
    """Ground that is drawn out along the lines."""
    return ndimage.gaussian_filter(fractal_terrain(GRID, rng, 10, 0.8), (0, length)), ROWS % gap == 0


def contoured(rng):
    ground = fractal_terrain(GRID, rng, 10, 0.9)
    band = np.floor(10 * ground / np.ptp(ground))
    edge = (band != np.roll(band, 1, 0)) | (band != np.roll(band, 1, 1))
    return ground, edge & (rng.random(ROWS.shape) < 0.4)


def vertices(seed):
    """Smooth ground, and every crossing of a contour with the lines between its pixels' centres."""
    ground = ndimage.gaussian_filter(fractal_terrain(GRID, np.random.default_rng(seed), 10, 0.8), 1.5)
    return ground.ravel(), *contour_vertices(ground, np.ptp(ground) / 12)


def surveyed(survey, seed):
    """The ground at every pixel, the points, and the pixels to judge by: those among the points that hold none."""
    rng = np.random.default_rng(seed)
    ground, taken = (each.ravel() for each in survey(rng))
    xy = CELLS[taken] + rng.normal(0, 0.01, (taken.sum(), 2))
    inside = Triangulation(xy, "", Monitor()).locate(CELLS)[0]
    return ground, xy, ground[taken], inside[~taken[inside]]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(("survey", "least"), [(streaked, 0.8), (contoured, 0.92)])
def test_a_tins_sigma_holds_between_contours_and_nearly_does_with_a_warning_on_streaked_ground(survey, least):
    scores = []
    for seed in range(3):
        ground, xy, z, judged = surveyed(survey, seed)
        tin = Tin(xy, z, PointErrors())
        tin.interpolation = interpolation_error(tin, seed, monitor := Monitor())
        assert any("rougher across" in each.sentence for each in monitor.doubts) == (survey is streaked)
        heights, sigma = tin.at(CELLS[judged]).T
        scores.extend((heights - ground[judged]) / sigma)
    assert least < np.mean(np.abs(scores) < 1.96) < 0.98


def test_a_simulation_of_streaked_ground_spreads_as_far_as_it_misses_and_warns():
    ground, xy, z, judged = surveyed(streaked, 0)
    terrain = Kriging(xy, z, KrigingOptions(), "", monitor := Monitor())
    values = simulate(terrain, GRID, 40, Monitor()).reshape(len(CELLS), -1)[judged]
    errors, sigma = values.mean(axis=1) - ground[judged], values.std(axis=1)
    assert 0.8 < rms(sigma) / rms(errors) < 1.5 and np.mean(np.abs(errors) < 1.96 * sigma) > 0.87
    assert [each.key for each in monitor.doubts] == ["extrapolated"]


@pytest.mark.long
def test_the_rmse_on_streaked_ground_is_not_that_along_the_lines():
    ground, xy, z, judged = surveyed(streaked, 1)
    terrain = Kriging(xy, z, KrigingOptions(), "", Monitor())
    truth = rms(terrain.predict(CELLS[judged], Monitor())[:, 0] - ground[judged])
    found = withhold(terrain, GRID, Monitor())
    assert rms(found.errors) < truth / 2 and 0.8 < found.rmse / truth < 1.5


def test_lines_on_ground_that_is_alike_in_all_directions_raise_no_doubt():
    _, xy, z, _ = surveyed(lambda rng: streaked(rng, length=0), 0)
    assert said(Kriging, xy, z, KrigingOptions(), "") == []


def test_withheld_points_on_crowded_lines_are_said_to_be_an_easy_check(monkeypatch):
    rows = np.array([np.ones(200), np.ones(200), np.zeros(200), np.ones(200), np.ones(200)])
    monkeypatch.setattr("dem_uncertainty.core.points.checks._predicted", lambda *_: rows)
    ground, *on_lines = vertices(0)
    for points, keys in (on_lines, ["check-weak"]), ((CELLS[::37] + normal(701, 2) / 100, ground[::37]), []):
        withhold(Kriging(*points, KrigingOptions(), "", Monitor()), GRID, monitor := Monitor())
        assert [each.key for each in monitor.doubts] == keys


def test_a_given_model_is_roughened_too_unless_local_roughness_is_off():
    _, xy, z, _ = surveyed(streaked, 0)
    smooth = Component("exponential", 100, 0.01), Component("gaussian", 100, float(z.var()))
    found = [Kriging(xy, z, KrigingOptions(smooth, local=each), "", Monitor()) for each in (True, False)]
    assert [(each.roughened, each.level) for each in found] == [(True, 1), (False, 1)]
    sill = sum(each.variance for each in found[0].components)
    place = np.array([[80.0, -85]])
    close(found[0].sigma(place, found[0].neighbours(place), np.array([sill])) ** 2, [sill], 0.3)


def test_kriging_does_not_overshoot_between_lines():
    ground, xy, z, judged = surveyed(lambda rng: streaked(rng, 20, 3), 0)
    heights = Kriging(xy, z, KrigingOptions(), "", Monitor()).predict(CELLS[judged], Monitor())[:, 0]
    linear = Tin(xy, z, PointErrors()).at(CELLS[judged])[:, 0]
    assert rms(heights - ground[judged]) < 1.05 * rms(linear - ground[judged])


def test_between_the_crowded_vertices_of_contours_kriging_holds_and_a_tin_nearly_does():
    scores = []
    for seed in range(2):
        ground, xy, z = vertices(seed)
        tin = Tin(xy, z, PointErrors())
        tin.interpolation = interpolation_error(tin, seed, Monitor())
        inside = tin.mesh.locate(CELLS)[0][::5]
        terrain = Kriging(xy, z, KrigingOptions(), "", Monitor())
        found = tin.at(CELLS[inside]), terrain.predict(CELLS[inside], Monitor())
        errors = [each[:, 0] - ground[inside] for each in found]
        assert rms(errors[1]) < rms(errors[0])
        scores.append([np.mean(np.abs(error) < 1.96 * each[:, 1]) for error, each in zip(errors, found)])
    linear, kriged = np.mean(scores, axis=0)
    assert 0.85 < linear < 0.98 and 0.9 < kriged < 0.98


def test_a_second_cure_of_the_same_shape_joins_the_first():
    own = SimpleNamespace(components=(Component("gaussian", 9, 5),), options=KrigingOptions())
    for variance in 1, 2:
        Kriging._add(own, Component("exponential", 18, variance), Monitor())
    assert own.components == (Component("exponential", 18, 3), Component("gaussian", 9, 5))


def test_lags_that_differ_by_rounding_alone_do_not_move_the_fit():
    lags = np.geomspace(0.1, 100, 12)
    gamma = np.r_[1e-30, 3 * (1 - np.exp(-3 * lags[1:] / 40))]
    found = fit_terrain(Variogram(lags, gamma, gamma / 20, np.full(12, 5000), lags), None, 1, Monitor())
    assert sum(each.variance for each in found) == pytest.approx(3, rel=0.05)


def thinned(xy):
    return Thinned.of(xy, Triangulation(xy, "", Monitor()), Monitor())


def soundings(lines, length, gap):
    along, across = np.meshgrid(np.arange(0, length, 0.25), gap * (np.arange(lines) + 0.3))
    return np.c_[along.ravel(), across.ravel()] + normal(along.size, 2) / 100


def test_crowded_lines_are_thinned_to_nearly_a_gap_and_random_points_not_at_all():
    xy = soundings(20, 400, 11)
    kept = thinned(xy).kept
    # The power of two nearest 0.7 of the gap.
    close(np.median(cKDTree(xy[kept]).query(xy[kept], 2)[0][:, 1]), 8, 0.05)
    assert cKDTree(xy[kept]).query(xy)[0].max() < 8.3
    assert thinned(np.random.default_rng(1).uniform(0, 99, (3000, 2))) is None


def test_a_few_short_lines_keep_enough_points_to_measure():
    assert 200 <= len(thinned(soundings(5, 100, 40)).kept) < 450 and thinned(soundings(3, 30, 40)) is None


def test_on_crowded_lines_the_neighbours_are_three_near_ones_and_the_nearest_that_remain():
    xy = soundings(20, 400, 11)
    found, places = thinned(xy), np.random.default_rng(4).uniform(20, 200, (30, 2))
    order = np.argsort(cdist(places, xy))
    for row, ranked in zip(found.spread(places, order[:, :16]), order):
        assert row.tolist() == [*ranked[:3], *ranked[3:][np.isin(ranked[3:], found.kept)][:13]]


@pytest.fixture(scope="module")
def mesh():
    return Triangulation(CELLS[(ROWS % 10 == 0).ravel()] + normal(17 * 161, 2) / 100, "", Monitor())


def measured(mesh, count, variance, noise):
    """Where each point misses by `variance` times that of d^1.8 ground, and by `noise` times it."""

    def misses(points, stencils):
        shape = stencils.power_variance(1.8)
        return Misses(CELLS[points], stencils, (variance + noise) * shape, noise * shape)

    return Across.measured(mesh, None, np.arange(200, 200 + count), misses, 3.0, Monitor())


def test_the_widest_stencil_runs_from_the_line_on_one_side_to_that_on_the_other(mesh):
    points, stencils = mesh.left_out(np.arange(161, 16 * 161), Monitor(), widest=True)
    assert len(points) > 14 * 161
    close([np.median(stencils.reach()), np.median(np.ptp(stencils.y, axis=1))], [100, 20], 0.01)
    close((stencils.weights * [stencils.x, stencils.y]).sum(axis=2), np.zeros((2, len(points))), atol=1e-9)


def test_the_variance_across_lines_counts_in_full_midway_and_never_narrows(mesh):
    across = measured(mesh, 2000, 3, 1)
    close([across.level, across.exponent, *across.reaches], [3, 1.8, 1, 25], 0.1)
    xy = np.array([[80.5, -50.5], [80.5, -55.5]])
    stencils = mesh.locate(xy)[1]
    # Midway between two points 10 m apart: 2γ(5) − γ(10)/2.
    midway = 3 * (2 * 5**1.8 - 10**1.8 / 2)
    close(across.rise(xy, stencils, lambda _: np.full(2, 0.5)), [1, midway / 0.5], 0.05)
    close(across.rise(xy, stencils, lambda _: np.full(2, 99.0)), [1, 1])
    # Smoother ground, which is right about two gaps.
    close(across.rise(xy, stencils, lambda each: midway * 2**1.8 * (each.reach() / 100) ** 1.5), [1, 1], 0.05)


def test_few_points_or_noise_alone_show_nothing_across_lines(mesh):
    assert measured(mesh, 39, 3, 1) is None and measured(mesh, 60, 3, 1) is not None
    assert measured(mesh, 2000, -0.5, 1).level < 1e-6 and measured(mesh, 2000, 0, 0) is None


def test_a_point_in_a_hole_is_predicted_from_the_nearest_beyond_it():
    xy = np.random.default_rng(2).uniform(0, 99, (60, 2))
    order, sizes = np.argsort(cdist(xy[:3], xy)), np.array([1, 7, 20])
    found = Holes.made(cKDTree(xy), np.arange(3), sizes, 5, Monitor())
    assert found.around.tolist() == [order[n, size : size + 5].tolist() for n, size in enumerate(sizes)]
    assert Holes.made(cKDTree(xy), np.arange(3), 58, 5, Monitor()).around.tolist() == order[:, 58:].tolist()


def test_holes_are_as_wide_as_the_places_are_remote_and_an_even_survey_needs_none():
    rng, line = np.random.default_rng(3), np.c_[np.arange(1000.0), np.zeros(1000)]
    places = np.c_[np.repeat(np.arange(100, 900, 40), 2), np.full(40, 5.5)]
    holes = holes_for(cKDTree(line), places, 2, rng, Monitor())
    assert holes.points.tolist() == list(range(100, 900, 40))
    assert (np.sort(holes.around) - holes.points[:, None] == [-6, 6]).all()
    assert (
        holes_for(cKDTree(rng.uniform(0, 99, (2000, 2))), rng.uniform(5, 94, (2000, 2)), 2, rng, Monitor())
        is None
    )


def test_points_a_rounding_error_off_their_pixels_leave_no_hole_in_sigma():
    rng = np.random.default_rng(0)
    ground, taken = streaked(rng)
    places = CELLS[(taken & (COLS % 2 == 0)).ravel()]
    tin = Tin(
        places + rng.normal(0, 1e-8, places.shape), ground[taken & (COLS % 2 == 0)], PointErrors(z=0.01)
    )
    tin.interpolation = interpolation_error(tin, 0, Monitor())
    assert tin.interpolation.across is not None
    assert tin.at(places)[:, 1] == pytest.approx(0.01, rel=0.01)
