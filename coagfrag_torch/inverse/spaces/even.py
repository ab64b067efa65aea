"""f0 as straight lines between even nodes on [0, L], as in the paper."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE, Space
from coagfrag_torch.model.equation import SCALED_LENGTH, Model, Scales
from coagfrag_torch.model.grid import Grid, cell_quadrature, deposit_matrix
from coagfrag_torch.model.stencils import stencil_matrix, trapezoid_weights

EVEN_NODES = 65


def _scaled_nodes() -> Tensor:
    return torch.linspace(0, SCALED_LENGTH, EVEN_NODES, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class EvenSpace(Space):
    """Its solvers work in the paper's units: L = 2, T = 0.5, and the largest observation 1."""

    sizes: Tensor = field(default_factory=_scaled_nodes)
    name = "even"
    takes_carleman = True
    most_scans = 48
    axis = "linear"
    keeps_format_2 = True

    def scales(self, model: Model, observations: Observations, anchor: int) -> Scales:
        unit = Scales.of(model.length, observations.horizon, 1.0)
        peaks = observations.peaks[anchor] / sensor_units(observations.sensors, unit)
        return replace(unit, density=float(peaks.max()))

    def lift(self, grid: Grid) -> Tensor:
        """[node, node of `grid`]: from f0 to the forward solver's density."""
        edges = torch.cat([self.sizes, grid.sizes[grid.sizes < SCALED_LENGTH]]).unique()
        points, weights = cell_quadrature(edges, 2)
        hats = stencil_matrix(self.sizes, points, 2).T
        return (hats * weights) @ deposit_matrix(grid, points) / grid.weights

    def ends(self, values: Tensor, deviations: Tensor) -> Tensor:
        reach = BAND_QUANTILE * deviations
        return torch.stack([(values - reach).clamp(min=0), values + reach])

    def moment_weights(self) -> Tensor:
        counting = trapezoid_weights(self.sizes)
        weighing = counting * self.sizes
        # The centres of the two half hats at the ends lie inside their cells.
        weighing[0] += self.sizes[1] ** 2 / 6
        weighing[-1] -= self.sizes[1] ** 2 / 6
        return torch.stack([counting, weighing])
