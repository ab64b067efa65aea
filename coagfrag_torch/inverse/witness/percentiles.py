"""Percentiles as they are read off the sieves, and their trend in time."""

import math

import numpy as np

from coagfrag_torch.data.regression import Regression, exponential_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.interval import Interval

_MISREAD = 0.02  # of the whole sample: how far the share that passes a sieve may be off
_USUAL_SCATTER = 0.1  # of ln D from one sample to the next, where there are too few to tell
_FEWEST_FOR_SCATTER, _FEWEST_FOR_TREND = 6, 3
_NORMAL_REACH = 1.645


def log_sizes(scans: Spectra, levels: np.ndarray) -> np.ndarray:
    """[scan, level]: ln of the sizes below which lie these shares of the volume.

    Within a pan, the share falls on as the power of size that it has between the finest sieves.
    """
    logs = scans.percentile_sizes(levels.tolist()).log().numpy()
    if not scans.open_ends[0] or len(scans.diameters) < 3:
        return logs
    finest, next_finest = scans.passing()[:, 1:3].clamp(min=1e-300).log().numpy().T[..., None]
    edge, next_edge = scans.edges[:2, 1].log().tolist()
    power = ((next_finest - finest) / (next_edge - edge)).clip(0.3, 5.0)
    return np.where(np.log(levels) < finest, edge + (np.log(levels) - finest) / power, logs)


def is_told(scans: Spectra, level: float) -> bool:
    """A table of percentiles says nothing far beyond its own levels."""
    return not scans.levels or scans.levels[0] <= level <= scans.levels[-1]


def scatter_of(logs: np.ndarray) -> float:
    """The standard deviation of a sample's ln D, from the second differences of the series."""
    if len(logs) < _FEWEST_FOR_SCATTER:
        return _USUAL_SCATTER
    return float(np.median(abs(np.diff(logs, 2)))) / (0.6745 * 6**0.5)


def read_off(scans: Spectra, level: float, sample: int) -> Interval | None:
    """The interval allows for a misread share, and for the scatter between samples."""
    levels = np.array([level, level - _MISREAD, level + _MISREAD]).clip(1e-3, 1 - 1e-3)
    logs = log_sizes(scans, levels)
    if not np.isfinite(logs[sample]).all():
        return None
    value, lower, upper = logs[sample]
    scatter = _NORMAL_REACH * scatter_of(logs[np.isfinite(logs[:, 0]), 0])
    down, up = (math.hypot(end - value, scatter) for end in (lower, upper))
    return exponential_of(Interval(value, value - down, value + up))


def trend_of(scans: Spectra, level: float) -> Regression | None:
    """ln D as a straight line in ln t, through the later half of the samples; None for too few."""
    times, logs = scans.times_from_origin.numpy(), log_sizes(scans, np.array([level]))[:, 0]
    rows = np.flatnonzero((times > 0) & np.isfinite(logs))
    rows = rows[-max(len(rows) // 2, _FEWEST_FOR_TREND) :]
    if len(np.unique(times[rows])) < _FEWEST_FOR_TREND:
        return None
    return Regression.of(np.c_[np.ones(len(rows)), np.log(times[rows])], logs[rows])


def by_trend(scans: Spectra, level: float, t: float) -> Interval | None:
    """The percentile at the time `t` from the origin, if it goes on as a power of time."""
    trend = trend_of(scans, level)
    return exponential_of(trend.interval([1, math.log(t)])) if trend else None
