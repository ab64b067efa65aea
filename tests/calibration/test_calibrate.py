from dataclasses import replace

import numpy as np
import pytest
import torch

from coagfrag_torch import (
    InputError,
    Mill,
    Notice,
    calibrate,
    load_calibration,
    read_spectra,
    save_calibration,
)
from coagfrag_torch.calibration.hierarchy import Expected, Likelihoods, pooled
from coagfrag_torch.studies import calibrations
from coagfrag_torch.studies.findings import Options

SPEEDS = [500, 700, 1000, 1400, 2000]
MILL = Mill(reference_size="500um")


@pytest.fixture(scope="module")
def runs():
    return [read_spectra(f"example:run_{speed}") for speed in SPEEDS]


@pytest.fixture(scope="module")
def calibration(runs):
    return calibrate(MILL, runs, {"speed": SPEEDS})


@pytest.mark.slow
def test_a_power_of_the_speed_is_found_and_other_effects_shrink_away(calibration):
    for name, true in {"breakage_rate": 0.02, "breakage_rate:speed": 1.5}.items():
        value, lower, upper = calibration.parameters[name]
        assert lower < true < upper and value == pytest.approx(true, rel=0.15)
    assert abs(calibration.parameters["fragment_exponent:speed"].value) < 0.03
    assert len(calibration.runs) == 5 and not calibration.outlying_runs


@pytest.mark.slow
def test_a_run_is_predicted_from_its_feed(runs):
    others = calibrate(MILL, [*runs[:3], runs[4]], {"speed": [500, 700, 1000, 2000]})
    result = others.predict(runs[3].select(times=(0, 0)), {"speed": 1400})
    value, lower, upper = result.statistics(480)["d50"]
    measured = float(runs[3].percentile_sizes([0.5])[-1])
    assert lower < measured < upper and value == pytest.approx(measured, rel=0.15)
    assert "one sample cannot test" in result.summary()


@pytest.mark.slow
def test_two_runs_give_a_wider_band_than_five(calibration, runs):
    feed, two = read_spectra("example:feed"), calibrate(MILL, runs[::4], {"speed": SPEEDS[::4]})
    bands = [x.predict(feed, {"speed": 1000}).statistics(240)["d50"] for x in (two, calibration)]
    assert bands[0].upper / bands[0].lower > bands[1].upper / bands[1].lower


@pytest.mark.slow
def test_a_stranger_is_named_and_does_not_spoil_the_rest(runs):
    alike = [replace(runs[2], times=runs[2].times * factor) for factor in (0.9, 1, 1.1, 1.05, 0.1)]
    with pytest.warns(Notice, match="run 5 does not belong"):
        calibration = calibrate(MILL, alike)
    own = calibration.runs[1].parameters["breakage_rate"].value
    assert calibration.parameters["breakage_rate"].value == pytest.approx(own, rel=0.15)


@pytest.mark.slow
def test_it_is_stored_whole(calibration, tmp_path):
    save_calibration(calibration, tmp_path / "calibration.npz")
    loaded, feed = load_calibration(tmp_path), read_spectra("example:feed")
    assert loaded.summary() == calibration.summary()
    before, after = (x.predict(feed, {"speed": 900}) for x in (calibration, loaded))
    torch.testing.assert_close(after.spectrum_at(200), before.spectrum_at(200))


@pytest.mark.slow
def test_conditions_are_checked(calibration):
    feed = read_spectra("example:feed")
    for conditions, cause in (({}, "needs"), ({"sped": 1}, "sped"), ({"speed": "on"}, "number")):
        with pytest.raises(InputError, match=cause):
            calibration.predict(feed, conditions)
    with pytest.warns(Notice, match="outside the runs"):
        calibration.predict(feed, {"speed": 5000})


def test_precise_runs_are_pooled_to_their_mean():
    values = np.array([[0.4], [0.5], [0.6], [0.45], [0.55], [0.5]])
    likelihoods = Likelihoods(np.full((6, 1, 1), 1e4), 1e4 * values)
    pool = pooled(
        likelihoods, np.ones((6, 1)), Expected(np.array([0.1]), np.zeros((0, 1)), np.array([True]))
    )
    assert float(pool.coefficients.mean[0]) == pytest.approx(0.5, abs=0.01)
    assert float(np.median(pool.spreads)) == pytest.approx(values.std(ddof=1), rel=0.5)


def test_a_cleaner_shows_as_a_difference_of_losses():
    assert all(check.passed for check in calibrations.cleaners(Options(quick=True)).checks)


@pytest.mark.slow
def test_runs_do_not_share_a_plainer_model_with_which_one_fails_the_verdict():
    draw = np.random.default_rng(0)
    calibrations.mill_runs(draw)
    runs = calibrations.mill_runs(draw, 50).runs  # the noise of run 44 is unusual
    usual, unlucky = calibrate(MILL, runs[40:43]), calibrate(MILL, runs[41:44])
    assert usual.cavity_prior.rung and not unlucky.cavity_prior.rung
    assert not usual.notices and not unlucky.notices


@pytest.mark.slow
def test_many_runs_do_not_drive_a_rate_that_none_of_them_sees_out_of_its_prior():
    draw = np.random.default_rng(0)
    calibrations.mill_runs(draw)  # in the next set, slowing_time is prone to run away
    known = calibrations.mill_runs(draw, 50)  # these mills do not slow down
    calibration = calibrate(MILL, known.runs, {"speed": known.speeds})
    assert not calibration.notices and calibration.parameters["slowing_time"].value > 16
    assert calibration.spreads["breakage_rate"].value == pytest.approx(0.15, rel=0.4)
    _, lower, upper = calibration.parameters["slowing_exponent"]
    assert lower < 0 < upper
