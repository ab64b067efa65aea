"""Measured distributions, as amounts per unit of ln v."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.model.stencils import interpolate, nearest

_FEW_COUNTS = 2000
_FAINTEST = 1e-3  # of the peak: a curve has this floor, so that its logarithm is smooth


@dataclass(frozen=True, eq=False)
class MeasuredCurve:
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

    def moment(self, power: float) -> float:
        """The sum of v to this `power` over the particles."""
        return float(self.amounts @ ((power - self.weight) * self.logs).exp())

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


def measured_curves(observations: Observations) -> tuple[Tensor, list[MeasuredCurve]]:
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
            curves.append(MeasuredCurve(spans[read], heights[read, column], weight))
    return observations.times[times], curves


def _held(times: Tensor, heights: Tensor) -> Tensor:
    """Each gap in `heights` [sensor, time] takes the sensor's nearest reading."""
    filled = heights.clone()
    for row in filled:
        read = ~row.isnan()
        if read.any() and not read.all():
            row[:] = row[read][nearest(times[read], times)]
    return filled


def mean_heights(curves: list[MeasuredCurve], like: MeasuredCurve) -> Tensor:
    """The mean heights, in the classes of a curve `like` them."""
    rows = [interpolate(curve.logs, curve.heights, like.logs) for curve in curves]
    return torch.stack(rows).mean(0) if rows else torch.zeros_like(like.heights)


def without_counting_noise(curves: list[MeasuredCurve]) -> list[MeasuredCurve]:
    """Single counts would pass for modes. So few are smoothed, by Silverman's rule for a kernel."""
    fullest = max(curves, key=lambda curve: float(curve.amounts.sum()))
    shares = fullest.amounts / fullest.amounts.sum()
    width = float(shares @ (fullest.logs - shares @ fullest.logs) ** 2) ** 0.5
    smooth = []
    for curve in curves:
        filled = (curve.amounts > 0).nonzero()[:, 0]
        counts = float(curve.amounts.sum() / curve.amounts[filled].min())
        has_gaps = len(filled) < filled[-1] - filled[0] + 1 or (counts < 3 and not curve.weight)
        if has_gaps and counts < _FEW_COUNTS and width:
            apart = (curve.logs[:, None] - curve.logs) / (1.06 * width * counts**-0.2)
            bells = torch.exp(-(apart**2) / 2)
            curve = replace(curve, heights=bells @ curve.heights / bells.sum(1))
        smooth.append(curve)
    return smooth
