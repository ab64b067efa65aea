"""The setting at which a feed reaches a target size in a given time."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.decisions.basis import positive_size, positive_time, report_verdict
from coagfrag_torch.errors import InputError, collected_notices, notify
from coagfrag_torch.inverse.results.answers import Recommendation
from coagfrag_torch.inverse.results.distributions import level_of
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.processes.mill import Mill

_ONE_SIDED_90 = 1.2816
_POINTS = 5  # across the runs
_FURTHEST = 8  # steps of that width beyond the runs, in which a setting is looked for


def _run_values(calibration: Calibration, name: str) -> list[float]:
    known = {**calibration.settings, **calibration.conditions.values}
    varied = [x for x, listed in known.items() if all(map(is_plain_number, listed))]
    varied = [x for x in varied if len(set(known[x])) > 1]
    if name not in varied:
        raise InputError(
            f"{name!r} is no number in which the runs differ; choose one of: "
            f"{', '.join(varied) or 'none'}."
        )
    return sorted(float(x) for x in known[name])


def _crossing(places: list[int], gaps: np.ndarray) -> float | None:
    """The zero of `gaps` that is nearest to the middle of the runs."""
    zeros = [
        places[i] + gaps[i] / (gaps[i] - gaps[i + 1])
        for i in range(len(places) - 1)
        if (gaps[i] > 0) != (gaps[i + 1] > 0)
    ]
    return min(zeros, key=lambda x: abs(x - (_POINTS - 1) / 2), default=None)


def _crossings(gaps_at: Callable[[int], np.ndarray]) -> list[float]:
    """Where each of several curves is zero. One that is not gets the infinity that it heads for."""
    known = {place: gaps_at(place) for place in range(_POINTS)}
    rises = known[_POINTS - 1][0] > known[0][0]
    while True:
        places = sorted(known)
        curves = np.array([known[place] for place in places]).T
        zeros = [_crossing(places, curve) for curve in curves]
        sides = [-1 if (curve[0] > 0) == rises else 1 for curve in curves]
        wanted = {
            places[0] - 1 if side < 0 else places[-1] + 1
            for zero, side in zip(zeros, sides, strict=True)
            if zero is None
        } & set(range(-_FURTHEST, _POINTS + _FURTHEST))
        if not wanted:
            return [s * math.inf if x is None else x for x, s in zip(zeros, sides, strict=True)]
        known |= {place: gaps_at(place) for place in wanted}


def _as_feed(samples: Spectra) -> Spectra:
    """The first of them, as the moment at which grinding begins."""
    if not isinstance(samples, Spectra):
        raise InputError(
            f"the feed is a {type(samples).__name__}; give a sample from read_spectra."
        )
    time = float(samples.times[0])
    if len(samples.times) > 1 or time + samples.offset:
        notify(
            f"The sample at {samples.moment(time)} is taken as the feed, "
            "and the time counts from it."
        )
    return replace(samples.scans(torch.tensor([0])), origin=time)


def _require_something_to_do(
    calibration: Calibration, feed: Spectra, percentile: str, size: float
) -> None:
    """A mill cannot make a feed coarser."""
    now = float(feed.percentile_sizes([level_of(percentile)]))
    if isinstance(calibration.process, Mill) and now <= size:
        raise InputError(
            f"the feed's {percentile} is {now:.4g} nm, so it meets the target of {size:.4g} nm "
            "already; give a finer target. A bare size is in nm."
        )


def setting_for(
    calibration: Calibration,
    feed: Spectra,
    name: str,
    target: tuple[str, float | str],
    time: float | str,
    conditions: Mapping[str, Any],
) -> Recommendation:
    """See `Calibration.setting_for`."""
    if not (isinstance(target, list | tuple) and len(target) == 2):
        raise InputError(
            f"the target is {target!r}; give a percentile and its size, as in (d50, 100um)."
        )
    if not isinstance(conditions, Mapping):
        raise InputError(f"the conditions are {conditions!r}; give each by its name.")
    percentile, size = target[0], positive_size(target[1], "the target")
    time, feed = positive_time(time, "time"), _as_feed(feed)
    _require_something_to_do(calibration, feed, percentile, size)
    if not isinstance(name, str) or name in conditions:
        raise InputError(f"{name} is what is sought; drop it from the conditions.")
    low, *_, high = _run_values(calibration, name)

    def setting(place: float) -> float:
        share = place / (_POINTS - 1)
        return low * (high / low) ** share if low > 0 else low + share * (high - low)

    def gaps_at(place: int) -> np.ndarray:
        """ln of the product's size over the target: the estimate, its band, and the sure side."""
        with collected_notices(repeat=place == _POINTS // 2):
            run = calibration.predict(feed, {**conditions, name: setting(place)})
            first, product = run.statistics_at([0.0, time], names=[percentile])
        value, lower, upper = np.log(np.array(product[percentile], dtype=float) / size)
        short = upper if first[percentile].value > size else lower
        return np.array(
            [value, lower, upper, value + (short - value) * _ONE_SIDED_90 / BAND_QUANTILE]
        )

    places = _crossings(gaps_at)
    *ends, certain = (float(setting(place)) for place in places)
    answer = Recommendation(ends[0], min(ends), max(ends))
    answer.certain, answer.reached = certain, math.isfinite(places[0])
    answer.explains_data = report_verdict(calibration)
    answer.outside = not low <= answer.value <= high
    if not answer.reached:
        first, last = setting(-_FURTHEST), setting(_POINTS - 1 + _FURTHEST)
        notify(
            f"No {name} from {first:.3g} to {last:.3g} reaches that {percentile} in {time:g} s. "
            "Change the time or the target.",
            grave=True,
        )
    elif answer.outside:
        notify(
            f"{name} = {answer.value:.4g} lies outside the runs of the calibration, {low:g} to "
            f"{high:g}. It is extrapolated, and its interval may not hold.",
            grave=True,
        )
    return answer
