"""A `Result` as one .npz file of plain arrays, with a JSON header for its settings."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.ensemble.batch import Batch, under_prefix, with_prefix
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.tabulated import TabulatedCoefficient
from coagfrag_torch.report.files import json_text, write_arrays
from coagfrag_torch.tables.arrays import DAMAGED_ARCHIVE
from coagfrag_torch.tables.columns import PathLike

FORMAT_VERSION = 1
RESULT_FILE = "result.npz"

_COEFFICIENTS = ("coagulation", "fragmentation", "drift")
_GROUPS = ("each", "history", "fields")


def solver_record(solver: Solver) -> dict[str, Any]:
    """Plain values. A callable initial guess is left out: the fixed point does not depend on it."""
    record = vars(solver) | {"basis": vars(solver.basis), "refinement": vars(solver.refinement)}
    return {name: value for name, value in record.items() if not callable(value)}


def _model_record(model: Model | None, arrays: Batch) -> dict[str, Any] | None:
    if model is None:
        return None
    record = {item.name: getattr(model, item.name) for item in fields(model)}
    for name in _COEFFICIENTS:
        if isinstance(record[name], TabulatedCoefficient):
            arrays |= with_prefix(name, vars(record.pop(name)))
        elif callable(record[name]):
            return None
    return record


def save_result(result: Result, path: PathLike) -> None:
    """Write a file that `load_result` reads back whole; an existing file is refused."""
    arrays = {"times": result.observations.times, "series": result.observations.series}
    for stage in filter(None, (result, result.carleman)):
        arrays[f"{stage.stage}.sizes"] = stage.sizes
        for group in _GROUPS:
            arrays |= with_prefix(f"{stage.stage}.{group}", getattr(stage, group))
    header = {
        "format_version": FORMAT_VERSION,
        "model": _model_record(result.model, arrays),
        "solver": solver_record(result.solver),
        "units": result.observations.units,
        "notices": result.notices,
        "choices": {name: vars(choice) for name, choice in result.choices.items()},
    }
    write_arrays(Path(path), {**arrays, "header": json_text(header)})


def load_result(path: PathLike, model: Model | None = None) -> Result:
    """Read a run's folder, or a file from `save_result`.

    Args:
        model: needed only to forecast from a result whose model held a Python callable.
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
        return _rebuild(header, arrays, model)
    except InputError:
        raise
    except (*DAMAGED_ARCHIVE, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file} is damaged, or is no coagfrag result ({type(error).__name__}); restore it, or "
            "repeat the run."
        ) from None


def _curve(values: list[float | None]) -> Tensor:
    return torch.tensor([torch.inf if x is None else x for x in values], dtype=torch.float64)


def _rebuild(header: dict[str, Any], arrays: Batch, model: Model | None) -> Result:
    if model is None and header["model"] is not None:
        tables = {
            name: TabulatedCoefficient(**under_prefix(name, arrays))
            for name in _COEFFICIENTS
            if name not in header["model"]
        }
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

    def stage(name: str, carleman: Result | None) -> Result:
        each, history, stage_fields = (under_prefix(f"{name}.{group}", arrays) for group in _GROUPS)
        return Result(
            model,
            Solver(**record | nested),
            Observations(arrays["times"], arrays["series"], units=header["units"]),
            arrays[f"{name}.sizes"],
            each,
            history,
            stage_fields,
            choices,
            tuple(header["notices"]),
            carleman,
        )

    first = stage("carleman", None)
    return stage("refined", first) if "refined.sizes" in arrays else first
