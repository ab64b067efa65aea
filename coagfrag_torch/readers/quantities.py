"""What the values of a distribution are, as headings and titles name it."""

import math
import re
from dataclasses import dataclass

from torch import Tensor

from coagfrag_torch.data.units import plain

WEIGHTS = {"n": "number", "d": "diameter", "s": "surface", "v": "volume", "m": "mass", "w": None}
CUMULATIVE = ("passing", "oversize")
EXAMPLES = "dN/dlogDp, dN/dlnDp, dN/dDp, counts, volume_fraction, q3, mass_retained or passing"

_GAP = r"[ /_.(-]*"  # headings are matched without their punctuation, so any may stand here
_DERIVATIVE = re.compile(
    rf"d{_GAP}([ndsvmw]){_GAP}d{_GAP}(log{_GAP}10|log|lg|ln)?{_GAP}"
    r"(d ?p|da|d|rp|r|x|mw?|l)?(?![a-z])"
)
_ISO_9276 = re.compile(r"(?<![A-Za-z])([qQp])_?([03])(?!\d)\s*(\*|[,(_ ]*l[ngo])?")
_COUNTS = re.compile(r"\b(?:counts?|dn|dw|n|number|conc|concentration)\b")
_NO_AMOUNT = re.compile(
    r"\bnumber of (?!particles|drop|floc)\w+|\b(?:sample|serial|model|record|run|scan) number"
)
_SHARE = re.compile(r"%|fraction|percent|pct|per cent|share|frequency")
_BY_WEIGHT = {
    "number": re.compile(r"\b(?:number|counts?|moles?)\b"),
    "volume": re.compile(r"\b(?:volume|vol)\b"),
    "mass": re.compile(r"(?<!molar )(?<!molecular )\b(?:mass|weight|wt)\b"),
}


@dataclass(frozen=True)
class Quantity:
    """Attributes:
    per: "log10", "ln", "diameter" or "radius" for a density; "bin" for an amount in each class;
        "retained" for what lies on each sieve; "passing" or "oversize" for a running sum.
    weight: "number", "diameter", "surface", "volume" or "mass"; None if stated elsewhere.
    shares: whether the values are shares of each sample, whatever their unit.
    """

    per: str
    weight: str | None = "number"
    shares: bool = False

    @staticmethod
    def named(text: str) -> "Quantity | None":
        """The quantity that a heading, a title or data.quantity names, if any."""
        if match := _ISO_9276.search(text[:2000]):
            per = {"Q": "passing", "p": "bin", "q": "log10" if match[3] else "diameter"}[match[1]]
            return Quantity(per, "number" if match[2] == "0" else "volume", shares=True)
        words, text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text[:2000]), plain(text)
        if (match := _DERIVATIVE.search(text)) and (match[2] or match[3]):
            linear = "radius" if (match[3] or "").startswith("r") else "diameter"
            per = {None: linear, "ln": "ln"}.get(match[2], "log10")
            if match[1] == "w" and (match[3] or "").startswith("m"):  # as chromatographs write it
                return Quantity(per, "mass", shares=True)
            return Quantity(per, WEIGHTS[match[1]])
        if match := re.fullmatch(r"d([dsvm])", text):
            return Quantity("bin", WEIGHTS[match[1]])
        return _in_words(_NO_AMOUNT.sub("", plain(words).replace("_", " ")))

    def amounts(self, values: Tensor, edges: Tensor) -> Tensor:
        """In each class, for `edges` [class, 2] in the unit that the values are per."""
        if self.per in ("diameter", "radius"):
            return values * edges.diff()[:, 0] / (2 if self.per == "radius" else 1)
        logs = (edges[:, 1] / edges[:, 0]).log()
        return values * {"log10": logs / math.log(10), "ln": logs}.get(self.per, 1.0)


def _in_words(text: str) -> Quantity | None:
    weight = next((name for name, words in _BY_WEIGHT.items() if words.search(text)), None)
    running = re.search(r"\bcum", text)
    if re.search(r"passing|under ?size|finer|\b(?:under|below)\b.*%|% (?:volume )?under", text):
        return Quantity("passing", weight or "mass", shares=True)
    if re.search(r"over ?size|coarser", text) or (running and "retained" in text):
        return Quantity("oversize", weight or "mass", shares=True)
    if "retained" in text:
        return Quantity("retained", weight or "mass", shares=True)
    if running:
        return Quantity("passing", weight, shares=True)
    if weight and _SHARE.search(text):
        return Quantity("bin", weight, shares=True)
    if _COUNTS.search(text) and not re.search(r"raw|%", text):
        return Quantity("bin", None if "dw" in text else weight or "number")
    if weight and re.fullmatch(r"\s*(?:volume|mass|weight)\s*(?:[\[(].*)?", text):
        return Quantity("bin", weight)
    return None
