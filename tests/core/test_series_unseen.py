"""Surveys that see only a part of a glacier, or of the stable ground, against planted truth."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, Monitor, Options, Shape, series_arrays, weighted_variance
from dem_uncertainty.core.change.voids import Voids, fill_voids
from dem_uncertainty.core.series import unseen, workflow
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import mountains, source, square

ROWS, COLS = np.indices((130, 130))
LONG, ROUND = (abs(ROWS - 79.5) < 40) & (abs(COLS - 39.5) < 12), np.hypot(ROWS - 22, COLS - 95) < 12
TONGUE = -4 * np.clip((ROWS - 70) / 50, 0, 1) ** 1.5 * LONG - ROUND
ERRORS, YEARS = (Component("gaussian", 25, 1.0), Component("spherical", 400, 0.2)), np.array([0, 4, 8, 12])


def run(rates, clipped, years=YEARS, **options):
    """The `clipped` survey is the most precise, and ends a quarter of the way down the long glacier."""
    rng, monitor, dems = np.random.default_rng(3), Monitor(), {}
    for n, year in enumerate(years):
        error = correlated_field(ERRORS, square(130), rng) * (0.3 if n == clipped else 0.8)
        dems[f"{2000 + year}-01-01"] = mountains(130) + year * rates + error
        dems[f"{2000 + year}-01-01"][(ROWS >= 60) & (n == clipped)] = np.nan
    quick = Options(check=False, systematic=False, remove_correlated=False, **options)
    series = series_arrays(dems, 10, polygons=[LONG, ROUND], options=quick, monitor=monitor)
    return series.measured, {each.key: each for each in monitor.doubts}


@pytest.mark.parametrize(("clipped", "voids"), [(0, Voids.KRIGED), (1, Voids.KRIGED), (3, Voids.MEAN)])
def test_a_survey_that_sees_only_the_quiet_top_does_not_drag_the_others(clipped, voids):
    measured, doubts = run(TONGUE, clipped, voids=voids)
    for found, where in ((measured.rows, LONG), (measured.totals, LONG | ROUND)):
        rate = TONGUE[where].mean()
        assert abs(found.trends.rate[0] - rate) < 3 * found.trends.sigma[0] < 0.2 and found.trends.linear[0]
        np.testing.assert_allclose(found.dated.change[0], rate * YEARS, atol=1.5)
        assert (
            found.dated.height_sigma[0, clipped] > 3 * np.delete(found.dated.height_sigma[0], clipped).min()
        )
    assert [n for n, _ in doubts["part-unseen"].notes] == [0]


def test_where_the_unseen_part_changes_like_the_rest_its_survey_keeps_its_weight(monkeypatch):
    measured, doubts = run(-1.0 * (LONG | ROUND), 3)
    monkeypatch.setattr(workflow, "with_unseen", lambda pairs, *_: pairs)
    plain, _ = run(-1.0 * (LONG | ROUND), 3)
    np.testing.assert_allclose(measured.rows.trends.sigma, plain.rows.trends.sigma, rtol=0.2)
    assert "part-unseen" not in doubts


def test_a_part_that_comes_and_goes_widens_the_bar_of_the_date_that_misses_it_alone():
    rng, far, levels = np.random.default_rng(1), LONG & (ROWS >= 62), np.array([0, 3, -2, 2, -3, 1.0])
    dems = {
        f"{2000 + n}-01-01": mountains(130) + level * far + 0.2 * correlated_field(ERRORS, square(130), rng)
        for n, level in enumerate(levels)
    }
    dems["2003-01-01"][ROWS >= 60] = np.nan
    quick = Options(check=False, systematic=False, remove_correlated=False)
    dated = series_arrays(dems, 10, polygons=[LONG], options=quick).measured.rows.dated
    truth, others = levels * far[LONG].mean(), [0, 1, 2, 4, 5]
    np.testing.assert_allclose(dated.change[0, others], truth[others], atol=0.3)
    assert 0.6 < dated.change_sigma[0, 3] / truth.std() < 2 and dated.change_sigma[0, others].max() < 0.5


def test_a_part_that_only_one_date_sees_tells_nothing():
    measured, doubts = run(TONGUE, 1, YEARS[:2])
    assert abs(measured.rows.trends.rate[0]) < 0.2 and "voids" in doubts and "part-unseen" not in doubts


@pytest.mark.long
def test_a_survey_with_one_gap_in_the_clouds_borrows_a_variogram_and_gets_the_widest_bar():
    rng, monitor, seen = np.random.default_rng(0), Monitor(), LONG | ((ROWS < 25) & (COLS >= 105))
    errors = [correlated_field(ERRORS, square(130), rng) for _ in YEARS]
    dems = {f"{2000 + year}-01-01": mountains(130) - year * LONG + each for year, each in zip(YEARS, errors)}
    dems["2012-01-01"][~seen] = np.nan
    series = series_arrays(dems, 10, polygons=[LONG], options=Options(check=False), monitor=monitor)
    for link, pair in series.pairs.items():
        assert ("borrowed" in {each.key for each in pair.doubts}) == (3 in link)
        if 3 in link:
            basis = np.stack([1 + 0 * ROWS, ROWS, COLS][: 3 if pair.record.tilt else 1], axis=-1)
            weights = LONG / LONG.sum()
            weights[seen & ~LONG] = -basis[LONG].mean(axis=0) @ np.linalg.pinv(basis[seen & ~LONG])
            true = 2 * weighted_variance(weights, ERRORS, 10, 10)
            assert pair.variance[0] ** 0.5 == pytest.approx(true**0.5, rel=0.3)
    sigmas = series.measured.rows.dated.change_sigma[0]
    assert sigmas[3] > 1.5 * sigmas[:3].max()
    assert any("all with '2012-01-01'" in str(each) for each in monitor.doubts if each.key == "borrowed")


def test_the_rate_of_a_place_is_the_line_through_the_dates_that_it_has():
    heights = np.array([[1, 1, np.nan], [2, np.nan, np.nan], [2.5, 0, 3], [5, np.nan, np.nan]])
    rates, sigmas, left = unseen._Lines.of(heights, YEARS)
    line, unit = np.polyfit(YEARS, heights[:, 0], 1, cov="unscaled")
    np.testing.assert_allclose(rates, [line[0], -1 / 8, np.nan])
    np.testing.assert_allclose(sigmas, [unit[0, 0] ** 0.5, 2**0.5 / 8, np.nan])
    np.testing.assert_allclose(left[:, 0], heights[:, 0] - np.polyval(line, YEARS), atol=1e-12)


def test_a_cut_end_is_remote_and_scattered_voids_are_not():
    values = np.random.default_rng(0).normal(0.1 * ROWS, 0.1)

    def gap(void):
        data = source(np.where(void, np.nan, values))
        filling = fill_voids(data, [], [Shape.from_mask(LONG)], Voids.KRIGED, Monitor())
        return filling.gaps[0], filling.filled.read(data.grid.whole)[LONG & void].mean()

    cut, filled = gap(ROWS >= 90)
    distances = cdist(np.argwhere(LONG), np.argwhere(LONG & (ROWS < 90))).min(axis=1)
    assert cut.remote == pytest.approx(np.mean(distances > 0.1 * LONG.sum() ** 0.5))
    assert cut.lift == pytest.approx(filled - values[LONG & (ROWS < 90)].mean(), rel=1e-3) and cut.lift > 2
    assert gap(np.random.default_rng(1).random(ROWS.shape) < 0.6)[0].remote == 0
