"""The method can be taken apart: its ingredients, its baselines and its gradients."""

import runpy
from pathlib import Path

import pytest
import torch

from coagfrag_torch import (
    BasisSettings,
    CarlemanPicard,
    Family,
    InputError,
    Model,
    Noise,
    Solver,
    load_result,
    reconstruct,
    save_result,
    simulate,
)
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.tails import ExteriorTail
from coagfrag_torch.model.grid import SizeGrid


def same(one, other, tolerance=1e-6):
    return torch.allclose(one.densities, other.densities, atol=tolerance)


def error(result, truth):
    return float(truth.errors(result.sizes, result.densities)["rel_l2"].median())


class Monomials(Family):
    def values(self, times, order):
        return (4 * times[:, None] - 1) ** torch.arange(order + 1)


def test_no_weight_is_one_thing_by_three_names(gaussian, small):
    solvers = small(lam=0.0), small(weight="none"), small(weight=torch.ones_like)
    first, *others = (reconstruct(Model(), gaussian, solver) for solver in solvers)
    assert all(same(first, other) for other in others)
    assert not same(first, reconstruct(Model(), gaussian, small(weight=lambda v: (-4 * v).exp())))


def test_ones_own_tail_is_the_exponential_one_if_it_has_its_formula(gaussian, small):
    solvers = [small(tail="exponential", tail_rate=rate) for rate in (2.0, 1.0)]
    steep, printed = (reconstruct(Model(), gaussian, solver) for solver in solvers)
    assert same(steep, reconstruct(Model(), gaussian, small(tail=lambda x: (-2 * x).exp())))
    assert not same(steep, printed, 1e-3)


def test_monomials_span_what_legendre_polynomials_do(gaussian, small):
    own, legendre, chebyshev = (
        reconstruct(Model(), gaussian, small(basis=BasisSettings(name, 6)))
        for name in (Monomials(), "legendre", "chebyshev")
    )
    assert same(own, legendre, 1e-4)
    assert not same(chebyshev, legendre, 1e-3)


def test_an_unknown_basis_is_refused():
    with pytest.raises(InputError):
        Basis("hermite", 4)


def test_the_exterior_tail_starts_from_zero():
    """y' = 1 - y with y(0) = 0 is y = 1 - exp(-t)."""
    grid, basis = SizeGrid.reaching(0.25, 8, 4.0, 1.2), Basis("legendre", 10)
    tail = ExteriorTail(grid, basis, -torch.eye(len(grid), dtype=torch.float64))
    times, analysis = basis.quadrature(30)
    source = analysis.sum(1)[:, None].expand(-1, len(grid) - grid.even - 1)
    modes = tail(torch.zeros(len(basis), 1, dtype=torch.float64), source)[:, 0]
    assert torch.allclose(modes, analysis @ (1 - (-times).exp()), atol=1e-9)


@pytest.mark.slow
def test_the_printed_algorithm_is_said_to_miss_its_data(gaussian):
    printed, ours = (reconstruct(Model(), gaussian, name) for name in ("paper", "carleman"))
    assert any("when it is run forward" in text for text in printed.notices)
    assert not any("when it is run forward" in text for text in ours.notices)


@pytest.mark.slow
def test_tikhonov_finds_a_smooth_profile_and_is_stored(gaussian, gaussian_truth, tmp_path):
    result = reconstruct(Model(), gaussian, "tikhonov", noise=Noise(0.05))
    assert error(result, gaussian_truth) < 0.04
    save_result(result, tmp_path / "result.pt")
    assert same(load_result(tmp_path / "result.pt"), result, 0)


@pytest.fixture(scope="module")
def coarse():
    return Solver.named("carleman", nodes=13, basis=BasisSettings(order=4), epsilon=1e-4)


def kernel_of(strength):
    return Model(coagulation="k * (v + w)", parameters={"k": strength})


def test_gradients_reach_the_data_and_the_kernel(gaussian, coarse):
    strength = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    layer = CarlemanPicard(kernel_of(strength), gaussian, coarse)
    gains = torch.ones(gaussian.series.shape[1], 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda gain, _: layer(gain * gaussian.series)[:, ::4], (gains, strength), eps=1e-5
    )


def test_a_batch_may_differ_in_its_truths_and_its_kernels(gaussian, coarse):
    strengths = torch.tensor([1.0, 2.0], dtype=torch.float64)
    series = torch.cat([gaussian.series, 0.5 * gaussian.series])
    together = CarlemanPicard(kernel_of(strengths), gaussian, coarse)(series)
    strength = torch.tensor(1.0, dtype=torch.float64)
    alone = CarlemanPicard(kernel_of(strength), gaussian, coarse)
    assert torch.allclose(together[0], alone(series[:1])[0], atol=1e-8)
    assert not torch.allclose(together[1], alone(series[1:])[0], atol=1e-4)
    strength.fill_(2.0)
    assert torch.allclose(together[1], alone(series[1:])[0], atol=1e-8)


def test_the_layer_gives_what_reconstruct_does(small):
    observations = simulate(Model(), "gaussian")
    layer = CarlemanPicard(Model(), observations, small())
    plain = reconstruct(Model(), observations, small())
    assert torch.allclose(layer(observations.series).clamp(min=0), plain.densities, atol=1e-4)


@pytest.mark.slow
def test_the_example_learns_the_kernel(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "learn_kernel.py"))
    assert example["learned_strength"]() == pytest.approx(example["TRUE_STRENGTH"], rel=0.03)
    network = example["learned_network"](torch.device("cpu"), tmp_path, 30)
    errors = [example["kernel_error"](x) for x in (example["KernelNetwork"](), network)]
    assert errors[1] < errors[0] / 4 and list(tmp_path.glob("events.*"))


def test_auto_leaves_a_small_batch_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert [resolve_device("auto", 0, batch).type for batch in (1, 64)] == ["cpu", "cuda"]
