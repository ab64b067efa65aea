"""The shared pieces of inference, each against a slow way to the same number."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.stats import norm

from coagfrag_torch import Observations, Refinement, Sensor
from coagfrag_torch.inverse.inference.descent import Quadratic, damped_step, objective_of
from coagfrag_torch.inverse.inference.identifiability import rate_findings, rate_intervals
from coagfrag_torch.inverse.inference.noise import NoiseLaw, NoiseModel
from coagfrag_torch.inverse.inference.prediction import BLOCKS, predicted_blocks
from coagfrag_torch.inverse.inference.samples import Samples
from coagfrag_torch.inverse.inference.verdict import residual_misfits
from coagfrag_torch.processes.rates import Rate


def record(values):
    times = torch.arange(1.0, len(values) + 1, dtype=torch.float64)
    observations = Observations.measured({Sensor.value(1.0): (times, torch.tensor(values))})
    samples = Samples(observations)
    data = samples.data(observations.series, torch.nan * observations.series)
    return observations, samples, data


def test_the_leave_out_prediction_is_that_of_a_real_refit():
    draw, count = np.random.default_rng(0), 80
    matrix = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), 5)
    noise = draw.uniform(0.1, 0.3, count)
    values = 10 + np.sin(np.arange(count) / 5) + noise * draw.standard_normal(count)

    def fit(rows):
        white = matrix[rows] / noise[rows, None]
        covariance = np.linalg.inv(white.T @ white + np.eye(6) / 100)
        return covariance @ white.T @ (values / noise)[rows], covariance

    _, samples, data = record(values)
    mean, covariance = fit(np.arange(count))
    tensors = map(torch.tensor, ((matrix @ mean)[None], noise[None] ** 2, matrix.T, covariance))
    prediction = predicted_blocks(samples, data, *tensors, torch.ones(count, dtype=torch.bool))
    for block, hidden in enumerate(np.split(np.arange(count), BLOCKS)):
        mean, covariance = fit(np.setdiff1d(np.arange(count), hidden))
        missed = values[hidden] - matrix[hidden] @ mean
        variance = (matrix[hidden] @ covariance @ matrix[hidden].T).diagonal() + noise[hidden] ** 2
        held = abs(missed) <= norm.ppf(0.95) * np.sqrt(variance)
        error = np.sqrt((missed**2 - noise[hidden] ** 2).sum() / (values[hidden] ** 2).sum())
        assert float(prediction.error[0, block]) == pytest.approx(error)
        assert float(prediction.covered[0, block]) == pytest.approx(held.mean())
    assert 0 < prediction.covered.mean() < 1


def test_a_damped_step_is_that_of_ridge_regression():
    draw = np.random.default_rng(1)
    matrix, sides, z = (torch.tensor(draw.standard_normal(x)) for x in ((4, 9), (1, 9), (1, 4)))
    here = Quadratic.of(z, z @ matrix - sides, matrix[None])

    def objective(z):
        return objective_of(z, z @ matrix - sides)

    step = damped_step(here, z.new_tensor([2.0]), objective, 1)
    stacked = np.vstack([matrix.T, np.eye(4), np.sqrt(2) * np.eye(4)])
    best = np.linalg.lstsq(
        stacked, np.r_[sides[0], np.zeros(4), np.sqrt(2) * z[0].numpy()], rcond=None
    )[0]
    np.testing.assert_allclose(step.z[0], best)

    def squares(x):
        return ((x @ matrix.numpy() - sides[0].numpy()) ** 2).sum() + x @ x

    assert float(step.gained) == pytest.approx(squares(z[0].numpy()) - squares(best))


def test_the_noise_law_is_that_of_maximum_likelihood():
    draw, signal = np.random.default_rng(2), np.geomspace(0.1, 30, 400)
    residual = np.hypot(0.05 * signal, 0.1) * draw.standard_normal(400)
    observations, samples, data = record(signal + residual)
    model, law = NoiseModel(observations, samples, Refinement()), None
    for _ in range(10):
        law = model.estimate(data, torch.tensor(signal)[None], 0 * data.values, law, 0.2)

    def cost(logs):  # a fit that takes a fifth of the freedom leaves residuals too small
        spread = np.hypot(np.exp(logs[0]) * signal, np.exp(logs[1]))
        return -norm(0, spread).logpdf(residual / np.sqrt(0.8)).sum()

    np.testing.assert_allclose(
        model.levels(law)[0, 0], np.exp(minimize(cost, [-3, -2]).x), rtol=1e-3
    )


def test_whitening_inverts_the_covariance_of_correlated_noise():
    observations, samples, data = record(np.linspace(1, 2, 7))
    spreads, steps = np.linspace(0.5, 1.1, 7), np.arange(7)
    covariance = np.outer(spreads, spreads) * 0.6 ** abs(steps[:, None] - steps)
    law = NoiseLaw(torch.ones(1, 2), torch.tensor([[0.6]], dtype=torch.float64))
    rows, volume = NoiseModel(observations, samples, Refinement()).whiten(
        torch.eye(7, dtype=torch.float64)[None], data, torch.tensor(spreads**2)[None], law
    )
    np.testing.assert_allclose(rows[0] @ rows[0].T, np.linalg.inv(covariance), atol=1e-12)
    assert float(volume) == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_a_steady_offset_is_a_systematic_misfit_of_its_size():
    _, samples, data = record(np.full(101, 2.0))
    misfits = residual_misfits(
        samples, data, data.values - 0.1, 0 * data.values, torch.full_like(data.values, 0.0025)
    )
    assert float(misfits.chi_square) == pytest.approx(4.0)
    assert float(misfits.systematic) == pytest.approx(0.05 * (100 / 101) ** 0.5, rel=1e-3)


def test_an_interval_of_a_rate_holds_the_middle_90_percent():
    rate = Rate("rate", 2.0, 0.5)
    z, covariance = torch.tensor([[0.4]]).double(), torch.tensor([[[0.09]]]).double()
    ends = norm(0.4, 0.3).ppf([0.5, 0.05, 0.95])
    np.testing.assert_allclose(
        rate_intervals([rate], z, covariance)[0, 0], 2 * np.exp(ends / 2), rtol=1e-6
    )
    linear = [replace(rate, linear=True)]
    np.testing.assert_allclose(rate_intervals(linear, z, covariance)[0, 0], 2 + ends / 2, rtol=1e-6)


@pytest.mark.parametrize("power", [-3, 4])
@pytest.mark.parametrize(("effect", "error", "seen"), [(0.01, 0.01, False), (0.1, 0.01, True)])
def test_a_rate_that_fades_is_open_on_the_side_where_its_exact_posterior_is(
    power, effect, error, seen
):
    """The data measure its effect, value**power, with a Gaussian error."""
    rate = Rate("size", 1e-3 ** (1 / power), 1.2, fades=(0.04 ** (1 / power), power))
    grid = torch.linspace(-6, 6, 24001, dtype=torch.float64)
    effects = rate.value(grid) ** power
    density = (-(grid**2 + ((effects - effect) / error) ** 2) / 2).exp()
    shares = density.cumsum(0) / density.sum()
    exact = rate.value(grid[torch.searchsorted(shares, torch.tensor([0.05, 0.95]))])

    top = density.argmax()
    z, slope = grid[top].reshape(1), effects[top] * power * rate.width / error
    covariance = (1 / (1 + slope**2)).reshape(1, 1)
    _, *ends = rate_intervals([rate], z[None], covariance[None])[0, 0]
    far = int(power < 0)
    assert float(ends[far]) == pytest.approx(float(exact[far]), rel=0.02 if seen else 0.2)
    verdict = rate_findings([rate], z, covariance)["size"].verdict
    assert verdict == ("fixed" if seen else "not fixed")
