"""A table of one sample: which column holds its sizes, and which its amounts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from coagfrag_torch.data.units import size_units
from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.cells import Cell, Row
from coagfrag_torch.readers.header_search import Reading
from coagfrag_torch.readers.headers import Schema, report_left_out
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.numerals import is_missing, is_number, number_or_nan
from coagfrag_torch.readers.quantities import CUMULATIVE, Quantity
from coagfrag_torch.readers.rewritten import are_edges, as_range, is_size_heading, range_heading
from coagfrag_torch.readers.size_labels import SizeLabel
from coagfrag_torch.readers.words import size_column

RUNNING_SUM = "running sum: "
"""Before the heading of a cumulative column that goes with the amounts, as their witness."""

_SIZES, _AMOUNTS = ("Dp", "Dp_lower", "Dp_upper"), ("dNdlogDp", "count", "share", "cumulative")
_MOST_HEADING_ROWS = 4


def _count_values(row: Row) -> int:
    return sum(is_number(cell) or bool(SizeLabel.of(cell)) for cell in row.cells[:40])


def _holds_values(row: Row) -> bool:
    return _count_values(row) > 1


def _first_rows(head: list[Row]) -> Iterator[int]:
    """Where rows of values begin. One with a single value is a damaged row, and no heading."""
    for index, (row, following) in enumerate(pairwise(head)):
        if _holds_values(row) and _holds_values(following):
            if index and _holds_values(head[index - 1]):
                continue
            while index and _count_values(head[index - 1]):
                index -= 1
            yield index


def _merged(rows: list[Row]) -> list[str]:
    """One heading for each column. A unit in a row of its own gets its brackets."""
    headings = []
    for column in range(max(len(row.cells) for row in rows)):
        *first, last = (str(row.cells[column]) if column < len(row.cells) else "" for row in rows)
        is_bare_unit = first and (last in ("%", "g") or size_units(last) == {last})
        headings.append(" ".join(filter(None, [*first, f"[{last}]" if is_bare_unit else last])))
    return headings


def _columns(headings: list[str], layout: TableFormat) -> dict[str, int]:
    """The positions of "Dp" or of the edges, of the "amount", and of any "running sum"."""
    chosen = {name: x for name, x in layout.columns.items() if name in (*_SIZES, *_AMOUNTS)}
    matches = Schema(dict.fromkeys(chosen, ()), (), chosen).candidates(headings)
    if len(matches) < len(chosen):
        return {}
    columns = {"amount" if x in _AMOUNTS else x: positions[0] for x, positions in matches.items()}
    free = [i for i in range(len(headings)) if i not in columns.values()]
    named = {
        i: x
        for i in free
        if not is_size_heading(headings[i]) and (x := Quantity.named(headings[i]))
    }
    if not columns.keys() & set(_SIZES):
        for i in free:
            if i not in named and (
                name := size_column(headings[i]) or (is_size_heading(headings[i]) and "Dp")
            ):
                columns.setdefault(name, i)
    # Shares by volume come before counts, and the amounts in each class before their running sum.
    ranked = sorted(named, key=lambda i: (named[i].per in CUMULATIVE, not named[i].shares))
    others = [i for i in free if i not in columns.values() and not is_missing(headings[i])]
    if candidates := ranked or (others if len(others) == 1 or layout.quantity else []):
        columns.setdefault("amount", candidates[0])
    sums = [i for i in ranked if named[i].per in CUMULATIVE and i != columns["amount"]]
    return columns | ({"running sum": sums[0]} if sums else {})


def _heading_rows(head: list[Row], first: int, layout: TableFormat) -> list[Row]:
    """The fewest rows above the row `first` that name the columns; empty if none do."""
    for depth in range(1, min(_MOST_HEADING_ROWS, first) + 1):
        rows = head[first - depth : first]
        columns = _columns(_merged(rows), layout)
        if "amount" in columns and columns.keys() & set(_SIZES):
            return rows
    return []


def _with_second_edge(
    columns: dict[str, int], unheaded: list[int], rows: list[Row]
) -> dict[str, int]:
    """Two columns of edges may stand under one heading, in either order."""
    for other in unheaded if "Dp" in columns else ():
        pair = [columns["Dp"], other]
        whole = [row for row in rows if len(row.cells) > max(pair)]
        if are_edges([[row.cells[i] for i in pair] for row in whole]):
            pair.sort(key=lambda i: number_or_nan(whole[1].cells[i]))
            others = {name: i for name, i in columns.items() if name != "Dp"}
            return others | dict(zip(_SIZES[1:], pair, strict=True))
    return columns


def at_one_time(path: Path, reading: Reading, layout: TableFormat, time: float) -> Reading | None:
    """The table in its usual form: the amounts' heading as a title, and `time` in its place."""
    head = reading.head
    headed = ((i, x) for i in _first_rows(head) if (x := _heading_rows(head, i, layout)))
    first, rows = next(headed, (0, []))
    by_position = layout.columns and all(isinstance(x, int) for x in layout.columns.values())
    if not (rows or (by_position and head and _holds_values(head[0]))):
        return None
    headings = _merged(rows) if rows else [""] * len(head[0].cells)
    columns, number = _columns(headings, layout), head[first].number - 1
    if "amount" not in columns or not columns.keys() & set(_SIZES):
        return None
    if max(columns.values()) >= len(headings):
        raise InputError(f"{path} has only {len(headings)} columns; correct data.columns.")
    unheaded = [
        i
        for i, x in enumerate(head[first].cells)
        if is_number(x) and i not in columns.values() and not "".join(headings[i : i + 1])
    ]
    columns = _with_second_edge(columns, unheaded, head[first : first + 4])
    edges = [columns[name] for name in _SIZES[1:] if name in columns]
    sizes = edges or [columns["Dp"]]
    heading = range_heading([x for i in sizes for x in headings[i : i + 1]])
    if len(edges) == 1:
        heading = f"{heading} ({'lower' if 'Dp_lower' in columns else 'upper'} edge)"
    amounts = [columns[name] for name in ("amount", "running sum") if name in columns]
    unused = [x for i, x in enumerate(headings) if i not in columns.values() and not is_missing(x)]
    report_left_out(path, unused + [i + 1 for i in unheaded if i not in columns.values()])

    def cell(row: Row, column: int) -> Cell:
        return row.cells[column] if column < len(row.cells) else ""

    def picked(row: Row) -> Row:
        labels = [cell(row, i) for i in sizes]
        if not any(map(SizeLabel.of, labels)) and not is_number(row.cells[0]):
            numbers = [x for x in (cell(row, amounts[0]), *row.cells[1:]) if is_number(x)]
            return Row(row.number, [row.cells[0], *numbers[:1]])
        return Row(
            row.number, [as_range(*labels) if sizes[1:] else labels[0], cell(row, amounts[0])]
        )

    if all(is_missing(cell(head[first], i)) for i in sizes) and cell(head[first], sizes[0]) != "":
        raise InputError(f"{path}, row {number + 1}: the size is missing; fill it in.")
    above = head[: first - len(rows)]
    for column in amounts[1:]:
        sums = [cell(row, column) for row in reading.below(number)]
        above = [Row(0, [RUNNING_SUM + headings[column], "0", *sums]), *above]
    title, header = Row(number, [headings[amounts[0]]]), Row(number, [heading, f"{time:f} s"])
    return replace(
        reading,
        head=[*above, title, header, *map(picked, head[first:])],
        below=lambda after: list(map(picked, reading.below(after))),
    )
