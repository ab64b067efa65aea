import pytest
import torch

from coagfrag_torch import (
    BasisSettings,
    InputError,
    Model,
    Noise,
    Observations,
    Solver,
    SolverError,
    Truth,
    evolve,
    reconstruct,
    simulate,
)
from coagfrag_torch.simulation import PROFILES
from coagfrag_torch.studies.accuracy import median_error


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"), [("sine", 0.1), ("gaussian", 0.1), ("block", 0.4), ("beta", 0.1)]
)
def test_one_setting_recovers_every_reference_profile(reference, name, target):
    observations, truth = reference(name)
    result = reconstruct(Model(), observations, "carleman", noise=Noise(0.05, realizations=32))
    assert result.status == "converged"
    assert median_error(result, truth) <= target
    assert result.densities.min() >= 0


@pytest.mark.parametrize(
    "changes",
    [{"boundary": "penalty"}, {"basis": BasisSettings("legendre")}, {"acceleration": False}],
    ids=str,
)
def test_the_other_forms_of_the_method_work_too(gaussian, gaussian_truth, changes):
    result = reconstruct(
        Model(), gaussian, Solver.named("carleman", minimizer="banded", epsilon=2e-6, **changes)
    )
    assert median_error(result, gaussian_truth) < 0.15


def test_the_printed_algorithm_takes_nine_steps_and_suffers_from_its_tail(gaussian, gaussian_truth):
    printed = reconstruct(Model(), gaussian, "paper")
    assert printed.each["iterations"].tolist() == [9]
    mended = reconstruct(Model(), gaussian, Solver.named("paper", tail="exterior"))
    assert median_error(printed, gaussian_truth) > 3 * median_error(mended, gaussian_truth)


@pytest.mark.parametrize("guess", [1e4, "-300 * sin(9*v) * (1 + t)", lambda v, t: 50 * v * t])
def test_the_initial_guess_does_not_matter(small, gaussian, guess):
    plain, found = (reconstruct(Model(), gaussian, small(initial_guess=x)) for x in (0, guess))
    assert not torch.allclose(found.history["density"][0], plain.history["density"][0], atol=0.01)
    torch.testing.assert_close(found.initial_density, plain.initial_density, rtol=0, atol=1e-5)


def test_the_field_matches_the_forward_solution(gaussian):
    result = reconstruct(Model(), gaussian, Solver.named("carleman", minimizer="banded"))
    exact = evolve(Model(), PROFILES["gaussian"], [0.05, 0.25, 0.8])
    for t, density in zip(exact.times.tolist(), exact.density, strict=True):
        sizes = exact.sizes[exact.sizes <= (2 if t < 0.5 else 5)]
        gap = result.density(t, sizes) - density[: len(sizes)]
        assert gap.abs().max() < 0.04 * density.max()


@pytest.mark.parametrize(
    ("status", "changes"),
    [
        ("stalled", {"max_iterations": 2}),
        ("diverged", {"bound": None, "acceleration": False, "initial_guess": 1e6}),
        ("bound_active", {"bound": 0.1}),
        ("gradient_check_failed", {"gradient_tolerance": 1e-30}),
    ],
)
def test_a_failure_has_a_status_a_remedy_and_no_estimate(small, gaussian, status, changes):
    result = reconstruct(Model(), gaussian, small(**changes))
    assert result.status == status
    assert result.each["density"].isfinite().all()
    with pytest.raises(SolverError, match=r"; .*solver\."):
        _ = result.initial_density


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "multiple"), [("sine", 50), pytest.param("gaussian", 14, marks=pytest.mark.slow)]
)
def test_a_dense_population_takes_linearised_steps_that_autograd_confirms(name, multiple):
    profile = f"{multiple} * {PROFILES[name]}"
    solver = Solver.named("carleman", check_every_step=True, epsilon=1e-6, nodes=33)
    result = reconstruct(Model(), simulate(Model(), profile), solver, noise=Noise(0.05, 0, 2))
    assert (result.status, result.solver.linearise) == ("converged", True)
    assert [notice[:23] for notice in result.notices] == ["The population is dense"]
    assert result.history["gradient"].max() < 1e-6
    assert median_error(result, Truth.sampled(Model(), profile)) < 0.12


@pytest.mark.slow
def test_of_two_minima_that_fit_about_as_well_the_true_one_is_kept():
    profile = f"22 * {PROFILES['block']}"
    noise = Noise(0.05, seed=24)  # a draw for which the false one, with error 0.64, comes close
    result = reconstruct(Model(), simulate(Model(), profile), "carleman", noise=noise)
    assert median_error(result, Truth.sampled(Model(), profile)) < 0.45


@pytest.mark.slow
def test_a_long_record_is_as_good_as_its_useful_part(small, gaussian):
    late = simulate(Model(), "gaussian", torch.linspace(0.6, 10, 50))
    record = Observations(
        torch.cat([gaussian.times, late.times]), torch.cat([gaussian.series, late.series], -1)
    )
    whole, useful = (reconstruct(Model(), data, small()) for data in (record, gaussian))
    assert whole.modes_until == pytest.approx(0.5)
    torch.testing.assert_close(whole.initial_density, useful.initial_density, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "terms",
    [
        {"sink": "2 * v", "source": "3 * exp(-(v - 1.4)**2 / 0.1)", "growth": "0.5 * v"},
        pytest.param(
            {"coagulation": "(v + w) * 6 * t", "diffusion": "1 + 0.4 * t", "sink": "2 * (t > 0.1)"},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["steady", "varying"],
)
def test_both_stages_take_the_further_terms(terms, gaussian_truth):
    model = Model(**terms)
    result = reconstruct(
        model, simulate(model, "gaussian"), Solver(minimizer="banded"), noise=Noise(0.02)
    )
    assert result.explains_data
    assert median_error(result.carleman, gaussian_truth) < 0.12
    assert median_error(result, gaussian_truth) < 0.03


@pytest.mark.slow
def test_auto_follows_the_noise(gaussian, gaussian_truth):
    solver = Solver.named("carleman", epsilon="auto", basis=BasisSettings(order="auto"))
    quiet, loud = (reconstruct(Model(), gaussian, solver, noise=Noise(x)) for x in (0.03, 0.15))
    assert quiet.solver.basis.order > loud.solver.basis.order
    assert quiet.solver.epsilon <= loud.solver.epsilon
    assert loud.choices["epsilon"].chosen == loud.solver.epsilon
    assert median_error(quiet, gaussian_truth) < 0.1
    assert median_error(loud, gaussian_truth) < 0.15


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"epsilon": 0}, "solver.epsilon is 0"),
        ({"v0": 0.5}, "give a negative number"),
        ({"v0": -0.3}, "weight reaches .* overflows"),
        ({"tail": "zero"}, "choose one of: exterior, exponential"),
        ({"nodes": 10**6}, r"needs about [\d,.]+ GB .* lower solver.nodes"),
    ],
)
def test_bad_settings_are_refused(gaussian, changes, message):
    with pytest.raises(InputError, match=message):
        reconstruct(Model(), gaussian, Solver(**changes))
