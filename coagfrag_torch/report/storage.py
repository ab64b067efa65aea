"""A `Result` as one .npz file of plain arrays, with a JSON header for its settings."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.compat import format_3, format_4
from coagfrag_torch.compat.format_5 import with_held_wall_exponent
from coagfrag_torch.compat.formats_1_2 import from_format_1, from_format_2
from coagfrag_torch.data.clock import Clock
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra, Totals
from coagfrag_torch.errors import InputError
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.batch import Batch, under_prefix, with_prefix
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.inference.identifiability import RateFinding
from coagfrag_torch.inverse.results.kinds import result_class
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory, fitted_model
from coagfrag_torch.model.equation import Model
from coagfrag_torch.plugins import without_running
from coagfrag_torch.processes.process import Process
from coagfrag_torch.readers.arrays import DAMAGED_ARCHIVE
from coagfrag_torch.readers.layout import PathLike
from coagfrag_torch.report.files import json_text, write_arrays
from coagfrag_torch.report.records import Header, completed, record_of, restored

FORMAT_VERSION = 6
RESULT_FILE = "result.npz"

_GROUPS = ("each", "history", "fields")
_SPECTRA_ARRAYS = ("times", "diameters", "values", "edges")


def solver_record(solver: Solver) -> Header:
    """Plain values. A callable initial guess is left out: the fixed point does not depend on it."""
    record = vars(solver) | {"basis": vars(solver.basis), "refinement": vars(solver.refinement)}
    record |= {name: _reference_to(record[name]) for name in ("weight", "tail", "regulariser")}
    record["basis"] = record["basis"] | {"name": _reference_to(solver.basis.name)}
    return {name: value for name, value in record.items() if not callable(value)}


def _reference_to(ingredient: object) -> str:
    """One that was given as a Python object is stored by its module and name."""
    if isinstance(ingredient, str):
        return ingredient
    named: Any = ingredient if hasattr(ingredient, "__qualname__") else type(ingredient)
    return f"{named.__module__}:{named.__qualname__}"


def _spectra_record(spectra: Spectra | None, arrays: Batch) -> Header | None:
    if spectra is None:
        return None
    record = dict(vars(spectra))
    arrays |= with_prefix("spectra", {name: record.pop(name) for name in _SPECTRA_ARRAYS})
    for name in ("percentiles", "own_classes"):
        if (values := record.pop(name)) is not None:
            arrays[f"spectra.{name}"] = values
    if totals := record.pop("totals"):
        record["totals_sizes"] = totals.sizes
        arrays |= with_prefix("totals", {"times": totals.times, "values": totals.values})
    clock = [x and x.isoformat() for x in vars(spectra.clock).values()]
    return record | {"clock": clock, "flags": list(spectra.flags.items())}


def result_record(result: Result) -> tuple[Header, Batch]:
    arrays = {"times": result.observations.times, "series": result.observations.series}
    for stage in filter(None, (result, result.carleman)):
        arrays[f"{stage.stage}.sizes"] = stage.sizes
        for group in _GROUPS:
            arrays |= with_prefix(f"{stage.stage}.{group}", getattr(stage, group))
    header = {
        "model": record_of(result.model, arrays, "model"),
        "solver": solver_record(result.solver),
        "units": result.observations.units,
        "sensors": [vars(sensor) for sensor in result.observations.sensors],
        "notices": result.notices,
        "choices": {name: vars(choice) for name, choice in result.choices.items()},
        "rates": {name: vars(finding) for name, finding in result.rates.items()},
        "rivals": result.rivals,
        "spectra": _spectra_record(result.spectra, arrays),
        "context": result.observations.context,
        "pooled": None,
        "process": record_of(result.process, arrays, "process"),
        "trajectory": record_of(result.trajectory, arrays, "trajectory"),
    }
    if result.pooled:
        header["pooled"], inner = result_record(result.pooled)
        arrays |= with_prefix("pooled", inner)
    return header, arrays


def save_result(result: Result, path: PathLike) -> None:
    """Write a file that `load_result` reads back whole.

    Args:
        result: what `reconstruct` returned.
        path: of the new file; an existing one is refused.
    """
    write_archive(Path(path), *result_record(result))


def write_archive(path: Path, header: Header, arrays: Batch) -> None:
    text = json_text({"format_version": FORMAT_VERSION, **header})
    write_arrays(path, {**{name: x.detach() for name, x in arrays.items()}, "header": text})


@contextmanager
def opened(path: PathLike, name: str, what: str) -> Iterator[tuple[Header, Batch]]:
    """The content of a file, or of that with this `name` in a folder. `what` it is names errors."""
    file = Path(path) / name if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"{file} does not exist; name the folder of a finished {what}.")
    try:
        with np.load(file, allow_pickle=False) as archive:
            header = json.loads(str(archive["header"]))
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{file} has format version {header['format_version']}, and this release reads "
                    f"up to {FORMAT_VERSION}; upgrade coagfrag_torch."
                )
            arrays = {key: torch.from_numpy(archive[key]) for key in archive if key != "header"}
        if header["format_version"] <= 4:
            arrays = format_4.renamed_arrays(arrays)
        with without_running():
            yield header, arrays
    except InputError:
        raise
    except (*DAMAGED_ARCHIVE, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{file} is damaged, or is no coagfrag {Path(name).stem} ({type(error).__name__}); "
            "restore it, or repeat the run."
        ) from None


def load_result(path: PathLike, model: Model | Process | None = None) -> Result:
    """Read a run's folder, or a file from `save_result`.

    Args:
        path: of either. Every earlier format opens too.
        model: needed only to forecast from a result whose model or process held a Python
            callable. Any fitted rates are put into it.
    """
    with opened(path, RESULT_FILE, "reconstruction") as (header, arrays):
        if header["format_version"] == 1:
            header, arrays = from_format_1(header, arrays)
        if header["format_version"] <= 2:
            header = from_format_2(header)
        if header["format_version"] == 4:
            header = format_4.result_header(header)
        result = rebuilt_result(header, arrays, model, header["format_version"])
    if model is None or not result.converged.any():
        return result
    if (
        result.trajectory and result.trajectory.model is None
    ):  # it held a callable, and is now to be had
        trajectory = replace(
            result.trajectory, model=fitted_model(result.trajectory.unknowns, result.trajectory.x)
        )
        return replace(result, model=trajectory.model, trajectory=trajectory)
    if not isinstance(model, Model):
        return result
    names = [*model.parameters, *vars(model)]
    fitted = {name: x.value for name, x in result.parameters.items() if name in names}
    model = model.with_values(fitted) if fitted else model
    return replace(
        result,
        model=model,
        trajectory=result.trajectory and replace(result.trajectory, model=model),
    )


def _model_and_trajectory(
    header: Header, arrays: Batch, given: Model | Process | None, version: int
) -> tuple[Model | None, Trajectory | None]:
    if version <= 5:
        given = with_held_wall_exponent(given)
    if version > 3:
        model, trajectory = (
            restored(header["model"], arrays),
            restored(header["trajectory"], arrays),
        )
        return model, trajectory and completed(trajectory, given)
    model = header["model"] and format_3.with_davies_slip(
        format_3.settings_of(Model, header["model"], arrays)
    )
    stored = header["course"]
    return model, stored and format_3.trajectory_of(
        stored, under_prefix("course", arrays), given, model
    )


def _curve(values: list[float | None]) -> Tensor:
    return torch.tensor([torch.inf if x is None else x for x in values], dtype=torch.float64)


def _spectra(record: Header | None, arrays: Batch) -> Spectra | None:
    if record is None:
        return None
    totals = under_prefix("totals", arrays)
    record = {name: tuple(x) if isinstance(x, list) else x for name, x in record.items()}
    sizes = record.pop("totals_sizes", (None, None))
    rebuilt: Header = {
        "clock": Clock(*(x and datetime.fromisoformat(x) for x in record["clock"])),
        "flags": dict(record["flags"]),
        "totals": Totals(totals["times"], totals["values"], sizes=sizes) if totals else None,
    }
    return Spectra(**{**under_prefix("spectra", arrays), **record, **rebuilt})


def rebuilt_result(
    header: Header, arrays: Batch, given: Model | Process | None, version: int
) -> Result:
    model, trajectory = _model_and_trajectory(header, arrays, given, version)
    model = given if isinstance(given, Model) else model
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
    observations = Observations(
        arrays["times"], arrays["series"], None, header["units"], sensors, None, header["context"]
    )

    def stage(name: str) -> Result | None:
        if f"{name}.sizes" not in arrays:
            return None
        each, history, stage_fields = (under_prefix(f"{name}.{group}", arrays) for group in _GROUPS)
        return result_class(arrays[f"{name}.sizes"], observations, model, trajectory)(
            model,
            Solver(**record | nested),
            observations,
            arrays[f"{name}.sizes"],
            each,
            history,
            stage_fields,
            choices,
            tuple(header["notices"]),
        )

    first, refined = stage("carleman") or stage("tikhonov"), stage("refined")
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
        and rebuilt_result(header["pooled"], under_prefix("pooled", arrays), given, version),
        trajectory=trajectory,
        process=restored(header.get("process"), arrays),
    )
