"""Nothing may hang on a name, or on the form in which the same data are given."""

from dataclasses import replace

import pytest
import torch

from coagfrag_torch import (
    Chamber,
    Model,
    Noise,
    Observations,
    Refinement,
    Solver,
    load_result,
    read_spectra,
    reconstruct,
    save_result,
)


@pytest.fixture(scope="module")
def scans():
    return read_spectra("example:chamber").select(times=(0, 4200))


@pytest.mark.parametrize("name", ["T0", "temperature"])
def test_a_wrong_model_is_flagged_whatever_its_parameters_are_called(gaussian, small, name):
    model = Model(f"(v + w) * {name} / 300", diffusion=0.97, parameters={name: 300.0})
    assert not reconstruct(model, gaussian, small("refined"), noise=Noise(0.05)).explains_data


def test_spectra_and_their_observations_give_one_answer(scans):
    few = scans.select(sizes=(100, 210))
    first, second = (reconstruct(Chamber(), x).moments["number"] for x in (few, few.observations()))
    assert first == pytest.approx(second, rel=1e-6)


@pytest.mark.slow
def test_the_smooth_prior_is_heeded_on_a_logarithmic_grid(scans):
    usual = reconstruct(Chamber(), scans)
    smooth = reconstruct(Chamber(), scans, Solver(refinement=Refinement(prior="smooth")))
    assert smooth.log_evidence < usual.log_evidence - 3
    assert smooth.statistics()["gmd"].value == pytest.approx(90, rel=0.02)


@pytest.mark.slow
def test_a_prior_keeps_the_physical_range(scans, tmp_path):
    chamber = Chamber(fractal_dimension=3.0, coagulation_factor=0.7)
    result = reconstruct(
        chamber, scans, unknown=["fractal_dimension"], priors={"fractal_dimension": 0.3}
    )
    assert result.parameters["fractal_dimension"].upper <= 3
    save_result(result, tmp_path / "result.npz")
    assert load_result(tmp_path).forecast([9000.0]).number > 0


@pytest.mark.slow
def test_replicates_five_times_apart_are_each_solved(scans):
    one = scans.observations()
    result = reconstruct(Chamber(), Observations.join([one, replace(one, series=one.series / 5)]))
    numbers = result.each["moments"][:, 0, 0]
    assert result.status == "converged"
    assert float(numbers[0] / numbers[1]) == pytest.approx(5, rel=0.03)


def test_two_sizers_have_a_gain_each(scans):
    low, high = scans.select(sizes=(None, 150)), scans.select(sizes=(100, None))
    high = replace(high, values=0.8 * high.values)
    both = Observations.combine([low.observations("smps"), high.observations("ops")])
    result = reconstruct(Chamber(), both, unknown=["gain_ops"])
    assert result.parameters["gain_ops"].value == pytest.approx(0.8, rel=0.04)


@pytest.mark.slow
def test_a_failed_gradient_check_is_not_silent(gaussian, small):
    result = reconstruct(Model(), gaussian, small("refined", gradient_tolerance=1e-30))
    assert any("gradient_check_failed" in notice for notice in result.notices)


def test_a_failed_factorisation_becomes_a_status(scans, monkeypatch):
    real = torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda x: (real(x).L, real(x).info + 1))
    assert reconstruct(Chamber(), scans).status == "refinement_diverged"


def test_realizations_without_noise_are_not_silent(gaussian, small):
    result = reconstruct(Model(), gaussian, small(), noise=Noise(realizations=2))
    assert any("no noise is added" in notice for notice in result.notices)
