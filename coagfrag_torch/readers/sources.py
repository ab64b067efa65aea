"""A file as lines, sheets or arrays. Its content tells which, so a wrong extension does no harm."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.examples import PREFIX, example_path
from coagfrag_torch.readers import cells, frames
from coagfrag_torch.readers.arrays import mat_arrays, npz_arrays
from coagfrag_torch.readers.layout import PathLike, TableFormat


@dataclass(frozen=True)
class Source:
    path: Path
    lines: list[str] = field(default_factory=list)
    sheets: Mapping[str, list[cells.Row]] | None = None
    arrays: Mapping[str, np.ndarray | None] | None = None
    dataset: Any = None


Tabular = PathLike | Any
"""A file, a pandas DataFrame, or an xarray Dataset or DataArray."""


_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npz", ".mat")


def names_table(value: object) -> bool:
    """Whether a setting names a file, and is no number or formula."""
    if not isinstance(value, str):
        return isinstance(value, os.PathLike)
    is_file = len(value) < 200 and "." in value and Path(value).is_file()
    return is_file or value.lower().endswith(_SUFFIXES)


def is_one_table(value: object) -> bool:
    """And no collection of them."""
    is_array = hasattr(value, "itertuples") or hasattr(value, "coords")
    return is_array or isinstance(value, str | os.PathLike) or not isinstance(value, Iterable)


def _of_dataset(path: Path, data: Any, layout: TableFormat) -> Source:
    if frames.is_own(data):
        return Source(path, dataset=data)
    return Source(path, sheets={"": frames.dataset_rows(path, data, layout.sheet)}, dataset=data)


def open_source(source: Tabular, layout: TableFormat) -> Source:
    if hasattr(source, "itertuples"):
        return Source(Path("the DataFrame"), sheets={"": frames.frame_rows(source)})
    if hasattr(source, "coords"):
        return _of_dataset(Path("the Dataset"), source, layout)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a {type(source).__name__} is no table; give a file or a DataFrame.")
    if isinstance(source, str) and source.startswith(PREFIX):
        source = example_path(source.removeprefix(PREFIX))
    path = Path(source).expanduser()
    content = cells.read_bytes(path)
    if not content.strip():
        raise InputError(f"{path} is empty; export the table again.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook; save it as plain .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04") and b".npy" in content[:300]:
        return Source(path, arrays=npz_arrays(path, content))
    if content.startswith(b"PK\x03\x04"):
        sheets = {name: rows for name, rows in cells.workbook_sheets(path, content).items() if rows}
        if not sheets:
            raise InputError(f"{path} has no filled sheet; export the table again.")
        if layout.sheet is not None:
            require_choice("data.sheet", layout.sheet, sheets)
            sheets = {layout.sheet: sheets[layout.sheet]}
        return Source(path, sheets=sheets)
    if content.startswith(frames.NETCDF_MARKS):
        return _of_dataset(path, frames.open_netcdf(path, content), layout)
    if b"\0" in content[:200] and (content[:6] == b"MATLAB" or path.suffix.lower() == ".mat"):
        return Source(path, arrays=mat_arrays(path, content))
    return Source(path, cells.text_lines(path, content, layout.encoding))
