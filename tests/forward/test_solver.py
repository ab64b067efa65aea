import pytest
import torch

from coagfrag_torch import InputError, Model, Notice, SolverError, evolve, linear, simulate
from coagfrag_torch.forward.paper_scheme import evolve_as_printed
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.simulation import PROFILES, Sampling, simulate_as_printed

TIMES = [0.05, 0.2, 0.5]
NODES = torch.linspace(0, 2, 17, dtype=torch.float64)
BUMP = (NODES * (2 - NODES)) ** 2


@pytest.mark.parametrize("name", PROFILES)
def test_within_a_thousandth_of_the_independent_reference(name, reference):
    expected, _ = reference(name)
    found = simulate(Model(), name, expected.times)
    assert ((found.series - expected.series).abs() / expected.peaks).max() < 1e-3


def test_mass_stays_constant_without_drift():
    evolution = evolve(Model(drift=0), PROFILES["gaussian"], [0, *TIMES])
    mass = torch.trapezoid(evolution.density * evolution.sizes, evolution.sizes)
    assert mass.tolist() == pytest.approx([0.7] * 4, rel=2e-3)


def test_a_batch_equals_its_members():
    batch = evolve(Model(), torch.stack([BUMP, BUMP * NODES / 2]), TIMES, refinement=1)
    alone = evolve(Model(), BUMP * NODES / 2, TIMES, refinement=1)
    torch.testing.assert_close(batch.series[1], alone.series, rtol=0, atol=1e-4)


def test_gradients_match_differences():
    def total(profile):
        return evolve(Model(), profile, TIMES, refinement=1).series.sum()

    profile, direction = BUMP.clone().requires_grad_(), 1e-5 * NODES.cos()
    (gradient,) = torch.autograd.grad(total(profile), profile)
    difference = (total(BUMP + direction) - total(BUMP - direction)) / 2
    assert float(gradient @ direction) == pytest.approx(float(difference), rel=1e-6)


def test_the_reach_grows_with_the_solution():
    thin, dense = (evolve(Model(), x * BUMP, TIMES, refinement=1).sizes[-1] for x in (0.1, 10))
    assert dense > 1.9 * thin


def test_gelation_is_warned_of():
    with pytest.warns(Notice, match="gelation"):
        evolve(Model("3 * v * w", 0), BUMP, [1.0], refinement=1)


@pytest.mark.parametrize(
    ("profile", "times", "message"),
    [
        ("v > 5", TIMES, "profile is zero"),
        ("v - 1", TIMES, "profile is negative"),
        ("v", [-1, 1], "times must be"),
        ("v", "soon", "give a list of numbers"),
        (torch.tensor([1.0, torch.nan]), TIMES, "all finite"),
    ],
)
def test_bad_input_is_refused(profile, times, message):
    with pytest.raises(InputError, match=message):
        evolve(Model(), profile, times)


def test_the_papers_scheme_is_close_late_and_coarse_early(gaussian):
    printed, truth, evolution = simulate_as_printed(Model(), "gaussian", Sampling())
    assert (len(evolution.sizes), len(printed.times), len(truth.sizes)) == (241, 301, 49)
    gaps = (printed.series[..., 1:] - gaussian.series).abs() / gaussian.peaks
    assert gaps[..., 100:].max() < 0.01 < gaps[0, 1, :30].max()


def test_the_papers_scheme_refuses_to_go_unstable():
    with pytest.raises(SolverError, match=r"raise data\.samples"):
        evolve_as_printed(Model(), f"40 * {PROFILES['gaussian']}", 0.5, 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "heights"),
    [
        (Model(), (2.0, 6.0)),
        (Model("1 + (v * w)**0.3", 0, drift=0, diffusion=0), (3.0, 9.0)),
        (Model("1 + (v * w)**0.3", 0, drift=0, diffusion=0), (0.1, 3000.0)),
    ],
    ids=["even", "logarithmic", "too different to share"],
)
def test_a_large_batch_shares_its_factorisations_and_keeps_the_tolerance(
    model, heights, monkeypatch
):
    shapes, inverse = [], linear.inverse
    monkeypatch.setattr(linear, "inverse", lambda x: shapes.append(x.ndim) or inverse(x))
    heights = torch.linspace(*heights, 32, dtype=torch.float64)

    def profile(height):
        if model.has("diffusion"):
            return height[..., None] * BUMP
        return lambda v: height[..., None] * torch.exp(-2 * (20 * v).log() ** 2) * 16

    batch = evolve(model, profile(heights), TIMES, refinement=1)
    assert (max(shapes) == 2) == (heights[-1] < 100)
    for row in (0, -1):
        alone = evolve(model, profile(heights[row]), TIMES, tolerance=2e-3)
        ours = interpolate(batch.sizes, batch.density[row], alone.sizes, 4)
        gaps = torch.trapezoid((ours - alone.density).abs(), alone.sizes) / alone.number
        assert gaps.max() < batch.error + 2e-3 < 0.012
