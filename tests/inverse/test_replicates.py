from dataclasses import replace

import pytest
import torch

from coagfrag_torch import Model, Noise, Observations, Solver, reconstruct, simulate
from coagfrag_torch.simulation import PROFILES
from coagfrag_torch.studies.verdicts import correlated

BANDED = Solver(minimizer="banded")


def error(result, truth):
    return float(truth.errors(result.sizes, result.initial_density)["rel_l2"])


@pytest.mark.slow
def test_good_replicates_narrow_the_band(gaussian, gaussian_truth, refined):
    result = reconstruct(Model(), Noise(0.05, realizations=8).apply(gaussian), BANDED)
    assert (result.notices, len(result.densities)) == ((), 8)
    assert (result.upper - result.lower).mean() < 0.7 * (refined.upper - refined.lower).mean()
    assert error(result, gaussian_truth) < 0.015


@pytest.mark.slow
def test_one_that_disagrees_is_named_and_the_order_changes_nothing(gaussian, gaussian_truth):
    replicates = Noise(0.05, realizations=3).apply(gaussian)
    replicates.series[0] *= 3
    first, second = (
        reconstruct(Model(), replicates.replicates(rows), BANDED) for rows in ([0, 1, 2], [2, 1, 0])
    )
    assert "Replicate 1 " in first.notices[0] and "Replicate 3 " in second.notices[0]
    assert first.explains_data and error(first, gaussian_truth) < 0.03
    torch.testing.assert_close(first.band, second.band, rtol=0, atol=1e-8)
    torch.testing.assert_close(
        first.each["density"], second.each["density"].flip(0), rtol=0, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_a_thin_and_a_dense_one_both_converge_and_are_not_pooled(gaussian, order):
    pair = [gaussian, simulate(Model(), f"40 * {PROFILES['gaussian']}", gaussian.times)][::order]
    result = reconstruct(Model(), Observations.join(pair), BANDED, noise=Noise(0.05))
    assert (result.status, result.pooled, result.explains_data) == ("converged", None, False)
    assert result.each["moments"][:, 0, 0].tolist() == pytest.approx([1, 40][::order], rel=0.03)
    assert result.notices[0].startswith("The replicates disagree")
    assert not any("does not explain" in notice for notice in result.notices)


def test_correlated_noise_is_modelled(gaussian):
    result = reconstruct(Model(), correlated(gaussian, 0.03, 0.8, 0), BANDED)
    assert result.explains_data
    assert result.each["noise_correlation"][0].tolist() == pytest.approx([0.8] * 3, abs=0.12)


@pytest.mark.slow
def test_noise_cannot_buy_the_verdict():
    # A lognormal that is flushed out, under a model that has no flushing.
    times = torch.arange(0.0, 2000, 150)
    draw = 1 + 0.1 * torch.randn(3, len(times), generator=torch.Generator().manual_seed(0))
    series = torch.tensor([[5e4], [8e13], [-4e6]]) * torch.exp(-times / 500) * draw
    kernel = "3e-10 * (cbrt(v) + cbrt(w)) * (1/cbrt(v) + 1/cbrt(w))"
    result = reconstruct(Model(kernel, 0, 0, 5.8e-8, 0.0334), Observations(times, series))
    assert result.explains_data is False
    assert result.notices[0].startswith("The model does not explain")


def test_stated_deviations_weigh_the_carleman_stage(small, gaussian, gaussian_truth):
    stated = 0.01 * gaussian.series.abs() + 1e-4
    stated[..., ::2] *= 60
    series = gaussian.series + stated * torch.randn(
        stated.shape, generator=torch.Generator().manual_seed(0)
    )
    solver = replace(small(epsilon=2e-6), basis=BANDED.basis)
    told, untold, clean = (
        reconstruct(Model(), data, solver, drop_spikes=False).initial_density
        for data in (
            Observations(gaussian.times, series, stated),
            Observations(gaussian.times, series),
            gaussian,
        )
    )
    assert (told - clean).norm() < 0.3 * (untold - clean).norm()
