"""Writing files whole or not at all, and never over an earlier one."""

import csv
import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.numerals import is_number

_ROWS_AT_ONCE = 50_000


def occupied(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and results are never overwritten; choose another folder (hydra.run.dir)."
    )


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """A file for the block to write, which gets its name only once it is whole."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            _publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}); free space, or choose another folder."
        ) from None


def write_bytes(path: Path, content: bytes) -> None:
    with _draft_of(path) as draft:
        draft.write_bytes(content)


def _publish(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # unlike a rename, this fails if the name is taken
    except OSError:
        if os.path.lexists(path):
            raise occupied(path) from None
        draft.replace(path)  # a file system without hard links


def _jsonable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return _jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(value: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    return json.dumps(_jsonable(value), indent=2, allow_nan=False) + "\n"


def write_json(path: Path, value: Any) -> None:
    write_bytes(path, json_text(value).encode())


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with _draft_of(path) as draft, draft.open("wb") as file:
        np.savez(file, **{name: np.asarray(values) for name, values in arrays.items()})  # type: ignore[arg-type]


def _spreadsheet_cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") and not is_number(value):
        return f"'{value}"
    return value


def _csv_lines(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    lines = ([_spreadsheet_cell(cell) for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue().encode(errors="backslashreplace")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_bytes(path, _csv_lines([header]) + _csv_lines(rows))


class Labels(NamedTuple):
    """A column of plain words, as `codes` that pick among the `words`."""

    words: Sequence[str]
    codes: Tensor


def _cells(column: Tensor | Labels, rows: slice) -> list[str]:
    """A long table often repeats its numbers, and then each distinct one is spelt only once."""
    if isinstance(column, Labels):
        return np.array(column.words, dtype=object)[column.codes[rows].numpy()].tolist()
    numbers = column[rows].detach().cpu().numpy()
    distinct, places = np.unique(numbers, return_inverse=True)
    texts = np.array(list(map(repr, distinct.tolist())), dtype=object)
    texts[distinct != distinct] = ""
    return texts[places].tolist()


def write_columns(path: Path, columns: Mapping[str, Tensor | Labels | Sequence[object]]) -> None:
    arrays = [column for column in columns.values() if isinstance(column, Tensor | Labels)]
    if len(arrays) < len(columns):
        lists = [x.tolist() if isinstance(x, Tensor) else x for x in columns.values()]
        write_csv(path, list(columns), zip(*lists, strict=True))
        return
    count = max(len(x.codes if isinstance(x, Labels) else x) for x in arrays)
    with _draft_of(path) as draft, draft.open("wb") as file:
        file.write(_csv_lines([list(columns)]))
        for start in range(0, count, _ROWS_AT_ONCE):
            cells = [_cells(column, slice(start, start + _ROWS_AT_ONCE)) for column in arrays]
            file.write(("\n".join(map(",".join, zip(*cells, strict=True))) + "\n").encode())


def write_rows(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    header = list(dict.fromkeys(name for row in rows for name in row))
    write_csv(path, header, ([row.get(name) for name in header] for row in rows))


def cell_text(value: object) -> str:
    """As a table shows it to people."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else " ".join(str(value).split())


def table_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Aligned columns that are also a Markdown table."""
    from tabulate import tabulate  # a plain run prints no table, and need not import it

    header = list(dict.fromkeys(name for row in rows for name in row))

    cells = [[cell_text(row.get(name)) for name in header] for row in rows]
    return tabulate(cells, header, tablefmt="github", disable_numparse=True)
