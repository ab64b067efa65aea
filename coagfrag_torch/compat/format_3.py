"""A trajectory of format 3 holds only its unknowns. These are the laws and priors it was fitted
under.

Nothing here may follow later changes of the package, or stored results would move.
"""

import math
import re
from dataclasses import fields, replace
from typing import Any

import torch

from coagfrag_torch.compat.format_5 import with_held_wall_exponent
from coagfrag_torch.data.modes import Mode, basins_of, separate_modes, smoothed
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.summary import DataSummary, MeasuredCurve
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.batch import Batch, under_prefix
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.inverse.trajectory.setting import Conventions, Setting, clock_times
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.model.equation import COEFFICIENTS, Model
from coagfrag_torch.model.spline import Spline
from coagfrag_torch.model.tabulated import TabulatedCoefficient
from coagfrag_torch.processes.chamber import KERNEL, LOSS_LAWS, Chamber
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.processes.physics import Amplitude, Field, Physics
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.tank import Tank
from coagfrag_torch.report.records import Header, report_missing_process

_CONVENTIONS = Conventions(
    mode_spreads=(3.0, 1.5, 0.4),
    lesser_spread=None,
    straight_from=4.0,
    knots_within=12,
    knots_before=6,
    stretch=1.3,
    memory=0.7,
    noise_length=1.5,
    noise_rank=12,
    vanishing=Amplitude(0.1, 0.005, 1.0),
    channel_gain=Amplitude(0.02, 0.01, 0.3),
    scan_gain=Amplitude(0.01, 0.002, 0.2),
    background=None,
    keeps_mass=False,
)
_WANDER = Amplitude(0.2, 0.01, 1.0, 0.3)
_BLOCKS = {
    "slips": "process noise",
    "bends": "field f0",
    "kinks": "field edges of f0",
    "ripple": "channel gains",
    "waver": "scan gains",
}


def settings_of(kind: Any, record: Header, arrays: Batch) -> Any:
    """A model or a process of this `kind`, as formats 1 to 3 stored it."""
    values = dict(record)
    for item in fields(kind):
        if item.type is Model:
            values[item.name] = settings_of(Model, record[item.name], arrays)
        elif item.name not in record and (table := under_prefix(item.name, arrays)):
            values[item.name] = TabulatedCoefficient(**table)
    return kind(**values)


def with_davies_slip(model: Model) -> Model:
    """Its formulas keep the slip correction that they had."""
    texts = {name: getattr(model, name) for name in COEFFICIENTS}
    changes: dict[str, Any] = {
        name: re.sub(r"\b(slip|diffusivity|fuchs)\s*\(", r"\1_davies(", text)
        for name, text in texts.items()
        if isinstance(text, str)
    }
    return replace(model, **changes)


def _with_terms(physics: Physics, fields: list[Field], **terms: Any) -> Physics:
    curves = {field.name: Spline() for field in fields}
    equation = replace(physics.equation, curves=curves, **terms)
    return replace(
        physics, equation=equation, fields=tuple(fields), steady="", scatter=None, early_speedup=0.0
    )


def _chamber(chamber: Chamber, summary: DataSummary) -> Physics:
    held = [law for name, law in LOSS_LAWS.items() if getattr(chamber, name) is not None]
    free = [law for law in LOSS_LAWS.values() if law not in held]
    fields, source, speed = [], "0", "condensation"
    if free:
        fields.append(Field("loss_wander", "time", Amplitude(0.4, 0.05, 1.0, 0.4)))
        held.append(f"exp(loss_wander(t)) * ({' + '.join(free)})")
    if chamber.outside_air != 0:
        fields.append(Field("outside_shape", "size", Amplitude(1.0, 1.0, 1.0), 4.5, 7))
        bells = " + ".join(
            f"{height!r} * exp(-((log(v) - {centre!r}) / {width!r})**2 / 2)"
            for height, centre, width in separate_modes(summary.last)
        )
        level = f"outside_air * exp(outside_shape(v)) * ({bells}) / v**{1 + summary.last.weight}"
        source = f"{level} * ({' + '.join(LOSS_LAWS.values())})"
    if chamber.condensation is None:
        fields.append(Field("growth_wander", "time", Amplitude(0.05, 0.003, 0.15)))
        crossing = (6 / math.pi * summary.typical_size) ** (1 / 3) * 3600 / summary.horizon
        speed = f"(condensation + {crossing!r} * growth_wander(t))"
    physics = _with_terms(
        chamber.physics(summary),
        fields,
        coagulation=KERNEL,
        sink=" + ".join(held),
        source=source,
        growth=f"{speed} * pi / 2 * d**2 / 3600",
    )
    return replace(
        physics, process_noise=Amplitude(0.1, 0.02, 2.0, 0.1), noise_is_loss=True, ahead=1.0
    )


def _breaking(process: Mill | Tank, summary: DataSummary) -> Physics:
    """There was no stable size, and the process noise acted on f."""
    then = replace(process, stable_size=0.0)
    physics = (replace(then, rollover_size=math.inf) if isinstance(then, Mill) else then).physics(
        summary
    )
    physics = replace(physics, other_minima=(), rungs=())
    is_mill, fields, terms = isinstance(process, Mill), list[Field](), dict[str, Any]()
    wander = "breakage_wander" if is_mill else "breakage_rate_wander"
    selection = str(physics.equation.selection).rpartition(" * exp(")[0]
    sticks = isinstance(process, Tank) and process.merging is None
    if sticks:
        fields.append(Field("merging_wander", "time", _WANDER))
        terms["coagulation"] = str(physics.equation.coagulation).replace(
            "sticking(", "sticking_shape("
        )
    if process.breakage_rate is None and not process.selection:
        fields.append(Field(wander, "time", _WANDER))
        selection += f" * exp({wander}(t))"
    if sticks:
        fields.append(Field("sticking_shape", "size", Amplitude(0.3, 0.01, 2.0), 4.5, 7))
    if process.selection:
        terms["daughters"] = process.daughters
    physics = _with_terms(physics, fields, selection=selection, **terms)
    return replace(physics, process_noise=Amplitude(0.2, 0.005, 2.0, 0.2))


def _whole_bell(mode: Mode, curve: MeasuredCurve) -> Mode:
    """With total counts, a first mode of which only the upper flank was seen was completed."""
    logs, heights = curve.logs - curve.logs[0], smoothed(curve)
    basin = basins_of(heights)
    flank = (basin == basin[0]) & (curve.heights > 0.03 * mode.height)
    if heights[0] < 0.8 * mode.height or flank.sum() < 5:
        return mode
    weights, powers = curve.heights[flank, None].sqrt(), logs[flank, None] ** torch.arange(3)
    solved = torch.linalg.lstsq(weights * powers, weights * curve.heights[flank, None].log())
    level, slope, bend = solved.solution[:, 0].tolist()
    if bend >= 0 or (away := min(-slope / math.sqrt(-2 * bend), 2.0)) < 1.5:
        return mode
    width = away / -slope
    return Mode(math.exp(level + away**2 / 2), float(curve.logs[0]) - away * width, width)


def _fields_of_f0(summary: DataSummary, span: float, settings: Refinement) -> tuple[Field, Field]:
    modes, amplitude = separate_modes(summary.first), Amplitude(1.0, 0.3, 4.0)
    length = min(8 * max(modes, key=lambda mode: mode.height).width, 9.0)
    if summary.has_totals:
        modes[0] = _whole_bell(modes[0], summary.first)
    if settings.prior == "smooth":
        modes = [Mode(float(summary.first.heights.mean()), summary.first.median, span)]
        amplitude = Amplitude(4.0, 1.0, 20.0)
    if settings.correlation_length:
        length = settings.correlation_length * span
    return (
        Field("f0", "size", amplitude, length, 24, tuple(modes)),
        Field("edges of f0", "size", Amplitude(0.1, 0.01, 2.0), length * 1.5 / 8, 28),
    )


def _physics(process: Process, summary: DataSummary) -> Physics:
    if isinstance(process, Chamber):
        physics = _chamber(with_held_wall_exponent(process), summary)
    elif isinstance(process, Mill | Tank):
        physics = _breaking(process, summary)
    else:
        physics = process.physics(summary)
    further = physics.further and with_davies_slip(physics.further)
    return replace(physics, equation=with_davies_slip(physics.equation), further=further)


def _renamed(block: str) -> str:
    kind, space, name = block.partition(" ")
    return _BLOCKS.get(kind, kind) + space + name


def trajectory_of(
    header: Header, arrays: Batch, given: Model | Process | None, model: Model | None
) -> Trajectory | None:
    """None if its process is not to be had. The `given` one serves where none could be stored."""
    kind = Process.known.get(header["name"])
    if kind and header["process"] is not None:
        process = settings_of(kind, header["process"], under_prefix("process", arrays))
    elif given is not None:
        process = as_process(given)
    else:
        report_missing_process()
        return None
    observed = {x: arrays[x] for x in ("times", "series", "deviations", "repeats") if x in arrays}
    sensors = tuple(Sensor(**sensor) for sensor in header["sensors"])
    observations = Observations(**observed, sensors=sensors, context=header["context"])  # type: ignore[arg-type]
    curves = {
        x: MeasuredCurve(**under_prefix(x, arrays), weight=header["outline"][x])
        for x in ("first", "last")
    }
    summary, settings = DataSummary(**header["outline"] | curves), Refinement(**header["settings"])
    rates = [
        Rate(**rate | {"limits": rate["limits"] and tuple(rate["limits"])})
        for rate in header["rates"]
    ]
    physics, sizes = _physics(process, summary), arrays["sizes"]
    f0 = _fields_of_f0(summary, float((sizes[-1] / sizes[0]).log()), settings)
    setting = Setting(
        process,
        physics,
        observations,
        summary,
        LogSpace(sizes),
        tuple(rates),
        settings,
        f0[: 1 + physics.has_edges],
        process.clock(summary, clock_times(observations)),
        process.particle_density,
        _CONVENTIONS,
    )
    amplitudes = {_renamed(name): size for name, size in header["amplitudes"].items()}
    lasting = tuple(header["lasting"])
    return Trajectory(
        setting, arrays["x"], arrays["covariance"], amplitudes, arrays["marks"], lasting, model
    )
