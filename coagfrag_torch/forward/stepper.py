"""Time stepping by the second-order exponential Runge-Kutta scheme of Cox and Matthews.

Drift, diffusion and fragmentation are linear and are integrated exactly, so rough initial data and
the stiff breakage of large particles cost nothing. Only coagulation limits the step.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from coagfrag_torch.forward.transport import transport_matrix
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.grid import SizeGrid
from coagfrag_torch.model.stencils import stencil_matrix


@dataclass(frozen=True)
class Schedule:
    """Steps of horizon / 2^k, from k = `finest` to `coarsest`, doubling whenever t does.

    A step is at most t / `per_octave`, apart from the first few.
    """

    horizon: float
    finest: int
    coarsest: int
    per_octave: int = 4

    def refined(self, factor: int) -> "Schedule":
        shift = factor.bit_length() - 1
        return Schedule(
            self.horizon, self.finest + shift, self.coarsest + shift, self.per_octave * factor
        )

    @cached_property
    def doublings(self) -> list[int]:
        """For each step, how often the finest one was doubled to give it."""
        steps: list[int] = []
        ticks = doubling = 0
        while ticks < 2**self.finest:
            if (
                ticks >= self.per_octave << (doubling + 1)
                and doubling < self.finest - self.coarsest
            ):
                doubling += 1
            steps.append(doubling)
            ticks += 1 << doubling
        return steps

    def sampler(self, times: Tensor) -> Tensor:
        """Interpolation [time, step + 1] in sqrt(t), in which diffusion starts smoothly."""
        steps = torch.tensor([0, *(1 << k for k in self.doublings)], dtype=torch.float64)
        marks = steps.cumsum(0) * self.horizon / 2**self.finest
        return stencil_matrix(marks.sqrt(), times.sqrt(), 6)


def _propagators(generator: Tensor, step: float, count: int) -> Tensor:
    """[count, 3, node, node]: exp(hA), h phi_1(hA), h phi_2(hA) for h = step, 2 step, ..."""
    norm = float(generator.abs().sum(0).max()) * step
    halvings = max(0, math.ceil(math.log2(max(norm, 1e-300) * 16)))
    small = generator * step / 2**halvings
    unit = torch.eye(len(small), dtype=small.dtype)
    second = unit
    for order in range(9, 2, -1):
        second = unit + small @ second / order
    second = second / 2
    first = unit + small @ second
    growth = small @ first  # exp - 1: squaring exp itself would round the slow modes away
    kept = []
    for level in range(-halvings, count):
        # Entries this small only slow the processor down, as subnormal numbers.
        growth, first, second = (
            x.masked_fill(x.abs() < 1e-60, 0.0) for x in (growth, first, second)
        )
        if level >= 0:
            kept.append(
                torch.stack([unit + growth, step * 2**level * first, step * 2**level * second])
            )
        growth, first, second = (
            2 * growth + growth @ growth,
            first + growth @ first / 2,
            (first @ first + 2 * second) / 4,
        )
    return torch.stack(kept)


class Stepper(nn.Module):
    """Advances densities [..., node]. With diffusion, f = 0 is imposed at both ends of the grid."""

    propagators: Tensor
    free: Tensor

    def __init__(self, model: Model, grid: SizeGrid, schedule: Schedule) -> None:
        super().__init__()
        self.grid, self.schedule = grid, schedule
        self.collision = Collision(model, grid)
        free = torch.ones(len(grid), dtype=torch.float64)
        if model.diffusion > 0:
            free[0] = free[-1] = 0.0
        both = free[:, None] * free
        generator = (transport_matrix(model, grid) + self.collision.fragmentation) * both
        step = schedule.horizon / 2**schedule.finest
        self.register_buffer("free", free)
        self.register_buffer(
            "propagators", _propagators(generator, step, schedule.doublings[-1] + 1) * both
        )

    def states(
        self, initial: Tensor, source: Callable[[Tensor], Tensor] | None = None
    ) -> Iterator[Tensor]:
        """The state at t = 0 and after each step; `source` stands in for coagulation."""
        source = source or self.collision.coagulation
        state = initial * self.free
        yield state
        for doubling in self.schedule.doublings:
            exact, first, second = self.propagators[doubling]
            rate = source(state)
            trial = state @ exact + rate @ first
            state = trial + (source(trial) - rate) @ second
            yield state

    def forward(self, initial: Tensor) -> Tensor:
        """All states, [..., step + 1, node]."""
        return torch.stack(list(self.states(initial)), dim=-2)
