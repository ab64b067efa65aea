"""A table of runs: a column `file`, and one for each condition."""

import os
import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers import cells
from coagfrag_torch.readers.layout import PathLike, TableFormat
from coagfrag_torch.readers.sources import Source, open_source

_FILE = "file"
_MOST_TITLES = 5
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


class RunTable(NamedTuple):
    """Attributes: the runs' `names` as the table gives them, their `files`, and `conditions`."""

    names: list[str]
    files: list[str]
    conditions: dict[str, list[float | str]]


def _name(heading: cells.Cell) -> str:
    """Without any unit in brackets."""
    name = re.sub(r"\s*[\[(].*[\])]\s*$", "", str(heading)).strip()
    return _FILE if name.lower() == _FILE else name


def _is_heading(top: list[cells.Row], index: int, table: Path) -> bool:
    """A sizer's preamble may say `file` too, so below a title a real file must follow."""
    names = [_name(cell) for cell in top[index].cells]
    if _FILE not in names:
        return False
    if index == 0:
        return True
    column = names.index(_FILE)
    below = top[index + 1].cells if index + 1 < len(top) else []
    return column < len(below) and os.path.isfile(_located(str(below[column]), table))


def _rows(source: Source) -> tuple[list[cells.Row], list[cells.Row]]:
    """Any titles, and the rows from the headings on; both empty if there is no heading `file`."""
    if source.sheets:
        tables = [iter(rows) for rows in source.sheets.values()]
    else:
        tables = [cells.split_lines(source.path, source.lines, x) for x in cells.DELIMITERS]
    for rows in tables:
        try:
            top = list(islice(rows, _MOST_TITLES + 2))
        except InputError:
            continue
        for index in range(len(top)):
            if _is_heading(top, index, source.path):
                return top[:index], [*top[index:], *rows]
    return [], []


def lists_runs(path: PathLike) -> bool:
    return bool(_rows(open_source(path, TableFormat()))[1])


def _value(cell: cells.Cell, place: str) -> float | str:
    if isinstance(cell, str) and _MAYBE_THOUSANDS.fullmatch(cell):
        raise InputError(f"{place}: {cell!r} can be read in two ways; write it without a comma.")
    if isinstance(cell, str) and _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    return cell


def _located(name: str, table: Path) -> str:
    """A file lies beside the table, or else where the command was typed."""
    beside = table.parent / name
    is_elsewhere = not beside.exists() and (Path(name).expanduser().exists() or ":" in name)
    return name if is_elsewhere else str(beside)


def read_runs(path: PathLike) -> RunTable:
    """A heading may carry a unit in brackets, which is no part of the condition's name."""
    source = open_source(path, TableFormat())
    titles, rows = _rows(source)
    if not rows:
        raise InputError(
            f"{path} is no table of runs; its first row needs the heading `file`, and one heading "
            "for each condition."
        )
    if titles:
        notify(f"{path}: the {len(titles)} row(s) above the headings are left out.")
    headings = [_name(cell) for cell in rows[0].cells]
    while not headings[-1]:
        headings.pop()
    if "" in headings or len(set(headings)) < len(headings):
        raise InputError(f"{path} has the headings {headings}; give each column a name of its own.")
    columns: dict[str, list[float | str]] = {name: [] for name in headings}
    for number, row in rows[1:]:
        place, filled = f"{path}, row {number}", [cell for cell in row if cell != ""]
        if len(filled) != len(headings) or "" in row[: len(headings)]:
            raise InputError(f"{place}: give one cell for each of {', '.join(headings)}.")
        for name, cell in zip(headings, filled, strict=True):
            columns[name].append(cell if name == _FILE else _value(cell, place))
    names = [str(name) for name in columns.pop(_FILE)]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{path} lists {twice[0]} twice, so it would count twice; delete one row.")
    if len(names) < 2:
        raise InputError(f"{path} lists {len(names)} run(s); a calibration needs two or more.")
    return RunTable(names, [_located(name, source.path) for name in names], columns)
