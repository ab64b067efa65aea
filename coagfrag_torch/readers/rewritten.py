"""Heads of tables that are put into the usual form before they are read."""

import math
import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from coagfrag_torch.data.units import plain, size_units
from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.cells import Cell, Row
from coagfrag_torch.readers.head import stated_meaning
from coagfrag_torch.readers.header_search import Reading
from coagfrag_torch.readers.headers import TIME_COLUMNS, Schema, heading_key, report_left_out
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.numerals import is_missing, is_number, number_or_nan
from coagfrag_torch.readers.size_labels import is_pan
from coagfrag_torch.readers.words import size_column, split_unit, words_of

_PHI = re.compile(
    r"(?:(?:grain |particle |sieve )?(?:size|diameter|d|sieve)\W.*?)?\b(?:phi|\u03c6)\b\W*"
)
_CHANNEL = re.compile(
    r"(?:particles? ?)?([<>\u2264\u2265])=? ?([\d.,]+ ?[nu]m)\b ?[\[(]?([^\[\]()]*)[\])]?"
)


SIZE_HEADINGS = (
    *("Dp", "d", "diameter", "size", "midpoint", "diameter midpoint", "particle diameter"),
    *("mobility diameter", "aerodynamic diameter", "Da", "r", "Rp", "radius", "particle radius"),
    *("optical diameter", "particle size", "size class", "size classes", "sieve", "sieve size"),
    *("aperture", "length", "chain length", "molar mass", "molecular weight", "MW", "M"),
)
"""These head the sizes whatever else the table has. Others are known by their words."""
_SIZE_KEYS = {heading_key(heading) for heading in SIZE_HEADINGS}


def is_size_heading(cell: Cell) -> bool:
    return heading_key(re.split(r"[\[(\\]", str(cell))[0]) in _SIZE_KEYS


def as_range(lower: Cell, upper: Cell) -> Cell:
    """Two edges as one label, such as 10-20. The rows of a pan and of an open top have only one."""
    if is_pan(lower) or is_pan(upper):
        return "Pan"
    if is_missing(lower):
        return f"<{upper}"
    return f">{lower}" if is_missing(upper) or upper == "inf" else f"{lower}-{upper}"


def range_heading(headings: Sequence[Cell]) -> str:
    """A heading of sizes that any reader knows, from that of the sizes or of their two edges."""
    text = " ".join(map(str, headings))
    if len(headings) == 1 and is_size_heading(text):
        return text
    if len(headings) == 1:
        return f"Size ({text})" if text else "Size"
    units = size_units(text)
    name = "radius" if words_of(text) & {"r", "rp", "radius"} else "Dp"
    return f"{name} [{units.pop()}]" if len(units) == 1 else name


def are_edges(rows: Sequence[Sequence[Cell]]) -> bool:
    """Whether the first two cells of these rows are the edges of classes that touch."""
    pairs = [[number_or_nan(x) for x in row[:2]] for row in rows]
    touching = [math.isclose(a[1], b[0]) or math.isclose(a[0], b[1]) for a, b in pairwise(pairs)]
    return len(touching) > 1 and all(touching)


def with_ranges(reading: Reading) -> Reading:
    """Two leading columns of edges become one of ranges. They may share a heading."""
    head = reading.head
    for index, header in enumerate(head):
        if len(header.cells) < 3 or is_number(header.cells[0]):
            continue
        first, second = map(str, header.cells[:2])
        names = size_column(first), size_column(second)
        is_shared = (names[0] or is_size_heading(first)) and (not second or size_units(second))
        if set(names) == {"Dp_lower", "Dp_upper"}:
            is_falling = names[0] == "Dp_upper"
            break
        below = [row.cells for row in head[index + 2 : index + 6] if len(row.cells) > 2]
        if is_shared and are_edges(below):
            is_falling = operator.gt(*map(number_or_nan, head[index + 2].cells[:2]))
            break
    else:
        return reading

    def joined(row: Row) -> Row:
        edges = (*row.cells, "")[:2]
        if not (is_number(edges[0]) or is_number(edges[1])) or re.match(
            r"[a-z]+ ?\(?\d|total|sum", plain(str(edges[0]))
        ):
            return Row(row.number, [edges[0] or edges[1], *(row.cells[2:] or edges[1:])])
        return Row(row.number, [as_range(*(edges[::-1] if is_falling else edges)), *row.cells[2:]])

    heading = Row(header.number, [range_heading(header.cells[:2]), *header.cells[2:]])
    return replace(
        reading,
        head=[*head[:index], heading, *map(joined, head[index + 1 :])],
        below=lambda number: list(map(joined, reading.below(number))),
    )


def with_channels(path: Path, reading: Reading, layout: TableFormat) -> Reading | None:
    """The user's `channels` under their `edges`, after the time; None if they are absent."""
    assert layout.channels is not None and layout.edges is not None
    chosen = {
        f"{a:g}-{b:g}": x for (a, b), x in zip(pairwise(layout.edges), layout.channels, strict=True)
    }
    chosen |= {name: x for name, x in layout.columns.items() if name in TIME_COLUMNS}
    schema = Schema(dict.fromkeys(chosen, ()) | TIME_COLUMNS, (tuple(TIME_COLUMNS),), chosen)
    for header, following in pairwise(reading.head):
        headings = list(map(str, header.cells))
        matches = schema.candidates(headings)
        is_wide_enough = all(x[0] < len(following.cells) for x in matches.values())
        if not schema.lacking(matches) and is_wide_enough:
            places = {name: positions[0] for name, positions in matches.items()}
            if all(
                is_number(following.cells[i]) for x, i in places.items() if x not in TIME_COLUMNS
            ):
                break
    else:
        return None
    report_left_out(path, [x for i, x in enumerate(headings) if x and i not in places.values()])
    names = sorted(places, key=lambda name: name not in TIME_COLUMNS)
    labels: list[Cell] = ["date time" if x == "stamp" else x for x in names]
    if "t" in places:
        labels[names.index("t")] = f"t [{split_unit(headings[places['t']])[1]}]"

    def picked(row: Row) -> Row:
        return Row(
            row.number, [row.cells[places[x]] if places[x] < len(row.cells) else "" for x in names]
        )

    return replace(
        reading,
        head=[Row(header.number, [layout.quantity or ""]), Row(header.number, labels)],
        below=lambda number: list(map(picked, reading.below(number))),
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
