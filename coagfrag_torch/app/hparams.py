"""The settings of a run as one row of TensorBoard's table: those alone that apply to it."""

from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from coagfrag_torch.app.inputs import Settings
from coagfrag_torch.app.schema import RATE_KEYS, keys_of_mixed_type
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.readers.layout import TableFormat

_AS_ONE_TEXT = ("parameters", "priors", "conditions", "sharing", "options")
_OF_ANY_FIT = (
    "seed",
    "pool",
    "unknown",
    "priors",
    "conditions",
    "model",
    "kernel",
    "noise",
    "data",
)
_OF_SIMULATION = ("data.horizon", "data.samples", "data.irregular", "data.diameters")
_OF_THE_POWER_WEIGHT = ("solver.beta", "solver.v0")
_OF_THE_BASELINE = ("solver.initial_guess", "solver.tolerance", "solver.max_iterations")
_OF_THE_EQUATION = ("model.length", "model.diffusion", "model.drift", "kernel.loss")


def _flattened(section: Settings, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The same keys for every run: a kernel's own parameters become one text, as do the priors."""
    for name, value in section.items():
        if isinstance(value, dict) and name in _AS_ONE_TEXT:
            yield prefix + name, ", ".join(f"{key}={x}" for key, x in value.items())
        elif isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _applies(key: str, value: Any, settings: Settings, result: Result) -> bool:
    section, _, name = key.partition(".")
    has_carleman = result.carleman is not None or result.stage == "carleman"
    is_simulated = settings["data"]["source"] != "file"
    if value in (None, "", []):
        return False
    if key == "profile" or key in _OF_SIMULATION:
        return is_simulated
    if section == "data" and name in {item.name for item in fields(TableFormat)}:
        return not is_simulated
    if key.startswith("solver.refinement."):
        return result.refined
    if key in _OF_THE_BASELINE or key == "solver.method":
        return has_carleman or result.stage == "tikhonov"
    if key in _OF_THE_POWER_WEIGHT or (key == "solver.lam" and result.solver.boundary != "penalty"):
        return has_carleman and result.solver.weight == "power"
    if section == "tail":
        return has_carleman and result.solver.tail != "exterior"
    if section in ("solver", "basis", "weight", "regulariser"):
        return has_carleman
    if (
        section in ("model", "kernel")
        and name not in RATE_KEYS
        and settings["model"]["name"] != "equation"
    ):
        return key not in _OF_THE_EQUATION and value != 0
    return section in _OF_ANY_FIT


def _as_typed(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def hparams_of(settings: Settings, swept: Mapping[str, str], result: Result) -> dict[str, Any]:
    """Each column holds one type, since TensorBoard cannot sort one that mixes them.

    So a setting that may be a number or text has a column for each. `swept` are the job's values
    of what its sweep varies, which may also be a group such as `kernel`.
    """
    flat = dict(_flattened(settings))
    resolved = {
        f"solver.{x}": getattr(result.solver, x) for x in ("epsilon", "window", "linearise")
    }
    flat |= resolved | {"basis.order": result.solver.basis.order}
    row = {x: y for x, y in flat.items() if x in swept or _applies(x, y, settings, result)}
    row |= {key: _as_typed(text) for key, text in swept.items() if key not in flat}
    mixed = keys_of_mixed_type()
    columns: dict[str, Any] = {"status": result.status}
    for key, value in row.items():
        if isinstance(value, int | float) and not isinstance(value, bool):
            columns[key] = value
        elif value is not None:
            columns[f"{key} (text)" if key in mixed else key] = str(value)
    return columns
