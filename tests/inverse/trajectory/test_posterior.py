"""About any point the fit is a linear Gaussian problem, whose answers are a few lines of NumPy."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear
from scipy.stats import multivariate_normal

from coagfrag_torch import Chamber, Noise, reconstruct
from coagfrag_torch.calibration.sites import site_of
from coagfrag_torch.inverse.trajectory.cavity_prior import CavityPrior
from coagfrag_torch.inverse.trajectory.estimator import Estimator
from coagfrag_torch.inverse.trajectory.ladder import Candidate, averaged, pinning
from coagfrag_torch.inverse.trajectory.outcomes import outcomes_of
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.inverse.trajectory.unknowns import factor_name, nudged
from coagfrag_torch.processes.physics import Rung

MEAN = torch.tensor([0.5, -0.7], dtype=torch.float64)
COVARIANCE = torch.tensor([[0.04, 0.01], [0.01, 0.09]], dtype=torch.float64)


def linear_problem(estimator, point, jacobian):
    """y = J x + noise: J, y, the noise's variances, and the prior's standard deviations."""
    data = estimator.data.values - point.values + point.x @ jacobian
    spreads = estimator.unknowns.spreads(point.amplitudes)
    return jacobian.T.numpy(), data[0].numpy(), point.variance[0].numpy(), spreads.numpy()


def closed_form(jacobian, data, variances, mean, covariance):
    """In the space of the data, which the fit never uses."""
    marginal = jacobian @ covariance @ jacobian.T + np.diag(variances)
    gain = np.linalg.solve(marginal, jacobian @ covariance).T
    evidence = multivariate_normal(jacobian @ mean, marginal).logpdf(data)
    return (
        mean + gain @ (data - jacobian @ mean),
        covariance - gain @ jacobian @ covariance,
        evidence,
    )


def without_bounds(estimator, message=None):
    conventions = replace(estimator.setting.conventions, background=None)
    setting = replace(estimator.setting, conventions=conventions, message=message)
    return Estimator(setting, estimator.samples, estimator.data)


@pytest.fixture(scope="module")
def free(fitted):
    """An estimator with no one-sided unknown, a point off its minimum, and the Jacobian there."""
    estimator = without_bounds(fitted[0])
    point = replace(estimator.fit().point)
    point = replace(estimator.begin(0.9 * point.x), variance=point.variance)
    return estimator, point, estimator.jacobian(point)


def test_posterior_and_evidence_are_those_of_the_closed_form(free):
    estimator, point, jacobian = free
    amplitudes = point.amplitudes | {"process noise": 0.03, "field f0": 0.5}
    point = replace(point, amplitudes=amplitudes)
    *problem, spreads = linear_problem(estimator, point, jacobian)
    mean, covariance, evidence = closed_form(*problem, 0 * spreads, np.diag(spreads**2))
    posterior = estimator.posterior(point, jacobian)
    np.testing.assert_allclose(posterior.x[0], mean, atol=1e-7)
    np.testing.assert_allclose(posterior.covariance, covariance, atol=1e-8)
    np.testing.assert_allclose(posterior.used, 1 - covariance.diagonal() / spreads**2, atol=1e-6)
    np.testing.assert_allclose(
        posterior.fitted[0] - estimator.data.values[0], problem[0] @ mean - problem[1], atol=1e-4
    )
    surprise = estimator.unknowns.surprise(amplitudes)
    assert posterior.score - surprise == pytest.approx(-2 * evidence, abs=1e-5)


def test_the_log_evidence_of_a_result_is_that_of_the_closed_form(fitted, pure_loss, scans):
    estimator = without_bounds(fitted[0])
    estimate = estimator.fit()
    point = estimate.point
    *problem, spreads = linear_problem(estimator, point, estimator.jacobian(point))
    evidence = closed_form(*problem, 0 * spreads, np.diag(spreads**2))[2]
    evidence -= estimator.unknowns.surprise(point.amplitudes) / 2
    assert float(outcomes_of(estimator, estimate)["log_evidence"]) == pytest.approx(
        evidence, abs=0.1
    )
    reported = reconstruct(pure_loss, scans()).log_evidence
    assert reported == pytest.approx(float(outcomes_of(*fitted)["log_evidence"]), abs=1e-3)


def test_the_evidence_pays_for_an_amplitude_that_leaves_its_prior(free, monkeypatch):
    estimator, point, jacobian = free
    point = replace(point, amplitudes=point.amplitudes | {"field f0": 0.5})
    before, block = (
        estimator.posterior(point, jacobian).score,
        estimator.unknowns.blocks["field f0"],
    )
    weighted = block._replace(amplitude=block.amplitude._replace(weight=3))
    monkeypatch.setitem(estimator.unknowns.blocks, "field f0", weighted)

    def three_values_of_size_one(spread):
        return -6 * multivariate_normal(0, spread**2).logpdf(1.0)

    expected = three_values_of_size_one(0.5) - three_values_of_size_one(1.0)
    assert estimator.posterior(point, jacobian).score - before == pytest.approx(expected)


def test_renewed_amplitudes_maximise_the_evidence(free, monkeypatch):
    estimator, point, jacobian = free
    block = estimator.unknowns.blocks["field f0"]
    wide = block._replace(amplitude=block.amplitude._replace(least=1e-3, weight=2))
    monkeypatch.setitem(estimator.unknowns.blocks, "field f0", wide)
    for _ in range(40):
        renewed = estimator._renewed(point, estimator.posterior(point, jacobian))
        point = replace(point, amplitudes=renewed.amplitudes)

    def score(factor):
        amplitudes = point.amplitudes | {"field f0": factor * point.amplitudes["field f0"]}
        return estimator.posterior(replace(point, amplitudes=amplitudes), jacobian).score

    assert score(1.0) < min(score(0.98), score(1.02))


def with_cavity_prior(estimator):
    rates = estimator.setting.rates
    return without_bounds(estimator, CavityPrior(rates, MEAN, COVARIANCE).message(rates))


def test_a_cavity_prior_takes_the_place_of_the_rates_prior(free):
    estimator, point, jacobian = free
    *problem, spreads = linear_problem(estimator, point, jacobian)
    places = estimator.unknowns.rate_places()
    mean, covariance = 0 * spreads, np.diag(spreads**2)
    mean[places], covariance[np.ix_(places, places)] = MEAN, COVARIANCE
    mean, covariance, _ = closed_form(*problem, mean, covariance)
    posterior = with_cavity_prior(estimator).posterior(point, jacobian)
    np.testing.assert_allclose(posterior.x[0], mean, atol=1e-7)
    np.testing.assert_allclose(posterior.covariance, covariance, atol=1e-8)


def test_a_site_is_the_likelihood_of_the_rates_whatever_the_cavity_prior(free):
    estimator, point, jacobian = free
    matrix, data, variances, spreads = linear_problem(estimator, point, jacobian)
    places = estimator.unknowns.rate_places()
    others = matrix * spreads
    others[:, places] = 0
    weighted = np.linalg.solve(others @ others.T + np.diag(variances), matrix[:, places]).T
    cases = ((estimator, None), (with_cavity_prior(estimator), (MEAN, COVARIANCE)))
    for fit, cavity in cases:
        precision, shift = site_of(fit.posterior(point, jacobian), torch.tensor(places), cavity)
        np.testing.assert_allclose(precision, weighted @ matrix[:, places], rtol=1e-6)
        np.testing.assert_allclose(shift, weighted @ data, rtol=1e-6)


def test_a_one_sided_unknown_stops_where_bounded_least_squares_does(fitted):
    estimator, estimate = fitted
    lowered = estimator.data.values * (1 - 0.3 * (estimator.samples.sensor == 0))
    estimator = Estimator(
        estimator.setting, estimator.samples, replace(estimator.data, values=lowered)
    )
    x = estimate.point.x.clone()
    (place,) = estimator.unknowns.places(lambda block: block.one_sided)
    x[0, place] = 0.01
    point = replace(estimator.begin(x), variance=estimate.point.variance)
    jacobian = estimator.jacobian(point)
    matrix, data, variances, spreads = linear_problem(estimator, point, jacobian)
    lower = np.where(np.arange(len(spreads)) == place, 0.0, -np.inf)
    stacked = np.vstack([matrix / np.sqrt(variances)[:, None], block_diag(*(1 / spreads))])
    sides = np.r_[data / np.sqrt(variances), 0 * spreads]
    bounded = lsq_linear(stacked, sides, (lower, np.inf), "bvls")
    assert bounded.active_mask[place] == -1
    np.testing.assert_allclose(estimator.posterior(point, jacobian).x[0], bounded.x, atol=1e-6)


def test_a_deviation_is_the_spread_over_draws_from_the_covariance(free):
    estimator = free[0]
    trajectory = Trajectory.of(estimator, estimator.fit())
    extended, late = trajectory.extended(1500.0), torch.tensor([1500.0], dtype=torch.float64)
    weights = extended.unknowns.mesh.sizes
    stated = trajectory.measured(late, lambda f, seen: (f @ weights)[..., None], as_seen=False)
    normal = torch.randn(1500, extended.unknowns.count, generator=torch.Generator().manual_seed(0))
    # Draws that are shrunk stay within the linear model.
    x = extended.run.x + 1e-3 * normal.double() @ torch.linalg.cholesky(extended.covariance).T
    rows = extended.dynamics.run(x, like=extended.run).rows
    drawn = extended.dynamics.sampler(late) @ rows @ weights
    assert stated.deviations.flatten().tolist() == pytest.approx(
        [1e3 * float(drawn.std())] * 2, rel=0.06
    )
    one = extended.measured(nudged(extended.run.x)[:, :1]).deviations[0, 0]
    assert one == pytest.approx(math.sqrt(extended.covariance[0, 0]), rel=1e-6)


def test_draws_of_the_noise_scatter_as_the_linear_model_says(pure_loss, scans):
    clean = scans()
    clean = replace(clean, values=clean.values[:1] * torch.exp(-1e-3 * clean.times)[:, None])
    result = reconstruct(pure_loss, clean, noise=Noise(0.05, realizations=300))
    trajectory = result.trajectory
    place, _ = trajectory.unknowns.rate_places()
    z = result.usable("unknowns")[:, place]
    assert float(z.mean()) == pytest.approx(0.0, abs=0.03)  # the truth is the prior's centre
    # The simplest estimate: a line through the logarithm of each draw's total.
    draws = Noise(0.05, realizations=300).apply(clean.observations()).series
    slopes = np.polyfit(clean.times, draws.log().mean(1).T, 1)[0]
    assert np.corrcoef(z, slopes[result.converged])[0, 1] < -0.8
    assert 5e-4 * float(z.std()) == pytest.approx(slopes.std(), rel=0.2)
    assert z.std() < trajectory.covariance[place, place].sqrt()


def test_past_the_record_the_random_functions_have_their_prior(free):
    trajectory = Trajectory.of(free[0], free[0].fit())
    extended = trajectory.extended(1500.0)
    unseen = extended.unknowns.setting.physics.process_noise.unseen
    last = extended.unknowns.at["process noise"].stop - 1
    assert trajectory.amplitudes["process noise"] < unseen
    assert float(extended.covariance[last, last]) == pytest.approx(unseen**2)


def test_the_factors_of_heavy_tails_maximise_the_evidence(free, monkeypatch):
    estimator, point, jacobian = free
    block = estimator.unknowns.blocks["process noise"]
    heavy = block._replace(amplitude=block.amplitude._replace(tails=3, least=0.01, most=0.02))
    monkeypatch.setitem(estimator.unknowns.blocks, "process noise", heavy)
    jumped = estimator.data.values * (1 + 1.0 * (estimator.samples.times > 600))
    monkeypatch.setattr(estimator, "data", replace(estimator.data, values=jumped))
    for _ in range(40):
        renewed = estimator._renewed(point, estimator.posterior(point, jacobian)).amplitudes
        noise = {name: x for name, x in renewed.items() if name.startswith("process noise")}
        point = replace(point, amplitudes=point.amplitudes | noise)
    factors = estimator.unknowns.factors("process noise", point.amplitudes)
    assert factors.argmax() == 2 and factors[2] > 3 * factors[0]

    def score(change):
        amplitudes = point.amplitudes | {
            factor_name("process noise", 2): change * float(factors[2])
        }
        return estimator.posterior(replace(point, amplitudes=amplitudes), jacobian).score

    assert score(1.0) < min(score(0.98), score(1.02))


def test_intervals_allow_for_a_rate_that_the_evidence_switched_off(build, scans):
    estimator = build(Chamber(), scans())
    point, posterior = (estimate := estimator.fit()).point, estimate.posterior
    wider = estimator.unknowns.blocks["rate outside_air"].amplitude.unseen
    assert point.amplitudes["rate outside_air"] < wider
    freed = replace(point, amplitudes=point.amplitudes | {"rate outside_air": wider})
    torch.testing.assert_close(
        posterior.covariance, estimator.posterior(freed, posterior.jacobian).covariance
    )


def test_a_rung_has_the_evidence_of_its_narrower_prior(free):
    estimator, point, jacobian = free
    *problem, spreads = linear_problem(estimator, point, jacobian)
    place, mean = estimator.unknowns.rate_places()[1], 0 * spreads
    mean[place], spreads[place] = -0.8, 0.02
    pinned = without_bounds(estimator, pinning(estimator, Rung("", (), (("slope", -0.8),))))
    score = pinned.posterior(point, jacobian).score - estimator.unknowns.surprise(point.amplitudes)
    assert score == pytest.approx(
        -2 * closed_form(*problem, mean, np.diag(spreads**2))[2], abs=1e-4
    )


def test_models_are_averaged_by_their_evidence(fitted):
    estimator, estimate = fitted
    moved = estimator.begin(estimate.point.x + 0.1)
    other = Candidate(2 * math.log(3), estimator, replace(estimate, point=moved))
    mixed = averaged([other, Candidate(0.0, estimator, estimate)]).estimate
    assert mixed.point is estimate.point
    torch.testing.assert_close(
        mixed.posterior.covariance, estimate.posterior.covariance + 0.1**2 / 4
    )
