"""The knots in time on which random functions are built: before, within and after the record."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.stencils import interpolate, stencil_matrix, trapezoid_weights

_WITHIN, _MOST_BEFORE = 12, 6  # intervals in the record, and in the gap before it
_STRETCH = 1.3  # each interval after the record is so much longer than the one before
_MEMORY = 0.7  # in lengths of the record: a wandering rate forgets its past over this time
FARTHEST = 1000.0
"""In lengths of the fitted time span: no moment further ahead is forecast."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """Attributes:
    knots: times from the start of the fit on.
    ticks: the process's clock at the knots, in units of the record's length on that clock.
    first, last: the knots of the first and of the last sample.
    """

    knots: Tensor
    ticks: Tensor
    first: int
    last: int

    @staticmethod
    def of(
        start: float, times: Tensor, clock: Callable[[Tensor], Tensor], until: float = -math.inf
    ) -> "Timeline":
        """From `start`, over samples at `times`, and on to `until`. `clock` takes time elapsed.

        A later `until` only adds knots, so a forecast does not depend on what else is asked.
        """
        times = times.unique()
        if len(times) == 1:  # one moment has no length, so the gap stands in for the record
            times = torch.cat([times.new_tensor([start]), times])
        span = float(times[-1]) - start
        if until - start > FARTHEST * span:
            raise InputError(
                f"t = {until:.6g} lies over {FARTHEST:g} times the record's length ahead; "
                "check its unit."
            )
        elapsed = span * torch.cat([times.new_zeros(1), torch.logspace(-7, 4, 4000).double()])
        readings = clock(elapsed)
        begin, end = clock(times[[0, -1]] - start).tolist()
        unit = end - begin

        def time_at(ticks: Tensor) -> Tensor:
            return start + interpolate(readings, elapsed, ticks)

        within = times
        if len(times) > _WITHIN + 1:
            inner = time_at(torch.linspace(begin, end, _WITHIN + 1, dtype=torch.float64)[1:-1])
            within = torch.cat([times[:1], inner, times[-1:]])
        count = min(math.ceil(_WITHIN * begin / unit), _MOST_BEFORE)
        before = time_at(torch.linspace(0, begin, count + 1, dtype=torch.float64)[:-1])

        knots, tick, step = [*before.tolist(), *within.tolist()], end, unit / _WITHIN
        while knots[-1] < until:
            tick, step = tick + step, step * _STRETCH
            knots.append(float(time_at(times.new_tensor([tick]))))
        moments = times.new_tensor(knots)
        return Timeline(moments, clock(moments - start) / unit, count, count + len(within) - 1)

    @property
    def unseen(self) -> Tensor:
        """[interval], true outside the record."""
        intervals = torch.arange(len(self.knots) - 1)
        return (intervals < self.first) | (intervals >= self.last)

    def wander(self, times: Tensor) -> Tensor:
        """[knot, time]: an Ornstein-Uhlenbeck process of unit variance, from independent kicks.

        Its mean over the record is taken off, so that a wandering rate's value is its mean there.
        """
        apart = self.ticks - self.ticks[:, None]
        kicks = torch.cat(
            [apart.new_ones(1), (-torch.expm1(-2 * self.ticks.diff() / _MEMORY)).sqrt()]
        )
        at_knots = kicks[:, None] * torch.exp(-apart.clamp(min=0) / _MEMORY) * (apart >= 0)
        seen = slice(self.first, self.last + 1)
        weights = trapezoid_weights(self.ticks[seen])
        at_knots = at_knots - (at_knots[:, seen] @ weights / weights.sum())[:, None]
        return at_knots @ stencil_matrix(self.knots, times, 2).T

    def walk(self, times: Tensor) -> Tensor:
        """[interval, time]: the speed of a random walk that has variance 1 after the record."""
        intervals = torch.arange(len(self.knots) - 1)
        own = (torch.searchsorted(self.knots, times, right=True) - 1).clamp(0, len(intervals) - 1)
        speeds = self.ticks.diff().sqrt() / self.knots.diff()
        return speeds[:, None] * (intervals[:, None] == own)
