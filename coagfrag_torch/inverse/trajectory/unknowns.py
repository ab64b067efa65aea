"""All that a trajectory depends on, as one vector x of Gaussian unknowns in named blocks.

In order: the shape of f0; the rates and the process's fields; the process noise of the equation;
and the errors of the samples and of the instruments.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import grouped
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.shape import Shape, smooth_shapes
from coagfrag_torch.inverse.trajectory.timeline import Timeline
from coagfrag_torch.model.spline import Spline
from coagfrag_torch.processes.formula_terms import evaluated
from coagfrag_torch.processes.physics import Amplitude, Field
from coagfrag_torch.processes.terms import Mesh

_STANDARD = Amplitude(1.0, 1.0, 1.0)
MOST_SCATTER = 2.0
"""No sample is taken to have been treated for more than so many times its stated time."""


class Block(NamedTuple):
    """`length` unknowns of one `amplitude`.

    Attributes:
        unseen: for each, its least size over the amplitude's `unseen`; 0 within the record.
        one_sided: whether they are never negative.
        is_error: whether they are random errors of the equation, which `Result.model` lacks.
        group: so many in a row belong to one interval in time.
    """

    length: int
    amplitude: Amplitude
    unseen: Tensor | None = None
    one_sided: bool = False
    is_error: bool = False
    group: int = 1


def factor_name(block: str, interval: int) -> str:
    """Its key among the amplitudes."""
    return f"{block}, interval {interval}"


class Unknowns:
    """Attributes:
    blocks, at: each block by name, and its slice of x.
    driving: the slice of the rates and fields. All before it make f0.
    moving: how many unknowns, from the first on, act on the particles.
    """

    def __init__(
        self, setting: Setting, device: torch.device, until: float = -math.inf, refinement: int = 1
    ) -> None:
        """The random functions go on to the moment `until`. `refinement` splits each cell."""
        self.setting, self.device = setting, device
        physics, conventions, nodes = setting.physics, setting.conventions, setting.space.sizes
        self.mesh = mesh = Mesh(setting.space.grid.refined(refinement), device)
        if physics.scatter:
            until = max(until, MOST_SCATTER * float(setting.times[-1]))
        if physics.scan_time:
            until = max(until, float(setting.times[-1]) + physics.scan_time)
        self.timeline = Timeline.of(setting, until)
        self.fields = {field.name: field for field in physics.fields}
        self.shapes = {
            field.name: Shape(field, nodes, mesh, conventions)
            for field in (*setting.f0, *physics.fields)
            if field.over != "time"
        }
        self.noise_shapes = smooth_shapes(
            nodes, conventions.noise_length, conventions.noise_rank, mesh
        )
        self.fitted = {rate.name: rate for rate in setting.rates}
        self.held = {
            name: torch.full((1, 1, 1), value, dtype=torch.float64, device=device)
            for name, value in physics.given.items()
            if name not in self.fitted
        }
        self._formulas = {
            text: physics.formula(text) for text in (physics.steady, physics.detected) if text
        }

        shaping = dict(block for field in setting.f0 for block in self._of_field(field))
        self.blocks = shaping | dict(self._of_equation()) | dict(self._of_readings())
        for name, amplitude in setting.rung.amplitudes if setting.rung else ():
            if name in self.blocks:
                self.blocks[name] = self.blocks[name]._replace(amplitude=amplitude)
        for name in self.blocks.keys() & setting.amplitudes.keys():
            block, size = self.blocks[name], setting.amplitudes[name]
            self.blocks[name] = block._replace(
                amplitude=Amplitude(size, size, size, block.amplitude.unseen)
            )
        self.at, stop = {}, 0
        for name, block in self.blocks.items():
            self.at[name], stop = slice(stop, stop + block.length), stop + block.length
        self.count, self.moving = stop, self.at["process noise"].stop
        self.driving = slice(
            sum(x.length for x in shaping.values()), self.at["process noise"].start
        )

    def _of_field(self, field: Field) -> Iterator[tuple[str, Block]]:
        name = f"field {field.name}"
        if field.over == "size":
            yield f"modes {field.name}", Block(3 * len(field.modes), _STANDARD)
            yield name, Block(field.rank, field.amplitude)
        elif field.knots:
            intervals, (first, last) = torch.arange(len(field.knots) - 1), field.loose
            outer = (intervals < first) | (intervals >= len(intervals) - last)
            yield name, Block(len(outer), field.amplitude, outer)
        else:  # its first value, and then a kick for each interval
            unseen = torch.cat([torch.ones(1, dtype=torch.float64), self._unseen()])
            physics, knots = self.setting.physics, self.timeline.knots
            for period in self.setting.accounting.blind_periods(physics):
                unseen[1:][(knots[1:] > period[0]) & (knots[1:] <= period[-1])] = 1.0
            yield (
                name,
                self._error(field.amplitude, unseen, field.rank if field.over == "both" else 1),
            )

    def _unseen(self) -> Tensor:
        """[interval], for a `Block`."""
        sizes = self.timeline.unseen.double()
        sizes[self.timeline.last :] = self.setting.physics.ahead
        return sizes

    def _error(self, amplitude: Amplitude | None, unseen: Tensor, rank: int) -> Block:
        if amplitude is None or not self.setting.settings.model_error:
            return Block(0, _STANDARD)
        unseen = unseen.repeat_interleave(rank)
        return Block(len(unseen), amplitude, unseen, is_error=True, group=rank)

    def _of_equation(self) -> Iterator[tuple[str, Block]]:
        physics, conventions = self.setting.physics, self.setting.conventions
        for rate in self.setting.rates:
            vanishing = conventions.one_sided if rate.one_sided else conventions.vanishing
            amplitude = vanishing if rate.may_vanish else _STANDARD
            yield f"rate {rate.name}", Block(1, amplitude, one_sided=rate.one_sided)
        for field in physics.fields:
            yield from self._of_field(field)
        yield (
            "process noise",
            self._error(physics.process_noise, self._unseen(), conventions.noise_rank),
        )

    def _of_readings(self) -> Iterator[tuple[str, Block]]:
        setting, conventions = self.setting, self.setting.conventions
        if not setting.settings.model_error:
            return
        present, times = setting.observations.series.isfinite().any(0), setting.observations.times
        if setting.physics.scatter:
            yield "scatter", Block(len(times), setting.physics.scatter)
        for name, (instrument, rows) in grouped(setting.observations.sensors).items():
            if not instrument.has_channels:
                continue
            # What is constant in time can only be told from noise if the channels are read again.
            read_again = present[rows].sum(1).median() > 1
            if read_again:
                yield f"channel gains {name}", Block(len(rows) + 2, conventions.channel_gain)
            if instrument.is_relative:
                continue
            # After the gain of each scan comes the shift of each emission's scans.
            plumes = len(setting.summary.emissions) if setting.physics.has_plumes else 0
            scans = int(present[rows].any(0).sum())
            yield f"scan gains {name}", Block(scans + plumes, conventions.scan_gain)
            if read_again and conventions.background:
                yield f"background {name}", Block(1, conventions.background, one_sided=True)
                yield f"steepness {name}", Block(1, _STANDARD)

    def first_amplitudes(self) -> dict[str, float]:
        return {name: block.amplitude.first for name, block in self.blocks.items()}

    def surprise(self, amplitudes: Mapping[str, float]) -> float:
        """-2 ln of the amplitudes' own prior, over its value at their first sizes."""
        total = 0.0
        for name, block in self.blocks.items():
            ratio = (block.amplitude.first / amplitudes[name]) ** 2
            total += block.amplitude.weight * (ratio - math.log(ratio) - 1)
            if block.amplitude.tails:
                ratios = self.factors(name, amplitudes) ** -2
                total += block.amplitude.tails * float((ratios - ratios.log() - 1).sum())
        return total

    def factors(self, name: str, amplitudes: Mapping[str, float]) -> Tensor:
        """[interval]: on the amplitude of a block, which are 1 unless that has heavy tails."""
        block = self.blocks[name]
        keys = (factor_name(name, index) for index in range(block.length // block.group))
        return torch.tensor([amplitudes.get(key, 1.0) for key in keys], dtype=torch.float64)

    def spreads(self, amplitudes: Mapping[str, float]) -> Tensor:
        """[unknown]: the standard deviation of each, a priori."""
        spreads = torch.zeros(self.count, dtype=torch.float64)
        for name, block in self.blocks.items():
            part = spreads[self.at[name]].fill_(amplitudes.get(name, block.amplitude.first))
            if block.amplitude.tails:
                part *= self.factors(name, amplitudes).repeat_interleave(block.group)
            if block.unseen is not None:
                part.clamp_(min=block.amplitude.unseen * block.unseen.double())
        return spreads.to(self.device)

    def places(self, chosen: Callable[[Block], bool]) -> list[int]:
        """Of the unknowns in the `chosen` blocks."""
        parts = (self.at[name] for name, block in self.blocks.items() if chosen(block))
        return [place for part in parts for place in range(part.start, part.stop)]

    def rate_places(self) -> list[int]:
        return [self.at[f"rate {name}"].start for name in self.fitted]

    def places_read(self, name: str) -> list[int]:
        """The unknowns behind the value of this name."""
        parts = (self.at.get(f"{kind} {name}", slice(0, 0)) for kind in ("rate", "modes", "field"))
        return [place for part in parts for place in range(part.start, part.stop)]

    def places_of(self, smaller: "Unknowns") -> Tensor:
        """Where the unknowns of a set with fewer knots or fewer rates stand in this one."""
        parts = [self.at[name].start + torch.arange(x.length) for name, x in smaller.blocks.items()]
        return torch.cat(parts).to(self.device)

    def rates(self, x: Tensor) -> dict[str, Tensor]:
        """The value [batch, 1] of every rate, fitted or held."""
        values = Values(self, x)
        return {name: values[name][:, 0] for name in (*self.held, *self.fitted)}

    def over_size(self, x: Tensor, name: str) -> Tensor:
        """[batch, node]: the field of this name."""
        return self.shapes[name](x[:, self.at[f"modes {name}"]], x[:, self.at[f"field {name}"]])

    def curves(self, x: Tensor) -> dict[str, Spline]:
        """The fields that are part of the model, for one x."""
        sizes, curves = tuple(self.mesh.grid.sizes.tolist()), {}
        for name, field in self.fields.items():
            if field.over == "size":
                values = tuple(self.over_size(x, name)[0].tolist())
                curves[name] = Spline(sizes, values, beyond=-math.inf if field.modes else None)
            elif field.knots:
                values = tuple(x[0, self.at[f"field {name}"]].tolist())
                curves[name] = Spline(field.knots, values, steps=True)
        return curves

    def initial_density(self, x: Tensor) -> Tensor:
        """f0 [batch, node]. Relative data leave its amount open, so its volume is made 1."""
        setting, sizes = self.setting, self.mesh.sizes
        logs = torch.stack([self.over_size(x, field.name) for field in setting.f0]).sum(0)
        density = logs.exp() / sizes ** (1 + setting.summary.first.weight)
        if steady := self._formulas.get(setting.physics.steady):
            density = density + evaluated(steady, Values(self, x), sizes, None)[:, 0]
        if setting.summary.is_relative:
            density = density / (density @ sizes**2 * self.mesh.grid.step)[:, None]
        return density

    def detected(self, x: Tensor, sizes: Tensor) -> Tensor:
        """[batch, size] or [size]: the share of particles that an instrument sees."""
        if formula := self._formulas.get(self.setting.physics.detected):
            return evaluated(formula, Values(self, x), sizes, None)[:, 0]
        process = self.setting.process
        return process.detected(self.rates(x), sizes) if process else torch.ones_like(sizes)


class Values(Mapping[str, Tensor]):
    """The rates and the fields at x, each [batch, time, node] with axes of length 1 where it can.

    Attributes:
        read: the names that were asked for.
    """

    def __init__(
        self, unknowns: Unknowns, x: Tensor, bases: Mapping[str, Tensor] | None = None
    ) -> None:
        """`bases` [unknown, time] are those of the fields that change in time."""
        self.unknowns, self.x, self.bases = unknowns, x, bases or {}
        self.read: dict[str, Tensor] = {}

    def __iter__(self) -> Iterator[str]:
        return iter({**self.unknowns.held, **self.unknowns.fitted, **self.unknowns.fields})

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return any(name == known for known in self)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.read:
            self.read[name] = self._value(name)
        return self.read[name]

    def _value(self, name: str) -> Tensor:
        unknowns = self.unknowns
        if name in unknowns.fitted:
            rate = unknowns.fitted[name]
            value = rate.value(self.x[:, unknowns.at[f"rate {name}"], None])
            for exponent, logarithm in rate.tied:
                value = value * (logarithm * self[exponent]).exp()
            return value
        if name in unknowns.held:
            return unknowns.held[name]
        field, part = unknowns.fields[name], self.x[:, unknowns.at[f"field {name}"]]
        if field.over == "size":
            return unknowns.over_size(self.x, name)[:, None]
        if not part.shape[1]:
            return part.new_zeros(1, 1, 1)
        if field.over == "time":
            return (part @ self.bases[name])[..., None]
        shapes = unknowns.shapes[name].smooth
        return self.bases[name].T @ part.unflatten(1, (-1, field.rank)) @ shapes


NUDGE = 1e-6
"""Cheap functions of x are differentiated by a difference over this step."""


def nudged(x: Tensor, places: slice = slice(None)) -> Tensor:
    """[1 + place, unknown]: the point x [1, unknown], and then a step along each of `places`."""
    steps = NUDGE * torch.eye(x.shape[1], dtype=x.dtype, device=x.device)[places]
    return torch.cat([x, x + steps])


def jacobian_of(function: Callable[[Tensor], Tensor], x: Tensor, places: slice) -> Tensor:
    """[place, ...]: the derivatives of a batched `function` at x [1, unknown]."""
    values = function(nudged(x, places))
    return (values[1:] - values[:1]) / NUDGE
