"""When a cleaner, a fan or a window changed the loss: the corners of the logarithm of the total."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.rises import SIGNIFICANT, Period, dispersion_of, shortened
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError

_WINDOWS = (2, 3, 5, 8, 13, 21, 34, 55)  # in intervals between scans
_LEAST_RATIO = 1.7  # of the two rates; a smaller change is left to the wander of the loss
_LEAST_EFFECT = 0.15  # in e-foldings, over the two windows after a step
_ABRUPT, _FLUSHED = 5.0, 1.5  # a flush is so many times faster, and removes so many e-foldings
_STRAIGHT = 0.3  # the slope may change beside a step by this share of its change at the step
_FEW_COUNTS = 10
_STRAIGHT_FROM = 30  # counts: the logarithm of fewer is too rough for a line
_NEAR_SCANS, _NEAR = 2, 0.05  # in scans and of the record: a found step is then a given one
_LEAST_NOISE = 0.003  # of a total; exact data have corners of their own making
_FAINTEST = 2e-3  # of the highest total


class _Corner(NamedTuple):
    significance: float
    time: float
    reach: tuple[float, float]


def _lines(times: np.ndarray, logs: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """For the `window` from each point on: the rate of loss, and its error for unit noise."""
    t, y = (np.lib.stride_tricks.sliding_window_view(x, window + 1) for x in (times, logs))
    t = t - t.mean(1, keepdims=True)
    squares = (t**2).sum(1).clip(1e-300)
    return -(t * y).sum(1) / squares, squares**-0.5


def _broken_line(times: np.ndarray, logs: np.ndarray, near: np.ndarray) -> tuple[float, float]:
    """The time of the best corner among those `near`, and the root mean square that it leaves."""
    best = []
    for corner in np.linspace(near[0], near[-1], 41):
        lines = np.c_[np.ones_like(times), times - corner, abs(times - corner)]
        misfit = lines @ np.linalg.lstsq(lines, logs, rcond=None)[0] - logs
        best.append((float(np.sqrt(np.mean(misfit**2))), float(corner)))
    return min(best)[::-1]


def _corners(times: np.ndarray, logs: np.ndarray, window: int) -> Iterator[_Corner]:
    """Two windows on each side must agree, so a decay that only bends has none."""
    rates, errors = _lines(times, logs, window)
    bends = np.diff(logs, 2)
    for middle in range(2 * window, len(times) - 2 * window):
        around = slice(middle - 2 * window, middle + 2 * window + 1)
        places = middle + window * np.arange(-2, 2)
        (earlier, before, after, later), error = rates[places], np.hypot(*errors[places[1:3]])
        jump, slower = abs(after - before), min(before, after)
        effect = jump * np.ptp(times[around]) / 2
        if max(before, after) < _LEAST_RATIO * abs(slower) or effect < _LEAST_EFFECT:
            continue
        nearby = bends[max(around.start - 8, 0) : around.stop + 8]
        noise = max(np.median(abs(nearby - np.median(nearby))) / 1.65, _LEAST_NOISE)
        error *= noise
        straight = max(abs(before - earlier), abs(later - after)) < _STRAIGHT * jump + 2 * error
        if not (straight and jump > SIGNIFICANT * error and slower > -2 * error):
            continue
        near = times[[middle - window, middle + window]]
        time, misfit = _broken_line(times[around], logs[around], near)
        # A decay also levels off on outside air, but then rounds the corner and all but stops.
        if after > before or (misfit < 1.3 * noise and min(after, later) > 4 * error):
            yield _Corner(jump / error, time, (times[around][0], times[around][-1]))


def _flushes(times: np.ndarray, logs: np.ndarray, noise: float) -> Iterator[Period]:
    """Falls that are too short for a line: far faster than the two intervals before them."""
    falls = -np.diff(logs)
    rates, first = falls / np.diff(times).clip(1e-300), 2
    while first < len(falls):
        limit, last = _ABRUPT * abs(rates[first - 2 : first]).mean(), first
        while last < len(falls) and rates[last] > limit and falls[last] > 2 * noise:
            last += 1
        if falls[first:last].sum() > max(_FLUSHED, 2 * SIGNIFICANT * noise):
            yield float(times[first]), float(times[last])
        first = last + 1


def steps_in(spectra: Spectra, busy: Sequence[Period]) -> list[float]:
    """Their times. None is looked for within the `busy` periods, when particles come or grow."""
    if spectra.relative or len(spectra.times) < 4:
        return []
    times, totals = (x.numpy() for x in shortened(spectra.times, spectra.number))
    quiet, faintest = np.ones(len(times), dtype=bool), _FAINTEST * totals.max()
    for on, off in busy:
        quiet &= (times <= on) | (times >= off)
    stretches = np.searchsorted(sorted((on + off) / 2 for on, off in busy), times)
    floored = np.log(totals.clip(0) + faintest / 4 + _FEW_COUNTS * spectra.one_count)
    noise = float(np.median(abs(np.diff(floored, 2)))) / 1.65
    countable = _STRAIGHT_FROM * dispersion_of(torch.from_numpy(totals))
    corners: list[_Corner] = []
    flushes: list[Period] = []
    for stretch in np.unique(stretches):
        rows = quiet & (stretches == stretch)
        flushes += _flushes(times[rows], floored[rows], noise)
        rows &= totals > max(faintest, countable)
        for window in (x for x in _WINDOWS if 4 * x < rows.sum()):
            corners += _corners(times[rows], np.log(totals[rows]), window)
    kept: list[_Corner] = []
    for corner in sorted(corners, reverse=True):
        if not any(x.reach[0] < corner.time < x.reach[1] for x in kept):
            kept.append(corner)
    steps = [corner.time for corner in kept]
    for on, off in flushes:
        if not any(x.reach[0] < off and on < x.reach[1] for x in kept):
            steps += [on, off] if off < times[-1] else [on]
    return sorted(steps)


def listed_steps(changes: Any) -> tuple[Any, ...]:
    """From one time or a list of them."""
    listed = tuple(changes) if isinstance(changes, list | tuple) else (changes,)
    if any(isinstance(t, bool | list | tuple) or t is None for t in listed):
        raise InputError(f"model.changes is {changes!r}; give a list of times, or false.")
    return listed


def given_steps(spectra: Spectra, changes: Any) -> list[float]:
    """They are on the file's own clock."""
    times = sorted(spectra.seconds(t, "model.changes", in_file=True) for t in listed_steps(changes))
    scans = spectra.times.numpy()
    if (np.diff([0, *np.searchsorted(scans, times, "right"), len(scans)]) < 1).any():
        first, last = (spectra.moment(float(t)) for t in scans[[0, -1]])
        raise InputError(
            f"model.changes needs a scan before, between and after its times, and the scans run "
            f"from {first} to {last}; correct it."
        )
    return times


def unlisted(found: Sequence[float], given: Sequence[float], scans: Tensor) -> list[float]:
    """Those of the `found` steps that lie far from all `given` ones."""
    if not found:
        return []
    near = max(_NEAR_SCANS * float(scans.diff().median()), _NEAR * float(scans[-1] - scans[0]))
    return [t for t in found if all(abs(t - other) > near for other in given)]
