"""Errors as large as the data show; and the laws and the numbers that a mill needs."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from coagfrag_torch import Mill, Notice, read_spectra, reconstruct, simulate_spectra
from coagfrag_torch.inverse.results.answers import intervals
from coagfrag_torch.inverse.trajectory.measured import Measured
from coagfrag_torch.studies.calibrations import mill_runs

TIMES, SIZES = [0, 30, 60, 120, 240, 480, 960], torch.logspace(4, 6.3, 16).double()
FEED = "lognormal(v, sphere(8e5), 1.25**3) / v"
PLAIN = Mill(0.008, 1.0, "austin(0.5, 1, 4)", 8e5, slowing_exponent=0.0)


def careful(true, noise=0.02):
    """The fit of all samples but the last, and the last one's true D50."""
    exact = simulate_spectra(true, FEED, TIMES, SIZES)
    draws = torch.randn(exact.values.shape, generator=torch.Generator().manual_seed(0))
    samples = replace(exact, values=exact.values * (1 + noise * draws)).select(times=(0, 480))
    fine = simulate_spectra(true, FEED, [0, 960], torch.logspace(1, 6.4, 150))
    return reconstruct(Mill(daughters="austin"), samples), float(fine.percentile_sizes([0.5])[-1])


@pytest.mark.slow
def test_a_careful_test_is_paid_with_a_narrow_interval():
    (result, true), (careless, _) = careful(PLAIN), careful(PLAIN, 0.2)
    _, lower, upper = result.percentile("d50", 960)
    assert lower < true < upper < 1.25 * lower
    assert careless.trajectory.setting.rung is None and result.log_evidence > careless.log_evidence
    _, lower, upper = careless.percentile("d50", 960)
    assert upper > 1.4 * lower


@pytest.mark.slow
@pytest.mark.parametrize(("name", "size"), [("rollover_size", 6e5), ("stable_size", 2e5)])
def test_a_size_at_which_breakage_slows_is_found(name, size):
    result, true = careful(replace(PLAIN, **{name: size}))
    assert result.parameters[name].value == pytest.approx(size, rel=0.15)
    value, lower, upper = result.percentile("d50", 960)
    assert lower < true < upper and value == pytest.approx(true, rel=0.08)


@pytest.mark.slow
def test_a_plainer_model_that_fails_the_verdict_is_not_taken():
    draw = np.random.default_rng(0)
    mill_runs(draw)
    unlucky = mill_runs(draw, 50).runs[43]
    assert reconstruct(Mill(), unlucky).explains_data


def test_an_infinite_rollover_size_is_none():
    result = reconstruct(Mill(rollover_size=math.inf), read_spectra("example:mill"))
    assert "rollover_size" not in result.parameters and "rollover" not in result.model.selection


@pytest.mark.slow
def test_a_selection_of_ones_own_needs_no_time_in_it():
    result = reconstruct(Mill(selection="0.01 * (d / 5e5)"), read_spectra("example:mill"))
    assert result.status == "converged" and "breakage_rate" not in result.parameters


def test_a_log_of_d50_alone_gives_a_forecast(tmp_path):
    samples = read_spectra("example:mill")
    medians = samples.percentile_sizes([0.5])[:, 0] / 1e3
    rows = "".join(f"{t},{x}\n" for t, x in zip(samples.times[:-1], medians, strict=False))
    (tmp_path / "log.csv").write_text("t [s],D50 [um]\n" + rows)
    with pytest.warns(Notice, match="one percentile"):
        log = read_spectra(tmp_path / "log.csv")
    value, lower, upper = reconstruct(Mill(), log).percentile("d50", 480).times(1e-3)
    assert lower < medians[-1] < upper and value == pytest.approx(float(medians[-1]), rel=0.15)


def test_chains_have_their_averages_and_powders_their_sauter_mean(tmp_path):
    rows = "0,100,150\n600,70,100\n1200,55,77\n"
    (tmp_path / "log.csv").write_text("t [s],Mn [kg/mol],Mw [kg/mol]\n" + rows)
    chains = reconstruct(Mill(daughters="bell"), read_spectra(tmp_path / "log.csv")).statistics()
    found = [chains[name].value for name in ("mn", "mw", "dispersity")]
    assert found == pytest.approx([1e5, 1.5e5, 1.5], rel=0.12)
    feed = careful(PLAIN)[0].statistics()
    assert feed["sauter"].value == pytest.approx(
        8e5 * math.exp(-(math.log(1.25) ** 2) / 2), rel=0.02
    )


def test_the_times_of_samples_can_be_put_on_the_clock_of_a_result(tmp_path):
    (tmp_path / "log.csv").write_text("t [s],D10 [um],D50 [um]\n30,50,200\n90,30,150\n")
    samples = read_spectra(tmp_path / "log.csv")
    assert samples.times_from_origin.tolist() == [30, 90] and "times_from_origin" in str(samples)


def test_a_gsd_is_never_below_one():
    wide = Measured(torch.tensor([2.0]), torch.tensor([[800.0], [800.0]]))
    assert intervals(["gsd"], wide)["gsd"].lower == 1
