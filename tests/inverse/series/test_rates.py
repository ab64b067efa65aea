from dataclasses import replace

import pytest
import torch

from coagfrag_torch import (
    InputError,
    Model,
    Noise,
    Notice,
    Observations,
    Sensor,
    Solver,
    Truth,
    reconstruct,
    simulate,
)
from coagfrag_torch.forward.sensors import BOUNDARY
from coagfrag_torch.studies.accuracy import covered_share, median_error
from coagfrag_torch.studies.unknown_rates import NAMES, model_with

BANDED = Solver(minimizer="banded")


def holds(interval, value, slack=0.01):
    return interval.lower - slack <= value <= interval.upper + slack


@pytest.mark.slow
def test_four_rates_come_back_from_a_factor_three_off(gaussian, gaussian_truth, refined):
    result = reconstruct(
        model_with(3, 1 / 3, 1 / 3, 3), gaussian, BANDED, noise=Noise(0.05, 0, 3), unknown=NAMES
    )
    assert (result.status, result.explains_data, result.notices) == ("converged", True, ())
    assert [x.value for x in result.parameters.values()] == pytest.approx([1] * 4, abs=0.04)
    assert median_error(result, gaussian_truth) < 0.04
    assert result.each["moments"][0, 1, 1] > 1.5 * refined.each["moments"][0, 1, 1]
    assert result.model.diffusion == pytest.approx(float(result.each["parameters"][0, 3, 0]))
    assert len(result.history["parameters/c"]) == result.each["iterations"][0]


@pytest.mark.slow
def test_an_exponent_a_sink_and_a_gain(gaussian):
    true = Model("(v + w)**a", "(v + w)**a", sink=0.8, parameters={"a": 0.5})
    data = simulate(true, "gaussian")
    data.series[:, 1] *= 1.3
    guess = replace(true, sink=0.0, parameters={"a": 1.0})
    result = reconstruct(
        guess,
        data,
        BANDED,
        noise=Noise(0.02),
        unknown=["a", "sink", "gain_psi_0"],
        priors={"a": (0, 1.2)},
    )
    assert result.explains_data
    for name, value in {"a": 0.5, "sink": 0.8, "gain_psi_0": 1.3}.items():
        assert holds(result.parameters[name], value, 0.03), name


@pytest.mark.slow
def test_rates_that_the_data_do_not_fix_are_named(gaussian):
    model = Model(
        "p * q * (v + w)", sink="k * (v > 1e3)", parameters={"p": 1.5, "q": 1.0, "k": 1.0}
    )
    result = reconstruct(model, gaussian, BANDED, noise=Noise(0.05), unknown=["p", "q", "k"])
    verdicts = {name: (x.verdict, x.partner) for name, x in result.rates.items()}
    assert verdicts == {
        "p": ("fixed only together", "q"),
        "q": ("fixed only together", "p"),
        "k": ("not fixed", None),
    }
    assert "do not determine k, and determine p and q only together" in result.notices[-1]
    assert result.parameters["p"].upper > 10 * result.parameters["p"].lower


@pytest.mark.slow
def test_a_rival_minimum_is_reported(gaussian):
    model = Model(drift="(log(x))**2", parameters={"x": 1.1})
    result = reconstruct(model, gaussian, BANDED, noise=Noise(0.05), unknown=["x"])
    both = sorted([result.parameters["x"].value, result.rivals[0]["x"]])
    assert both == pytest.approx([1 / torch.e, torch.e], rel=0.05)
    assert result.notices[0].startswith("Other rates fit the data as well")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wrong", "name"),
    [
        ((1, 1, 1, 0.9), "diffusion"),
        ((1, 1.3, 1, 1), "r"),
        ((1, 0.7, 1, 1), "r"),
        ((1.5, 1.3, 1, 1), "c,r"),
    ],
)
def test_the_warning_names_the_rate_to_release(gaussian, wrong, name):
    result = reconstruct(model_with(*wrong), gaussian, BANDED, noise=Noise(0.05))
    assert result.explains_data is False
    assert f"'unknown=[{name}]'" in result.notices[0]


@pytest.mark.slow
def test_the_evidence_prefers_the_right_model(gaussian, refined):
    wrong = reconstruct(Model(1.5), gaussian, BANDED, noise=Noise(0.05))
    assert refined.log_evidence > wrong.log_evidence + 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknown": ["x"]}, "choose among: c, r, coagulation"),
        ({"unknown": "c"}, "give a list"),
        ({"unknown": ["c"], "priors": {"r": 1.0}}, "add it to unknown"),
        ({"unknown": ["c"], "priors": {"c": (2, 1)}}, "or bounds"),
        ({"unknown": ["r"]}, "r is 0, which says nothing"),
        ({"unknown": ["c"], "solver": "carleman"}, "use solver=refined"),
    ],
)
def test_bad_unknowns_are_refused(gaussian, options, message):
    with pytest.raises(InputError, match=message):
        reconstruct(model_with(1, 0, 1, 1), gaussian, **options)


@pytest.mark.parametrize("diffusion", [0.0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_any_mix_of_sensors_each_at_its_own_times(diffusion):
    model = Model(1, 0, 0, diffusion)
    sensors = [f"bin@{k / 5}:{(k + 1) / 5}" for k in range(10)] + [
        "f@0.7",
        "slope@1",
        "total_volume",
    ]
    exact = simulate(model, "gaussian", torch.linspace(0.05, 0.5, 30), sensors)
    readings = {
        x: (exact.times[i % 3 :: 3], exact.series[0, i, i % 3 :: 3]) for i, x in enumerate(sensors)
    }
    result = reconstruct(model, Observations.measured(readings), noise=Noise(0.03))
    truth = Truth.sampled(model, "gaussian")
    assert (result.carleman, result.explains_data) == (None, True)
    assert median_error(result, truth) < 0.05 and covered_share(result, truth) > 0.7


def test_totals_alone_are_refused():
    totals = Observations.measured({"total_number": (torch.arange(1.0, 20), torch.ones(19))})
    with pytest.raises(InputError, match="totals alone"):
        reconstruct(Model(), totals)


@pytest.mark.slow
@pytest.mark.parametrize("diffuses", [False, True])
def test_the_time_of_a_switch_is_fitted(diffuses):
    terms = {"coagulation": 0, "fragmentation": 0, "drift": 0, "diffusion": float(diffuses)}
    edges = torch.logspace(-0.5, 0.25, 9).tolist()
    sensors = BOUNDARY if diffuses else list(map(Sensor.bin, edges, edges[1:]))

    def model(s):
        return Model(**terms, sink="3 * (t > s)", parameters={"s": s})

    times = torch.linspace(0.005, 0.5, 100)
    data = simulate(model(0.17), "lognormal(v, 0.8, 1.3)", times, sensors)
    with pytest.warns(Notice, match="for a ramp"):
        result = reconstruct(model(0.27), data, unknown=["s"], noise=Noise(0.01))
    assert result.parameters["s"].value == pytest.approx(0.17, rel=0.05)
