"""A `Result` as one .npz file of plain arrays, with a JSON header for its settings."""

import json
from dataclasses import fields, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra, Totals
from coagfrag_torch.errors import InputError
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.ensemble.batch import Batch, under_prefix, with_prefix
from coagfrag_torch.inverse.fit.identifiability import RateFinding
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.model.equation import COEFFICIENTS, Model
from coagfrag_torch.model.tabulated import TabulatedCoefficient
from coagfrag_torch.readers.arrays import DAMAGED_ARCHIVE
from coagfrag_torch.readers.clocks import Clock
from coagfrag_torch.readers.layout import PathLike
from coagfrag_torch.report.files import json_text, write_arrays
from coagfrag_torch.report.migration import from_format_1

FORMAT_VERSION = 2
RESULT_FILE = "result.npz"

_GROUPS = ("each", "history", "fields")
_SPECTRA_ARRAYS = ("times", "diameters", "values", "edges")

Header = dict[str, Any]


def solver_record(solver: Solver) -> Header:
    """Plain values. A callable initial guess is left out: the fixed point does not depend on it."""
    record = vars(solver) | {"basis": vars(solver.basis), "refinement": vars(solver.refinement)}
    return {name: value for name, value in record.items() if not callable(value)}


def _model_record(model: Model | None, arrays: Batch) -> Header | None:
    if model is None:
        return None
    record = {item.name: getattr(model, item.name) for item in fields(model)}
    for name in COEFFICIENTS:
        if isinstance(record[name], TabulatedCoefficient):
            arrays |= with_prefix(name, vars(record.pop(name)))
        elif callable(record[name]):
            return None
    return record


def _spectra_record(spectra: Spectra | None, arrays: Batch) -> Header | None:
    if spectra is None:
        return None
    record = dict(vars(spectra))
    arrays |= with_prefix("spectra", {name: record.pop(name) for name in _SPECTRA_ARRAYS})
    if totals := record.pop("totals"):
        arrays |= with_prefix("totals", {"times": totals.times, "values": totals.values})
    clock = [x and x.isoformat() for x in vars(spectra.clock).values()]
    return record | {"clock": clock, "flags": list(spectra.flags.items())}


def _record(result: Result) -> tuple[Header, Batch]:
    arrays = {"times": result.observations.times, "series": result.observations.series}
    for stage in filter(None, (result, result.carleman)):
        arrays[f"{stage.stage}.sizes"] = stage.sizes
        for group in _GROUPS:
            arrays |= with_prefix(f"{stage.stage}.{group}", getattr(stage, group))
    header = {
        "model": _model_record(result.model, arrays),
        "solver": solver_record(result.solver),
        "units": result.observations.units,
        "sensors": [vars(sensor) for sensor in result.observations.sensors],
        "notices": result.notices,
        "choices": {name: vars(choice) for name, choice in result.choices.items()},
        "rates": {name: vars(finding) for name, finding in result.rates.items()},
        "rivals": result.rivals,
        "spectra": _spectra_record(result.spectra, arrays),
        "pooled": None,
    }
    if result.pooled:
        header["pooled"], inner = _record(result.pooled)
        arrays |= with_prefix("pooled", inner)
    return header, arrays


def save_result(result: Result, path: PathLike) -> None:
    """Write a file that `load_result` reads back whole; an existing file is refused."""
    header, arrays = _record(result)
    text = json_text({"format_version": FORMAT_VERSION, **header})
    write_arrays(Path(path), {**{name: x.detach() for name, x in arrays.items()}, "header": text})


def load_result(path: PathLike, model: Model | None = None) -> Result:
    """Read a run's folder, or a file from `save_result`.

    Args:
        model: needed only to forecast from a result whose model held a Python callable. Any
            fitted rates are put into it.
    """
    file = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"{file} does not exist; name the folder of a finished reconstruction.")
    try:
        with np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{file} has format version {header['format_version']}, and this release reads "
                    f"up to {FORMAT_VERSION}; upgrade coagfrag_torch."
                )
            arrays = {name: torch.from_numpy(archive[name]) for name in archive if name != "header"}
        if header["format_version"] == 1:
            header, arrays = from_format_1(header, arrays)
        result = _rebuild(header, arrays, model)
    except InputError:
        raise
    except (*DAMAGED_ARCHIVE, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file} is damaged, or is no coagfrag result ({type(error).__name__}); restore it, or "
            "repeat the run."
        ) from None
    if model is None or not result.converged.any():
        return result
    names = [*model.parameters, *vars(model)]
    fitted = {name: x.value for name, x in result.parameters.items() if name in names}
    return replace(result, model=model.with_values(fitted)) if fitted else result


def _curve(values: list[float | None]) -> Tensor:
    return torch.tensor([torch.inf if x is None else x for x in values], dtype=torch.float64)


def _spectra(record: Header | None, arrays: Batch) -> Spectra | None:
    if record is None:
        return None
    totals = under_prefix("totals", arrays)
    restored: Header = {
        "clock": Clock(*(x and datetime.fromisoformat(x) for x in record["clock"])),
        "flags": dict(record["flags"]),
        "units": tuple(record["units"]),
        "totals": Totals(totals["times"], totals["values"]) if totals else None,
    }
    return Spectra(**{**under_prefix("spectra", arrays), **record, **restored})


def _rebuild(header: Header, arrays: Batch, model: Model | None) -> Result:
    if model is None and header["model"] is not None:
        stored = {name: under_prefix(name, arrays) for name in COEFFICIENTS}
        tables = {name: TabulatedCoefficient(**table) for name, table in stored.items() if table}
        model = Model(**header["model"] | tables)
    record = header["solver"]
    nested = {
        "basis": BasisSettings(**record["basis"]),
        "refinement": Refinement(**record["refinement"]),
    }
    choices = {
        name: Choice(_curve(choice["candidates"]), _curve(choice["criterion"]), choice["chosen"])
        for name, choice in header["choices"].items()
    }
    sensors = tuple(Sensor(**sensor) for sensor in header["sensors"])

    def stage(name: str) -> Result | None:
        if f"{name}.sizes" not in arrays:
            return None
        each, history, stage_fields = (under_prefix(f"{name}.{group}", arrays) for group in _GROUPS)
        return Result(
            model,
            Solver(**record | nested),
            Observations(arrays["times"], arrays["series"], None, header["units"], sensors),
            arrays[f"{name}.sizes"],
            each,
            history,
            stage_fields,
            choices,
            tuple(header["notices"]),
        )

    first, refined = stage("carleman"), stage("refined")
    last = refined or first
    if last is None:
        raise KeyError("sizes")
    return replace(
        last,
        carleman=refined and first,
        rates={
            name: RateFinding(**x | {"prior": tuple(x["prior"])})
            for name, x in header["rates"].items()
        },
        rivals=tuple(header["rivals"]),
        spectra=_spectra(header["spectra"], arrays),
        pooled=header["pooled"]
        and _rebuild(header["pooled"], under_prefix("pooled", arrays), model),
    )
