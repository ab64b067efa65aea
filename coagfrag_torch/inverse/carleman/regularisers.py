"""The matrix R of the term epsilon |R f_m|^2 in the Carleman functional."""

import math

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.plugins import called, ingredient

SOBOLEV_ORDERS = {"h1": 1, "h2": 2, "h3": 3}


def sobolev_order(solver: Solver) -> int | None:
    """None for a regulariser of the user's own."""
    return SOBOLEV_ORDERS.get(solver.regulariser) if isinstance(solver.regulariser, str) else None


def regulariser_matrix(sizes: Tensor, solver: Solver) -> Tensor:
    """R [row, node], for even `sizes`."""
    if order := sobolev_order(solver):
        spacing, unit = float(sizes[1]), torch.eye(len(sizes), dtype=sizes.dtype)
        differences = [unit.diff(k, 0) / spacing**k for k in range(1, order + 1)]
        return math.sqrt(spacing) * torch.cat([unit, *differences])
    matrix = called(ingredient(solver.regulariser, "regulariser.name"), sizes)
    if matrix.shape[1:] != sizes.shape or not (matrix.isfinite().all() and matrix.any()):
        raise InputError(
            f"a regulariser must give a finite matrix [row, {len(sizes)}] that is not zero, with a "
            f"column for each size; this gave the shape {list(matrix.shape)}."
        )
    return matrix
