"""The means of coarse cells and their bands, against sums over every pair of pixels."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, Monitor
from dem_uncertainty.core.estimation import cells as cells_module
from dem_uncertainty.core.estimation import infill as infill_module
from dem_uncertainty.core.estimation import scores as scores_module
from dem_uncertainty.core.estimation.bands import Bands
from dem_uncertainty.core.estimation.cells import Cells
from dem_uncertainty.core.estimation.fit import Observations, radii_between
from dem_uncertainty.core.estimation.infill import Site, _level, _observed, infill, plane_on, pooled_variogram
from dem_uncertainty.core.estimation.scores import standardise
from dem_uncertainty.core.grids import sources
from dem_uncertainty.core.grids.grid import Grid, block_means
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.model.terms import Term
from dem_uncertainty.core.statistics import sampling
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import close, covariance_matrix, rho, semivariances, source, stable_sample, weighted_fit

ROWS, COLS = np.indices((48, 36))
EVERYWHERE, PARTLY = ROWS >= 0, (ROWS >= 10) | (COLS >= 14)
SIGMA, LABELS = 1 + COLS / 20 + ROWS % 2 / 2, ROWS // 6 * 6 + COLS // 6
VALUES = SIGMA * np.random.default_rng(0).uniform(-1, 1, ROWS.shape) + 3
TILTED = replace(AlignmentRecord.of_nothing(), cell=(48, 36), offset=True, tilt=True)
SHORT, LONG = Component("gaussian", 25, 0.7), Component("exponential", 200, 0.4, False)


@pytest.fixture(autouse=True)
def _few_cells(monkeypatch):
    """Fine cells of 2 pixels, and coarse ones of 6."""
    monkeypatch.setattr(scores_module, "CELLS", 24)
    monkeypatch.setattr(cells_module, "MOST_CELLS", 60)


def scores_of(stable, values=VALUES):
    return standardise(stable_sample(values, stable, dy=7), source(SIGMA, 10, 7), 1, Monitor())


def members(stable):
    """A row for each cell with over four stable pixels, which marks those."""
    found = np.unique(LABELS)[:, None] == LABELS[stable]
    return found[found.sum(axis=1) > 4] * 1.0


def centroids(stable):
    """In metres south and east, of the corners of the fine cells."""
    inside = members(stable)
    return inside @ (np.argwhere(stable) // 2 * (14, 20)) / inside.sum(axis=1)[:, None]


def of_means(part, stable):
    """The covariance of the means weighted by 1 / σ, of a component in units of z."""
    inside, inverse = members(stable), 1 / SIGMA[stable]
    weights = inside / (inside @ inverse if part.scaled else inside.sum(axis=1))[:, None]
    matrix = weights @ covariance_matrix([part], stable, 10, 7) @ weights.T
    return matrix if part.scaled else matrix / np.mean(inverse**2)


def test_cells_hold_the_means_of_their_pixels_by_precision():
    scores, inside = scores_of(PARTLY), members(PARTLY)
    cells, means = Cells(scores, None), inside @ (VALUES / SIGMA)[PARTLY] / (inside @ (1 / SIGMA[PARTLY]))
    close(cells.means + scores.offset, means, 1e-5)
    close([cells.size, *cells.sides], [6 * 70**0.5, 42, 60])
    plane = np.c_[np.ones(len(means)), centroids(PARTLY)]
    left = means - plane @ weighted_fit(plane, means, inside.sum(axis=1))
    close(cells.image()[np.isfinite(cells.image())], left, atol=1e-5)
    assert np.argwhere(np.isnan(cells.image())).tolist() == [[0, 0], [0, 1]]


def test_the_cells_trend_is_what_the_alignment_fitted():
    record = replace(TILTED, terms=(Term("dome", np.ones(3)),))
    trend, inside = Cells(scores_of(PARTLY), record).trend, members(PARTLY)
    east, north = (COLS[PARTLY] + 0.5) / 36 - 0.5, 0.5 - (ROWS[PARTLY] + 0.5) / 48
    fitted = (
        inside @ np.c_[east**0, east, north, east**2, north**2, east * north] / inside.sum(axis=1)[:, None]
    )
    close(trend @ np.linalg.lstsq(trend, fitted, rcond=None)[0], fitted, atol=1e-6)
    close(trend[:, 3:].std(axis=0), 1)
    assert [Cells(scores_of(PARTLY), each).trend.shape[1] for each in (None, TILTED, record)] == [1, 3, 6]


@pytest.mark.parametrize(
    ("part", "stable"), [(SHORT, EVERYWHERE), (LONG, PARTLY), (Component("nugget", 0, 2.0), PARTLY)]
)
def test_the_covariance_of_cell_means_is_the_double_sum(part, stable):
    expected = of_means(part, stable)
    close(
        Cells(scores_of(stable), None).covariance(part),
        expected,
        atol=0.2 * expected.max() * (part is LONG) + 1e-6,
    )


@pytest.mark.parametrize("part", [Component("nugget", 0, 2.0), SHORT, LONG, replace(LONG, scaled=True)])
def test_the_bands_of_cell_means_expect_what_the_double_sum_gives(part):
    cells, inside, places = Cells(scores_of(PARTLY), TILTED), members(PARTLY), centroids(PARTLY)
    noise = inside.sum(axis=1) ** 0.5 / (inside @ (1 / SIGMA[PARTLY]))
    bands, found = Bands(cdist(places, places), noise, np.c_[noise**0, places]), cells.observations()
    close([found.values, found.error], bands.variances(cells.means), 1e-4)
    matrix = of_means(part, PARTLY)
    close(
        found.expected([part]), bands.squares @ matrix.diagonal() + matrix[bands.pairs] @ bands.products, 0.03
    )


def test_bands_split_the_weighted_variance_that_a_trend_leaves_from_broad_to_fine():
    rng = np.random.default_rng(1)
    places, noise, values = rng.uniform(0, 9, (50, 2)), rng.uniform(1, 3, 50), rng.normal(size=50)
    trend, sizes = np.c_[noise**0, places[:, 0]], np.array([1, 2, 3, 6, 12, 24])
    bands = Bands(cdist(places, places), noise, trend)
    found, error = bands.variances(values)
    left = (values - trend @ weighted_fit(trend, values, noise**-2)) / noise
    close([found @ sizes, *error], [left @ left, *np.hypot((2 / sizes) ** 0.5, 0.03)])
    close(bands.squares @ values**2 + np.outer(values, values)[bands.pairs] @ bands.products, found)
    close(bands.squares @ noise**2, 1)
    smooth = bands.variances(places[:, 1])[0]
    assert smooth[0] > 0.9 * smooth @ sizes


def test_removing_a_plane_lowers_the_variogram_as_the_projection_does():
    cells, places, counts = Cells(scores_of(PARTLY), TILTED), centroids(PARTLY), members(PARTLY).sum(axis=1)
    plane, distance = np.c_[counts**0, places], cdist(places, places)
    matrix = 0.4 * rho("exponential", distance, 200)
    left = np.eye(len(counts)) - plane @ weighted_fit(plane, np.eye(len(counts)), counts)
    lost, lags = semivariances(matrix) - semivariances(left @ matrix @ left.T), cells.size * np.arange(1, 7)
    close(
        cells.lowering([LONG], lags), [lost[np.abs(distance - each) < cells.size / 2].mean() for each in lags]
    )
    assert not Cells(scores_of(PARTLY), None).lowering([LONG], lags).any()


@pytest.mark.parametrize("scaled", [False, True])
def test_the_rise_of_z_with_precision_tells_whether_a_long_range_scales(scaled):
    long = np.sin(ROWS / 7) * np.cos(COLS / 9) * (SIGMA if scaled else 1)
    values, parts = long + (VALUES - 3) / 5, (Component("nugget", 0, 0.013), Component("gaussian", 200, 0.2))
    scores, inside = scores_of(EVERYWHERE, values), members(EVERYWHERE) > 0
    cells, z, b = Cells(scores, TILTED), ((values - scores.offset) / SIGMA).ravel(), 1 / SIGMA.ravel()
    slopes = np.array([np.polyfit(b[each], z[each], 1)[0] for each in inside])
    weights = np.array([b[each].var() for each in inside])
    white, broad = (of_means(each, EVERYWHERE) for each in parts)
    inverse, plane = np.linalg.inv(white + broad + 1e-4 * np.diag((white + broad).diagonal())), cells.trend
    fitted = plane @ np.linalg.solve(plane.T @ inverse @ plane, plane.T @ inverse @ cells.means)
    misses = np.c_[slopes, slopes - broad @ inverse @ (cells.means - fitted)]
    squares = weights @ (misses - plane @ weighted_fit(plane, misses, weights)) ** 2
    found = cells.scaling_misfits(parts, np.array([[True, True], [True, False], [False, False]]))
    close(found, 48 * squares[[0, 1, 1]] / squares.min(), 1e-3)
    assert found[int(scaled)] > 2 * found[1 - int(scaled)]


@pytest.mark.parametrize(("rows", "banded"), [(8, False), (10, True)])
def test_bands_need_twenty_cells(rows, banded, monkeypatch):
    monkeypatch.setattr(cells_module, "MOST_CELLS", 20)
    cells = Cells(scores_of((2 * rows > ROWS) & (COLS < 16)), TILTED)
    assert (len(cells.means), cells.observations() is not None) == (2 * rows, banded)


def test_a_sampled_grid_keeps_every_few_pixels_of_the_whole(monkeypatch):
    for module, name, value in (
        (sampling, "HELD_PIXELS", 100),
        (scores_module, "LATTICE", 10),
        (sources, "TILE", 14),
    ):
        monkeypatch.setattr(module, name, value)
    scores = scores_of(PARTLY)
    expected = np.where(PARTLY, (VALUES - scores.offset) / SIGMA, np.nan)
    thinned = scores.lattices[1]
    close([thinned.values[0], scores.inverses[1][0]], [expected[::5, ::5], 1 / SIGMA[::5, ::5]], 1e-5, 1e-6)
    close([thinned.dx, thinned.dy, scores.mean_variance], [50, 35, np.mean(SIGMA[PARTLY] ** 2)], 1e-5)


PARTS = Component("nugget", 0, 0.3), Component("exponential", 150, 1.0)


def site_of(seed, size=1.0, shape=(9, 10)):
    grid = Grid(2 * shape[0], 2 * shape[1], 10, 7)
    values = size * block_means(correlated_field(PARTS, grid, np.random.default_rng(seed)), 2) + 4
    values[3:6, 3:7] = np.nan
    return Site(grid, 2, values, 1.0 * np.isfinite(values), plane_on(shape))


def between_cells(site):
    rows, cols = np.indices(site.grid.whole.shape).reshape(2, -1) // 2
    weights = (np.arange(site.values.size)[:, None] == rows * site.values.shape[1] + cols) / 4
    return weights @ covariance_matrix(PARTS, np.ones(site.grid.whole.shape, bool), 10, 7) @ weights.T


def test_a_sites_bands_expect_what_the_double_sum_gives():
    site, radii = site_of(0), radii_between(7, 400)
    found, error, kernel = _observed(site, radii, np.random.default_rng(0))
    places, known = np.argwhere(site.known) * (7, 10), site.known.ravel()
    bands = Bands(cdist(places, places), np.ones(len(places)), np.c_[np.ones(len(places)), places])
    matrix = between_cells(site)[known][:, known]
    close([found, error], bands.variances(site.values[site.known]), 1e-5)
    expected = bands.squares @ matrix.diagonal() + matrix[bands.pairs] @ bands.products
    close(Observations(found, error, radii, kernel, kernel).expected(PARTS), expected, 1e-3)


def test_partly_filled_cells_count_less_and_partly_wanted_ones_add_their_own_detail():
    site, wanted = site_of(1), np.zeros((9, 10))
    site.fill[:, :3], wanted[3:6, 3:7], wanted[4, 3] = 0.25, 280, 70
    site, known, matrix = replace(site, basis=site.basis[:1]), site.known.ravel(), between_cells(site)
    within, fill = 1.3 - matrix[0, 0], site.fill.ravel()[known]
    data = matrix[known][:, known] + np.diag(within * (1 / fill - 1))
    system = np.block([[data, np.ones((len(data), 1))], [np.ones(len(data)), 0]])
    targets = np.vstack([matrix[known], np.ones(90)])
    solved, means = np.linalg.solve(system, targets), site.values.ravel()[known]
    left, centred = matrix - targets.T @ solved, np.eye(len(data)) - 1 / len(data)
    sizes, patterns = np.linalg.eigh(centred @ data @ centred)
    # The posterior mean of a variance, from 24 patterns and a prior that is worth four.
    level = (np.sum(((means @ patterns) ** 2 / sizes)[-24:]) + 4) / 26
    found = infill(site, PARTS, wanted, mapped=True)
    close(found.surface.ravel(), means @ solved[:-1], 1e-3)
    close(found.weights[site.known], solved[:-1] @ wanted.ravel(), atol=0.1)
    close(found.variance, level * (wanted.ravel() @ left @ wanted.ravel() + within * 70 * 210), 1e-3)
    close(found.sigma.ravel() ** 2, level * (left.diagonal() + within), 1e-3)
    unknown = (solved[-1] @ wanted.ravel()) ** 2 * np.linalg.solve(data, np.ones(len(data))).sum()
    close(found.trend_variance, level * unknown, 2e-3)


def test_sites_share_a_shape_at_the_geometric_mean_of_their_levels():
    alike, unlike = (
        pooled_variogram([site_of(n, size**sign) for n, sign in enumerate((1, -1, 1, -1))], Monitor())
        for size in (1, 8)
    )
    lags, gamma = np.array([30, 60, 120]), []
    for parts in (PARTS, alike, unlike):
        gamma.append(sum(each.variance * (each.correlation(20) - each.correlation(lags)) for each in parts))
    close(gamma[2], gamma[1], 0.1)
    close(gamma[1], gamma[0], 0.35)


@pytest.mark.parametrize(("count", "telling"), [(10, False), (11, True)])
def test_a_site_tells_with_eight_cells_more_than_its_basis(count, telling):
    values = np.where(np.arange(20).reshape(4, 5) < count, 1.0, np.nan)
    assert Site(Grid(4, 5, 1, 1), 1, values, values, plane_on((4, 5))).telling == telling
    close(plane_on((4, 5))[:, 3, 0], [1, 0.2, -0.5])


def test_many_known_cells_are_grouped_far_from_what_is_wanted(monkeypatch):
    site, wanted = site_of(2, shape=(16, 16)), np.zeros((16, 16))
    wanted[3:6, 3:7] = 280
    exact = infill(site, PARTS, wanted)
    monkeypatch.setattr(infill_module, "MOST_MEANS", 110)
    found = infill(site, PARTS, wanted)
    close(
        [found.weights.sum(), np.nansum(found.weights * site.values)],
        [3360, np.sum(found.surface * wanted)],
        1e-4,
    )
    close(found.weights[1:8, 1:9], exact.weights[1:8, 1:9], atol=10)
    assert len(np.unique(found.weights.round(9))) <= 111


def test_the_fullest_cells_of_a_site_are_sampled():
    site = site_of(3, shape=(12, 12))
    site.fill[6:], site.values[6:] = 0.85, 999 * np.indices((6, 12))[1] ** 2
    found, error, _ = _observed(site, radii_between(7, 400), np.random.default_rng(0))
    assert found.max() < 50 and np.sum(2 / (error**2 - 0.03**2)) == pytest.approx(60 - 3)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_few_means_leave_the_level_near_its_prior(count):
    kriging = SimpleNamespace(
        means=np.transpose, basis=np.ones((1, count)), matrix=2 * np.eye(count), count=count
    )
    means = np.arange(count) * 3.0
    close(_level(kriging, means), (count * means.var() / 2 + 4) / (count + 1))


@pytest.mark.parametrize(("pixels", "kept"), [(5, False), (6, True)])
def test_a_cell_needs_fifteen_hundredths_of_a_typical_cells_pixels(pixels, kept):
    image = Cells(scores_of((ROWS >= 6) & ((LABELS != 6) | ((ROWS == 6) & (pixels > COLS)))), None).image()
    assert (
        image.shape == (7, 6)
        and np.isfinite(image).sum() == 41 + kept == np.isfinite(image[1:]).sum() + 5 + kept
    )
