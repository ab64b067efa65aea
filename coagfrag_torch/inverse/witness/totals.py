"""Short methods on the totals of an aerosol's scans."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from coagfrag_torch.data.decays import FEWEST_SCANS, log_line
from coagfrag_torch.data.regression import Regression, exponential_of
from coagfrag_torch.data.rises import Period
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.interval import Interval

Total = Callable[[Spectra], np.ndarray]
"""From scans to one number for each."""

_NEAREST = 4  # scans, which are doubled until they give a level precisely enough
_PRECISE = 0.15  # the reach of the level's interval, in its logarithm
_MOST_NEAREST = 0.3  # of the scans


def summed(scans: Spectra, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """[scan]: the sum over the particles in a cm^3 of `weights` [bin]."""
    return (scans.counts.nan_to_num(0.0).numpy() * weights).sum(1)


def volumes(scans: Spectra) -> np.ndarray:
    """[scan], in um^3/cm^3."""
    return summed(scans, 1e-9 * scans.volumes(scans.diameters).numpy())


def geometric_means(scans: Spectra) -> np.ndarray:
    """[scan], of the diameters."""
    return np.exp(summed(scans, scans.diameters.log().numpy()) / summed(scans).clip(1e-300))


def geometric_deviations(scans: Spectra) -> np.ndarray:
    away = scans.diameters.log().numpy() - np.log(geometric_means(scans))[:, None]
    return np.exp(np.sqrt((summed(scans, away**2) / summed(scans).clip(1e-300)).clip(0)))


def held_so_far(times: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The integral of the `totals` up to each of the `times`."""
    return np.r_[0.0, np.cumsum(np.diff(times) * (totals[1:] + totals[:-1]) / 2)]


def level_at(times: np.ndarray, totals: np.ndarray, moment: float) -> Interval | None:
    """An exponential through the `totals`, read at this `moment`."""
    if not (totals.sum() > 0 and np.isfinite(totals).all()):
        return None
    if len(np.unique(times)) < FEWEST_SCANS:
        return Interval(float(totals[np.argmin(abs(times - moment))]), None, None)
    return exponential_of(log_line(times - moment, totals).interval([1, 0]))


def nearest_rows(
    times: np.ndarray, totals: np.ndarray, rows: np.ndarray, moment: float
) -> np.ndarray:
    """As few of these `rows` as give the level at the `moment` precisely, and at most a third."""
    rows = rows[np.argsort(abs(times[rows] - moment), kind="stable")]
    count = _NEAREST
    while 2 * count <= _MOST_NEAREST * len(rows):
        level = level_at(times[rows[:count]], totals[rows[:count]], moment)
        if level and level.ends[1] < math.exp(_PRECISE) * level.value and level.reach:
            break
        count *= 2
    return np.sort(rows[:count])


def added_in(
    times: np.ndarray, totals: np.ndarray, periods: Sequence[Period], loss: float, background: float
) -> Interval | None:
    """What the `periods` add to the `totals`, with a steady `loss` towards a `background` put back.

    The corrected total is level before a period, rises evenly within it, and is level after it.
    """
    corrected = totals + loss * held_so_far(times, totals - background)
    value, variance = 0.0, 0.0
    bounds = [-math.inf, *(t for period in periods for t in period), math.inf]
    for index, (on, off) in enumerate(periods):
        during = np.flatnonzero((times > on) & (times < off))
        count = max(len(during), FEWEST_SCANS)
        before = np.flatnonzero((times >= bounds[2 * index]) & (times <= on))[-count:]
        after = np.flatnonzero((times >= off) & (times <= bounds[2 * index + 3]))[:count]
        rows = np.r_[before, during, after]
        ramp = ((times[rows] - on) / (off - on)).clip(0, 1)
        if len(rows) < FEWEST_SCANS or not np.ptp(ramp):
            return None
        added = Regression.of(np.c_[np.ones_like(ramp), ramp], corrected[rows]).interval([0, 1])
        value, variance = value + added.value, variance + added.reach**2
    return Interval.around(value, math.sqrt(variance))
