"""Numbers, sizes and times in words, to the digits that they deserve."""

import math
import re
from collections.abc import Mapping
from typing import Any

from coagfrag_torch.data.units import SECONDS
from coagfrag_torch.report.display import duration, time_unit

Record = Mapping[str, Any]

_PLAIN = (1e-3, 1e7)  # numbers in this range are written out
_NARROW = 0.02  # an interval that is narrower than this share of its value gets a fourth digit
_LABELS = {"sauter": "Sauter mean", "mn": "Mn", "mw": "Mw"}
_MICROMETRES_FROM = 1e4


def number_text(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    if _PLAIN[0] <= abs(rounded) < _PLAIN[1]:
        return f"{rounded:.12g}"
    return f"{rounded:.{digits}g}"


def label_of(name: str) -> str:
    """GMD, D50 and P80 are written in capitals."""
    if name in _LABELS:
        return _LABELS[name]
    return name.upper() if name in ("gmd", "gsd") or re.match(r"(d|pm?)\d", name) else name


def readable(record: Record) -> tuple[list[str], str]:
    """The value of a record and any ends that it has, as text; and their unit."""
    numbers = [record[end] for end in ("value", "lower", "upper") if record.get(end) is not None]
    unit = record.get("unit", "")
    if not numbers:
        return ["-"], unit
    if unit == "nm" and numbers[0] >= _MICROMETRES_FROM:
        numbers, unit = [number / 1000 for number in numbers], "um"
    is_narrow = len(numbers) == 3 and numbers[2] - numbers[1] < _NARROW * abs(numbers[0])
    return [number_text(number, 4 if is_narrow else 3) for number in numbers], unit


def interval_text(record: Record, kind: str = "90 % interval") -> str:
    """Of a record with a value, its two ends, and perhaps a unit."""
    (value, *ends), unit = readable(record)
    text = f"{value} {unit}".strip()
    if len(ends) == 2:
        text += f"  ({kind}: {ends[0]} to {ends[1]})"
    return text + (", an extrapolation" if record.get("extrapolated") else "")


def reach_text(target: Record) -> str:
    """When a percentile reaches its size. metrics.json has null for an infinite time."""
    value, lower, upper = (
        math.inf if target[end] is None else target[end] for end in ("value", "lower", "upper")
    )
    searched = duration(target.get("searched") or math.inf)
    if math.isinf(value):
        answer = f"not within {searched}"
        if target.get("never"):
            answer = "never: it lies below the stable size"
        return answer + (f"; at the earliest after {duration(lower)}" if lower < math.inf else "")
    unit = time_unit(value)
    value_text, lower_text, upper_text = (
        number_text(time / SECONDS[unit]) for time in (value, lower, upper)
    )
    end = f"more than {searched}" if math.isinf(upper) else f"{upper_text} {unit}"
    return f"{value_text} {unit} from the origin  (90 % interval: {lower_text} {unit} to {end})"
