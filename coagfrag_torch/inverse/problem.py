"""The inverse problem in the solver's units, checked once on the way in."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.data.averaging import Averaging
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import CHANNELS, LEAST_SAMPLES, Observations
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.forward.sensors import BOUNDARY, sensor_units
from coagfrag_torch.inverse.size_range import log_grid_for
from coagfrag_torch.model.equation import Model, Scales
from coagfrag_torch.model.grid import LogGrid

_SHORTEST, _LATEST_START = 0.02, 0.02


@dataclass(frozen=True)
class ScaledProblem:
    """L = 2, T = 0.5, and the largest observation 1. On a logarithmic grid, L is a typical size.

    Attributes:
        given: the model in the user's units.
        raw: the observations before averaging, to which noise is added.
        observations: what the solvers fit.
        grid: f0's grid if it is logarithmic; None stands for even nodes on [0, L].
        channels: the boundary series that have enough samples in every replicate.
        anchor: the realization on which every stage is set up.
    """

    given: Model
    raw: Observations
    averaging: Averaging
    observations: Observations
    noise: Noise
    scales: Scales
    grid: LogGrid | None
    channels: list[int]
    anchor: int = 0

    @staticmethod
    def of(
        model: Model, observations: Observations, noise: Noise, grid: str = "auto", anchor: int = 0
    ) -> "ScaledProblem":
        sensors = observations.sensors
        counts = torch.tensor([[sensor.kind == "bin"] for sensor in sensors])
        silent = observations.peaks == 0
        if silent.all(1).any():
            raise InputError("the observations are all zero or missing; check the data's columns.")
        series = observations.series.masked_fill(silent & ~counts, torch.nan)
        observations = replace(observations, series=series)
        channels = _usable_channels(observations)
        own = log_grid_for(model, observations.replicates([anchor]), grid, bool(channels))
        length = model.length if own is None else math.sqrt(own.smallest * own.reach)
        unit = Scales.of(length, observations.horizon, 1.0)
        peak = float((observations.peaks[anchor] / sensor_units(sensors, unit)).max())
        scales = replace(unit, density=peak)
        units, deviations = sensor_units(sensors, scales), observations.deviations
        raw = Observations(
            observations.times / scales.time,
            series / units,
            None if deviations is None else deviations / units,
            sensors=tuple(
                (sensor.at_length(model.length) if own else sensor).scaled(scales)
                for sensor in sensors
            ),
            repeats=observations.repeats,
        )
        averaging = Averaging.of(raw, 0.0 if own is None else 1.5 * own.step)
        own = own and replace(own, smallest=own.smallest / scales.size)
        return ScaledProblem(
            model, raw, averaging, averaging.applied(raw), noise, scales, own, channels, anchor
        )

    @cached_property
    def model(self) -> Model:
        return self.given.scaled(self.scales)

    @property
    def count(self) -> int:
        return self.noise.realizations * len(self.observations.series)

    def series(self, start: int, stop: int) -> Tensor:
        return self.averaging(self.noise.draw(self.raw, start, stop))

    @property
    def first(self) -> Tensor:
        return self.series(self.anchor, self.anchor + 1)

    @property
    def stated(self) -> Tensor | None:
        """Stated standard deviations; with noise added on top of the data they no longer hold."""
        return None if self.noise.level or self.noise.additive else self.observations.deviations

    def deviations(self, numbers: Tensor) -> Tensor:
        """For these realizations, with NaN where none is stated."""
        stated = self.stated
        if stated is None:
            stated = torch.full_like(self.observations.series[:1], torch.nan)
        return stated[numbers % len(stated)]

    def boundary(self, series: Tensor) -> Tensor:
        """The boundary series in use, [..., channel, time], of series [..., sensor, time]."""
        names = self.observations.names
        return series[..., [names.index(CHANNELS[channel]) for channel in self.channels], :]

    def check_rates(self) -> None:
        """Rates in the wrong units would otherwise end, slowly, in an overflow."""
        if self.grid is None:
            return
        middle, model = self.grid.sizes[len(self.grid) // 2, None], self.model
        events = {
            "fragmentation": model.fragmentation_kernel(middle, middle) * middle,
            "coagulation": model.coagulation_kernel(middle, middle) * self.first.nansum(1).max(),
        }
        for name, count in events.items():
            if count.max() > 1e6:
                raise InputError(
                    f"kernel.{name} gives each particle about {count.max():.0e} events in the time "
                    "observed. For a sizer's scans use model=chamber, or give rates for volumes "
                    "in nm^3, times in s and numbers per cm^3."
                )

    def check_time_span(self) -> None:
        """Boundary series see f0 through diffusion alone."""
        model, horizon = self.given, self.observations.horizon * self.scales.time
        span, times = model.diffusion_number(horizon), self.observations.times * self.scales.time
        if not span:
            raise InputError(
                "model.diffusion is 0, but boundary series see f0 through it alone; give D > 0, "
                "or add sensors that read inside (0, L)."
            )
        crossing = horizon / span
        start = float(times[times > 0][0]) / crossing
        numbers = f"D T / L^2 = {span:.3g} (T = {horizon:.4g}, L^2 / D = {crossing:.4g})"
        if not 1e-5 <= span <= 1e4:
            raise InputError(
                f"{numbers}, where about 0.1 is needed to see f0; give t, model.length and "
                "model.diffusion in one system of units."
            )
        if span < _SHORTEST:
            notify(
                f"The record is too short for diffusion to cross L: {numbers}. Sizes far from 0 "
                f"and from L are barely seen; measure until about t = {0.1 * crossing:.3g}."
            )
        if start > _LATEST_START:
            notify(
                f"The first sample is late: D t / L^2 = {start:.3g}, and diffusion has erased the "
                f"detail of f0. Start measuring before t = {0.002 * crossing:.3g}."
            )


def _usable_channels(observations: Observations) -> list[int]:
    patterns = observations.series.isfinite().unique(dim=0)
    fewest = {
        sensor: min(len(observations.times[pattern[row]].unique()) for pattern in patterns)
        for row, sensor in enumerate(observations.sensors)
    }
    channels = [c for c, sensor in enumerate(BOUNDARY) if fewest.get(sensor, 0) >= LEAST_SAMPLES]
    inside = [x for x, count in fewest.items() if count and x not in BOUNDARY and not x.is_total]
    if inside:  # the fit can do without the Carleman stage
        return channels if len(channels) == len(BOUNDARY) else []
    if not any(fewest.get(sensor) for sensor in BOUNDARY):
        raise InputError(
            "totals alone cannot tell one size from another, so they do not determine f0; add "
            "spectra, or sensors that read at some size."
        )
    if not channels:
        raise InputError(
            f"too few samples: {max(fewest.get(x, 0) for x in BOUNDARY)} distinct times in the "
            f"best channel; at least {LEAST_SAMPLES} are needed, and 90 for full resolution."
        )
    for c, sensor in enumerate(BOUNDARY):
        if c not in channels:
            count = fewest.get(sensor)
            state = f"has only {count} samples" if count else "is missing or all zero"
            notify(
                f"{sensor.name} {state}, so the Carleman stage goes without it and is unreliable. "
                "Trust only solver=refined, whose band widens to match."
            )
    return channels
