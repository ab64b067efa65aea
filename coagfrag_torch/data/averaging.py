"""Fewer and better samples: narrow bins are merged, and close readings averaged.

The cost of a fit then hardly grows with the record, and sparse counts become nearly Gaussian.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.forward.sensors import Sensor

MOST_TIMES = 48
_MOST_TOTALS = 400


def _merged_bins(sensors: tuple[Sensor, ...], width: float) -> list[list[int]]:
    """Runs of touching bins, each about `width` wide in log v."""
    groups: list[list[int]] = []
    for index, sensor in enumerate(sensors):
        if groups and sensor.upper and sensor.size:
            first, last = sensors[groups[-1][0]], sensors[groups[-1][-1]]
            touching = last.upper is not None and math.isclose(last.upper, sensor.size)
            if (
                touching
                and sensor.instrument == last.instrument
                and sensor.upper <= (first.size or 0) * math.exp(width)
            ):
                groups[-1].append(index)
                continue
        groups.append([index])
    return groups


def _joined(sensors: tuple[Sensor, ...], group: list[int]) -> Sensor:
    first, last = sensors[group[0]], sensors[group[-1]]
    return first if first is last else first.between(first.size or 0.0, last.upper)


def _stretch_groups(times: Tensor, most: int, power: float) -> Tensor:
    if len(times) <= most:
        return torch.arange(len(times))
    share = (times - times[0]) / (times[-1] - times[0]).clamp(min=1e-300)
    return (most * share**power * (1 - 1e-9)).floor().unique(return_inverse=True)[1]


def _time_groups(times: Tensor, most: int, context: Mapping[str, Any]) -> Tensor:
    """A group for each time. None reaches across an emission's or an episode's ends, or a step.

    In a decay the early groups are the shortest, since change is fastest there.
    """
    periods, changes = context.get("periods", ()), context.get("changes", ())
    episodes = [episode[:2] for episode in context.get("episodes", ())]
    corners = sorted([*changes, *(t for period in (*periods, *episodes) for t in period)])
    if len(times) <= most or not corners:
        return _stretch_groups(times, most, 2 / 3)
    stretch = torch.searchsorted(times.new_tensor(corners), times.contiguous())
    groups, decays = torch.zeros_like(stretch), len(periods) + len(episodes) + len(changes)
    for index in stretch.unique().tolist():
        rows = stretch == index
        last, count, power = (
            float(times[rows][-1]),
            max(most // decays, most // (2 if decays < 4 else 5)),
            2 / 3,
        )
        if any(on < last <= off for on, off in episodes):  # a mode that moves has no mean
            count, power = most, 1
        elif any(on < last <= off for on, off in periods):
            count, power = most // 2, 1
        elif periods and last <= periods[0][0]:
            count, power = most // 6, 1
        groups[rows] = groups.max() + 1 + _stretch_groups(times[rows], count, power)
    return groups - 1


@dataclass(frozen=True)
class Averaging:
    """Attributes: `merge` [sensor after, before]; `blocks` of rows, their columns and groups."""

    sensors: tuple[Sensor, ...]
    times: Tensor
    merge: Tensor
    blocks: list[tuple[Tensor, Tensor, Tensor]]

    @staticmethod
    def of(observations: Observations, width: float, most_scans: int = MOST_TIMES) -> "Averaging":
        """Bins are merged to about `width` in ln v, and scans are averaged down to `most_scans`."""
        sensors, groups = observations.sensors, _merged_bins(observations.sensors, width)
        merged = tuple(_joined(sensors, group) for group in groups)
        merge = torch.zeros(len(groups), len(sensors), dtype=torch.float64)
        for row, members in zip(merge, groups, strict=True):
            row[members] = 1.0
        present, blocks, means = observations.series.isfinite().any(0), [], []
        instruments = grouped(merged)
        has_scans = any(group.instrument.has_channels for group in instruments.values())
        for name, (instrument, _) in instruments.items():
            rows = torch.tensor([sensor.instrument == name for sensor in merged])
            columns = present[merge[rows].any(0)].any(0).nonzero()[:, 0]
            times = observations.times[columns]
            # Classes that change from one sample to the next have no mean.
            same_classes = present[merge[rows].any(0)][:, columns].double().mean() > 0.5
            most = most_scans if has_scans else _MOST_TOTALS
            group = _time_groups(
                times,
                most if instrument.integrates and same_classes else len(times),
                observations.context,
            )
            means.append(group.bincount(times) / group.bincount())
            blocks.append((rows.nonzero()[:, 0], columns, group))
        if all(len(mean) == len(block[1]) for mean, block in zip(means, blocks, strict=True)):
            return Averaging(merged, observations.times, merge, [(r, c, c) for r, c, _ in blocks])
        times, order = torch.cat(means).sort(stable=True)
        places = order.argsort().split([len(mean) for mean in means])
        blocks = [(r, c, place[g]) for (r, c, g), place in zip(blocks, places, strict=True)]
        return Averaging(merged, times, merge, blocks)

    def sensors_of(self, before: tuple[Sensor, ...]) -> tuple[Sensor, ...]:
        """The merged sensors, from the same ones in other units."""
        return tuple(_joined(before, row.nonzero()[:, 0].tolist()) for row in self.merge)

    def _sums(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Of the readings in each cell, and their count. A merged bin needs all of its parts."""
        merge = self.merge.to(values.device)
        whole = merge @ values.isnan().double() == 0
        both = torch.stack([merge @ values.nan_to_num(0.0) * whole, whole.double()])
        sums = both.new_zeros(*both.shape[:-1], len(self.times))
        for rows, columns, group in self.blocks:
            readings = both[:, :, rows][..., columns]
            sums[:, :, rows] = sums[:, :, rows].index_add(-1, group.to(values.device), readings)
        return sums[0], sums[1]

    def __call__(self, series: Tensor) -> Tensor:
        """Means [batch, sensor, time], with NaN where a cell is empty."""
        same_times = all(columns is group for _, columns, group in self.blocks)
        if same_times and len(self.merge) == series.shape[-2]:
            return series
        sums, counts = self._sums(series)
        return sums / counts

    def applied(self, observations: Observations) -> Observations:
        sums, counts = self._sums(observations.series)
        repeats, deviations = counts.amax(0), observations.deviations
        if observations.repeats is not None:
            repeats = repeats * self(observations.repeats[None])[0] / self.merge.sum(1)[:, None]
        if deviations is not None:
            deviations = self._sums(deviations**2)[0].sqrt() / counts
            deviations = deviations.where(self(observations.deviations).isfinite(), torch.nan)  # type: ignore[arg-type]
        return Observations(
            self.times,
            sums / counts,
            deviations,
            sensors=self.sensors,
            repeats=repeats.nan_to_num(0.0),
            context=observations.context,
        )
