"""pandas and xarray. Their tables become rows of cells, and then take the way of any file."""

import importlib
import io
import json
import re
from datetime import datetime
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.readers.cells import Cell, Row

if TYPE_CHECKING:
    from coagfrag_torch.data.spectra import Spectra

OWN = "coagfrag_spectra"
"""The attribute of a Dataset under which `Spectra.to_xarray` keeps what is no array."""
_AXIS = re.compile(r"(?:t|times?|elapsed|date\w*|timestamp|dp?|size|diameter|sieve)(?![a-z])")
NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"\x89HDF")


def xarray() -> ModuleType:
    try:
        return importlib.import_module("xarray")
    except ImportError:
        raise InputError(
            "this needs pandas and xarray; install them with pip install 'coagfrag_torch[xarray]'."
        ) from None


def open_netcdf(path: Path, content: bytes) -> Any:
    library = xarray()
    try:
        return library.load_dataset(io.BytesIO(content))
    except Exception as error:  # each of its engines fails in its own ways
        raise InputError(
            f"{path} is not a readable netCDF file ({error}); save it again."
        ) from None


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        return "" if np.isnan(value) else float(value)
    if hasattr(value, "total_seconds"):
        return f"{value.total_seconds():f} s"
    return "" if value is None or str(value) in ("NaT", "<NA>") else str(value)


def frame_rows(frame: Any, title: str = "") -> list[Row]:
    """A DataFrame's index is its first column, unless it only numbers the rows.

    A filter leaves gaps in such numbers. They are told by a column that has the times or sizes.
    """
    rows = [list(frame.columns), *frame.itertuples(index=False, name=None)]
    index = frame.index
    has_own_axis = any(_AXIS.match(str(heading).lower()) for heading in frame.columns)
    is_numbering = type(index).__name__ == "RangeIndex" or (
        index.dtype.kind in "iu" and has_own_axis
    )
    if index.name or not is_numbering:
        name = "time" if index.dtype.kind in "mM" else index.name or "time"
        rows = [[label, *row] for label, row in zip([name, *index], rows, strict=True)]
    titles = [[title]] if title else []
    return [Row(number, list(map(_cell, row))) for number, row in enumerate(titles + rows, 1)]


def _labelled(name: object, array: Any) -> str:
    unit = array.attrs.get("units")
    return f"{name} [{unit}]" if unit else str(name)


def _names(array: Any, default: object) -> str:
    """All that a variable is called."""
    names = (array.attrs.get(key, "") for key in ("long_name", "standard_name"))
    return " ".join(filter(None, [*names, str(default or "")])).replace("_", " ")


def _is_time(data: Any, axis: object) -> bool:
    return "time" in (_names(data[axis], axis) if axis in data.coords else str(axis)).lower()


def _edges(data: Any, size: object) -> Any:
    """[bin, 2] in the unit of the sizes, from CF `bounds`; None if there are none."""
    name = data[size].attrs.get("bounds") or data[size].encoding.get("bounds")
    if name is None:
        return None
    if name not in getattr(data, "variables", ()):
        notify(f"The bounds {name!r} are missing, so each class reaches halfway to the next.")
        return None
    return np.sort(data[name].transpose(size, ...).values, axis=1)


def dataset_rows(path: Path, data: Any, variable: str | None) -> list[Row]:
    """Of a DataArray over time and size; or of a Dataset's one such `variable`."""
    array = data
    if hasattr(data, "data_vars"):
        names = [
            name
            for name, candidate in data.data_vars.items()
            if candidate.ndim == 2
            and set(candidate.dims) <= set(data.coords)
            and any(_is_time(data, axis) for axis in candidate.dims)
        ]
        if variable not in names and (variable or len(names) != 1):
            raise InputError(
                f"{path} has the variables {names} over time and size; pick one with data.sheet. "
                "It needs two coordinates: one named time, and one of sizes."
            )
        array = data[variable or names[0]]
    timed = [axis for axis in array.dims if _is_time(array, axis)]
    if array.ndim != 2 or len(timed) != 1 or not set(array.dims) <= set(array.coords):
        raise InputError(f"{path} needs two coordinates: one named time, and one of sizes.")
    size = next(axis for axis in array.dims if axis != timed[0])
    frame = array.transpose(timed[0], size).to_pandas()
    frame = frame.rename_axis(_labelled("time", array[timed[0]]))
    if (edges := _edges(data, size)) is not None:
        frame.columns = [f"{lower:.17g} to {upper:.17g}" for lower, upper in edges]
    rows = frame_rows(frame, _labelled(_names(array, array.name), array))
    sizes = Row(0, [f"size: {_labelled(_names(array[size], size), array[size])}"])
    return [Row(number, row.cells) for number, row in enumerate([sizes, *rows], 1)]


def is_own(data: Any) -> bool:
    """Whether `Spectra.to_xarray` made it, and its units, axes and classes are still the same."""
    if not (OWN in data.attrs and "lower_edge" in data and "spectrum" in data):
        return False
    spectrum, written = data["spectrum"], json.loads(data.attrs[OWN])
    if spectrum.ndim != 2 or spectrum.dims[0] != "time":
        return False
    stated = [x.attrs.get("units") for x in (data["time"], data[spectrum.dims[1]], spectrum)]
    usual = [
        "s",
        "g/mol" if written["kind"] == "molar mass" else "nm",
        "1" if written["relative"] else "1/cm3",
    ]
    edges = data["lower_edge"].values
    return stated == usual and bool(np.isin(edges, written.get("lower_edges", edges)).all())


def own_spectra(data: Any) -> "Spectra":
    """The way back from `Spectra.to_xarray`."""
    from coagfrag_torch.data.clock import Clock
    from coagfrag_torch.data.spectra import Spectra, Totals

    def tensor(name: str) -> torch.Tensor:
        return torch.tensor(np.array(data[name].values, dtype=np.float64))

    stored = json.loads(data.attrs[OWN])
    stored.pop("lower_edges", None)
    start, flags, counted = stored.pop("start"), stored.pop("flags"), stored.pop("totals_sizes")
    stored = {name: tuple(x) if isinstance(x, list) else x for name, x in stored.items()}
    if "total" in data:
        stored["totals"] = Totals(tensor("total_time"), tensor("total"), sizes=tuple(counted))
    stored |= {name: tensor(name) for name in ("percentiles", "own_classes") if name in data}
    return Spectra(
        tensor("time"),
        tensor("diameter" if "diameter" in data.coords else "size"),
        tensor("spectrum"),
        torch.stack([tensor("lower_edge"), tensor("upper_edge")], dim=1),
        Clock(start and datetime.fromisoformat(start)),
        flags=dict(flags),
        **stored,
    )
