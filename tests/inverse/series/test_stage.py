import pytest
import torch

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
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.series.forward_map import Discretisation, ForwardMap
from coagfrag_torch.inverse.series.unknowns import UnknownRates
from coagfrag_torch.simulation import PROFILES, Sampling, simulate_as_printed
from coagfrag_torch.studies.accuracy import covered_share, median_error


def refine(observations, model=None, noise=None, **settings):
    solver = Solver(minimizer="banded", refinement=Refinement(**settings))
    return reconstruct(model or Model(), observations, solver, noise=noise or Noise(0.05))


def test_the_jacobian_matches_autograd(gaussian):
    model = Model("c * (v + w)", parameters={"c": 1.0})
    problem = ScaledProblem.of(
        model, Observations(gaussian.times[5::15], gaussian.series[..., 5::15]), Noise()
    )
    unknowns = UnknownRates(problem.unknown_rates(["c", "diffusion", "gain_psi_0"], {}))
    heights = torch.exp(-((unknowns.sizes - 0.8) ** 2) / 0.1).repeat(2, 1)
    z = heights.new_tensor([[0.1, 0.0, 0.5], [0.2, 0.0, 0.0]])
    forward = ForwardMap(
        problem, unknowns, Discretisation.suiting(problem, unknowns, heights[:1], z[0])
    )
    direction = torch.rand(60, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    found = (forward.jacobian(heights, z)[1] @ direction).split([65, 3], dim=1)
    inputs = heights.requires_grad_(), z.requires_grad_()
    for ours, expected in zip(
        found, torch.autograd.grad((forward(*inputs).values @ direction).sum(), inputs), strict=True
    ):
        assert (ours - expected).norm() < 0.01 * expected.norm()


@pytest.mark.slow
def test_the_jacobian_holds_where_coagulation_checks_an_exponential_growth():
    model, unknowns = Model(), UnknownRates(())
    problem = ScaledProblem.of(model, simulate(model, "gaussian", torch.arange(1.0, 11)), Noise())
    heights = 0.15 * torch.exp(-((unknowns.sizes - 0.7) ** 2) / 0.1)[None]
    z = heights[:, :0]
    forward = ForwardMap(
        problem, unknowns, Discretisation.suiting(problem, unknowns, heights, z[0])
    )
    expected = (forward(1.0001 * heights, z).values - forward(heights, z).values) / 1e-4
    assert (heights @ forward.jacobian(heights, z)[1][0] - expected).norm() < 0.1 * expected.norm()


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [{"coagulation": "3 * (v + w)"}, {"drift": 0}], ids=str)
def test_a_wrong_model_is_warned_of_and_widens_the_band(gaussian, refined, wrong):
    with pytest.warns(Notice, match="does not explain the data"):
        result = refine(gaussian, Model(**wrong))
    assert result.explains_data is False
    assert result.each["deviation"].mean() > 2 * refined.each["deviation"].mean()


@pytest.mark.slow
@pytest.mark.parametrize(("profile", "level"), [("beta", 0.05), ("block", 0.05), ("block", 0.01)])
def test_the_error_of_the_printed_scheme_does_not_become_spikes(profile, level):
    model = Model(loss="printed")
    observations, truth, _ = simulate_as_printed(model, profile, Sampling())
    result = refine(observations, model, Noise(level, realizations=16))
    assert median_error(result, truth) <= 1.1 * median_error(result.carleman, truth)


@pytest.mark.slow
@pytest.mark.parametrize("linearise", ["auto", False])
def test_a_very_dense_population_is_right_with_or_without_a_carleman_start(linearise):
    profile, solver = (
        f"100 * {PROFILES['gaussian']}",
        Solver(linearise=linearise, max_iterations=40),
    )
    result = reconstruct(Model(), simulate(Model(), profile), solver, noise=Noise(0.05, 0, 2, 6))
    assert (result.status, result.explains_data) == ("converged", True)
    assert result.carleman.converged.all() == bool(linearise)
    assert (
        Truth.sampled(Model(), profile).errors(result.sizes, result.densities)["rel_l2"].max()
        < 0.05
    )


@pytest.mark.slow
def test_a_lognormal_at_small_sizes_is_found_and_covered():
    profile = "lognormal(v, 0.25, exp(0.6))"
    result = refine(simulate(Model(), profile), noise=Noise(0.05, realizations=8))
    truth = Truth.sampled(Model(), profile)
    assert median_error(result, truth) < 0.04
    assert covered_share(result, truth) > 0.8


def test_a_missing_channel_widens_the_band(gaussian, gaussian_truth, refined):
    phi_L, _, psi_L = gaussian.series[0]
    with pytest.warns(Notice, match="psi_0 is missing"):
        result = refine(Observations.of(gaussian.times, phi_L, psi_L=psi_L))
    assert result.each["deviation"].mean() > 1.5 * refined.each["deviation"].mean()
    assert covered_share(result, gaussian_truth) > 0.7


def test_too_few_iterations_are_reported(gaussian):
    result = refine(gaussian, max_iterations=2)
    assert (result.status, result.carleman.status) == ("refinement_stalled", "converged")
