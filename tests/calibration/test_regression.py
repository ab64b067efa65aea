"""The regression of percentiles on conditions, on products that follow a power law exactly."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from coagfrag_torch import Spectra
from coagfrag_torch.calibration.conditions import Conditions
from coagfrag_torch.calibration.regression import RunRegression

SIZES, TIMES = np.geomspace(1e3, 1e7, 120), np.array([0.0, 60, 240])
PLAN = list(itertools.product((10.0, 20.0, 40.0), ("coarse", "fine")))


def median(speed, screen, t):
    return 8e5 * (speed / 20) ** -0.5 * (0.6 if screen == "fine" else 1) * (t / 60) ** -0.4


def run(speed, screen, feed=2e6):
    medians = np.array([feed, *(median(speed, screen, t) for t in TIMES[1:])])
    by_volume = norm.pdf(np.log(SIZES / medians[:, None]), scale=0.3)
    return Spectra(*map(torch.tensor, (TIMES, SIZES, by_volume / SIZES**3)))


@pytest.fixture(scope="module")
def regression():
    conditions = Conditions(dict(zip(("speed", "screen"), zip(*PLAN, strict=True), strict=True)), 6)
    return RunRegression.of([run(*x) for x in PLAN], conditions, {})


def test_a_number_has_its_power_and_a_label_its_factor(regression):
    effects = {name: x.value for name, x in regression.effects(0.5).items()}
    assert effects == pytest.approx({"speed": -0.5, "screen=fine": 0.6}, rel=0.005)


def test_a_further_run_is_predicted_between_the_samples_and_not_beyond(regression):
    sizes = regression.predicted(run(20, "fine"), {"speed": 30.0, "screen": "fine"})
    expected = median(30, "fine", 120) * math.exp(0.3 * norm.ppf(0.9))
    assert sizes.at(0.9, 120).value == pytest.approx(expected, rel=0.01)
    assert sizes.at(0.5, 480) is None


def test_it_says_nothing_of_another_feed_or_label(regression):
    assert regression.predicted(run(20, "fine", 1e6), {"speed": 30.0, "screen": "fine"}) is None
    assert regression.predicted(run(20, "fine"), {"speed": 30.0, "screen": "other"}) is None
