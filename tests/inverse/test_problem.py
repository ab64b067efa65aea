import pytest
import torch

from coagfrag_torch import (
    InputError,
    Model,
    Noise,
    Notice,
    Observations,
    Solver,
    reconstruct,
    simulate,
)
from coagfrag_torch.studies.accuracy import median_error

BANDED = Solver(minimizer="banded")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "time", "density"),
    [(1e-18, 7200.0, 1e27), pytest.param(350.0, 1e-4, 1e-9, marks=pytest.mark.slow)],
)
def test_units_do_not_change_the_answer(gaussian, refined, size, time, density):
    model = Model(
        f"(v + w) * {1 / (size**2 * time * density)}",
        f"(v + w) * {1 / (size**2 * time)}",
        drift=size / time,
        diffusion=size**2 / time,
        length=2 * size,
    )
    units = torch.tensor([[density], [density / size], [density / size]], dtype=torch.float64)
    observations = Observations(time * gaussian.times, units * gaussian.series)
    found = reconstruct(model, observations, noise=Noise(0.05))
    pairs = [
        (found.sizes / size, refined.sizes),
        (found.initial_density / density, refined.initial_density),
        (found.band / density, refined.band),
        (found.carleman.initial_density / density, refined.carleman.initial_density),
        (found.carleman.density(0.2 * time) / density, refined.carleman.density(0.2)),
        (found.density(0.9 * time) / density, refined.density(0.9)),
    ]
    # A line search that amplified rounding would leave up to 1e-3 here, depending on the machine.
    for ours, expected in pairs:
        torch.testing.assert_close(ours, expected, rtol=0, atol=1e-6)
    mass = [end / (density * size**2) for end in found.moments["mass"]]
    assert mass == pytest.approx(refined.moments["mass"], rel=1e-4)


@pytest.mark.slow
def test_gaps_repeats_and_a_spike_do_little_harm(gaussian, gaussian_truth):
    rows = torch.cat([torch.arange(2, 300, 2), torch.arange(10, 300, 20)]).flip(0)
    picked = Observations(gaussian.times[rows], gaussian.series[..., rows])
    measured = Noise(0.05, realizations=5).apply(picked)
    measured.series[:, 0, 60:100] = torch.nan
    measured.series[:, 1, 40] *= 5
    result = reconstruct(Model(), measured, BANDED)
    assert [text[:23] for text in result.notices] == [
        "psi_0 has 5 spike(s), a",
        "phi_L has no samples ov",
    ]
    assert median_error(result, gaussian_truth) < 0.06


def test_few_samples_lower_the_order_and_too_few_are_refused(gaussian):
    def every(step):
        return Observations(gaussian.times[1::step], gaussian.series[..., 1::step])

    with pytest.warns(Notice, match="N is lowered to 10"):
        assert reconstruct(Model(), every(10), "carleman").solver.basis.order == 10
    with pytest.raises(InputError, match="too few samples: 6 distinct times"):
        reconstruct(Model(), every(50))


@pytest.mark.parametrize(
    ("model", "start", "stop", "message"),
    [
        (Model(), 0.001, 0.04, r"too short .* D T / L\^2 = 0.01 "),
        (Model(), 0.2, 0.5, "first sample is late"),
        (Model(0, 0, drift=20), 0.001, 0.1, "Drift outruns .* = 40 on 24 cells.*nodes=41"),
    ],
)
def test_a_poor_design_is_warned_of_with_its_numbers(small, model, start, stop, message):
    observations = simulate(model, "gaussian", torch.linspace(start, stop, 40))
    with pytest.warns(Notice, match=message):
        reconstruct(model, observations, small())


def test_mixed_units_and_empty_data_are_refused(gaussian):
    with pytest.raises(InputError, match="one system of units"):
        reconstruct(Model(length=2e-18), gaussian)
    with pytest.raises(InputError, match="all zero or missing"):
        reconstruct(Model(), Observations(gaussian.times, 0 * gaussian.series))
    with pytest.raises(InputError, match="give D > 0"):
        reconstruct(Model(diffusion=0), gaussian)
