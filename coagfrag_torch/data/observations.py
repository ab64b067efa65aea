"""The measured time series."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor, as_sensors

CHANNELS = tuple(sensor.name for sensor in BOUNDARY)
LEAST_SAMPLES = 8


def as_numbers(name: str, values: Any) -> Tensor:
    try:
        return torch.as_tensor(values, dtype=torch.float64).detach().cpu()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be an array of real numbers, with NaN in gaps.") from None


@dataclass(frozen=True, eq=False)
class Observations:
    """What sensors read, with t = 0 at the start; by default phi_L, psi_0 and psi_L.

    Attributes:
        times: [time]; irregular, repeated and unsorted times are welcome, and are sorted here.
        series: [replicate, sensor, time] or [sensor, time], with NaN where nothing was measured.
        deviations: standard deviations of the same shape, with NaN where they are unknown.
        units: labels by column name. They are shown in figures; nothing is converted.
        sensors: one for each row of `series`.
        repeats: [sensor, time], how many readings each sample is the mean of; by default one.
        context: what the file says beside its numbers; the last attributes of `DataSummary`.
    """

    times: Tensor
    series: Tensor
    deviations: Tensor | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    sensors: tuple[Sensor, ...] = BOUNDARY
    repeats: Tensor | None = None
    context: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sensors", as_sensors(self.sensors))
        times = as_numbers("times", self.times)
        if times.ndim != 1 or not len(times) or not times.isfinite().all():
            raise InputError("times must be one list of finite numbers.")
        if times.min() < 0 or times.max() == 0:
            raise InputError(
                f"times run from {times.min():.6g} to {times.max():.6g}; count them from t = 0, "
                "the moment whose density is sought, and drop earlier samples."
            )
        times, order = times.sort(stable=True)
        object.__setattr__(self, "times", times)
        shape = (len(self.sensors), len(times))
        for name in ("series", "deviations", "repeats"):
            if getattr(self, name) is None:
                continue
            values = as_numbers(name, getattr(self, name))
            if values.ndim not in (2, 3) or values.shape[-2:] != shape or not len(values):
                raise InputError(
                    f"{name} has shape {tuple(values.shape)}; give {shape}, or replicates before "
                    f"that, in the order {', '.join(self.names[:6])}."
                )
            if values.isinf().any():
                raise InputError(f"{name} holds an infinite value; put NaN in its place.")
            values = values.reshape(*[-1] * (name != "repeats"), *shape)
            object.__setattr__(self, name, values[..., order])
        if self.deviations is not None:
            if (self.deviations < 0).any() or len(self.deviations) not in (1, len(self.series)):
                raise InputError("deviations must be >= 0, and shaped like series.")
            object.__setattr__(self, "deviations", self.deviations.expand_as(self.series))

    @staticmethod
    def of(t: Any, phi_L: Any = None, psi_0: Any = None, psi_L: Any = None) -> "Observations":
        """From one array a channel; leave out a channel that was not measured.

        Args:
            t: the times.
            phi_L, psi_0, psi_L: f(L, t), and the slope of f at 0 and at L; None if not measured.
        """
        times = as_numbers("t", t)
        columns = [
            torch.full_like(times, torch.nan) if values is None else as_numbers(name, values)
            for name, values in zip(CHANNELS, (phi_L, psi_0, psi_L), strict=True)
        ]
        for name, column in zip(CHANNELS, columns, strict=True):
            if column.shape[-1:] != times.shape:
                raise InputError(f"{name} and t differ in length; give one value for each time.")
        return Observations(times, torch.stack(torch.broadcast_tensors(*columns), dim=-2))

    @staticmethod
    def measured(readings: Mapping[Sensor | str, tuple[Any, Any]]) -> "Observations":
        """From (times, values) for each sensor; every sensor may have its own times.

        Args:
            readings: for each sensor or its name, (times, values).
        """
        parts = []
        for sensor, (t, values) in zip(as_sensors(list(readings)), readings.values(), strict=True):
            series = as_numbers(sensor.name, values)[..., None, :]
            parts.append(Observations(t, series, sensors=(sensor,)))
        return Observations.combine(parts)

    @staticmethod
    def join(replicates: Sequence["Observations"]) -> "Observations":
        """One batch on the union of all times; each replicate has gaps at the others' times.

        Args:
            replicates: repeats of one experiment.
        """
        return _united(replicates, torch.cat)

    @staticmethod
    def combine(parts: Sequence["Observations"]) -> "Observations":
        """Different sensors that watched one experiment.

        Args:
            parts: the readings of different sensors in one experiment.
        """
        as_sensors([sensor for part in parts for sensor in part.sensors])
        if len({len(part.series) for part in parts}) > 1:
            raise InputError("the sensors differ in their number of replicates; give one for each.")
        return _united(parts, lambda tables: reduce(torch.fmax, tables))

    def replicates(self, rows: Sequence[int]) -> "Observations":
        """Only the replicates with these `rows`."""
        deviations = None if self.deviations is None else self.deviations[list(rows)]
        return replace(self, series=self.series[list(rows)], deviations=deviations)

    @property
    def names(self) -> list[str]:
        """Of the sensors, as they head a table."""
        return [sensor.name for sensor in self.sensors]

    @property
    def instruments(self) -> list[str]:
        return list(dict.fromkeys(sensor.instrument for sensor in self.sensors))

    @property
    def horizon(self) -> float:
        """T, the last time."""
        return float(self.times[-1])

    @property
    def peaks(self) -> Tensor:
        """The largest magnitude in each series, [replicate, sensor, 1]."""
        return self.series.nan_to_num(0.0).abs().amax(-1, keepdim=True)


def _united(parts: Sequence[Observations], merge: Callable[[list[Tensor]], Tensor]) -> Observations:
    """Each part is laid out on the union of all sensors and times, and then they are merged."""
    units: dict[str, str] = {}
    for name, unit in (item for part in parts for item in part.units.items()):
        if units.setdefault(name, unit) != unit:
            raise InputError(
                f"the files give {name} in [{units[name]}] and in [{unit}]; "
                "convert them to one unit."
            )
    sensors = list(dict.fromkeys(sensor for part in parts for sensor in part.sensors))
    # A sample is known by its time and by how often that time came before it.
    keys = [
        torch.stack([t, torch.arange(len(t)) - torch.searchsorted(t, t)], dim=1)
        for t in (part.times for part in parts)
    ]
    union, places = torch.cat(keys).unique(dim=0, return_inverse=True)
    tables = []
    for part, place in zip(parts, places.split([len(k) for k in keys]), strict=True):
        table = union.new_full((len(part.series), 2, len(sensors), len(union)), torch.nan)
        rows = torch.tensor([sensors.index(sensor) for sensor in part.sensors])[:, None]
        table[:, 0, rows, place] = part.series
        if part.deviations is not None:
            table[:, 1, rows, place] = part.deviations
        tables.append(table)
    series, deviations = merge(tables).unbind(1)
    known = deviations if deviations.isfinite().any() else None
    return Observations(union[:, 0], series, known, units, tuple(sensors), None, parts[0].context)
