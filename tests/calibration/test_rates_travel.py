"""A rate means the same in every run, and an effect is shown, absent or not determined."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from coagfrag_torch import (
    InputError,
    Mill,
    Notice,
    Tank,
    calibrate,
    load_calibration,
    read_spectra,
    reconstruct,
    save_calibration,
    simulate_spectra,
)
from coagfrag_torch.calibration.conditions import Conditions
from coagfrag_torch.readers.runs import read_runs

SPEEDS = [500, 1000, 2000]
RUN = read_spectra("example:run_1000")


def faster(factor):
    return replace(RUN, times=RUN.times / factor)


@pytest.fixture(scope="module")
def calibration():
    return calibrate(Mill(), [read_spectra(f"example:run_{x}") for x in SPEEDS], {"speed": SPEEDS})


@pytest.fixture(scope="module")
def predicted(calibration):
    return calibration.predict(read_spectra("example:feed"), {"speed": 800})


@pytest.mark.slow
@settings(max_examples=3)
@given(size=st.floats(2e4, 2e6))
def test_no_reference_size_changes_a_prediction(calibration, predicted, size):
    other = calibration.predict(
        read_spectra("example:feed"), {"speed": 800}, Mill(reference_size=size)
    )
    assert other.statistics(200)["d50"] == pytest.approx(predicted.statistics(200)["d50"], rel=2e-3)
    rates, usual = other.parameters, predicted.parameters
    ratio = (size / calibration.process.reference_size) ** rates["size_exponent"].value
    assert rates["breakage_rate"].value == pytest.approx(
        usual["breakage_rate"].value * ratio, rel=2e-3
    )


@pytest.mark.slow
def test_nor_does_it_change_a_single_fit():
    fits = [reconstruct(Mill(reference_size=size), RUN) for size in (None, "50um")]
    assert fits[1].statistics(900)["d50"] == pytest.approx(fits[0].statistics(900)["d50"], rel=5e-3)
    assert fits[1].model.parameters["breakage_rate"] == pytest.approx(
        fits[1].parameters["breakage_rate"].value
    )


@pytest.mark.slow
def test_a_calibrated_tank_makes_smaller_flocs_at_higher_shear(tmp_path):
    true = Tank(
        1e-3,
        2.5,
        "bell(0.1)",
        6e4,
        merging=5e-5,
        shear_exponent=2.0,
        reference_shear=40,
        detection_limit=0,
    )
    times, sizes = torch.linspace(0, 3600, 7), torch.logspace(3.7, 5.7, 20)
    runs = {
        shear: simulate_spectra(
            replace(true, shear_rate=shear), "lognormal(v, sphere(3e4), 1.4**3) / v", times, sizes
        )
        for shear in (20, 40, 80)
    }
    tank = calibrate(Tank(detection_limit=0), [runs[20], runs[80]], {"shear_rate": [20, 80]})
    save_calibration(tank, tmp_path / "calibration.npz")
    tank, feed = load_calibration(tmp_path), runs[40].select(times=(0, 0))
    assert tank.conditions.values == {} and tank.parameters[
        "shear_exponent"
    ].value == pytest.approx(2, abs=0.4)
    by_condition = tank.predict(feed, {"shear_rate": 40}).statistics(3600)["d50"]
    assert by_condition.value == pytest.approx(float(runs[40].percentile_sizes([0.5])[-1]), rel=0.1)
    other = Tank(shear_rate=40, reference_shear=300, detection_limit=0)
    assert tank.predict(feed, process=other).statistics(3600)["d50"] == pytest.approx(
        by_condition, rel=5e-3
    )
    with pytest.raises(InputError, match="differ in shear_rate"):
        tank.predict(feed)


@pytest.mark.slow
def test_effects_are_shown_absent_or_not_determined():
    warmth, dose = np.repeat([293, 303, 313], 4), np.tile([-1, 0, 0, 1], 3)
    factors = np.exp((warmth - 303) / 25 + 0.05 * np.random.default_rng(0).standard_normal(12))
    found = calibrate(
        Mill(), [faster(x) for x in factors], {"warmth": warmth.tolist(), "dose": dose.tolist()}
    )
    assert found.effects["breakage_rate:warmth"] == "shown"
    _, lower, upper = found.parameters["breakage_rate:warmth"]
    assert lower < np.polyfit(np.log(warmth), np.log(factors), 1)[0] < upper
    assert found.effects["size_exponent:dose"] == "absent"
    assert found.effects["rollover_size:dose"] == "not determined"
    assert "not determined" in found.summary().split("rollover_size")[1].splitlines()[0]


@pytest.mark.slow
def test_one_bad_run_at_the_end_of_a_range_hides_no_effect():
    speeds = [500, 700, 1000, 1400, 2000, 2800]
    factors = [(x / 1000) ** 1.5 for x in speeds[:-1]] + [0.3]
    found = calibrate(Mill(), [faster(x) for x in factors], {"speed": speeds})
    assert found.outlying_runs == (5,) and found.effects["breakage_rate:speed"] == "shown"
    assert found.parameters["breakage_rate:speed"].value == pytest.approx(1.5, abs=0.3)


@pytest.mark.slow
def test_a_rate_may_be_shared_or_left_to_each_run():
    sharing = {"size_exponent": "shared", "breakage_rate": "own"}
    found = calibrate(Mill(), [faster(1), faster(5)], sharing=sharing)
    assert "breakage_rate" not in found.parameters and found.spreads["size_exponent"].upper < 1e-3
    slow, fast = (run.parameters["breakage_rate"].value for run in found.runs)
    assert fast / slow == pytest.approx(5, rel=0.15)
    with pytest.raises(InputError, match="give its value instead"):
        calibrate(Mill(), [faster(1), faster(5)], sharing={"size_exponent": "known"})


def test_conditions_that_change_together_are_named():
    with pytest.warns(Notice, match="load and speed change together"):
        Conditions.of({"speed": [1, 2, 4, 8], "load": [10, 21, 39, 80], "screen": list("abba")}, 4)


def test_labels_do_not_differ_by_case():
    conditions = Conditions.of({"cleaner": ["off", "Off", "ON"]}, 3)
    assert conditions.values["cleaner"] == ("off", "off", "ON")
    assert conditions.checked({"cleaner": "on"}) == {"cleaner": "ON"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("file,speed\na,500 rpm\nb,1000rpm\n", {"speed": [500, 1000]}),
        ("file,dose\na,1.000\nb,0\n", {"dose": [1, 0]}),
        ("file,screen\na,2A\nb,B\n", {"screen": ["2A", "B"]}),
        ("file,temperature [°C]\na,-5\nb,20\n", {"temperature": [268.15, 293.15]}),
        ("file;speed\na;500\nb;1.000\n", "two ways"),
        ("file,speed\na,500 rpm\nb,20 Hz\n", "units hz, rpm"),
        ("file,speed [Hz]\na,500 rpm\nb,20\n", "units hz, rpm"),
        ("file,speed\na,500\n./a,700\n", "twice"),
    ],
)
def test_a_table_of_runs_is_read_right_or_refused(tmp_path, text, expected):
    (table := tmp_path / "runs.csv").write_text(text, encoding="utf-8")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_runs(table)
    else:
        assert read_runs(table).conditions == expected
