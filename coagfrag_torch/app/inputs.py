"""From a resolved config to the library's model, solver and noise."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

from coagfrag_torch.app.schema import RATE_KEYS
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.process import Process
from coagfrag_torch.readers import profiles
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.readers.sources import names_table

Settings = dict[str, Any]


def table_format(config: Settings, known: Collection[str], *, main: bool = False) -> TableFormat:
    """For a table with the `known` columns. Only the `main` one, data.path, takes data.sheet."""
    data = config["data"]
    own = {name: x for name, x in data["columns"].items() if name in known and x is not None}
    stated: Settings = {item.name: data[item.name] for item in fields(TableFormat)}
    stated |= {"columns": own, "sheet": data["sheet"] if main else None}
    return TableFormat(**stated)


_KERNEL_KEYS = ("coagulation", "fragmentation", "loss", "selection", "daughters", "parameters")
_ABSENT = {"length": Model.length, "loss": Model.loss, "parameters": {}, "density": 1.0}


def _only(kind: type, values: Settings, remedy: str) -> Settings:
    """The settings that `kind` takes. Any other must be zero, or left as it was."""
    names = {item.name for item in fields(kind)}
    for name in sorted(values.keys() - names):
        if values[name] not in (None, _ABSENT.get(name, 0)) or (
            values[name] == 0 and name in RATE_KEYS
        ):
            section = "kernel" if name in _KERNEL_KEYS else "model"
            raise InputError(f"{section}.{name} would be ignored; {remedy}.")
    return {name: x for name, x in values.items() if name in names and x is not None}


def build_model(config: Settings) -> Model | Process:
    """model.name is "equation", or any process that has been imported."""
    values = config["kernel"] | config["model"]
    require_choice("model.name", name := values.pop("name"), Process.known)
    if name != "equation":
        kind, options = Process.known[name], values.pop("options")
        remedy = f"model={name} has its own terms and sizes, so drop it"
        return kind(**_only(kind, values | options, remedy))
    for name in ("coagulation", "fragmentation"):
        if names_table(values[name]):
            layout = table_format(config, profiles.KERNEL_COLUMNS)
            values[name] = profiles.read_kernel(values[name], layout)
    for name in ("drift", "growth"):
        if names_table(values[name]):
            layout = table_format(config, profiles.DRIFT_COLUMNS)
            values[name] = profiles.read_drift(values[name], layout)
    kernels = {name: values[name] for name in ("coagulation", "fragmentation")}
    values |= values.pop("options")
    return Model(**_only(Model, values, "add model=chamber, model=mill or model=tank") | kernels)


def build_solver(config: Settings) -> Solver:
    refinement = Refinement(**config["solver"]["refinement"])
    return Solver(
        **config["solver"] | {"refinement": refinement}, basis=BasisSettings(**config["basis"])
    )


def build_noise(config: Settings) -> Noise:
    return Noise(**config["noise"], seed=config["seed"])
