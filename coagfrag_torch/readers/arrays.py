"""Named numeric arrays from NumPy and MATLAB files. Nothing is ever unpickled."""

import io
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.cells import MAX_BYTES, require_small, require_small_archive

DAMAGED_ARCHIVE = (OSError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error)


def npz_arrays(path: Path, content: bytes) -> dict[str, np.ndarray | None]:
    """None stands for an entry that could only be read by unpickling it."""
    arrays: dict[str, np.ndarray | None] = {}
    try:
        require_small_archive(path, content)
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            for name in archive.files:
                try:
                    arrays.update(_fields(name, np.asarray(archive[name])))
                except ValueError:
                    arrays[name] = None
    except InputError:
        raise
    except DAMAGED_ARCHIVE as error:
        raise InputError(f"{path} is not a readable .npz file ({error}); save it again.") from None
    return arrays


def mat_arrays(path: Path, content: bytes) -> dict[str, np.ndarray | None]:
    from scipy.io import loadmat, whosmat  # slow to import, and seldom needed

    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MATLAB 7.3 file; save it again with save(..., '-v7').")
    try:
        shapes = []
        with suppress(TypeError):  # SciPy finds no shape in a string, datetime or table object
            shapes = [shape for _, shape, _ in whosmat(io.BytesIO(content))]
        require_small(path, max(8 * sum(map(math.prod, shapes)), _inflated_size(content)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it gives every such object the same name
            variables = loadmat(io.BytesIO(content))
    except InputError:
        raise
    except Exception as error:  # SciPy's reader fails in many ways on a damaged file
        raise InputError(f"{path} is not a readable .mat file ({error}); save it again.") from None
    return {
        field: values
        for name, variable in variables.items()
        if not name.startswith("__") and type(variable).__name__ != "MatlabOpaque"
        for field, values in _fields(name, np.asarray(variable))
    }


def _inflated_size(content: bytes) -> int:
    """What the compressed elements of a version 5 file expand to, counted up to the limit."""
    if not content.startswith(b"MATLAB"):
        return 0
    position, total = 128, 0
    while position + 8 <= len(content) and total <= MAX_BYTES:
        tag = np.frombuffer(content, "<u4" if content[126:128] == b"IM" else ">u4", 2, position)
        kind, size = tag.tolist()
        position += 8 + size
        if kind == 15:
            packed = content[position - size : position]
            total += len(zlib.decompressobj().decompress(packed, MAX_BYTES + 1))
    return total


def _fields(name: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The array itself, or each field of a record array or MATLAB struct, as "name.field"."""
    if array.dtype.names is None:
        yield name, array
        return
    for field in array.dtype.names:
        values = array[field]
        wrapped = values.dtype == object and values.size == 1
        yield from _fields(f"{name}.{field}", np.asarray(values.item()) if wrapped else values)
