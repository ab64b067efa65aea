"""Damped least squares, after Levenberg and Marquardt, for a batch of problems."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch import linear

_RELAX, _TIGHTEN, _LEAST_RETRY = 6.0, 5.0, 0.3  # how the damping follows success and failure
AT_ZERO = 1e-4


@dataclass(frozen=True)
class Quadratic:
    """The objective |residual|^2 + |z|^2 near the points `z` [batch, unknown].

    `gradient` is half its gradient, and `precision` half its Gauss-Newton Hessian.
    """

    z: Tensor
    objective: Tensor
    gradient: Tensor
    precision: Tensor

    @staticmethod
    def of(
        z: Tensor, residual: Tensor, jacobian: Tensor, curvatures: Tensor | float = 0.0
    ) -> "Quadratic":
        """From a whitened `residual` [batch, sample] and its `jacobian` [batch, unknown, sample].

        `curvatures` is curvature that is added to the diagonal.
        """
        precision = jacobian @ jacobian.mT
        precision.diagonal(dim1=1, dim2=2).add_(1.0 + curvatures)
        gradient = (jacobian @ residual[..., None])[..., 0] + z
        return Quadratic(z, objective_of(z, residual), gradient, precision)


@dataclass(frozen=True)
class Descent:
    """The points reached, how much lower their objective is, and the damping for the next step."""

    z: Tensor
    gained: Tensor
    damping: Tensor


def objective_of(z: Tensor, residual: Tensor) -> Tensor:
    """Infinite where the model has overflowed."""
    return (residual.square().sum(1) + z.square().sum(1)).nan_to_num(torch.inf, torch.inf)


def damped_step(
    here: Quadratic,
    damping: Tensor,
    objective_at: Callable[[Tensor], Tensor],
    tries: int,
    longest: float = torch.inf,
    one_sided: Tensor | None = None,
) -> Descent:
    """One step downhill for each row. A row that finds none in so many `tries` stays where it is.

    Args:
        here: the problem about the present points.
        damping: [batch], added to the precision's diagonal.
        objective_at: the true objective at trial points.
        tries: how often the damping may be raised.
        longest: no unknown moves further than this, beyond its way back to zero.
        one_sided: which unknowns stop at zero. A step that would take one past it is shortened.
    """
    z, gained = here.z, torch.zeros_like(here.objective)
    for _ in range(tries):
        system = here.precision + torch.diag_embed(damping[:, None].expand_as(z))
        move = linear.solve(system, -here.gradient[..., None])[..., 0].nan_to_num(0.0, 0.0, 0.0)
        reach = longest + (-here.z * move.sign()).clamp(min=0)
        if one_sided is not None:
            reach = here.z.where(one_sided & (move < 0) & (here.z > AT_ZERO), reach)
        trial = here.z + move / (move.abs() / reach).amax(1, keepdim=True).clamp(min=1.0)
        waiting, fall = gained == 0, here.objective - objective_at(trial)
        accepted = waiting & (fall > 0)
        z = torch.where(accepted[:, None], trial, z)
        gained = torch.where(accepted, fall, gained)
        refused = torch.where(waiting, (_TIGHTEN * damping).clamp(min=_LEAST_RETRY), damping)
        damping = torch.where(accepted, damping / _RELAX, refused)
        if (gained > 0).all():
            break
    return Descent(z, gained, damping)
