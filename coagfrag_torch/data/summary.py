"""What the data show before any fit. Grids, first guesses and priors take their scales from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.curves import (
    MeasuredCurve,
    mean_heights,
    measured_curves,
    without_counting_noise,
)
from coagfrag_torch.data.events import Condensation, Emission, Regime, quiet_decay
from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.priors import ChamberPriors

_CLEAN_AIR = 1e-4  # of the brightest scan: what is taken to be there where nothing was counted
_MANY_SCANS, _PASSING = 8, 3.0  # what is so many times higher than in the next scans is noise
_LEAST_STEP = 0.1  # of the slowest decay
_LEAST_DECAY = 0.1  # e-foldings that a record is taken to have at least


def _lasting(curves: list[MeasuredCurve]) -> MeasuredCurve:
    """The first of these curves, without any peak that the next two do not have as well.

    A channel that counts too seldom for that gets its mean over the first tenth of the curves.
    """
    first = curves[0]
    alike = torch.stack(
        [
            mean_heights([curve], first) * first.amounts.sum() / curve.amounts.sum()
            for curve in curves[: max(3, len(curves) // 10)]
        ]
    )
    heights = first.heights.minimum(_PASSING * alike[1:3].amin(0))
    heights = heights.where(alike.amin(0) > 0, alike.mean(0))
    return replace(first, heights=heights) if heights.any() else first


def _events(
    times: Tensor, curves: list[MeasuredCurve], periods: Any, episodes: Any, changes: Any
) -> dict[str, Any]:
    """Those attributes of a summary. The arguments are as the observations' context has them."""
    busy = [(on, off) for on, off, *_ in (*periods, *episodes)]
    totals = np.array([float(curve.amounts.sum()) for curve in curves])
    spans = list(pairwise([-math.inf, *changes, math.inf]))
    decays = [quiet_decay(times, totals, busy, span) for span in spans]
    rates = [decay and decay[0] for decay in decays]
    slowest = min(filter(None, rates), default=ChamberPriors.loss_where_no_decay_is_seen[0])
    calmest = rates.index(slowest) if slowest in rates else 0
    regimes = tuple(
        Regime(*span, max(rate - slowest if rate else slowest, _LEAST_STEP * slowest))
        for index, (span, rate) in enumerate(zip(spans, rates, strict=True))
        if index != calmest
    )
    inflow = max((rate * background for rate, background in filter(None, decays)), default=0.0)
    return {
        "sustained": max(inflow / slowest / float(_lasting(curves[::-1]).amounts.sum()), 1.0),
        "emissions": tuple(Emission.of(x, times, curves, slowest) for x in periods),
        "episodes": tuple(Condensation.of(x, times, curves, slowest) for x in episodes),
        "regimes": regimes,
        "quiet_decay": slowest,
        "shows_decay": any(rates),
    }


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
        episodes: those of condensation.
        regimes: the times between steps of the loss, except that with the slowest decay.
        quiet_decay: of a record with any such events, the rate of that slowest decay.
        sustained: the level to which air from outside would bring the total at that rate, over
            the last scan's; at least 1. A cleaner keeps the total far below that level.
        shows_decay: false if particles came or grew for all of the record.
        scan_time, density: of the sizer's sweep in s and in g/cm^3, if the file states them.
        swept: the ends of that sweep in ln v, if they lie beyond the channels.
    """

    start: float = 0.0
    horizon: float = 1.0
    first_step: float = 1.0
    first: MeasuredCurve = field(default_factory=MeasuredCurve)
    last: MeasuredCurve = field(default_factory=MeasuredCurve)
    is_relative: bool = True
    has_totals: bool = False
    dimension: int = 3
    origin: float = 0.0
    temperature: float | None = None
    pressure: float | None = None
    below: float = 0.0
    emissions: tuple[Emission, ...] = ()
    brightest: tuple[MeasuredCurve, float] | None = None
    episodes: tuple[Condensation, ...] = ()
    regimes: tuple[Regime, ...] = ()
    quiet_decay: float | None = None
    shows_decay: bool = True
    scan_time: float | None = None
    density: float | None = None
    swept: Sequence[float] | None = None
    sustained: float = 1.0

    @staticmethod
    def of(observations: Observations) -> "DataSummary":
        """Of the first replicate."""
        times, curves = measured_curves(observations)
        context = dict(observations.context)
        periods, shown = context.pop("periods", ()), dict[str, Any]()
        episodes, changes = context.pop("episodes", ()), context.pop("changes", ())
        context.pop("found changes", None)
        if curves and periods:  # the air before a source is nearly empty
            curves = without_counting_noise(curves)
        if curves:
            shown = {"first": curves[0], "last": curves[-1]}
        is_relative = all(instrument_of(x).is_relative for x in observations.sensors)
        if len(curves) >= _MANY_SCANS and not is_relative:
            shown = {"first": _lasting(curves), "last": _lasting(curves[::-1])}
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
                "first": replace(
                    full, heights=mean_heights(early, full) + _CLEAN_AIR * full.heights
                ),
                "brightest": (full, float(times[fullest])),
            }
        if curves and (periods or episodes or changes):
            shown |= _events(times, curves, periods, episodes, changes)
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
    def main(self) -> MeasuredCurve:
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
        if self.quiet_decay:
            return self.quiet_decay
        fall = -math.log(self.remaining)
        start = self.brightest[1] if self.brightest else self.start
        return max(fall, _LEAST_DECAY) / ((self.horizon - start) or self.horizon)

    @property
    def volume(self) -> float:
        """Of all particles at first. Relative data are given a total volume of 1."""
        if self.is_relative:
            return 1.0
        return self.first.moment(1)

    def volume_of(self, size: float) -> float:
        """v, for a size as the data give it."""
        return math.pi / 6 * size**3 if self.dimension == 3 else size

    def size_of(self, volume: float) -> float:
        """The way back."""
        return (6 / math.pi * volume) ** (1 / 3) if self.dimension == 3 else volume
