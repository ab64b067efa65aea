"""The units of sizes, times and volumes of air, as headings spell them."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from coagfrag_torch.compat.modules import names_moved_from
from coagfrag_torch.errors import InputError

NANOMETRES = {"nm": 1.0, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9}
GRAMS_A_MOLE = {"g/mol": 1.0, "kg/mol": 1e3}
CHAIN_UNITS = {"nt": 0.34, "bp": 0.34}  # in nm: the rise of a base in B-form DNA
SIZE_UNITS = NANOMETRES | GRAMS_A_MOLE | CHAIN_UNITS
CUBIC_CENTIMETRES = {"cm3": 1.0, "L": 1e3, "m3": 1e6}
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME_WORDS = {"s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?", "d": "days?"}


_POWER_OF_TEN = re.compile(r"(?<![\d.])10(?:\^|\*\*|(?=[\u2070-\u207b\u00b9\u00b2\u00b3]))")


def plain(text: str) -> str:
    """Lower case, with um for micrometres, cm3 for a cube, and 1e3 for a power of ten."""
    text = _POWER_OF_TEN.sub("1e", text[:2000].replace("\u00c2", ""))
    text = unicodedata.normalize("NFKC", text).lower()
    for odd, usual in (("\u03bc", "u"), ("\u2212", "-"), ("^", ""), ("**", ""), ("\ufffd", "3")):
        text = text.replace(odd, usual)
    text = re.sub("(?<=m)[\u2265\u2502\u0142\u0456]", "3", text)  # a cube in other code pages
    text = re.sub(r"\blit(?:er|re)s?\b", "l", text)
    return re.sub(r"microns?|micromet(?:er|re)s?", "um", re.sub(r"nanomet(?:er|re)s?", "nm", text))


def size_units(text: str) -> set[str]:
    text = plain(text)
    if molar := re.search(r"(k?)g ?(?:/ ?mol|mol-1)|\b(k)da\b|[\[(]da[\])]|dalton", text):
        return {"kg/mol" if any(molar.groups()) else "g/mol"}
    return set(re.findall(r"(?<![a-z/])(nm|um|mm|cm|m|nt|bp)(?![a-z]|-?\d)", text))


def time_units(text: str) -> set[str]:
    text = plain(text)
    spellings = {
        unit
        for unit, words in _TIME_WORDS.items()
        if re.search(rf"(?<![a-z])(?:{words})(?![a-z])", text)
    }
    return spellings | ({"d"} if text == "d" else set())


def settle(path: Path, what: str, setting: str, given: str | None, *sources: Iterable[str]) -> str:
    """The unit from the first source that has any, checked against the user's setting."""
    stated = next((units for units in map(set, sources) if units), set())
    if given is not None and (not stated or given in stated):
        return given
    if given is not None:
        raise InputError(
            f"{path} gives {what} in {' or '.join(sorted(stated))}, but data.{setting} is {given}; "
            "drop the setting, or correct the heading."
        )
    if len(stated) != 1:
        fault = f"could be {' or '.join(sorted(stated))}" if stated else "is not stated"
        examples = {"size_unit": NANOMETRES, "per": CUBIC_CENTIMETRES, "time_unit": SECONDS}
        raise InputError(
            f"{path}: the unit of {what} {fault}; put it in the heading, or set data.{setting} to "
            f"one of: {', '.join(examples[setting])}."
        )
    return stated.pop()


__getattr__ = names_moved_from(__name__)
