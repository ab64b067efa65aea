"""What happened within a record, with rough sizes from the budget of the measured totals.

These only centre the priors and start the fit.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.curves import MeasuredCurve, mean_heights
from coagfrag_torch.data.decays import decay_of, levels_off
from coagfrag_torch.data.rises import RISE, Period

_MOST_KNOTS, _CLOSE = 9, 0.2  # within an emission; none is closer to its ends, in scans
_MOST_GROWTH_KNOTS = 14
_LEAST_ADDED = 0.05  # of what is there after an emission
_LEAST_SHARE = 0.02  # of the largest growth or formation in an episode
_LEAST_DECAY = 0.1  # e-foldings that a quiet stretch is taken to have at least
_FEWEST_QUIET = 4  # scans


def quiet_decay(
    times: Tensor, totals: np.ndarray, busy: Sequence[Period], within: Period
) -> tuple[float, float] | None:
    """How fast the `totals` fall in the quiet stretch `within` that holds the most, and to what.

    None if no stretch has enough scans, or if the totals rise there.
    """
    moments, is_regime = times.numpy(), math.isfinite(within[0]) or math.isfinite(within[1])
    inside = (moments >= within[0]) & (moments <= within[1]) & (totals > 0)
    for on, off in busy:
        inside &= (moments <= on) | (moments >= off)
    stretches = np.searchsorted(sorted((on + off) / 2 for on, off in busy), moments)
    candidates = [
        inside & (stretches == stretch)
        for stretch in np.unique(stretches[inside])
        if is_regime or stretch > 0
    ]
    fewest = 2 if is_regime else _FEWEST_QUIET
    long_enough = [rows for rows in candidates if rows.sum() >= fewest]
    if not long_enough:
        return None
    rows = max(long_enough, key=lambda rows: totals[rows].sum())
    t, n = moments[rows], totals[rows]
    if is_regime and levels_off(t, n) and (decay := decay_of(t, n, background=True)):
        return decay.rate.value, decay.background
    slope = np.polyfit(t - t[0], np.log(n), 1, w=(n / n.max()) ** 0.25)[0]
    if slope * np.ptp(t) > RISE:
        return None
    return float(max(-slope, _LEAST_DECAY / np.ptp(t))), 0.0


class Regime(NamedTuple):
    """From `on` to `off` the total falls faster than at its slowest, by this `extra` rate."""

    on: float
    off: float
    extra: float


class Emission(NamedTuple):
    """A period with a source: `knots` in time from its begin to its end, and what it `added`."""

    knots: tuple[float, ...]
    added: MeasuredCurve

    @staticmethod
    def of(
        period: Sequence[float], times: Tensor, curves: list[MeasuredCurve], loss: float
    ) -> "Emission":
        """From the `curves` that were measured at these `times`, under a rough rate of `loss`."""
        on, off = period
        close = _CLOSE * float(times.diff().median()) if len(times) > 1 else 0.0
        inner = times[(times > on + close) & (times < off - close)]
        if len(inner) > _MOST_KNOTS:
            inner = inner[torch.linspace(0, len(inner) - 1, _MOST_KNOTS).round().long()]
        full = curves[min(int((times < off).sum()), len(curves) - 1)]
        before = mean_heights(curves[: int((times <= on).sum())][-1:], full)
        lost = min(loss * (off - on), 2.0) * (full.heights + before) / 2
        heights = (full.heights - before + lost).maximum(_LEAST_ADDED * full.heights)
        return Emission((on, *inner.tolist(), off), replace(full, heights=heights))


class Condensation(NamedTuple):
    """An episode of growth.

    Attributes:
        knots: times from its begin to the peak of the volume.
        speeds: between those, the growth of the diameter in a unit of time.
        formed: likewise the number that appears, for as many intervals as any does.
    """

    knots: tuple[float, ...]
    speeds: tuple[float, ...]
    formed: tuple[float, ...]

    @staticmethod
    def of(
        episode: Sequence[float], times: Tensor, curves: list[MeasuredCurve], loss: float
    ) -> "Condensation":
        """What the volume gains beyond the `loss` lies on the particles' surface."""
        on, off, formed_until = episode
        first, last, until = (int((times - t).abs().argmin()) for t in (on, off, formed_until))
        shares = np.linspace(0, 1, _MOST_GROWTH_KNOTS + 1) ** 1.5  # it changes fastest at first
        scans = np.unique(np.r_[first + (last - first) * shares, until].round().astype(int))
        speeds, formed = [], []
        for a, b in pairwise(scans):
            lasts = float(times[b] - times[a])
            numbers, surfaces, volumes = (
                np.array([curves[a].moment(x), curves[b].moment(x)]) for x in (0, 2 / 3, 1)
            )
            gained = np.diff(volumes)[0] / lasts + loss * volumes.mean()
            mean_surface = (
                (surfaces.sum() + np.sqrt(surfaces.prod())) / 3 * (36 * math.pi) ** (1 / 3)
            )
            speeds.append(float(2 * gained / mean_surface))
            if b <= until:
                formed.append(float(np.diff(numbers)[0] / lasts + loss * numbers.mean()))
        return Condensation(tuple(times[scans].tolist()), _floored(speeds), _floored(formed))

    @property
    def is_sustained(self) -> bool:
        """Whether particles form until its end. The vapour is then supplied, and not used up."""
        return len(self.formed) == len(self.speeds)

    @property
    def fading(self) -> tuple[float, float]:
        """The first speed and the time constant of an exponential with the same gain and mean."""
        knots = np.array(self.knots) - self.knots[0]
        gains = np.diff(knots) * self.speeds
        lasts = float(gains @ (knots[1:] + knots[:-1]) / 2 / gains.sum())
        return float(gains.sum() / lasts / -math.expm1(-knots[-1] / lasts)), lasts


def _floored(values: list[float]) -> tuple[float, ...]:
    return tuple(max(x, _LEAST_SHARE * max(*values, 1e-300)) for x in values)
