import pytest
import torch
from coagfrag_torch.forward.discretisation import choose_discretisation

from coagfrag_torch import (
    Model,
    Noise,
    Notice,
    Observations,
    Refinement,
    Solver,
    Truth,
    evolve,
    reconstruct,
    simulate,
)
from coagfrag_torch.data.synthetic import PROFILES, Sampling, simulate_as_printed
from coagfrag_torch.inverse.fit.forward_map import ForwardMap, profile_nodes
from coagfrag_torch.inverse.fit.gauss_newton import GaussNewton
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.studies.accuracy import covered_share, median_error


def refine(observations, model=None, noise=None, **settings):
    solver = Solver(minimizer="banded", refinement=Refinement(**settings))
    return reconstruct(model or Model(), observations, solver, noise=noise or Noise(0.05))


def test_the_jacobian_matches_autograd():
    def bell(v):
        return torch.exp(-((v - 0.8) ** 2) / 0.1)

    times = torch.linspace(0.01, 0.5, 20, dtype=torch.float64)
    forward = ForwardMap(Model(), choose_discretisation(Model(), bell), times)
    density = bell(profile_nodes())[None].requires_grad_()
    direction = torch.rand(3, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    (expected,) = torch.autograd.grad((forward(density)[0] * direction).sum(), density)
    found = torch.einsum("bcnt,ct->bn", forward.jacobian(density.detach()), direction)
    assert (found - expected).norm() < 0.005 * expected.norm()


@pytest.mark.parametrize(
    ("name", "targets"),
    [
        ("sine", (0.045, 0.052)),
        ("gaussian", (0.025, 0.036)),
        ("block", (0.25, 0.27)),
        ("beta", (0.018, 0.030)),
    ],
)
def test_the_defaults_meet_their_targets_on_the_reference_data(reference, name, targets):
    observations, truth = reference(name)
    for level, target in zip((0.05, 0.1), targets, strict=True):
        result = refine(observations, noise=Noise(level, realizations=12))
        assert (result.status, result.explains_data, result.notices) == ("converged", True, ())
        assert median_error(result, truth) <= target
        assert result.densities.min() >= 0
        assert (result.each["edges"].double().mean() > 0.5) == (name == "block")


def test_both_kinds_of_noise_are_estimated(gaussian):
    result = refine(gaussian, noise=Noise(0.08, 0.004, realizations=8))
    relative, absolute = result.each["noise"].median(0).values.T
    torch.testing.assert_close(relative, torch.full_like(relative, 0.08 / 3**0.5), rtol=0.2, atol=0)
    # psi_0 never comes near zero, where an additive part would show.
    expected = 0.004 * gaussian.peaks.flatten()
    torch.testing.assert_close(absolute[::2], expected[::2], rtol=0.5, atol=0)


def test_the_user_can_override_the_noise_and_the_prior(gaussian):
    levels = [0.03, 0.04, 0.05]
    result = refine(gaussian, relative_noise=levels, absolute_noise=0, prior="edges", jumps=4)
    assert result.each["noise"][0].flatten().tolist() == pytest.approx([0.03, 0, 0.04, 0, 0.05, 0])
    assert result.each["edges"].all()
    assert result.each["prior_scale"].tolist() == pytest.approx([4])


def test_stated_deviations_weigh_the_samples(gaussian, gaussian_truth):
    stated = 0.01 * gaussian.series.abs() + 1e-4
    stated[..., ::2] *= 40
    normal = torch.randn(8, 3, len(gaussian.times), generator=torch.Generator().manual_seed(0))
    series = gaussian.series + stated * normal
    told, untold = (
        reconstruct(Model(), Observations(gaussian.times, series, x), drop_spikes=False)
        for x in (stated, None)
    )
    assert float(told.each["chi_square"].median()) == pytest.approx(1, abs=0.15)
    assert median_error(told, gaussian_truth) < 0.5 * median_error(untold, gaussian_truth)


def test_moments_and_band_hold_the_truth(refined, gaussian_truth):
    for name, exact in {"number": 1.0, "mass": 0.7, "mean_size": 0.7}.items():
        value, lower, upper = refined.moments[name]
        assert lower < value < upper < 1.1 * lower
        assert abs(value - exact) < upper - lower
    assert (refined.lower <= refined.initial_density).all()
    assert (refined.initial_density <= refined.upper).all()
    assert covered_share(refined, gaussian_truth) > 0.6


def test_the_forecast_runs_past_the_length_and_the_horizon(refined):
    exact = evolve(Model(), PROFILES["gaussian"], [1.5])
    assert exact.sizes[-1] > 10
    gap = refined.density(1.5, exact.sizes) - exact.density[0]
    assert gap.abs().max() < 0.01 * exact.density.max()


@pytest.mark.parametrize("wrong", [{"coagulation": "3 * (v + w)"}, {"drift": 0}], ids=str)
def test_a_wrong_model_is_warned_of_and_widens_the_band(gaussian, refined, wrong):
    with pytest.warns(Notice, match="does not explain the data"):
        result = refine(gaussian, Model(**wrong))
    assert result.explains_data is False
    assert result.each["deviation"].mean() > 2 * refined.each["deviation"].mean()


@pytest.mark.parametrize(("profile", "level"), [("beta", 0.05), ("block", 0.05), ("block", 0.01)])
def test_the_error_of_the_printed_scheme_does_not_become_spikes(profile, level):
    model = Model(loss="printed")
    observations, truth, _ = simulate_as_printed(model, profile, Sampling())
    result = refine(observations, model, Noise(level, realizations=16))
    assert median_error(result, truth) <= 1.1 * median_error(result.carleman, truth)


def test_a_population_too_dense_for_picard_is_refined_from_zero():
    profile = f"30 * {PROFILES['gaussian']}"
    with pytest.warns(Notice, match="started from zero"):
        result = refine(simulate(Model(), profile), noise=Noise(0.05, realizations=3))
    assert result.explains_data
    assert median_error(result, Truth.sampled(Model(), profile)) < 0.05


def test_a_fit_from_zero_does_not_stop_on_a_flat_stretch():
    # This draw slows at an error of 0.44, enough to meet the ordinary stopping rule.
    profile = Coefficient.define("profile", f"100 * {PROFILES['gaussian']}")
    problem = ScaledProblem.of(Model(), simulate(Model(), profile), Noise(0.05, seed=6))
    bell = profile.rescaled(problem.scales.size, 1 / problem.scales.density)

    # A whole run spends most of its time on finding this grid.
    fit = GaussNewton(problem, Refinement(), choose_discretisation(problem.model, bell))
    series, truth = problem.series(0, 1), bell(profile_nodes())[None]
    found = fit(series, torch.full_like(series, torch.nan), torch.zeros_like(truth))
    assert found["status"] == Status.CONVERGED
    assert (found["density"] - truth).norm() < 0.05 * truth.norm()


def test_a_missing_channel_widens_the_band(gaussian, gaussian_truth, refined):
    phi_L, _, psi_L = gaussian.series[0]
    with pytest.warns(Notice, match="psi_0 is missing"):
        result = refine(Observations.of(gaussian.times, phi_L, psi_L=psi_L))
    assert result.each["deviation"].mean() > 1.5 * refined.each["deviation"].mean()
    assert covered_share(result, gaussian_truth) > 0.7


def test_too_few_iterations_are_reported(gaussian):
    result = refine(gaussian, max_iterations=2)
    assert (result.status, result.carleman.status) == ("refinement_stalled", "converged")
