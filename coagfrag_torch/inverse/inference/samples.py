"""The samples of a fit as one flat list, sensor by sensor and each in order of time."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.data.observations import Observations

_LEAST_PEAK = 0.01  # of the largest: a series or a scan that is nearly empty still has this size
_OF_VOLUME_PEAK = 30.0  # errors that go with a scan's peak count so many times more in its volume


@dataclass(frozen=True)
class Data:
    """Tensors [batch, sample].

    Attributes:
        values: zero where a realization lacks the sample.
        present: false there.
        stated: standard deviations, NaN where none is stated.
        peaks: the size of a sample's whole series, or for a sizer's channel that of its scan.
        scales: the same, for the errors that go with the peak. It is less for a channel whose
            particles are so large that such an error would hide much of the scan's volume.
    """

    values: Tensor
    present: Tensor
    stated: Tensor
    peaks: Tensor
    scales: Tensor


class Samples(nn.Module):
    """Attributes, each by sample:

    sensor, column: its row and its column in the observations.
    member: [sample, instrument], 1 for its own instrument.
    follows: whether the sample before it is of the same sensor.
    place: where its size lies among those of its instrument, in ln v, from 0 to 1.
    repeats: how many readings it is the mean of.
    volume: of a particle in its channel, if that counts particles; else 0.
    """

    sensor: Tensor
    column: Tensor
    times: Tensor
    member: Tensor
    follows: Tensor
    place: Tensor
    repeats: Tensor
    volume: Tensor
    rows: Tensor

    def __init__(self, observations: Observations, *, diffuses: bool = False) -> None:
        """If f `diffuses`, a value or a slope at t = 0 says nothing that a grid resolves."""
        super().__init__()
        groups, sensors = grouped(observations.sensors), observations.sensors
        self.instruments = list(groups)
        self.kinds = [group.instrument for group in groups.values()]
        self.shape = observations.series.shape[1:]
        used = observations.series.isfinite().any(0)
        rows = torch.zeros(len(groups), len(sensors), dtype=torch.bool)
        places = torch.zeros(len(sensors), dtype=torch.float64)
        volumes = torch.zeros_like(places)
        for index, (instrument, channels) in enumerate(groups.values()):
            rows[index, channels] = True
            if diffuses and not instrument.integrates:
                used[channels] &= observations.times > 0
            logs = places.new_tensor([(sensors[row].log_span or (0, 0))[1] for row in channels])
            places[channels] = (logs - logs.min()) / (logs.max() - logs.min()).clamp(min=1e-9)
            for row in channels if instrument.has_channels and not instrument.is_relative else ():
                lower, upper = sensors[row].size or 0.0, sensors[row].upper or 0.0
                volumes[row] = 0.0 if sensors[row].weight else (lower * upper) ** 0.5
        sensor, column = used.nonzero().T
        repeats = torch.ones(self.shape) if observations.repeats is None else observations.repeats
        for name, value in {
            "sensor": sensor,
            "column": column,
            "times": observations.times[column],
            "member": rows.T[sensor].double(),
            "follows": sensor.diff(prepend=sensor[:1] - 1) == 0,
            "place": places[sensor],
            "repeats": repeats[sensor, column].double(),
            "volume": volumes[sensor],
            "rows": rows,
        }.items():
            self.register_buffer(name, value.contiguous())

    def flat(self, series: Tensor) -> Tensor:
        """[..., sensor, time] to [..., sample]."""
        return series.flatten(-2).index_select(-1, self.sensor * self.shape[1] + self.column)

    def spread(self, values: Tensor, gap: float = torch.nan) -> Tensor:
        """The way back, with `gap` where there is no sample."""
        series = values.new_full((*values.shape[:-1], self.shape.numel()), gap)
        places = self.sensor * self.shape[1] + self.column
        return series.index_copy(-1, places, values).unflatten(-1, self.shape)

    def responded(self, values: Tensor, present: Tensor) -> Tensor:
        """`values` [..., sample] after the step that each instrument takes on its readings."""
        series, read = self.spread(values, 0.0), self.spread(present, False)
        for kind, rows in zip(self.kinds, self.rows, strict=True):
            series = kind.respond(series, read & rows[:, None]).where(rows[:, None], series)
        return self.flat(series)

    def data(self, series: Tensor, stated: Tensor) -> Data:
        """From `series` [batch, sensor, time], and their `stated` deviations."""
        values = self.flat(series)
        present, values = values.isfinite(), values.nan_to_num(0.0)
        for index, kind in enumerate(self.kinds):
            if kind.is_relative:  # gaps and added noise have spoilt the sums
                values = self.responded(values, present).where(self.member[:, index] > 0, values)
        sizes = self.spread(values.abs(), 0.0)
        by_sensor = sizes.amax(-1)[:, self.sensor]
        peaks = by_sensor + _LEAST_PEAK * by_sensor.amax(1, keepdim=True)
        for kind, rows, member in zip(self.kinds, self.rows, self.member.T, strict=True):
            if kind.has_channels:
                by_scan = (sizes * rows[:, None]).amax(-2)
                of_scan = by_scan[:, self.column] + _LEAST_PEAK * by_scan.amax(1, keepdim=True)
                peaks = of_scan.where(member > 0, peaks)
        by_scan = self.spread(values.abs() * self.volume, 0.0).amax(-2)
        of_volume = by_scan[:, self.column] + _LEAST_PEAK * by_scan.amax(1, keepdim=True)
        scales = peaks.minimum(_OF_VOLUME_PEAK * of_volume / self.volume)
        stated = self.flat(stated.to(series))
        return Data(values, present, stated, peaks, scales.where(self.volume > 0, peaks))

    def by_instrument(self, values: Tensor) -> Tensor:
        """Sums [..., instrument] of values [..., sample]."""
        return values.to(self.member.dtype) @ self.member

    def by_sample(self, values: Tensor) -> Tensor:
        """Values [..., instrument], handed to each of its samples."""
        return values @ self.member.T

    def linked(self, present: Tensor) -> Tensor:
        """Whether a sample and the one before it are both there, and of one sensor."""
        return self.follows & present & present.roll(1, -1)
