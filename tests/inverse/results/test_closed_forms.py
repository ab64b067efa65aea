"""Each answer of a result, with its unit, against experiments that are solved by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import brentq
from scipy.stats import norm

from coagfrag_torch import (
    AerosolResult,
    Chamber,
    InputError,
    Mill,
    PowderResult,
    Spectra,
    read_spectra,
    reconstruct,
)
from coagfrag_torch.report.metrics import result_metrics

GMD, WIDTH, DENSITY, ROOM = 400.0, math.log(1.5), 1.5, 30.0  # nm, ln d, g/cm3, m3
FIRST, SOURCE = 1000.0, 5.0  # 1/cm3; 1/cm3/s
ON, OFF, STEP, END = 600.0, 1500.0, 3000.0, 4500.0
LOSS, CLEANER = 1 / 3600, 3 / 3600
STILL = Chamber(density=DENSITY, coagulation_factor=0, wall_loss=0, settling=0, outside_air=0)


def moment(power):
    """The mean of d^power over the lognormal, in nm."""
    return GMD**power * math.exp((power * WIDTH) ** 2 / 2)


VOLUME = math.pi / 6 * moment(3) * 1e-9  # of the mean particle, in um3
MASS = DENSITY * VOLUME  # in ug/m3 for one particle a cm3
EMITTED = SOURCE * (OFF - ON)


def shape(sizes):
    """dN/dlog10 d of one particle."""
    return math.log(10) * norm.pdf(np.log(np.asarray(sizes) / GMD), scale=WIDTH)


def number(t):
    """A source is on for a while, and later a cleaner is."""
    until = min(max(t, ON), OFF)
    emitted = SOURCE / LOSS * (math.exp(LOSS * until) - math.exp(LOSS * ON))
    return (FIRST + emitted) * math.exp(-LOSS * t - CLEANER * max(t - STEP, 0))


def scans(times, sizes, values):
    noise = np.random.default_rng(0).standard_normal(values.shape)
    return Spectra(*map(torch.tensor, (times, sizes, values * (1 + 0.002 * noise))))


def near(expected, share=0.02):
    return pytest.approx(expected, rel=share)


def at(curve, place):
    return np.interp(place, curve[0], curve[1])


@pytest.fixture(scope="module")
def room():
    times, sizes = np.linspace(0, END, 31), np.geomspace(80, 3200, 40)
    chamber = replace(STILL, condensation=0, volume=ROOM, emission=(ON, OFF), changes=[STEP])
    return reconstruct(chamber, scans(times, sizes, np.outer([*map(number, times)], shape(sizes))))


def test_statistics_are_those_of_the_lognormal(room):
    count, median = number(2100), GMD * math.exp(3 * WIDTH**2)

    def mass_below(aerodynamic):
        return count * MASS * norm.cdf(math.log(aerodynamic / DENSITY**0.5 / median) / WIDTH)

    expected = {
        "number": count,
        "surface": count * math.pi * moment(2) * 1e-6,
        "volume": count * VOLUME,
        "mass": count * MASS,
        "gmd": GMD,
        "gsd": 1.5,
        "sauter": moment(3) / moment(2),
        **{f"d{x}": median * math.exp(WIDTH * norm.ppf(x / 100)) for x in (10, 50, 90)},
        **{f"pm{x:g}": mass_below(1000 * x) for x in (1, 2.5, 10)},
    }
    for statistics in (room.statistics(2100), *room.modes(2100)):
        assert {name: x.value for name, x in statistics.items()} == near(expected)
    assert room.statistics(2100, (GMD, None))["number"].value == near(count / 2)
    assert room.percentile("p80", 2100).value == near(median * math.exp(WIDTH * norm.ppf(0.8)))
    assert at(room.passing(2100), median) == near(0.5)


def test_spectra_densities_and_moments(room):
    peak, volume = float(shape(GMD)), math.pi / 6 * GMD**3
    assert at(room.spectrum, GMD) == near(FIRST * peak)
    assert at(room.spectrum_at(2100, "volume"), GMD) == near(number(2100) * peak * volume * 1e-9)
    by_volume = number(2100) * peak / (3 * math.log(10) * volume)
    assert float(room.density(2100, [volume])) == near(by_volume)
    moments = {"number": FIRST, "mass": FIRST * VOLUME * 1e9, "mean_size": VOLUME * 1e9}
    assert {name: x.value for name, x in room.moments.items()} == near(moments)
    assert float(room.forecast([2100]).number[0]) == near(number(2100))


def test_losses_and_the_cleaner(room):
    assert room.changes == [STEP]
    assert room.total_loss_rate(0).value == near(LOSS)
    assert room.total_loss_rate(1).value == near(LOSS + CLEANER)
    assert room.total_loss_rate().value == near(LOSS + CLEANER * (END - STEP) / END)
    assert at(room.loss_rate(1), GMD) == near(LOSS + CLEANER)
    assert at(room.loss_history(), [2100, 3900]) == near([LOSS, LOSS + CLEANER])
    assert room.total_clean_air_delivery_rate().value == near(3 * ROOM)
    assert at(room.clean_air_delivery_rate(), GMD) == near(3 * ROOM)


def test_what_was_emitted(room):
    assert room.emission_periods == [(ON, OFF)]
    emitted = {name: room.emitted()[name].value for name in ("number", "mass", "gmd")}
    assert emitted == near({"number": EMITTED, "mass": EMITTED * MASS, "gmd": GMD})
    totals = {"number": EMITTED * ROOM * 1e6, "mass": EMITTED * MASS * ROOM}
    totals |= {f"{name} per minute": x / 15 for name, x in totals.items()}
    assert {name: x.value for name, x in room.emission_totals().items()} == near(totals)
    assert at(room.emission_spectrum(), GMD) == near(EMITTED * float(shape(GMD)))
    assert at(room.emission_history(), 1000) == near(SOURCE, 0.03)


@pytest.mark.parametrize(("quantity", "each"), [("number", 1.0), ("mass", MASS)])
def test_the_budget(room, quantity, each):
    lines = {name: x.value / each for name, x in room.budget(quantity).items()}
    expected = {"initial": FIRST, "emitted": EMITTED, "final": number(END)}
    expected["lost"] = FIRST + EMITTED - number(END)
    assert {name: lines.pop(name) for name in expected} == near(expected)
    assert max(map(abs, lines.values())) < 0.01 * EMITTED


def test_the_mass_balance(room):
    airborne, lost, corrected = (at(curve, 2100) / MASS for curve in room.mass_balance())
    whole = FIRST + EMITTED
    assert [airborne, lost, corrected] == near([number(2100), whole - number(2100), whole])


def test_the_simple_methods_are_exact_without_coagulation(room):
    expected = {"loss_rate": 1.0, "clean_air_delivery_rate": 3 * ROOM, "emitted_number": EMITTED}
    assert {name: x.simple for name, x in room.cross_checks.items()} == near(expected, 0.005)
    assert {name: x.fit.value for name, x in room.cross_checks.items()} == near(expected)
    assert [x.unit for x in room.cross_checks.values()] == ["1/h", "m3/h", "1/cm3"]


def test_the_printed_numbers_have_their_units(room):
    metrics = result_metrics(room, None)
    mean_loss = 3600 * (LOSS + CLEANER * (END - STEP) / END)
    printed = [
        (metrics["statistics"]["mass"], FIRST * MASS, "ug/m3"),
        (metrics["statistics"]["gmd"], GMD, "nm"),
        (metrics["loss_rate"], mean_loss, "1/h"),
        (metrics["loss_flow"], mean_loss * ROOM, "m3/h"),
        (metrics["steps"]["loss_rates"][1], 4.0, "1/h"),
        (metrics["steps"]["clean_air_delivery_rate"], 3 * ROOM, "m3/h"),
        (metrics["emission"]["totals"]["mass"], EMITTED * MASS * ROOM, "ug"),
        (metrics["corrected_mass"], (FIRST + EMITTED) * MASS, "ug/m3"),
        (metrics["budget"]["number"]["final"], number(END), "1/cm3"),
    ]
    for record, value, unit in printed:
        assert (record["value"], record["unit"]) == (near(value), unit)


def test_intervals_reach_as_far_as_the_posterior_does(room):
    """With one uncertain direction, each interval is that of two answers at its ends."""
    trajectory, unknowns = room.trajectory, room.trajectory.unknowns
    x, direction = trajectory.x.clone(), torch.zeros_like(trajectory.x)
    x[:, unknowns.at["process noise"]] = 0.0
    direction[0, unknowns.places_read("dilution")] = 0.002

    def with_posterior(x, covariance):
        return replace(room, trajectory=replace(trajectory, x=x, covariance=covariance))

    here = with_posterior(x, direction.T @ direction)
    moved = with_posterior(x + norm.ppf(0.95) * direction, direction.T @ direction)
    questions = (
        lambda result: result.total_loss_rate(0),
        lambda result: result.budget("number")["lost"],
        lambda result: result.statistics(2100)["number"],
    )
    for ask in questions:
        value, lower, upper = ask(here)
        assert (upper - lower) / 2 == near(abs(ask(moved).value - value), 0.03)


def test_growth_and_its_yield():
    """Every diameter gains 100 nm in an hour, and nothing is lost."""
    times, sizes = np.linspace(0, 3600, 7), np.geomspace(80, 3200, 40)
    earlier = (sizes - 100 * times[:, None] / 3600).clip(min=1.0)
    chamber = replace(STILL, dilution=0, condensation=100, reacted=200, emission=False)
    result = reconstruct(chamber, scans(times, sizes, FIRST * shape(earlier) * sizes / earlier))
    gained = 3 * 100 * moment(2) + 3 * 100**2 * moment(1) + 100**3
    gained *= FIRST * DENSITY * math.pi / 6 * 1e-9
    assert at(result.growth_history(), 1800) == near(100)
    assert result.mass_yield().value == near(gained / 200, 0.03)
    assert result.budget("mass")["condensed"].value == near(gained, 0.03)


def retained(sizes, t, mixers=None):
    """With S = d / (1 mm x 100 s) and fragments even in d, the mass above d decays at S."""
    feed, breaks = norm.sf(np.log(sizes / 1e6) / 0.3), sizes / 1e6 * t / 100
    return feed * (np.exp(-breaks) if mixers is None else (1 + breaks / mixers) ** -mixers)


def size_passing(share, t, mixers=None):
    return brentq(lambda size: 1 - retained(size, t, mixers) - share, 1e3, 1e7)


@pytest.fixture(scope="module")
def mill(tmp_path_factory):
    sieves, times = np.geomspace(2e4, 3e6, 23), (0, 50, 100, 200, 400)
    rows = [
        f"{x / 1e3}," + ",".join(f"{100 - 100 * retained(x, t)}" for t in times) for x in sieves
    ]
    path = tmp_path_factory.mktemp("mill") / "passing.csv"
    heading = "sieve [um]," + ",".join(f"{t} s" for t in times)
    path.write_text("\n".join(["cumulative passing [%]", heading, *rows]))
    process = Mill(None, 1.0, "power(1)", 1e6, slowing_exponent=0, rollover_size=math.inf)
    return reconstruct(replace(process, stable_size=0), read_spectra(path))


def test_a_mill_has_the_percentiles_of_its_exact_solution(mill):
    assert mill.parameters["breakage_rate"].value == near(0.01)
    for name, share in (("d10", 0.1), ("d50", 0.5), ("p80", 0.8)):
        assert mill.percentile(name, 300).value == near(size_passing(share, 300))
    assert at(mill.passing(300), 3e5) == near(1 - retained(3e5, 300))
    assert mill.time_to("d50", size_passing(0.5, 150)).value == near(150, 0.03)


@pytest.mark.parametrize("mixers", [1, 3])
def test_and_so_has_its_steady_product(mill, mixers):
    product = mill.continuous(120, mixers)
    assert product.percentile("d50").value == near(size_passing(0.5, 120, mixers))


def test_each_process_is_asked_only_what_it_can_answer(room, mill):
    assert type(room) is AerosolResult and type(mill) is PowderResult
    for question in ("growth_history", "clean_air_delivery_rate", "emitted", "mass_yield"):
        assert question in dir(room) and question not in dir(mill)
        with pytest.raises(InputError, match=f"{question} is for an aerosol"):
            getattr(mill, question)()
    with pytest.raises(InputError, match="sieve_rates is for a powder"):
        room.sieve_rates([1e3, 1e2])
