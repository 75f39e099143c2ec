"""From patches to a finding: the terrain's covariance, the marginal likelihood and its maximum, and the rounds."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, special

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.noise import (
    covariance,
    iteration,
    marginal,
    patch_fit,
    prior,
    tries,
)
from dem_uncertainty.core.noise.forms import HEIGHT, Variable
from dem_uncertainty.core.noise.groups import Groups, informative
from dem_uncertainty.core.noise.likelihood import LOG_AMPLITUDE
from dem_uncertainty.core.noise.patches import NoiseOptions
from dem_uncertainty.core.noise.regression import Designs, Regression
from support.arrays import close, mountains, normal, source

ASPECT, PATCHES = 10 / 7, normal(60, 11, 11) + np.cumsum(normal(60, 11, 11, seed=1), axis=1)
SAMPLE = marginal.Sample(
    covariance.contrasts(PATCHES),
    np.resize([0, 0.2], 60),
    normal(60),
    0.3 * normal(60, seed=2),
    normal(60, 1),
    0.01,
    ASPECT,
)
VALUES = marginal.limits("gaussian", 1)[0] + 0.1 + 0.05 * np.cos(np.arange(14))


@pytest.mark.parametrize("hurst", [0.3, 0.62])
def test_terrain_on_oblong_pixels_is_fractional_brownian_motion_of_the_stated_spectrum(hurst):
    rows, cols = np.indices((11, 11)).reshape(2, -1)
    places = cols * ASPECT**0.5 + 1j * rows / ASPECT**0.5
    # The integral of (1 − cos 2πf·d) (f / 0.12)^(−2H − 2) over the plane.
    level = (
        0.12 ** (2 * hurst + 2)
        * np.pi ** (2 * hurst + 1)
        * special.gamma(1 - hurst)
        / special.gamma(1 + hurst)
        / hurst
    )
    matrix = -level * np.abs(places[:, None] - places) ** (2 * hurst)
    for found, basis in zip(
        covariance.terrain_blocks(np.array([hurst]), ASPECT, 1, 0, 0), covariance.bases()
    ):
        close(np.linalg.eigvalsh(found[0]), np.linalg.eigvalsh(basis.T @ matrix @ basis), 4e-3)


def test_faded_and_levelled_terrain_has_the_covariance_of_its_spectrum():
    down, across = np.meshgrid(*[np.fft.fftfreq(128)] * 2, indexing="ij")
    square = down**2 * ASPECT + across**2 / ASPECT
    density = ((square + 0.002**2 + 0.01) / (0.12**2 + 0.01)) ** -2.1 * np.exp(
        -1.5 * (4 * (down**2 + across**2)) ** 2
    )
    rows, cols = np.indices((11, 11)).reshape(2, -1)
    matrix = np.fft.ifft2(density).real[rows[:, None] - rows, cols[:, None] - cols]
    for found, basis in zip(
        covariance.terrain_blocks(np.array([1.1]), ASPECT, 0, 1.5, 0.01), covariance.bases()
    ):
        close(found[0], basis.T @ matrix @ basis, atol=1e-5)


def test_the_marginal_likelihood_and_the_posteriors_are_sums_over_the_nodes():
    found = marginal.evaluate(SAMPLE, "gaussian", VALUES, Monitor(), bounds=True)
    for n in (0, 1):
        own, at = SAMPLE.only(np.array([n])), VALUES + 0.2 * n * (np.arange(14) == marginal.WIDTH)
        model = marginal.diagonalised(own, "gaussian", at)
        weights = prior.Prior(VALUES[marginal.PRIOR :], own.departure, own.offset, own.trends)
        table = model.log_likelihood(model.project(own.contrasts))[:, 0] + np.log(weights.amplitude)
        joint = table + np.log(weights.hurst.T)
        posterior, fisher = special.softmax(joint), model.information()
        close(found.log_likelihood[n], special.logsumexp(joint))
        close(
            [found.hurst[n], found.log_amplitude[n]],
            [special.softmax(table).sum(axis=1) @ np.arange(-3, 4), posterior.sum(axis=0) @ LOG_AMPLITUDE],
        )
        fisher[..., [0, 1], [0, 1]] += (
            1 / prior.amplitude_variance(VALUES[marginal.PRIOR :]),
            VALUES[marginal.HURST_SPREAD] ** -2,
        )
        bounds = [np.linalg.inv(fisher[..., [0, 1, k], :][..., [0, 1, k]])[..., 2, 2] for k in (5, 6)]
        close(found.information[n], np.sum(posterior / bounds, axis=(1, 2)), 1e-4)


def test_every_score_is_the_slope_of_the_marginal_likelihood():
    few = SAMPLE.only(np.arange(0, 12, 2))
    found, step = marginal.evaluate(few, "gaussian", VALUES, Monitor()), 1e-5 * np.eye(14)
    slopes = [
        (marginal.evaluate(few, "gaussian", VALUES + each, Monitor()).log_likelihood - found.log_likelihood)
        / 1e-5
        for each in step
    ]
    close(found.scores, np.transpose(slopes), 5e-3, 2e-3)


@pytest.mark.parametrize("strength", [1e2, 1e4])
def test_the_terrains_scores_hold_where_it_is_smooth_and_dwarfs_the_noise(strength):
    values = marginal.limits("gaussian", 1)[0]
    values[[marginal.HURST, marginal.FADE]], values[marginal.PRIOR :][prior.MEANS] = (
        (1.7, 0.5),
        np.log(strength) * 2,
    )
    smooth = ndimage.gaussian_filter(normal(60, 41, 41), (0, 1, 1)).cumsum(1).cumsum(2)[:, 15:26, 15:26]
    sample = replace(SAMPLE, contrasts=covariance.contrasts(strength * smooth + normal(60, 11, 11, seed=1)))
    found = marginal.evaluate(sample, "gaussian", values, Monitor()).scores
    for number in (marginal.HURST, marginal.ALIASING, marginal.FADE):
        above, below = (
            marginal.evaluate(
                sample, "gaussian", values + step * np.eye(14)[number], Monitor()
            ).log_likelihood
            for step in (1e-3, -1e-3)
        )
        close(found[:, number], (above - below) / 2e-3, 5e-3, 0.02)


def test_the_climb_ends_at_the_top_of_a_bowl_with_its_standard_errors(monkeypatch):
    start, _, _, large = marginal.limits("gaussian", 1)
    top, noise, calls = start + large * 0.3 * (2 + np.cos(np.arange(14))), normal(400, 14) / large, []
    noise -= noise.mean(axis=0)
    curvature = noise.T @ noise / 400
    top[marginal.VARIANCE] = 4.5

    def evaluate(sample, shape, values, monitor):
        calls.append(values)
        away = top - values
        return marginal.Evaluation(
            np.full(400, -away @ curvature @ away / 2), noise + curvature @ away, 0, 0, 0
        )

    monkeypatch.setattr(marginal, "evaluate", evaluate)
    top[marginal.ALIASING] = 0.8
    fit = marginal.maximise(SAMPLE, "gaussian", start, Monitor())
    assert (
        -0.1 < fit.log_likelihood < 0
        and np.abs(np.diff(calls, axis=0) / large).max() == pytest.approx(2)
        and len(calls) == 6
    )
    close(fit.errors**2, np.linalg.inv(400 * curvature + np.diag(large**-2)).diagonal(), 1e-3)
    calls.clear()
    assert (
        marginal.maximise(SAMPLE, "gaussian", start, Monitor(), rival=1e6).log_likelihood < -1
        and len(calls) == 5
    )


def test_the_first_guess_is_near_the_planted_noise_and_terrain():
    terrain, noise = (
        covariance.terrain_blocks(np.array([0.88]), 1, 0.5, 0, 0),
        covariance.noise_blocks("gaussian", 0.9, 1, 3.0, 0.01),
    )
    parts = [
        normal(96, len(each), seed=n) @ np.linalg.cholesky(np.exp(3) * own[0] + each).T
        for n, (own, each) in enumerate(zip(terrain, noise))
    ]
    sample = marginal.Sample(
        np.hstack(parts), np.zeros(96), np.zeros(96), np.full(96, 2.0), np.zeros((96, 0)), 0.01, 1
    )
    guess = marginal.first_guess(sample, "gaussian", Monitor())
    close(guess[[marginal.WIDTH, marginal.HURST]], [np.log(0.9), 0.88], atol=0.01)
    close(guess[[marginal.VARIANCE, marginal.PRIOR, marginal.PRIOR + 2]], [np.log(3), 5, 5], atol=0.6)


@pytest.mark.parametrize(
    ("gains", "chosen"),
    [
        ({}, ("nugget", False, True)),
        ({("nugget", False): 5.1}, ("nugget", False, False)),
        ({("gaussian", False): 9.9}, ("nugget", False, True)),
        ({("gaussian", False): 10.1, ("gaussian", True): 15}, ("gaussian", False, False)),
        ({("gaussian", False): 10.1, ("gaussian", True): 15.2}, ("gaussian", True, False)),
    ],
)
def test_noise_its_width_and_a_curved_spectrum_each_cost_five_in_log_likelihood(gains, chosen, monkeypatch):
    def maximise(sample, shape, start, monitor, rival, *, curved):
        silent = start[marginal.VARIANCE] < -9
        gain = max(gains.get((shape, each), 0) for each in (False, curved))
        return marginal.Fit(shape, start, -50 + gain * (not silent), start, curved)

    monkeypatch.setattr(marginal, "maximise", maximise)
    monkeypatch.setattr(marginal, "first_guess", lambda *_: VALUES.copy())
    fit = iteration.choose_shape(SAMPLE, ("gaussian", "nugget"), None, Monitor(), curved=True)
    assert (fit.shape, fit.curved, fit.silent) == chosen


LEVELS = np.linspace(1, 5, 300)
DESIGNS = Designs([Variable(HEIGHT, "height", np.repeat(1000 * LEVELS[:, None], 2, axis=1))])


def iteration_of(rounding=0.0):
    heights = np.sqrt(1 + LEVELS**2)[:, None, None] * normal(300, 11, 11) + 9 * np.arange(11)
    return iteration.Iteration(heights, normal(300, 2), DESIGNS, rounding, 1, 1)


def test_the_first_variances_follow_the_roughness_from_a_quarter_of_the_quiet_patches():
    true, found = 1 + LEVELS**2, iteration_of()
    close(found._first, np.quantile(true, 0.2) / 4 * true / np.exp(np.log(true).mean()), 0.1)
    close(found._trends[:, 0], (LEVELS - 3) / LEVELS.std())


@pytest.mark.parametrize(("rounding", "white"), [(0, 0.002), (0.5, 0.25)])
def test_every_patch_is_given_the_same_share_of_white_noise(rounding, white):
    found, variance = iteration_of(rounding), 1 + LEVELS**2
    sample = found._sample(variance, LEVELS**0, 0 * LEVELS)
    added = (sample.contrasts - found._contrasts / np.sqrt(variance)[:, None]) / found._dither
    close([sample.white, *(added[:, 0] ** 2 + rounding / variance)], white, atol=1e-9)
    close(np.exp(sample.offset) * found._unit, variance)


def test_a_round_moves_variance_and_width_by_their_scores(monkeypatch):
    found, scores, information = iteration_of(), np.zeros((300, 14)), np.tile([40.0, 100], (300, 1))
    # Against a prediction that is the same everywhere, the truth rises linearly.
    scores[:, marginal.VARIANCE], scores[:, marginal.WIDTH] = 40 * (LEVELS - 3) / 10, 100 * (LEVELS - 3) / 40
    scores[7, marginal.VARIANCE] = 999
    amplitudes = np.log(16) + 0.3 + np.sign(LEVELS - 4) / 100
    monkeypatch.setattr(
        marginal,
        "evaluate",
        lambda *_, **__: marginal.Evaluation(0, scores, 0 * LEVELS, amplitudes, information),
    )
    values = np.r_[np.zeros(4), 0.3, np.log(1.5), np.zeros(8)]
    sample = found._sample(2 * LEVELS**0, 1.2 * LEVELS**0, 0 * LEVELS)
    solution = found._round(
        sample, marginal.Fit("gaussian", values, 0, 0.1 + 0 * values, False), 2 * LEVELS**0, 1, Monitor()
    )[0]
    for each, level, rise in (solution.variance, 2 * np.exp(0.3), 0.1), (solution.width**2, 1.8**2, 0.05):
        pattern = 1 + rise * (LEVELS - 3)
        close(each, level * pattern / np.exp(np.log(pattern).mean()), 3e-3)
    assert np.flatnonzero(solution.outliers).tolist() == [7] and (solution.textured == (LEVELS > 4)).all()
    close(
        [solution.information, solution.error, solution.regressions[1][-1].bounds[0]],
        [299 * 40, 0.05, 1.8**2 / 75**0.5],
    )


def test_a_findings_function_has_the_level_of_its_mean_variance_with_the_rounding(monkeypatch):
    dem, quality = (
        source(mountains(128) / 9 + normal(128, 128), 10, 7),
        source(np.indices((128, 128))[0] // 22 + 1),
    )

    def solve(self, *_, curved):
        count = len(self._first)
        own = self._designs.variables[1].pixels.mean(axis=1)
        fit = Regression(
            ((), ((1, 2),)),
            (),
            np.array([1, 0.5]),
            np.array([0.1, 0.2]),
            np.eye(2),
            np.ones(2),
            np.ones(2),
            1.5,
        )
        values, groups = np.zeros(14), Groups(np.arange(count), np.full(count, 9.0))
        return iteration.Solution(
            marginal.Fit("gaussian", values, 0, 0.04 + values, curved),
            3 + 1.5 * own**2,
            np.full(count, 0.8),
            groups,
            None,
            None,
            ([fit], [fit]),
            2,
        )

    monkeypatch.setattr(iteration.Iteration, "solve", solve)
    dem = source(np.rint(2 * dem.values) / 2, 10, 7)
    attempt = patch_fit.try_patches(
        dem, patch_fit.NoiseRasters(others=[quality]), tries.StableMask(), NoiseOptions(every=2), Monitor()
    )
    assert attempt.finding is None
    attempt = patch_fit.try_patches(
        dem,
        patch_fit.NoiseRasters(others=[quality]),
        tries.StableMask(),
        NoiseOptions(every=2, side=7),
        Monitor(),
    )
    found, (of_variance, of_width) = attempt.finding, attempt.solution.regressions
    close([found.width, found.rounding, found.error, found.width_error], [1.6 * 70**0.5, 1 / 48, 0.03, 0.06])
    close([*found.function.values, *of_variance[0].errors], [3 + 1 / 48, 1.5, 0.3, 0.6], 0.02)
    close([of_width[0].estimates, of_width[0].bounds], np.full((2, 2), 280))
    assert found.rasters == (quality,)
    close(
        [found.components[0].range, found.total_error],
        [found.width * 8**0.5, 0.03 / (1 + 1 / 48 / found.variance)],
    )


def test_fifteen_informative_patches_make_a_group_and_r_squared_is_coxs():
    assert informative(np.array([4.2, 4.3])).tolist() == [False, True]
    level, line = (
        Regression(
            (),
            (),
            np.array(each),
            0,
            np.c_[np.ones(4), [-1, -1, 1, 1]],
            np.array([9, 9, 11, 11]),
            np.full(4, 5),
            1,
        )
        for each in ([10, 0], [10, 0.5])
    )
    close(line.r_squared(level, 2), 1 - np.exp(-0.0075), 1e-3)


def rounds_of(*changes, level=0.0, information=200.0, widening=0.0, moving=300):
    """The last solution and the rounds that chose a shape, if each round moves ln variance by these spreads."""
    own, chosen, sign = iteration_of(), [], np.resize([1, -1], 300) * (np.arange(300) < moving)
    fit = marginal.Fit("gaussian", np.zeros(14), 0, np.zeros(14), False)

    def one(sample, _, variance, rounds, monitor):
        fit.values[marginal.VARIANCE], change = level, [*changes, 0][min(rounds - 1, len(changes))]
        width = 1.5 * np.exp(sample.stretch + widening * sign * (rounds == 1))
        groups, fits = Groups(None, np.array([information])), [SimpleNamespace(scatter=2)]
        return iteration.Solution(
            fit, variance * np.exp(change * sign), width, groups, sign > 1, None, (fits, []), rounds
        ), 0 * sign

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(iteration, "choose_shape", lambda *_, curved: chosen.append(1) or fit)
        patch.setattr(marginal, "maximise", lambda *_, curved: fit)
        own._round = one
        found = own.solve(("gaussian",), Monitor(), curved=False)
    close(np.log(found.width).mean(), np.log(1.5))
    return found.rounds, found.converged, len(chosen)


def test_the_rounds_end_once_nothing_moves_and_choose_the_shape_again_if_much_did():
    assert [rounds_of(0.1, each) for each in (0.039, 0.041)] == [(2, True, 1), (3, True, 1)]
    assert [rounds_of(each, 0.02) for each in (0.22, 0.24)] == [(2, True, 1), (3, True, 2)]
    assert [rounds_of(0.3, each, -0.3) for each in (0.19, 0.21)] == [(5, True, 3), (4, True, 1)]
    assert [rounds_of(widening=each) for each in (0.07, 0.09)] == [(2, True, 1), (2, True, 2)]
    assert [rounds_of(level=each)[:2] for each in (-0.19, 0.21)] == [(2, True), (15, False)]
    assert [rounds_of(information=each)[:2] for each in (31, 33)] == [(1, False), (2, True)]


def test_the_rounds_go_on_while_a_few_patches_still_move():
    assert [rounds_of(0.1, each, moving=2)[0] for each in (0.039, 0.041)] == [2, 3]


@pytest.mark.parametrize(("gain", "steps"), [(0.23, 7), (0.24, 41)])
def test_a_climb_that_gains_little_in_six_steps_has_stalled(gain, steps, monkeypatch):
    calls, scores = [], normal(2000, 14) / 9 + np.eye(14)[marginal.VARIANCE] / 99

    def evaluate(*_):
        calls.append(1)
        return marginal.Evaluation(np.full(2000, gain * len(calls) / 2000), scores, 0, 0, 0)

    monkeypatch.setattr(marginal, "evaluate", evaluate)
    monkeypatch.setattr(marginal, "_bounded_step", lambda _, gradient, *room: gradient / 9)
    marginal.maximise(SAMPLE, "gaussian", VALUES, Monitor())
    assert len(calls) == steps


@pytest.mark.parametrize(
    ("width", "information", "error"), [(4.7, 129, 0.05), (4.8, 129, np.inf), (1, 127, np.inf)]
)
def test_a_fit_at_the_widest_width_or_of_under_two_groups_has_no_error_to_give(width, information, error):
    fit = marginal.Fit("gaussian", np.log(width) * np.eye(14)[marginal.WIDTH], 0, np.full(14, 0.1), False)
    assert (
        iteration.Solution(fit, 0, 0, Groups(None, np.array([information])), 0, 0, ([], []), 1).error == error
    )
