"""Models, processes and courses as plain values and arrays, and the way back.

Only the package's own plain classes are built from a record, and processes that are imported
already. So opening a file runs none of its content.
"""

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor

from coagfrag_torch.data.modes import Mode
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.outline import Curve, Emission, Outline
from coagfrag_torch.errors import notify
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.course.course import Course
from coagfrag_torch.inverse.course.informed import Informed
from coagfrag_torch.inverse.course.setting import Conventions, Message, Setting
from coagfrag_torch.inverse.ensemble.batch import Batch
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.spline import Spline
from coagfrag_torch.model.tabulated import TabulatedCoefficient
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.physics import Amplitude, Field, Physics
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Rate

Header = dict[str, Any]

_KINDS = {
    kind.__name__: kind
    for kind in (
        *(Amplitude, Conventions, Course, Curve, Emission, Field, LogSpace, Message, Mode, Model),
        *(Observations, Outline, Physics, Rate, Refinement, Sensor, Setting, Spline),
        *(Informed, TabulatedCoefficient),
    )
}
_MAY_HOLD_CODE = (Model, Physics, Process)


class _HoldsCodeError(Exception):
    pass


def _entries(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        return {item.name: getattr(value, item.name) for item in fields(value) if item.init}
    return dict(value._asdict())


def _encoded(value: Any, arrays: Batch, key: str) -> Any:
    if isinstance(value, Tensor):
        arrays[key] = value.detach().cpu()
        return {"array": key}
    if isinstance(value, Process) or type(value) in _KINDS.values():
        write = record_of if isinstance(value, Course | Setting) else _encoded
        entries = {x: write(item, arrays, f"{key}.{x}") for x, item in _entries(value).items()}
        tag = "process" if isinstance(value, Process) else "kind"
        return {tag: type(value).__name__, "entries": entries}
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
    except (_HoldsCodeError, AttributeError):  # the second for a process that is no dataclass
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
        kind = Process.known.get(record["process"].lower())
        return kind and kind(**entries)
    return _KINDS[record["kind"]](**entries) if "kind" in record else entries


def completed(course: Course, given: Model | Process | None) -> Course | None:
    """With the terms that could not be stored, from its own process or the `given` one."""
    setting = course.setting
    if setting.physics is not None:
        return course
    if not (process := setting.process or (given and as_process(given))):
        report_missing_process()
        return None
    physics = process.physics(setting.outline)
    return replace(course, setting=replace(setting, process=process, physics=physics))


def report_missing_process() -> None:
    notify(
        "This result's process held a Python callable, or is not imported. Pass it with "
        "load_result(path, model=...) for bands at other times than the origin."
    )
