"""Tables with a cell for each scan and size: scans as rows, or scans as columns."""

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.cells import Cell, Row
from coagfrag_torch.readers.header_search import Reading, first_found
from coagfrag_torch.readers.headers import (
    TIME_COLUMNS,
    bare_unit,
    heading_key,
    report_left_out,
)
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.layouts import Layout, recognised
from coagfrag_torch.readers.numerals import is_missing, is_number, is_units_row
from coagfrag_torch.readers.one_sample import at_one_time
from coagfrag_torch.readers.quantities import Quantity
from coagfrag_torch.readers.rewritten import (
    from_phi,
    is_size_heading,
    with_channel_unit,
    with_channels,
    with_ranges,
)
from coagfrag_torch.readers.size_labels import SizeLabel, find_bins, read_bins
from coagfrag_torch.readers.sources import Source
from coagfrag_torch.readers.words import size_column, split_unit

_CLOCKS = {
    heading_key(alias): name for name, aliases in TIME_COLUMNS.items() for alias in (name, *aliases)
}


@dataclass(frozen=True)
class Wide:
    """The table with its scans as rows, however the file has them.

    Attributes:
        bins: the positions of the bins among the `labels`.
        clocks: the positions of the labels that tell the time, by "t", "stamp" or "date".
        above: the rows of settings or titles that stand before it.
        place: names the cell of a scan and a label, for a refusal.
        instrument: the layout that the file was recognised as, if any.
        size_heading: the position of the label that heads a column of sizes.
    """

    path: Path
    labels: list[str]
    scans: list[list[Cell]]
    bins: range
    sizes: list[SizeLabel]
    clocks: dict[str, int]
    above: list[Row]
    place: Callable[[int, int], str]
    instrument: Layout | None = None
    size_heading: int | None = None

    def column(self, position: int) -> list[Cell]:
        return [scan[position] if position < len(scan) else "" for scan in self.scans]

    def find(self, *names: str) -> int | None:
        keys = [heading_key(split_unit(label)[0]) for label in self.labels]
        return next((keys.index(key) for key in map(heading_key, names) if key in keys), None)

    def setting(self, name: str) -> str | None:
        """The cell after this name, in the rows above."""
        for row in self.above:
            for key, value in itertools.pairwise(row.cells):
                if heading_key(split_unit(str(key))[0]) == heading_key(name):
                    return str(value)
        return None


def _clocks(labels: Sequence[Cell], layout: TableFormat) -> dict[str, int]:
    time_column = layout.columns.get("t")
    if isinstance(time_column, int):
        return {"t": time_column - 1}
    names = _CLOCKS | ({heading_key(split_unit(time_column)[0]): "t"} if time_column else {})
    roles = [names.get(heading_key(split_unit(str(cell))[0])) for cell in labels]
    return {name: roles.index(name) for name in roles if name}


def _as_rows(path: Path, reading: Reading, layout: TableFormat) -> Wide | None:
    head = reading.head
    for index, header in enumerate(head):
        if (clocks := _header_clocks(header.cells, layout)) and (bins := find_bins(header.cells)):
            below = head[index + 1 : index + 4]
            break
    else:
        return None
    if _clocks_below(below, layout) or _size_heading(below[:1]):
        return None
    body = [row for row in reading.below(header.number) if row.cells != header.cells]
    _check_widths(path, body, header, max(bins.stop, max(clocks.values()) + 1))
    bins, sizes = read_bins(
        header.cells,
        bins,
        clocks.values(),
        lambda label: f"{path}, row {header.number}, column {label + 1}",
    )
    labels, above = list(map(str, header.cells)), head[:index]
    if body and _holds_units(body[0], clocks.values(), bins):
        units = body.pop(0)
        for i in clocks.values():
            if (unit := bare_unit(units.cells[i])) and not split_unit(labels[i])[1]:
                labels[i] += f" [{unit}]"
        above.append(Row(units.number, list(dict.fromkeys(units.cells[i] for i in bins))))
    return Wide(
        path,
        labels,
        [row.cells for row in body],
        bins,
        sizes,
        clocks,
        above,
        lambda scan, label: f"{path}, row {body[scan].number}, column {label + 1}",
    )


def _header_clocks(row: list[Cell], layout: TableFormat) -> dict[str, int]:
    """Empty if the row is no header. A long row is searched whole only if an end tells the time."""
    ends = row[:12] + row[-12:]
    if not any(isinstance(x, str) and x[:1].isalpha() and not is_missing(x) for x in ends):
        return {}
    clocks = _clocks(row[:60], layout)
    if not clocks and _clocks(ends, layout):
        clocks = _clocks(row, layout)
    return {} if any(i >= len(row) or _is_value(row[i]) for i in clocks.values()) else clocks


def _check_widths(path: Path, body: list[Row], header: Row, used: int) -> None:
    """`used` counts the columns up to the last that is needed."""
    width = len(header.cells)
    for row in body:
        if len(row.cells) < used or (used == width and any(x != "" for x in row.cells[width:])):
            raise InputError(
                f"{path}, row {row.number}: {len(row.cells)} cell(s) under {width} "
                "headings. If the file was cut off, delete the row; start it with # to skip it."
            )


def _holds_units(row: Row, clocks: Collection[int], bins: range) -> bool:
    if max(clocks) >= len(row.cells):
        return False
    times, values = [row.cells[i] for i in clocks], row.cells[bins.start : bins.stop]
    return is_units_row(times + values) and not any(re.search(r"\d", str(x)) for x in times)


def _is_value(cell: Cell) -> bool:
    """A time column that is given by its position makes no row of data a header."""
    return is_number(cell) or str(cell)[:1].isdigit()


def _clocks_below(rows: list[Row], layout: TableFormat) -> bool:
    return "t" not in layout.columns and bool(_clocks([row.cells[0] for row in rows], layout))


def _size_heading(rows: list[Row]) -> bool:
    return any(
        is_size_heading(row.cells[0]) or (size_column(str(row.cells[0])) and _heads_times(row))
        for row in rows
    )


def _heads_times(row: Row) -> bool:
    """A setting such as "Lower Size (nm)" has one value, or the same one for each scan."""
    return len(set(row.cells[1:]) - {""}) > 1 or any(map(_is_amount, row.cells[1:]))


def _sizes_first(reading: Reading) -> Reading:
    """A last column of sizes, after columns of values, is moved to the front."""

    def ends_in_sizes(row: Row) -> bool:
        *others, last = row.cells
        return bool(others) and is_size_heading(last) and all(map(_is_time, others))

    if not (header := next(filter(ends_in_sizes, reading.head), None)):
        return reading
    index, last = reading.head.index(header), len(header.cells) - 1

    def turned(row: Row) -> Row:
        return Row(row.number, [*row.cells[last:], *row.cells[:last]])

    head = [*reading.head[:index], *map(turned, reading.head[index:])]
    return replace(reading, head=head, below=lambda x: list(map(turned, reading.below(x))))


def _name_left_out(path: Path, headings: list[Cell]) -> None:
    report_left_out(path, [cell for cell in headings if not is_missing(cell)])


def is_feed(heading: Cell) -> bool:
    """Whether it names the sample from before the process."""
    return str(heading).strip().lower() in ("feed", "initial", "start", "unground", "unmilled")


def _is_time(heading: Cell) -> bool:
    return is_feed(heading) or bool(re.match(r"(?:t ?= ?)?\d", str(heading)))


def _is_amount(heading: Cell) -> bool:
    return Quantity.named(str(heading)) is not None


def _without_remarks(rows: list[Row], titled: int) -> list[Row]:
    """Columns after the last time are cut off, if their headings in the row `titled` are words."""
    headings = rows[titled].cells
    end = 1 + max((i for i, cell in enumerate(headings) if _is_time(cell)), default=0)
    remarks = [str(cell) for cell in headings[end:] if not is_missing(cell)]
    if not remarks or any(re.search(r"\d", text) for text in remarks):
        return rows
    return rows[:titled] + [Row(row.number, row.cells[:end]) for row in rows[titled:]]


def _headed_by_times(head: list[Row], titled: int) -> bool:
    headings = _without_remarks(head, titled)[titled].cells[1:]
    times = [cell for cell in headings if not is_missing(cell)]
    return bool(times) and all(map(_is_time, times))


def _as_columns(path: Path, reading: Reading, layout: TableFormat) -> Wide | None:
    head = reading.head
    candidates = [i for i, row in enumerate(head) if _size_heading([row])]
    # A line above the table may speak of sizes too, but no size follows it.
    followed = [
        i for i in candidates if any(SizeLabel.of(row.cells[0]) for row in head[i + 1 : i + 2])
    ]
    titled = next(iter(followed or candidates), None)
    if titled is None or not find_bins([row.cells[0] for row in head], titled):
        return None
    clocks = _clocks([row.cells[0] for row in head[:titled]], layout)
    if not (clocks or _headed_by_times(head, titled)):
        return None
    rows = head[: titled + 1] + reading.below(head[titled].number)
    if not clocks:
        whole, rows, clocks = rows, _without_remarks(rows, titled), {"t": titled}
        _name_left_out(path, whole[titled].cells[len(rows[titled].cells) :])
    labels = [row.cells[0] for row in rows]
    bins, sizes = read_bins(
        labels,
        find_bins(labels, titled),
        range(titled + 1),
        lambda i: f"{path}, row {rows[i].number}",
    )
    first, timed = min(clocks.values()), rows[max(clocks.values())].cells
    count = max(i for i, cell in enumerate(timed) if cell != "")
    for row in rows[bins.start : bins.stop]:
        if len(row.cells) <= count or any(cell != "" for cell in row.cells[count + 1 :]):
            raise InputError(
                f"{path}, row {row.number}: {len(row.cells) - 1} value(s) for {count} scans. If "
                "the file was cut off, delete the row."
            )
    own_rows = [rows[i] for i in (*clocks.values(), *bins)]
    filled = [
        i
        for i in range(1, count + 1)
        if any(row.cells[i : i + 1] not in ([], [""]) for row in own_rows)
    ]
    return Wide(
        path,
        list(map(str, labels)),
        [[row.cells[i] if i < len(row.cells) else "" for row in rows] for i in filled],
        bins,
        sizes,
        clocks,
        rows[:first],
        lambda scan, label: f"{path}, row {rows[label].number}, column {filled[scan] + 1}",
        size_heading=titled,
    )


def _from_margin(reading: Reading) -> Reading:
    """A workbook's table may start in any column, and its rows end where their cells do."""
    if reading.sheet is None:
        return reading
    margin = min(next(i for i, x in enumerate(row.cells) if x != "") for row in reading.head)
    width = max(len(row.cells) for row in reading.head)

    def aligned(rows: list[Row]) -> list[Row]:
        return [Row(x.number, (x.cells + [""] * (width - len(x.cells)))[margin:]) for x in rows]

    return replace(reading, head=aligned(reading.head), below=lambda x: aligned(reading.below(x)))


def find_wide(source: Source, layout: TableFormat, time: float | None = None) -> Wide | None:
    """None if the file holds no such table. With a `time` in s, it holds one sample."""

    def find(reading: Reading) -> Wide | None:
        if layout.channels is not None:
            mapped = with_channels(source.path, reading, layout)
            return _as_rows(source.path, mapped, replace(layout, columns={})) if mapped else None
        reading = with_channel_unit(from_phi(source.path, _from_margin(reading)))
        if time is not None:
            is_mapped = layout.columns.keys() & {"Dp", "Dp_lower", "Dp_upper"}
            sample = at_one_time(
                source.path, reading if is_mapped else with_ranges(reading), layout, time
            )
            return _as_columns(source.path, sample, replace(layout, columns={})) if sample else None
        reading = with_ranges(_sizes_first(reading))
        if instrument := recognised(reading.head):
            reading = replace(reading, head=instrument.headed(reading.head))
        table = _as_rows(source.path, reading, layout) or _as_columns(source.path, reading, layout)
        return table and replace(table, instrument=instrument)

    return first_found(source, "spectra", find)
