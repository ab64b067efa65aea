"""A clock that goes back within a record: at the end of summer time, of a day or of a year."""

from datetime import timedelta

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.clock import DAY, Clock
from coagfrag_torch.errors import InputError, notify

_HOUR = 3600.0
_NIGHT_HOURS = (23, 0, 1, 2, 3, 4)  # in which countries change their clocks
_SUNDAY = 6
_LONGEST_STEP = 3.0  # in usual steps, that a mended jump may leave
_FEWEST_TIMES = 5


def _single_jump(times: np.ndarray) -> tuple[int, float] | None:
    """The first row after the only step backwards, and the usual step."""
    rows = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[rows])
    if (steps < 0).sum() != 1 or (steps > 0).sum() < _FEWEST_TIMES - 2:
        return None
    return int(rows[1 + steps.argmin()]), float(np.median(steps[steps > 0]))


def _mended(times: np.ndarray, clock: Clock, path: object) -> np.ndarray:
    if not (jump := _single_jump(times)):
        return times
    row, usual = jump
    earlier, later = times[:row], times[row:]
    step, periods = later[0] - np.nanmax(earlier), {365 * DAY: "a year", 366 * DAY: "a year"}
    if clock.start is None:
        periods |= {DAY: "a day"} if usual < _HOUR and np.nanmin(earlier) > later[0] else {}
    elif (clock.start + timedelta(seconds=later[0])).hour in _NIGHT_HOURS:
        periods |= {} if clock.start.tzinfo else {_HOUR: "an hour, as when summer time ends"}
    for period, name in periods.items():
        if usual / _LONGEST_STEP < step + period < _LONGEST_STEP * usual:
            notify(f"The clock of {path} goes back by {name}. The later rows are counted on.")
            return np.concatenate([earlier, later + period])
    overlap = min((later < np.nanmax(earlier)).sum(), (earlier > later[0]).sum())
    repeats = np.isin(later[later <= np.nanmax(earlier)], earlier).all()
    if clock.start and overlap > 2 and not repeats:
        raise InputError(
            f"the clock of {path} goes back by {-step:.0f} s after {row} rows, and those that "
            "follow fall among the earlier ones. Correct the times, or sort the rows by time."
        )
    return times


def _report_lost_hour(times: np.ndarray, clock: Clock, path: object) -> None:
    steps = np.diff(moments := np.unique(times[np.isfinite(times)]))
    if not clock.start or clock.start.tzinfo or len(steps) < _FEWEST_TIMES:
        return
    usual = np.median(steps)
    for moment in moments[:-1][abs(steps - _HOUR - usual) < min(usual, _HOUR) / 2]:
        when = clock.start + timedelta(seconds=moment)
        if when.weekday() == _SUNDAY and when.hour in _NIGHT_HOURS:
            notify(
                f"{path} has a gap of one hour after {when}. If summer time began there, the later "
                "times are an hour late; write them with their time zone."
            )


def counted_on(times: Tensor, clock: Clock, path: object) -> tuple[Tensor, Clock]:
    """`times` in s and in the order of the file, from the start of the `clock` if it has one."""
    given = times.numpy()
    order = -1 if (np.diff(given) < 0).sum() > (np.diff(given) > 0).sum() else 1
    mended = _mended(given[::order], clock, path)[::order].copy()
    _report_lost_hour(mended, clock, path)
    first = float(np.nanmin(mended)) if clock.start else 0.0
    return torch.from_numpy(mended - first), clock.later_by(first)
