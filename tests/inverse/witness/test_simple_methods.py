"""The simple methods on records that are solved by hand, and the rule by which they dispute."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from coagfrag_torch import Chamber, InputError, Mill, Spectra, read_spectra, simple_quotes
from coagfrag_torch.data.decays import decay_of, levels_off
from coagfrag_torch.data.regression import Regression
from coagfrag_torch.interval import Interval
from coagfrag_torch.inverse.witness.quotes import Question, judged

SIZES, WIDTH = np.geomspace(50, 3200, 48), math.log(1.5)
TIMES = np.arange(0, 3601, 60.0)
MEAN_VOLUME = 1e-9 * math.pi / 6 * 400**3 * math.exp(4.5 * WIDTH**2)  # in um3


def scans(numbers, gmd=400.0, times=TIMES):
    shape = math.log(10) * stats.norm.pdf(np.log(SIZES / np.reshape(gmd, (-1, 1))), scale=WIDTH)
    values = numbers[:, None] * shape
    values *= 1 + 0.002 * np.random.default_rng(0).standard_normal(values.shape)
    return Spectra(*map(torch.tensor, (times, SIZES, values)))


def values(process, spectra, names):
    quotes = simple_quotes(process, spectra)
    assert {quote.verdict for quote in quotes.values()} == {"simple"}
    return {name: quotes[name].value for name in names}


def test_a_plain_decay():
    expected = {"loss rate": 2, "loss flow": 60, "number": 900, "mass": 1.5 * 900 * MEAN_VOLUME}
    expected |= {"gmd": 400, "gsd": 1.5}
    decay = scans(900 * np.exp(-2 * TIMES / 3600))
    found = values(Chamber(volume=30, density=1.5), decay, expected)
    assert found == pytest.approx(expected, rel=0.01)


def test_a_decay_to_a_background():
    numbers = 50 + 900 * np.exp(-9 * TIMES / 3600)
    assert levels_off(TIMES, numbers) and not levels_off(TIMES, numbers - 50)
    rate, background = decay_of(TIMES, numbers, background=True)
    assert (3600 * rate.value, background) == pytest.approx((9, 50), rel=0.001)
    assert values(Chamber(), scans(numbers), ["loss rate"]) == pytest.approx({"loss rate": 9}, 0.01)


def test_each_speed_of_a_cleaner_counts_over_the_natural_decay():
    removed = 50 * (TIMES.clip(1200, 2400) - 1200) + 200 * (TIMES - 2400).clip(0)
    record = scans(5000 * np.exp(-(TIMES + removed / 30) / 3600))
    quotes = simple_quotes(Chamber(volume=30, changes=[1200, 2400]), record)
    flows = [x.value for name, x in quotes.items() if name.startswith("clean air")]
    assert flows == pytest.approx([200, 50, 200], rel=0.01)
    assert quotes["loss rate"].value == pytest.approx(1, rel=0.01)


def test_an_emission_is_its_total_over_its_period_with_the_loss_put_back():
    loss, source, on, off = 3 / 3600, 2.0, 600, 1500
    emitted = source / loss * (np.exp(loss * TIMES.clip(on, off)) - math.exp(loss * on))
    record = scans((500 + emitted) * np.exp(-loss * TIMES))
    expected = {"emitted number": 1800, "emission rate": 2 * 20e6, "emitted gmd": 400}
    expected |= {"emitted gsd": 1.5, "emitted mass": 1.2 * 1800 * MEAN_VOLUME}
    expected |= {"total number": 1800 * 20e6, "total number per minute": 120 * 20e6}
    found = values(Chamber(volume=20, density=1.2, emission=(on, off)), record, expected)
    assert found == pytest.approx(expected, rel=0.01)


def test_a_yield_is_the_mass_gained_with_the_loss_put_back():
    loss, gmd = 0.5 / 3600, 200 + 100 * TIMES.clip(0, 1200) / 1200
    each = MEAN_VOLUME * (gmd / 400) ** 3
    numbers = 1000 * np.exp(-loss * TIMES)
    gained = 1.3 * np.sum(np.diff(each) * (numbers[1:] + numbers[:-1]) / 2)
    expected = {"yield": gained / 100, "corrected mass": gained + 1300 * each[0]}
    found = values(Chamber(density=1.3, reacted=100), scans(numbers, gmd), expected)
    assert found == pytest.approx(expected, rel=0.01)


def test_percentiles_are_read_off_and_go_on_as_a_power_of_time(tmp_path):
    times, sieves = [1, 2, 4, 8, 16, 32], np.geomspace(5, 4000, 40)
    rows = [["Sieve [um]", *(f"{t} min" for t in times)]]
    for size in sieves:
        rows += [
            [size, *(100 * stats.norm.cdf(math.log(size * t**0.5 / 800) / 0.4) for t in times)]
        ]
    rows = [[*row, x] for row, x in zip(rows, ["0 min", *(sieves > 2000) * 100], strict=True)]
    lines = ["Passing (%)", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "mill.csv").write_text("\n".join(lines))
    expected = {"final d50": 8e5 / 32**0.5, "final d90": 8e5 / 32**0.5 * math.exp(0.4 * 1.2816)}
    expected["forecast d50"] = 1e5
    found = values(Mill(), read_spectra(tmp_path / "mill.csv"), expected)
    assert found == pytest.approx(expected, rel=0.015)


def test_the_intervals_of_a_regression_are_students():
    x = np.arange(8.0)
    y = 1 + 2 * x + np.random.default_rng(1).standard_normal(8)
    line, fit = stats.linregress(x, y), Regression.of(np.c_[np.ones(8), x], y, ordered=False)
    quantile, scatter = stats.t.ppf(0.95, 6), line.stderr * math.sqrt(42)
    assert fit.interval([0, 1]) == pytest.approx(
        Interval.around(line.slope, quantile * line.stderr)
    )
    reach = quantile * scatter * math.sqrt(1 + 1 / 8 + (9 - 3.5) ** 2 / 42)
    assert fit.prediction([1, 9]).reach == pytest.approx(reach)


def test_correlated_residuals_widen_the_interval_until_it_holds():
    draw, x, held = np.random.default_rng(0), np.arange(200.0), []
    for _ in range(1000):
        noise = np.convolve(draw.standard_normal(240), 0.7 ** np.arange(41), "valid")
        lower, upper = Regression.of(np.c_[np.ones(200), x], noise).interval([0, 1]).ends
        held.append(lower < 0 < upper)
    assert 0.82 < np.mean(held) < 0.96


@pytest.mark.parametrize(
    ("fit", "simple", "expected", "verdict"),
    [
        ((100, 99, 101), (108, 107, 109), 100, "confirmed"),  # too near to matter
        ((100, 99, 101), (120, 119, 121), 100, "disputed"),
        ((100, 99, 101), (120, 100, 140), 100, "confirmed"),  # the simple method cannot tell
        ((100, 99, 101), (150, 149, 151), 150, "confirmed"),  # it is as far off on the fit's scans
        ((100, 1, 900), (200, 195, 205), 100, "disputed"),  # a wide interval is no excuse
    ],
)
def test_a_disputed_number_is_the_simple_one_and_covers_both(fit, simple, expected, verdict):
    quote = judged(Question("a rate", "1/h"), Interval(*fit), Interval(*simple), expected)
    covering = (simple[0], min(fit[1], simple[1]), max(fit[2], simple[2]))
    assert (quote.verdict, quote.interval) == (verdict, covering if verdict == "disputed" else fit)


def test_the_arguments_may_not_be_swapped():
    with pytest.raises(InputError, match="the call is simple_quotes"):
        simple_quotes(scans(np.ones(61)), Chamber())
