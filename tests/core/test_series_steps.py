"""Dates, links, the hat, the closing of shifts and the network, each against an independent answer."""

import itertools
from datetime import date
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dem_uncertainty.core import InputError, Monitor
from dem_uncertainty.core.change.dates import When
from dem_uncertainty.core.grids.features import Features
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.series.dating import survey_dates
from dem_uncertainty.core.series.hat import hat
from dem_uncertainty.core.series.histories import Historian
from dem_uncertainty.core.series.links import Footprints, groups, incidence
from dem_uncertainty.core.series.network import Changes, Network, misclosure, own_shares
from dem_uncertainty.core.series.placing import closed_shifts, over_links
from support.arrays import source

FAN = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4)]
YEARS = np.array([0, 1, 3.5, 4, 9.0])
SURVEYS = np.array([0.3, 1.0, 0.5, 2.0, 0.7]) ** 2


def dated(names, typed="", stated=None, monitor=None):
    return [
        str(each) for each in survey_dates(names, typed, stated or [""] * len(names), monitor or Monitor())
    ]


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("mar_20180601_dsm_resampled_1m", "2018-06-01"),
        ("19700901_ned1_2003_adj_warp", "1970-09-01"),
        ("SETSM_WV02_20150818T184512_1030010046_2m", "2015-08-18"),
        ("flight 2021-3-7 final", "2021-03-07"),
        ("DOM_24.12.2019", "2019-12-24"),
        ("site_25062020", "2020-06-25"),
        ("beach 3 March 2020", "2020-03-03"),
        ("2005Dec_DEM", "the middle of 2005-12"),
        ("dtm_2010_05m", "the middle of 2010"),
        ("marengo_2018_epsg32754", "the middle of 2018"),
        ("dem_201807", "the middle of 2018-07"),
    ],
)
def test_dates_in_names(name, wanted):
    assert dated([name, "other_1999"])[0] == wanted


def test_typed_dates_come_first_then_the_layers_then_the_names():
    names, monitor = ["utm_2056_a_2010", "utm_2056_b_2012"], Monitor()
    assert dated(names) == ["the middle of 2010", "the middle of 2012"]
    assert dated(names, stated=["2010-03-04", "2015-01-01"], monitor=monitor) == ["2010-03-04", "2015-01-01"]
    assert len(monitor.warnings) == 1 and "its name says the middle of 2012" in monitor.warnings[0]
    assert dated(names, "Sep 1, 2020, Oct 3rd, 2021", ["2010-03-04", ""]) == ["2020-09-01", "2021-10-03"]
    assert dated(names, "3/4/2020; 25/4/2020;") == ["2020-04-03", "2020-04-25"]
    assert dated(names, "1 May 2020,2021") == ["2020-05-01", "the middle of 2021"]


@pytest.mark.parametrize(
    ("names", "typed", "words"),
    [
        (["a", "b", "c"], "2010,2011", "2 date.* for 3 DEMs: 'c' has none"),
        (["a", "b"], "2010,2011,2012", "'2012' is left over"),
        (["a", "b", "c"], "2010-01-05,2011,5 Jan 2010", "'a' and 'c' are both dated 2010-01-05"),
        (["a", "b"], "2010,soon", "date of 'b', 'soon', is not a date"),
        (["a_2010", "b"], "", "'b' needs a date"),
        (["a_2010", "dh_2011_2015"], "", r"several in its name \(2011, 2015\)"),
        (["a_03-04-2010", "b_05-06-2011"], "", "could be 2010-04-03 or 2010-03-04"),
    ],
)
def test_dates_that_cannot_serve(names, typed, words):
    with pytest.raises(InputError, match=words):
        dated(names, typed)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.dates(date(1900, 1, 1), date(2099, 1, 1)),
    st.sampled_from(["%Y%m%d", "%Y-%m-%d", "%Y_%m_%d", "%d%b%Y"]),
)
def test_any_day_is_read_back_from_a_name(day, form):
    assert dated([f"uav_{day.strftime(form)}_05m", "x_1850"])[0] == day.isoformat()


def strips(*spans):
    """Footprints of surveys that each cover some columns."""
    cols = np.arange(120) + np.zeros((40, 1))
    dems = [
        source(np.where((cols >= a) & (cols < b), 1.0, np.nan), name=f"s{n}")
        for n, (a, b) in enumerate(spans)
    ]
    return Footprints.of(dems, StableMask(), (), Monitor())


@pytest.mark.parametrize("count", [3, 5, 50])
def test_links_grow_linearly_and_each_is_in_a_triangle(count):
    links = strips(*[(0, 120)] * count).links(np.random.default_rng(count).permutation(count).tolist())
    near = np.abs(incidence(links, count)).T @ np.abs(incidence(links, count)) * (1 - np.eye(count))
    assert len(links) <= 2 * count and all((near @ near)[link] for link in links)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(7, 12)), min_size=3, max_size=9), st.randoms())
def test_the_surveys_of_any_place_are_joined_through_that_place(spans, random):
    ranking = random.sample(range(len(spans)), len(spans))
    links = strips(*10 * np.array(spans)).links(ranking)
    for col in range(12):
        there = [n for n, (a, b) in enumerate(spans) if a <= col < b]
        assert len(set(groups([link for link in links if set(link) <= set(there)], len(spans))[there])) <= 1


def test_surveys_that_stand_apart_are_named():
    with pytest.raises(InputError, match="'s1' overlaps none"):
        strips((0, 50), (60, 120), (10, 40))
    apart = strips((0, 50), (60, 120), (10, 40), (70, 100), (0, 30))
    with pytest.raises(InputError, match="'s1' and 's3' cannot be compared with the other"):
        over_links(apart, range(5), lambda *_: None, Monitor())


def test_a_pair_that_fails_gives_way_and_a_survey_that_always_fails_is_named():
    def failing(*bad):
        def work(link, _):
            if set(bad) <= set(link):
                raise InputError("Its heights are in feet.")

        return work

    whole, monitor = strips(*[(0, 120)] * 5), Monitor()
    done = over_links(whole, range(5), failing(0, 4), monitor)
    assert (
        (0, 4) not in done and sum(4 in link for link in done) == 2 and "'s0' and 's4'" in monitor.warnings[0]
    )
    with pytest.raises(InputError, match=r"'s2' cannot be compared.* in feet"):
        over_links(whole, range(5), failing(2), Monitor())


def test_the_hat_is_the_textbooks_where_that_is_positive_and_is_never_negative():
    links, pairs = (
        [(0, 1), (0, 2), (1, 2)],
        np.array([[1.09, 0.34, 1.25], [1.0, 1.0, 2.6], [1.0, np.nan, np.nan]]),
    )
    found = hat(links, pairs, 0.005, np.ones(3))
    a, b, c = pairs[0]
    np.testing.assert_allclose(found.variances[0], np.array([a + b - c, a + c - b, b + c - a]) / 2, rtol=0.01)
    assert 0 < found.variances[1, 0] < 0.1 and found.doubt[1, 0] > 5 * found.doubt[0].max()
    np.testing.assert_allclose(found.variances[2, :2], 0.5)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.floats(0.2, 5), min_size=5, max_size=5), st.floats(1e-8, 1e4))
def test_the_hat_recovers_any_variances_at_any_scale(own, scale):
    own = np.multiply(own, scale)
    np.testing.assert_allclose(
        hat(FAN, (np.abs(incidence(FAN, 5)) @ own)[None], 0.001, np.ones(5)).variances[0], own, rtol=0.02
    )


def test_one_wrong_shift_does_not_rule_and_a_blind_direction_is_left_to_the_others():
    links, truth = list(itertools.combinations(range(5), 2)), np.random.default_rng(0).normal(0, 10, (5, 2))
    design, information = incidence(links, 5), np.tile(100 * np.eye(2), (10, 1, 1))
    shifts = design @ truth
    shifts[3] += 40
    shifts[5, 1], information[5, 1, 1] = 0, 0
    np.testing.assert_allclose(
        closed_shifts(design, shifts, information)[0], truth - truth.mean(axis=0), atol=0.01
    )


def network(heights, rng, own=0.0, void=0.0, missing=()):
    """Of these true heights, a row for each polygon, seen through the surveys' errors and the pairs' own."""
    design = incidence(FAN, 5)
    shared = np.abs(design) @ SURVEYS
    mean = (heights + rng.normal(0, SURVEYS**0.5, heights.shape)) @ design.T
    mean += rng.normal(0, (own * shared) ** 0.5, mean.shape)
    mean[::2, list(missing)] = np.nan
    changes = Changes(mean, (1 + own) * shared + 0 * mean, void + 0 * mean)
    return Network.of(FAN, changes, own_shares(*misclosure(FAN, 5, changes)), SURVEYS), mean


def test_the_rate_is_generalised_least_squares_on_the_differences():
    found, mean = network(-0.8 * YEARS + np.zeros((200, 1)), np.random.default_rng(1))
    trends, design = found.trends(YEARS, np.zeros(5)), incidence(FAN, 5)
    weights = np.linalg.pinv(design * SURVEYS @ design.T) @ design @ YEARS
    information = weights @ design @ YEARS
    plain = trends.scatter == 0
    assert trends.linear.mean() > 0.96 and plain.mean() > 0.9
    np.testing.assert_allclose(trends.rate[plain], (mean @ weights / information)[plain], atol=0.003)
    np.testing.assert_allclose(trends.sigma[plain], information**-0.5, rtol=0.02)
    change, sigma = found.since(np.zeros((200, 5), int))
    np.testing.assert_allclose(change[:, 3], mean[:, 2], atol=1e-6)
    np.testing.assert_allclose(sigma[:, 3], (SURVEYS[0] + SURVEYS[3]) ** 0.5, rtol=0.02)


@pytest.mark.parametrize("missing", [(), (0, 1, 2, 3), (2, 5, 6)])
def test_intervals_hold_when_triangles_do_not_close_and_dates_are_missing(missing):
    found, _ = network(0.3 * YEARS + np.zeros((6000, 1)), np.random.default_rng(2), own=0.15, missing=missing)
    trends = found.trends(YEARS, np.zeros(5))
    assert 0.935 < np.mean((np.abs(trends.rate - 0.3) < trends.interval(95))[::2]) < 0.965
    assert np.flatnonzero(~found.present[0]).tolist() == {0: [], 4: [0], 3: [3]}[len(missing)]


def test_bars_hold_when_errors_last_from_one_survey_to_the_next():
    years, links = np.arange(7.0), list(itertools.combinations(range(7), 2))
    design, covariance = incidence(links, 7), 0.7 ** np.abs(years[:, None] - years)
    mean = np.random.default_rng(5).multivariate_normal(0.3 * years, covariance, 2000) @ design.T
    changes = Changes(mean, np.diag(design @ covariance @ design.T) + 0 * mean, 0 * mean)
    found = Network.of(links, changes, own_shares(*misclosure(links, 7, changes)), np.ones(7))
    trends = found.trends(years, np.zeros(7))
    assert np.median(trends.sigma) == pytest.approx(trends.rate.std(), rel=0.1)
    assert 0.925 < np.mean(np.abs(trends.rate - 0.3) < trends.interval(95)) < 0.97
    change, sigma = found.since(np.zeros((2000, 7), int))
    assert np.median(sigma[:, 3:], axis=0) == pytest.approx(change[:, 3:].std(axis=0), rel=0.07)


def test_scatter_about_the_line_is_found_and_its_bar_is_students():
    rng = np.random.default_rng(3)
    heights = 0.3 * YEARS + rng.normal(0, 60, (1500, 5))
    found, _ = network(heights, rng)
    trends, plain = (
        found.trends(YEARS, np.zeros(5)),
        [stats.linregress(YEARS, each) for each in found.heights[:20]],
    )
    assert not trends.linear.any() and 0.93 < np.mean(np.abs(trends.rate - 0.3) < trends.interval(95)) < 0.97
    np.testing.assert_allclose(
        trends.interval(95)[:20], [each.stderr * stats.t.ppf(0.975, 3) for each in plain], rtol=0.01
    )


def test_the_errors_of_voids_and_of_vague_dates_reach_the_rate():
    heights, spans = -50 * YEARS[None], incidence(FAN, 5) @ YEARS
    plain, voids = (network(heights, np.random.default_rng(4), void=each)[0] for each in (0, 0.5 * spans))
    # A void in every survey, whose filling is 0.5 m a year wrong, closes every triangle.
    assert voids.trends(YEARS, np.zeros(5)).sigma >= 0.5 > 5 * plain.trends(YEARS, np.zeros(5)).sigma
    wanted = 50 * 12**-0.5 / np.sqrt(np.sum((YEARS - YEARS.mean()) ** 2))
    assert plain.trends(YEARS, np.full(5, 1 / 12)).sigma == pytest.approx(wanted, rel=0.02)


def test_a_total_makes_no_jump_where_a_survey_misses_its_fastest_member():
    rates, areas, pairs = np.array([-3.0, 0.2]), np.array([100.0, 300.0]), {}
    for i, j in FAN:
        seen = np.array([2 not in (i, j), True])
        means, area = np.where(seen, rates * (YEARS[j] - YEARS[i]), np.nan), areas @ seen
        rows = np.r_[means, np.nansum(means * areas) / area]
        pairs[i, j] = SimpleNamespace(
            mean=rows,
            variance=1e-4 + 0 * rows,
            void=0 * rows,
            valid=np.r_[seen, 1.0],
            area=np.r_[areas, area],
        )
    features = Features([None] * 2, areas, [""] * 2, ["fast", "slow"])
    historian = Historian(pairs, [When(730_000 + 365.25 * each) for each in YEARS], np.ones(5))
    total = historian.of_totals(features, historian.of_features(features, Monitor()), Monitor())
    np.testing.assert_allclose(total.dated.change[0], -0.6 * YEARS, atol=1e-6)
    assert total.trends.linear and total.valid[0].tolist() == [1, 1, 0.75, 1, 1]
