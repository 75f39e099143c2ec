"""What a TIN makes of its points, and the models of DEMs from points, each step against its definition."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, ErrorModel, InputError, Monitor
from dem_uncertainty.core.grids.grid import Grid, centres
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.points import (
    dem_errors,
    interpolation,
    roughness,
    tin_checks,
)
from dem_uncertainty.core.points.cloud import merged, spacing
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import _unasked, interpolation_error
from dem_uncertainty.core.points.triangulation import Triangulation
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import close, covariance_matrix, normal, said

GRID = Grid(24, 32, 10, 7)
CELLS = centres(GRID, *np.indices(GRID.whole.shape).reshape(2, -1))
XY = np.random.default_rng(0).uniform((0, -168), (320, 0), (150, 2))
PARTS = Component("nugget", 0, 0.2), Component("exponential", 150, 4.0)
Z = 50 + np.linalg.cholesky(ErrorModel(PARTS).covariance(cdist(XY, XY))) @ normal(150)


def barycentric(places, xy=XY):
    """A row of weights on the points for each place."""
    return LinearNDInterpolator(xy, np.eye(len(xy)))(places)


def test_repeated_points_are_averaged_and_their_spread_is_named():
    xy, monitor = np.array([[0.0, 0], [5, 1], [0, 0], [0, 0], [0, 0]]), Monitor()
    found = merged(xy, np.array([10.0, 3, 12.5, 10, 11]), np.array([[3.0], [9], [4], [3], [5]]), "", monitor)
    close(np.r_[found[1], found[2][:, 0] ** 2], [33.5 / 3, 3, 50 / 3, 81])
    assert "3 duplicate" in monitor.warnings[0] and "up to 2.50 m" in monitor.warnings[0]
    close(
        [spacing(XY), spacing(XY * (1, 1e-6))],
        [np.sqrt(np.ptp(XY, axis=0).prod() / 150), np.ptp(XY[:, 0]) / 150],
    )


def test_a_points_share_is_a_third_of_its_triangles():
    square = np.array([[0, 0], [6, 0], [0, 6], [6, 6], [2, 3.0]])
    close(Triangulation(square, "", Monitor()).area_shares(Monitor()), np.array([15, 21, 15, 21, 36]) / 108)


def test_the_covariance_between_two_places_of_a_tin_is_that_of_their_weights():
    tin, places = (
        Tin(XY, Z, PointErrors(model=ErrorModel(PARTS, tails=(Component("nugget", 0, 9.0),)))),
        (XY[:40] + XY[40:80]) / 2,
    )
    near = places + 0.1 * (XY.mean(axis=0) - places)
    weights = barycentric(places), barycentric(near)
    matrix = ErrorModel(PARTS).covariance(cdist(XY, XY))
    close(tin.covariance(places, near), np.sum(weights[0] @ matrix * weights[1], axis=1))
    close(tin.outliers().at(places)[:, 1] ** 2, 9 * np.sum(weights[0] ** 2, axis=1))
    tin.interpolation = interpolation_error(tin, 1, Monitor())
    close(tin.covariance(places, places), tin.at(places)[:, 1] ** 2)


def test_a_tin_is_written_at_the_centres_of_its_cells_and_says_how_many_it_filled():
    tin, rasters, lines = Tin(XY, Z, PointErrors(z=0.3)), [ArraySource.empty(GRID) for _ in range(2)], []
    tin.write(GRID, *rasters, Monitor(on_info=lines.append))
    weights = barycentric(CELLS)
    close(
        [each.values.ravel() for each in rasters], [weights @ Z, 0.3 * np.linalg.norm(weights, axis=1)], 1e-5
    )
    assert lines[0].startswith(f"{np.isfinite(weights[:, 0]).sum()} of 768 ")
    with pytest.raises(InputError, match="No pixel's centre"):
        Tin(XY + 999, Z, PointErrors(z=0.3)).write(GRID, None, None, Monitor())


def test_a_tins_model_gives_squares_and_neighbours_the_errors_of_its_weights():
    xy = np.vstack([XY, [[-9, 9], [329, 9], [-9, -177], [329, -177]]])
    model = dem_errors.tin_model(Tin(xy, normal(154), PointErrors(z=0.3)), GRID, 1, Monitor())
    weights = 0.3 * barycentric(CELLS, xy).reshape(24, 32, -1)
    for side in (1, 2, 4):
        means = weights.reshape(24 // side, side, 32 // side, side, -1).mean(axis=(1, 3))
        found = covariance_matrix(model.components, np.ones((side, side), bool), 10, 7).mean()
        close(found, np.sum(means**2, axis=2).mean(), 0.06)


@pytest.mark.parametrize(
    ("reach", "share", "shared"), [(390, 0.2, False), (410, 0.2, True), (410, 0.3, False)]
)
def test_a_long_range_that_every_pixel_can_hold_does_not_follow_sigma(reach, share, shared):
    sigma, unit = (
        np.repeat([1.0, 2.25], [20, 80]),
        (Component("nugget", 0, 1 - share), Component("gaussian", reach, share)),
    )
    model = dem_errors._model(GRID, unit, sigma, np.full(100, 20.0))
    close([model.variance, model.components[1].variance], [4.25, share * (4 if shared else 4.25)])
    assert model.components[1].scaled != shared


def test_a_simulations_model_has_the_covariance_of_its_realisations():
    rng, parts = np.random.default_rng(1), (Component("nugget", 0, 0.5), Component("gaussian", 60, 1.5))
    values = np.dstack([correlated_field(parts, GRID, rng) for _ in range(150)]) + normal(24, 32, 1)
    terrain = SimpleNamespace(
        options=KrigingOptions(),
        mesh=Triangulation(XY, "", Monitor()),
        tree=SimpleNamespace(query=lambda xy: [9 + 0 * xy[:, 0]]),
    )
    model, lags = dem_errors.simulation_model(terrain, GRID, values, Monitor()), np.array([0, 8.4, 17, 34])
    close(model.covariance(lags), ErrorModel(parts).covariance(lags), atol=0.08)


@pytest.mark.parametrize(("sigma", "keys"), [(1.2, []), (1.25, ["model-unsuited"])])
def test_points_that_agree_far_better_than_stated_are_warned_of(sigma, keys):
    tin = Tin(XY, Z, PointErrors(z=1.0))
    points, stencils = tin.mesh.left_out(np.arange(150), Monitor())
    unit = np.sqrt(
        np.sum((stencils.interpolate(tin.z) - tin.z[points]) ** 2)
        / np.sum(1 + np.sum(stencils.weights**2, axis=1))
    )
    found = said(interpolation_error, Tin(XY, Z, PointErrors(z=sigma * unit)), 1)
    assert [each for each in found if each != "extrapolated"] == keys


def test_a_sigma_that_lacks_much_of_the_dems_error_says_both():
    tin = Tin(XY, Z, PointErrors(z=0.5))
    (caveat,), own = _unasked(tin, 1, Monitor()), np.nanmean(tin.at(CELLS)[:, 1] ** 2)
    tin.interpolation = interpolation_error(tin, 1, Monitor())
    whole = np.nanmean(tin.at(CELLS)[:, 1] ** 2)
    assert f"({own**0.5:.2f} m in the DEM)" in caveat and float(
        caveat.split("about ")[1].split()[0]
    ) == pytest.approx(whole**0.5, abs=0.06)


def test_the_scale_of_the_interpolation_error_is_the_most_likely():
    shape, noise = np.random.default_rng(2).uniform(0.1, 5, (2, 300))
    squares = (3 * shape + noise) * normal(300) ** 2
    best = optimize.minimize_scalar(
        lambda s: np.sum(np.log(s * shape + noise) + squares / (s * shape + noise)),
        bounds=(0.1, 9),
        method="bounded",
    )
    close(roughness.most_likely(squares, noise, shape), best.x, 1e-4)


@pytest.mark.parametrize("exponent", [0.6, 1.4, 2.6])
def test_the_exponent_comes_back_and_wide_holes_get_their_own_level(exponent):
    mesh = Triangulation(XY, "", Monitor())
    points, stencils = mesh.left_out(np.arange(150), Monitor())
    shape = stencils.power_variance(exponent)
    single = roughness.Misses(XY[points], stencils, 0.3 * shape + 0.5, 0.5 + 0 * shape)
    wide = stencils._replace(x=40 * stencils.x, y=40 * stencils.y)
    holes = roughness.Misses(XY[points], wide, 0.3 * 1.05 * 40**exponent * shape + 0.5, single.noise)
    found = interpolation.InterpolationError.fitted(single, holes, Monitor())
    close([found.exponent, *np.exp(found.levels)], [exponent, 0.3, 0.315, 0.315, 0.315])
    close(found.variance(XY[points], wide), holes.squares - 0.5, 0.05)


@pytest.fixture(scope="module")
def terrain():
    return Kriging(XY, Z + XY[:, 0] / 9, KrigingOptions(PARTS, trend=1, local=False), "", Monitor())


def test_the_widest_gaps_count_as_if_their_sigma_were_that_of_the_loudest_twentieth():
    sigma, unit = (
        np.r_[np.full(97, 3.0), 90, 90, 90],
        (Component("nugget", 0, 0.5), Component("gaussian", 9000, 0.5)),
    )
    even, uneven = (
        dem_errors._model(GRID, unit, sigma, np.repeat([20.0, each], [80, 20])) for each in (79, 81)
    )
    close([even.components[1].variance, even.variance], [4.5, np.mean(sigma**2)])
    assert (len(even.caveats), len(uneven.caveats)) == (0, 1)


def test_few_points_and_wide_gaps_weaken_the_interpolation_error():
    few, some, many = (Tin(XY[:count], Z[:count], PointErrors(z=0.01)) for count in (13, 100, 120))
    with pytest.raises(InputError, match="needs 10"):
        interpolation_error(few, 1, Monitor())
    assert ["weak-evidence" in said(interpolation_error, each, 1) for each in (some, many)] == [True, False]
    lattice = np.indices((70, 12)).reshape(2, -1).T * 10 + normal(840, 2) / 9
    interpolation_error(
        Tin(np.vstack([lattice, [[790, 55]]]), normal(841), PointErrors(z=0.01)), 1, monitor := Monitor()
    )
    assert int(monitor.warnings[0].split("%")[0]) == pytest.approx(100 * 50 / 740, abs=1.5)


@pytest.mark.parametrize(("rise", "warned"), [(1.13, False), (1.17, True)])
def test_interpolation_error_is_missed_once_it_adds_fifteen_per_cent(rise, warned, monkeypatch):
    error = SimpleNamespace(variance=lambda *_: (rise**2 - 1) * 4 / 2)
    monkeypatch.setattr(tin_checks, "interpolation_error", lambda *_: error)
    assert len(_unasked(Tin(XY, Z, PointErrors(z=2.0)), 1, Monitor())) == warned


def test_a_models_unscaled_part_sets_a_sigma_that_is_smaller():
    model = ErrorModel((Component("nugget", 0, 1.0), Component("gaussian", 90, 4.0, False)))
    assert [said(Tin, XY, Z, PointErrors(z=each, model=model), np.inf, "") for each in (1.97, 1.99)] == [
        ["simplified"],
        [],
    ]
    with pytest.raises(InputError, match="negative"):
        PointErrors(x=-0.1)
