"""From a resolved config to the library's model, solver and noise."""

from collections.abc import Collection, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch

from coagfrag_torch.app.reading import typed_keys
from coagfrag_torch.app.schema import RATE_KEYS
from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.plugins import loaded
from coagfrag_torch.processes.process import Process
from coagfrag_torch.readers import profiles
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.sources import names_table
from coagfrag_torch.report.calibration_storage import load_calibration

Settings = dict[str, Any]


def table_format(config: Settings, known: Collection[str], *, main: bool = False) -> TableFormat:
    """For a table with the `known` columns. Only the `main` one, data.path, takes data.sheet."""
    data = config["data"]
    columns = {name: x for name, x in data["columns"].items() if name in known and x is not None}
    stated: Settings = {item.name: data[item.name] for item in fields(TableFormat)}
    stated |= {"columns": columns, "sheet": data["sheet"] if main else None}
    return TableFormat(**stated)


_KERNEL_KEYS = ("coagulation", "fragmentation", "loss", "selection", "daughters", "parameters")
_ABSENT = {"length": Model.length, "loss": Model.loss, "parameters": {}, "density": 1.0}


def _only(kind: type, values: Settings, remedy: str, typed: Collection[str]) -> Settings:
    """The settings that `kind` takes. Any other must be zero, or left as it was.

    A term of the general equation that was left alone is no setting of a process.
    """
    names, taken = {item.name for item in fields(kind)}, {}
    for name, value in sorted(values.items()):
        key = f"{'kernel' if name in _KERNEL_KEYS else 'model'}.{name}"
        is_absent = value is None or (name not in RATE_KEYS and value == _ABSENT.get(name, 0))
        if name not in names and not (is_absent or value == _ABSENT.get(name)):
            raise InputError(f"{key} would be ignored; {remedy}.")
        if name in names and value is not None and (kind is Model or key in typed or not is_absent):
            taken[name] = value
    return taken


def _process_named(name: str) -> type[Process]:
    """One that is known, or FILE.py:Class or module:Class."""
    place, _, title = name.rpartition(":")
    if not place:
        require_choice("model.name", name, Process.known)
        return Process.known[name]
    kind = loaded(name, "model.name")
    if not (isinstance(kind, type) and issubclass(kind, Process) and is_dataclass(kind)):
        raise InputError(
            f"{place} has no process {title}; name a dataclass that derives from Process."
        )
    return kind


def build_model(config: Settings, overrides: Sequence[str] = ()) -> Model | Process:
    """model.name is "equation" or a process. `overrides` tell a zero that was typed from none."""
    values, typed = {**config["kernel"], **config["model"]}, typed_keys(overrides)
    if values.pop("calibration") is not None:
        raise InputError("model.calibration serves task=reconstruct alone; drop it.")
    name, options = values.pop("name"), dict(values.pop("options").items())
    values["parameters"] = dict(values["parameters"].items())
    if name != "equation":
        kind = _process_named(name)
        remedy = f"model={name} has its own terms and sizes, so drop it"
        if unused := sorted(options.keys() - {item.name for item in fields(kind)}):  # type: ignore[arg-type]
            raise InputError(f"model.options.{unused[0]} would be ignored; {remedy}.")
        return kind(**_only(kind, values, remedy, typed) | options)
    for name in ("coagulation", "fragmentation"):
        if names_table(values[name]):
            layout = table_format(config, profiles.KERNEL_COLUMNS)
            values[name] = profiles.read_kernel(values[name], layout)
    for name in ("drift", "growth"):
        if names_table(values[name]):
            layout = table_format(config, profiles.DRIFT_COLUMNS)
            values[name] = profiles.read_drift(values[name], layout)
    kernels = {name: values[name] for name in ("coagulation", "fragmentation")}
    values |= options
    return Model(
        **_only(Model, values, "add model=chamber, model=mill or model=tank", typed) | kernels
    )


def build_calibration(config: Settings, overrides: Sequence[str]) -> Calibration:
    """That of model.calibration. Settings of the process that were typed replace its own."""
    values, typed = {**config["kernel"], **config["model"]}, typed_keys(overrides)
    name = values["name"]
    kind = None if name == "equation" else _process_named(name)
    calibration = load_calibration(values["calibration"])
    calibrated = type(calibration.process)
    if kind and kind.__name__ != calibrated.__name__:
        raise InputError(
            f"the calibration is that of a {calibrated.__name__.lower()}; drop model={name}, or "
            "name another model.calibration."
        )
    changed = {
        key: value
        for key, value in values.items()
        if {f"model.{key}", f"kernel.{key}"} & set(typed) and key not in ("name", "calibration")
    }
    changed = _only(calibrated, changed, "the calibration's process has no such setting", typed)
    changed |= values["options"].items()
    settings = {name: x for name, x in calibration.settings.items() if name not in changed}
    return replace(calibration, process=replace(calibration.process, **changed), settings=settings)  # type: ignore[type-var]


def fit_options(config: Settings, device: torch.device) -> Settings:
    """The arguments that `reconstruct` and `calibrate` share."""
    return {
        "solver": build_solver(config),
        "device": device,
        "drop_spikes": config["data"]["drop_spikes"],
        "unknown": config["unknown"],
        "priors": dict(config["priors"].items()),
    }


def build_solver(config: Settings) -> Solver:
    solver, tail = dict(config["solver"].items()), config["tail"]
    solver |= {
        "refinement": Refinement(**solver["refinement"]),
        "weight": config["weight"]["name"],
        "regulariser": config["regulariser"]["name"],
        "tail": tail["name"] or solver["tail"],
        "tail_rate": tail["rate"],
        "tail_cut": tail["cut"],
    }
    return Solver(**solver, basis=BasisSettings(**config["basis"]))


def build_noise(config: Settings) -> Noise:
    return Noise(**config["noise"], seed=config["seed"])
