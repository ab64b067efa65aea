"""A table of runs: a column `file`, and one for each condition."""

import os
import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from coagfrag_torch.data.units import plain
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers import cells
from coagfrag_torch.readers.layout import PathLike, TableFormat
from coagfrag_torch.readers.sources import Source, open_source
from coagfrag_torch.readers.words import split_unit

_FILE = "file"
_MOST_TITLES = 5
_SETTING_UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "temperature": {"k": (1, 0), "c": (1, 273.15)},
    "pressure": {"kpa": (1, 0), "hpa": (0.1, 0), "mbar": (0.1, 0), "pa": (1e-3, 0)},
    "volume": {"m3": (1, 0), "l": (1e-3, 0)},
    "density": {"g/cm3": (1, 0), "kg/m3": (1e-3, 0)},
    "shear_rate": {"1/s": (1, 0), "s-1": (1, 0), "/s": (1, 0)},
    "dilution": {"1/s": (1, 0), "1/h": (1 / 3600, 0)},
}
"""For each setting, the factor and the offset of each unit."""
_WITH_UNIT = re.compile(
    r"(?P<number>[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?)\s*(?P<unit>(1/|[^\d\s.,+-])[^\s]*|)",
    re.IGNORECASE,
)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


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


def _value(cell: cells.Cell, place: str, *, has_decimal_comma: bool) -> tuple[float | str, str]:
    """A number with any unit that follows it, or a label."""
    match = _WITH_UNIT.fullmatch(cell.replace("\u2212", "-")) if isinstance(cell, str) else None
    if not match:
        return cell, ""
    mark = _MAYBE_THOUSANDS.fullmatch(match["number"])
    if mark and (mark[1] == "," or has_decimal_comma):
        raise InputError(
            f"{place}: {cell!r} can be read in two ways; write it without a mark between "
            "thousands, or with another count of decimals."
        )
    return float(match["number"].replace(",", ".")), match["unit"]


def _condition(
    path: PathLike, heading: cells.Cell, column: list[tuple[cells.Cell, float | str, str]]
) -> list[float | str]:
    """From each cell with its value and its unit."""
    name, values = _name(heading), [value for _, value, _ in column]
    if any(isinstance(value, str) for value in values):  # such as 2A beside B
        return [cell if unit else value for cell, value, unit in column]
    stated = split_unit(str(heading))[1]
    units = {plain(unit) for unit in (stated, *(unit for *_, unit in column)) if unit}
    if len(units) > 1:
        raise InputError(
            f"{path}: the column {name} has the units {', '.join(sorted(units))}; write all of it "
            "in one. If those are labels, begin each with a letter."
        )
    return values


def _in_units_of_settings(
    path: PathLike, name: str, values: list[float | str], unit: str
) -> list[float | str]:
    """A column that is named after a setting of a process sets that, so its unit matters."""
    if name not in _SETTING_UNITS or not unit or any(isinstance(x, str) for x in values):
        return values
    known = _SETTING_UNITS[name]
    if (key := re.sub(r"[\u00b0^ ]|deg", "", plain(unit))) not in known:
        raise InputError(f"{path}: {name} is in {unit}; give it in {' or '.join(known)}.")
    factor, offset = known[key]
    return [factor * float(value) + offset for value in values]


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
    # Where semicolons part the cells, a point may stand between thousands.
    has_decimal_comma = not source.sheets and any(
        ";" in line for line in source.lines[: _MOST_TITLES + 1]
    )
    columns: dict[str, list[tuple[cells.Cell, float | str, str]]] = {name: [] for name in headings}
    for number, row in rows[1:]:
        place, filled = f"{path}, row {number}", [cell for cell in row if cell != ""]
        if len(filled) != len(headings) or "" in row[: len(headings)]:
            raise InputError(f"{place}: give one cell for each of {', '.join(headings)}.")
        for name, cell in zip(headings, filled, strict=True):
            read = (
                (cell, "")
                if name == _FILE
                else _value(cell, place, has_decimal_comma=has_decimal_comma)
            )
            columns[name].append((cell, *read))
    names = [str(cell) for cell, *_ in columns.pop(_FILE)]
    files = [_located(name, source.path) for name in names]
    places = [os.path.realpath(os.path.expanduser(file)) for file in files]
    if twice := [name for name, x in zip(names, places, strict=True) if places.count(x) > 1]:
        raise InputError(f"{path} lists {twice[0]} twice, so it would count twice; delete one row.")
    if len(names) < 2:
        raise InputError(f"{path} lists {len(names)} run(s); a calibration needs two or more.")
    typed = {_name(cell): cell for cell in rows[0].cells}
    conditions = {name: _condition(path, typed[name], column) for name, column in columns.items()}
    units = {
        name: split_unit(str(typed[name]))[1] or next((unit for *_, unit in column if unit), "")
        for name, column in columns.items()
    }
    return RunTable(
        names,
        files,
        {name: _in_units_of_settings(path, name, x, units[name]) for name, x in conditions.items()},
    )
