"""The sizes that head the bins of a wide table."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from coagfrag_torch.data.units import NANOMETRES, plain
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers.cells import Cell

_NUMBER = r"(\d{1,3}(?:,\d{3})+\.\d*|\d{1,3}(?:\.\d{3})+,\d*|\d+(?:[.,]\d*)?(?:e[-+]?\d+)?|[.,]\d+)"
_SIZE = re.compile(
    rf"([<>+])?\s*(?:(?:dp|d|r)\s*[_= ]\s*)?{_NUMBER}(?:\s*(?:-|\u2013|to)\s*{_NUMBER})?"
    r"\s*[\[(]?(nm|[u\u00b5\u03bc]m|mm|m)?[\])]?",
    re.IGNORECASE,
)
_PAN_WORD = r"pan|bottom(?: pan)?|receiver|fines|base|tray|undersize"
# Sieving writes -45 for what passed the sieve of 45, and +45 for what lay on it.
_PAN = re.compile(rf"(?:{_PAN_WORD})(?: ?\(?[<-] ?([^()]+)\)?)?|-(\d.*)", re.IGNORECASE)
_LIKE_A_SIZE = re.compile(r"[<>=\u2264\u2265 ]*\d")
_SIDE_SCATTER = re.compile(r"side.?scatter", re.IGNORECASE)
_MAYBE_GROUPED = [re.compile(rf"(?<![\d.,])([1-9]\d{{0,2}})[{x}](\d{{3}})(?![\d.,])") for x in ",."]


def is_pan(cell: Cell) -> bool:
    return bool(_PAN.fullmatch(str(cell).strip()))


def _number(text: str) -> float:
    """Of two marks, the first groups thousands."""
    if "," in text and "." in text:
        text = text.replace(min(",.", key=text.index), "")
    return float(text.replace(",", "."))


@dataclass(frozen=True)
class SizeLabel:
    """A bin's heading: its centre, or with `upper` its two edges.

    Attributes:
        open: it is one like <0.523, or a pan, which has the size 0.
        beyond: it is one like >500.
    """

    size: float
    upper: float | None = None
    unit: str = ""
    open: bool = False
    beyond: bool = False

    @staticmethod
    def of(cell: Cell) -> "SizeLabel | None":
        if isinstance(cell, float):
            return SizeLabel(abs(cell), open=cell < 0) if cell else None
        if pan := _PAN.fullmatch(cell[:60].strip()):
            edge = pan[1] or pan[2]
            return SizeLabel.of(f"<{edge}") if edge else SizeLabel(0.0, open=True)
        if not (match := _SIZE.fullmatch(cell[:60].replace("\u2264", "<").replace("\u2265", ">"))):
            return None
        size, upper = (_number(x) if x else None for x in match.group(2, 3))
        if not (size or upper):
            return None
        return SizeLabel(
            size or 0.0, upper, plain(match[4] or ""), match[1] == "<", match[1] == ">"
        )

    def in_nanometres(self) -> "SizeLabel":
        factor = NANOMETRES[self.unit or "nm"]
        upper = self.upper and self.upper * factor
        return replace(self, size=self.size * factor, upper=upper, unit="nm")


def find_bins(labels: Sequence[Cell], start: int = 0) -> range:
    """The first two or more sizes in a row, in any order, up to one that comes again."""
    seen: set[SizeLabel] = set()
    for position in range(start, len(labels)):
        size = SizeLabel.of(labels[position])
        is_before_a_size = position + 1 < len(labels) and SizeLabel.of(labels[position + 1])
        if labels[position] in (0.0, "0") and (seen or is_before_a_size):  # it is the pan
            size = SizeLabel(0.0, open=True)
        if size and size not in seen:
            seen.add(size)
        elif len(seen) > 1:
            return range(position - len(seen), position)
        else:
            seen = {size} if size else set()
    return range(len(labels) - len(seen), len(labels)) if len(seen) > 1 else range(0)


def _sizes(labels: Sequence[Cell]) -> list[SizeLabel]:
    """The mark in 1,250 or 1.250 groups thousands if only that puts the sizes in order."""

    def is_in_order(sizes: list[SizeLabel]) -> bool:
        numbers = [label.size for label in sizes if not label.open]
        return numbers in (sorted(numbers), sorted(numbers, reverse=True))

    readings = [
        labels,
        *(
            [mark.sub(r"\1\2", x) if isinstance(x, str) else x for x in labels]
            for mark in _MAYBE_GROUPED
        ),
    ]
    options = [[SizeLabel.of(x) or SizeLabel(0.0, open=True) for x in row] for row in readings]
    return next(filter(is_in_order, options), options[0])


def read_bins(
    labels: Sequence[Cell], bins: range, others: Collection[int], place: Callable[[int], str]
) -> tuple[range, list[SizeLabel]]:
    """The bins to use, with their sizes in one unit. No size is left out without a word.

    Args:
        others: the positions of labels that are known to be something else.
        place: names a label by its position.
    """
    sizes = _sizes(labels[bins.start : bins.stop])
    for position in range(bins.stop, len(labels)):
        if _SIDE_SCATTER.search(str(labels[position])):
            notify(
                f"{place(position)}: the channels of side scatter are no sizes, and are left out."
            )
            others = {*others, *range(bins.stop, len(labels))}
            break
    for gap, beyond in ((bins.start - 1, bins.start - 2), (bins.stop, bins.stop + 1)):
        if beyond not in range(len(labels)) or gap in others or SizeLabel.of(labels[gap]):
            continue
        if (size := SizeLabel.of(labels[beyond])) and size not in sizes:
            raise InputError(
                f"{place(gap)}: {str(labels[gap])[:30]!r} stands between two sizes, but is none; "
                "correct it, or delete it with its values."
            )
    closed = [size for size in sizes if not (size.open or size.beyond)] or sizes
    several_units = len({size.unit for size in sizes} - {""}) > 1
    for position, size in zip(bins, sizes, strict=True):
        unlike = size in closed and bool(size.upper) != bool(closed[0].upper)
        if unlike or (several_units and size.size and not size.unit):
            raise InputError(
                f"{place(position)}: {str(labels[position])[:30]!r} is written unlike the other "
                "sizes; give all as centres or all as ranges, each with its unit if they differ."
            )
    unused = [
        position
        for position, label in enumerate(labels)
        if position not in bins
        and position not in others
        and (_LIKE_A_SIZE.match(str(label)) or SizeLabel.of(label))
    ]
    if unused:
        notify(
            f"{place(unused[0])}: {len(unused)} heading(s) from {str(labels[unused[0]])[:30]!r} on "
            "look like sizes, but are left out. Bins must stand together, each once, and be headed "
            "by a positive size or a range."
        )
    return bins, [size.in_nanometres() for size in sizes] if several_units else sizes
