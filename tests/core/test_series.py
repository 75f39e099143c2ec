"""Whole series against planted truth."""

from dataclasses import replace

import numpy as np
import pytest

from dem_uncertainty.core import Monitor, Options, Period, analyse_arrays, series_arrays, weighted_variance
from dem_uncertainty.core.grids.shapes import ShapeSet
from dem_uncertainty.core.series.tables import Table
from dem_uncertainty.core.synthetic.series import Flight, glaciers, make_series
from support.arrays import square

FLIGHTS = (
    Flight(0, 0.3, 0.2, 300, (60, -40, 25)),
    Flight(2, 0.4, 0.0, 300, (2, 1, 0.3), clouds=0.08),
    Flight(5, 2.0, 0.5, 300, (-6, 5, -1)),
    Flight(7, 0.5, 0.3, 300, strip=-0.45),
    Flight(10, 0.3, 0.1, 300, (4, -3, 1)),
)
SURGING, QUICK = 1, Options(check=False)


@pytest.fixture(scope="module")
def scene():
    """The first survey has a dome too."""
    made = make_series(FLIGHTS, glaciers(5, 200, 8, [SURGING]), 5)
    rows, cols = np.indices((200, 200)) / 200 - 0.5
    made.dems[0] += 12 * (rows**2 + cols**2)
    return made


@pytest.fixture(scope="module")
def found(scene):
    monitor, order = Monitor(), [3, 0, 4, 2, 1]
    dems = {scene.dates[n]: scene.dems[n] for n in order}
    return series_arrays(dems, 10, polygons=scene.shapes, options=QUICK, monitor=monitor), monitor


def test_every_survey_gets_its_shift_and_the_one_far_off_is_not_the_datum(found):
    series, planted = found[0], np.array([each.correction for each in FLIGHTS])
    assert (
        series.datum != 0 and [each.kind for each in series.pairs[0, 1].record.systematic].count("dome") == 1
    )
    np.testing.assert_allclose(series.shifts[:, :2], (planted - planted[series.datum])[:, :2], atol=0.6)
    np.testing.assert_allclose(series.shifts[:, 2], (planted - planted[series.datum])[:, 2], atol=0.3)


def test_each_survey_gets_its_own_errors_and_the_bad_one_is_named(scene, found):
    series, monitor = found
    np.testing.assert_allclose(
        [each.errors.sigma for each in series.surveys], np.std(scene.errors, axis=(1, 2)), rtol=0.15
    )
    assert [each.errors.note.startswith("bad") for each in series.surveys] == [
        False,
        False,
        True,
        False,
        False,
    ]
    assert {"bad-survey", "shared-errors"} <= {each.key for each in monitor.doubts}
    for survey, error in zip(series.surveys, scene.errors):
        model, means = survey.errors.model, error.reshape(20, 10, 20, 10).mean(axis=(1, 3))
        sigma = weighted_variance(np.full((10, 10), 0.01), model.components, 10, 10) ** 0.5
        assert model.subject == "dem" and 0.7 < sigma / means.std() < 1.5
        gentle, steep = model.precision.sigma(
            [np.array([10, 35.0]), *[np.full(2, np.nan)] * (len(model.precision.predictors) - 1)]
        )
        assert 1.2 < steep / gentle < 2.4


def test_changes_and_rates_hold_the_truth_and_the_surge_is_not_linear(scene, found):
    rows = found[0].measured.rows
    assert np.flatnonzero(~rows.trends.linear).tolist() == [SURGING]
    scores = np.delete((rows.trends.rate - scene.rates) / rows.trends.sigma, SURGING)
    assert np.abs(scores).max() < 3 and 0.4 < np.sqrt(np.mean(scores**2)) < 1.7
    assert rows.trends.sigma[SURGING] > 10 * np.median(rows.trends.sigma)
    assert np.nanmax(np.abs(rows.dated.change - scene.changes)[:, 1:] / rows.dated.change_sigma[:, 1:]) < 3.5
    steps = np.abs(rows.dated.step[:, 1:] - np.diff(scene.changes)) / rows.dated.step_sigma[:, 1:]
    assert np.nanmax(steps[:, :3]) < 3.5 and np.isnan(rows.dated.step[:, 0]).all()


def test_heights_are_the_datums(scene, found):
    series = found[0]
    heights = series.measured.rows.dated.height + series.measured.bases[:8, None]
    datum = [
        np.average(
            np.nan_to_num(scene.dems[series.datum]), weights=ShapeSet([each]).coverage(square(200).whole)
        )
        for each in scene.shapes
    ]
    whole = series.measured.rows.valid[:, series.datum] == 1
    assert whole.sum() > 2
    np.testing.assert_allclose(heights[whole, series.datum], np.array(datum)[whole], atol=0.5)


def test_polygons_that_a_footprint_misses_keep_their_rates_and_their_place_in_the_total(scene, found):
    series, monitor = found
    rows, totals = series.measured.rows, series.measured.totals
    missed = np.isnan(rows.dated.height[:, 3])
    assert missed.any() and not missed[SURGING] and np.isfinite(rows.trends.rate).all()
    truth = np.average(scene.changes, 0, rows.area)
    assert totals.area == pytest.approx(rows.area.sum())
    assert (np.abs(totals.dated.change - truth) <= 3 * totals.dated.change_sigma).all()
    features, groups = Table.both(series, series.measured, monitor.doubts)
    assert "follows its own rate" in groups.notes[0] and "not linear" in features.notes[SURGING]
    assert features.dated_columns()["note"][5 * int(np.argmax(missed)) + 3] == "no valid pixels at this date"


def test_pixels_rates_have_their_sigma_on_both_sides_of_a_footprints_edge(scene, found):
    rate, sigma = found[0].rates(square(200).whole)
    inside = ShapeSet([scene.shapes[SURGING]]).coverage(square(200).whole) == 1
    stable = (ShapeSet(scene.shapes).coverage(square(200).whole) == 0) & np.isfinite(rate)
    assert stable.mean() > 0.75 and np.median(sigma[inside]) > 3 * np.median(sigma[stable])
    for side in (np.arange(200) < 85, np.arange(200) > 95):
        assert abs(rate[stable & side].mean()) < 0.005 and 0.8 < np.std((rate / sigma)[stable & side]) < 1.15


@pytest.mark.long
def test_change_too_slow_for_neighbouring_dates_is_kept_out_of_the_stable_ground():
    scene = make_series([Flight(year, 0.4) for year in (0, 3, 6, 9)], glaciers(2, 128, 1), 2)
    creep = np.zeros((128, 128), bool)
    creep[:, :30] = ShapeSet(scene.shapes).coverage(square(128).whole)[:, :30] == 0
    dems = {day: dem - 0.7 * n * creep for n, (day, dem) in enumerate(zip(scene.dates, scene.dems))}
    series = series_arrays(dems, 10, polygons=scene.shapes, options=QUICK)
    trends = series.measured.rows.trends
    assert abs(trends.rate - scene.rates) < 3 * trends.sigma < 0.05
    assert np.nanmedian(series.rates(square(128).whole)[0][creep]) == pytest.approx(-0.7 / 3, abs=0.03)


def test_two_dems_give_what_analyse_gives():
    scene = make_series([FLIGHTS[1], FLIGHTS[4]], glaciers(6, 128, 4), 6)
    series = series_arrays(
        {"2020": scene.dems[1], "2012": scene.dems[0]}, 10, polygons=scene.shapes, options=QUICK
    )
    years = (series.dates[1].day - series.dates[0].day) / 365.25
    options = replace(QUICK, period=Period(years, sum(each.variance for each in series.dates) ** 0.5))
    pair = analyse_arrays(*scene.dems[::-1], 10, polygons=scene.shapes, options=options)
    for table, rows in zip(
        Table.both(series, series.measured, ()), (pair.inventory.features, pair.inventory.totals)
    ):
        wanted = pair.inventory.columns(rows)
        found = {
            **{name: each[1::2] for name, each in table.dated_columns().items()},
            **table.trend_columns(),
        }
        for name in ("dh_mean", "dh_sigma", "vol", "vol_sigma", "valid_frac", "dh_rate", "rate_sigma"):
            np.testing.assert_allclose(found[name], wanted[name], rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(series.rates(square(128).whole)[0], pair.difference.values / years, rtol=1e-5)
    assert all("guess" in each.errors.note for each in series.surveys)
