"""The collision operator Q = Q_coag + Q_frag on a size grid."""

from torch import Tensor, nn

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.breakage import selection_matrix
from coagfrag_torch.model.coagulation import Coagulation, coagulation_on, times_matrix
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.formula import Number
from coagfrag_torch.model.fragments import binary_matrix
from coagfrag_torch.model.grid import Grid

__all__ = ["Coagulation", "Collision", "fragmentation_matrix"]


def fragmentation_matrix(model: Model, grid: Grid, t: Number = 0.0) -> Tensor:
    """F[j, i] with Q_frag(f) = f @ F, from the kernel V and from the selection function."""
    matrix = grid.sizes.new_zeros(len(grid), len(grid))
    if model.has("fragmentation", "selection") and not model.merges_spheres:
        raise InputError("fragmentation conserves v, so it needs model.fractal_dimension=3.")
    if model.has("fragmentation"):
        matrix = matrix + binary_matrix(model, grid, t)
    if model.has("selection"):
        matrix = matrix + selection_matrix(model, grid, t)
    return matrix


class Collision(nn.Module):
    """Q for densities [..., node] on `grid`, at the time t; batched and differentiable."""

    fragmentation: Tensor

    def __init__(self, model: Model, grid: Grid, t: Number = 0.0) -> None:
        super().__init__()
        self.coagulation = coagulation_on(model, grid, t)
        self.register_buffer("fragmentation", fragmentation_matrix(model, grid, t))

    def forward(self, density: Tensor) -> Tensor:
        return self.coagulation(density) + times_matrix(density, self.fragmentation)
