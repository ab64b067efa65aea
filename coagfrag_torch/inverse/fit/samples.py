"""The samples of a fit as one flat list, sensor by sensor and each in order of time."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.problem import ScaledProblem


@dataclass(frozen=True)
class Data:
    """Tensors [batch, sample].

    Attributes:
        values: zero where a realization lacks the sample.
        stated: standard deviations, NaN where none is stated.
        peaks: the size of a sample's whole series, or for a bin that of its scan.
    """

    values: Tensor
    present: Tensor
    stated: Tensor
    peaks: Tensor


class Samples(nn.Module):
    """Attributes, each by sample:

    sensor, column: its row and its column in the observations.
    member: [sample, instrument], 1 for its own instrument.
    follows: whether the sample before it is of the same sensor.
    place: for a bin, where its size lies among all bins' in log v, from 0 to 1.
    """

    sensor: Tensor
    column: Tensor
    times: Tensor
    member: Tensor
    follows: Tensor
    is_bin: Tensor
    place: Tensor
    repeats: Tensor

    def __init__(self, problem: ScaledProblem) -> None:
        super().__init__()
        observations = problem.observations
        sensors, self.instruments = observations.sensors, observations.instruments
        self.shape = observations.series.shape[1:]
        is_bin = torch.tensor([sensor.kind == "bin" for sensor in sensors])
        # With diffusion, a value or a slope at t = 0 itself says nothing that a grid resolves.
        smooth = torch.tensor([x.kind == "bin" or x.is_total for x in sensors])[:, None]
        used = smooth | (observations.times > 0) | (not problem.model.has("diffusion"))
        sensor, column = (observations.series.isfinite().any(0) & used).nonzero().T
        instrument = torch.tensor([self.instruments.index(x.instrument) for x in sensors])
        logs = torch.tensor([x.upper or 1.0 for x in sensors], dtype=torch.float64).log()
        low, high = logs[is_bin].aminmax() if is_bin.any() else logs.aminmax()
        self.has_bins = bool(is_bin.any())
        assert observations.repeats is not None
        for name, value in {
            "sensor": sensor,
            "column": column,
            "times": observations.times[column],
            "member": nn.functional.one_hot(instrument[sensor], len(self.instruments)).double(),
            "follows": sensor.diff(prepend=sensor[:1] - 1) == 0,
            "is_bin": is_bin[sensor],
            "place": ((logs - low) / (high - low).clamp(min=1e-9))[sensor] * is_bin[sensor],
            "repeats": observations.repeats[sensor, column],
        }.items():
            self.register_buffer(name, value.contiguous())

    def flat(self, series: Tensor) -> Tensor:
        """[..., sensor, time] to [..., sample]."""
        return series.flatten(-2).index_select(-1, self.sensor * self.shape[1] + self.column)

    def spread(self, values: Tensor) -> Tensor:
        """The way back, with NaN where there is no sample."""
        series = values.new_full((*values.shape[:-1], *self.shape), torch.nan)
        series[..., self.sensor, self.column] = values
        return series

    def data(self, series: Tensor, stated: Tensor) -> Data:
        values = self.flat(series)
        sizes = self.spread(values.abs()).nan_to_num(0.0)
        by_sensor = sizes.amax(-1)[:, self.sensor]
        by_scan = self.spread(values.abs() * self.is_bin).nan_to_num(0.0).amax(-2)
        bins = by_scan[:, self.column] + 0.01 * by_scan.amax(1, keepdim=True)
        peaks = torch.where(self.is_bin, bins, by_sensor + 0.01 * by_sensor.amax(1, keepdim=True))
        return Data(values.nan_to_num(0.0), values.isfinite(), self.flat(stated.to(series)), peaks)

    def by_instrument(self, values: Tensor) -> Tensor:
        """Sums [..., instrument] of values [..., sample]."""
        return values.to(self.member.dtype) @ self.member

    def by_sample(self, values: Tensor) -> Tensor:
        return values @ self.member.T

    def linked(self, present: Tensor) -> Tensor:
        """Whether a sample and the one before it are both there, and of one sensor."""
        return self.follows & present & present.roll(1, -1)
