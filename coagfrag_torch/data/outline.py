"""What the data show before any fit. Grids, first guesses and priors take their scales from it."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.model.stencils import interpolate, nearest

_FAINTEST = 1e-3  # of the peak: a curve has this floor, so that its logarithm is smooth
_LEAST_DECAY = 0.1  # e-foldings that a record is taken to have at least


@dataclass(frozen=True, eq=False)
class Curve:
    """One measured distribution.

    Attributes:
        spans: [class, 2], the edges in ln v, in order of size.
        heights: [class], the amount per unit of ln v.
        weight: the power of v in that amount: 0 for numbers, 1 for volumes.
    """

    spans: Tensor = field(default_factory=lambda: torch.tensor([[0.0, 1.0], [1.0, 2.0]]).double())
    heights: Tensor = field(default_factory=lambda: torch.ones(2).double())
    weight: int = 0

    @property
    def logs(self) -> Tensor:
        return self.spans.mean(1)

    @property
    def amounts(self) -> Tensor:
        return self.heights * self.spans.diff()[:, 0]

    @property
    def median(self) -> float:
        """In ln v."""
        below = (self.amounts + 1e-9 * self.amounts.max()).cumsum(0)
        edges = torch.cat([self.spans[:1, 0], self.spans[:, 1]])
        return float(interpolate(torch.cat([0 * below[:1], below]), edges, below[-1:] / 2))

    def heights_at(self, logs: Tensor) -> Tensor:
        """Positive everywhere, and fading outside the sizes measured."""
        floor = _FAINTEST * self.heights.max()
        outside = logs - logs.clamp(self.logs[0], self.logs[-1])
        inside = interpolate(self.logs, (self.heights + floor).log(), logs)
        return (inside - outside**2 / 3).exp()

    def density_at(self, sizes: Tensor) -> Tensor:
        """The same as f = dN/dv."""
        return self.heights_at(sizes.log()) / sizes ** (1 + self.weight)


def measured_curves(observations: Observations) -> tuple[Tensor, list[Curve]]:
    """The times at which two sizes or more were read in the first replicate, and those curves.

    Where instruments are read at different times, each holds its nearest reading.
    """
    rows = [row for row, sensor in enumerate(observations.sensors) if sensor.log_span]
    if len(rows) < 2:
        return observations.times[:0], []
    sensors, series = [observations.sensors[row] for row in rows], observations.series[0, rows]
    weight = sensors[0].weight
    spans = torch.tensor([sensor.log_span for sensor in sensors], dtype=torch.float64)
    centres, widths = spans.mean(1), spans.diff()[:, 0]
    # A value of f has no width of its own, and is given that of a typical gap between sensors.
    points = widths == 0
    gap = (centres.max() - centres.min()) / (len(centres) - 1)
    spans[points] += gap * spans.new_tensor([-0.5, 0.5])
    heights = series * torch.where(points, centres.exp(), 1 / widths)[:, None]
    powers = centres.new_tensor([weight - sensor.weight for sensor in sensors])
    heights = (heights * (powers * centres).exp()[:, None]).clamp(min=0)
    if not instrument_of(sensors[0]).is_relative:
        heights = _held(observations.times, heights)
    order, times, curves = centres.argsort(), [], []
    for column in series.isfinite().any(0).nonzero()[:, 0].tolist():
        read = order[heights[order, column].isfinite()]
        if len(read) > 1 and heights[read, column].any():
            times.append(column)
            curves.append(Curve(spans[read], heights[read, column], weight))
    return observations.times[times], curves


def _held(times: Tensor, heights: Tensor) -> Tensor:
    """Each gap in `heights` [sensor, time] takes the sensor's nearest reading."""
    filled = heights.clone()
    for row in filled:
        read = ~row.isnan()
        if read.any() and not read.all():
            row[:] = row[read][nearest(times[read], times)]
    return filled


@dataclass(frozen=True, eq=False)
class Outline:
    """The defaults stand for no data at all, as in a simulation.

    Attributes:
        start, horizon: the times of the first and the last distribution measured.
        first_step: the first of those times that is after the origin.
        first, last: those two distributions.
        is_relative: whether the data give only the shape of each.
        has_totals: whether a counter goes with them.
        dimension: the power of the size that adds up: 3 for diameters, 1 for lengths of chains.
        origin: the moment t = 0, on the clock of the data's file.
        temperature, pressure: in K and kPa, if the file states them.
    """

    start: float = 0.0
    horizon: float = 1.0
    first_step: float = 1.0
    first: Curve = field(default_factory=Curve)
    last: Curve = field(default_factory=Curve)
    is_relative: bool = True
    has_totals: bool = False
    dimension: int = 3
    origin: float = 0.0
    temperature: float | None = None
    pressure: float | None = None

    @staticmethod
    def of(observations: Observations) -> "Outline":
        """Of the first replicate."""
        times, curves = measured_curves(observations)
        ends = {"first": curves[0], "last": curves[-1]} if curves else {}
        times = times if curves and times[-1] > 0 else observations.times
        return Outline(
            start=float(times[0]),
            horizon=observations.horizon,
            first_step=float(times[times > 0][0]),
            is_relative=all(instrument_of(x).is_relative for x in observations.sensors),
            has_totals=any(x.is_total for x in observations.sensors),
            **ends,  # type: ignore[arg-type]
            **observations.context,
        )

    @property
    def typical_size(self) -> float:
        """The median volume of the first distribution, in the data's own weighting."""
        return math.exp(self.first.median)

    @property
    def smallest(self) -> float:
        """The least volume that was measured."""
        return float(self.first.spans[0, 0].exp())

    @property
    def shift(self) -> float:
        """How far the median moves within the record, in ln v."""
        return self.last.median - self.first.median

    @property
    def decay_rate(self) -> float:
        """The mean rate at which the total falls."""
        fall = math.log(float(self.first.amounts.sum() / self.last.amounts.sum()))
        return max(fall, _LEAST_DECAY) / ((self.horizon - self.start) or self.horizon)

    @property
    def volume(self) -> float:
        """Of all particles at first. Relative data are given a total volume of 1."""
        if self.is_relative:
            return 1.0
        return float(self.first.amounts @ ((1 - self.first.weight) * self.first.logs).exp())

    def volume_of(self, size: float) -> float:
        """v, for a size as the data give it."""
        return math.pi / 6 * size**3 if self.dimension == 3 else size

    def size_of(self, volume: float) -> float:
        """The way back."""
        return (6 / math.pi * volume) ** (1 / 3) if self.dimension == 3 else volume
