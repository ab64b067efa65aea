"""What the data show before any fit. Grids, first guesses and priors take their scales from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.model.stencils import interpolate, nearest

_FAINTEST = 1e-3  # of the peak: a curve has this floor, so that its logarithm is smooth
_MOST_KNOTS, _CLOSE = 9, 0.2  # within an emission; none is closer to its ends, in scans
_LEAST_ADDED = 0.05  # of what is there after an emission
_CLEAN_AIR = 1e-4  # of the brightest scan: what is taken to be there where nothing was counted
_MANY_SCANS, _PASSING = 8, 3.0  # what is so many times higher than in the next scans is noise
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


def _mean(curves: list[Curve], like: Curve) -> Tensor:
    """The mean heights, in the classes of a curve `like` them."""
    rows = [interpolate(curve.logs, curve.heights, like.logs) for curve in curves]
    return torch.stack(rows).mean(0) if rows else torch.zeros_like(like.heights)


def _lasting(curves: list[Curve]) -> Curve:
    """The first of these neighbours, without any peak that the others do not have as well."""
    first, *others = curves
    alike = [_mean([curve], first) * first.amounts.sum() / curve.amounts.sum() for curve in others]
    heights = first.heights.minimum(_PASSING * torch.stack(alike).amin(0))
    return replace(first, heights=heights) if heights.any() else first


class Emission(NamedTuple):
    """A period with a source: `knots` in time from its begin to its end, and what it `added`."""

    knots: tuple[float, ...]
    added: Curve

    @staticmethod
    def of(period: Sequence[float], times: Tensor, curves: list[Curve]) -> "Emission":
        """From the `curves` that were measured at these `times`."""
        on, off = period
        close = _CLOSE * float(times.diff().median()) if len(times) > 1 else 0.0
        inner = times[(times > on + close) & (times < off - close)]
        if len(inner) > _MOST_KNOTS:
            inner = inner[torch.linspace(0, len(inner) - 1, _MOST_KNOTS).round().long()]
        full = curves[min(int((times < off).sum()), len(curves) - 1)]
        before = _mean(curves[: int((times <= on).sum())][-1:], full)
        heights = (full.heights - before).maximum(_LEAST_ADDED * full.heights)
        return Emission((on, *inner.tolist(), off), replace(full, heights=heights))


@dataclass(frozen=True, eq=False)
class DataSummary:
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
        below: the number that a counter found at first, beyond the sum of the sizer's channels.
        emissions: the periods with a source. `first` is then the air before them.
        brightest: of a record with emissions, the fullest scan and its time.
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
    below: float = 0.0
    emissions: tuple[Emission, ...] = ()
    brightest: tuple[Curve, float] | None = None

    @staticmethod
    def of(observations: Observations) -> "DataSummary":
        """Of the first replicate."""
        times, curves = measured_curves(observations)
        context = dict(observations.context)
        periods, shown = context.pop("periods", ()), dict[str, Any]()
        if curves:
            shown = {"first": curves[0], "last": curves[-1]}
        is_relative = all(instrument_of(x).is_relative for x in observations.sensors)
        if len(curves) >= _MANY_SCANS and not is_relative:
            shown = {"first": _lasting(curves[:3]), "last": _lasting(curves[:-4:-1])}
        for sensor, counts in zip(observations.sensors, observations.series[0], strict=True):
            is_counter = sensor.kind == "number" and counts.isfinite().any()
            if is_counter and curves and not (periods or curves[0].weight):
                read = counts.isfinite()
                counted = interpolate(observations.times[read], counts[read], times[:1])
                shown["below"] = float((counted - curves[0].amounts.sum()).nan_to_num(0.0))
        if curves and periods:
            fullest = max(range(len(curves)), key=lambda index: float(curves[index].amounts.sum()))
            full, early = curves[fullest], curves[: int((times <= periods[0][0]).sum())]
            shown |= {
                "first": replace(full, heights=_mean(early, full) + _CLEAN_AIR * full.heights),
                "emissions": tuple(Emission.of(period, times, curves) for period in periods),
                "brightest": (full, float(times[fullest])),
            }
        times = times if curves and times[-1] > 0 and not periods else observations.times
        return DataSummary(
            start=float(times[0]),
            horizon=observations.horizon,
            first_step=float(times[times > 0][0]),
            is_relative=is_relative,
            has_totals=any(x.is_total for x in observations.sensors),
            **shown,
            **context,
        )

    @property
    def main(self) -> Curve:
        """The distribution from which the record goes on: the first, or the fullest."""
        return self.brightest[0] if self.brightest else self.first

    @property
    def typical_size(self) -> float:
        """The median volume of the `main` distribution, in the data's own weighting."""
        return math.exp(self.main.median)

    @property
    def smallest(self) -> float:
        """The least volume that was measured."""
        return float(self.first.spans[0, 0].exp())

    @property
    def shift(self) -> float:
        """How far the median moves within the record, in ln v."""
        return self.last.median - self.main.median

    @property
    def remaining(self) -> float:
        """The last total over the `main` one."""
        return float(self.last.amounts.sum() / self.main.amounts.sum())

    @property
    def decay_rate(self) -> float:
        """The mean rate at which the total falls."""
        fall = -math.log(self.remaining)
        start = self.brightest[1] if self.brightest else self.start
        return max(fall, _LEAST_DECAY) / ((self.horizon - start) or self.horizon)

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
