"""The weight W of the Carleman functional, against the scaled size."""

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.plugins import called, ingredient


def as_number(value: float | str | Tensor) -> Tensor:
    """A setting as a float64 on the CPU, with any gradient that it carries."""
    return torch.as_tensor(value, dtype=torch.float64).cpu()


def _power(sizes: Tensor, solver: Solver) -> Tensor:
    """exp(2 lambda (v - v0)^-beta)."""
    exponent = 2 * as_number(solver.lam) * (sizes - solver.v0) ** -solver.beta
    if exponent.max() > 600:
        raise InputError(
            f"the Carleman weight reaches exp({exponent.detach().max():.3g}) and overflows; lower "
            "solver.lam or solver.beta, or make solver.v0 more negative."
        )
    return exponent.exp()


def _unnormalised(sizes: Tensor, solver: Solver) -> Tensor:
    if solver.weight == "power":
        return _power(sizes, solver)
    if solver.weight == "none":
        return torch.ones_like(sizes)
    weight = called(ingredient(solver.weight, "weight.name"), sizes)
    if weight.shape not in ((), sizes.shape) or not (weight.isfinite() & (weight > 0)).all():
        raise InputError(
            "a weight must be finite and positive at each size from 0 to 2; correct it."
        )
    return weight.expand_as(sizes).clone()


def carleman_weight(sizes: Tensor, solver: Solver) -> Tensor:
    weight = _unnormalised(sizes, solver)
    return weight / weight.mean() if solver.normalise_weight else weight
