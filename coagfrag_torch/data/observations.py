"""The measured time series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError

CHANNELS = ("phi_L", "psi_0", "psi_L")
LEAST_SAMPLES = 8


def _numbers(name: str, values: Any) -> Tensor:
    try:
        return torch.as_tensor(values, dtype=torch.float64).detach().cpu()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be an array of real numbers, with NaN in gaps.") from None


@dataclass(frozen=True, eq=False)
class Observations:
    """phi_L = f(L, t), psi_0 = f_v(0, t) and psi_L = f_v(L, t), with t = 0 at the start.

    Attributes:
        times: [time]; irregular, repeated and unsorted times are welcome, and are sorted here.
        series: [replicate, 3, time] or [3, time], with NaN where nothing was measured.
        deviations: standard deviations of the same shape, with NaN where they are unknown.
        units: labels by column name. They are shown in figures; nothing is converted.
    """

    times: Tensor
    series: Tensor
    deviations: Tensor | None = None
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        times = _numbers("times", self.times)
        if times.ndim != 1 or not len(times) or not times.isfinite().all():
            raise InputError("times must be one list of finite numbers.")
        if times.min() < 0 or times.max() == 0:
            raise InputError(
                f"times run from {times.min():.6g} to {times.max():.6g}; count them from t = 0, "
                "the moment whose density is sought, and drop earlier samples."
            )
        times, order = times.sort(stable=True)
        object.__setattr__(self, "times", times)
        for name in ("series", "deviations"):
            if getattr(self, name) is None:
                continue
            values = _numbers(name, getattr(self, name))
            if values.ndim not in (2, 3) or values.shape[-2:] != (3, len(times)) or not len(values):
                raise InputError(
                    f"{name} has shape {tuple(values.shape)}; give (3, {len(times)}) or "
                    f"(replicates, 3, {len(times)}), in the order {', '.join(CHANNELS)}."
                )
            if values.isinf().any():
                raise InputError(f"{name} holds an infinite value; put NaN in its place.")
            object.__setattr__(self, name, values.reshape(-1, 3, len(times))[..., order])
        if self.deviations is not None:
            if (self.deviations < 0).any() or len(self.deviations) not in (1, len(self.series)):
                raise InputError("deviations must be >= 0, and shaped like series.")
            object.__setattr__(self, "deviations", self.deviations.expand_as(self.series))

    @staticmethod
    def of(t: Any, phi_L: Any = None, psi_0: Any = None, psi_L: Any = None) -> "Observations":
        """From one array a channel; leave out a channel that was not measured."""
        times = _numbers("t", t)
        columns = [
            torch.full_like(times, torch.nan) if values is None else _numbers(name, values)
            for name, values in zip(CHANNELS, (phi_L, psi_0, psi_L), strict=True)
        ]
        for name, column in zip(CHANNELS, columns, strict=True):
            if column.shape[-1:] != times.shape:
                raise InputError(f"{name} and t differ in length; give one value for each time.")
        return Observations(times, torch.stack(torch.broadcast_tensors(*columns), dim=-2))

    @staticmethod
    def join(replicates: Sequence["Observations"]) -> "Observations":
        """One batch on the union of all times; each replicate has gaps at the others' times."""
        units: dict[str, str] = {}
        for replicate in replicates:
            for name, unit in replicate.units.items():
                if units.setdefault(name, unit) != unit:
                    raise InputError(
                        f"the replicates give {name} in [{units[name]}] and in [{unit}]; "
                        "convert them to one unit."
                    )
        # A sample is known by its time and by how often that time came before it.
        keys = [
            torch.stack([t, torch.arange(len(t)) - torch.searchsorted(t, t)], dim=1)
            for t in (replicate.times for replicate in replicates)
        ]
        union, places = torch.cat(keys).unique(dim=0, return_inverse=True)
        tables = []
        for replicate, place in zip(replicates, places.split([len(k) for k in keys]), strict=True):
            table = union.new_full((2, len(replicate.series), 3, len(union)), torch.nan)
            table[0][..., place] = replicate.series
            if replicate.deviations is not None:
                table[1][..., place] = replicate.deviations
            tables.append(table)
        series, deviations = torch.cat(tables, dim=1)
        known = deviations if deviations.isfinite().any() else None
        return Observations(union[:, 0], series, known, units)

    @property
    def horizon(self) -> float:
        """T, the last time."""
        return float(self.times[-1])

    @property
    def peaks(self) -> Tensor:
        """The largest magnitude in each series, [replicate, 3, 1]."""
        return self.series.nan_to_num(0.0).abs().amax(-1, keepdim=True)
