import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from dem_uncertainty.core.noise import covariance, marginal, prior
from dem_uncertainty.core.noise.groups import HOMOGENEITY, cells, label_groups
from dem_uncertainty.core.noise.likelihood import AMPLITUDE, Diagonalised
from dem_uncertainty.core.noise.prior import amplitude_variance
from dem_uncertainty.core.noise.regression import robust_fit
from dem_uncertainty.core.runtime.monitor import Monitor
from support import direct_likelihood as direct

TURN = direct.BASIS.T @ np.hstack(covariance.bases())


def dense(blocks):
    return TURN @ linalg.block_diag(*(np.squeeze(each) for each in blocks)) @ TURN.T


def fbm_blocks(hurst, aspect):
    """The estimator's fBm, scaled to the direct version's amplitude."""
    blocks = covariance.terrain_blocks(np.array([hurst]), aspect, 1, 0, 0)
    scale = np.trace(np.linalg.solve(direct.fbm(hurst, aspect), dense(blocks))) / 118
    return [each / scale for each in blocks]


@given(st.floats(0.15, 0.85), st.floats(0.5, 2))
def test_unsmoothed_terrain_is_fractional_brownian_motion(hurst, aspect):
    ratios = linalg.eigvalsh(dense(fbm_blocks(hurst, aspect)), direct.fbm(hurst, aspect))
    np.testing.assert_allclose(ratios, 1, atol=0.02)


@given(
    st.floats(0.15, 0.9),
    st.sampled_from(["gaussian", "exponential"]),
    st.floats(0.3, 2.5),
    st.floats(0.5, 2),
    st.integers(0, 60),
)
def test_likelihood_equals_a_direct_cholesky_factorisation(hurst, shape, width, aspect, node):
    patches = np.random.default_rng(node).normal(size=(3, 11, 11)).cumsum(axis=1)
    terrain = fbm_blocks(hurst, aspect)
    model = Diagonalised(terrain, covariance.noise_blocks(shape, width, aspect, 2.0, 0.1))
    found = model.log_likelihood(model.project(covariance.contrasts(patches)))[0, :, node]
    total = AMPLITUDE[node] * dense(terrain) + 2 * direct.noise(shape, width, aspect) + 0.1 * np.eye(118)
    np.testing.assert_allclose(found, direct.log_likelihood(patches, total), rtol=1e-7, atol=1e-6)


def test_fisher_information_equals_the_trace_formula():
    terrain, noise = fbm_blocks(0.6, 0.7), covariance.noise_blocks("gaussian", 0.8, 0.7, 1, 0)
    rougher, wider = fbm_blocks(0.4, 0.7), covariance.noise_blocks("gaussian", 1.2, 0.7, 1, 0)
    found = Diagonalised(terrain, noise, [rougher], [noise, wider]).information()[0, 20]
    a, own = AMPLITUDE[20], direct.noise("gaussian", 0.8, 0.7)
    changes = [a * dense(terrain), a * dense(rougher), own, direct.noise("gaussian", 1.2, 0.7)]
    np.testing.assert_allclose(found, direct.fisher(changes[0] + own, changes), rtol=1e-6)


def sample_of(patches):
    rng, count = np.random.default_rng(0), len(patches)
    stretch, (departure, offset, trend) = 0.2 * (np.arange(count) % 2), rng.normal(size=(3, count))
    return marginal.Sample(
        covariance.contrasts(patches), stretch, departure, offset, trend[:, None], 0.01, 1.0
    )


def test_scores_are_the_derivatives_of_the_marginal_likelihood():
    sample = sample_of(np.random.default_rng(1).normal(size=(20, 11, 11)).cumsum(axis=1).cumsum(axis=2))
    values = marginal.limits("exponential", 1)[0] + 0.113
    values[marginal.HURST] += 0.007  # The spectra are tabulated in H, with a slight kink at each entry.
    here = marginal.evaluate(sample, "exponential", values, Monitor())
    for number, step in enumerate(1e-5 * np.eye(len(values))):
        there = marginal.evaluate(sample, "exponential", values + step, Monitor())
        slope = (there.log_likelihood - here.log_likelihood) / 1e-5
        np.testing.assert_allclose(here.scores[:, number], slope, rtol=0.01, atol=0.02)


def test_pure_white_noise_has_the_papers_homogeneity_index():
    sample = sample_of(np.random.default_rng(2).normal(size=(20, 11, 11)))
    values = marginal.limits("nugget", 1)[0]
    values[marginal.PRIOR :][:4] = -7, -2, -7, -2
    information = marginal.evaluate(sample, "nugget", values, Monitor(), bounds=True).information[:, 0]
    np.testing.assert_allclose(information**-0.5, np.sqrt(2 / 118), rtol=0.04)


def test_hurst_is_interpolated_from_textured_neighbours_and_never_from_the_patch_itself():
    positions = np.indices((20, 20)).reshape(2, -1).T
    own, textured = np.where(positions[:, 0] < 10, -1.0, 1.0), positions[:, 1] % 2 == 0
    own[~textured], own[0] = 99, 3
    found = prior.interpolate_hurst(positions, own, textured) + own[textured].mean()
    np.testing.assert_allclose(found[[0, 71, 391]], [-1, -1, 1])


@given(st.integers(0, 1000))
def test_every_group_is_homogeneous_and_rough_patches_join_too(seed):
    rng = np.random.default_rng(seed)
    information, stack = np.exp(rng.uniform(-3, 4, 600)), rng.integers(0, 4, 600)
    alike = cells(stack[:, None] * 1.0)
    labels = label_groups(alike, information)
    assert sorted(np.concatenate(alike)) == list(range(600))
    assert np.mean([np.ptp(stack[labels == k]) == 0 for k in range(labels.max() + 1)]) > 0.75
    assert (np.bincount(labels + 1, information)[1:] ** -0.5 < HOMOGENEITY).all()
    assert information[labels == -1].sum() <= HOMOGENEITY**-2 and (labels[information < 4] >= 0).mean() > 0.8


def test_regression_ignores_blunders_and_gives_the_textbook_errors():
    rng = np.random.default_rng(3)
    design = np.column_stack([np.ones(2000), rng.uniform(0, 1, 2000)])
    truth = design @ [1, 25]
    estimates = truth * (1 + 0.1 * rng.normal(size=2000))
    estimates[::50] *= 10
    coefficients, errors, _ = robust_fit(design, estimates, 0.1 * truth, design[:2])
    weighted = design / (0.1 * truth[:, None])
    assert coefficients == pytest.approx([1, 25], rel=0.04)
    assert errors == pytest.approx(np.sqrt(np.diag(np.linalg.inv(weighted.T @ weighted))), rel=0.2)


def test_regression_never_predicts_a_negative_variance():
    design = np.column_stack([np.ones(100), np.linspace(1, 2, 100)])
    extremes = np.array([[1, 0.0], [1, 2.0]])
    coefficients, *_ = robust_fit(design, design @ [-3, 4], np.full(100, 0.3), extremes)
    assert (extremes @ coefficients > 0).all()
    assert coefficients[1] > 1


def test_the_priors_variance_is_that_of_draws_from_its_mixture():
    rng, share = np.random.default_rng(0), 0.3
    draws = np.where(rng.random(400_000) < share, rng.normal(1, 0.4, 400_000), rng.normal(-0.5, 1.7, 400_000))
    values = np.array([1, np.log(0.4), -0.5, np.log(1.7), np.log(share / (1 - share))])
    assert amplitude_variance(values) == pytest.approx(draws.var(), rel=0.01)
