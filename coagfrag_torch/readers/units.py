"""The units and quantities of size distributions, as headings spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from coagfrag_torch.errors import InputError

NANOMETRES = {"nm": 1.0, "um": 1e3, "mm": 1e6, "cm": 1e7, "m": 1e9}
GRAMS_A_MOLE = {"g/mol": 1.0, "kg/mol": 1e3}
SIZE_UNITS = NANOMETRES | GRAMS_A_MOLE
CUBIC_CENTIMETRES = {"cm3": 1.0, "L": 1e3, "m3": 1e6}
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_GRAMS = {"ng": 1e-9, "ug": 1e-6, "mg": 1e-3, "g": 1.0, "kg": 1e3}
_TIME_WORDS = {"s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?", "d": "days?"}
WEIGHTS = {"n": "number", "d": "diameter", "s": "surface", "v": "volume", "m": "mass", "w": None}

_GAP = r"[ /_.(-]*"  # headings are matched without their punctuation, so any may stand here
_QUANTITY = re.compile(
    rf"d{_GAP}([ndsvmw]){_GAP}d{_GAP}(log{_GAP}10|log|lg|ln)?{_GAP}(d ?p|da|d|rp|r)?(?![a-z])"
)
_COUNTS = re.compile(r"\b(?:counts?|dn|dw|n|number|conc|concentration)\b")


def plain(text: str) -> str:
    """Lower case, with um for micrometres, cm3 for a cube, and without a stray byte of UTF-8."""
    text = unicodedata.normalize("NFKC", text[:2000].replace("\u00c2", "")).lower()
    for odd, usual in (("\u03bc", "u"), ("\u2212", "-"), ("^", ""), ("**", ""), ("\ufffd", "3")):
        text = text.replace(odd, usual)
    return re.sub(r"microns?|micromet(?:er|re)s?", "um", re.sub(r"nanomet(?:er|re)s?", "nm", text))


def size_units(text: str) -> set[str]:
    return set(re.findall(r"(?<![a-z/])(nm|um|mm|cm|m)(?![a-z]|-?\d)", plain(text)))


def air_units(text: str) -> set[str]:
    found = re.findall(
        r"(?:/ ?|per )(cm3|cc|ml|m3|l)\b|(?<![a-z])(cm|m|l|ml)-[31]\b|^(cm3)$", plain(text)
    )
    names = {"cc": "cm3", "ml": "cm3", "cm": "cm3", "m": "m3", "l": "L"}
    return {names.get(name := "".join(groups), name) for groups in found}


def time_units(text: str) -> set[str]:
    text = plain(text)
    found = {
        unit
        for unit, words in _TIME_WORDS.items()
        if re.search(rf"(?<![a-z])(?:{words})(?![a-z])", text)
    }
    return found | ({"d"} if text == "d" else set())


def settle(path: Path, what: str, setting: str, given: str | None, *sources: Iterable[str]) -> str:
    """The unit from the first source that has any, checked against the user's setting."""
    found = next((units for units in map(set, sources) if units), set())
    if given is not None and (not found or given in found):
        return given
    if given is not None:
        raise InputError(
            f"{path} gives {what} in {' or '.join(sorted(found))}, but data.{setting} is {given}; "
            "drop the setting, or correct the heading."
        )
    if len(found) != 1:
        fault = f"could be {' or '.join(sorted(found))}" if found else "is not stated"
        examples = {"size_unit": NANOMETRES, "per": CUBIC_CENTIMETRES, "time_unit": SECONDS}
        raise InputError(
            f"{path}: the unit of {what} {fault}; put it in the heading, or set data.{setting} to "
            f"one of: {', '.join(examples[setting])}."
        )
    return found.pop()


@dataclass(frozen=True)
class Quantity:
    """What the values of a spectrum are.

    Attributes:
        per: "log10", "ln", "diameter", "radius", or "bin" for an amount in each bin.
        weight: "number", "diameter", "surface", "volume" or "mass"; None if stated elsewhere.
    """

    per: str
    weight: str | None = "number"

    @staticmethod
    def named(text: str) -> "Quantity | None":
        text = plain(text)
        if (found := _QUANTITY.search(text)) and (found[2] or found[3]):
            linear = "radius" if (found[3] or "").startswith("r") else "diameter"
            return Quantity({None: linear, "ln": "ln"}.get(found[2], "log10"), WEIGHTS[found[1]])
        if found := re.fullmatch(r"d([dsvm])", text):
            return Quantity("bin", WEIGHTS[found[1]])
        if _COUNTS.search(text.replace("_", " ")) and not re.search(r"raw|%", text):
            return Quantity("bin", None if "dw" in text else "number")
        return None

    def amounts(self, values: Tensor, edges: Tensor) -> Tensor:
        """In each bin, for diameters `edges` [bin, 2] in the unit that the values are per."""
        logs, centres = (edges[:, 1] / edges[:, 0]).log(), edges.prod(1).sqrt()
        widths = {"log10": logs / math.log(10), "ln": logs, "diameter": centres * logs}
        return values * (widths | {"radius": centres * logs / 2, "bin": 1.0})[self.per]  # type: ignore[operator]


def amount_per_particle(
    path: Path, weight: str, unit: str, diameters: Tensor, density: Tensor | None
) -> Tensor:
    """One sphere's share of a weighted spectrum whose unit is `unit`, for diameters in nm."""
    if weight == "number":
        return diameters**0
    power = {"diameter": 1, "surface": 2}.get(weight, 3)
    amount = {1: 1.0, 2: math.pi, 3: math.pi / 6}[power] * diameters**power
    names = "|".join(_GRAMS if weight == "mass" else NANOMETRES)
    exponent = "" if power == 1 or weight == "mass" else power
    found = re.search(rf"(?<![a-z/])({names}){exponent} ?(?:/|per|c?m-3)", plain(unit))
    if not found or (weight == "mass" and density is None):
        raise InputError(
            f"{path} is weighted by {weight}, but does not state the unit"
            f"{' and the density' * (weight == 'mass')}; export it weighted by number."
        )
    if density is not None and weight == "mass":
        return amount * 1e-21 * density / _GRAMS[found[1]]
    return amount / NANOMETRES[found[1]] ** power
