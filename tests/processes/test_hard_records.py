"""Kinds of record on which a fit can be wrong while a short script is right."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from coagfrag_torch import (
    Chamber,
    Notice,
    Spectra,
    load_result,
    read_spectra,
    reconstruct,
    save_result,
)

SIZES = np.geomspace(100, 1600, 20)
TIMES = np.arange(0, 2401, 80.0)


def mode(gmd, sizes=SIZES):
    return math.log(10) * norm.pdf(np.log(sizes / gmd), scale=math.log(1.4))


def noisy(values, sizes=SIZES):
    noise = np.random.default_rng(0).standard_normal(values.shape)
    return Spectra(*map(torch.tensor, (TIMES, sizes, values * (1 + 0.03 * noise))))


def confirmed(result, name):
    assert result.quotes[name].verdict == "confirmed"
    return result.quotes[name].value


@pytest.fixture(scope="module")
def decay():
    return reconstruct(Chamber(), noisy(np.outer(40 + 900 * np.exp(-9 * TIMES / 3600), mode(400))))


def test_a_background_is_not_taken_for_a_slower_loss(decay):
    assert confirmed(decay, "loss rate") == pytest.approx(9, rel=0.05) and decay.explains_data
    assert "background" in decay.quotes["loss rate"].method


def test_quotes_are_stored(decay, tmp_path):
    save_result(decay, tmp_path / "result.npz")
    assert load_result(tmp_path / "result.npz").quotes == decay.quotes


def test_a_wrong_number_fails_the_verdict_and_is_quoted_from_the_simple_method():
    # A loss that is known, and wrongly, leaves only the random terms to follow the scans.
    known = Chamber(dilution=1 / 3600, wall_loss=0, settling=0, outside_air=0)
    with pytest.warns(Notice, match="simple method"):
        result = reconstruct(known, noisy(np.outer(900 * np.exp(-TIMES / 1800), mode(400))))
    quote = result.quotes["loss rate"]
    assert quote.verdict == "disputed" and not result.explains_data
    assert quote.value == pytest.approx(2, rel=0.03) and quote.lower <= quote.fit.value < 1.5


@pytest.mark.slow
def test_a_source_that_is_strong_at_first_is_quoted_over_the_period_given():
    added = 60 * (TIMES.clip(320, 480) - 320) / 160 + 40 * (TIMES.clip(320, 1520) - 320) / 1200
    record = noisy(np.outer(20 + added, mode(400)))
    result = reconstruct(Chamber(volume=20, emission=(320, 1520)), record)
    assert result.quotes["emission rate"].fit.value == pytest.approx(100 * 20e6 / 1200, rel=0.08)


@pytest.mark.slow
def test_a_coarse_tail_of_few_particles_keeps_its_mass():
    sizes = np.geomspace(100, 8000, 28)
    shape = 1000 * mode(200, sizes) + mode(3000, sizes)
    mass = 1e-9 * math.pi / 6 * (1000 * 200**3 + 3000**3) * math.exp(4.5 * math.log(1.4) ** 2)
    result = reconstruct(Chamber(density=1.0), noisy(np.outer(np.exp(-TIMES / 3600), shape), sizes))
    assert confirmed(result, "mass") == pytest.approx(mass, rel=0.12)


@pytest.mark.slow
def test_a_few_last_counts_are_no_emission():
    expected = np.outer(300 * np.exp(-(TIMES - 480).clip(0) / 120), mode(400))
    counts = np.random.default_rng(0).poisson(3 * (expected + 0.05)) / 3
    result = reconstruct(Chamber(volume=20), Spectra(*map(torch.tensor, (TIMES, SIZES, counts))))
    assert "emitted number" not in result.quotes
    assert result.quotes["clean air delivery rate"].value == pytest.approx(600, rel=0.15)


@pytest.mark.slow
def test_a_cleaner_with_two_speeds_has_a_rate_for_each():
    removed = 50 * (TIMES.clip(800, 1600) - 800) + 200 * (TIMES - 1600).clip(0)
    record = noisy(np.outer(3000 * np.exp(-(TIMES + removed / 30) / 3600), mode(400)))
    result = reconstruct(Chamber(volume=30), record)
    flows = [confirmed(result, name) for name in result.quotes if name.startswith("clean air")]
    assert flows == pytest.approx([200, 50, 200], rel=0.08)


@pytest.mark.slow
def test_coagulation_makes_no_yield():
    result = reconstruct(Chamber(reacted=100), read_spectra("example:chamber"))
    assert abs(result.quotes["yield"].value) < 0.03


@pytest.mark.slow
def test_a_step_that_was_given_wrongly_fails_the_verdict_and_the_real_one_is_named():
    with pytest.warns(Notice, match="30 min|1800 s"):
        result = reconstruct(Chamber(volume=30, changes=[30]), read_spectra("example:cleaner"))
    assert not result.explains_data
    assert result.quotes["clean air delivery rate"].value == pytest.approx(150, rel=0.05)
