"""Gradients through a fixed point z = P(z), by the implicit function theorem.

dz = (1 - dP/dz)^-1 dP, so the backward pass solves u = g + (dP/dz)^T u, by the same iteration and
with vector-Jacobian products of one step. Deep equilibrium models do so (Bai, Kolter and Koltun,
2019). Only that one step is kept, so the memory does not grow with the iterations. The adjoint u is
itself a fixed point, and is differentiated in the same way, which gives derivatives of any order.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError
from coagfrag_torch.inverse.carleman.anderson import Anderson

_TOLERANCE, _ACCEPTED, _MOST_STEPS = 1e-11, 1e-7, 200

Map = Callable[..., Tensor]
"""From a state [batch, mode, node] and any further tensors to the next state."""


def _pulled_back(
    step: Map, arguments: Sequence[Tensor], wanted: Sequence[int], cotangent: Tensor
) -> Sequence[Tensor]:
    """The `cotangent` times the partial derivatives in the arguments at the places `wanted`."""
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view of each stops the derivative there, though one argument may depend on another.
        own = [
            x.view_as(x) if x.requires_grad else x.detach().requires_grad_(place in wanted)
            for place, x in enumerate(arguments)
        ]
        return torch.autograd.grad(
            step(*own),
            [own[place] for place in wanted],
            cotangent,
            create_graph=is_recorded,
            materialize_grads=True,
        )


@torch.no_grad()
def _adjoint(step: Map, state: Tensor, inputs: Sequence[Tensor], gradient: Tensor) -> Tensor:
    with torch.enable_grad():
        point = state.detach().requires_grad_()
        image = step(point, *(x.detach() for x in inputs))
    mixer, adjoint = Anderson(), gradient
    for _ in range(_MOST_STEPS):
        new = gradient + torch.autograd.grad(image, point, adjoint, retain_graph=True)[0]
        change = (new - adjoint).norm(dim=(1, 2)) / new.norm(dim=(1, 2)).clamp(min=1e-300)
        if not (worst := float(change.max())) > _TOLERANCE:
            break
        adjoint = mixer.next(adjoint, new).where(change[:, None, None] > _TOLERANCE, new)
    if worst > _ACCEPTED:
        raise SolverError("the adjoint iteration did not settle; raise solver.epsilon.", "stalled")
    return new


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, step: Map, state: Tensor, *inputs: Tensor) -> Tensor:
        context.step, state = step, state.clone()
        context.save_for_backward(state, *inputs)
        return state

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        step, (state, *inputs) = context.step, context.saved_tensors

        def adjoint_step(adjoint: Tensor, gradient: Tensor, *arguments: Tensor) -> Tensor:
            return gradient + _pulled_back(step, arguments, [0], adjoint)[0]

        adjoint = _adjoint(step, state, inputs, gradient)
        if torch.is_grad_enabled():
            adjoint = with_gradients(adjoint_step, adjoint, gradient, state, *inputs)
        needed = context.needs_input_grad[1:]  # by the step's arguments
        wanted = [place for place, is_needed in enumerate(needed) if is_needed]
        found = iter(_pulled_back(step, [state, *inputs], wanted, adjoint))
        return None, *(next(found) if is_needed else None for is_needed in needed)


def with_gradients(step: Map, state: Tensor, *inputs: Tensor) -> Tensor:
    """The fixed points `state` = `step(state, *inputs)`, as a function of those `inputs`."""
    return _FixedPoint.apply(step, state.detach(), *inputs)
