"""The collision operator Q = Q_coag + Q_frag on a size grid."""

from torch import Tensor, nn

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.breakage import unit_breakage_on
from coagfrag_torch.model.coagulation import Coagulation, coagulation_on, times_matrix
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.formula import Number
from coagfrag_torch.model.fragments import binary_matrix
from coagfrag_torch.model.grid import Grid

__all__ = ["Coagulation", "Collision", "fragmentation_matrix"]


class FragmentationRule:
    """F[j, i] with Q_frag(f) = f @ F at any time, from the kernel V and the selection function.

    Where the fragments land is the costly part. It is worked out once, unless V changes with time.
    """

    def __init__(self, model: Model, grid: Grid, t: Number) -> None:
        if model.has("fragmentation", "selection") and not model.merges_spheres:
            raise InputError("fragmentation conserves v, so it needs model.fractal_dimension=3.")
        self.model, self.grid = model, grid
        self.kernel_varies = model.has("fragmentation") and model.varies_in_time("fragmentation")
        self.steady = grid.sizes.new_zeros(len(grid), len(grid))
        if model.has("fragmentation") and not self.kernel_varies:
            self.steady = binary_matrix(model, grid, t)
        self.unit = unit_breakage_on(model, grid) if model.has("selection") else None

    def __call__(self, t: Number) -> Tensor:
        matrix = binary_matrix(self.model, self.grid, t) if self.kernel_varies else self.steady
        if self.unit is None:
            return matrix
        selection = self.model.coefficients["selection"](self.grid.sizes, t=t)
        return matrix + selection[..., None] * self.unit


def fragmentation_matrix(model: Model, grid: Grid, t: Number = 0.0) -> Tensor:
    """F[j, i] with Q_frag(f) = f @ F, at one time."""
    return FragmentationRule(model, grid, t)(t)


class Collision(nn.Module):
    """Q for densities [..., node] on `grid`, at the time t; batched and differentiable."""

    fragmentation: Tensor

    def __init__(self, model: Model, grid: Grid, t: Number = 0.0) -> None:
        super().__init__()
        self.coagulation = coagulation_on(model, grid, t)
        self.register_buffer("fragmentation", fragmentation_matrix(model, grid, t))

    def forward(self, density: Tensor) -> Tensor:
        return self.coagulation(density) + times_matrix(density, self.fragmentation)
