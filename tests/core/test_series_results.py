"""What a series makes of its pairs: each survey's errors, histories, pixels' rates and tables."""

from dataclasses import replace
from datetime import date
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from dem_uncertainty.core import Component, ErrorModel, Monitor, Options, Shape
from dem_uncertainty.core.change.dates import When
from dem_uncertainty.core.change.inventory import Row
from dem_uncertainty.core.change.voids import VoidError
from dem_uncertainty.core.change.volumes import Change
from dem_uncertainty.core.estimation.precision import PrecisionFit, Profile
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.model.precision_function import PrecisionFunction, Predictor
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.model.terms import Term
from dem_uncertainty.core.runtime.doubts import Doubt
from dem_uncertainty.core.series import links, rates, surveys, workflow
from dem_uncertainty.core.series.hat import hat
from dem_uncertainty.core.series.histories import Historian
from dem_uncertainty.core.series.network import Changes, Network, misclosure, own_shares
from dem_uncertainty.core.series.pairs import Compared, announce
from dem_uncertainty.core.series.tables import Table, survey_columns
from dem_uncertainty.core.statistics.density import Density
from support.arrays import close, covariance_matrix, normal, said, source, weighted_fit
from support.yards import features

GRID, LINKS = Grid(16, 24, 10, 7), [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)]
DESIGN, NAMES = links.incidence(LINKS, 4), list("abcd")
YEARS = np.array([0, 4, 8, 16.0])
DATES = [When(date(2000, 1, 1).toordinal() + 365.25 * each) for each in YEARS]
NOTHING = AlignmentRecord.of_nothing()


def compared(**given):
    return Compared(**{**dict.fromkeys(Compared.__dataclass_fields__), "record": NOTHING, **given})


def test_the_hat_is_the_most_probable_fit_in_logarithms():
    sums, sizes = np.array([5.0, 10.5, 12.5, 9.0, 13.0]), np.array([1.0, 2, 3, 4])
    guess = np.log([5 / 3, 5 * 2 / 3, 10.5 * 3 / 4, 9 * 4 / 6])
    for error in (0.2, 0.001):
        found = hat(LINKS, sums[None], error, sizes)
        # Where the links contradict each other, their error is that of the one spare link.
        left = np.log(sums / (np.abs(DESIGN) @ found.variances[0]))
        error = max(error, np.linalg.norm(left))
        best = optimize.least_squares(
            lambda logs, error=error: np.r_[
                np.log(np.abs(DESIGN) @ np.exp(logs) / sums) / error, (logs - guess) / 1.2
            ],
            guess,
        )
        close(found.variances[0], np.exp(best.x), 2e-3)
        close(found.doubt[0] ** 2, np.linalg.inv(best.jac.T @ best.jac).diagonal(), 0.01)
        close(found.least[0], np.array([5, 5, 10.5, 9]) * error / 2, 0.01)


CHANGES = Changes(
    np.array([[1.0, 2.4, 1.1, 3.3, 2.0]]),
    np.array([[0.2, 0.5, 0.3, 0.6, 0.4]]),
    np.array([[0.1, 0, 0.2, 0, 0.3]]),
)


def test_misclosure_is_the_chi_squared_of_the_triangles_that_have_data():
    weights = 1 / (CHANGES.variance + 20 * CHANGES.void**2)[0]
    misses = CHANGES.mean[0] - DESIGN @ weighted_fit(DESIGN, CHANGES.mean[0], weights)
    close(np.ravel(misclosure(LINKS, 4, CHANGES)), [weights @ misses**2, 2])
    gaps = np.array([[1, 1, 1, 1, np.nan], [1, np.nan, np.nan, np.nan, 1], [np.nan] * 5])
    assert misclosure(LINKS, 4, Changes(gaps, 1 + 0 * gaps, 0 * gaps))[1].tolist() == [1, 0, 0]
    usual = (0.3 + 1 + 2 * 0.05) / 5
    close(own_shares(np.array([0.3, 9]), np.array([1, 2])), [(0.3 + 3 * usual) / 4, (9 + 3 * usual) / 5])


def test_a_networks_sigmas_are_those_of_its_surveys_links_and_voids():
    whole = CHANGES.variance[0] * [1, 1, 9, 1, 1]
    network = Network.of(LINKS, CHANGES._replace(variance=whole[None]), np.array([0.1]), np.ones(4))
    own, each = 0.1 * whole, network.surveys[0]
    sums = np.abs(DESIGN) @ each
    beyond, void = np.maximum(0.9 * whole - 1.2 * sums, 0), CHANGES.void[0]
    solver = weighted_fit(DESIGN, np.eye(5), 1 / (own + beyond + void**2))
    close(network.heights[0], solver @ CHANGES.mean[0])
    # The covariance of the surveys that would give each pair the variance that the hat clearly misses.
    missed = (0.9 * whole - sums) * (np.abs(0.9 * whole / sums - 1) > 0.2)
    shared = (DESIGN.T * missed) @ DESIGN * (1 - np.eye(4)) / 2

    def of_links(factors):
        on_links = factors @ solver
        excess = np.maximum(on_links**2 @ beyond, np.sum(factors @ shared * factors, axis=1))
        return on_links**2 @ own + excess + np.maximum((on_links @ void) ** 2, on_links**2 @ void**2)

    since = np.eye(4) - np.eye(4)[1]
    close(network.since(np.ones((1, 4), int))[1][0] ** 2, since**2 @ each + of_links(since))
    close(network.sigmas[0] ** 2, each + of_links(np.eye(4) - 1 / each / np.sum(1 / each)))
    trends = network.trends(YEARS + 7, np.zeros(4))
    weights = 1 / (network.sigmas[0] ** 2 + trends.scatter**2)
    pivot, level = (np.average(values, weights=weights) for values in (YEARS, network.heights[0]))
    close(
        np.ravel(trends.at(np.array([pivot + 3]))),
        [level + 3 * trends.rate[0], (1 / weights.sum() + 9 * trends.sigma[0] ** 2) ** 0.5],
    )


def test_a_pair_keeps_its_variance_without_that_of_its_voids():
    rows = [Row("", Change(200, 0.9, -3, 0.5, voids=VoidError(36, 48)), ""), Row("", Change(np.nan), "")]
    result = SimpleNamespace(
        inventory=SimpleNamespace(features=rows, totals=[], gaps=[]),
        corrected=SimpleNamespace(record=NOTHING),
        precision=None,
        doubts=[],
        model=ErrorModel((Component("nugget", 0, 1),)),
        alignment=SimpleNamespace(nmad_after=1, stable_pixels=9),
        validation=None,
    )
    pair = Compared.of(result)
    close(
        np.array([pair.mean, pair.variance, pair.void, pair.valid, pair.area])[:, 0],
        [-3, 0.16, 0.3, 0.9, 200],
    )


@pytest.mark.parametrize(("failed", "key"), [(1, "weak-evidence"), (2, "check-failed")])
def test_a_check_that_fails_in_under_half_of_the_pairs_may_be_chance(failed, key):
    doubts = [Doubt("check-failed", "No."), Doubt("unmeasured", "Some.")]
    pairs = {
        link: compared(coverage=np.nan if n == 4 else 95, doubts=doubts * (n < failed))
        for n, link in enumerate(LINKS)
    }
    assert said(announce, pairs, NAMES) == [key]


def test_a_note_on_a_feature_says_so_if_only_some_pairs_have_it():
    pairs = {
        link: compared(
            coverage=95,
            doubts=[Doubt("voids", "Some.", notes=((0, "all"), (1, f"gap {n}"))[: 1 + (n in (1, 3))])],
        )
        for n, link in enumerate(LINKS)
    }
    announce(pairs, NAMES, monitor := Monitor())
    assert monitor.doubts[0].notes == ((0, "all"), (1, f"in 2 of {len(LINKS)} pairs, gap 1"))


SLOPES, COUNTS = np.array([5.0, 20, 40]), np.array([500, 300, 200])
BY_SLOPE = np.array([[1, 1, 1], [1, 2, 4.5], [2, 3, 4], [3, 3, 3]])
OWN = [
    (Component("nugget", 0, 0.8 * each), Component("spherical", 120, 0.2 * each, False))
    for each in BY_SLOPE @ COUNTS / 1000
]


def pair_of(i, j):
    sigma, slope = np.sqrt(BY_SLOPE[i] + BY_SLOPE[j]), Predictor("slope", "slope", 0, 50, 9, tuple(SLOPES))
    profile = Profile(slope, SLOPES, SLOPES, SLOPES, COUNTS, sigma, sigma)
    fit = PrecisionFit(
        PrecisionFunction("table", (slope,), tuple(sigma)), (profile,), None, 1000, sigma**2 @ COUNTS / 1000
    )
    return compared(
        precision=fit,
        model=ErrorModel(OWN[i] + OWN[j], tails=(Component("nugget", 0, 2 * fit.mean_variance),)),
    )


def test_each_survey_gets_its_own_precision_ranges_and_tails_back():
    found = surveys.own_errors({link: pair_of(*link) for link in LINKS}, NAMES, GRID, Monitor())
    assert [each.link for each in found] == [(0, 1), (0, 1), (0, 2), (1, 3)] and surveys.square_sides(
        GRID
    ) == [1, 2, 4, 8]
    for own, parts, variances in zip(found, OWN, BY_SLOPE):
        whole = variances @ COUNTS / 1000
        squares = [
            covariance_matrix(parts, np.ones((side, side), bool), 10, 7).mean() for side in (1, 2, 4, 8)
        ]
        close([own.sigma**2, sum(own.model.in_precision), own.model.tails[0].variance / 2], whole, 0.02)
        close(own.sigmas**2, squares, 0.02)
        close(own.model.precision.sigma([SLOPES]) ** 2, variances, 0.06)
        close(own.model.covariance(np.array([0, 40])), ErrorModel(parts).covariance(np.array([0, 40])), 0.1)
        assert [each.scaled for each in own.model.components] == [True, False] and own.note == ""
    of_hat = hat(LINKS, (np.abs(DESIGN) @ BY_SLOPE @ COUNTS / 1000)[None], 0.02, np.ones(4)).doubt[0, 0] / 2
    close(found[0].doubt, np.hypot(of_hat, 0.04))


def test_a_surveys_sigma_is_in_doubt_by_what_its_pairs_variances_are():
    """Three surveys alike, whose pairs' variances are each 12% in doubt."""
    pair, rng = pair_of(0, 0), np.random.default_rng(1)
    pair = replace(pair, precision=replace(pair.precision, variance_error=0.12))
    found = surveys.own_errors(dict.fromkeys([(0, 1), (0, 2), (1, 2)], pair), NAMES[:3], GRID, Monitor())
    drawn = np.sqrt(np.clip(rng.normal(2, 0.24, (5000, 3)) @ [0.5, 0.5, -0.5], 0, None))
    close([each.doubt for each in found], np.hypot(drawn.std(), 0.04), 0.05)


@pytest.mark.parametrize(
    ("pixel", "area", "doubt", "words"),
    [
        (2.4, 3.4, 0.29, ""),
        (2.6, 1, 0, "σ is 2.6 times"),
        (1, 3.6, 0, "σ over 80 m is 3.6 times"),
        (1, 1, 0.31, "a guess"),
    ],
)
def test_a_survey_is_noted_if_it_stands_out_or_is_not_resolved(pixel, area, doubt, words):
    usual = surveys.OwnErrors(ErrorModel(OWN[0]), (0, 1), 2.0, 0.1, np.array([9, 9, 0.5, 9]))
    odd = replace(usual, sigma=2 * pixel, doubt=doubt, sigmas=np.array([9, 9, 0.5 * area, 9]))
    notes = [each.note for each in surveys._noted([usual, odd, usual, usual], NAMES, 80, Monitor())]
    assert words in notes[1] and bool(words) == bool(notes[1]) and notes[0] == ""


def test_heights_are_levelled_along_the_surest_links():
    offsets = dict(zip(LINKS, (1.0, 20, 300, 4000, 50_000)))
    pairs = {
        link: compared(
            record=replace(NOTHING, terms=(Term("plane", np.array([offsets[link], 0, 0])),)),
            nmad=spread,
            stable_pixels=count,
        )
        for link, spread, count in zip(LINKS, (2, 1, 1, 3, 2), (900, 100, 200, 900, 100))
    }
    found = [
        rates.levelled(source(np.zeros((1, 1))), each).read(Grid(1, 1, 1, 1).whole).item()
        for each in rates.paths_to(2, pairs, 4)
    ]
    assert found == [301, 300, 0, -3700]


def test_a_pixels_rate_is_weighted_least_squares_and_its_sigma_grows_with_misfit_and_vague_dates():
    heights = (
        100
        + 0.5 * YEARS[:, None]
        + np.array([[0, 0, 0, 0], [0.1, 9, 0.1, np.nan], [-0.2, 0, np.nan, np.nan], [0.1, 0, 0.3, np.nan]])
    )
    sigmas, dates = np.array([0.2, 0.4, 0.3, 0.5]), [DATES[0], DATES[1]._replace(days=365), *DATES[2:]]
    found = rates.pixel_rates(
        [
            SimpleNamespace(when=when, read=lambda _, z=z, s=s: (z[None], s + 0 * z[None]))
            for when, z, s in zip(dates, heights, sigmas)
        ],
        Grid(1, 4, 1, 1).whole,
    )
    for z, rate, sigma in list(zip(heights.T, *np.reshape(found, (2, 4))))[:3]:
        known = np.isfinite(z)
        design, weights = np.c_[YEARS**0, YEARS][known], sigmas[known] ** -2
        solver = weighted_fit(design, np.eye(known.sum()), weights)
        misfit = weights @ (z[known] - design @ solver @ z[known]) ** 2
        variance, spare = solver[1] ** 2 @ (1 / weights), known.sum() - 2
        vague = (solver[1, 1] * rate) ** 2 * dates[1].variance
        close(
            [rate, sigma**2],
            [
                solver[1] @ z[known],
                variance * misfit / spare if stats.chi2.sf(misfit, spare) < 0.01 else variance + vague,
            ],
        )
    assert np.isnan(np.reshape(found, (2, 4))[:, 3]).all()


def test_two_dems_give_their_change_over_the_years():
    result = SimpleNamespace(difference=source([[-8.0]]), sigma=source([[0.6]]))
    found = workflow._rates_of_two(
        result, [each._replace(days=365) for each in DATES[:2]], Grid(1, 1, 1, 1).whole
    )
    close(np.ravel(found), [-2, np.hypot(0.6, 2 / 6**0.5) / 4], 1e-3)


@pytest.fixture
def tables():
    """Two polygons of 2,100 and 4,200 m², of which the last survey misses the second."""
    cols = np.indices((16, 24))[1]
    both = features(
        [
            Shape.from_mask(each & (np.indices((16, 24))[0] < 10))
            for each in (cols < 3, (cols > 9) & (cols < 16))
        ],
        70**0.5,
    )
    heights = np.array([500 - 0.5 * YEARS, 800 + 0.01 * YEARS])
    dems = [
        source(np.where(cols < 5, z[0], np.nan if n == 3 else z[1]), 10, 7, NAMES[n])
        for n, z in enumerate(heights.T)
    ]
    pairs = {}
    for link, (first, second) in zip(LINKS, DESIGN @ heights.T):
        seen = 3 not in link
        pairs[link] = compared(
            mean=np.array([first, second if seen else np.nan, (first + 2 * second) / 3 if seen else first]),
            variance=np.array([0.08, 0.02, 0.01 if seen else 0.08]),
            void=np.zeros(3),
            valid=np.array([1, 0.9 * seen, 1]),
            area=np.array([2100, 4200, 2100 + 4200 * seen]),
        )
    measured = workflow._measure(both, Historian(pairs, DATES, np.ones(4)), dems, Monitor())
    errors = surveys.OwnErrors(None, (0, 1), 2.0, 0.1, np.array([2, 1, 0.5, 0.2]))
    series = workflow.Series(
        [rates.Survey(dem, when, [], errors, None) for dem, when in zip(dems, DATES)],
        normal(4, 3),
        np.ones(4),
        0,
        pairs,
        measured,
        None,
        Options(confidence=90, density=Density(850, 60)),
    )
    return Table.both(series, measured, [])


def test_the_dated_table_holds_heights_changes_and_volumes(tables):
    own, total = ({name: np.array(each) for name, each in table.dated_columns().items()} for table in tables)
    close(own["height"], np.r_[500 - 0.5 * YEARS, 800 + 0.01 * YEARS[:3], np.nan], 1e-7)
    close([total["height"], total["dh_mean"]], [700 - 0.16 * YEARS, -0.16 * YEARS], 1e-6)
    close([own["area_m2"], own["valid_frac"]], [np.repeat([2100, 4200], 4), [1, 1, 1, 1, 0.9, 0.9, 0.9, 0]])
    close(own["dh_sigma"][:4], [0, *[0.08**0.5] * 3], 0.02)
    for volume, height in (
        ("vol", "dh_mean"),
        ("vol_sigma", "dh_sigma"),
        ("vol_ci", "dh_ci"),
        ("vol_step", "dh_step"),
        ("vstep_sig", "step_sigma"),
    ):
        close(own[volume], own[height] * own["area_m2"])
    close(own["dh_ci"], 1.644854 * own["dh_sigma"])
    assert own["signif"].tolist() == [0, 1, 1, 1, 0, 0, 0, None] and "".join(own["survey"]) == "abcdabcd"
    assert [str(each) for each in own["until"][[0, 3, 7]]] == ["2004-01-01", "2021-05-02", "2021-05-02"]
    assert own["note"].tolist() == [None] * 7 + ["no valid pixels at this date"] and len(own["date"]) == 8
    assert set(total["note"]) == {"a member that a survey misses follows its own rate there"}
    # At the last date, a third of the total is measured and the rest follows its line.
    line, second = tables[0].histories.trends.at(YEARS)[1][1, 3], own["h_sigma"][5]
    close(total["dh_step"][3], -0.16 * 8)
    assert total["step_sigma"][3] == pytest.approx(
        np.sqrt(0.08 / 9 + 4 / 9 * (line**2 + second**2)), rel=0.15
    )


def test_the_table_of_trends_and_its_headline(tables):
    own = tables[0].trend_columns()
    close([own["dh_rate"], own["vol_rate"], own["mwe_rate"]], [[-0.5, 0.01], [-1050, 42], [-0.425, 0.0085]])
    close([own["rate_ci"], own["vrate_sig"]], np.multiply([[1.644854] * 2, [2100, 4200]], own["rate_sigma"]))
    assert (own["signif"], own["dates"], [each.year for each in own["first"] + own["last"]]) == (
        [1, 0],
        [4, 3],
        [2000, 2000, 2016, 2008],
    )
    total = tables[1].trend_columns()
    assert (
        f"−0.160 ± {total['rate_ci'][0]:.3f} m a year" in tables[1].headline
        and "linear" not in tables[1].headline
    )
    assert f"−0.136 ± {1.644854 * total['mwe_sigma'][0]:.3f} m of water" in tables[1].headline
    columns = survey_columns(tables[0].series)
    close([columns[name][0] for name in ("sigma_se", "sig_area", "side_m")], [0.2, 0.5, 4 * 70**0.5])
    assert columns["pairs"] == [2, 3, 3, 2]


def test_the_hats_error_is_the_mean_square_of_the_spare_links():
    every = [(i, j) for j in range(4) for i in range(j)]
    sums = (
        np.abs(links.incidence(every, 4)) @ np.array([2.0, 3, 4, 5]) * np.exp(0.2 * np.cos(np.arange(6) * 2))
    )
    found = hat(every, sums[None], 0.001, np.ones(4))
    left = np.log(sums / (np.abs(links.incidence(every, 4)) @ found.variances[0]))
    close(found.least[0, 0], sums[[0, 1, 3]].min() * np.sqrt(left @ left / 2) / 2, 0.01)


def test_a_total_adds_the_errors_of_a_missed_members_line_to_those_of_its_voids(monkeypatch):
    monkeypatch.setattr(Historian, "_solve", lambda _, *given: given)
    pairs = {
        (0, 1): compared(
            mean=np.array([np.nan, 3]),
            variance=np.full(2, 0.5),
            void=np.full(2, 0.2),
            valid=np.full(2, 0.8),
            area=np.full(2, 300.0),
        )
    }
    trends = SimpleNamespace(
        at=lambda _: (np.array([[9.0, 7]]), np.array([[9, 0.6]])), scatter=np.array([0.3]), rate=np.ones(1)
    )
    own = SimpleNamespace(
        trends=trends,
        dated=SimpleNamespace(height=np.array([[2, np.nan]]), height_sigma=np.array([[0.2, np.nan]])),
        area=np.array([100]),
    )
    changes, valid, area, _ = Historian(pairs, DATES[:2], None).of_totals(
        features([SimpleNamespace(pixels=1)], 1), own, None
    )
    close([*np.ravel(changes), valid.item(), area.item()], [3.5, 0.5 * 0.75**2, 0.15 + 0.7 / 4, 0.6, 400])
