"""A table's column of times: dates, clock times, epoch seconds and Excel's day numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.clock import DATE, DAY, Clock, clock_of, time_parts
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers.cells import Cell
from coagfrag_torch.readers.clock_jumps import counted_on
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.numerals import is_missing, is_number, to_numbers

Place = Callable[[str, int], str]

_STOPWATCH = 6  # a record that begins so early is more likely on a stopwatch than on a clock
_EXCEL, _EPOCH = datetime(1899, 12, 30), datetime(1970, 1, 1)


def read_clock(
    columns: Mapping[str, Sequence[Cell]],
    units: Mapping[str, str],
    layout: TableFormat,
    place: Place,
    path: object,
) -> tuple[Clock, Tensor | None]:
    """Seconds from the earliest moment, of the columns "t", "stamp" and "date" that a table has.

    None stands for a column t of plain numbers, which count from the user's own zero.
    """
    name = next((name for name in ("t", "stamp", "date") if name in columns), None)
    if name is None:
        return Clock(), None
    cells = columns[name]
    first = next((cell for cell in cells if not is_missing(cell)), 0.0)
    if isinstance(first, str) and not is_number(first) and time_parts(first):
        filled = [row for row, cell in enumerate(cells) if not is_missing(cell)]
        texts = [str(cells[row]) for row in filled]
        if name != "date" and "date" in columns and not DATE.match(first.lower()):
            dates = [_day_text(columns["date"][row]) for row in filled]
            texts = [f"{date} {text}" for date, text in zip(dates, texts, strict=True)]
        elif _are_minutes_and_seconds(texts, units.get(name, ""), layout, path):
            texts = [
                f"{int(x) // 60}:{int(x) % 60:02}:{y}" if x.isdecimal() else x
                for x, _, y in (t.partition(":") for t in texts)
            ]
        clock, seconds = clock_of(texts, layout.dates, lambda i: place(name, filled[i]))
        times = np.full(len(cells), np.nan)
        times[filled] = seconds
        return _in_order(clock, times, path)
    stated = f"{layout.time_unit} {units.get(name, '')}".lower()
    size = (
        first
        if isinstance(first, float)
        else float(first.replace(",", ".").lower().replace("d", "e"))
        if is_number(first) and first.isascii()
        else 0.0
    )
    epoch = bool(re.search("epoch|unix|1970", stated)) or (
        5e8 < size < 4e9 and not re.search(r"\b(?!none|s\b|sec)\w", stated)
    )
    excel = "excel" in stated or (name != "t" and 2e4 < size < 8e4)
    if not (epoch or excel) and name == "t":
        return Clock(), None
    numbers = np.array(to_numbers(cells, 1, lambda row: place(name, row), layout.decimal_mark))
    low = np.nanmin(numbers)
    if not (epoch or excel) or (
        name == "t" and "epoch" not in stated and not excel and np.nanmax(numbers) > 1.05 * low
    ):
        if name == "t":
            return Clock(), None
        raise InputError(
            f"{place(name, 0)}: {first!r} is no date; head a column of elapsed time t, or set "
            "data.time_unit=epoch or excel."
        )
    if not 0 <= low * (DAY if excel else 1) < 1e10:
        raise InputError(
            f"{place(name, 0)}: {first!r} is no date of this era; check data.time_unit."
        )
    start = (
        _EXCEL + timedelta(days=low)
        if excel
        else (_EPOCH + timedelta(seconds=low)).replace(tzinfo=UTC)
    )
    elapsed = ((numbers - low) * (DAY if excel else 1)).round(3)
    return _in_order(Clock(start), elapsed, path)


def _are_minutes_and_seconds(
    texts: Sequence[str], unit: str, layout: TableFormat, path: object
) -> bool:
    """Times such as 0:15 are hours and minutes, unless a unit says otherwise."""
    if not all(re.fullmatch(r"\d+:\d\d", text.strip()) for text in texts):
        return bool(re.fullmatch(r"m+:s+", unit.lower()))
    if re.fullmatch(r"m+:s+|min:s(?:ec)?", unit.lower()) or layout.time_unit in ("min", "s"):
        return True
    if not (unit or layout.time_unit) and min(int(x.partition(":")[0]) for x in texts) < _STOPWATCH:
        notify(
            f"{path} has times such as {texts[-1]}. They are taken as hours and minutes; if they "
            "are minutes and seconds, set data.time_unit=min.",
            grave=True,
        )
    return False


def _in_order(clock: Clock, times: np.ndarray, path: object) -> tuple[Clock, Tensor]:
    """With any jump of the clock mended."""
    mended, clock = counted_on(torch.from_numpy(times), clock, path)
    return clock, mended


def _day_text(cell: Cell) -> str:
    """A date without the midnight that a workbook adds to it."""
    if isinstance(cell, float) and 2e4 < cell < 8e4:
        return f"{_EXCEL + timedelta(days=cell):%Y-%m-%d}"
    return str(cell).removesuffix(" 00:00:00")
