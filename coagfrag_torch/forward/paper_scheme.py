"""The forward scheme of Le, Tran and Nguyen: backward Euler for transport, explicit collisions."""

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError
from coagfrag_torch.forward.solver import Evolution
from coagfrag_torch.forward.transport import sensor_matrix, transport_matrix
from coagfrag_torch.model.coefficient import Coefficient, Definition
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.equation import SCALED_HORIZON, SCALED_LENGTH, Model, Scales
from coagfrag_torch.model.grid import SizeGrid

CELLS = 48
"""Cells on [0, L]; the grid goes on to 5 L, as the paper's 241 nodes on [0, 10] do."""


def evolve_as_printed(model: Model, profile: Definition, horizon: float, steps: int) -> Evolution:
    """The solution at all steps + 1 time levels, with the profile sampled at the nodes."""
    scales = Scales.of(model.length, horizon, 1.0)
    scaled = model.scaled(scales)
    grid = SizeGrid(SCALED_LENGTH / CELLS, 5 * CELLS)
    sizes = model.length * torch.arange(len(grid), dtype=torch.float64) / CELLS
    step = SCALED_HORIZON / steps
    free = torch.ones_like(sizes)
    free[0] = free[-1] = 0.0
    collision = Collision(scaled, grid)
    implicit = torch.linalg.inv(
        torch.eye(len(grid), dtype=sizes.dtype) - step * transport_matrix(scaled, grid)
    )
    initial = torch.zeros_like(sizes)
    initial[1 : CELLS + 1] = Coefficient.define("profile", profile, parameters=model.parameters)(
        sizes[1 : CELLS + 1]
    )
    states: list[Tensor] = [initial]
    for _ in range(steps):
        states.append((free * (states[-1] + step * collision(states[-1]))) @ implicit)
    density = torch.stack(states)
    if not bool(density.min() >= -1e-3 * initial.max()):
        raise SolverError(
            "the paper's explicit collision step is unstable for this model; raise data.samples "
            "or use data=synthetic."
        )
    return Evolution(
        sizes=sizes,
        times=torch.linspace(0, horizon, steps + 1, dtype=torch.float64),
        density=density,
        series=(density @ sensor_matrix(grid.sizes, SCALED_LENGTH, 3)).T
        * sizes.new_tensor(scales.channels)[:, None],
    )
