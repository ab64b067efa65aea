"""The knots in time on which random functions are built: before, within and after the record."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.model.stencils import interpolate, stencil_matrix, trapezoid_weights

_CLOSE = 0.3  # of an interval: a knot this near to a corner gives way to it


@dataclass(frozen=True, eq=False)
class Timeline:
    """Attributes:
    knots: times from the start of the fit on.
    ticks: the process's clock at the knots, in units of the record's length on that clock.
    first, last: the knots of the first and of the last sample.
    memory: in those units, the time over which a wandering rate forgets its past.
    """

    knots: Tensor
    ticks: Tensor
    first: int
    last: int
    memory: float

    @staticmethod
    def of(setting: Setting, until: float = -math.inf) -> "Timeline":
        """From the start of the fit, over its samples, and on to `until`.

        A later `until` only adds knots, so a forecast does not depend on what else is asked.
        """
        start, times, conventions = setting.start, setting.times.unique(), setting.conventions
        intervals, elapsed = conventions.knots_within, setting.elapsed
        if setting.reach > times[-1]:
            times = torch.linspace(times[0], setting.reach, intervals + 2, dtype=times.dtype)
        if len(times) == 1:  # one moment has no length, so the gap stands in for the record
            times = torch.cat([times.new_tensor([start]), times])
        if until - start > elapsed[-1] / 10:
            raise InputError(
                f"t = {until:.6g} lies over {elapsed[-1] / 10 / (times[-1] - start):.0e} times the "
                "record's length ahead; check its unit."
            )
        begin, end = interpolate(elapsed, setting.clock, times[[0, -1]] - start).tolist()
        unit = end - begin

        def time_at(ticks: Tensor) -> Tensor:
            return start + interpolate(setting.clock, elapsed, ticks)

        within = times
        if len(times) > intervals + 1:
            inner = time_at(torch.linspace(begin, end, intervals + 1, dtype=torch.float64)[1:-1])
            within = torch.cat([times[:1], inner, times[-1:]])
        corners = [t for t in setting.physics.corners if times[0] < t < times[-1]]
        if corners and setting.physics.has_knots_at_corners:
            apart = (within[:, None] - times.new_tensor(corners)).abs().amin(1)
            kept = apart > _CLOSE * within.diff().median()
            kept[[0, -1]] = True
            within = torch.cat([within[kept], times.new_tensor(corners)]).sort().values
        count = min(math.ceil(intervals * begin / unit), conventions.knots_before)
        before = time_at(torch.linspace(0, begin, count + 1, dtype=torch.float64)[:-1])

        knots, tick, step = [*before.tolist(), *within.tolist()], end, unit / intervals
        while knots[-1] < until:
            tick, step = tick + step, step * conventions.stretch
            knots.append(float(time_at(times.new_tensor([tick]))))
        moments = times.new_tensor(knots)
        ticks = interpolate(elapsed, setting.clock, moments - start) / unit
        return Timeline(moments, ticks, count, count + len(within) - 1, conventions.memory)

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
            [apart.new_ones(1), (-torch.expm1(-2 * self.ticks.diff() / self.memory)).sqrt()]
        )
        at_knots = kicks[:, None] * torch.exp(-apart.clamp(min=0) / self.memory) * (apart >= 0)
        seen = slice(self.first, self.last + 1)
        weights = trapezoid_weights(self.ticks[seen])
        at_knots = at_knots - (at_knots[:, seen] @ weights / weights.sum())[:, None]
        return at_knots @ stencil_matrix(self.knots, times, 2).T

    def walk(self, times: Tensor) -> Tensor:
        """[interval, time]: the speed of a random walk that has variance 1 after the record."""
        intervals = torch.arange(len(self.knots) - 1)
        current = (torch.searchsorted(self.knots, times, right=True) - 1).clamp(
            0, len(intervals) - 1
        )
        speeds = self.ticks.diff().sqrt() / self.knots.diff()
        return speeds[:, None] * (intervals[:, None] == current)
