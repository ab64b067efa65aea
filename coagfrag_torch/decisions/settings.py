"""The setting at which a feed reaches a target size in a given time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.data.amounts import seconds_of, size_of
from coagfrag_torch.data.spectra import Spectra, pair
from coagfrag_torch.errors import InputError, collected_notices, notify, require_positive
from coagfrag_torch.inverse.results.answers import Recommendation
from coagfrag_torch.inverse.results.distributions import level_of
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.model.coefficient import is_plain_number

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


def setting_for(
    calibration: Calibration,
    feed: Spectra,
    name: str,
    target: tuple[str, float | str],
    time: float | str,
    conditions: Mapping[str, Any],
) -> Recommendation:
    """See `Calibration.setting_for`."""
    pair(target, "target")
    percentile, size = target
    size = size_of(size, "the target") if isinstance(size, str) else size
    time = seconds_of(time, "time") if isinstance(time, str) else time
    level_of(percentile)
    require_positive("the target", size)
    require_positive("time", time)
    if name in conditions:
        raise InputError(f"{name} is what is sought; drop it from the conditions.")
    low, *_, high = _run_values(calibration, name)

    def setting(place: float) -> float:
        share = place / (_POINTS - 1)
        return low * (high / low) ** share if low > 0 else low + share * (high - low)

    def gaps_at(place: int) -> np.ndarray:
        """ln of the product's size over the target: the estimate, its band, and the sure side."""
        with collected_notices(repeat=place == _POINTS // 2):
            run = calibration.predict(feed, {**conditions, name: setting(place)})
            first, product = run.answers.statistics([0.0, time], names=[percentile])
        value, lower, upper = np.log(np.array(product[percentile], dtype=float) / size)
        short = upper if first[percentile].value > size else lower
        return np.array(
            [value, lower, upper, value + (short - value) * _ONE_SIDED_90 / BAND_QUANTILE]
        )

    places = _crossings(gaps_at)
    *ends, certain = (float(setting(place)) for place in places)
    answer = Recommendation(ends[0], min(ends), max(ends))
    answer.certain, answer.reached = certain, math.isfinite(places[0])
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
