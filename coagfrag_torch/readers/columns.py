"""Named numeric columns from a table file, or a refusal that names row, column and cause."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, notify, require_choice
from coagfrag_torch.readers import cells
from coagfrag_torch.readers.cells import Row
from coagfrag_torch.readers.clocks import Clock, read_clock
from coagfrag_torch.readers.headers import CLOCK_COLUMNS, Schema, bare_unit, split_unit
from coagfrag_torch.readers.layout import HEADER_WITHIN, PathLike, TableFormat
from coagfrag_torch.readers.numerals import is_missing, is_number, is_units_row, to_numbers
from coagfrag_torch.readers.sources import Source, open_source

_LONGEST_HEADER = 100_000


@dataclass(frozen=True)
class Table:
    """Columns of equal length with NaN in empty cells; `rows` are their numbers in the file."""

    path: Path
    columns: dict[str, Tensor]
    units: dict[str, str]
    rows: Tensor
    unused: tuple[str, ...] = ()
    headings: Mapping[str, str] = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)

    def refuse(self, name: str, bad: Tensor, complaint: str) -> None:
        if bad.any():
            raise InputError(f"{self.path}, row {self.rows[bad][0]}, column {name}: {complaint}.")

    def rows_where(self, kept: Tensor) -> "Table":
        columns = {name: values[kept] for name, values in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[kept])

    def require_filled(self) -> None:
        for name, values in self.columns.items():
            self.refuse(name, values.isnan(), "the cell is empty; fill it, or delete the row")


def read_table(
    source: PathLike | Source,
    aliases: Mapping[str, tuple[str, ...]],
    needs: tuple[tuple[str, ...], ...],
    layout: TableFormat | None = None,
) -> Table:
    """A column t may be dates or clock times; it is then in seconds from the earliest."""
    layout = layout or TableFormat()
    file = source if isinstance(source, Source) else open_source(source, layout)
    path, schema = file.path, Schema(aliases, needs, layout.columns)
    if file.arrays is not None:
        table = _from_arrays(path, file.arrays, schema, layout)
    elif file.sheets is not None:
        table = _from_workbook(path, file.sheets, schema, layout)
    else:
        table = _from_text(path, file.lines, schema, layout)
    filled = torch.stack(list(table.columns.values())).isfinite().any(0)
    if not filled.any():
        raise InputError(f"{path} has headings but no numbers; export the table again.")
    for name, values in table.columns.items():
        table.refuse(name, values.isinf(), "the value is infinite; correct it")
    return table.rows_where(filled)


def has_columns(
    source: Source,
    aliases: Mapping[str, tuple[str, ...]],
    needs: tuple[tuple[str, ...], ...],
    layout: TableFormat,
) -> bool:
    """Whether the file has such a header. Its numbers are not read."""
    schema = Schema(aliases, needs, layout.for_columns(aliases).columns)
    if source.arrays is not None:
        names = [
            name if name in schema.own.values() else name.rpartition(".")[2]
            for name in source.arrays
        ]
        return not schema.lacking(schema.candidates(names))
    if source.sheets is not None:
        return any(
            _merit(row, schema)[0]
            for rows in source.sheets.values()
            for row in rows[:HEADER_WITHIN]
        )
    return _merit(_find_header(source.path, source.lines, schema)[0], schema)[0]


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


def _find_header(path: Path, lines: list[str], schema: Schema) -> tuple[Row, str]:
    """The likeliest header, and the delimiter."""
    options, numeric = [], 0
    for index, line in enumerate(lines[:HEADER_WITHIN]):
        # np.savetxt writes the header as a comment.
        bare = line[:_LONGEST_HEADER].lstrip("#%/ ")
        for rank, delimiter in enumerate(cells.DELIMITERS):
            if bare.count('"') % 2 == 0 and (delimiter in bare or rank == 0):
                for row in cells.split_lines(path, [bare], delimiter, index + 1):
                    options.append((_merit(row, schema), row, rank))
        numeric += is_number(bare[:1]) and not schema.positions
        if is_number(bare[:1]) and (numeric > 50 or any(merit[0] for merit, *_ in options)):
            break
    if not options:
        raise InputError(f"{path} has no table in its first {HEADER_WITHIN} rows; check it.")

    def order(option: tuple[tuple[bool, int, int], Row, int]) -> tuple[object, ...]:
        # A title may mention the columns, so of equal headers the last one counts.
        merit, row, rank = option
        return merit, row.number if merit[0] and merit[1] else -row.number, -rank

    _, header, rank = max(options, key=order)
    return header, cells.DELIMITERS[rank]


def _from_text(path: Path, lines: list[str], schema: Schema, layout: TableFormat) -> Table:
    header, delimiter = _find_header(path, lines, schema)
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


def _from_workbook(
    path: Path, sheets: Mapping[str, list[Row]], schema: Schema, layout: TableFormat
) -> Table:
    headers = {
        name: max(rows[:HEADER_WITHIN], key=lambda row: _merit(row, schema))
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
    if body and is_units_row(picked(body[0])):
        labels = [bare_unit(cell) for cell in picked(body.pop(0))]
        units = {name: units[name] or label for name, label in zip(where, labels, strict=True)}
    if delimiter:
        for row in body:
            _check_width(path, row, header, max(where.values()), delimiter)

    texts = dict(zip(where, zip(*map(picked, body), strict=True), strict=False))

    def place(name: str, row: int) -> str:
        return f"{path}, row {body[row].number}, column {where[name] + 1} ({name})"

    def numbers(names: list[str]) -> dict[str, Tensor]:
        flat = list(chain.from_iterable(zip(*(texts.get(name, ()) for name in names), strict=True)))
        values = to_numbers(
            flat,
            len(names),
            lambda i: place(names[i % len(names)], i // len(names)),
            layout.decimal_mark,
        )
        table = torch.from_numpy(np.array(values, dtype=np.float64)).view(len(body), len(names))
        return dict(zip(names, table.T, strict=True))

    timed = {name: texts[name] for name in ("t", *CLOCK_COLUMNS) if name in texts}
    clock, times = read_clock(timed, units, layout, place)
    columns = numbers([x for x in where if x not in CLOCK_COLUMNS and (x != "t" or times is None)])
    if times is not None:
        columns["t"], units["t"] = times, "s"
    return Table(
        path,
        columns,
        {name: unit for name, unit in units.items() if not is_missing(unit)},
        torch.tensor([row.number for row in body]),
        tuple(text for i, text in enumerate(headings) if text and i not in where.values()),
        {name: headings[i] for name, i in where.items()},
        clock,
    )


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


def _one_record(
    path: Path, arrays: Mapping[str, np.ndarray | None], schema: Schema, layout: TableFormat
) -> dict[str, np.ndarray | None]:
    """By plain names. Of several structs, the one that holds the columns has the first word."""
    groups: dict[str, dict[str, np.ndarray | None]] = {}
    for name, array in arrays.items():
        owner, _, own = ("", "", name) if name in schema.own.values() else name.rpartition(".")
        groups.setdefault(owner, {})[own] = array
    if layout.sheet is not None:
        require_choice("data.sheet", layout.sheet, groups)
        return groups[layout.sheet]
    whole = [
        name for name, group in groups.items() if not schema.lacking(schema.candidates(list(group)))
    ]
    if len(whole) > 1:
        raise InputError(f"{path}: {whole} all hold the columns; pick one with data.sheet.")
    merged = dict(groups[whole[0]]) if whole else {}
    owners = dict.fromkeys(schema.candidates(list(merged)), "")
    for name, group in groups.items():
        found = schema.candidates(list(group))
        if whole and found.keys() & owners.keys():  # a record of something else
            continue
        for column in found.keys() & owners.keys():
            raise InputError(
                f"{path}: {owners[column] or 'the top level'} and {name} both hold {column}; name "
                f"one, as in data.columns.{column}={name}.{list(group)[found[column][0]]}."
            )
        owners |= dict.fromkeys(found, name)
        merged = group | merged
    return merged


def _from_arrays(
    path: Path, arrays: Mapping[str, np.ndarray | None], schema: Schema, layout: TableFormat
) -> Table:
    matrices = [
        x
        for x in arrays.values()
        if x is not None and x.dtype.kind in "fiu" and x.squeeze().ndim == 2
    ]
    if schema.positions and len(matrices) == 1:
        arrays = {str(i + 1): column for i, column in enumerate(matrices[0].T[: cells.MAX_COLUMNS])}
    elif not schema.positions:
        arrays = _one_record(path, arrays, schema, layout)
    names = list(arrays)
    columns = {}
    where = schema.resolve(names, str(path))
    if "t" in where:
        where = {name: i for name, i in where.items() if name not in CLOCK_COLUMNS}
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
    timed = {name: columns.pop(name).tolist() for name in CLOCK_COLUMNS if name in columns}
    timed |= {"t": columns["t"].tolist()} if "t" in columns else {}
    clock, times = read_clock(timed, {}, layout, lambda name, row: f"{path}, {name}[{row + 1}]")
    columns |= {} if times is None else {"t": times}
    headings = {name: names[i] for name, i in where.items()}
    return Table(path, columns, {} if times is None else {"t": "s"}, rows, unused, headings, clock)
