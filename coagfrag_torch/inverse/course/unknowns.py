"""All that a course depends on, as one vector x of Gaussian unknowns in named blocks.

In order: f0's modes, bends and kinks; the rates and the process's fields; the slips of the
equation; and each sizer's gains by channel and by scan.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.outline import Outline
from coagfrag_torch.inverse.course.shape import Shape, smooth_shapes
from coagfrag_torch.inverse.course.timeline import Timeline
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.processes.process import Amplitude, Field, Physics, Process
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Mesh

_STANDARD = Amplitude(1.0, 1.0, 1.0)
_KINKS = Amplitude(0.1, 0.01, 2.0)
_VANISHING = Amplitude(0.1, 0.005, 1.0)
# The study `decays` sets these: a sizer's gain by channel and by scan, and the random functions'
# lengths in ln v and their ranks.
_RIPPLE, _WAVER = Amplitude(0.02, 0.01, 0.3), Amplitude(0.01, 0.002, 0.2)
_SLIP_LENGTH, _SLIP_RANK = 1.5, 12
_FIELD_LENGTH, _FIELD_RANK = 4.5, 7
_CLEAR_DEPARTURE = 0.08  # in ln f


class Block(NamedTuple):
    """`length` unknowns of one `amplitude`. Those that are `unseen` act outside the record."""

    length: int
    amplitude: Amplitude
    unseen: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """What a course is fitted to, and with.

    Attributes:
        observations: averaged, in the data's own units.
        outline: of the data before averaging.
        rates: those that are fitted.
        start: the moment of f0. It is the origin, unless an earlier moment is asked for.
    """

    process: Process
    observations: Observations
    outline: Outline
    space: LogSpace
    rates: tuple[Rate, ...]
    settings: Refinement
    start: float = 0.0

    @cached_property
    def physics(self) -> Physics:
        return self.process.physics(self.outline)

    def releasing(self, more: list[Rate]) -> "Setting":
        return replace(self, rates=(*self.rates, *more))


class Unknowns:
    """Attributes:
    blocks, at: each block by name, and its slice of x.
    driving: the slice of the rates and fields. All before it make f0.
    moving: how many unknowns, from the first on, act on the particles.
    """

    def __init__(self, setting: Setting, device: torch.device, until: float = -torch.inf) -> None:
        """The random functions of time go on to the moment `until`."""
        self.setting, self.device = setting, device
        space, outline, observations = setting.space, setting.outline, setting.observations
        self.mesh, logs = Mesh(space.grid, device), space.sizes.log()
        self.shape = Shape(logs, outline, setting.settings, device)
        self.timeline = Timeline.of(
            setting.start,
            observations.times[observations.series.isfinite().any(0).any(0)],
            lambda elapsed: setting.process.clock(outline, elapsed),
            until,
        )
        self.slip_shapes = smooth_shapes(logs, _SLIP_LENGTH, _SLIP_RANK).to(device)
        self.field_shapes = smooth_shapes(logs, _FIELD_LENGTH, _FIELD_RANK).to(device)
        fitted = {rate.name for rate in setting.rates}
        self.held = {
            name: torch.full((1, 1), value, dtype=torch.float64, device=device)
            for name, value in setting.physics.given.items()
            if name not in fitted
        }
        self.blocks = self._blocks()
        self.at, stop = {}, 0
        for name, block in self.blocks.items():
            self.at[name], stop = slice(stop, stop + block.length), stop + block.length
        self.count, self.moving = stop, self.at["slips"].stop
        self.driving = slice(self.at["kinks"].stop, self.at["slips"].start)

    def _blocks(self) -> dict[str, Block]:
        setting, unseen = self.setting, self.timeline.unseen
        allowed = setting.settings.model_error
        blocks = {
            "modes": Block(self.shape.modes.numel(), _STANDARD),
            "bends": Block(len(self.shape.bends), self.shape.amplitude),
            "kinks": Block(len(self.shape.kinks) * setting.physics.has_edges, _KINKS),
        }
        for rate in setting.rates:
            blocks[f"rate {rate.name}"] = Block(1, _VANISHING if rate.may_vanish else _STANDARD)
        for name, over, amplitude in setting.physics.fields:
            if over == "size":
                blocks[f"field {name}"] = Block(_FIELD_RANK, amplitude)
            else:  # its first value, and then a kick for each interval
                kicks = torch.cat([torch.ones(1, dtype=torch.bool), unseen])
                blocks[f"field {name}"] = Block(len(kicks) * allowed, amplitude, kicks)
        slips = unseen.repeat_interleave(_SLIP_RANK)
        blocks["slips"] = Block(len(slips) * allowed, setting.physics.slips, slips)

        present = setting.observations.series.isfinite().any(0)
        for name, (instrument, rows) in grouped(setting.observations.sensors).items():
            if not (allowed and instrument.has_channels):
                continue
            scans = int(present[rows].any(0).sum())
            # A gain by channel can only be told from noise if the channels are read again.
            if present[rows].sum(1).median() > 1:
                blocks[f"ripple {name}"] = Block(len(rows) + 2, _RIPPLE)
            if not instrument.is_relative:
                blocks[f"waver {name}"] = Block(scans, _WAVER)
        return blocks

    def first_amplitudes(self) -> dict[str, float]:
        return {name: block.amplitude.first for name, block in self.blocks.items()}

    def doubt(self, amplitudes: dict[str, float]) -> float:
        """From 0 for a record that follows the model exactly, to 1 for one that clearly does not.

        A record that departs from the model in one way mostly does in others too, which its
        residuals need not show. So the least noise and the least amplitudes grow with this.
        """
        departures = [
            amplitudes[name]
            for name, block in self.blocks.items()
            if block.length
            and (block.unseen is not None or self.at[name].start >= self.moving)
            and not block.amplitude.in_doubt
        ]
        return min(1.0, max(departures, default=0.0) / _CLEAR_DEPARTURE)

    def spreads(self, amplitudes: dict[str, float]) -> Tensor:
        """[unknown]: the standard deviation of each, a priori."""
        spreads = torch.zeros(self.count, dtype=torch.float64)
        for name, (count, amplitude, unseen) in self.blocks.items():
            own = spreads[self.at[name]].fill_(amplitudes.get(name, amplitude.first))
            if count and unseen is not None:
                own[unseen] = own[unseen].clamp(min=amplitude.unseen)
        return spreads.to(self.device)

    def rate_places(self) -> list[int]:
        return [self.at[f"rate {rate.name}"].start for rate in self.setting.rates]

    def places_of(self, smaller: "Unknowns") -> Tensor:
        """Where the unknowns of a set with fewer knots or fewer rates stand in this one."""
        parts = [self.at[name].start + torch.arange(x.length) for name, x in smaller.blocks.items()]
        return torch.cat(parts).to(self.device)

    def initial_density(self, x: Tensor) -> Tensor:
        """f0 [batch, node]. Relative data leave its amount open, so its volume is made 1."""
        heights = self.shape.heights(*(x[:, self.at[name]] for name in ("modes", "bends", "kinks")))
        sizes, outline = self.mesh.sizes, self.setting.outline
        density = heights / sizes ** (1 + outline.first.weight)
        if outline.is_relative:
            density = density / (density @ sizes**2 * self.mesh.grid.step)[:, None]
        return density

    def rates(self, x: Tensor) -> dict[str, Tensor]:
        """The value [batch, 1] of every rate, fitted or held."""
        fitted = {r.name: r.value(x[:, self.at[f"rate {r.name}"]]) for r in self.setting.rates}
        return self.held | fitted

    def _fields(self, x: Tensor, over: str, basis: Tensor) -> dict[str, Tensor]:
        def values(field: Field) -> Tensor:
            own = x[:, self.at[f"field {field.name}"]]
            return own @ basis[: own.shape[1]]

        return {f.name: values(f) for f in self.setting.physics.fields if f.over == over}

    def for_operators(self, x: Tensor) -> dict[str, Tensor]:
        """Rates [batch, 1, 1], and fields over size [batch, 1, node]."""
        values = self.rates(x) | self._fields(x, "size", self.field_shapes)
        return {name: value[:, None] for name, value in values.items()}

    def for_paces(self, x: Tensor, wander: Tensor) -> dict[str, Tensor]:
        """Rates [batch, 1], and fields [batch, time] from the timeline's `wander`."""
        return self.rates(x) | self._fields(x, "time", wander)

    def slip_rates(self, x: Tensor, walk: Tensor) -> Tensor:
        """[batch, time, node]: the equation's error, as a rate of change of ln f."""
        slips = x[:, self.at["slips"]].unflatten(1, (-1, _SLIP_RANK))
        return walk[: slips.shape[1]].T @ slips @ self.slip_shapes

    def places_read(self, name: str) -> list[int]:
        """The unknowns behind the value of this name."""
        found = self.at.get(f"rate {name}") or self.at.get(f"field {name}") or slice(0, 0)
        return list(range(found.start, found.stop))


NUDGE = 1e-6
"""Cheap functions of x are differentiated by a difference over this step."""


def nudged(x: Tensor, places: slice = slice(None)) -> Tensor:
    """[1 + place, unknown]: the point x [1, unknown], and then a step along each of `places`."""
    steps = NUDGE * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[places]
    return torch.cat([x, x + steps])


def slopes_of(function: Callable[[Tensor], Tensor], x: Tensor, places: slice) -> Tensor:
    """[place, ...]: the derivatives of a batched `function` at x [1, unknown]."""
    values = function(nudged(x, places))
    return (values[1:] - values[:1]) / NUDGE
