"""f0 on nodes that are even in ln v, over a range that is read off the data."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.data.modes import separate_modes
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.summary import MeasuredCurve, measured_curves
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE, Space
from coagfrag_torch.model.equation import Model, Scales
from coagfrag_torch.model.grid import LogGrid

_FEWEST_NODES, _MOST_NODES = 56, 110
_NODES_A_WIDTH = 3  # in one standard deviation of the highest mode
# How far the grid goes past the sensors, in ln v: a factor 1.6 in diameter, or 6 on a side where
# an open class or a counter sees what the channels do not.
_MARGIN, _OPEN_MARGIN = 3 * math.log(1.6), 3 * math.log(6)
_COUNTED_BELOW = 3 * math.log(15)  # the whole mode may lie below a sizer that sees only its tail
_EMPTY, _CUT_OFF = 1e-3, 0.1  # of the peak: no particles to speak of; a distribution that goes on
_MOST_VOLUME = 0.97  # the grid holds at least this share of the volume of all scans
_WIDTHS_BELOW = 4.5  # small particles may have gone before the first reading
_LINEAR_UP_TO = 2.0  # in ln f; past it, the linearisation behind a deviation no longer holds


@dataclass(frozen=True, eq=False)
class LogSpace(Space):
    """Its fit works in the units of the data, and its band is a factor."""

    name = "log"
    takes_carleman = False
    most_scans = 24
    axis = "log"
    has_spectra = True

    @cached_property
    def grid(self) -> LogGrid:
        step = float((self.sizes[-1] / self.sizes[0]).log()) / (len(self.sizes) - 1)
        return LogGrid(float(self.sizes[0]), step, len(self.sizes))

    @property
    def finest_channel(self) -> float:
        return 1.5 * self.grid.step

    def scales(self, model: Model, observations: Observations, anchor: int) -> Scales:
        return Scales(1.0, 1.0, 1.0)

    def ends(self, values: Tensor, deviations: Tensor) -> Tensor:
        return factor_band(values, deviations)

    def moment_weights(self) -> Tensor:
        return torch.stack([self.grid.weights, self.grid.weights * self.sizes])

    @staticmethod
    def around(observations: Observations) -> "LogSpace":
        """Wide enough for every replicate, and as fine as the finest of them needs."""
        replicates = range(min(len(observations.series), 16))
        ranges = [_needed(observations.replicates([row])) for row in replicates]
        lows, highs, steps = zip(*ranges, strict=True)
        low, high = min(lows), max(highs)
        count = min(max(math.ceil((high - low) / min(steps)), _FEWEST_NODES), _MOST_NODES)
        return LogSpace(torch.linspace(low, high, count, dtype=torch.float64).exp())


def factor_band(values: Tensor, deviations: Tensor) -> Tensor:
    """[2, ...]: the 90 % interval of positive values whose logarithm is Gaussian.

    The `deviations` may have a first axis, for those downwards and upwards.
    """
    reach = BAND_QUANTILE * deviations.expand(2, *values.shape)
    down, up = (reach / values).nan_to_num(0.0)
    beyond = (reach[1] - _LINEAR_UP_TO * values).clamp(min=0)
    return torch.stack(
        [values * (-down).exp(), values * up.clamp(max=_LINEAR_UP_TO).exp() + beyond]
    )


def _filled(curves: list[MeasuredCurve]) -> tuple[float, float]:
    """The sizes that hold much volume, or particles in a scan that is not nearly empty."""
    brightest = max(float(curve.amounts.sum()) for curve in curves)
    bright = [curve for curve in curves if curve.amounts.sum() > 0.05 * brightest]
    spans = torch.cat([x.spans[x.heights > _EMPTY * x.heights.max()] for x in bright])
    tops, order = torch.cat([x.spans[:, 1] for x in bright]).sort()
    volumes = torch.cat([x.amounts * ((1 - x.weight) * x.logs).exp() for x in bright])[order]
    coarsest = tops[volumes.cumsum(0) >= _MOST_VOLUME * volumes.sum()][0]
    return float(spans.min()), float(spans.max().maximum(coarsest))


def _needed(observations: Observations) -> tuple[float, float, float]:
    """The two ends in ln v, and the step, for one replicate."""
    times, curves = measured_curves(observations)
    if not curves:
        raise InputError(
            "a logarithmic grid needs two or more bins or values at different sizes; set "
            "solver.refinement.grid=even."
        )
    first = curves[0]
    if observations.context.get("periods"):
        first = max(curves, key=lambda curve: float(curve.amounts.sum()))
    main = max(separate_modes(first), key=lambda mode: mode.height)
    smallest = min(float(curve.spans.min()) for curve in curves)
    largest = max(float(curve.spans.max()) for curve in curves)

    # A narrow aerosol leaves most of an instrument's range empty, and needs the nodes itself.
    low, high = _filled(curves)
    low = max(smallest, min(low, main.centre - 8 * main.width))
    high = min(largest, high + 2 * main.width)
    step = main.width / _NODES_A_WIDTH
    if episodes := observations.context.get("episodes"):  # growth narrows a mode
        step = min(step, max(separate_modes(curves[-1])).width / (_NODES_A_WIDTH + 1))
        low = smallest if any(until > on for on, _, until in episodes) else low
    if times[0] > 0:
        low = min(low, main.centre - _WIDTHS_BELOW * main.width)
    low, high = low - _MARGIN, high + _MARGIN

    goes_on = first.heights[[0, -1]] > _CUT_OFF * first.heights.max()
    steep_tail = first.heights.argmax() < 2
    for sensor in observations.sensors:
        if sensor.kind == "bin" and not sensor.size:
            low = min(low, math.log(sensor.upper or 1.0) - _OPEN_MARGIN - _MARGIN)
        if sensor.is_total and (goes_on[0] or steep_tail):
            reach = math.log(sensor.size) - _MARGIN if sensor.size else -math.inf
            low = min(low, reach if sensor.size else smallest - _COUNTED_BELOW)
        if sensor.is_total and goes_on[1]:
            high = max(high, math.log(sensor.upper) if sensor.upper else largest + _OPEN_MARGIN)
    return low, high, step
