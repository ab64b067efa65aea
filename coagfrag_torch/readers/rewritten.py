"""Heads of tables that are put into the usual form before they are read."""

import re
from dataclasses import replace
from pathlib import Path

from coagfrag_torch.data.units import plain
from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.cells import Row
from coagfrag_torch.readers.head import stated_meaning
from coagfrag_torch.readers.header_search import Reading
from coagfrag_torch.readers.numerals import is_number, number_or_nan

_PHI = re.compile(
    r"(?:(?:grain |particle |sieve )?(?:size|diameter|d|sieve)\W.*?)?\b(?:phi|\u03c6)\b\W*"
)
_CHANNEL = re.compile(
    r"(?:particles? ?)?([<>\u2264\u2265])=? ?([\d.,]+ ?[nu]m)\b ?[\[(]?([^\[\]()]*)[\])]?"
)


def from_phi(path: Path, reading: Reading) -> Reading:
    """A first column of sizes on Krumbein's scale becomes one of d = 2^-phi mm."""
    headers = (x for x in reading.head if x.cells[1:] and _PHI.fullmatch(plain(str(x.cells[0]))))
    header = next(headers, None)
    if header is None or (len(header.cells) == 2 and is_number(header.cells[1])):
        return reading
    if stated_meaning(str(header.cells[0])):
        raise InputError(f"{path}: a lower edge in phi is an upper one in size; give sizes in um.")

    def converted(row: Row) -> Row:
        size = row.cells[0]
        if not is_number(size) and re.search(r"\d", str(size)):
            raise InputError(f"{path}, row {row.number}: give a phi size as a single number.")
        in_mm = f"{2 ** -number_or_nan(size):.6e}" if is_number(size) else size
        return Row(row.number, [in_mm, *row.cells[1:]])

    index = reading.head.index(header)
    head = [*reading.head[:index], Row(header.number, ["Size [mm]", *header.cells[1:]])]
    head += map(converted, reading.head[index + 1 :])
    return replace(reading, head=head, below=lambda x: list(map(converted, reading.below(x))))


def with_channel_unit(reading: Reading) -> Reading:
    """Headings such as ">0.3um/0.1L" become sizes, under a title with the unit that they share."""
    for index, row in enumerate(reading.head):
        texts = [plain(cell) if isinstance(cell, str) else "" for cell in row.cells[:60]]
        matches = {i: x for i, text in enumerate(texts) if (x := _CHANNEL.fullmatch(text))}
        units = {match[3].strip() for match in matches.values()}
        if len(matches) > 2 and len(units) == 1 and (unit := units.pop()):
            sizes = {i: match[1] + match[2] for i, match in matches.items()}
            header = Row(row.number, [sizes.get(i, cell) for i, cell in enumerate(row.cells)])
            title = Row(row.number, [f"Cumulative counts [{unit}]"])
            return replace(
                reading, head=[*reading.head[:index], title, header, *reading.head[index + 1 :]]
            )
        if is_number(row.cells[0]):
            break
    return reading
