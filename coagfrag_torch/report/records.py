"""Models, processes and trajectories as plain values and arrays, and the way back.

Only the package's own plain classes are built from a record, and processes that are imported
already. So opening a file runs none of its content.
"""

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from torch import Tensor

from coagfrag_torch.errors import notify
from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.physics import Physics
from coagfrag_torch.processes.process import Process
from coagfrag_torch.report.stored_names import KIND_NAMED, KIND_OF, RETIRED

Header = dict[str, Any]

_MAY_HOLD_CODE = (Model, Physics, Process)


class _HoldsCodeError(Exception):
    pass


def _encoded(value: Any, arrays: Batch, key: str) -> Any:
    if isinstance(value, Tensor):
        arrays[key] = value.detach().cpu()
        return {"array": key}
    if isinstance(value, Process):
        settings = {item.name: getattr(value, item.name) for item in fields(value) if item.init}  # type: ignore[arg-type]
        return {"process": value.registered_name(), **_encoded(settings, arrays, key)}
    if kind := KIND_OF.get(type(value)):
        write = record_of if isinstance(value, Trajectory | Setting) else _encoded
        entries = {
            name: write(getattr(value, attribute), arrays, f"{key}.{name}")
            for name, attribute in kind.attributes.items()
        }
        return {"kind": kind.name, "entries": entries}
    if isinstance(value, Mapping):
        return {"entries": {x: _encoded(item, arrays, f"{key}.{x}") for x, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encoded(item, arrays, f"{key}.{index}") for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": repr(value)}
    if value is None or isinstance(value, str | int | float) or hasattr(value, "item"):
        return value
    raise _HoldsCodeError


def record_of(value: Any, arrays: Batch, key: str) -> Any:
    """Tensors go into `arrays`, under names that begin with `key`. None for what holds code."""
    try:
        return _encoded(value, arrays, key)
    except (_HoldsCodeError, TypeError):  # the second for a process that is no dataclass
        if not isinstance(value, _MAY_HOLD_CODE):
            raise
        return None


def restored(record: Any, arrays: Batch) -> Any:
    """From its `record_of`. A process that is not imported becomes None."""
    if isinstance(record, list):
        return tuple(restored(item, arrays) for item in record)
    if not isinstance(record, dict):
        return record
    if "array" in record:
        return arrays[record["array"]]
    if "number" in record:
        return float(record["number"])
    entries = {name: restored(item, arrays) for name, item in record["entries"].items()}
    if "process" in record:
        process = Process.known.get(record["process"])
        return process and process(**entries)
    if "kind" not in record:
        return entries
    kind = KIND_NAMED[record["kind"]]
    kept = {name: value for name, value in entries.items() if (kind.name, name) not in RETIRED}
    return kind.built(**{kind.attributes[name]: value for name, value in kept.items()})


def completed(trajectory: Trajectory, given: Model | Process | None) -> Trajectory | None:
    """With the terms that could not be stored, from its own process or the `given` one."""
    setting = trajectory.setting
    if setting.physics is not None:
        return trajectory
    if not (process := setting.process or (given and as_process(given))):
        report_missing_process()
        return None
    physics = process.physics(setting.summary)
    return replace(trajectory, setting=replace(setting, process=process, physics=physics))


def report_missing_process() -> None:
    notify(
        "This result's process held a Python callable, or is not imported. Pass it with "
        "load_result(path, model=...) for bands at other times than the origin."
    )
