"""The collision operator Q = Q_coag + Q_frag on a size grid."""

import torch
from torch import Tensor, nn

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.breakage import selection_matrix
from coagfrag_torch.model.coagulation import Coagulation, coagulation_on, times_matrix
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.formula import Number
from coagfrag_torch.model.grid import Grid, cell_quadrature, deposit_matrix

__all__ = ["Coagulation", "Collision", "fragmentation_matrix"]


def fragmentation_matrix(model: Model, grid: Grid, t: Number = 0.0) -> Tensor:
    """F[j, i] with Q_frag(f) = f @ F, from the kernel V and from the selection function."""
    matrix = grid.sizes.new_zeros(len(grid), len(grid))
    if model.has("fragmentation", "selection") and not model.merges_spheres:
        raise InputError("fragmentation conserves v, so it needs model.fractal_dimension=3.")
    if model.has("fragmentation"):
        matrix = matrix + _binary_matrix(model, grid, t)
    if model.has("selection"):
        matrix = matrix + selection_matrix(model, grid, t)
    return matrix


def _binary_matrix(model: Model, grid: Grid, t: Number) -> Tensor:
    """Q_frag = 2 int_v^inf V(v, u-v) f(u) du - a(v) f(v)."""
    sizes, kernel = grid.sizes, model.fragmentation_kernel
    piece, measure = cell_quadrature(torch.cat([sizes.new_zeros(1), sizes[sizes > 0]]))
    parent = sizes[:, None]
    measure = measure * (piece < parent)
    rest = torch.where(piece < parent, parent - piece, piece)
    born = (2 * kernel(piece, rest, t=t) * measure) @ deposit_matrix(grid, piece)
    if model.loss == "conservative":
        # a(v) from the fragments' mass is int V(v-w, w) dw, free of quadrature mismatch.
        rate = born @ sizes / sizes.clamp(min=float(piece[0]))
    else:
        rate = (kernel(rest, parent, t=t) * measure).sum(-1)
    return born * (grid.weights[:, None] / grid.weights) - torch.diag_embed(rate)


class Collision(nn.Module):
    """Q for densities [..., node] on `grid`, at the time t; batched and differentiable."""

    fragmentation: Tensor

    def __init__(self, model: Model, grid: Grid, t: Number = 0.0) -> None:
        super().__init__()
        self.coagulation = coagulation_on(model, grid, t)
        self.register_buffer("fragmentation", fragmentation_matrix(model, grid, t))

    def forward(self, density: Tensor) -> Tensor:
        return self.coagulation(density) + times_matrix(density, self.fragmentation)
