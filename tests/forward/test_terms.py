import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from coagfrag_torch import InputError, Model, Notice, Sensor, evolve
from coagfrag_torch.errors import collected_notices
from coagfrag_torch.forward.stepper import Schedule, Stepper
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.grid import LogGrid, SizeGrid, deposit

GRIDS = [SizeGrid.reaching(0.1, 20, 40.0, 1.2), LogGrid(1e-2, 0.4, 25)]
BELL = "exp(-(v - 1)**2 / 0.08) / sqrt(0.08 * pi)"


def numbers(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("grid", GRIDS, ids=["even", "log"])
@pytest.mark.parametrize("kernel", ["v + w", "1 + abs(v - w)"])
def test_the_jacobian_matches_autograd(grid, kernel):
    terms = Terms(Model(kernel, 1, "v", 1, growth="v", sink="v", source=1), grid)
    density = torch.rand(len(grid), generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    jacobian = terms.jacobian(density)
    torch.testing.assert_close(jacobian, torch.autograd.functional.jacobian(terms, density).T)
    torch.testing.assert_close(terms.from_jacobian(density, density @ jacobian), terms(density))


@pytest.mark.parametrize("grid", GRIDS, ids=["even", "log"])
@pytest.mark.parametrize("kernel", ["0", "v + w", "(v + w) * (1 + {t})"])
@pytest.mark.parametrize("selection", ["0", "v", "v**(1 + {t})"])
def test_breakage_at_a_later_time_is_that_of_a_steady_model(grid, kernel, selection):
    def terms(t):
        breakage = {"fragmentation": kernel.format(t=t), "selection": selection.format(t=t)}
        return Terms(Model(**breakage, daughters="power(3)", sink=f"{t}"), grid)

    torch.testing.assert_close(terms("t").at(0.2).at(0.5).linear(), terms(0.5).linear())


@pytest.mark.parametrize("grid", GRIDS, ids=["even", "log"])
def test_a_batch_of_rates_equals_its_members(grid):
    model = Model("c * (v + w)**a", "c", 1, 1, parameters={"c": 1.0, "a": 1.0}, sink="c * d")
    values = {"c": numbers(0.5, 2), "a": numbers(1, 0.3), "diffusion": numbers(1, 3)}
    density = torch.rand(
        2, len(grid), generator=torch.Generator().manual_seed(0), dtype=torch.float64
    )
    alone = Terms(model.with_values({name: float(x[1]) for name, x in values.items()}), grid)
    torch.testing.assert_close(
        Terms(model.with_values(values), grid)(density)[1], alone(density[1])
    )


def test_log_coagulation_equals_a_loop_over_pairs():
    grid, kernel = LogGrid(0.1, 0.5, 14), lambda v, w: 1 + v * w
    density = torch.rand(14, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    counts, expected = density * grid.weights, torch.zeros(14, dtype=torch.float64)
    for j, v in enumerate(grid.sizes):
        for k, w in enumerate(grid.sizes):
            events = kernel(v, w) * counts[j] * counts[k] / 2
            expected += deposit(grid, (v + w)[None], events[None])
            expected[j] -= 2 * events / grid.weights[j]
    torch.testing.assert_close(Terms(Model(kernel, 0, 0, 0), grid)(density), expected)


@given(st.floats(0.05, 1.2), st.floats(0, 1))
def test_shares_keep_number_and_mass(step, place):
    grid = LogGrid(1.0, step, 12)
    size = math.exp(step * (5 + place))
    counts = deposit(grid, numbers(size), numbers(1)) * grid.weights
    assert (float(counts.sum()), float(counts @ grid.sizes)) == pytest.approx((1, size), rel=1e-9)


@pytest.mark.parametrize("stiff", [False, True])
def test_steps_are_of_third_order_also_between_their_ends(stiff):
    grid, times = GRIDS[1], numbers(0.137, 0.5)
    stepper = Stepper(Terms(Model(1, 0, 0, 0, sink="1 + sin(5 * t)"), grid))
    found = [
        stepper.solve(torch.exp(-grid.sizes), Schedule.even(0.5, n, stiff=stiff), times)
        for n in (8, 32, 512)
    ]
    errors = [(x - found[2]).abs().amax(1) for x in found[:2]]
    assert (torch.log2(errors[0] / errors[1]) / 2).min() > 2.6


def test_stiff_coagulation_takes_few_steps(monkeypatch):
    steps, step = [], Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda *x: steps.append(x[2]) or step(*x))
    found = evolve(Model(1, 0, 0, 0, 40), "1e8 * exp(-v)", [0, 1])
    assert float(found.number[1]) == pytest.approx(2, rel=0.01)
    assert len(steps) < 600  # an explicit method would need 10^8


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
def test_the_tolerance_is_met(tolerance):
    found = evolve(Model(1, 0, 0, 0, 40), "exp(-v)", [6.0], tolerance=tolerance)
    gap = (found.density[0] - torch.exp(-found.sizes / 4) / 16).abs()
    assert torch.trapezoid(gap * found.sizes, found.sizes) < tolerance
    assert found.error <= tolerance


@pytest.mark.slow
def test_a_tolerance_that_is_not_met_is_reported():
    with pytest.warns(Notice, match="over the tolerance"):
        evolve(Model(0, 0, 0, 0, sink=1), "0.5 < v < 1", [1.0], tolerance=1e-4)


@pytest.mark.slow
def test_time_may_enter_any_coefficient():
    # With every rate times g(t), the solution is the steady one's at the time int g dt = 0.3.
    g = "(0.2 + 4 * (t > 0.2) * (t < 0.25))"
    texts = ["v + w", "1", "0.5", "0.7", "0.3 * v", f"2 * {BELL}", "0.1 * v"]

    def model(factor):
        k, v, b, d, sink, source, growth = (f"{factor} * ({text})" for text in texts)
        return Model(k, v, b, d, sink=sink, source=source, growth=growth)

    found, expected = evolve(model(g), BELL, [0.5], refinement=1), evolve(model(1), BELL, [0.3])
    torch.testing.assert_close(found.series, expected.series, rtol=5e-3, atol=0)


def test_a_callable_gets_the_time_if_it_asks():
    found = evolve(Model(0, 0, 0, 0, sink=lambda v, t: 2 * t), BELL, [0, 1], tolerance=1e-3)
    assert float(found.number[1] / found.number[0]) == pytest.approx(math.exp(-1), rel=3e-3)


def test_a_source_fills_an_empty_box():
    found = evolve(Model(0, 0, 0, 0, sink=2, source=f"3 * {BELL}"), 0, [5.0])
    assert float(found.number) == pytest.approx(1.5, rel=3e-3)


def brownian(c):
    return lambda v, w: c * (v ** (1 / 3) + w ** (1 / 3)) * (v ** (-1 / 3) + w ** (-1 / 3))


@pytest.mark.parametrize(
    "build",
    [
        lambda x: Model(brownian(x)),
        lambda x: Model(brownian(x), 0, 0, 0),
        lambda x: Model("(v + w)**a", "(v + w)**a", parameters={"a": x}),
        lambda x: Model("where(v * w > 1, sqrt(c * (v * w - 1)), 0)", parameters={"c": x}),
        lambda x: Model(diffusion=x, drift=x),
        lambda x: Model(1, 0, 0, 0, sink=x, growth="a * v", parameters={"a": x}),
        lambda x: Model(1, 0, 0, 0, fractal_dimension=3 * x),
    ],
    ids=[
        "callable",
        "callable, log grid",
        "exponent",
        "masked",
        "transport",
        "growth",
        "dimension",
    ],
)
def test_gradients_reach_every_parameter(build):
    def total(x):
        return evolve(build(x), BELL, [0.3], refinement=1, sensors=["f@1.5"]).series.sum()

    value = numbers(0.8)[0].requires_grad_()
    (gradient,) = torch.autograd.grad(total(value), value)
    assert float(gradient) == pytest.approx(
        float(total(0.8 + 1e-5) - total(0.8 - 1e-5)) / 2e-5, rel=1e-4
    )


@pytest.mark.parametrize(
    "model", [Model(0, 0, 0, 0), Model(0, 0, 0, 1e-9, 2.0), Model(0, 0, 0, 0.02)], ids=str
)
def test_sensors_read_what_they_name(model):
    sensors = ["f@1.1", "slope@0.8", Sensor.bin(0.8, 1.2), "total_number", "total_volume"]
    with collected_notices(repeat=False) as notices:
        found = evolve(model, BELL, [0.5], sensors=sensors, tolerance=1e-3).series[:, 0]
    width = 0.08 + 2 * model.diffusion
    peak = 1 / math.sqrt(width * math.pi)
    expected = [
        peak * math.exp(-0.01 / width),
        0.4 / width * peak * math.exp(-0.04 / width),
        math.erf(0.2 / math.sqrt(width)),
        1,
        1,
    ]
    assert (found.tolist(), notices) == (pytest.approx(expected, rel=2e-3), [])


@pytest.mark.parametrize("name", ["f@", "f@-1", "bin@2:1", "bin@1", "f@1:2", "N", "f@nan"])
def test_a_bad_sensor_is_refused(name):
    with pytest.raises(InputError, match="sensor"):
        Sensor.named(name)
