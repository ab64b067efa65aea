"""Named numeric columns from a table file, or a refusal that names row, column and cause."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, notify, require_choice
from coagfrag_torch.tables import cells
from coagfrag_torch.tables.arrays import mat_arrays, npz_arrays
from coagfrag_torch.tables.cells import Row
from coagfrag_torch.tables.headers import Schema, split_unit
from coagfrag_torch.tables.numerals import is_missing, is_number, to_numbers

PathLike = str | os.PathLike[str]

_HEADER_WITHIN = 500
_LONGEST_HEADER = 100_000
_DECIMALS = {"auto": None, "point": ".", "comma": ","}


@dataclass(frozen=True)
class TableFormat:
    """What a file cannot say for itself.

    Attributes:
        columns: your heading, or a position from 1, for any of our column names.
        decimal: "auto", "point" or "comma".
        encoding: needed only for non-Western headings in a legacy code page.
        sheet: of a workbook; by default the one sheet that holds the columns.
    """

    columns: Mapping[str, str | int] = field(default_factory=dict)
    decimal: str = "auto"
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        require_choice("data.decimal", self.decimal, _DECIMALS)
        if not all(isinstance(own, str | int) for own in self.columns.values()):
            raise InputError("columns must map each name to a heading, or a position from 1.")


@dataclass(frozen=True)
class Table:
    """Columns of equal length with NaN in empty cells; `rows` are their numbers in the file."""

    path: Path
    columns: dict[str, Tensor]
    units: dict[str, str]
    rows: Tensor
    unused: tuple[str, ...] = ()

    def refuse(self, name: str, bad: Tensor, complaint: str) -> None:
        if bad.any():
            raise InputError(f"{self.path}, row {self.rows[bad][0]}, column {name}: {complaint}.")

    def require_filled(self) -> None:
        for name, values in self.columns.items():
            self.refuse(name, values.isnan(), "the cell is empty; fill it, or delete the row")


def read_table(
    source: PathLike,
    aliases: Mapping[str, tuple[str, ...]],
    needs: tuple[tuple[str, ...], ...],
    layout: TableFormat | None = None,
) -> Table:
    """The format is told from the content, so a wrong file extension does no harm."""
    layout = layout or TableFormat()
    path, schema = Path(source).expanduser(), Schema(aliases, needs, layout.columns)
    content = cells.read_bytes(path)
    if not content.strip():
        raise InputError(f"{path} is empty; export the table again.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook; save it as plain .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        if b".npy" in content[:300]:
            table = _from_arrays(path, npz_arrays(path, content), schema)
        else:
            table = _from_workbook(path, content, schema, layout)
    elif b"\0" in content[:200] and (content[:6] == b"MATLAB" or path.suffix.lower() == ".mat"):
        table = _from_arrays(path, mat_arrays(path, content), schema)
    else:
        table = _from_text(path, cells.text_lines(path, content, layout.encoding), schema, layout)
    filled = torch.stack(list(table.columns.values())).isfinite().any(0)
    if not filled.any():
        raise InputError(f"{path} has headings but no numbers; export the table again.")
    for name, values in table.columns.items():
        table.refuse(name, values.isinf(), "the value is infinite; correct it")
    columns = {name: values[filled] for name, values in table.columns.items()}
    return Table(path, columns, table.units, table.rows[filled], table.unused)


def _headings(row: Row) -> list[str]:
    return [cell if isinstance(cell, str) else f"{cell:g}" for cell in row.cells]


def _merit(row: Row, schema: Schema) -> tuple[bool, int, int]:
    """How much a row looks like the header; with columns given by position, the first data row."""
    found = schema.candidates(_headings(row))
    if schema.positions and found.keys() == schema.positions.keys():
        inside = [row.cells[i] for i in schema.positions.values() if i < len(row.cells)]
        numeric = len(inside) == len(found) and all(is_number(x) or is_missing(x) for x in inside)
        return numeric and not schema.lacking(found), 0, 0
    return not schema.lacking(found), len(found), len(row.cells) * (not found)


def _from_text(path: Path, lines: list[str], schema: Schema, layout: TableFormat) -> Table:
    options = []
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        # np.savetxt writes the header as a comment.
        bare = line[:_LONGEST_HEADER].lstrip("#%/ ")
        for rank, delimiter in enumerate(cells.DELIMITERS):
            if bare.count('"') % 2 == 0:
                for row in cells.split_lines(path, [bare], delimiter, index + 1):
                    options.append((_merit(row, schema), row, rank))
        if options and is_number(bare[:1]) and any(merit[0] for merit, *_ in options):
            break
    if not options:
        raise InputError(f"{path} has no table in its first {_HEADER_WITHIN} rows; check it.")

    def order(option: tuple[tuple[bool, int, int], Row, int]) -> tuple[object, ...]:
        # A title may mention the columns, so of equal headers the last one counts.
        merit, row, rank = option
        return merit, row.number if merit[0] and merit[1] else -row.number, -rank

    _, header, rank = max(options, key=order)
    delimiter = cells.DELIMITERS[rank]
    body = list(cells.split_lines(path, lines[header.number :], delimiter, header.number + 1))
    if lines[-1].strip() and len(body) > 1 and _seems_cut(body[-2:]):
        notify(
            f"{path} ends without a line break, in a number shorter than the one above it. If "
            f"the file was cut off, delete row {body[-1].number}."
        )
    return _from_rows(path, header, body, schema, layout, delimiter)


def _seems_cut(rows: list[Row]) -> bool:
    above, last = (str(row.cells[-1]).lower() for row in rows)
    shorter = len(last) < len(above) - 2 or ("e" in above and "e" not in last)
    return is_number(last) and shorter and len(above) > 6  # short numbers were typed, and vary


def _from_workbook(path: Path, content: bytes, schema: Schema, layout: TableFormat) -> Table:
    sheets = {name: rows for name, rows in cells.workbook_sheets(path, content).items() if rows}
    if not sheets:
        raise InputError(f"{path} has no filled sheet; export the table again.")
    if layout.sheet is not None:
        require_choice("data.sheet", layout.sheet, sheets)
        sheets = {layout.sheet: sheets[layout.sheet]}
    headers = {
        name: max(rows[:_HEADER_WITHIN], key=lambda row: _merit(row, schema))
        for name, rows in sheets.items()
    }
    fitting = [name for name, header in headers.items() if _merit(header, schema)[0]]
    if len(fitting) > 1:
        raise InputError(
            f"{path}: sheets {fitting} all hold the columns; pick one with data.sheet."
        )
    name = max(headers, key=lambda name: _merit(headers[name], schema))
    body = [row for row in sheets[name] if row.number > headers[name].number]
    return _from_rows(path, headers[name], body, schema, layout, None)


def _from_rows(
    path: Path,
    header: Row,
    body: list[Row],
    schema: Schema,
    layout: TableFormat,
    delimiter: str | None,
) -> Table:
    headings = _headings(header)
    where = schema.resolve(headings, f"{path}, row {header.number}")
    if where == schema.positions:
        body, headings = [header, *body], [""] * len(headings)

    def picked(row: Row) -> list[cells.Cell]:
        return [row.cells[i] if i < len(row.cells) else "" for i in where.values()]

    headings += [""] * (max(where.values()) + 1 - len(headings))
    units = {name: split_unit(headings[i])[1] for name, i in where.items()}
    if body and _is_units_row(picked(body[0])):
        labels = [str(cell).strip("[]() ") for cell in picked(body.pop(0))]
        units = {name: units[name] or label for name, label in zip(where, labels, strict=True)}
    if delimiter:
        for row in body:
            _check_width(path, row, header, max(where.values()), delimiter)

    def place(index: int) -> str:
        row, column = divmod(index, len(where))
        name, position = list(where.items())[column]
        return f"{path}, row {body[row].number}, column {position + 1} ({name})"

    flat = [cell for row in body for cell in picked(row)]
    values = to_numbers(flat, len(where), place, _DECIMALS[layout.decimal])
    numbers = torch.tensor(values, dtype=torch.float64)
    return Table(
        path,
        dict(zip(where, numbers.view(len(body), len(where)).T, strict=True)),
        {name: unit for name, unit in units.items() if not is_missing(unit)},
        torch.tensor([row.number for row in body]),
        tuple(text for i, text in enumerate(headings) if text and i not in where.values()),
    )


def _is_units_row(row: list[cells.Cell]) -> bool:
    return not any(is_number(cell) or re.fullmatch(r"[-+\d.,' ]{3,}", str(cell)) for cell in row)


def _check_width(path: Path, row: Row, header: Row, last_used: int, delimiter: str) -> None:
    """A row of another width has had its cells shifted, unless only unused ones are left off."""
    width, expected = len(row.cells), len(header.cells)
    named = max(i for i, cell in enumerate(header.cells) if cell != "") + 1
    short = width < expected if delimiter == " " else width <= last_used
    surplus = row.cells[expected:]
    if short or any(cell != "" and not str(cell).startswith("#") for cell in surplus):
        cause = "write NaN in empty cells, and quote text that holds the separator"
        if delimiter == "," and width > expected:
            cause = "with decimal commas, separate the columns by semicolons"
        raise InputError(
            f"{path}, row {row.number}: {width} cell(s) under {named} headings, starting with "
            f"{str(row.cells[0])[:30]!r}; {cause}, or start the row with # to skip it."
        )


def _from_arrays(path: Path, arrays: Mapping[str, np.ndarray | None], schema: Schema) -> Table:
    matrices = [array for array in arrays.values() if array is not None and array.ndim == 2]
    if schema.positions and len(matrices) == 1:
        arrays = {str(i + 1): column for i, column in enumerate(matrices[0].T[: cells.MAX_COLUMNS])}
    names = list(arrays)
    columns = {}
    where = schema.resolve(names, str(path))
    for name, position in where.items():
        array = arrays[names[position]] if position < len(names) else None
        if array is None or array.dtype.kind not in "fiu" or array.squeeze().ndim != 1:
            raise InputError(f"{path}: {name} is not one list of real numbers; save it as one.")
        cells.require_few_rows(path, array.size)
        columns[name] = torch.from_numpy(array.astype(np.float64).reshape(-1))
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"{path}: the lengths differ, {lengths}; pad gaps with NaN.")
    rows = torch.arange(1, max(lengths.values()) + 1)
    unused = tuple(name for i, name in enumerate(names) if i not in where.values())
    return Table(path, columns, {}, rows, unused)
