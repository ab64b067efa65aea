"""Gradients to the time at which a coefficient switches.

A step ends at the switch. If the switch came later by d, the old rates would act for d longer and
the new ones for d less. So the solution takes a step of the length d and then one of -d. Both have
no length, but they carry the derivatives of d.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.jumps import BESIDE, Crossing, crossings_in_time, refusal


class MovingSwitch(NamedTuple):
    """It lies `at` a scaled time. `shift` is zero, with its derivatives: one number, or [row]."""

    at: float
    shift: Tensor

    def carried(self, terms: Terms, state: Tensor) -> Tensor:
        """The same `state` at the switch, with the derivatives that moving the switch gives it."""
        before = _runge_kutta(terms, self.at * (1 - BESIDE), self.shift, state)
        return _runge_kutta(terms, self.at * (1 + BESIDE) + self.shift, -self.shift, before)


def _runge_kutta(terms: Terms, start: float | Tensor, step: Tensor, state: Tensor) -> Tensor:
    """The classical step. With no length it is exact in its first four derivatives."""
    length = step[..., None].to(state)
    first, middle, last = (terms.at(start + share * step) for share in (0.0, 0.5, 1.0))
    slopes = [first(state) * terms.free]
    for current, share in ((middle, 0.5), (middle, 0.5), (last, 1.0)):
        slopes.append(current(state + share * length * slopes[-1]) * terms.free)
    return state + length * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6


def _leaves(values: Tensor) -> list[Tensor]:
    waiting, seen, leaves = [values.grad_fn], set(), []
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            waiting += [earlier for earlier, _ in node.next_functions]
    return leaves


def _move_together(first: Tensor, second: Tensor) -> bool:
    apart = first - second
    leaves = _leaves(apart)
    gradients = torch.autograd.grad(apart.sum(), leaves, retain_graph=True) if leaves else ()
    scale = torch.autograd.grad(first.sum(), leaves, retain_graph=True, materialize_grads=True)
    return all(x.norm() <= 1e-6 * y.norm() for x, y in zip(gradients, scale, strict=True))


def _shift_of_all(group: list[Crossing]) -> Tensor | None:
    """That of comparisons which turn at one time; None unless one shift stands for all of them."""
    if any((x.turns != x.turns[:, :1]).any() for x in group):
        return None
    first, *others = sorted((x.shift() for x in group), key=lambda x: not x.requires_grad)
    return first if all(_move_together(first, other) for other in others) else None


def moving_switches(
    model: Model, reach: float, horizon: float, time_unit: float
) -> tuple[list[MovingSwitch], list[Tensor]]:
    """The switches that can be followed, and refusals for the rest. All is in the user's units."""
    groups: list[list[Crossing]] = []
    for crossing in sorted(crossings_in_time(model, reach, horizon), key=lambda x: x.at):
        if not groups or crossing.at > groups[-1][0].at * (1 + 2 * BESIDE):
            groups.append([])
        groups[-1].append(crossing)
    switches, refusals = [], []
    for group in groups:
        moving = [x for x in group if x.gap(x.place).requires_grad]
        if not moving or not 1e-9 < group[0].at / horizon < 1 - 1e-9:
            continue
        if (shift := _shift_of_all(group)) is not None:
            switches.append(MovingSwitch(group[0].at / time_unit, shift.squeeze(0) / time_unit))
        else:
            cause = "its time depends on the size, or another switch lies at the very same time"
            refusals += [refusal(x, cause) for x in moving if x.is_jump]
    return switches, refusals
