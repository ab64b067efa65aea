"""Pooling over runs, against one joint solve for the coefficients and every run's departure."""

import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from coagfrag_torch.calibration import hierarchy
from coagfrag_torch.calibration.hierarchy import Expected, Gaussian, Likelihoods, _Sampler, pooled
from coagfrag_torch.calibration.sites import weight_of_hardly_seen

RUNS, RATES = 5, 2
DRAW = np.random.default_rng(0)
ROWS = np.c_[np.ones(RUNS), np.linspace(-1, 1, RUNS)]
SEEN = DRAW.standard_normal((RUNS, RATES))
NOISE = np.stack([np.cov(DRAW.standard_normal((RATES, 6))) / 10 for _ in range(RUNS)])
DESIGN = np.kron(ROWS, np.eye(RATES))


def sampler(spreads=(0.2, 0.4)):
    precision = np.linalg.inv(NOISE)
    likelihoods = Likelihoods(precision, (precision @ SEEN[..., None])[..., 0])
    expected = Expected(np.array(spreads), np.array([[0.5, 2.0]]), np.array([True, False]))
    return _Sampler(likelihoods, ROWS, expected)


def joint(state):
    """The covariance of the runs' z, and of what was seen of them."""
    of_runs = DESIGN * state.variances @ DESIGN.T + np.diag(np.tile(state.spreads**2, RUNS))
    return of_runs, of_runs + block_diag(*NOISE)


def test_the_coefficients_are_those_of_the_joint_solve():
    state = sampler()
    gain = np.linalg.solve(joint(state)[1], DESIGN * state.variances).T
    mean, covariance = state.gaussians()[0]
    np.testing.assert_allclose(mean, gain @ SEEN.ravel())
    np.testing.assert_allclose(
        covariance, np.diag(state.variances) - gain @ DESIGN * state.variances, atol=1e-12
    )


def test_a_cavity_prior_is_the_joint_solve_without_that_run():
    state = sampler()
    (of_runs, of_seen), (means, covariances) = joint(state), state.gaussians()[1]
    for run in range(RUNS):
        here = np.arange(RUNS * RATES) // RATES == run
        gain = np.linalg.solve(of_seen[~here][:, ~here], of_runs[~here][:, here]).T
        np.testing.assert_allclose(means[run], gain @ SEEN.ravel()[~here])
        left = of_runs[here][:, here] - gain @ of_runs[~here][:, here]
        np.testing.assert_allclose(covariances[run], left, atol=1e-12)


def test_the_odds_of_two_spreads_are_those_of_the_joint_density():
    states = sampler(), sampler((0.7, 0.1))
    ours = [x.evidence(x.spreads, x.scales).summed().log(x.variances) for x in states]
    exact = [multivariate_normal(cov=joint(x)[1]).logpdf(SEEN.ravel()) for x in states]
    assert ours[0] - ours[1] == pytest.approx(exact[0] - exact[1])


def test_a_mixture_has_the_variance_within_and_between_its_parts():
    parts = [Gaussian(np.array([mean]), np.array([[size]])) for mean, size in ((0, 1), (4, 3))]
    mean, covariance = Gaussian.mixed(parts)
    assert (mean.item(), covariance.item()) == (2, 2 + 4)


def test_an_effect_has_the_interval_of_the_model_in_which_it_is_present():
    state, present = sampler(), sampler().gaussians()[0]
    state.variances[2] = 1e-12
    mean, variance = state.if_present()[:, 0]
    assert (mean, variance) == pytest.approx((present.mean[2], present.covariance[2, 2]))


def summed_over_the_grid(state):
    """ln of the evidence, from the joint density at every choice of spreads and effects."""
    spreads = list(zip(hierarchy._SPREAD_GRID, hierarchy._SPREAD_ODDS, strict=True))
    effects = list(zip(hierarchy._EFFECT_GRID, hierarchy._EFFECT_ODDS, strict=True))
    outlying = np.where(state.scales > 1, state.scales * state.usual, 0.0)
    logs = []
    for choice in itertools.product(spreads, spreads, effects, effects):
        factors, odds = np.transpose(choice)
        variances = np.r_[1.0, 1.0, (state.effects[0] * factors[2:]) ** 2]
        departures = (outlying + state.usual * factors[:2]).ravel() ** 2
        covariance = DESIGN * variances @ DESIGN.T + np.diag(departures) + block_diag(*NOISE)
        logs.append(multivariate_normal(cov=covariance).logpdf(SEEN.ravel()) + odds.sum())
    return logsumexp(logs)


def test_the_odds_of_an_outlying_run_are_those_of_the_sum_over_all_spreads_and_effects():
    without, with_one = sampler((0.05, 0.1)), sampler((0.05, 0.1))
    with_one.with_worst_run_outlying(np.array([True, True]))
    exact = summed_over_the_grid(with_one) - summed_over_the_grid(without)
    # The estimate takes the choices one at a time, so it is not exact. It only picks a start.
    assert with_one.climb() - without.climb() == pytest.approx(exact, abs=np.log(1.5))


@pytest.mark.parametrize("bad", [0, 5])
def test_a_bad_run_at_an_end_does_not_hide_an_effect(bad):
    rows = np.c_[np.ones(6), np.linspace(-0.7, 0.7, 6)]
    values = rows[:, 1:] + 0.01 * np.array([[1], [-1], [0], [1], [-1], [0]])
    values[bad] = -values[bad]
    likelihoods = Likelihoods(np.full((6, 1, 1), 1e5), 1e5 * values)
    expected = Expected(np.array([0.15]), np.array([[0.7]]), np.array([True]))
    pool = pooled(likelihoods, rows, expected)
    assert np.flatnonzero(pool.outlying_runs > 0.5).tolist() == [bad]
    assert pool.coefficients.mean[1] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("runs", [1, 4, 10, 11, 50])
def test_runs_count_for_hardly_seen_rates_as_if_they_shared_a_tenth_of_their_error(runs):
    covariance = 0.9 * np.eye(runs) + 0.1
    precision_of_their_mean = np.linalg.inv(covariance).sum()
    assert runs * weight_of_hardly_seen(runs) == pytest.approx(precision_of_their_mean)
