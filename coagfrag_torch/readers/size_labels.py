"""The sizes that head the bins of a wide table."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from coagfrag_torch.data.units import NANOMETRES, plain
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers.cells import Cell

_NUMBER = r"(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?|[.,]\d+)"
_SIZE = re.compile(
    rf"([<>])?\s*(?:(?:dp|d|r)\s*[_= ]\s*)?{_NUMBER}(?:\s*(?:-|\u2013|to)\s*{_NUMBER})?"
    r"\s*[\[(]?(nm|[u\u00b5\u03bc]m|mm|m)?[\])]?",
    re.IGNORECASE,
)
_PAN = re.compile(r"pan|bottom(?: pan)?|receiver|fines|base", re.IGNORECASE)
_LIKE_A_SIZE = re.compile(r"[<>=\u2264\u2265 ]*\d")


def is_pan(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_PAN.fullmatch(cell.strip()))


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
            return SizeLabel(cell) if cell > 0 else None
        if is_pan(cell):
            return SizeLabel(0.0, open=True)
        if not (found := _SIZE.fullmatch(cell[:60])):
            return None
        size, upper = (float(x.replace(",", ".")) if x else None for x in found.group(2, 3))
        if not (size or upper):
            return None
        return SizeLabel(
            size or 0.0, upper, plain(found[4] or ""), found[1] == "<", found[1] == ">"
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
        if seen and labels[position] in (0.0, "0"):  # a sieve of size zero is the pan
            size = SizeLabel(0.0, open=True)
        if size and size not in seen:
            seen.add(size)
        elif len(seen) > 1:
            return range(position - len(seen), position)
        else:
            seen = {size} if size else set()
    return range(len(labels) - len(seen), len(labels)) if len(seen) > 1 else range(0)


def read_bins(
    labels: Sequence[Cell], bins: range, others: Collection[int], place: Callable[[int], str]
) -> tuple[range, list[SizeLabel]]:
    """The bins to use, with their sizes in one unit. No size is left out without a word.

    Args:
        others: the positions of labels that are known to be something else.
        place: names a label by its position.
    """
    sizes = [SizeLabel.of(labels[position]) or SizeLabel(0.0, open=True) for position in bins]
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
