"""From a variogram to components, tails and caveats, on variograms that are known exactly."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from dem_uncertainty.core import Component, CorrelationOptions, ErrorModel, InputError, Monitor
from dem_uncertainty.core.estimation import averaging, correlation
from dem_uncertainty.core.estimation import evidence as evidence_module
from dem_uncertainty.core.estimation import point_correlation as point_module
from dem_uncertainty.core.estimation.borrowing import MeanVariogram, borrowed
from dem_uncertainty.core.estimation.evidence import Evidence
from dem_uncertainty.core.estimation.fit import Observations, _Ladder, fit_components
from dem_uncertainty.core.estimation.point_correlation import _possible_sigmas, point_correlation
from dem_uncertainty.core.estimation.score_variogram import ScoreVariogram, score_variogram
from dem_uncertainty.core.estimation.scores import standardise
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.statistics.variogram import Variogram
from support.arrays import close, rho, said, source, stable_sample

GRID, LAGS = Grid(100, 100, 10, 12), np.geomspace(10, 600, 20)
PARTS = Component("nugget", 0, 0.4), Component("spherical", 150, 0.6)


def gamma_of(parts, lags=LAGS):
    return sum(each.variance * (1 - rho(each.model, lags, each.range)) for each in parts)


def evidence(excess=0 * LAGS, error=0.01, standardised=True, **more):
    gamma, ones = gamma_of(PARTS), np.ones((2, len(LAGS)))
    variogram = Variogram(LAGS, gamma, error * gamma, 1000 * ones[0], ones[:0])
    pairs = replace(
        ScoreVariogram(variogram, excess, excess / 4, gamma * ones, excess * ones, ones, ones), **more
    )
    scores = SimpleNamespace(
        grid=GRID, pixels=5000, spread=1.0, mean_inverse_variance=2.0, standardised=standardised
    )
    cells = SimpleNamespace(size=100.0, scaling_misfits=lambda _, choices: np.zeros(len(choices)))
    return Evidence(scores, cells, None, pairs, 400.0)


def test_a_lags_error_holds_its_scatter_a_floor_and_the_scenes_few_independent_pairs():
    found, near = evidence().observations(None), LAGS[LAGS <= 400]
    independent = np.maximum(5000 / (1 + near**2 / 100), 4)
    close([found.values, found.error], [gamma_of(PARTS, near), np.sqrt(0.01**2 + 0.015**2 + 2 / independent)])
    assert len(replace(evidence(), reach=1).observations(None).values) == 3


@pytest.mark.parametrize(
    ("shape", "reach"), [("nugget", 0), ("gaussian", 60), ("exponential", 90), ("spherical", 120)]
)
def test_the_tail_is_the_excess_of_the_mean_square(shape, reach):
    excess = gamma_of([Component(shape, reach, 0.5)]) * np.where(LAGS > 320, 9, 1)
    tail = evidence(excess).tail(Monitor())
    assert tail.model == shape and (tail.range, tail.variance) == pytest.approx((reach, 0.5), rel=0.07)


@pytest.mark.parametrize(
    ("sill", "error", "kept", "keys"),
    [
        (0.045, 0.01, False, []),
        (0.055, 0.01, True, []),
        (0.19, 0.1, False, []),
        (0.21, 0.1, True, []),
        (0.95, 0.01, True, []),
        (1.05, 0.01, True, ["outliers"]),
        (99.5, 0.01, True, ["outliers"]),
        (100.5, 0.01, True, ["weak-evidence"]),
    ],
)
def test_a_tail_must_stand_out_and_a_heavy_one_is_warned_of(sill, error, kept, keys):
    found = evidence(sill + 0 * LAGS, error)
    found = replace(
        found, pairs=replace(found.pairs, **{n: 3 * getattr(found.pairs, n) for n in ("excess",)})
    )
    lags = found.pairs.variogram
    found = replace(
        found, pairs=replace(found.pairs, variogram=replace(lags, gamma=3 * lags.gamma, error=3 * lags.error))
    )
    assert (found.tail(Monitor()) is not None, said(found.tail)) == (kept, keys)


@pytest.mark.parametrize(("ratio", "scaled"), [(0.5, True), (2.9, True), (3.1, False)])
def test_a_tail_scales_if_it_is_nearer_to_that_than_to_one_size_in_metres(ratio, scaled):
    halves = {
        "excess_halves": np.outer([0.2 * ratio, 0.2], LAGS**0),
        "end_halves": np.outer([4.5, 0.5], LAGS**0),
    }
    assert evidence(0.5 + 0 * LAGS, **halves).tail(Monitor()).scaled == scaled


def test_the_bands_give_up_the_mild_part_of_the_tail():
    bands = Observations.of_variogram(np.array([900.0]), np.array([2.0]), np.array([0.1]))
    found = replace(evidence(0.8 + 0 * LAGS), bands=bands)
    assert [found.observations(each).values[-1] for each in (None, Component("nugget", 0, 0.8))] == [2, 1.8]


def test_pairs_of_low_and_high_sigma_show_which_component_scales():
    relative = np.array([[1.4], [0.6]])
    # In units of z, what does not scale is a larger share where σ is low. The total stays 1.
    halves = gamma_of(PARTS[:1]) * (1 - 0.6 * relative) / 0.4 + gamma_of(PARTS[1:]) * relative
    found = evidence(halves=halves, inverse_halves=2 * relative + 0 * LAGS)
    near, error = LAGS <= 400, found.observations(None).error
    close(found._halves_misfit(PARTS, np.array([True, False])), 0)
    expected = np.sum(np.log(halves[0] / halves[1])[near] ** 2 / (4 * error**2 + 0.01))
    close(found._halves_misfit(PARTS, np.array([True, True])), expected)
    assert [each.scaled for each in found._with_scaling(PARTS)] == [True, False]
    assert [each.scaled for each in evidence()._with_scaling(PARTS)] == [True, True]


@pytest.mark.parametrize(
    ("ranges", "scaled"),
    [((0, 90, 110), "yyn"), ((0, 190, 900), "yyn"), ((0, 210, 900), "ynn"), ((300, 900), "yn")],
)
def test_without_evidence_short_ranges_scale_and_long_ones_do_not(ranges, scaled):
    parts = [Component("spherical" if each else "nugget", each, 1.0) for each in ranges]
    assert "".join("ny"[each.scaled] for each in evidence(standardised=False)._with_scaling(parts)) == scaled


def test_the_score_variogram_of_a_rounded_difference_is_that_of_its_whole_metres():
    rng, sigma = np.random.default_rng(0), np.where(np.indices((150, 150))[0] < 80, 0.5, 2.0)
    values = np.rint(0.9 * rng.normal(size=sigma.shape))
    scores = standardise(stable_sample(values), source(sigma), 1, Monitor())
    found = score_variogram(scores, "matheron", (30, 30), 1, Monitor())
    close(found.variogram.gamma, np.mean((values / sigma) ** 2), 0.03)
    close(found.variogram.lags.max(), 30, 0.2)


def in_metres(spread, offset, parts):
    scores = SimpleNamespace(spread=spread, mean_variance=9.0, mean_inverse_variance=0.25)
    model = ErrorModel(parts, alignment=replace(AlignmentRecord.of_nothing(), offset=offset), tails=parts[:1])
    return correlation._in_metres(model, scores, 100, monitor := Monitor()), [
        each.key for each in monitor.doubts
    ]


def test_in_metres_the_precision_raster_lacks_what_alignment_took_from_the_longest_ranges():
    parts = (
        Component("nugget", 0, 0.5),
        Component("spherical", 300, 0.8, False),
        Component("spherical", 900, 0.4, False),
    )
    model, keys = in_metres(1.1, True, parts)
    # Of 1.7, alignment took 0.49: all that the longest may lose, and 0.11 of the next.
    close([each.in_precision for each in model.components], np.array([1, 0.69 / 0.8, 0.05]) / 1.21, 1e-3)
    close([sum(model.in_precision), *(each.variance for each in model.components[1:])], [9, 3.2, 1.6], 1e-3)
    assert model.tails[0].variance == model.components[0].variance and keys == []
    assert [each.variance for each in in_metres(1.1, False, parts)[0].components] == [4.2, 3.2, 1.6]
    assert [in_metres(each, False, parts)[1] for each in (0.82, 0.85, 1.19, 1.21)] == [
        ["model-converted"], [], [], ["model-converted"],
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("parts", "pixels", "keys"),
    [
        ([("exponential", 540, 1)], 5000, []),
        ([("exponential", 580, 1)], 5000, ["long-range"]),
        ([("nugget", 0, 5), ("gaussian", 1e6, 0.009)], 5000, []),
        ([("nugget", 0, 5), ("gaussian", 1e6, 0.011)], 5000, ["long-range"]),
        ([("nugget", 0, 1)], 3100, []),
        ([("nugget", 0, 1)], 2900, ["little-stable"]),
    ],
)
def test_a_range_beyond_the_scene_and_scarce_ground_are_caveats(parts, pixels, keys, monkeypatch):
    monkeypatch.setattr(correlation, "strongest_wave", lambda _: None)
    scores = SimpleNamespace(pixels=pixels, grid=Grid(200, 100, 10, 10), extent=1600)
    found = correlation._caveats(
        [Component(*each) for each in parts], scores, evidence().cells, CorrelationOptions()
    )
    assert [each.key for each in found] == keys


@pytest.mark.parametrize(("mean", "warned"), [(2.4, False), (-2.6, True), (2.6, True)])
def test_a_mean_beyond_five_sigma_is_a_bias(mean, warned):
    model = ErrorModel((Component("nugget", 0, 5.0), Component("spherical", 200, 4.0)))
    scores = SimpleNamespace(offset=1.0, sums=np.array([100, 50 * (mean - 1), 50]), extent=1000, pixels=100)
    assert [f"{mean:+} m" in each.sentence for each in correlation._bias_caveat(model, scores)] == [
        True
    ] * warned


def test_reweighting_finds_the_most_likely_variances():
    rng = np.random.default_rng(2)
    data = Observations.of_variogram(
        LAGS, gamma_of(PARTS) * rng.gamma(25, 0.04, 20), rng.uniform(0.1, 0.3, 20)
    )
    design = data.columns(PARTS)

    def cost(variances):
        return -stats.gamma.logpdf(
            data.values, data.error**-2, scale=design @ variances * data.error**2
        ).sum()

    close(data.solve(design)[0], optimize.minimize(cost, [0.4, 0.6], bounds=[(0.01, 9)] * 2).x, 2e-3)


@pytest.mark.parametrize("free", [(2,), (1, 2)])
def test_the_best_replacement_is_that_of_trying_them_all(free):
    parts = Component("nugget", 0, 0.3), Component("gaussian", 60, 0.5), Component("spherical", 110, 0.9)
    ladder = _Ladder(Observations.of_variogram(LAGS, gamma_of(parts), 0.02 + 0 * LAGS), 50, 130, np.inf)
    close([ladder.range[1], ladder.range.max(), ladder.range[ladder.shape == 1].max()], [50, 130, 65], 0.03)
    chosen = [0, 3, len(ladder.range) - 2]
    options = [
        np.flatnonzero(
            (ladder.rung % 9 == 0) | (abs(ladder.rung - ladder.rung[chosen[n]]) < 9) | (len(free) == 1)
        )
        for n in free
    ]
    best = min(ladder.cost([*chosen[: 3 - len(free)], *each]) for each in itertools.product(*options))
    close(ladder.cost(ladder.replacements(chosen, free, ())[0]), best)


@pytest.mark.parametrize(("gain", "wobble", "count"), [(5, 0, 1), (7, 0, 2), (12, 2, 1), (40, 2, 2)])
def test_a_component_must_gain_six_in_chi_squared_and_more_where_nothing_fits(gain, wobble, count):
    gamma = gamma_of([Component("nugget", 0, 0.4), Component("gaussian", 150, 0.05)])
    one = Observations.of_variogram(LAGS, gamma, LAGS**0)
    error = (one.misfit(one.expected(fit_components(one, 12, 900, 1))) / gain) ** 0.5
    data = Observations.of_variogram(
        LAGS, gamma * (1 + wobble * error * (-1) ** np.arange(20)), error + 0 * LAGS
    )
    assert len(fit_components(data, 12, 900)) == count


@pytest.mark.parametrize("shape", ["spherical", "gaussian"])
def test_averaging_gives_the_posterior_mean_that_quadrature_does(shape, monkeypatch):
    monkeypatch.setattr(averaging, "SHAPE_ODDS", {shape: 1.0})
    monkeypatch.setattr(averaging, "COUNT_ODDS", {1: 1.0})
    values, error = gamma_of(PARTS), np.where(LAGS < 60, 0.25, 0.5)
    found = averaging.averaged(
        Observations.of_variogram(LAGS, values, error), PARTS, 50, 900, np.random.default_rng(0)
    )
    curves = []
    for reach in np.geomspace(50, 900, 40) / (2 if shape == "gaussian" else 1):
        rise = gamma_of([Component(shape, reach, 1.0)])
        level = np.linalg.lstsq(
            (rise / error / values)[:, None], (values - 0.4) / error / values, rcond=None
        )[0]
        curves += [0.4 + level * np.exp(each) * rise for each in np.linspace(-0.39, 0.39, 40)]
    curves = np.array(curves)
    weights = stats.gamma.pdf(values, error**-2, scale=curves * error**2).prod(axis=1)
    doubt = np.sqrt(np.cov(np.log(curves).T, aweights=weights, ddof=0).diagonal())
    clear = np.abs(doubt - 0.03) > 0.003
    close(found.values[clear], np.where(doubt > 0.03, np.average(curves, 0, weights), values)[clear], 0.012)
    close(found.error[clear], np.where(doubt > 0.03, doubt / 4 + 0.02, error)[clear], 0.03)


def test_lent_ranges_are_pooled_by_octave_and_take_the_borrowers_level():
    mean = MeanVariogram()
    for reach in (100, 170, 190):
        mean.add([Component("spherical", reach, 3.0)])
    assert [(round(each.range), each.variance) for each in mean.components] == [(140, 2), (190, 1)]
    model = borrowed(ErrorModel((Component("nugget", 0, 5.0),)), PARTS, Grid(9, 9, 15, 15), Monitor())
    close(
        model.semivariance(np.array([30, 900])),
        5 * gamma_of(PARTS, np.array([30, 900])) / gamma_of(PARTS, 30),
    )


def test_the_possible_sigmas_are_those_within_a_tenth_chance_of_the_best():
    # With the square's own variance as the one observation, its likelihood alone sets the limits.
    square = Observations.of_squares(GRID, [8], np.ones(1), np.full(1, 0.01))
    data = replace(square, values=square.expected(PARTS), error=np.full(1, 0.6))
    limits = [
        optimize.brentq(lambda f: data.misfit(data.values * f**2) - 2.7, *ends) for ends in ((0.1, 1), (1, 9))
    ]
    found = _possible_sigmas(data, PARTS, square, 1000)
    assert limits[0] < found[0] < 1.15 * limits[0] and limits[1] / 1.15 < found[1] < limits[1]


@pytest.mark.parametrize(("reach", "step", "word"), [(0, 1, ""), (0, 2, "closest"), (900, 1, "levelled")])
def test_points_say_what_they_cannot_show_of_the_correlation(reach, step, word):
    grid, rng = Grid(18 * step, 20 * step, 10, 10), np.random.default_rng(3)
    pixels = np.indices((18, 20)).reshape(2, -1) * step
    errors = 0.01 * rng.normal(size=360) + reach * np.sin(pixels.sum(axis=0) / 20)
    # Of two points in one pixel, the first counts.
    found = point_correlation(grid, np.tile(pixels, 2), np.r_[errors**3, rng.normal(size=360)], 1, Monitor())
    assert "".join(each for each in ("closest", "levelled") if each in " ".join(found.limits)) == word
    variogram = found.variogram
    close(
        variogram.error / variogram.gamma,
        np.sqrt(2 / variogram.pairs + 1 / np.minimum(2 * variogram.pairs, 360)),
    )
    if not reach:
        close(variogram.gamma, 1, 0.15)


def test_pairs_of_precise_pixels_and_mild_outliers_are_kept_apart():
    rng, rows = np.random.default_rng(1), np.indices((150, 150))[0]
    sigma, z = np.where(rows < 60, 0.5, 2.0), np.where(rows < 60, 1.2, 1.0) * rng.uniform(-1, 1, rows.shape)
    z[rng.random(z.shape) < 0.02], z[rng.random(z.shape) < 0.005] = 3.2, -9
    scores = standardise(stable_sample(z * sigma), source(sigma), 1, Monitor())
    found, z = score_variogram(scores, "dowd", (30, 30), 1, Monitor()), z - scores.offset / sigma
    close(found.inverse_halves[:, 0], [4, 0.25], 0.03)
    close(found.halves[0] / found.halves[1], 1.44, 0.08)
    close(
        found.variogram.gamma + np.array([found.excess, found.mild_excess]),
        np.outer([z.var(), z[z > -8].var()], found.excess**0),
        0.1,
    )
    with pytest.raises(InputError, match="three distances"):
        score_variogram(scores, "dowd", (12, 12), 1, Monitor())


@pytest.mark.parametrize(("size", "bands", "reach"), [(50, True, 100), (15, True, 40), (50, None, np.inf)])
def test_pairs_are_fitted_up_to_two_cells_or_four_pixels(size, bands, reach, monkeypatch):
    monkeypatch.setattr(evidence_module, "score_variogram", lambda *given: given[2])
    cells = SimpleNamespace(size=size, observations=lambda: bands)
    found = [
        Evidence.gather(evidence().scores, cells, "", 1, Monitor(), quick=each).pairs
        for each in (False, True)
    ]
    close(found, [[reach, np.inf], [reach, 1.3 * reach]])


def test_a_long_range_that_turns_out_to_scale_is_fitted_with_the_kernel_of_scaled_ones():
    own = evidence()
    own.scores.extent, data = 2000, own.observations(None)
    found = own.components(replace(data, unscaled=3 * data.scaled), 2, ("nugget", "spherical"), 1, Monitor())
    close([(each.range, each.variance, each.scaled) for each in found], [(0, 0.4, 1), (150, 0.6, 1)], 0.02)


def test_pruning_drops_the_component_that_is_missed_least():
    parts = (
        Component("nugget", 0, 0.5),
        Component("spherical", 12 * 1.03**90, 1.0),
        Component("gaussian", 12 * 1.03**36, 0.2),
    )
    ladder = _Ladder(Observations.of_variogram(LAGS, gamma_of(parts), 0.02 + 0 * LAGS), 12, 900, 100)
    assert [sorted(ladder.shape[each].tolist()) for each in ladder.pruned()[-3:-1]] == [[0, 1, 3], [0, 3]]
    assert (ladder.scaled == (ladder.range < 100)).all() and ladder.coarse.mean() == pytest.approx(
        1 / 9, rel=0.1
    )
    close(ladder.target, 50, 1e-3)
    with pytest.raises(InputError, match="at most 4"):
        fit_components(ladder.data, 12, 900, 5)


@pytest.mark.parametrize(("low", "high", "doubtful"), [(0.78, 1.29, False), (0.76, 1, True), (1, 1.31, True)])
def test_an_areas_sigma_is_in_doubt_if_a_possible_model_moves_it_by_three_tenths(
    low, high, doubtful, monkeypatch
):
    monkeypatch.setattr(point_module, "_possible_sigmas", lambda *_: (low, high))
    pixels = np.indices((11, 11)).reshape(2, -1) * 4
    found = point_correlation(
        Grid(44, 44, 10, 10), pixels, np.random.default_rng(0).normal(size=121), 1, Monitor()
    )
    assert ("mean over 4,900 m² could be" in found.limits[-1]) == doubtful
