"""Narrow and brief things, growth, gelation and shattering."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from coagfrag_torch import Chamber, Model, evolve
from coagfrag_torch.errors import collected_notices
from coagfrag_torch.forward.transport import growth_stencils
from coagfrag_torch.model.grid import LogGrid

CLOSED = dict(coagulation_factor=0, dilution=0, wall_loss=0, settling=0)  # noqa: C408
SEEDS = "1000 * lognormal(v, sphere(80), 1.6**3)"


def only(length=2.0, **terms):
    absent = {"coagulation": 0, "fragmentation": 0, "drift": 0, "diffusion": 0}
    return Model(length=length, **absent | terms)


def solved(model, profile, horizon):
    with collected_notices(repeat=False) as notices:
        solution = evolve(model, profile, [0.0, horizon])
    return solution, " ".join(notices)


def assert_totals(solution, number, rel=0.01):
    assert float(solution.number[-1]) == pytest.approx(number, rel=rel)
    assert float(solution.mass[-1]) == pytest.approx(float(solution.mass[0]), rel=2e-3)


def test_erosion_makes_its_chips():
    kernel = "300 * (v + w > 0.2) * (lognormal(v, 0.001, 1.3) + lognormal(w, 0.001, 1.3)) / 2"
    assert_totals(solved(only(6, fragmentation=kernel), "lognormal(v, 2, 1.25)", 1)[0], 301)


def test_erosion_as_a_law_of_daughters_makes_them_too():
    model = only(6, selection="300 * (v > 0.2)", daughters="erosion(0.0005)")
    assert_totals(solved(model, "lognormal(v, 2, 1.25)", 1)[0], 301)


def halves(share, spread):
    bells = (f"exp(-((v/(v + w) - {x})/{spread})**2 / 2)" for x in (share, 1 - share))
    return f"({' + '.join(bells)}) / (2 * {spread} * sqrt(2*pi) * (v + w))"


def test_near_equal_halves_double_the_number_at_their_rate():
    solution, _ = solved(only(60, fragmentation=halves(0.5, 0.003)), "lognormal(v, 1, 2)", 2)
    assert_totals(solution, math.e**2)


def test_a_source_of_five_seconds_is_seen_in_a_day():
    source = "1000 * (30000 <= t < 30005) * lognormal(v, sphere(50), 1.5**3)"
    solution, _ = solved(Chamber(**CLOSED | {"dilution": 1e-5}, source=source), SEEDS, 86400)
    assert float(solution.number[-1]) == pytest.approx(3266, rel=2e-3)


def test_a_puff_into_an_empty_chamber_runs():
    source = "10 * (1000 < t < 1600) * lognormal(v, sphere(50), 1.5**3)"
    solution, _ = solved(Chamber(**CLOSED, source=source), 0, 86400)
    assert solution.number.tolist() == pytest.approx([0, 6000], rel=2e-3)


def spikes(counts, diameters, width):
    parts = (
        f"{count} * (abs(d - {d}) < {width}) / (sphere({d + width}) - sphere({d - width}))"
        for count, d in zip(counts, diameters, strict=True)
    )
    return " + ".join(parts)


def test_three_spikes_are_all_counted_and_their_shape_is_doubted():
    profile = spikes((1000, 300, 20), (50, 200, 900), 0.1)
    solution, notices = solved(Chamber(**CLOSED), profile, 100)
    assert_totals(solution, 1320, 2e-3)
    assert "do not resolve its sharpest features" in notices


def test_condensation_keeps_the_number_and_adds_to_every_diameter():
    solution, notices = solved(Chamber(**CLOSED, growth="pi/2*d**2*3/3600"), SEEDS, 7200)
    sizes = solution.sizes[1:]
    d = (6 / math.pi * sizes) ** (1 / 3)
    shifted = torch.exp(-(((d - 6).clamp(min=1e-9) / 80).log() ** 2) / (2 * math.log(1.6) ** 2))
    exact = 1000 * shifted / ((d - 6) * math.log(1.6) * math.sqrt(math.tau)) * d / (3 * sizes)
    assert torch.trapezoid((solution.density[1, 1:] - exact).abs(), sizes) < 5
    assert float(solution.number[-1]) == pytest.approx(1000, rel=2e-3)
    assert not notices


def test_gelation_is_named_and_its_mass_accounted_for():
    solution, notices = solved(only(40, coagulation="v*w"), "exp(-v)", 1)
    assert float(solution.mass[-1]) == pytest.approx(2 ** (-2 / 3), rel=0.01)
    assert float(solution.mass[-1] + solution.mass_above[-1]) == pytest.approx(1, rel=0.01)
    assert "gelation" in notices


def test_shattering_is_named_and_makes_no_mass():
    solution, notices = solved(only(8, fragmentation="(v + w)**-2"), "lognormal(v, 1, 1.4)", 2)
    assert float(solution.mass[-1]) == pytest.approx(0.747, rel=0.01)
    assert float(solution.mass[-1] + solution.mass_below[-1]) == pytest.approx(1.058, rel=0.01)
    assert "dust" in notices


def test_a_needle_of_a_source_with_growth_keeps_its_number():
    chamber = Chamber(**CLOSED, condensation=3.0, source=spikes([0.1], [10], 0.005))
    assert float(solved(chamber, SEEDS, 7200)[0].number[-1]) == pytest.approx(1720, rel=0.01)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(1.2, 3.3), st.floats(-6, -1.5), st.booleans())
def test_a_narrow_peak_of_any_size_is_counted(place, narrowness, as_callable):
    median, spread = (
        math.pi / 6 * 10 ** (3 * place),
        10 ** max(narrowness, -4 if as_callable else -9),
    )
    profile = f"{SEEDS} + 500 * lognormal(v, {median}, {math.exp(spread)})"
    if as_callable:
        coefficient = only(source=profile).coefficients["source"]
        profile = lambda v: coefficient(v)  # noqa: E731
    assert_totals(solved(Chamber(**CLOSED), profile, 1)[0], 1500)


@settings(max_examples=8)
@given(st.floats(0.05, 0.95), st.floats(-7, -2), st.sampled_from(["box", "bell", "distance"]))
def test_a_brief_sink_at_any_time_takes_its_share(moment, briefness, form):
    width = 10**briefness
    pulse = {
        "box": f"({moment} < t < {moment + width}) / {width}",
        "bell": f"exp(-((t - {moment}) / {width})**2) / ({width} * sqrt(pi))",
        "distance": f"(abs(t - {moment}) < {width / 2}) / {width}",
    }[form]
    solution, _ = solved(only(30, sink=pulse), "exp(-v)", 1)
    assert float(solution.number[-1]) == pytest.approx(1 / math.e, rel=0.01)


@settings(max_examples=4)
@given(st.floats(0.05, 0.5), st.floats(-4, -2))
def test_a_narrow_law_of_fragments_at_any_share_keeps_its_rate(share, narrowness):
    model = only(60, fragmentation=halves(share, 10**narrowness))
    assert_totals(solved(model, "lognormal(v, 1, 2)", 1)[0], math.e)


def test_a_rate_that_the_nodes_cannot_see_is_not_silent():
    _, notices = solved(only(30, sink="1e4 * (1.2345 < v < 1.2346)"), "exp(-v)", 1)
    assert "model.sink changes within less than" in notices


def test_a_callable_that_is_too_brief_to_sample_is_not_silent():
    def sink(v, t):
        return 1e5 * ((t - 0.5).abs() < 3e-6)

    assert "as brief as" in solved(only(30, sink=sink), "exp(-v)", 1)[1]


def test_drops_grow_in_si_units():
    model = Model(0, 0, 0, 0, length=1e-11, growth="pi/4*d*1e-12")
    found = evolve(model, "1e8 * lognormal(v, sphere(8e-6), 1.3**3)", [120.0])
    assert float(found.mass) == pytest.approx(1.432e-7, rel=2e-3)
    assert float(found.number) == pytest.approx(1e8, rel=2e-3)


@pytest.mark.parametrize("step", [0.1, 0.35, 0.7, 1.4])
@pytest.mark.parametrize("power", [0, 1 / 3, 2 / 3, 1])
def test_growth_amplifies_no_ripple_on_any_grid(step, power):
    grid = LogGrid(1.0, step, 30)
    matrix = grid.sizes[:, None] ** power * growth_stencils(grid)[0]
    assert torch.linalg.eigvals(matrix).real.max() < 1e-6


def test_fragments_below_the_grid_make_no_spike_at_its_end():
    found = evolve(Model(1, 1, 0, 0), "exp(-(v - 0.7)**2 / 0.08)", [1.0], refinement=1)
    small = found.density[0, found.sizes < 0.01]
    assert small.max() < 1.03 * small.min()
