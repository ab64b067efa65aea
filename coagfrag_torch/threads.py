"""Threads only where they pay. Small tensors gain nothing, and waiting threads spin on a core.

The count is set in OpenMP, and put back afterwards. `torch.set_num_threads` is never called, since
that breaks torch's batched LU for the rest of the process; see `linear.py`.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import psutil
import torch
from threadpoolctl import ThreadpoolController

_SHORTEST, _LONGEST = 0.05, 10.0  # seconds over which the machine's load is judged
THREADED_FROM = 8  # rows in a batch
_TAKEN = 0.4  # a core that other programs use for this share of the time is theirs


@dataclass(frozen=True)
class _Load:
    """Seconds: on the wall, that this process's cores were busy, and that it ran itself."""

    wall: float
    busy: float
    own: float

    @staticmethod
    def now() -> "_Load":
        times = psutil.cpu_times(percpu=True)
        busy = sum(times[i].user + times[i].system + getattr(times[i], "nice", 0) for i in _cores())
        return _Load(time.monotonic(), busy, time.process_time())


def _cores() -> list[int]:
    count = len(psutil.cpu_times(percpu=True))
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(count)
    return [core for core in allowed if core < count]


@dataclass
class _Policy:
    """Attributes: a number that the user has `pinned`; the `most` to take; the last `load`.

    `idle` is how many cores were idle when that was taken.
    """

    pinned: int | None = None
    most: int | None = None
    load: _Load | None = None
    idle: int = 1


_POLICY = _Policy()


def pin_threads(count: int | None) -> None:
    """The package's own work takes exactly `count` threads; None leaves the choice to `threads`."""
    _POLICY.pinned = count


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def idle_cores() -> int:
    """Those that other programs have left alone since this was last judged."""
    before = _POLICY.load
    if before is None or time.monotonic() - before.wall > _LONGEST:
        before = _Load.now()
        time.sleep(_SHORTEST)
    elif time.monotonic() - before.wall < _SHORTEST:
        return _POLICY.idle
    _POLICY.load = after = _Load.now()
    others = (after.busy - before.busy - after.own + before.own) / (after.wall - before.wall)
    _POLICY.idle = max(1, len(_cores()) - int(others + 1 - _TAKEN))
    return _POLICY.idle


@contextmanager
def threads(*, pay: bool) -> Iterator[None]:
    """One thread, unless more `pay`: then as many as torch had, if so many cores are idle."""
    before, outermost = torch.get_num_threads(), _POLICY.most is None
    most = _POLICY.most = _POLICY.most or before
    count = _POLICY.pinned or (min(most, idle_cores()) if pay and most > 1 else 1)
    try:
        with _openmp().limit(limits=count):
            yield
    finally:
        _POLICY.most = None if outermost else most
