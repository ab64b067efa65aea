"""From a resolved config to the library's model, solver and noise."""

from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.readers import profiles
from coagfrag_torch.readers.layout import TableFormat

Settings = dict[str, Any]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npz", ".mat")


def names_table(value: object) -> bool:
    return isinstance(value, str) and (
        value.lower().endswith(_TABLE_SUFFIXES)
        or (len(value) < 200 and Path(value).is_file() and "." in value)
    )


def table_format(config: Settings, known: Collection[str], *, main: bool = False) -> TableFormat:
    """For a table with the `known` columns. Only the `main` one, data.path, takes data.sheet."""
    data = config["data"]
    own = {name: x for name, x in data["columns"].items() if name in known and x is not None}
    stated: Settings = {item.name: data[item.name] for item in fields(TableFormat)}
    stated |= {"columns": own, "sheet": data["sheet"] if main else None}
    return TableFormat(**stated)


def _only(kind: type, values: Settings, neutral: Settings, remedy: str) -> Settings:
    """The settings that `kind` takes. Any other must be at its `neutral` value."""
    names = {item.name for item in fields(kind)}
    for name in sorted(values.keys() - names):
        if values[name] != neutral[name]:
            section = "kernel" if name in ("coagulation", "fragmentation", "loss") else "model"
            raise InputError(f"{section}.{name} would be ignored; {remedy}.")
    return {name: x for name, x in values.items() if name in names and x is not None}


def build_model(config: Settings) -> Model | Chamber:
    values = config["kernel"] | config["model"]
    require_choice("model.name", values["name"], ("equation", "chamber"))
    if values.pop("name") == "chamber":
        absent = dict.fromkeys(("coagulation", "fragmentation", "drift", "diffusion"), 0)
        neutral = absent | {"length": Model.length, "loss": Model.loss}
        return Chamber(
            **_only(
                Chamber, values, neutral, "model=chamber has its own kernel and sizes, so drop it"
            )
        )
    for name in ("coagulation", "fragmentation"):
        if names_table(values[name]):
            layout = table_format(config, profiles.KERNEL_COLUMNS)
            values[name] = profiles.read_kernel(values[name], layout)
    for name in ("drift", "growth"):
        if names_table(values[name]):
            layout = table_format(config, profiles.DRIFT_COLUMNS)
            values[name] = profiles.read_drift(values[name], layout)
    kernels = {name: values[name] for name in ("coagulation", "fragmentation")}
    return Model(**_only(Model, values, vars(Chamber()), "add model=chamber") | kernels)


def build_solver(config: Settings) -> Solver:
    refinement = Refinement(**config["solver"]["refinement"])
    return Solver(
        **config["solver"] | {"refinement": refinement}, basis=BasisSettings(**config["basis"])
    )


def build_noise(config: Settings) -> Noise:
    return Noise(**config["noise"], seed=config["seed"])
