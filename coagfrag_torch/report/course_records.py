"""A fitted course as plain values and arrays, and the way back."""

from dataclasses import fields, replace
from typing import Any

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.outline import Curve, Outline
from coagfrag_torch.errors import notify
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.course.course import Course
from coagfrag_torch.inverse.course.unknowns import Setting
from coagfrag_torch.inverse.ensemble.batch import Batch, under_prefix, with_prefix
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.tabulated import TabulatedCoefficient
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Rate

Header = dict[str, Any]

_OBSERVED = ("times", "series", "deviations", "repeats")
_CURVES = ("first", "last")


def settings_record(owner: Any, arrays: Batch) -> Header | None:
    """The fields of a model or a process, with tables put in `arrays`; None for a callable."""
    record = {}
    for name in (item.name for item in fields(owner)):
        value = getattr(owner, name)
        if isinstance(value, TabulatedCoefficient):
            arrays |= with_prefix(name, vars(value))
        elif isinstance(value, Model):
            if (inner := settings_record(value, arrays)) is None:
                return None
            record[name] = inner
        elif callable(value):
            return None
        else:
            record[name] = value
    return record


def restored(kind: Any, record: Header, arrays: Batch) -> Any:
    """A model or a process of this `kind`, from its `settings_record`."""
    values = dict(record)
    for item in fields(kind):
        if item.type is Model:
            values[item.name] = restored(Model, record[item.name], arrays)
        elif item.name not in record and (table := under_prefix(item.name, arrays)):
            values[item.name] = TabulatedCoefficient(**table)
    return kind(**values)


def course_record(course: Course) -> tuple[Header, Batch]:
    setting, tables = course.setting, Batch()
    observations, outline = setting.observations, dict(vars(setting.outline))
    process = settings_record(setting.process, tables)
    arrays = {"x": course.x, "covariance": course.covariance, "marks": course.marks}
    arrays |= {"sizes": setting.space.sizes} | with_prefix("process", tables)
    arrays |= {
        x: getattr(observations, x) for x in _OBSERVED if getattr(observations, x) is not None
    }
    for name in _CURVES:
        curve = outline[name]
        arrays |= with_prefix(name, {"spans": curve.spans, "heights": curve.heights})
        outline[name] = curve.weight
    header = {
        "name": type(setting.process).__name__.lower(),
        "process": process,
        "sensors": [vars(sensor) for sensor in observations.sensors],
        "context": observations.context,
        "outline": outline,
        "rates": [vars(rate) for rate in setting.rates],
        "settings": vars(setting.settings),
        "amplitudes": course.amplitudes,
        "lasting": course.lasting,
    }
    return header, arrays


def restored_course(header: Header, arrays: Batch, given: Model | Process | None) -> Course | None:
    """None if its process is not to be had. The `given` one serves where none could be stored."""
    kind = Process.known.get(header["name"])
    if kind and header["process"] is not None:
        process = restored(kind, header["process"], under_prefix("process", arrays))
    elif given is not None:
        process = as_process(given)
    else:
        notify(
            f"This result's process, {header['name']}, held a Python callable or is not imported. "
            "Pass it with load_result(path, model=...) for bands at other times than the origin."
        )
        return None
    observations = Observations(
        **{name: arrays[name] for name in _OBSERVED if name in arrays},  # type: ignore[arg-type]
        sensors=tuple(Sensor(**sensor) for sensor in header["sensors"]),
        context=header["context"],
    )
    curves = {x: Curve(**under_prefix(x, arrays), weight=header["outline"][x]) for x in _CURVES}
    rates = [Rate(**rate) for rate in header["rates"]]
    setting = Setting(
        process,
        observations,
        Outline(**header["outline"] | curves),
        LogSpace(arrays["sizes"]),
        tuple(replace(x, limits=x.limits and (x.limits[0], x.limits[1])) for x in rates),
        Refinement(**header["settings"]),
    )
    posterior = (arrays["x"], arrays["covariance"], header["amplitudes"], arrays["marks"])
    return Course(setting, *posterior, tuple(header["lasting"]))
