"""Settings that carry their unit, such as 150um or 10min."""

import re
from collections.abc import Mapping

from coagfrag_torch.data.units import SECONDS, SIZE_UNITS, plain, size_units, time_units
from coagfrag_torch.errors import InputError

_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z/]+)\s*")


def has_unit(value: object) -> bool:
    """Whether it is text of a number and then a word."""
    return isinstance(value, str) and bool(_AMOUNT.fullmatch(plain(value)))


def _converted(text: str, name: str, units: set[str], factors: Mapping[str, float]) -> float:
    match = _AMOUNT.fullmatch(plain(text))
    if not match or len(units) != 1:
        raise InputError(
            f"{name} is {text!r}; give a number, or one with a unit: {', '.join(factors)}."
        )
    return float(match[1]) * factors[units.pop()]


def _word(text: str) -> str:
    match = _AMOUNT.fullmatch(plain(text))
    return match[2] if match else ""


def size_of(text: str, name: str) -> float:
    """In nm, or in g/mol. `name` is that of the setting."""
    return _converted(text, name, size_units(_word(text)), SIZE_UNITS)


def seconds_of(text: str, name: str) -> float:
    """`name` is that of the setting."""
    return _converted(text, name, time_units(_word(text)), SECONDS)
