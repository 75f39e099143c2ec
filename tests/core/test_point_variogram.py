"""Variograms of points against scikit-gstat and planted truth."""

import numpy as np
import pytest
import skgstat

from dem_uncertainty.core import Component, InputError, Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points.scikit import (
    StructureOptions,
    analyse_structure,
    load_estimator,
    model_from_variogram,
)
from dem_uncertainty.core.statistics import pairs
from dem_uncertainty.core.statistics.pairs import Scatter
from dem_uncertainty.core.statistics.variogram import LagClass, empirical_variograms, point_classes
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.scikit import DOWD_EXCESS, HAS_SUMS

MODEL = (Component("nugget", 0, 0.3), Component("spherical", 20, 2.0))


def sample(count, seed=0):
    rng = np.random.default_rng(seed)
    field = correlated_field(MODEL, Grid(300, 300, 1.0, 1.0), rng)
    cells = rng.choice(field.size, count, replace=False)
    return np.c_[np.divmod(cells, 300)].astype(float), field.ravel()[cells]


@pytest.mark.parametrize("estimator", ["matheron", "cressie", "dowd"])
def test_small_surveys_give_scikit_gstats_own_variogram(estimator):
    (xy, z), edges = sample(300), np.array([0, 20.5, 41.3, 90.7])
    classes = [LagClass(Scatter(xy, z, 1), low, high) for low, high in zip(edges, edges[1:])]
    (ours,) = empirical_variograms(classes, load_estimator(estimator, Monitor()), 1, Monitor())
    theirs = skgstat.Variogram(xy, z, estimator=estimator, bin_func=edges[1:], fit_method=None)
    assert ours.gamma == pytest.approx(theirs.experimental / (DOWD_EXCESS if estimator == "dowd" else 1))
    assert ours.pairs.tolist() == theirs.bin_count.tolist()


def test_gentons_estimator_gives_the_variance_of_white_noise():
    rng, genton = np.random.default_rng(1), load_estimator("genton", Monitor())
    assert np.mean([genton(rng.normal(0, 2**0.5, 5000)) for _ in range(5)]) == pytest.approx(1, abs=0.1)


def test_directions_are_clockwise_from_north():
    xy = np.random.default_rng(2).random((500, 2)) * 100
    found = analyse_structure(xy, xy @ [1.0, 1.0], StructureOptions(), "", monitor := Monitor())
    level = {each.azimuth: np.median(each.gamma / each.lags**2) for each in found.variograms[1:]}
    assert level == pytest.approx({0: 0.5, 45: 0.95, 90: 0.5, 135: 0.05}, abs=0.04)
    assert "azimuth 45° as along 135°" in monitor.warnings[0]


def test_a_planted_model_is_recovered_from_under_a_trend():
    xy, z = sample(8000)
    found = analyse_structure(
        xy,
        z + xy @ [0.5, 0.2] + 0.001 * xy[:, 0] ** 2,
        StructureOptions(trend=2, directional=False),
        "",
        Monitor(),
    )
    lags = np.array([1.5, 4, 10, 20, 60])
    truth = 0.3 + 2 * (1 - MODEL[1].correlation(lags))
    assert found.model.semivariance(lags) == pytest.approx(truth, rel=0.12)


def test_sampling_is_bounded_and_keeps_the_short_lags(monkeypatch):
    monkeypatch.setattr(pairs, "MOST_POINTS", 5000)

    xy = np.random.default_rng(3).random((100_000, 2)) * 316
    classes = [
        each.sites.pairs(each.low, each.high, 20_000, None)
        for each in point_classes(Scatter(xy, xy[:, 0], 1))
    ]
    assert max(len(each.first) for each in classes) < 40_000
    # At one point a square metre, 5,000 points at random would hold about 30 pairs within 0.28 m.
    assert np.hypot(classes[0].east, classes[0].north).max() < 0.3
    assert len(classes[0].first) > 400


@pytest.mark.parametrize(
    "model", ["spherical", "gaussian", "exponential", *["gaussian+spherical"] * HAS_SUMS]
)
def test_a_scikit_gstat_variogram_converts(model):
    variogram = skgstat.Variogram(*sample(500), model=model, use_nugget=True, maxlag=60, n_lags=15)
    lags = np.geomspace(0.5, 100, 20)
    assert model_from_variogram(variogram).semivariance(lags) == pytest.approx(variogram.fitted_model(lags))


def test_other_scikit_gstat_models_are_refused():
    with pytest.raises(InputError, match="cubic"):
        model_from_variogram(skgstat.Variogram(*sample(100), model="cubic"))


def test_dowds_estimator_gives_a_semivariance_in_every_version(monkeypatch):
    xy, z = sample(500)
    plain = model_from_variogram(skgstat.Variogram(xy, z, use_nugget=True, maxlag=60))

    def dowd(values):
        """As in versions up to 1.0.12."""
        return 2.198 * np.nanmedian(values) ** 2

    for function in (skgstat.estimators.dowd, dowd):
        monkeypatch.setattr(skgstat.estimators, "dowd", function)
        assert load_estimator("dowd", Monitor())(
            np.random.default_rng(0).normal(0, 2**0.5, 9000)
        ) == pytest.approx(1, abs=0.06)
        robust = model_from_variogram(skgstat.Variogram(xy, z, estimator="dowd", use_nugget=True, maxlag=60))
        assert robust.variance == pytest.approx(plain.variance, rel=0.15)


def test_scikit_gstats_sill_leaves_the_nugget_out():
    variogram = skgstat.Variogram(
        *sample(500), fit_method="manual", fit_range=40, fit_sill=2.0, fit_nugget=0.5, use_nugget=True
    )
    assert variogram.fitted_model(1000.0) == model_from_variogram(variogram).variance == 2.5
