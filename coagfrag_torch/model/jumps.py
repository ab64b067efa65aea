"""Jumps of a coefficient whose places depend on a tensor that needs a gradient.

Autograd sees no derivative in a comparison such as t > s, so it would miss what moving the jump
does. The comparisons are therefore watched, in formulas and in callables alike. A solver then
either follows the jump, or refuses that one gradient.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.equation import COEFFICIENTS, Model

BESIDE = 1e-10
"""Of its place: the two sides of a jump are taken so far from it."""
IN_SIZE = "the solver does not follow a jump in size"
_COMPARING = ("gt", "ge", "lt", "le", "greater", "less", "greater_equal", "less_equal")
_SIGNING = ("sign", "sgn", "heaviside")
_SAMPLES, _BISECTIONS, _MOST_CROSSINGS = 1024, 50, 100
_SMALLEST = 1e-20  # of the reach
_NEWTON_STEPS = 4  # each makes one more order of derivative exact


class _Watching(TorchFunctionMode):
    """Attributes: the `gaps` between the two sides of each comparison that is made."""

    def __init__(self) -> None:
        super().__init__()
        self.gaps: list[Tensor] = []

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        if name in _COMPARING and len(args) > 1:
            self.gaps.append((args[0] - args[1]).double().cpu())
        elif name in _SIGNING and args:
            self.gaps.append(args[0].double().cpu())
        return function(*args, **(kwargs or {}))


class _Line(NamedTuple):
    """A `coefficient` along sizes at one time, or along time at some `sizes`."""

    coefficient: Coefficient
    arguments: Callable[[Tensor], tuple[list[Tensor], Any]]
    in_time: bool

    def at(self, places: Tensor) -> list[Tensor]:
        """Its values, and then the gap of each comparison; all as [place, row, size]."""
        sizes, t = self.arguments(places)
        with _Watching() as watching:
            values = self.coefficient.unchecked(*sizes, t=t)
        spread = [
            x + torch.zeros_like(values) for x in (values, *watching.gaps) if _fits(x, values)
        ]
        if self.in_time:
            return [x.reshape(len(places), -1, x.shape[-1]) for x in spread]
        return [x.reshape(-1, len(places)).T[..., None] for x in spread]


def _fits(gap: Tensor, values: Tensor) -> bool:
    """A callable may also compare tensors that have nothing to do with its points."""
    pairs = zip(reversed(gap.shape), reversed(values.shape), strict=False)
    return gap.ndim <= values.ndim and all(length in (1, whole) for length, whole in pairs)


class Crossing(NamedTuple):
    """The comparison with this `index` on a `line` turns `at` a place, for `turns` [row, size]."""

    line: _Line
    index: int  # type: ignore[assignment]
    at: float
    turns: Tensor

    def gap(self, place: Tensor) -> Tensor:
        return self.line.at(place.reshape(1))[self.index][0]

    @property
    def place(self) -> Tensor:
        return torch.tensor(self.at, dtype=torch.float64)

    @property
    def is_jump(self) -> bool:
        """And not merely a kink, whose gradient autograd gets right."""
        offsets = self.place.new_tensor([-1e6, -1, 1, 1e6])
        values = self.line.at(self.at * (1 + BESIDE * offsets))[0].detach()
        return bool(((values[2] - values[1]).abs() > 1e-3 * (values[3] - values[0]).abs()).any())

    def shift(self) -> Tensor:
        """[row]: how far it lies from `at`. That is zero, with the derivatives of its place."""
        shifts = [torch.zeros_like(self.place)] * len(self.turns)
        for row in self.turns[:, 0].nonzero()[:, 0].tolist():
            place = self.place.requires_grad_()
            gap = self.gap(place)[row, 0]
            (slope,) = torch.autograd.grad(gap, place)
            for _ in range(_NEWTON_STEPS):
                later = self.gap(self.place + shifts[row])[row, 0]
                shifts[row] = shifts[row] - (later - gap.detach()) / slope
        return torch.stack(shifts)


def _crossings(line: _Line, places: Tensor, *, fixed_too: bool = False) -> Iterator[Crossing]:
    """Of the comparisons that have a gradient; with `fixed_too`, of the others as well."""
    moves = [gap.requires_grad for gap in line.at(places[-1:])]
    if not (fixed_too or any(moves[1:])):
        return
    with torch.no_grad():
        sides = [gap > 0 for gap in line.at(places)]
    for index in range(1, len(sides)):
        waiting = sides[index].diff(dim=0) & (fixed_too or moves[index])
        for _ in range(_MOST_CROSSINGS):
            if not waiting.any():
                break
            cell, row, size = waiting.nonzero()[0].tolist()
            ends = places[cell : cell + 2].clone()
            with torch.no_grad():
                for _ in range(_BISECTIONS):
                    side = line.at(ends.mean()[None])[index][0, row, size] > 0
                    ends[int(side != sides[index][cell, row, size])] = ends.mean()
                beside = ends[1] * ends.new_tensor([1 - BESIDE, 1 + BESIDE])
                turns = (line.at(beside)[index] > 0).diff(dim=0)[0]
            waiting[cell] &= ~turns
            waiting[cell, row, size] = False
            yield Crossing(line, index, float(ends[1]), turns)


def crossings_in_time(model: Model, reach: float, horizon: float) -> list[Crossing]:
    """All of them, if any has a gradient; else none."""
    sizes = reach * torch.logspace(-6, 0, 13, dtype=torch.float64)
    times = horizon * torch.linspace(0, 1, _SAMPLES + 1, dtype=torch.float64)
    lines = []
    for name, coefficient in model.coefficients.items():
        if coefficient.uses_time:
            points = [sizes] * COEFFICIENTS[name].sizes
            lines.append(_Line(coefficient, lambda t, at=points: (at, t[:, None]), True))  # type: ignore[misc]
    if not any(gap.requires_grad for line in lines for gap in line.at(times[-1:])[1:]):
        return []
    return [x for line in lines for x in _crossings(line, times, fixed_too=True)]


def jumps_in_size(
    coefficient: Coefficient, variables: int, reach: float, horizon: float
) -> Iterator[Crossing]:
    """The first on each of a few lines. A kernel is followed along its diagonal, and across it."""
    sizes = reach * torch.logspace(0, 1, _SAMPLES, _SMALLEST, dtype=torch.float64).flip(0)
    partners: list[Callable[[Tensor], list[Tensor]]] = [lambda v: [v] * variables]
    if variables > 1:
        partners += [lambda v: [v, v / 7], lambda v: [v, 0 * v + reach / 50]]
    for t in (0.0, horizon / 2, horizon) if coefficient.uses_time else (0.0,):
        for pairs in partners:
            line = _Line(coefficient, lambda v, t=t, pairs=pairs: (pairs(v), t), False)  # type: ignore[misc]
            if found := next((x for x in _crossings(line, sizes) if x.is_jump), None):
                yield found


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, gap: Tensor, message: str) -> Tensor:
        context.message = message
        return gap.new_zeros(())

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        raise InputError(context.message)


def refusal(crossing: Crossing, cause: str) -> Tensor:
    """Zero. A gradient through it to whatever moves the `crossing` raises an `InputError`."""
    gap, variable = crossing.gap(crossing.place), "t" if crossing.line.in_time else "v"
    message = (
        f"{crossing.line.coefficient.name} jumps at {variable} = {crossing.at:.4g}, and the "
        f"gradient to the place of that switch is not available: {cause}. Hold that parameter "
        f"fixed, or smooth the switch, as in (1 + tanh(({variable} - s) / width)) / 2."
    )
    return _Refusal.apply(gap, message)


def refusals_in_size(model: Model, reach: float, horizon: float) -> list[Tensor]:
    return [
        refusal(jump, IN_SIZE)
        for name, coefficient in model.coefficients.items()
        if not coefficient.is_constant
        for jump in jumps_in_size(coefficient, COEFFICIENTS[name].sizes, reach, horizon)
    ]


def guarded(values: Tensor, refusals: Sequence[Tensor]) -> Tensor:
    """The same `values`, with those gradients refused."""
    return sum((x.to(values) for x in refusals), values)
