"""Decisions on a mill whose answers are known in closed form.

With S = k d and fragments whose mass below x goes as x / d, the mass over any size d decays as
exp(-k d t), whatever the feed.
"""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from coagfrag_torch import (
    Chamber,
    Classifier,
    InputError,
    Mill,
    Model,
    Noise,
    calibrate,
    load_calibration,
    plan,
    read_observations,
    read_spectra,
    reconstruct,
    save_calibration,
    save_result,
    simulate_spectra,
)
from coagfrag_torch.errors import Notice
from coagfrag_torch.inverse.trajectory.stage import TrajectoryStage
from coagfrag_torch.studies.decisions import batch_median
from coagfrag_torch.studies.mills import with_noise

RATE, MEDIAN, GSD = 0.02, 5e5, 1.5
SIZES = torch.logspace(3.3, 6.5, 40, dtype=torch.float64)
SIEVES = 2e6 / 2 ** (np.arange(15) / 2)
FEED = f"lognormal(v, sphere({MEDIAN}), {GSD}**3) / v"
TRUE = Mill(RATE, 1.0, "power(1)", reference_size=MEDIAN, slowing_exponent=0.0)


def feed_over(sizes):
    return torch.special.ndtr(-(sizes / MEDIAN).log() / math.log(GSD))


def median_of(over):
    sizes = torch.logspace(4, 6.3, 4000, dtype=torch.float64)
    return float(sizes[(over(sizes) - 0.5).abs().argmin()])


@pytest.fixture(scope="module")
def samples():
    return simulate_spectra(TRUE, FEED, [0, 15, 30, 60, 120, 240, 480], SIZES)


@pytest.fixture(scope="module")
def fit(samples):
    return reconstruct(Mill(reference_size=MEDIAN), samples)


@pytest.mark.parametrize("mixers", [1, 3])
def test_mixers_in_open_circuit(fit, mixers):
    def over(sizes):
        return feed_over(sizes) / (1 + RATE * sizes / MEDIAN * 60 / mixers) ** mixers

    product = fit.continuous(60, mixers)
    assert product.percentile("d50").value == pytest.approx(median_of(over), rel=0.01)
    curve = product.passing()
    assert torch.allclose(curve.values, 1 - over(curve.at), atol=0.01)
    assert (curve.lower <= curve.values).all() and (curve.upper > curve.values).any()
    assert product.circulating_load.value == 0


def test_a_sharp_screen_returns_what_the_closed_form_says(samples):
    """The mass R over the screen obeys R = (feed + R) / (1 + k d tau).

    That holds only for a mill that does not slow, so the fit is told that this one does not. A free
    fit takes a little slowing, and its load is then 4 % lower.
    """
    cut = 2e5
    fit = reconstruct(Mill(reference_size=MEDIAN, slowing_exponent=0.0), samples)
    product = fit.continuous(100, classifier=lambda d: (d > cut).double())
    exact = float(feed_over(torch.tensor(cut))) / (RATE * cut / MEDIAN * 100)
    assert product.circulating_load.value == pytest.approx(exact, rel=0.025)
    assert product.percentile("d90").value < cut


def test_a_slowing_mill_gives_its_own_batch_solution_averaged_over_the_stays():
    result = reconstruct(Mill(), read_spectra("example:mill"))
    product, stays = result.continuous(120).passing(), -120 * np.log((np.arange(60) + 0.5) / 60)
    batches = [np.interp(product.at, *result.passing(t)[:2]) for t in stays]
    assert product.values.numpy() == pytest.approx(np.mean(batches, 0), abs=0.003)


@pytest.mark.slow
def test_a_decision_carries_the_verdict_of_its_fit(samples):
    coarser_again = replace(samples, values=samples.values[[0, 3, 6, 1, 5, 0, 2]])
    result = reconstruct(Mill(reference_size=MEDIAN), coarser_again)
    with pytest.warns(Notice, match="DOES NOT explain"):
        assert not result.continuous(60).explains_data
    with pytest.warns(Notice, match="DOES NOT explain"):
        plan(result, lambda x: x.percentile("d50", 480), [20])


def test_bad_arguments_are_refused(fit):
    for ask in (
        lambda: fit.continuous("soon"),
        lambda: fit.continuous(60, 0),
        lambda: fit.continuous(60, classifier=lambda d: "all"),
        lambda: fit.sieve_rates(np.geomspace(1e4, 1e6, 2000)),
    ):
        with pytest.raises(InputError):
            ask()


def test_a_classifier_returns_half_at_its_cut_size():
    shares = Classifier("100um", 2.0, 0.2)(torch.tensor([0.0, 1e5, 2e5]))
    assert shares.tolist() == pytest.approx([0.2, 0.6, 0.95])


def test_the_rates_on_sieves_keep_mass_and_give_the_fit_back(fit):
    selection, breakage = fit.sieve_rates(SIEVES)
    assert breakage.value.sum(0) == pytest.approx([1] * 14 + [0])
    assert not np.triu(breakage.value).any()
    # What leaves a class passes its lower sieve, at that sieve's own rate.
    assert selection.value[4:10] == pytest.approx(RATE * SIEVES[5:11] / MEDIAN, rel=0.03)
    assert breakage.value[6:9, 5] == pytest.approx(-np.diff(SIEVES[6:10]) / SIEVES[6], rel=0.04)
    assert (selection.lower[:-1] < selection.upper[:-1]).all()
    assert batch_median(fit, SIEVES, 120) == pytest.approx(fit.percentile("d50", 120)[0], rel=0.03)


@pytest.mark.slow
def test_a_plan_expects_the_width_that_the_sample_brings(samples):
    noisy, process = with_noise(samples, np.random.default_rng(0)), Mill(reference_size=MEDIAN)
    short = reconstruct(process, noisy.scans(torch.arange(4)))
    ranking = plan(short, lambda result: result.percentile("d50", 480), [20, "8min"])
    _, lower, upper = reconstruct(process, noisy.scans(torch.tensor([0, 1, 2, 3, 6]))).percentile(
        "d50", 480
    )
    assert ranking.best == 480
    assert ranking.widths[0] < ranking.now
    assert math.log(ranking.widths[1]) == pytest.approx(math.log(upper / lower), rel=0.3)


@pytest.fixture(scope="module")
def calibration():
    speeds, draw = [500, 1000, 2000], np.random.default_rng(1)
    runs = [
        simulate_spectra(replace(TRUE, breakage_rate=RATE * x / 1000), FEED, [0, 30, 120], SIZES)
        for x in speeds
    ]
    noisy = [with_noise(run, draw) for run in runs]
    return calibrate(Mill(reference_size=MEDIAN), noisy, {"speed": speeds})


@pytest.mark.slow
def test_careful_runs_hand_their_plainer_model_on(calibration, samples, tmp_path):
    save_calibration(calibration, tmp_path / "mill.npz")
    further = load_calibration(tmp_path / "mill.npz").predict(samples, {"speed": 1000})
    rungs = {run.trajectory.setting.rung.name for run in (*calibration.runs, further)}
    assert rungs == {"precise samples"}


def test_a_draw_that_is_fitted_alone_keeps_what_the_calibration_says(
    calibration, samples, monkeypatch
):
    near_anchor = TrajectoryStage._near_anchor

    def none_settles(stage, data):
        x, values, settled = near_anchor(stage, data)
        return x, values, torch.zeros_like(settled)

    monkeypatch.setattr(TrajectoryStage, "_near_anchor", none_settles)
    feed, noise = samples.select(times=(0, 0)), Noise(0.01, realizations=2)
    result = calibration.predict(feed, {"speed": 1000}, noise=noise)
    assert not result.each["shared"].any()
    anchor, alone = result.each["parameters"][:, list(result.parameters).index("breakage_rate")]
    torch.testing.assert_close(alone, anchor, rtol=0.02, atol=0)


def test_the_speed_that_reaches_a_target(calibration, samples):
    feed, target = samples.select(times=(0, 0)), 1.5e5
    true = 1000 * math.log(2 * feed_over(torch.tensor(target))) / (RATE * target / MEDIAN * 90)
    answer = calibration.setting_for(feed, "speed", ("d50", "150um"), 90)
    assert answer.value == pytest.approx(true, rel=0.05)
    assert answer.lower < true < answer.certain < answer.upper
    assert answer.reached and not answer.outside


@pytest.mark.slow
def test_the_first_sample_is_the_feed_whatever_its_time(calibration, samples):
    feed, question = samples.select(times=(0, 0)), ("speed", ("d50", "150um"), 90)
    with pytest.warns(Notice, match="is taken as the feed"):
        late = calibration.setting_for(replace(samples, times=samples.times + 120), *question)
    assert late == pytest.approx(calibration.setting_for(feed, *question), rel=1e-3)
    with pytest.raises(InputError, match="meets the target"):
        calibration.setting_for(feed, "speed", ("d50", "2mm"), 90)


def test_the_effect_on_the_product_is_that_of_the_closed_form(calibration):
    slow, fast = (
        median_of(lambda d, x=x: feed_over(d) * torch.exp(-RATE * x * d / MEDIAN * 120))
        for x in (0.5, 2)
    )
    power = math.log(fast / slow) / math.log(4)
    assert calibration.effects_on("d50")["speed"].value == pytest.approx(power, abs=0.08)


@pytest.mark.slow
def test_a_target_out_of_reach_is_said_to_be_so(calibration, samples):
    with pytest.warns(Notice, match="No speed from"):
        answer = calibration.setting_for(samples.select(times=(0, 0)), "speed", ("d50", 2e4), 1)
    assert (answer.value, answer.reached, answer.outside) == (math.inf, False, True)
    with pytest.raises(InputError, match="choose one of: speed"):
        calibration.setting_for(samples, "load", ("d50", 2e4), 1)


def test_a_run_far_from_the_others_tells_most_of_an_exponent(calibration):
    choices = [{"speed": 1000}, {"speed": 4000}]
    ranking = plan(calibration, lambda x: x.parameters["breakage_rate:speed"], conditions=choices)
    assert ranking.best == choices[1]
    assert ranking.widths[1] < ranking.widths[0] <= ranking.now * (1 + 1e-9)


def test_a_chamber_gains_from_longer_scanning_and_is_no_mill():
    result = reconstruct(Chamber(), read_spectra("example:chamber"))
    ranking = plan(result, lambda x: x.statistics(30000)["number"], [15000, 30000])
    assert ranking.now > ranking.widths[0] > ranking.widths[1] > 1
    with pytest.raises(InputError, match="only break"):
        result.continuous(60)


@pytest.mark.slow
def test_series_gain_from_a_sensor_and_from_a_longer_record():
    result = reconstruct(Model(), read_observations("example:gaussian"))
    for choices in ({"sensors": ["f@0.5"]}, {"times": [1.0]}):
        ranking = plan(result, lambda x: x.moments["mass"], **choices)
        assert 1 < ranking.widths[0] < ranking.now


@pytest.mark.slow
def test_the_tasks_write_their_tables(coagfrag, fit, tmp_path):
    save_result(fit, file := tmp_path / "result.npz")
    run = coagfrag("task=plan", f"plan.fit={file}", "plan.quantity=p80", "plan.at=20min")
    assert [row["choice"] for row in run.table("plan.csv")][-1] == "600"
    settings = "circuit.residence_time=1min", "circuit.sieves=[2mm,250um,500um]"
    run = coagfrag("task=circuit", f"circuit.fit={file}", *settings)
    assert run.column("selection.csv", "S [1/s]") == pytest.approx([RATE, RATE / 2, 0], rel=0.03)
    assert run.column("breakage.csv", "b")[3::3] == pytest.approx([0.5, 0.5], rel=0.03)
    assert run.column("product.csv", "passing")[-1] == pytest.approx(1)
