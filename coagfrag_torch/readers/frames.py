"""pandas and xarray. Their tables become rows of cells, and then take the way of any file."""

import importlib
import io
import json
from datetime import datetime
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.cells import Cell, Row

if TYPE_CHECKING:
    from coagfrag_torch.data.spectra import Spectra

OWN = "coagfrag_spectra"
"""The attribute of a Dataset under which `Spectra.to_xarray` keeps what is no array."""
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
    """A DataFrame's index is its first column, unless it only numbers the rows."""
    rows = [list(frame.columns), *frame.itertuples(index=False, name=None)]
    index = frame.index
    if index.name or type(index).__name__ != "RangeIndex":
        name = "time" if index.dtype.kind in "mM" else index.name or "time"
        rows = [[own, *row] for own, row in zip([name, *index], rows, strict=True)]
    titles = [[title]] if title else []
    return [Row(number, list(map(_cell, row))) for number, row in enumerate(titles + rows, 1)]


def _labelled(name: object, array: Any) -> str:
    unit = array.attrs.get("units")
    return f"{name} [{unit}]" if unit else str(name)


def dataset_rows(path: Path, data: Any, variable: str | None) -> list[Row]:
    """Of a DataArray over time and size; or of a Dataset's one such `variable`."""
    if hasattr(data, "data_vars"):
        names = [name for name, own in data.data_vars.items() if own.ndim == 2]
        names = [x for x in names if any("time" in str(axis).lower() for axis in data[x].dims)]
        if variable not in names and (variable or len(names) != 1):
            raise InputError(
                f"{path} has the variables {names} over time and size; pick one with data.sheet."
            )
        data = data[variable or names[0]]
    timed = [axis for axis in data.dims if "time" in str(axis).lower()]
    if data.ndim != 2 or len(timed) != 1 or not set(data.dims) <= set(data.coords):
        raise InputError(f"{path} needs two coordinates: one named time, and one of sizes.")
    size = next(axis for axis in data.dims if axis != timed[0])
    frame = (
        data.transpose(timed[0], size).to_pandas().rename_axis(_labelled("time", data[timed[0]]))
    )
    title = _labelled(f"{data.attrs.get('long_name', '')} {data.name or ''}", data)
    rows = frame_rows(frame, title.strip())
    sizes = Row(0, [f"size: {_labelled(data[size].attrs.get('long_name', size), data[size])}"])
    return [Row(number, row.cells) for number, row in enumerate([sizes, *rows], 1)]


def is_own(data: Any) -> bool:
    return OWN in data.attrs and "lower_edge" in data


def own_spectra(data: Any) -> "Spectra":
    """The way back from `Spectra.to_xarray`."""
    from coagfrag_torch.data.clock import Clock
    from coagfrag_torch.data.spectra import Spectra, Totals

    def tensor(name: str) -> torch.Tensor:
        return torch.tensor(np.array(data[name].values, dtype=np.float64))

    own = json.loads(data.attrs[OWN])
    start, flags, counted = own.pop("start"), own.pop("flags"), own.pop("totals_sizes")
    own = {name: tuple(x) if isinstance(x, list) else x for name, x in own.items()}
    if "total" in data:
        own["totals"] = Totals(tensor("total_time"), tensor("total"), sizes=tuple(counted))
    if "percentiles" in data:
        own["percentiles"] = tensor("percentiles")
    return Spectra(
        tensor("time"),
        tensor("diameter" if "diameter" in data.coords else "size"),
        tensor("spectrum"),
        torch.stack([tensor("lower_edge"), tensor("upper_edge")], dim=1),
        Clock(start and datetime.fromisoformat(start)),
        flags=dict(flags),
        **own,
    )
