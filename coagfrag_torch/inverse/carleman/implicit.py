"""Gradients through a fixed point z = P(z), by the implicit function theorem.

dz = (1 - dP/dz)^-1 dP, so the backward pass solves u = g + (dP/dz)^T u, by the same iteration and
with vector-Jacobian products of one step. Deep equilibrium models do so (Bai, Kolter and Koltun,
2019). Only that one step is kept, so the memory does not grow with the iterations.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError
from coagfrag_torch.inverse.carleman.anderson import Anderson

_TOLERANCE, _ACCEPTED, _MOST_STEPS = 1e-11, 1e-7, 200


def _adjoint(step: Callable[[Tensor], Tensor], state: Tensor, gradient: Tensor) -> Tensor:
    with torch.enable_grad():
        point = state.detach().requires_grad_()
        image = step(point)
    mixer, adjoint = Anderson(), gradient
    for _ in range(_MOST_STEPS):
        new = gradient + torch.autograd.grad(image, point, adjoint, retain_graph=True)[0]
        change = (new - adjoint).norm(dim=(1, 2)) / new.norm(dim=(1, 2)).clamp(min=1e-300)
        if change.max() <= _TOLERANCE:
            break
        adjoint = mixer.next(adjoint, new).where(change[:, None, None] > _TOLERANCE, new)
    if not change.max() <= _ACCEPTED:
        raise SolverError("the adjoint iteration did not settle; raise solver.epsilon.", "stalled")
    return new


class _AtFixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, image: Tensor, state: Tensor, step: Callable[[Tensor], Tensor]
    ) -> Tensor:
        context.step, context.state = step, state
        return state.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _adjoint(context.step, context.state, gradient), None, None


def with_gradients(step: Callable[[Tensor], Tensor], state: Tensor) -> Tensor:
    """The fixed points `state` [batch, mode, node] of a `step`, as a function of all it reads."""
    return _AtFixedPoint.apply(step(state.detach()), state.detach(), step)
