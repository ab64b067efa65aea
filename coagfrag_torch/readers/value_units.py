"""The unit of a distribution's values. Every part of it is understood, or it is refused."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from coagfrag_torch.data.units import CUBIC_CENTIMETRES, NANOMETRES, plain
from coagfrag_torch.errors import InputError, notify

_LENGTHS = NANOMETRES | {"dm": 1e8, "ft": 3.048e8}
_LITRES = {
    "l": 1.0,
    "ml": 1e-3,
    "cc": 1e-3,
    "ccm": 1e-3,
    "ul": 1e-6,
    "nl": 1e-9,
    "dl": 0.1,
    "cl": 0.01,
}
_LITRES |= {"cf": 28.316846592}
_GRAMS = {"ng": 1e-9, "ug": 1e-6, "mg": 1e-3, "g": 1.0, "kg": 1e3}
_LITRE, _CUBIC_CENTIMETRE = 1e24, 1e21  # in nm^3
_WORDS = {"thousand": 1e3, "thousands": 1e3, "million": 1e6, "millions": 1e6}
_SAY_NOTHING = re.compile(r"#|n|no|number|counts?|p|pts?|part|particles?|of|air|water|x|vol|wt")
_TOKEN = re.compile(r"\d+(?:\.\d+)?(?:e[-+]?\d+)?|[a-z]+(?:-?\d)?|[^\s.*,\u00b7\u00d7\u22c5]")
_DENOMINATOR = re.compile(
    r"(?:/ ?\(?|per )(?:[\d.]+(?:e[-+]?\d+)? ?)?(?:[numcd]?m\d?|ccm?|[muncd]?l|ft3|cf)\b"
    r"|(?<![a-z])(?:[numcd]?m|m?l|ft)-\d\b|%"
)
_COUNTED_PER = re.compile(r"\s*(?:1|#|n|counts?|particles?|pts?) ?(?:/|per )")
_SPELLED = {
    r"\bcentimet(?:er|re)s?\b": "cm",
    r"\bmillilit(?:er|re)s?\b": "ml",
    r"\bmet(?:er|re)s?\b": "m",
    r"\bf(?:oo|ee)t\b": "ft",
    r"\b(?:cubic|cu\.?) ?([a-z]+)": r"\g<1>3",
    r"(?<![\d.])0,(?=\d)": "0.",
}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)")


@dataclass(frozen=True)
class ValueUnit:
    """`factor` x amount / air / size.

    Attributes:
        text: as the file has it.
        measures: what its amount is: "diameter", "surface", "volume" or "mass"; None if it counts.
        amount: that amount in nm, nm^2, nm^3 or g.
        air: the volume that it is per, in cm^3; None if there is none.
        size: the length that it is per, in nm; None if there is none.
        percent: whether it is a share in per cent.
    """

    text: str = ""
    factor: float = 1.0
    measures: str | None = None
    amount: float = 1.0
    air: float | None = None
    size: float | None = None
    percent: bool = False

    @property
    def air_names(self) -> set[str]:
        """The name that results use for this volume of air; cm3 for any unusual one."""
        if self.air is None:
            return set()
        return {x for x, volume in CUBIC_CENTIMETRES.items() if math.isclose(volume, self.air)} or {
            "cm3"
        }

    def _times(self, name: str, power: int) -> "ValueUnit | None":
        """None if the unit cannot take this part."""
        if name in _LITRES:
            length, power = (_LITRES[name] * _LITRE) ** (1 / 3), 3 * power
        elif name in _LENGTHS:
            length = _LENGTHS[name]
        elif name in _GRAMS and power == 1 and not self.measures:
            return replace(self, measures="mass", amount=_GRAMS[name])
        else:
            return None
        if power in (1, 2, 3) and not self.measures:
            measures = ("diameter", "surface", "volume")[power - 1]
            return replace(self, measures=measures, amount=length**power)
        if power in (-3, -4) and self.air is None:
            per_air = replace(self, air=length**3 / _CUBIC_CENTIMETRE)
            return per_air if power == -3 else per_air._times(name, -1)
        return replace(self, size=length) if power == -1 and self.size is None else None

    @staticmethod
    def parse(text: str) -> "ValueUnit | str":
        """The unit, or else the first part of it that is not understood."""
        unit, below = ValueUnit(text.strip()), False
        for token in _TOKEN.findall(plain(text)):
            match = re.fullmatch(r"([a-z]+)(-?\d)?", token)
            if token in ("/", "per"):
                below = True
            elif token in ("%", "percent"):
                unit = replace(unit, percent=True)
            elif token in _WORDS or (token[0].isdigit() and float(token)):
                number = _WORDS.get(token) or float(token)
                unit = replace(unit, factor=unit.factor * (1 / number if below else number))
            elif not (token in "()" or _SAY_NOTHING.fullmatch(token)):
                power = int(match[2] or 1) if match else 0
                longer = match and unit._times(match[1], -abs(power) if below else power)
                if not longer:
                    return token
                unit = longer
        return unit


def _phrases(text: str) -> list[str]:
    """What may be units in a heading or a title: brackets, or else the words about a "per"."""
    text = plain(text)
    for spelling, symbol in _SPELLED.items():
        text = re.sub(spelling, symbol, text)
    inside = [square or round_ for square, round_ in _BRACKETS.findall(text)]
    denominators = [x for x in inside if _DENOMINATOR.search(x) or x.strip() == "cm3"]
    if denominators := denominators or [x for x in inside if _COUNTED_PER.match(x)]:
        # A power of ten may stand before the brackets, or in a pair of its own.
        scale = re.search(
            r"(?:[x\u00d7*] ?|(?=1e))(1e[-+]?\d+|10+)\b", _without(denominators[0], text)
        )
        phrase = "1/cm3" if denominators[0].strip() == "cm3" else denominators[0]
        return [f"{scale[1]} {phrase}" if scale else phrase]
    words = re.sub(r"(?<=[a-z\d])_|\\", " ", text).split()
    fits = [not isinstance(ValueUnit.parse(word), str) for word in words]
    for index, word in enumerate(words):
        if fits[index] and (_DENOMINATOR.search(word) or word in ("per", "/")):
            start, stop = index, index + 1
            while start and fits[start - 1] and re.match(r"1e|10+$|[a-z#]|1$", words[start - 1]):
                start -= 1
            while stop < len(words) and fits[stop]:
                stop += 1
            is_cut_off = stop < len(words) and re.fullmatch(r"per|/|[\d.]+", words[stop - 1])
            if is_cut_off and not re.fullmatch(r"bin|class|channel|size|log.*|decade", words[stop]):
                stop += bool(_COUNTED_PER.match(" ".join(words[max(index - 1, 0) :])))
            return [" ".join(words[start:stop])]
    return ["1/cm3"] if words[-1:] == ["cm3"] else []


def _without(part: str, text: str) -> str:
    return text.replace(part, "", 1)


def stated_unit(path: Path, texts: Iterable[str], *, is_settled: bool = False) -> ValueUnit:
    """From the first of these headings and titles that states one; else the empty unit.

    If the user's setting `is_settled`, it stands in for a volume of air that cannot be made out.
    """
    for phrase in (phrase for text in texts for phrase in _phrases(text)):
        unit = ValueUnit.parse(phrase)
        if isinstance(unit, str) and is_settled:
            amount = ValueUnit.parse(re.split(r"/|\bper\b", phrase)[0])
            if not isinstance(amount, str):
                notify(f"{path}: the unit [{phrase}] is not understood, so data.per counts.")
                return amount
        if isinstance(unit, str):
            raise InputError(
                f"{path}: {unit!r} in the unit [{phrase}] is not understood. Convert the values, "
                "and write a unit such as 1/cm3, 1e6 m-3, um3/cm3 or %; or set data.per."
            )
        if unit.air or unit.size or unit.percent:
            return unit
    return ValueUnit()
