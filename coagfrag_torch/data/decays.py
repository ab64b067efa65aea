"""An exponential through a total, with or without a background. Each has the weights of counts."""

from typing import NamedTuple

import numpy as np

from coagfrag_torch.data.regression import Regression
from coagfrag_torch.interval import Interval

FEWEST_SCANS = 3
COAGULATION = 1e-9
"""In cm^3/s: N particles a cm^3 merge at about this times N, within a factor 3 either way."""

_STEPS, _SETTLED = 40, 1e-9
_FEWEST_FOR_A_BACKGROUND = 8
_LEVELLED = 3.0  # e-foldings that the record must span, or any bend could pass for a background
_CLEARLY = 2.0  # times the reach of the background's interval
_MERGING_SHARE = 0.3  # of the first rate: where coagulation takes more, that explains a bend


class Decay(NamedTuple):
    """The `rate` of loss in 1/s, and the `background` on which the total settles."""

    rate: Interval
    background: float = 0.0


def log_line(times: np.ndarray, totals: np.ndarray) -> Regression:
    """The coefficients are the logarithm at time 0, and its slope. Totals may be zero.

    This is Poisson regression, by reweighted least squares.
    """
    design = np.c_[np.ones_like(times), times]
    logs = np.log(totals.clip(0) + 0.1 * abs(totals).mean())
    for _ in range(_STEPS):
        fitted = np.exp(logs)
        line = Regression.of(design, logs + totals / fitted - 1, fitted)
        before, logs = logs, (design @ line.coefficients).clip(logs.max() - 50, logs.max() + 5)
        if abs(logs - before).max() < _SETTLED:
            break
    return line


def _best_rate(times: np.ndarray, totals: np.ndarray, weights: np.ndarray) -> float:
    """For an exponential plus a constant. The grid of rates closes in on the best one."""
    rates, weights = np.geomspace(0.1, 300, 41) / times[-1], weights / weights.sum()
    for _ in range(4):
        curves = np.exp(-rates[:, None] * times)
        curves -= (curves @ weights)[:, None]
        best = int(np.argmax((curves @ (weights * totals)) / np.sqrt(curves**2 @ weights + 1e-300)))
        rate = float(rates[best])
        rates = np.geomspace(rates[max(best - 1, 0)], rates[min(best + 1, len(rates) - 1)], 41)
    return rate


def _to_background(times: np.ndarray, totals: np.ndarray) -> tuple[Interval, Interval]:
    """The rate, and the background."""
    times, floor = times - times[0], 1e-3 * totals.max()
    fitted = np.full_like(totals, totals.mean())
    for _ in range(3):
        weights = 1 / fitted.clip(floor)
        rate = _best_rate(times, totals, weights)
        design = np.c_[np.ones_like(times), np.exp(-rate * times)]
        levels = Regression.of(design, totals, weights).coefficients
        fitted = design @ levels
    tangent = Regression.of(np.c_[design, -levels[1] * times * design[:, 1]], totals, weights)
    return Interval.around(rate, tangent.interval([0, 0, 1]).reach), tangent.interval([1, 0, 0])


def levels_off(times: np.ndarray, numbers: np.ndarray) -> bool:
    """Whether these `numbers` per cm^3 settle on a background within the record."""
    if len(times) < _FEWEST_FOR_A_BACKGROUND or not (numbers.max() > 0 and np.ptp(times)):
        return False
    rate, background = _to_background(times, numbers)
    return bool(
        rate.ends[0] * np.ptp(times) > _LEVELLED
        and background.value > _CLEARLY * background.reach
        and COAGULATION * numbers.max() < _MERGING_SHARE * rate.value
    )


def decay_of(times: np.ndarray, totals: np.ndarray, *, background: bool = False) -> Decay | None:
    """None if there are too few scans."""
    if len(np.unique(times)) < FEWEST_SCANS or not totals.sum() > 0:
        return None
    if not background:
        return Decay(log_line(times - times[0], totals).interval([0, -1]))
    rate, level = _to_background(times, totals)
    return Decay(rate, max(level.value, 0.0))
