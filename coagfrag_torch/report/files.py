"""Writing files whole or not at all, and never over an earlier one."""

import csv
import io
import json
import math
import os
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.numerals import is_number

_ROWS_AT_ONCE = 50_000


def occupied(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and results are never overwritten; choose another folder (hydra.run.dir)."
    )


def write_bytes(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            _publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}); free space, or choose another folder."
        ) from None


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
    buffer = io.BytesIO()
    np.savez(buffer, **{name: np.asarray(values) for name, values in arrays.items()})  # type: ignore[arg-type]
    write_bytes(path, buffer.getvalue())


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


def _number_lines(columns: Sequence[Tensor]) -> bytes:
    """A long table repeats its times and sizes, so each distinct number is spelt only once."""
    cells = []
    for column in columns:
        distinct, places = np.unique(column.numpy(), return_inverse=True)
        texts = ["" if math.isnan(number) else repr(number) for number in distinct.tolist()]
        cells.append(np.array(texts, dtype=object)[places])
    return "".join(",".join(row) + "\n" for row in zip(*cells, strict=True)).encode()


def write_columns(path: Path, columns: Mapping[str, Tensor | Sequence[object]]) -> None:
    numbers = [column for column in columns.values() if isinstance(column, Tensor)]
    if len(numbers) == len(columns) and len(numbers[0]) > _ROWS_AT_ONCE:
        blocks = zip(*(column.split(_ROWS_AT_ONCE) for column in numbers), strict=True)
        write_bytes(path, b"".join([_csv_lines([list(columns)]), *map(_number_lines, blocks)]))
        return
    lists = [x.tolist() if isinstance(x, Tensor) else x for x in columns.values()]
    write_csv(path, list(columns), zip(*lists, strict=True))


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
