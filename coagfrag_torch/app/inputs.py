"""From a resolved config to the library's objects."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from coagfrag_torch.data import readers
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.synthetic import PROFILES, Sampling, Truth, simulate, simulate_as_printed
from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.model.coefficient import Definition
from coagfrag_torch.model.equation import Model
from coagfrag_torch.tables.columns import TableFormat

Settings = dict[str, Any]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".npz", ".mat")


def _names_table(value: object) -> bool:
    return isinstance(value, str) and (
        value.lower().endswith(_TABLE_SUFFIXES)
        or (len(value) < 200 and Path(value).is_file() and "." in value)
    )


def _layout(config: Settings, known: Mapping[str, object]) -> TableFormat:
    data = config["data"]
    own = {name: x for name, x in data["columns"].items() if name in known and x is not None}
    sheet = data["sheet"] if known is readers.OBSERVATION_COLUMNS else None
    return TableFormat(own, data["decimal"], data["encoding"], sheet)


def build_model(config: Settings) -> Model:
    values = config["kernel"] | config["model"]
    for name in ("coagulation", "fragmentation"):
        if _names_table(values[name]):
            values[name] = readers.read_kernel(
                values[name], _layout(config, readers.KERNEL_COLUMNS)
            )
    if _names_table(values["drift"]):
        values["drift"] = readers.read_drift(
            values["drift"], _layout(config, readers.DRIFT_COLUMNS)
        )
    return Model(**values)


def build_solver(config: Settings) -> Solver:
    refinement = Refinement(**config["solver"]["refinement"])
    return Solver(
        **config["solver"] | {"refinement": refinement}, basis=BasisSettings(**config["basis"])
    )


def build_noise(config: Settings) -> Noise:
    return Noise(**config["noise"], seed=config["seed"])


def _profile(config: Settings) -> Definition:
    profile = config["profile"]
    if _names_table(profile):
        return readers.read_profile(profile, _layout(config, readers.PROFILE_COLUMNS))
    if isinstance(profile, str) and profile.isidentifier() and profile not in (*PROFILES, "v"):
        raise InputError(
            f"profile is {profile!r}; give one of {', '.join(PROFILES)}, a formula in v, or a file."
        )
    return profile


def _measured(config: Settings, model: Model) -> tuple[Observations, Truth | None]:
    data = config["data"]
    paths = data["path"] if isinstance(data["path"], list) else [data["path"]]
    if not all(isinstance(path, str | int) for path in paths):
        raise InputError("data=file needs data.path=FILE, or data.path=[FILE,FILE] for replicates.")
    layout = _layout(config, readers.OBSERVATION_COLUMNS)
    observations = readers.read_observations([str(path) for path in paths], **vars(layout))
    if data["truth"] is None:
        return observations, None
    truth = readers.read_truth(data["truth"], _layout(config, readers.TRUTH_COLUMNS))
    if not (
        truth.values[truth.sizes <= model.length].any() and truth.sizes[-1] > model.length / 100
    ):
        raise InputError(
            f"{data['truth']} spans v = {truth.sizes[0]:.4g} to {truth.sizes[-1]:.4g}, but "
            f"model.length is {model.length:.4g}; give both in one unit."
        )
    return observations, truth


def build_data(config: Settings, model: Model) -> tuple[Observations, Truth | None]:
    """The observations before noise is added, and the truth if it is known."""
    data = config["data"]
    require_choice("data.source", data["source"], ("synthetic", "paper", "file"))
    if data["source"] == "file":
        return _measured(config, model)
    if data["path"] is not None or data["truth"] is not None:
        raise InputError("data.path and data.truth are read only with data=file; add data=file.")
    profile = _profile(config)
    sampling = Sampling(data["horizon"], data["samples"], data["irregular"])
    if data["source"] == "paper":
        return simulate_as_printed(model, profile, sampling)[:2]
    return simulate(model, profile, sampling.times(config["seed"])), Truth.sampled(model, profile)
