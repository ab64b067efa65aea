"""The ways in which a file could be a table: one for each sheet, or for each delimiter."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from typing import TypeVar

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers import cells
from coagfrag_torch.readers.cells import Row
from coagfrag_torch.readers.layout import HEADER_WITHIN
from coagfrag_torch.readers.numerals import is_number
from coagfrag_torch.readers.sources import Source

_LONGEST_LINE = 100_000
_DATA_ROWS = 60  # after so many rows that begin with a digit, no header follows
_STARTS_AS_DATA = re.compile(r'[\s"]*[-+.]?\d')

Found = TypeVar("Found")


@dataclass(frozen=True)
class Reading:
    """Attributes:
    head: the rows among which the header must be. A comment before the data counts as a row.
    below: all rows after the one with this number, without comments.
    delimiter, sheet: whichever made this reading.
    """

    head: list[Row]
    below: Callable[[int], list[Row]]
    delimiter: str | None = None
    sheet: str | None = None


def _head_lines(lines: list[str]) -> list[str]:
    """Each can be split by itself. np.savetxt, for one, writes the header as a comment."""
    head, data_rows = [], 0
    for line in lines[:HEADER_WITHIN]:
        line = line[:_LONGEST_LINE] if data_rows else line[:_LONGEST_LINE].lstrip("#%/ ")
        head.append(line.replace('"', "") if line.count('"') % 2 else line)
        data_rows += bool(_STARTS_AS_DATA.match(lines[len(head) - 1]))
        if data_rows > _DATA_ROWS:
            break
    return head


def _head_rows(rows: list[Row]) -> list[Row]:
    """Of a sheet. As in text, no header follows many rows of data."""
    begin_as_data = (bool(_STARTS_AS_DATA.match(str(row.cells[0]))) for row in rows[:HEADER_WITHIN])
    return [
        row
        for row, count in zip(rows, accumulate(begin_as_data), strict=False)
        if count <= _DATA_ROWS
    ]


def headings_seen(source: Source) -> str:
    """For a refusal: the row that looks most like a header, and its place."""

    def likeness(row: Row) -> int:
        return sum(bool(re.search(r"[^\W\d_]{2}", str(cell))) for cell in row.cells)

    options = [
        (
            (
                x.delimiter != " ",
                len(row.cells) == len(below.cells) > 1,
                is_number(below.cells[-1]),
                likeness(row),
            ),
            row,
        )
        for x in readings(source)
        for row, below in pairwise(x.head)
        if likeness(row)
    ]
    if not options:
        return "It has no headings."
    _, row = max(options, key=lambda option: option[0])
    shown = ", ".join(repr(str(cell)[:30]) for cell in row.cells[:12]) + ", ..." * (
        len(row.cells) > 12
    )
    return f"Row {row.number} has the headings {shown}."


def _rows_after(rows: list[Row], number: int) -> list[Row]:
    return [row for row in rows if row.number > number]


def _lines_after(source: Source, delimiter: str, number: int) -> list[Row]:
    return list(cells.split_lines(source.path, source.lines[number:], delimiter, number + 1))


def readings(source: Source) -> Iterator[Reading]:
    """The likelier ones come first."""
    for name, rows in (source.sheets or {}).items():
        yield Reading(_head_rows(rows), partial(_rows_after, rows), sheet=name)
    lines = _head_lines(source.lines)
    used = [x for x in cells.DELIMITERS if any(x in line for line in lines)]
    for delimiter in (used or cells.DELIMITERS[:1]) if lines else ():
        head = [
            row
            for number, line in enumerate(lines, 1)
            for row in cells.split_lines(source.path, [line], delimiter, number)
        ]
        yield Reading(head, partial(_lines_after, source, delimiter), delimiter)


def first_found(source: Source, what: str, find: Callable[[Reading], Found | None]) -> Found | None:
    """What `find` makes of the first reading that suits it. Only one sheet may hold `what`."""
    tables = {}
    for reading in readings(source):
        if (table := find(reading)) is not None:
            tables[reading.sheet] = table
            if reading.sheet is None:
                break
    if len(tables) > 1:
        raise InputError(
            f"{source.path}: sheets {list(tables)} all hold {what}; pick one with data.sheet."
        )
    return next(iter(tables.values()), None)
