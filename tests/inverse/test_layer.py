"""`CarlemanPicard` keeps the contracts of an `nn.Module`, and shows its Picard map."""

import copy
import warnings
from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.func import functional_call

from coagfrag_torch import (
    BasisSettings,
    CarlemanPicard,
    Family,
    InputError,
    Model,
    Noise,
    Notice,
    Solver,
    reconstruct,
)
from coagfrag_torch.inverse import module

COARSE = Solver.named("carleman", nodes=13, basis=BasisSettings(order=4), epsilon=1e-4)


def number(value):
    return torch.tensor(value, dtype=torch.float64)


def layer_with(observations, k=1.0, drift=1.0, solver=COARSE):
    k, drift = nn.Parameter(number(k)), nn.Parameter(number(drift))
    model = Model("k * (v + w)", drift=drift, parameters={"k": k})
    return CarlemanPicard(model, observations, solver)


@pytest.fixture
def layer(gaussian):
    return layer_with(gaussian)


def test_replaced_parameters_are_used(layer, gaussian):
    expected = layer_with(gaussian, 1.4, 0.8)(gaussian.series)
    assert not torch.allclose(layer(gaussian.series), expected, atol=1e-3)
    values = {"learned.k": number(1.4), "learned.drift": number(0.8)}
    torch.testing.assert_close(functional_call(layer, values, gaussian.series), expected)
    layer.load_state_dict(layer.state_dict() | values, assign=True)
    torch.testing.assert_close(layer(gaussian.series), expected)
    torch.testing.assert_close(copy.deepcopy(layer)(gaussian.series), expected)


def test_a_state_from_other_observations_brings_its_own_scale(layer, gaussian):
    thinner = replace(gaussian, series=0.5 * gaussian.series)
    other = layer_with(thinner)
    layer.load_state_dict(other.state_dict())
    torch.testing.assert_close(layer(thinner.series), other(thinner.series))


def test_inference_mode(small, gaussian):
    expected = layer_with(gaussian)(gaussian.series).detach()
    plain = reconstruct(Model(), gaussian, small()).densities
    with torch.inference_mode():
        layer = layer_with(gaussian, solver=replace(COARSE, nodes=14))
        torch.testing.assert_close(layer_with(gaussian)(gaussian.series * 1), expected)
        torch.testing.assert_close(reconstruct(Model(), gaussian, small()).densities, plain)
        assert not layer(gaussian.series).requires_grad


@pytest.mark.slow
def test_torch_func_agrees_with_differences(layer, gaussian):
    def f0(x):
        values = {"learned.k": x[0], "learned.drift": x[1]}
        return functional_call(layer, values, x[2] * gaussian.series)[0, 3:9:2]

    x, steps = number([1.1, 0.9, 1.0]), 1e-5 * torch.eye(3).double()
    jacobian = torch.stack([(f0(x + h) - f0(x - h)) / 2e-5 for h in steps], dim=1)
    torch.testing.assert_close(torch.func.jacrev(f0)(x), jacobian, atol=1e-5, rtol=0)
    torch.testing.assert_close(torch.func.jvp(f0, (x,), (x,))[1], jacobian @ x, atol=1e-5, rtol=0)
    slope = torch.func.grad(lambda x: f0(x).square().sum())
    hessian = torch.stack([(slope(x + h) - slope(x - h)) / 2e-5 for h in steps])
    for found in (
        torch.autograd.functional.hessian(lambda x: f0(x).square().sum(), x),
        torch.func.hessian(lambda x: f0(x).square().sum())(x),
    ):
        torch.testing.assert_close(found, hessian, atol=1e-4, rtol=0)


def test_a_layer_can_be_built_inside_a_transform(gaussian):
    def loss(k):
        model = Model("k * (v + w)", parameters={"k": k})
        return CarlemanPicard(model, gaussian, COARSE)(gaussian.series).sum()

    k = number(1.0).requires_grad_()
    torch.testing.assert_close(torch.func.grad(loss)(number(1.0)), *torch.autograd.grad(loss(k), k))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1), nn.Softplus())
        for parameter in self.parameters():
            parameter.data = torch.arange(parameter.numel()).cos().view_as(parameter) / 3

    def forward(self, v, w):
        return self.layers(torch.stack([v + w, v * w], dim=-1))[..., 0]


def test_a_float32_network_is_registered_and_gets_gradients(gaussian):
    network = Network()
    layer = CarlemanPicard(Model(network), gaussian, COARSE)
    assert set(layer.parameters()) == set(network.parameters())
    exact = copy.deepcopy(layer).double()
    density = layer.float()(gaussian.series.float())
    assert density.dtype == torch.float32
    torch.testing.assert_close(density, exact(gaussian.series).float(), atol=1e-5, rtol=0)
    density.sum().backward()
    values = {name: x.detach() for name, x in exact.named_parameters()}
    expected = torch.func.grad(lambda x: functional_call(exact, x, gaussian.series).sum())(values)
    for name, parameter in layer.named_parameters():
        assert parameter.grad.any()
        torch.testing.assert_close(parameter.grad, expected[name].float(), atol=1e-5, rtol=1e-3)


def test_lambda_and_epsilon_can_be_learned(gaussian):
    lam, epsilon = nn.Parameter(number(1.0)), nn.Parameter(number(1e-4))
    solver = replace(COARSE, lam=lam, epsilon=epsilon, v0=-1.0, beta=1.0)
    layer = CarlemanPicard(Model(), gaussian, solver)
    assert set(layer.parameters()) == {lam, epsilon}

    def f0(logs):
        values = {"tuned.lam": logs[0].exp(), "tuned.epsilon": logs[1].exp()}
        return functional_call(layer, values, gaussian.series)[0, 2:8]

    assert torch.autograd.gradcheck(f0, number([0.1, -9.0]).requires_grad_(), eps=1e-4)
    plain = reconstruct(Model(), gaussian, solver)
    assert plain.solver.epsilon == 1e-4
    torch.testing.assert_close(layer(gaussian.series), plain.densities, atol=1e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "builds"),
    [
        ({"coagulation": "k * (v + w)"}, 1),
        ({"coagulation": "(v + w)**k * (1 + t)"}, 1),
        ({"fragmentation": "k * (v + w)", "source": "k * exp(-3 * v)"}, 1),
        ({"selection": "v * (1 + t)", "daughters": "power(3 * k)"}, 1),
        ({"drift": "k"}, 3),
    ],
    ids=str,
)
def test_rows_with_their_own_kernels_are_one_batch(gaussian, monkeypatch, terms, builds):
    series, k = Noise(0.05, realizations=3).draw(gaussian, 0, 3), number([0.6, 1.0, 1.3])
    layer = CarlemanPicard(Model(**terms, parameters={"k": nn.Parameter(k)}), gaussian, COARSE)
    built, real = [], module.PicardMap
    monkeypatch.setattr(module, "PicardMap", lambda *x: built.append(1) or real(*x))
    together = layer(series)
    assert len(built) == builds
    together.square().sum().backward()
    for row, value in enumerate(k.clone()):
        alone = functional_call(layer, {"learned.k": value.requires_grad_()}, series[row, None])
        torch.testing.assert_close(together[row], alone[0], atol=1e-8, rtol=0)
        (gradient,) = torch.autograd.grad(alone.square().sum(), value)
        torch.testing.assert_close(layer.learned["k"].grad[row], gradient, atol=1e-7, rtol=0)


def test_wrong_kinds_of_input(layer, gaussian):
    gapped = gaussian.series.clone()
    gapped[0, 0, 7] = torch.nan
    for series in (gaussian, gaussian.series.numpy(), gaussian.series.long(), gapped, gapped[:0]):
        with pytest.raises(InputError, match="the series"):
            layer(series)
    with pytest.raises(InputError, match="expected Observations"):
        CarlemanPicard(Model(), gaussian.series)
    with pytest.raises(InputError, match="one real number"):
        Solver(lam=torch.ones(2))


def test_a_diffusion_that_has_moved_far_is_warned_of(gaussian):
    diffusion = number(1.0)
    layer = CarlemanPicard(Model(diffusion=diffusion), gaussian, COARSE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        diffusion.fill_(1.2)
        layer(gaussian.series)
    diffusion.fill_(2.0)
    with pytest.warns(Notice, match="diffusion has moved"):
        layer(gaussian.series)


def test_iterates_are_plain_picard_and_shrink_by_the_contraction(small, gaussian):
    solver = small(nonnegative=False, acceleration=False)
    layer, plain = CarlemanPicard(Model(), gaussian, solver), reconstruct(Model(), gaussian, solver)
    series = torch.cat([gaussian.series, 2 * gaussian.series])
    iterates, steps = layer.iterates(series, 16), len(plain.history["density"])
    assert iterates.shape == (16, 2, 25)
    torch.testing.assert_close(iterates[:steps, 0], plain.history["density"][:16])
    factors = layer.contraction(series)
    changes = iterates.diff(dim=0).norm(dim=2)
    torch.testing.assert_close(factors, (changes[-1] / changes[-9]) ** (1 / 8), atol=0, rtol=0.1)

    assert float(plain.fields["contraction"]) == pytest.approx(float(factors[0]), rel=0.02)


def test_contraction_is_the_spectral_radius_of_the_whole_jacobian(gaussian):
    layer = CarlemanPicard(Model(), gaussian, COARSE)
    data, state = layer._modes_of(gaussian.series), layer.guess
    jacobian = torch.func.jacrev(lambda z: layer.step(z, data).state)(state)
    radius = torch.linalg.eigvals(jacobian.reshape(state.numel(), -1)).abs().max()
    torch.testing.assert_close(layer.contraction(gaussian.series)[0], radius, rtol=1e-5, atol=0)


def test_a_normalised_weight_does_not_change_the_balance(small, gaussian):
    def f0(**changes):
        return reconstruct(Model(), gaussian, small(**changes)).densities

    def heavy(v):
        return 100 * torch.exp(-v)

    light = f0(weight=lambda v: torch.exp(-v), normalise_weight=True)
    torch.testing.assert_close(f0(weight=heavy, normalise_weight=True), light)
    assert not torch.allclose(f0(weight=heavy), light, atol=1e-3)
    steep = {"v0": -1.0, "beta": 1.0}
    mean = float(torch.exp(4 / (1 + torch.linspace(0, 2, 25).double())).mean())
    torch.testing.assert_close(f0(**steep, normalise_weight=True), f0(**steep, epsilon=2e-6 * mean))


def curvature(sizes):
    return torch.eye(len(sizes)).double().diff(2, 0) / sizes[1] ** 1.5


def dense(sizes):
    return curvature(sizes).T @ curvature(sizes) / 300 + torch.outer(sizes, sizes)


@pytest.mark.slow
@pytest.mark.parametrize("minimizer", ["reused", "banded"])
@pytest.mark.parametrize("boundary", ["constraint", "penalty"])
@pytest.mark.parametrize("regulariser", ["h1", "h2", curvature, dense])
def test_autograd_confirms_each_regulariser(small, gaussian, regulariser, boundary, minimizer):
    changes = {"boundary": boundary, "minimizer": minimizer, "check_every_step": True}
    result = reconstruct(Model(), gaussian, small(regulariser=regulariser, epsilon=1e-3, **changes))
    assert result.status == "converged" and result.history["gradient"].max() < 1e-6


def test_h1_is_the_sum_of_the_squares_and_of_the_slopes(small, gaussian):
    def by_hand(sizes):
        unit = torch.eye(len(sizes)).double()
        return torch.cat([unit * sizes[1] ** 0.5, unit.diff(1, 0) / sizes[1] ** 0.5])

    named, own, other = (
        reconstruct(Model(), gaussian, small(regulariser=x, epsilon=0.01)).densities
        for x in ("h1", by_hand, "h2")
    )
    torch.testing.assert_close(named, own)
    assert not torch.allclose(named, other, atol=0.01)


def test_a_basis_that_vanishes_at_the_start_is_refused(small, gaussian):
    class Sines(Family):
        def values(self, times, order):
            return (torch.pi * times[:, None] * torch.arange(1, order + 2)).sin()

    with pytest.raises(InputError, match="zero at t = 0"):
        reconstruct(Model(), gaussian, small(basis=BasisSettings(Sines(), 4)))
