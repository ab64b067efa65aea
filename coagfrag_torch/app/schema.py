"""The typed schema of the Hydra config. Its defaults come from the library's own dataclasses."""

import re
from dataclasses import asdict, dataclass, field, fields, is_dataclass, make_dataclass
from typing import Any

from hydra.core.config_store import ConfigStore
from torch import Tensor

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.decisions.circuit import Classifier
from coagfrag_torch.errors import InputError, suggestion
from coagfrag_torch.inverse.holdout import HIDDEN_SHARE
from coagfrag_torch.inverse.settings import BasisSettings, Refinement, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.breaking import SIZE_SETTINGS, TIME_SETTINGS
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.processes.tank import Tank
from coagfrag_torch.readers import profiles, series, spectra
from coagfrag_torch.readers.layout import TableFormat
from coagfrag_torch.simulation import Sampling

_PLAIN_TYPES = (bool, int, float, str, int | None, float | None, str | None)
_SCHEMA_TYPES: dict[Any, Any] = {kind: kind for kind in _PLAIN_TYPES} | {float | Tensor: float}
_COLUMN_NAMES = (
    series.OBSERVATION_COLUMNS
    | spectra.TOTALS_COLUMNS
    | profiles.PROFILE_COLUMNS
    | profiles.DRIFT_COLUMNS
    | profiles.KERNEL_COLUMNS
)
_TERMS = ("length", "diffusion", "drift", "sink", "source", "growth")
_IN_OTHER_SECTIONS = ("basis", "refinement", "weight", "regulariser", "tail_rate", "tail_cut")
_BREAKAGE = ("selection", "daughters", "parameters")
_NOT_ONLY_NUMBERS = ("shear_rate", "emission", "changes", *SIZE_SETTINGS, *TIME_SETTINGS)
RATE_KEYS = tuple(
    dict.fromkeys(
        item.name
        for process in (Chamber, Mill, Tank)
        for item in fields(process)
        if item.name not in (*_TERMS, *_BREAKAGE, "pivots")
    )
)
"""The settings of the processes. Each is null unless given, which leaves its default."""


def _entries(source: type, *names: str, without: tuple[str, ...] = ()) -> list[Any]:
    """Fields of a frozen library dataclass. Unions are left to the library to check."""
    return [
        (item.name, _SCHEMA_TYPES.get(item.type, Any), field(default=item.default))
        for item in fields(source)
        if item.name in names or (not names and item.name not in without)
    ]


def _section(name: str, *entries: Any) -> Any:
    # Launchers pickle the config, which finds its classes by module and name.
    section = make_dataclass(name, entries)
    section.__module__ = __name__
    return section


ModelConfig = _section(
    "ModelConfig",
    ("name", str, "equation"),
    *_entries(Model, *_TERMS),
    *((name, Any if name in _NOT_ONLY_NUMBERS else float | None, None) for name in RATE_KEYS),
    ("calibration", str | None, None),
    ("options", dict[str, Any], field(default_factory=dict)),
)
KernelConfig = _section(
    "KernelConfig",
    *_entries(Model, "coagulation", "fragmentation", "loss", "selection"),
    ("daughters", str | None, None),
    ("parameters", dict[str, float], field(default_factory=dict)),
)
BasisConfig = _section("BasisConfig", *_entries(BasisSettings))
RefinementConfig = _section("RefinementConfig", *_entries(Refinement))
SolverConfig = _section(
    "SolverConfig",
    *_entries(Solver, without=_IN_OTHER_SECTIONS),
    ("refinement", RefinementConfig, field(default_factory=RefinementConfig)),
)
WeightConfig = _section("WeightConfig", ("name", str, Solver.weight))
RegulariserConfig = _section("RegulariserConfig", ("name", str, Solver.regulariser))
TailConfig = _section(
    "TailConfig",
    ("name", str | None, None),
    ("rate", float, Solver.tail_rate),
    ("cut", float | None, None),
)
NoiseConfig = _section("NoiseConfig", *_entries(Noise, without=("seed",)))
DataConfig = _section(
    "DataConfig",
    ("source", str, "synthetic"),
    ("path", Any, None),
    ("truth", str | None, None),
    ("totals", str | None, None),
    ("totals_sizes", Any, None),
    ("times", Any, None),
    ("sizes", Any, None),
    ("origin", Any, None),
    ("drop_spikes", bool, True),
    ("sensors", list[str] | None, None),
    ("diameters", Any, None),
    *_entries(Sampling),
    *_entries(TableFormat, without=("columns",)),
    ("columns", dict[str, Any], field(default_factory=lambda: dict.fromkeys(_COLUMN_NAMES))),
)


@dataclass
class EnsembleConfig:
    chunk: int | None = None
    parts: int = 1
    part: int = 0
    resume: str | None = None


@dataclass
class ForecastConfig:
    """Any other percentile is a target too, as in +forecast.p95."""

    times: Any = None
    d10: Any = None
    d50: Any = None
    d90: Any = None
    p80: Any = None


@dataclass
class StudyConfig:
    quick: bool = False
    only: list[str] | None = None
    folder: str | None = None


@dataclass
class CheckConfig:
    hide: list[str] | None = None
    share: float = HIDDEN_SHARE


@dataclass
class PlanConfig:
    fit: str | None = None
    quantity: str | None = None
    at: Any = None
    times: list[Any] | None = None
    sensors: list[str] | None = None
    conditions: list[Any] | None = None


@dataclass
class CircuitConfig:
    fit: str | None = None
    residence_time: Any = None
    mixers: int = 1
    cut_size: Any = None
    sharpness: float = Classifier.sharpness
    bypass: float = Classifier.bypass
    sieves: list[Any] | None = None


@dataclass
class SettingForConfig:
    fit: str | None = None
    name: str | None = None
    target: list[Any] | None = None
    time: Any = None


Config = _section(
    "Config",
    ("task", str, "reconstruct"),
    ("profile", Any, "sine"),
    ("seed", int, Noise.seed),
    ("device", str, "auto"),
    ("threads", int | None, None),
    ("pool", bool, True),
    ("unknown", list[str], field(default_factory=list)),
    ("priors", dict[str, Any], field(default_factory=dict)),
    ("conditions", dict[str, Any], field(default_factory=dict)),
    ("sharing", dict[str, Any], field(default_factory=dict)),
    ("figures", list[str], field(default_factory=list)),
    ("forecast", dict[str, Any], field(default_factory=lambda: asdict(ForecastConfig()))),
    ("objective", str, "auto"),
    ("plot", list[str], field(default_factory=list)),
    *(
        (name, section, field(default_factory=section))
        for name, section in {
            "model": ModelConfig,
            "kernel": KernelConfig,
            "data": DataConfig,
            "noise": NoiseConfig,
            "basis": BasisConfig,
            "solver": SolverConfig,
            "weight": WeightConfig,
            "regulariser": RegulariserConfig,
            "tail": TailConfig,
            "ensemble": EnsembleConfig,
            "check": CheckConfig,
            "study": StudyConfig,
            "plan": PlanConfig,
            "circuit": CircuitConfig,
            "setting_for": SettingForConfig,
        }.items()
    ),
)


def all_keys(section: dict[str, Any] | None = None, prefix: str = "") -> list[str]:
    """Every setting, as it is typed."""
    keys = []
    for name, value in (asdict(Config()) if section is None else section).items():
        keys += all_keys(value, f"{prefix}{name}.") if isinstance(value, dict) else [prefix + name]
    return keys


def keys_of_mixed_type(section: Any = Config, prefix: str = "") -> set[str]:
    """The settings that the schema gives no one type, such as a number or a formula."""
    keys = set()
    for item in fields(section):
        if is_dataclass(item.type):
            keys |= keys_of_mixed_type(item.type, f"{prefix}{item.name}.")
        elif item.type is Any:
            keys.add(prefix + item.name)
    return keys


def complete(settings: dict[str, Any], removed: bool, schema: Any = None, prefix: str = "") -> None:
    """Give a config that an earlier release stored the keys that it lacks.

    Hydra lets +key and ~key past the schema. A key that nothing reads would mislead, so those are
    refused; `removed` says whether there was a ~key.
    """
    schema = asdict(Config()) if schema is None else schema
    for key in sorted(settings.keys() ^ schema.keys()):
        if key in settings and prefix == "forecast." and re.fullmatch(r"[dpDP]\d+", key):
            continue
        if key in settings or removed:
            fault = "is no setting" if key in settings else "cannot be removed"
            hint = suggestion(prefix + key, all_keys()) if key in settings else ""
            raise InputError(f"{prefix}{key} {fault}; coagfrag --help lists the settings.{hint}")
        settings[key] = schema[key]
    for key, section in schema.items():
        if isinstance(section, dict) and section:
            complete(settings[key], removed, section, f"{prefix}{key}.")


def register_schema() -> None:
    ConfigStore.instance().store("schema", Config)
