"""The numbers that people quote, on simulated chambers whose truth is known in closed form."""

import math
from dataclasses import replace

import pytest
import torch

from coagfrag_torch import (
    Chamber,
    InputError,
    Spectra,
    load_result,
    read_spectra,
    reconstruct,
    save_result,
    simulate_spectra,
)
from coagfrag_torch.data.periods import sorted_out

SIZES = torch.logspace(1.3, 2.8, 30, dtype=torch.float64)
SHAPE = torch.exp(-((SIZES / 110).log() ** 2) / 0.5)
TIMES = torch.arange(0, 3601, 100, dtype=torch.float64)
HOUR = 3600


def noisy(spectra, seed=0):
    noise = torch.randn(spectra.values.shape, generator=torch.Generator().manual_seed(seed))
    return replace(spectra, values=spectra.values * (1 + 0.02 * noise))


def thin(amounts, times=TIMES):
    """So few particles that they never meet. `amounts` is [time, 1 or size]."""
    return noisy(Spectra(times, SIZES, 100 * SHAPE * amounts))


def says(result, text):
    return any(text in notice for notice in result.notices)


def holds(interval, true, within):
    return interval.lower < true < interval.upper and interval.value == pytest.approx(
        true, rel=within
    )


@pytest.fixture(scope="module")
def cleaned():
    """A filter that catches 150 nm least is switched on after 2000 s."""
    extra = 1.5e-3 * (1 - 0.4 * torch.exp(-((SIZES / 150).log() ** 2)))
    amounts = torch.exp(-2e-4 * TIMES[:, None] - extra * (TIMES[:, None] - 2000).clamp(min=0))
    return reconstruct(Chamber(volume=30), thin(amounts))


def test_a_step_of_the_loss_is_found_with_its_shape_in_size(cleaned):
    assert cleaned.changes == pytest.approx([2000], abs=30) and cleaned.explains_data
    sizes, flows, lower, upper = cleaned.clean_air_delivery_rate()
    true, seen = (
        162 * (1 - 0.4 * torch.exp(-((sizes / 150).log() ** 2))),
        (sizes > 45) & (sizes < 280),
    )
    assert (flows / true - 1)[seen].abs().max() < 0.04
    assert ((lower < true) & (true < upper))[seen].double().mean() > 0.7
    assert holds(cleaned.total_loss_rate(0), 2e-4, 0.04)


def test_the_simple_method_stands_beside_the_fit(cleaned):
    check = cleaned.cross_checks["clean_air_delivery_rate"]
    assert check.fit == cleaned.total_clean_air_delivery_rate() and check.is_accounted_for
    assert check.simple == pytest.approx(check.fit.value, rel=0.04)
    assert not check._replace(simple=1.5 * check.simple).is_accounted_for
    assert cleaned.summary().index("clean air delivery rate") < cleaned.summary().index("GMD")


def test_steps_can_be_given_or_ruled_out():
    on_then_off = thin(
        torch.exp(-2e-4 * TIMES - 1.5e-3 * (TIMES.clamp(1200, 2400) - 1200))[:, None]
    )
    assert sorted_out(on_then_off, None, None).changes == pytest.approx([1200, 2400], abs=40)
    assert sorted_out(on_then_off, None, False).changes == ()
    result = reconstruct(Chamber(changes=["20min", 2400], volume=10), on_then_off)
    assert result.changes == [1200, 2400] and holds(
        result.total_clean_air_delivery_rate(), 54, 0.04
    )
    with pytest.raises(InputError, match="a scan before, between and after"):
        reconstruct(Chamber(changes=[5000]), on_then_off)


@pytest.mark.parametrize("seed", range(4))
def test_a_decay_that_bends_has_no_step(seed):
    for amounts in (torch.exp(-3e-3 * TIMES) + 0.02, 1 / (1 + TIMES / 200)):
        assert sorted_out(noisy(thin(amounts[:, None]), seed), None, None).changes == ()


@pytest.fixture(scope="module")
def smog():
    """Seeds of 60 nm gain 60 nm, from the second hour on."""
    growth = "(t >= 3600) * 60 / 1800 * exp(-abs(t - 3600) / 1800) * pi / 2 * d**2"
    true = Chamber(None, None, 1.4, 1.0, 6e-5, 0.0, 0.0, 3.0, growth=growth)
    times, sizes = torch.arange(0, 21601, 600), torch.logspace(1.2, 2.7, 40)
    exact = simulate_spectra(true, "1e4 * lognormal(v, sphere(60), 1.4**3)", times, sizes)
    mass = exact.counts @ exact.volumes(exact.diameters) * 1.4e-9
    corrected = float(mass[-1] + 6e-5 * torch.trapezoid(mass, times))
    return reconstruct(Chamber(density=1.4, reacted=100), noisy(exact)), float(mass[0]), corrected


@pytest.mark.slow
def test_condensation_gives_the_corrected_mass_the_yield_and_the_growth(smog):
    result, seeds, corrected = smog
    assert not result.emission_periods and result.explains_data
    assert float(result.mass_balance().corrected.values[-1]) == pytest.approx(corrected, rel=0.025)
    assert result.mass_yield().value == pytest.approx((corrected - seeds) / 100, rel=0.03)
    times, speeds, *_ = result.growth_history()
    later = times > 4200
    true = 120 * torch.exp(-(times - 3600) / 1800)
    assert (speeds - true)[later].abs().max() < 10 and speeds[times < 2400].abs().max() < 1


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["number", "mass"])
def test_the_budget_closes_by_its_named_lines(smog, quantity):
    whole = reconstruct(Chamber(), read_spectra("example:emission"))
    for result in (smog[0], whole):
        lines = result.budget(quantity)
        values = {name: x.value for name, x in lines.items()}
        final, lost = values.pop("final"), values.pop("lost")
        assert sum(values.values()) - lost == pytest.approx(final)
        assert abs(values["unexplained"]) < 0.02 * lost
        assert all(x.lower <= x.value <= x.upper for x in lines.values())
        assert min(lines[name].lower for name in ("emitted", "lost")) >= 0
    assert whole.budget(quantity)["emitted"] == whole.emitted()[quantity]


def test_growth_adds_mass_and_no_number(smog):
    result, seeds, corrected = smog
    assert result.budget("mass")["condensed"].value == pytest.approx(corrected - seeds, rel=0.03)
    assert abs(result.budget("number")["condensed"].value) < 100


def test_episodes_and_steps_are_stored_whole(smog, cleaned, tmp_path):
    for name, result in {"smog": smog[0], "cleaned": cleaned}.items():
        save_result(result, tmp_path / f"{name}.npz")
        loaded = load_result(tmp_path / f"{name}.npz")
        assert (loaded.budget(), loaded.cross_checks) == (result.budget(), result.cross_checks)


def test_mass_that_comes_from_nowhere_fails_the_verdict():
    coarse = 0.04 * torch.exp(-((SIZES / 450).log() ** 2) / 0.05) / SHAPE
    result = reconstruct(Chamber(emission=False), thin(1 + coarse * (1e-3 + TIMES[:, None] / 1000)))
    assert not result.explains_data
    assert result.budget()["unexplained"].value > result.budget()["initial"].value


def test_a_given_loss_is_reported_as_given_even_if_it_is_wrong():
    wrong = Chamber(dilution=2e-4, wall_loss=0, settling=0)
    result = reconstruct(wrong, thin(torch.exp(-5e-4 * TIMES)[:, None]))
    assert result.total_loss_rate() == pytest.approx([2e-4] * 3)
    assert not result.explains_data and result.budget("number")["unexplained"].upper < 0


def test_nothing_is_found_in_a_period_without_a_source():
    scans = thin(torch.exp(-3e-4 * TIMES)[:, None])
    emitted = reconstruct(Chamber(emission=(900, 1800)), scans).emitted()["number"]
    assert emitted.value < 0.03 * scans.number[0] and emitted.lower < 0.01 * scans.number[0]


@pytest.mark.slow
def test_a_source_in_balance_with_an_unknown_loss_says_so():
    scans = thin(torch.ones(len(TIMES), 1))
    result = reconstruct(Chamber(emission=(0, 3600)), scans)
    _, lower, upper = result.emitted()["number"]
    assert says(result, "cannot tell the loss rate") and upper > 3 * lower
    known = Chamber(emission=(0, 3600), dilution=1 / HOUR, wall_loss=0, settling=0)
    assert holds(reconstruct(known, scans).emitted()["number"], float(scans.number.mean()), 0.03)


@pytest.mark.slow
def test_a_slow_sweep_reads_its_large_sizes_later():
    times, rate = torch.arange(0, 1801, 150, dtype=torch.float64), 1.5e-3
    delays = 140 * (torch.arange(30, dtype=torch.float64) + 0.5) / 30
    swept = thin(torch.exp(-rate * (times[:, None] + delays)), times)
    true = float(Spectra(times[:1], SIZES, 100 * SHAPE[None]).number)
    assert reconstruct(Chamber(), swept).statistics()["number"].value < 0.92 * true
    for chamber, scans in (
        (Chamber(scan_time=140), swept),
        (Chamber(), replace(swept, scan_time=140.0)),
    ):
        result = reconstruct(chamber, scans)
        assert result.statistics()["number"].value == pytest.approx(true, rel=0.015)
        assert (result.fields["fitted_spectra"] - swept.values).norm() < 0.03 * swept.values.norm()
    with pytest.raises(InputError, match="one begins every 150 s"):
        reconstruct(Chamber(scan_time=300), swept)


def test_pm_is_the_mass_below_an_aerodynamic_cut():
    coarse = replace(thin(torch.exp(-3e-4 * TIMES)[:, None]), diameters=10 * SIZES, edges=None)
    statistics = reconstruct(Chamber(density=1.69), coarse).statistics()
    by_mass = torch.distributions.Normal(math.log(1100) + 0.75, 0.5)
    low, cut, high = by_mass.cdf(
        torch.tensor([coarse.edges.min(), 2500 / 1.3, coarse.edges.max()]).log()
    )
    share = statistics["pm2.5"].value / statistics["mass"].value
    assert share == pytest.approx(float((cut - low) / (high - low)), rel=0.03)
    assert statistics["pm10"] == pytest.approx(statistics["mass"])
