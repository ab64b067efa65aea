"""Time stepping by ROS34PW2, a linearly implicit W-method of order 3 (Rang and Angermann, 2005).

Each of its four stages solves (1 / (gamma h) - W) u = f'(...) + ..., and the order holds for any
matrix W. So W is the linear part alone, shared by a whole batch, unless coagulation is stiff; then
it is the Jacobian, which rows that are alike can share too.
The method is L-stable: rough data and fast losses force no small steps.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch import linear
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.coagulation import times_matrix

_GAMMA = 0.435866521508459
_ALPHAS = np.array(
    [
        [0, 0, 0, 0],
        [0.87173304301691801, 0, 0, 0],
        [0.84457060015369423, -0.11299064236484185, 0, 0],
        [0, 0, 1, 0],
    ]
)
_GAMMAS = np.array(
    [
        [_GAMMA, 0, 0, 0],
        [-0.87173304301691801, _GAMMA, 0, 0],
        [-0.90338057013044082, 0.054180672388095326, _GAMMA, 0],
        [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, _GAMMA],
    ]
)
_EMBEDDED = np.array([0.37810903145819369, -0.096042292212423178, 0.5, _GAMMA / 2])

# The usual change of variables, which saves a product with W in each stage.
_TO_STAGES = np.linalg.inv(_GAMMAS)
_ARGUMENTS, _CARRIED = (_ALPHAS @ _TO_STAGES).tolist(), (-_TO_STAGES).tolist()
_PLACES = _ALPHAS.sum(1).clip(1e-9, 1 - 1e-9).tolist()  # inside the step, should a rate jump
_BOTH = _ALPHAS + _GAMMAS
_RESULT, _ERROR = (_BOTH[3] @ _TO_STAGES).tolist(), ((_BOTH[3] - _EMBEDDED) @ _TO_STAGES).tolist()
# Weights at a share s of the step, from the order conditions: rows for s, s^2 and s^3.
_CONDITIONS = np.stack([np.ones(4), _ALPHAS.sum(1), _BOTH @ _BOTH.sum(1), _GAMMAS.sum(1)], axis=1)
_DENSE = torch.from_numpy(np.linalg.inv(_CONDITIONS)[:3] @ _TO_STAGES / [[1], [2], [6]])

STAGES = 4
ROWS_A_STEP = 1 + STAGES
"""A step's record is its first state, and then its stages."""

Rate = Callable[[Terms, float, Tensor], Tensor]


@dataclass(frozen=True)
class Schedule:
    """The ends of the steps, from 0 on, and for each step whether coagulation is stiff in it."""

    breakpoints: tuple[float, ...]
    stiff: tuple[bool, ...]

    @staticmethod
    def even(horizon: float, steps: int, *, stiff: bool = False) -> "Schedule":
        return Schedule(tuple(np.linspace(0, horizon, steps + 1).tolist()), (stiff,) * steps)

    def __len__(self) -> int:
        return len(self.stiff)

    def sampler(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """See `Sampler.rows`."""
        return Sampler(times.new_tensor(self.breakpoints), times.device).rows(times)


class Sampler:
    """Reads the record of a run at any times. `breakpoints` are the ends of its steps."""

    def __init__(self, breakpoints: Tensor, device: torch.device) -> None:
        self.breakpoints, self.dense = breakpoints.to(device), _DENSE.to(device)
        self.offsets = torch.arange(ROWS_A_STEP, device=device)

    def rows(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """For each of the `times` [...], its rows in the record and their weights."""
        breakpoints = self.breakpoints
        step = (torch.searchsorted(breakpoints, times.contiguous()) - 1).clamp(
            0, len(breakpoints) - 2
        )
        share = ((times - breakpoints[step]) / breakpoints.diff()[step])[..., None]
        weights = [torch.ones_like(share), share ** self.offsets[1:STAGES] @ self.dense]
        return ROWS_A_STEP * step[..., None] + self.offsets, torch.cat(weights, dim=-1)

    def __call__(self, times: Tensor) -> Tensor:
        """The same as a matrix [..., row]."""
        matrix = times.new_zeros(*times.shape, ROWS_A_STEP * (len(self.breakpoints) - 1))
        return matrix.scatter_(-1, *self.rows(times))


def _combined(start: Tensor, weights: list[float], stages: list[Tensor], by: float = 1.0) -> Tensor:
    for weight, stage in zip(weights, stages, strict=False):
        start = torch.add(start, stage, alpha=weight * by)
    return start


def stage_times(start: float, step: float) -> list[float]:
    """When the four stages of a step take their rates."""
    return [start + place * step for place in _PLACES]


def step_inverse(matrix: Tensor, step: float, scale: Tensor) -> Tensor:
    """(1 / (gamma h) - W)^-1. It is taken in the units `scale` [node, node], to limit rounding."""
    unit = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
    inverse = linear.inverse(unit / (_GAMMA * step) - matrix * scale)
    # Entries this small only slow the processor down, as subnormal numbers.
    return inverse.masked_fill(inverse.abs() < 1e-100 * step, 0.0) / scale


def take_step(
    rate: Callable[[int, Tensor], Tensor],
    solve: Callable[[Tensor], Tensor],
    step: float,
    state: Tensor,
) -> tuple[Tensor, list[Tensor]]:
    """The next state and the four stages, from `rate(stage, trial)` and the `step_inverse`."""
    stages: list[Tensor] = []
    for stage, (arguments, carried) in enumerate(zip(_ARGUMENTS, _CARRIED, strict=True)):
        trial = _combined(state, arguments, stages)
        stages.append(solve(_combined(rate(stage, trial), carried, stages, 1 / step)))
    return _combined(state, _RESULT, stages), stages


class Stepper:
    """Advances densities [..., node]. A step's record is its first state, then its four stages."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self._inverses: dict[str, Tensor] = {}
        # Rounding must spoil neither the number of small particles nor the mass of large ones.
        sizes = terms.grid.sizes
        amounts = terms.grid.weights * (sizes + 1e5 * sizes[1])
        self._scale = (amounts / amounts[:, None]).to(terms.free)
        self._both_free = terms.free[:, None] * terms.free

    def _inverse(self, terms: Terms, step: float, state: Tensor, stiff: bool) -> Tensor:
        key, steady = f"{step:.12g}", terms is self.terms and not (stiff and terms.coagulation)
        if steady and key in self._inverses:
            return self._inverses[key]
        matrix = (terms.jacobian(state) if stiff else terms.linear()) * self._both_free
        inverse = step_inverse(matrix, step, self._scale) * self._both_free
        if steady:
            self._inverses[key] = inverse
        return inverse

    def step(
        self,
        start: float,
        step: float,
        state: Tensor,
        stiff: bool,
        bundled: Rate | None = None,
        about: Tensor | None = None,
    ) -> tuple[Tensor, list[Tensor]]:
        """The next state, and the stages.

        With `bundled` the state is [batch, row, node], the solution and then its tangents, and
        `bundled(terms, t, state)` gives all their rates. A stiff step takes the Jacobian of each
        row, unless it is given one density `about` which to take it for all.
        """
        times = stage_times(start, step)
        first = self.terms.at(times[0])
        if about is None:
            about = state[:, 0] if bundled else state
        inverse = self._inverse(first, step, about, stiff)

        def rate(stage: int, trial: Tensor) -> Tensor:
            terms = self.terms.at(times[stage]) if stage else first
            return bundled(terms, times[stage], trial) if bundled else terms(trial)

        def solve(side: Tensor) -> Tensor:
            return side @ inverse if bundled else times_matrix(side, inverse)

        return take_step(rate, solve, step, state)

    @staticmethod
    def error(stages: list[Tensor]) -> Tensor:
        """The step's result less that of the embedded method of order 2."""
        return _combined(_ERROR[0] * stages[0], _ERROR[1:], stages[1:])

    def rows(
        self, initial: Tensor, schedule: Schedule, bundled: Rate | None = None
    ) -> Iterator[Tensor]:
        """The record of a run, five rows a step."""
        state = initial * self.terms.free
        for start, end, stiff in zip(
            schedule.breakpoints, schedule.breakpoints[1:], schedule.stiff, strict=False
        ):
            later, stages = self.step(start, end - start, state, stiff, bundled)
            yield from torch.broadcast_tensors(state, *stages)
            state = later

    def solve(self, initial: Tensor, schedule: Schedule, times: Tensor) -> Tensor:
        """Densities [..., time, node]."""
        return sampled(torch.stack(list(self.rows(initial, schedule)), dim=-2), schedule, times)


def sampled(record: Tensor, schedule: Schedule, times: Tensor) -> Tensor:
    """Values [..., time, x] from a record [..., row, x], or from any linear reading of one."""
    rows, weights = (x.to(record.device) for x in schedule.sampler(times))
    values = record[..., rows[:, 0], :]
    for row, weight in zip(rows.T[1:], weights.T[1:], strict=True):
        values = torch.addcmul(values, record[..., row, :], weight[:, None])
    return values
