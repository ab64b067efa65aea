"""From cells to numbers, with one decimal mark for the whole table."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.cells import Cell

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "\u2014"}
_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NOT_NUMERAL = str.maketrans("", "", "0123456789eE+-\n")
_HUNDREDS = re.compile(r"[+-]?[1-9]\d\d")


def _plain(text: str) -> str:
    return text.strip().lower().replace("\u2212", "-")


def _value(plain: str) -> float:
    return float(plain.replace(",", ".").replace("d", "e"))


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or bool(_NUMBER.fullmatch(_plain(cell)))


def number_or_nan(cell: Cell) -> float:
    """Of one cell by itself, with either decimal mark."""
    return _value(_plain(str(cell))) if is_number(cell) else math.nan


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _plain(cell) in _MISSING


def is_units_row(row: list[Cell]) -> bool:
    return not any(
        is_number(cell) or re.fullmatch(r"[-+\d.,' ]{3,}|=.*|\d+[-/:]\d.*", str(cell))
        for cell in row
    )


def to_numbers(
    cells: Sequence[Cell], width: int, place: Callable[[int], str], decimal: str | None = None
) -> list[float]:
    """Cells row by row, `width` to a row. NaN stands for an empty one; `place(i)` names cell i.

    With `decimal` stated, the other mark is taken to group thousands.
    """
    with suppress(TypeError, ValueError):
        return _plain_numbers(cells, width, decimal)
    numbers = []
    first: dict[str, int] = {}
    for index, cell in enumerate(cells):
        if isinstance(cell, float) or is_missing(cell):
            numbers.append(cell if isinstance(cell, float) else math.nan)
            continue
        text = _plain(cell)
        if decimal:
            text = _ungrouped(text, decimal)
        if not _NUMBER.fullmatch(text):
            hint = "; state data.decimal if it groups thousands" if {",", "."} <= set(text) else ""
            if cell.startswith("="):
                raise InputError(
                    f"{place(index)}: the formula {cell[:40]!r} has no stored value. Open the file "
                    "in a spreadsheet program and save it again, so that it is calculated."
                )
            raise InputError(
                f"{place(index)}: {cell[:40]!r} is not a finite number{hint}. Correct it, empty "
                "the cell, or start the row with # to skip it."
            )
        for mark in ".,":
            if mark in text:
                first.setdefault(mark, index)
        numbers.append(_value(text))
        if math.isinf(numbers[-1]):
            raise InputError(f"{place(index)}: {cell[:40]!r} exceeds 1e308; correct it.")
    if decimal and first.keys() - {decimal}:
        (index,) = (first[mark] for mark in first.keys() - {decimal})
        raise InputError(
            f"{place(index)}: {cells[index]!r} does not have the stated decimal mark {decimal!r}; "
            "correct it, or data.decimal."
        )
    if len(first) == 2:
        early, late = sorted(first.values())
        raise InputError(
            f"{place(late)}: {cells[late]!r} and the earlier {cells[early]!r} use different "
            "decimal marks; use one, or set data.decimal=point or comma if the other groups "
            "thousands."
        )
    if not decimal and first and (doubt := _doubtful_mark(cells, width, *first)) is not None:
        raise InputError(
            f"{place(doubt)}: the {'comma' if ',' in first else 'point'} in {cells[doubt]!r} may "
            "be a decimal mark or group thousands; set data.decimal=comma or data.decimal=point."
        )
    return numbers


def _plain_numbers(cells: Sequence[Cell], width: int, decimal: str | None) -> list[float]:
    """The quick way, for text with nothing but numbers and empty cells. Else it raises."""
    text = "\n".join(cells)  # type: ignore[arg-type]
    marks = set(text.translate(_NOT_NUMERAL))
    if not any(marks <= {mark} for mark in decimal or ".,"):
        raise ValueError
    if marks and not decimal and _doubtful_mark(cells, width, *marks) is not None:
        raise ValueError
    numbers = [float(cell or "nan") for cell in text.replace(",", ".").split("\n")]
    if len(numbers) != len(cells) or math.inf in numbers or -math.inf in numbers:
        raise ValueError
    return numbers


def _doubtful_mark(cells: Sequence[Cell], width: int, mark: str) -> int | None:
    """A cell like 1,234 where all the table's commas are such, or its column's beside 990.

    Three decimals are common with a point, so 1.234 is doubted only if all points are such and
    there is a 990 outside the first of several columns.
    """

    def text(index: int) -> str:
        cell = cells[index]
        return cell.replace("\u2212", "-") if isinstance(cell, str) else ""

    everything = range(len(cells))
    columns = [everything[column::width] for column in range(width) if mark == ","]
    for part in (everything, *columns):
        if not all(_GROUPED.fullmatch(text(i)) for i in part if mark in text(i)):
            continue
        hundreds = (i for i in part if _HUNDREDS.fullmatch(text(i)))
        if mark == ".":
            unexplained_runs = any(i % width or width == 1 for i in hundreds)
        else:
            unexplained_runs = part is everything or next(hundreds, None) is not None
        if unexplained_runs and (marked := [i for i in part if mark in text(i)]):
            return marked[0]
    return None


def _ungrouped(text: str, decimal: str) -> str:
    other = "," if decimal == "." else "."
    pattern = rf"[+-]?[1-9]\d{{0,2}}(?:[{other} '\u00a0\u202f]\d{{3}})+(?:[{decimal}]\d*)?"
    return re.sub(f"[{other} '\u00a0\u202f]", "", text) if re.fullmatch(pattern, text) else text
