"""The inverse problem in the solver's units, checked once on the way in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.data.averaging import Averaging
from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import CHANNELS, LEAST_SAMPLES, Observations
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.forward.sensors import BOUNDARY, sensor_units
from coagfrag_torch.inverse.spaces.choice import choose_space
from coagfrag_torch.inverse.spaces.space import Space
from coagfrag_torch.model.equation import Model, Scales
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.physics import Physics
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Priors, Rate, choose_rates, gain_of

_CPU = torch.device("cpu")
_GROWN_CHANNEL = 0.3  # in ln v: growth leaves flanks that are sharper than the nodes can follow
_SHORTEST, _LATEST_START = 0.02, 0.02
_SUMMARISED_SCANS = 400  # a longer record is averaged down to so many before it is looked at


@dataclass(frozen=True)
class ScaledProblem:
    """The data and the process, in the units that the space of f0 works in.

    Attributes:
        physics: what the process states for these data, in the user's units.
        summary: what the anchor's data show, in the user's units.
        raw: the observations before averaging, to which noise is added.
        observations: what the solvers fit.
        channels: the boundary series for the Carleman stage; none if it does not run.
        anchor: the realization on which every stage is set up.
        unrelated: whether the rows are different experiments, and not replicates of one.
    """

    process: Process
    physics: Physics
    summary: DataSummary
    raw: Observations
    averaging: Averaging
    observations: Observations
    noise: Noise
    scales: Scales
    space: Space
    channels: list[int]
    anchor: int = 0
    unrelated: bool = False

    @staticmethod
    def of(
        model: Model | Process,
        observations: Observations,
        noise: Noise,
        grid: str = "auto",
        anchor: int = 0,
        unrelated: bool = False,
    ) -> "ScaledProblem":
        """`grid` is solver.refinement.grid, and `anchor` the number of a typical replicate."""
        process, sensors = as_process(model), observations.sensors
        silent = observations.peaks == 0
        if silent.all(1).any():
            raise InputError("the observations are all zero or missing; check the data's columns.")
        # An empty channel of a sizer is a reading; any other sensor that never moves is broken.
        may_be_empty = torch.tensor([[instrument_of(x).has_channels] for x in sensors])
        series = observations.series.masked_fill(silent & ~may_be_empty, torch.nan)
        observations = replace(observations, series=series)
        channels = _usable_channels(
            observations.replicates([anchor]) if unrelated else observations
        )
        brief = observations
        if len(observations.times) > _SUMMARISED_SCANS:
            brief = Averaging.of(observations, 0.0, _SUMMARISED_SCANS).applied(observations)
        summary = DataSummary.of(brief.replicates([anchor]))
        physics = process.physics(summary)
        given = physics.equation
        space = choose_space(process, given, brief, grid, bool(channels))

        scales = space.scales(given, observations, anchor)
        units, deviations = sensor_units(sensors, scales), observations.deviations
        if not space.takes_carleman:
            channels, sensors = [], tuple(sensor.at_length(given.length) for sensor in sensors)
        raw = replace(
            observations,
            times=observations.times / scales.time,
            series=series / units,
            deviations=None if deviations is None else deviations / units,
            sensors=tuple(sensor.scaled(scales) for sensor in sensors),
        )
        channel = max(space.finest_channel, _GROWN_CHANNEL * bool(summary.episodes))
        averaging = Averaging.of(raw, channel, space.most_scans)
        averaged = averaging.applied(raw)
        return ScaledProblem(
            process,
            physics,
            summary,
            raw,
            averaging,
            averaged,
            noise,
            scales,
            space,
            channels,
            anchor,
            unrelated,
        )

    def unknown_rates(self, names: Sequence[str], priors: Priors) -> tuple[Rate, ...]:
        """Those that the process leaves open, and then those with these `names`."""
        physics = self.physics
        gains = [gain_of(instrument) for instrument in self.observations.instruments]
        offered = physics.offered(self.summary)
        offered |= {gain.name: gain for gain in gains if gain.name not in offered}
        chosen = choose_rates(offered, [*physics.unknown, *names], priors)
        held = {name: x for name, x in physics.given.items() if name not in names}
        return tuple(rate.holding(held) for rate in chosen)

    @property
    def given(self) -> Model:
        """The equation, in the user's units."""
        return self.physics.equation

    def with_model(self, model: Model) -> "ScaledProblem":
        return replace(self, physics=replace(self.physics, equation=model))

    @cached_property
    def model(self) -> Model:
        return self.given.scaled(self.scales)

    @property
    def count(self) -> int:
        return self.noise.realizations * len(self.observations.series)

    @cached_property
    def _uploaded(self) -> dict[tuple[str, torch.device], Tensor]:
        return {}

    def _on(self, device: torch.device, name: str, values: Tensor) -> Tensor:
        """The `values` of that name. They go to each device only once."""
        if (name, device) not in self._uploaded:
            self._uploaded[name, device] = values.to(device)
        return self._uploaded[name, device]

    def series(self, start: int, stop: int, device: torch.device = _CPU) -> Tensor:
        """Those realizations, with their noise drawn on the `device`."""
        exact = self._on(device, "series", self.raw.series)
        return self.averaging(self.noise.added_to(exact, start, stop))

    @property
    def guiding_rows(self) -> slice:
        """The rows whose samples the set-up must suit. Unrelated ones each get their own care."""
        return slice(self.anchor, self.anchor + 1) if self.unrelated else slice(None)

    @property
    def first(self) -> Tensor:
        return self.series(self.anchor, self.anchor + 1)

    @property
    def stated(self) -> Tensor | None:
        """Stated standard deviations; with noise added on top of the data they no longer hold."""
        return None if self.noise.level or self.noise.additive else self.observations.deviations

    def deviations(self, numbers: Tensor) -> Tensor:
        """For these realizations and on their device, with NaN where none is stated."""
        stated = self.stated
        if stated is None:
            stated = torch.full_like(self.observations.series[:1], torch.nan)
        return self._on(numbers.device, "deviations", stated)[numbers % len(stated)]

    def boundary(self, series: Tensor) -> Tensor:
        """The boundary series in use, [..., channel, time], of series [..., sensor, time]."""
        names = self.observations.names
        rows = [series[..., names.index(CHANNELS[channel]), :] for channel in self.channels]
        return torch.stack(rows, dim=-2)

    def check_time_span(self) -> None:
        """Boundary series see f0 through diffusion alone."""
        model, horizon = self.given, self.observations.horizon * self.scales.time
        span, times = model.diffusion_number(horizon), self.observations.times * self.scales.time
        if not span:
            raise InputError(
                "model.diffusion is 0, but only diffusion carries f0 to the boundary series; "
                "give D > 0, "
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
    present = observations.series.isfinite()
    patterns = present.unique(dim=0) if len(present) > 1 else present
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
