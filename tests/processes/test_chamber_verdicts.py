"""When something is wrong with a record, the run names it."""

from dataclasses import replace

import pytest
import torch

from coagfrag_torch import Chamber, Notice, reconstruct, simulate_spectra
from coagfrag_torch.data.periods import sorted_out
from coagfrag_torch.data.spectra import Totals

TIMES, SIZES = torch.linspace(0, 14400, 25).double(), torch.logspace(1.1, 2.9, 36).double()
AEROSOL = "2e5 * lognormal(v, sphere(90), 1.7**3)"
DRUM = Chamber(None, None, 1.0, 1.2, 4e-5, 2e-5, 5e-6, 2.7)


def scanned(chamber, profile=AEROSOL):
    exact = simulate_spectra(chamber, profile, TIMES, SIZES)
    noise = torch.randn(exact.values.shape, generator=torch.Generator().manual_seed(0))
    return replace(exact, values=exact.values * (1 + 0.02 * noise))


def says(result, text):
    return any(text in notice for notice in result.notices)


@pytest.fixture(scope="module")
def plain():
    return scanned(DRUM)


@pytest.mark.slow
def test_a_rise_is_named_and_is_not_explained_without_a_source(plain):
    rising = (0.1 + 0.9 * TIMES / 2400).clamp(max=1)[:, None] ** 2
    with pytest.warns(Notice, match="rises from t = 0 s.*has no source") as heard:
        result = reconstruct(Chamber(emission=False), replace(plain, values=plain.values * rising))
    assert not result.explains_data and says(result, "data.times")
    assert {warning.filename for warning in heard} == {__file__}


def test_growth_is_found_in_nm_an_hour_and_does_not_pass_for_a_loss():
    result = reconstruct(Chamber(), scanned(replace(DRUM, condensation=2.0), f"{AEROSOL} / 4"))
    for name, true in {"condensation": 2, "wall_loss": 2e-5, "dilution": 4e-5}.items():
        assert result.parameters[name].lower < true < result.parameters[name].upper
    assert result.rates["condensation"].unit == "nm/h"
    assert result.parameters["condensation"].lower > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("empty", [slice(3), slice(-5, None)], ids=["first", "last"])
def test_empty_scans_are_named_and_left_out(plain, empty):
    values = plain.values.clone()
    values[empty] = 0
    result = reconstruct(Chamber(), replace(plain, values=values))
    assert says(result, "are empty") and not says(result, "disturbed")
    assert result.statistics()["number"].value == pytest.approx(2e5, rel=0.06)


def test_two_instruments_that_disagree_are_told_apart_by_a_gain(plain):
    counted = plain.with_totals(Totals(TIMES, 1.3 * plain.number))
    result = reconstruct(Chamber(), counted)
    assert not result.explains_data and says(result, "two instruments disagree")
    freed = reconstruct(Chamber(), counted, unknown=["gain_total_number"])
    assert freed.explains_data
    assert freed.parameters["gain_total_number"].value == pytest.approx(1.3, rel=0.03)


@pytest.mark.slow
def test_minutes_that_are_read_as_seconds_prompt_a_question(plain):
    assert says(reconstruct(Chamber(), replace(plain, times=plain.times / 60)), "Are the units")


def test_a_sink_beside_the_dilution_is_known_only_with_it(plain):
    result = reconstruct(Chamber(sink="p", parameters={"p": 2e-5}), plain, unknown=["p"])
    assert result.rates["dilution"].partner == "p" and says(result, "only together")


def test_a_tail_that_fills_while_the_total_falls_is_no_emission(plain):
    tail = plain.select(sizes=(400, None)).with_totals(Totals(TIMES, plain.number))
    rising = replace(tail, values=tail.values * (0.3 + TIMES / 7200).clamp(max=1)[:, None])
    assert not sorted_out(rising).emissions and sorted_out(replace(rising, totals=None)).emissions


def test_a_counter_brings_the_whole_mode_below_a_tail_onto_the_grid(plain):
    tail = plain.select(sizes=(300, None)).with_totals(Totals(TIMES, plain.number))
    sizes, values, *_ = reconstruct(Chamber(), tail).spectrum
    assert sizes[0] < 25 and values[0] < 0.2 * values.max()


@pytest.mark.parametrize("factor", [0.25, 3.0], ids=["dip", "burst"])
@pytest.mark.parametrize("place", [2, 12])
def test_one_odd_reading_of_a_counter_is_no_emission(plain, place, factor):
    totals = plain.number.clone()
    totals[place] *= factor
    assert not sorted_out(plain.with_totals(Totals(TIMES, totals))).emissions


def test_the_loss_rate_is_the_true_one_without_coagulation(plain):
    result = reconstruct(Chamber(), plain)
    sizes, rates, lower, upper = result.loss_rate()
    true = DRUM.given().coefficients["sink"](torch.pi / 6 * sizes**3)
    seen = (sizes > 60) & (sizes < 400)
    assert ((lower < true) & (true < upper))[seen].all()
    assert (rates / true - 1)[seen].abs().max() < 0.15
