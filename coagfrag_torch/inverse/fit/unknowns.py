"""What a fit solves for: f0 on its own nodes, even or logarithmic, and the unknown rates."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.inverse.fit.rates import GAIN, Rate
from coagfrag_torch.model.equation import SCALED_LENGTH, Model
from coagfrag_torch.model.grid import Grid, LogGrid, cell_quadrature, deposit_matrix
from coagfrag_torch.model.stencils import stencil_matrix, trapezoid_weights

EVEN_NODES = 65


@dataclass(frozen=True)
class Unknowns:
    """A fit works with heights: f0 itself on even nodes, and v f0 on a logarithmic grid."""

    grid: LogGrid | None = None
    rates: tuple[Rate, ...] = ()

    @cached_property
    def sizes(self) -> Tensor:
        if self.grid:
            return self.grid.sizes
        return torch.linspace(0, SCALED_LENGTH, EVEN_NODES, dtype=torch.float64)

    @cached_property
    def density_per_height(self) -> Tensor:
        return 1 / self.sizes if self.grid else torch.ones_like(self.sizes)

    @property
    def start(self) -> Tensor:
        return torch.tensor([[rate.start for rate in self.rates]], dtype=torch.float64)

    def lift(self, grid: Grid) -> Tensor:
        """[node, node of `grid`]: from heights to the solver's density."""
        if self.grid:
            return torch.diag(self.density_per_height)
        edges = torch.cat([self.sizes, grid.sizes[grid.sizes < SCALED_LENGTH]]).unique()
        points, weights = cell_quadrature(edges, 2)
        hats = stencil_matrix(self.sizes, points, 2).T
        return (hats * weights) @ deposit_matrix(grid, points) / grid.weights

    def values(self, z: Tensor) -> dict[str, Tensor]:
        """Each rate in the user's units, for z [..., rate]."""
        return {rate.name: rate.value(z[..., i]) for i, rate in enumerate(self.rates)}

    def model(self, given: Model, z: Tensor) -> Model:
        """`given` with these rates: plain numbers for z [rate], or else a batch of models."""
        values = {
            name: value if value.ndim else float(value)
            for name, value in self.values(z.cpu()).items()
            if name in given.parameters or not name.startswith(GAIN)
        }
        return given.with_values(values)

    def bends(self, z: Tensor) -> Tensor:
        parts = [rate.bend(z[..., i : i + 1]) for i, rate in enumerate(self.rates)]
        return torch.cat([z[..., :0], *parts], dim=-1)


def moment_weights(sizes: Tensor) -> Tensor:
    """[2, node]: number and mass from f0, on even nodes from zero or on logarithmic ones."""
    if sizes[0] > 0:
        counting = sizes * (sizes[1] / sizes[0]).log()
        return torch.stack([counting, counting * sizes])
    counting = trapezoid_weights(sizes)
    weighing = counting * sizes
    weighing[0] += sizes[1] ** 2 / 6
    weighing[-1] -= sizes[1] ** 2 / 6
    return torch.stack([counting, weighing])


def moment_estimates(weights: Tensor, values: Tensor, covariance: Tensor | None = None) -> Tensor:
    """[batch, (number, mass, mean size), (value, standard deviation)] of values [batch, node]."""
    counting, weighing = weights
    number, mass = values @ counting, values @ weighing
    divisor = number.masked_fill(number == 0, torch.inf)[:, None]
    mean = mass[:, None] / divisor
    moments = torch.stack([number, mass, mean[:, 0]], dim=1)
    if covariance is None:
        return torch.stack([moments, torch.zeros_like(moments)], dim=2)
    slopes = torch.broadcast_tensors(counting, weighing, (weighing - mean * counting) / divisor)
    gradients = torch.stack(slopes, dim=1)
    variances = (gradients @ covariance * gradients).sum(2).clamp(min=0)
    return torch.stack([moments, variances.sqrt()], dim=2)
