"""The weight W of the Carleman functional, against the scaled size."""

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.plugins import ingredient


def _power(sizes: Tensor, solver: Solver) -> Tensor:
    """exp(2 lambda (v - v0)^-beta)."""
    exponent = 2 * solver.lam * (sizes - solver.v0) ** -solver.beta
    if exponent.max() > 600:
        raise InputError(
            f"the Carleman weight reaches exp({exponent.max():.3g}) and overflows; lower "
            "solver.lam or solver.beta, or make solver.v0 more negative."
        )
    return exponent.exp()


def carleman_weight(sizes: Tensor, solver: Solver) -> Tensor:
    if solver.weight == "power":
        return _power(sizes, solver)
    if solver.weight == "none":
        return torch.ones_like(sizes)
    weight = torch.as_tensor(ingredient(solver.weight, "weight.name")(sizes), dtype=sizes.dtype)
    if weight.shape not in ((), sizes.shape) or not (weight.isfinite() & (weight > 0)).all():
        raise InputError(
            "a weight must be finite and positive at each size from 0 to 2; correct it."
        )
    return weight.expand_as(sizes).clone()
