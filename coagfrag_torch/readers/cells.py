"""From a file to rows of cells: text in any common encoding, or a workbook."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from coagfrag_torch.errors import InputError

MAX_BYTES = 200 * 10**6
MAX_ROWS = 10**6
MAX_COLUMNS = 5000

DELIMITERS = ("\t", ";", ",", "|", " ")

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's #N/A, #DIV/0! or #NAME? is a cell, and starts no comment.
_COMMENT = re.compile(r"\s*(?:#(?!N/A\b|NV\b|[A-Z/0]+[!?])|%|//)")
# Between spaces, a cell is a quoted text or a word, with any unit in brackets that follows it.
_WORD = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s?(?:\[[^\[\]]*\]|\([^()]*\)))?|\[[^\[\]]*\]|\S+')

Cell = str | float


class Row(NamedTuple):
    number: int
    cells: list[Cell]


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {fault}; check the path (it counts from {Path.cwd()}).")
        require_small(path, path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}); check the path.") from None


def require_small(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, over the limit of {MAX_BYTES / 1e6:.0f} MB; "
            "keep only the columns needed, or average neighbouring samples."
        )


def require_few_rows(path: Path, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{path} has over {MAX_ROWS:,} rows; average neighbouring samples.")


def require_small_archive(path: Path, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        require_small(path, sum(member.file_size for member in archive.infolist()))


def _guess_encoding(content: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def text_lines(path: Path, content: bytes, encoding: str | None) -> list[str]:
    try:
        # Digits are the same in every code page, so a wrong guess can only garble a label.
        text = content.decode(encoding or _guess_encoding(content), errors="replace")
    except LookupError:
        raise InputError(f"data.encoding is {encoding!r}; give one like cp1251.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path} is not a text table (row {line} holds a zero byte); save it as .csv, .xlsx, "
            ".npz or .mat."
        )
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    require_few_rows(path, text.count("\n") - 1)
    return text.replace("\ufeff", "").rstrip("\x1a").split("\n")


def split_lines(path: Path, lines: list[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """Rows numbered from `first`, without blank lines and comments."""
    if delimiter == " ":
        for number, line in enumerate(lines, first):
            if line.strip() and not _COMMENT.match(line):
                words = _WORD.findall(line.partition(" #")[0])
                yield Row(number, [word.strip('"') for word in words])
        return
    kept = ("" if _COMMENT.match(line) else line for line in lines)
    reader = csv.reader((f"{line}\n" for line in kept), delimiter=delimiter, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            if "\n" in "".join(cells) and any(
                x.count("\n") > 20 or x.endswith("\n") for x in cells
            ):
                raise csv.Error("a quotation mark is never closed")
            if any(stripped := list(map(str.strip, cells))):
                yield Row(number, stripped)  # type: ignore[arg-type]
            number = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}; mend that row.") from None


def workbook_sheets(path: Path, content: bytes) -> dict[str, list[Row]]:
    """The non-blank rows of each sheet, with the values that its formulas had when saved."""
    import openpyxl  # slow to import, and seldom needed

    sheets: dict[str, list[Row]] = {}
    try:
        require_small_archive(path, content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored)
                for stored in [True, False][: 1 + _has_formulas(content)]
            ]
            for versions in zip(*(book.worksheets for book in books), strict=True):
                for sheet in versions:
                    sheet.reset_dimensions()  # some programs state a wrong extent
                rows = sheets[versions[0].title] = []
                for number, both in enumerate(
                    zip(*(x.iter_rows() for x in versions), strict=True), 1
                ):
                    require_few_rows(path, number - 1)
                    cells = list(map(_cell, both[0][:MAX_COLUMNS], both[-1]))
                    filled = [cell for cell in cells if cell != ""]
                    if filled and not str(filled[0]).startswith("# "):
                        rows.append(Row(number, cells))
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways, deep in its XML
        raise InputError(
            f"{path} is not a readable .xlsx workbook ({error}); save it again, or as .csv."
        ) from None
    return sheets


def _has_formulas(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"<(?:\w+:)?f[ >]", sheet) for sheet in sheets)


def _cell(stored: Any, written: Any) -> Cell:
    """A formula that was never calculated stays as its text, so that it is not taken for a gap."""
    value = stored.value
    if value is None and written.data_type == "f" and stored.data_type == "n":
        return written.value if isinstance(written.value, str) else "=(array formula)"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
