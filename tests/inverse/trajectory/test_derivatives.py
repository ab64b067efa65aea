"""The derivatives that are carried by hand, and the random functions, against exact answers."""

import math

import pytest
import torch

from coagfrag_torch import Chamber, Mill, Tank, read_spectra
from coagfrag_torch.inverse.trajectory.dynamics import Dynamics, first_breakpoints
from coagfrag_torch.inverse.trajectory.timeline import Timeline


def random(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@pytest.mark.parametrize(
    "process", [Chamber(), Chamber(emission=(200, 700)), Mill(), Tank()], ids=str
)
def test_the_jacobian_is_that_of_central_differences_in_every_block(build, scans, process):
    samples = read_spectra("example:mill").select(times=(0, 120))
    estimator = build(process, scans() if isinstance(process, Chamber) else samples)
    unknowns = estimator.unknowns
    spreads = unknowns.spreads(unknowns.first_amplitudes())
    x = 0.2 * spreads * random(1, unknowns.count)
    one_sided = unknowns.places(lambda block: block.one_sided)
    x[:, one_sided] = x[:, one_sided].abs()
    point = estimator.begin(x)
    blocks = {name: part for name, part in unknowns.at.items() if part.stop > part.start}
    directions = torch.zeros(len(blocks), unknowns.count, dtype=torch.float64)
    for direction, part in zip(directions, blocks.values(), strict=True):
        direction[part] = random(unknowns.count, seed=1)[part]

    def predicted(points):
        return estimator.predicted(point.dynamics, point.dynamics.run(points, like=point.run))

    differences = (predicted(x + 1e-5 * directions) - predicted(x - 1e-5 * directions)) / 2e-5
    carried = directions @ estimator.jacobian(point)
    allowed = 2e-4 * differences.norm(dim=1) + 1e-8 * point.values.norm()
    wrong = (carried - differences).norm(dim=1) > allowed
    assert [name for name, is_wrong in zip(blocks, wrong, strict=True) if is_wrong] == []


def test_process_noise_multiplies_f_by_the_exponential_of_its_walk(fitted):
    unknowns = fitted[0].unknowns
    knots, part = unknowns.timeline.knots, unknowns.at["process noise"]
    dynamics = Dynamics(unknowns, first_breakpoints(unknowns))
    x = torch.zeros(2, unknowns.count, dtype=torch.float64)
    x[1, part] = kicks = 0.1 * random(part.stop - part.start)
    plain, noisy = dynamics.sampler(knots[1:]) @ dynamics.run(x).rows
    steps = (knots.diff() / knots[-1]).sqrt()[:, None] * kicks.view(len(knots) - 1, -1)
    expected = steps.cumsum(0) @ unknowns.noise_shapes
    torch.testing.assert_close((noisy / plain).log(), expected, atol=2e-3, rtol=0)


def test_a_wandering_rate_is_an_ornstein_uhlenbeck_process_less_its_mean(fitted):
    timeline = Timeline.of(fitted[0].setting)
    times = timeline.knots / timeline.knots[-1]
    covariance = torch.exp(-(times[:, None] - times).abs() / timeline.memory)
    unit = torch.eye(len(times), dtype=torch.float64)
    centring = unit - torch.trapezoid(unit, times)
    basis = timeline.wander(timeline.knots)
    torch.testing.assert_close(basis.T @ basis, centring @ covariance @ centring.T)


def test_the_shapes_in_size_have_the_matern_covariance(fitted):
    unknowns = fitted[0].unknowns
    logs, length = unknowns.mesh.sizes.log(), unknowns.setting.conventions.noise_length
    apart = math.sqrt(3) * (logs[:, None] - logs).abs() / length
    shapes = unknowns.noise_shapes
    assert (shapes.T @ shapes - (1 + apart) * torch.exp(-apart)).abs().max() < 0.04
