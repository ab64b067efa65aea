import pytest
import torch

from coagfrag_torch import Model, Noise, simulate
from coagfrag_torch.inverse.carleman.picard import iterate
from coagfrag_torch.inverse.carleman.shortcut import Shortcut
from coagfrag_torch.inverse.carleman.tangent import Tangent
from coagfrag_torch.studies.findings import carleman_stage


def stage_for(model, observations, level=0.05, **changes):
    noise = Noise(level, realizations=160)
    return carleman_stage(model, observations, noise, "cpu", nodes=17, epsilon=1e-6, **changes)


def data_of(stage, start, stop):
    series = stage.window.cut(stage.problem.series(start, stop))
    return stage.projection(series, torch.arange(start, stop))


@pytest.mark.parametrize(
    ("model", "tail"),
    [(Model(), "exterior"), (Model(), "exponential"), (Model(sink="0.5 * t"), "exterior")],
)
def test_the_tangent_inverts_the_jacobian_that_autograd_finds(model, tail):
    stage = stage_for(model, simulate(model, "gaussian", torch.linspace(0.02, 0.5, 25)), tail=tail)
    state = stage.first.state
    jacobian = torch.autograd.functional.jacobian(
        lambda x: stage.step(x, stage.data).state, state, vectorize=True
    ).reshape(state.numel(), -1)
    pushes = torch.randn(3, state.numel(), generator=torch.Generator().manual_seed(0)).double()
    exact = torch.linalg.solve(torch.eye(state.numel()) - jacobian, pushes.T).T
    tangent = Tangent(stage.step, state[0])
    assert (exact - pushes).norm() > 0.01 * exact.norm()
    assert (tangent.roughly_settled(pushes) - exact).norm() < 1e-5 * exact.norm()
    assert (tangent.settled(pushes) - exact).norm() < 1e-10 * exact.norm()


@pytest.mark.parametrize("level", [0.05, 0.4])
@pytest.mark.parametrize("typical", [1, 128])
def test_every_draw_is_within_the_tolerance_whatever_draws_were_typical(gaussian, level, typical):
    stage = stage_for(Model(), gaussian, level)
    strict = stage_for(Model(), gaussian, level, tolerance=1e-10)
    data = data_of(stage, 128, 160)
    shortcut = Shortcut(stage.step, stage.first.state, stage.data, data_of(stage, 1, 1 + typical))
    state, steps = shortcut(data)
    exact = iterate(strict.step, data, strict.guess).state
    assert steps.min() >= 1
    assert (state - exact).norm(dim=(1, 2)).max() < shortcut.tolerance
    linear = shortcut.centre + shortcut.linear_part(data)
    assert (linear - exact).norm(dim=(1, 2)).max() > 10 * shortcut.tolerance


def test_the_few_directions_serve_for_fresh_draws(gaussian, monkeypatch):
    stage = stage_for(Model(), gaussian)
    shortcut = stage.shortcut
    monkeypatch.setattr(shortcut, "_whole_answer", lambda sources: pytest.fail("all of Z was used"))
    assert shortcut(data_of(stage, 128, 160))[1].min() >= 1
