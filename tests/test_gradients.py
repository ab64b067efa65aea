"""Every gradient agrees with differences, or is refused with its cause."""

import math
import random

import pytest
import torch

from coagfrag_torch import BasisSettings, CarlemanPicard, InputError, Model, Solver, evolve

QUIET = {"coagulation": 0, "fragmentation": 0, "drift": 0, "diffusion": 0}
PEAK = "exp(-(v - 1)**2 / 0.02) / sqrt(0.02 * pi)"
COARSE = {"nodes": 13, "basis": BasisSettings(order=5), "epsilon": 1e-4, "nonnegative": False}
TERMS = {
    "coagulation": ["k", "k * (v + w)", "0.3 + k * sqrt(v * w)", "(v + w)**k / 2"],
    "fragmentation": ["k", "k * (v + w)"],
    "drift": ["k", "k * (1 + v * t)"],
    "diffusion": ["k", "0.5 + k * t"],
    "sink": ["k", "k * sqrt(v)", "0.5 + k * exp(-((t - 0.2) / 0.02)**2)", "k * (t > 0.21)"],
    "source": ["k * exp(-(v - 1.6)**2 / 0.05)", "k * v * (v < 0.4) * (t < 0.3)"],
    "growth": ["k", "k * (1 + v)"],
    "selection": ["k", "k * v"],
}
CASES = [(name, text) for name, texts in TERMS.items() for text in texts]
LAWS = ["uniform(2 + k)", "power(4 + k)", "austin(k / 2, 4, 7)", "bell(0.1 + k / 9)"]


def number(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def with_term(base, name, text, k):
    """The bare parameter stands in the model as a tensor, and not in a formula."""
    return Model(**base | ({name: k} if text == "k" else {name: text, "parameters": {"k": k}}))


def values_for(*case):
    draw = random.Random(str(case))
    return 0.0, 10 ** draw.uniform(-7, -4), draw.uniform(0.2, 0.9)


def assert_agrees(function, at, step, tolerance, central=False):
    """With a difference of second order; by default one-sided, since rates cannot be negative."""
    k = number(at)
    (gradient,) = torch.autograd.grad(function(k), k)
    with torch.no_grad():
        weights = {-1: -1, 1: 1} if central else {0: -3, 1: 4, 2: -1}
        difference = sum(x * function(number(at + i * step)) for i, x in weights.items()) / (
            2 * step
        )
    assert float(gradient) == pytest.approx(float(difference), rel=tolerance), at
    assert abs(difference) > 1e-4


def spread_of(evolution):
    """It feels the number of small particles, and where the large ones are."""
    sizes = evolution.sizes
    return torch.trapezoid(evolution.density[-1] * (3 + sizes**2 + sizes**3), sizes)


@pytest.mark.slow
@pytest.mark.parametrize("base", [QUIET, QUIET | {"diffusion": 0.2}], ids=["log", "even"])
@pytest.mark.parametrize(("name", "text"), CASES)
def test_evolve_over_every_coefficient(base, name, text):
    def solved(k):
        return spread_of(evolve(with_term(base, name, text, k), PEAK, [0.4], refinement=1))

    # The step is long, so that the differences see all that a noticeable rate does.
    # A drift of exactly zero gets a coarser grid, which a central difference steps over.
    for at in values_for(name, text):
        assert_agrees(solved, at, 0.03, 0.03, central=name == "drift")


@pytest.mark.slow
@pytest.mark.parametrize("law", [*LAWS, "erosion(0.1 + k / 4)"])
def test_evolve_over_every_law_of_daughters(law):
    def solved(k):
        model = Model(**QUIET, selection="v", daughters=law, parameters={"k": k})
        return spread_of(evolve(model, PEAK, [0.4], refinement=1))

    for at in values_for(law):
        assert_agrees(solved, at, 0.03, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "text"), CASES)
def test_the_layer_over_every_coefficient(gaussian, name, text):
    k = torch.nn.Parameter(number(0.8))
    layer = CarlemanPicard(
        with_term({}, name, text, k), gaussian, Solver.named("carleman", **COARSE)
    )
    (key,) = dict(layer.named_parameters())

    def solved(k):
        return torch.func.functional_call(layer, {key: k}, gaussian.series).square().sum()

    for at in values_for(name, text)[2 if (name, text) == ("diffusion", "k") else 0 :]:
        assert_agrees(solved, at, 1e-5, 1e-4)


class Falling(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.k = torch.nn.Parameter(number(1.0))

    def forward(self, x):
        return torch.exp(-(1 + self.k) * x)


class Bending(Falling):
    def forward(self, sizes):
        return torch.eye(len(sizes)).double().diff(2, 0) * (1 + self.k * sizes) * 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "settings"),
    [
        *(({"selection": "v", "daughters": law}, {}) for law in LAWS),
        ({"fragmentation": "k * (v + w)"}, {"tail": "exponential"}),
        ({}, {"tail": Falling()}),
        ({}, {"weight": Falling()}),
        ({}, {"weight": Falling(), "normalise_weight": True, "boundary": "penalty"}),
        ({}, {"regulariser": Bending()}),
        ({"growth": "k"}, {"nonnegative": True}),
    ],
)
def test_the_layer_over_every_law_and_ingredient(gaussian, terms, settings):
    model = Model(**terms, parameters={"k": torch.nn.Parameter(number(0.8))} if terms else {})
    layer = CarlemanPicard(model, gaussian, Solver.named("carleman", **COARSE | settings))
    (key,) = dict(layer.named_parameters())

    def solved(k):
        return torch.func.functional_call(layer, {key: k}, gaussian.series).square().sum()

    for at in values_for(str(terms)):
        assert_agrees(solved, at, 1e-5, 1e-3)


def total(horizon=1.0, profile=PEAK, **terms):
    return evolve(Model(**QUIET | terms), profile, [horizon]).number.sum()


@pytest.mark.parametrize("at", [0.0, 1e-5])
def test_a_breakage_rate_near_zero(at):
    k = number(at)
    (gradient,) = torch.autograd.grad(total(selection=k), k)
    assert float(gradient) == pytest.approx(1, rel=0.01)  # N = exp(k T)


@pytest.mark.parametrize("written", ["formula", "callable"])
def test_the_time_of_a_switch_has_two_exact_derivatives(written):
    s = number(0.3)
    sinks = {
        "formula": "where(t > s, 2 * exp(-(t - s)), 0)",
        "callable": lambda v, t: torch.where(t**2 > s**2, 2 * torch.exp(s - t), 0.0),
    }
    exact = torch.exp(-2 * (1 - torch.exp(s - 1)))
    ours = total(sink=sinks[written], parameters={"s": s})
    for _ in range(2):
        ours, exact = (torch.autograd.grad(x, s, create_graph=True)[0] for x in (ours, exact))
        assert ours.item() == pytest.approx(exact.item(), rel=0.01)


def test_each_row_has_a_switch_of_its_own():
    s = number([0.2, 0.7, 0.2])
    (gradient,) = torch.autograd.grad(total(sink="2 * (t > s) * (s < t)", parameters={"s": s}), s)
    assert gradient.tolist() == pytest.approx((2 * torch.exp(2 * s - 2)).tolist(), rel=0.01)


@pytest.mark.parametrize(
    "terms",
    [
        {"sink": "k * (v > s)"},
        {"sink": "k * (t > s * v)"},
        {"sink": "k * (t > s) + (t > 0.9)"},
        {"coagulation": "k * (v + w < 2 * s)"},
        {"source": "k * (v < s)"},
        {"sink": "k", "profile": "v * (v < s)"},
    ],
    ids=str,
)
def test_a_jump_that_evolve_cannot_follow_is_refused_and_the_other_gradients_stay(terms):
    k, s = number(0.5), number(0.9)
    reached = total(**terms, parameters={"k": k, "s": s})
    assert torch.autograd.grad(reached, k, retain_graph=True)[0] != 0
    with pytest.raises(InputError, match=r"jumps at .* smooth the switch"):
        torch.autograd.grad(reached, s)


def test_a_kink_is_no_jump():
    s = number(0.5)
    (gradient,) = torch.autograd.grad(total(sink="where(v > s, v - s, 0)", parameters={"s": s}), s)
    assert float(gradient) == pytest.approx(math.exp(-0.5 + 0.005), rel=0.01)


@pytest.mark.parametrize("sink", ["1.0 * (t > s)", "1.0 * (v > s)"])
def test_the_layer_refuses_the_place_of_a_jump(gaussian, sink):
    s = number(0.3)
    model = Model(sink=sink, parameters={"s": s})
    layer = CarlemanPicard(model, gaussian, Solver.named("carleman", **COARSE))
    with pytest.raises(InputError, match=r"model\.sink jumps at"):
        layer(gaussian.series).sum().backward()


def test_torch_func_differentiates_evolve():
    def left(k):
        return total(sink=k)

    k = torch.tensor(0.5, dtype=torch.float64)
    assert float(torch.func.grad(left)(k)) == pytest.approx(-math.exp(-0.5), rel=0.01)
    assert float(torch.func.jvp(left, (k,), (2 * k,))[1]) == pytest.approx(
        -math.exp(-0.5), rel=0.01
    )
