"""Whole records: the background, a source, and the decay after it."""

from dataclasses import replace

import pytest
import torch

from coagfrag_torch import (
    Chamber,
    InputError,
    load_result,
    read_spectra,
    reconstruct,
    save_result,
    simulate_spectra,
)
from coagfrag_torch.data.periods import sorted_out
from coagfrag_torch.studies.chambers import cases

EMITTED = 100 * 1200  # per cm3, in the example


@pytest.fixture(scope="module")
def whole():
    return reconstruct(Chamber(volume=30), read_spectra("example:emission"))


@pytest.mark.slow
def test_the_emission_is_found_and_corrected_for_what_happened_meanwhile(whole):
    ((on, off),) = whole.emission_periods
    assert on == 600 and 1800 <= off <= 1950 and whole.explains_data
    emitted = whole.emitted()
    assert emitted["number"].lower < EMITTED < emitted["number"].upper < 1.15 * EMITTED
    assert float(whole.spectra.number.max()) < 0.85 * EMITTED
    assert (emitted["gmd"].value, emitted["gsd"].value) == pytest.approx((30, 1.5), rel=0.02)
    assert whole.emission_totals()["number"].value == pytest.approx(30e6 * EMITTED, rel=0.03)


def test_the_rate_per_minute_does_not_count_the_time_after_the_source_went_off(whole):
    _, lower, upper = whole.emission_totals()["number per minute"]
    assert lower < 30e6 * EMITTED / 20 < upper < 1.2 * lower


def test_its_spectrum_and_its_history_add_up_to_it(whole):
    sizes, values, *_ = whole.emission_spectrum()
    assert float(torch.trapezoid(values, sizes.log10())) == pytest.approx(EMITTED, rel=0.03)
    times, rates, *_ = whole.emission_history()
    assert float(rates[(times > 750) & (times < 1650)].median()) == pytest.approx(100, rel=0.05)


def test_the_corrected_mass_stands_still_once_the_source_is_off(whole):
    airborne, _, (times, corrected, *_) = whole.mass_balance()
    after = corrected[times > 2000]
    assert after.max() < 1.02 * after.min() and airborne.values[-1] < 0.5 * after[-1]


def test_an_emission_is_stored_whole(whole, tmp_path):
    save_result(whole, tmp_path / "result.npz")
    assert load_result(tmp_path).emitted() == whole.emitted()


@pytest.mark.parametrize(("start", "end"), [(900, 7200), (0, 1500)], ids=["begins", "ends"])
def test_a_record_may_begin_or_end_within_an_emission(start, end):
    ((on, off),) = sorted_out(read_spectra("example:emission").select((start, end))).emissions
    assert on == max(start, 600) and off == pytest.approx(min(end, 1800), abs=150)


def test_several_emissions_are_told_apart():
    source = "(20 * (600 <= t < 1200) + 40 * (5400 <= t < 6000)) * lognormal(v, sphere(60), 1.5**3)"
    room = Chamber(None, None, 1.0, 1.0, 3e-4, 2e-5, 5e-6, 3.0, source=source)
    times, sizes = torch.arange(0, 9001, 300), torch.logspace(1.1, 2.7, 24)
    scans = simulate_spectra(room, "500 * lognormal(v, sphere(90), 1.7**3)", times, sizes)
    result = reconstruct(Chamber(), scans)
    each = [result.emitted(period=period)["number"].value for period in (0, 1)]
    assert each == pytest.approx([12000, 24000], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["drum, late start", "flushed in 8 min", "condensation", "dense"])
def test_no_emission_is_found_in_a_decay(name):
    case = replace(cases()[name], first=0.0, scans=14)
    assert not sorted_out(case.measured(case.exact(), 0)).emissions


def test_a_decay_has_no_emission_to_give():
    with pytest.raises(InputError, match="no emission was found"):
        reconstruct(Chamber(), read_spectra("example:chamber").select((0, 1800))).emitted()
