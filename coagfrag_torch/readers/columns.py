"""Named numeric columns from a table file, or a refusal that names row, column and cause."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.clock import Clock
from coagfrag_torch.errors import InputError, notify, require_choice
from coagfrag_torch.readers import cells
from coagfrag_torch.readers.cells import Row
from coagfrag_torch.readers.clocks import read_clock
from coagfrag_torch.readers.header_search import first_found, readings
from coagfrag_torch.readers.headers import CLOCK_COLUMNS, Schema, bare_unit
from coagfrag_torch.readers.layout import HEADER_WITHIN, TableFormat
from coagfrag_torch.readers.numerals import is_missing, is_number, is_units_row, to_numbers
from coagfrag_torch.readers.size_labels import is_pan
from coagfrag_torch.readers.sources import Source, Tabular, open_source
from coagfrag_torch.readers.words import split_unit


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
    source: Tabular | Source,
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
    else:
        table = _from_cells(file, schema, layout)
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
            name if name in schema.chosen.values() else name.rpartition(".")[2]
            for name in source.arrays
        ]
        return not schema.lacking(schema.candidates(names))
    return any(_merit(row, schema)[0] for reading in readings(source) for row in reading.head)


def _headings(row: Row) -> list[str]:
    return [cell if isinstance(cell, str) else f"{cell:g}" for cell in row.cells]


def _merit(row: Row, schema: Schema) -> tuple[bool, int, int]:
    """How much a row looks like the header; with columns given by position, the first data row."""
    matches = schema.candidates(_headings(row))
    if schema.positions and matches.keys() == schema.positions.keys():
        inside = [row.cells[i] for i in schema.positions.values() if i < len(row.cells)]
        numeric = len(inside) == len(matches) and all(is_number(x) or is_missing(x) for x in inside)
        return numeric and not schema.lacking(matches), 0, 0
    return not schema.lacking(matches), len(matches), len(row.cells) * (not matches)


def _from_cells(source: Source, schema: Schema, layout: TableFormat) -> Table:
    path = source.path

    def likeness(row: Row) -> tuple[object, ...]:
        # A title may mention the columns, so of equal headers the last one counts.
        merit = _merit(row, schema)
        return merit, row.number if merit[0] and merit[1] else -row.number

    if source.sheets:
        first_found(
            source, "the columns", lambda x: any(_merit(r, schema)[0] for r in x.head) or None
        )
    options = [(row, reading) for reading in readings(source) for row in reading.head]
    if not options:
        raise InputError(f"{path} has no table in its first {HEADER_WITHIN} rows; check it.")
    header, reading = max(options, key=lambda option: likeness(option[0]))
    body = reading.below(header.number)
    if source.lines and source.lines[-1].strip() and len(body) > 1 and _seems_cut(body[-2:]):
        notify(
            f"{path} ends without a line break, in a number shorter than the one above it. If "
            f"the file was cut off, delete row {body[-1].number}."
        )
    return _from_rows(path, header, body, schema, layout, reading.delimiter)


def _seems_cut(rows: list[Row]) -> bool:
    above, last = (str(row.cells[-1]).lower() for row in rows)
    shorter = len(last) < len(above) - 2 or ("e" in above and "e" not in last)
    return is_number(last) and shorter and len(above) > 6  # short numbers were typed, and vary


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

    if "Dp" in texts:  # the pan under a stack of sieves has the size zero
        texts["Dp"] = tuple("0" if is_pan(cell) else cell for cell in texts["Dp"])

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
    clock, times = read_clock(timed, units, layout, place, path)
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
        owner, _, field_name = (
            ("", "", name) if name in schema.chosen.values() else name.rpartition(".")
        )
        groups.setdefault(owner, {})[field_name] = array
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
        matches = schema.candidates(list(group))
        if whole and matches.keys() & owners.keys():  # a record of something else
            continue
        for column in matches.keys() & owners.keys():
            raise InputError(
                f"{path}: {owners[column] or 'the top level'} and {name} both hold {column}; name "
                f"one, as in data.columns.{column}={name}.{list(group)[matches[column][0]]}."
            )
        owners |= dict.fromkeys(matches, name)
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
    clock, times = read_clock(
        timed, {}, layout, lambda name, row: f"{path}, {name}[{row + 1}]", path
    )
    columns |= {} if times is None else {"t": times}
    headings = {name: names[i] for name, i in where.items()}
    return Table(path, columns, {} if times is None else {"t": "s"}, rows, unused, headings, clock)
