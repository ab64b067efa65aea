"""The forward scheme of Le, Tran and Nguyen: backward Euler for transport, explicit collisions."""

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError
from coagfrag_torch.forward.sensors import BOUNDARY, sensor_units
from coagfrag_torch.forward.solver import Evolution
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.coefficient import Coefficient, Definition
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
    terms, unit = Terms(scaled, grid), torch.eye(len(grid), dtype=sizes.dtype)
    initial = torch.zeros_like(sizes)
    initial[1 : CELLS + 1] = Coefficient.define("profile", profile, parameters=model.parameters)(
        sizes[1 : CELLS + 1]
    )
    states: list[Tensor] = [initial]
    for count in range(steps):
        if count == 0 or scaled.varies_in_time():
            terms = terms.at(count * step)
            transport = 0 * unit if terms.transport is None else terms.transport * free
            implicit = torch.linalg.inv(unit - step * transport)
        explicit = terms(states[-1]) - states[-1] @ transport
        states.append((free * (states[-1] + step * explicit)) @ implicit)
    density = torch.stack(states)
    if not bool(density.min() >= -1e-3 * initial.max()):
        raise SolverError(
            "the paper's explicit collision step is unstable for this model; raise data.samples "
            "or use data=synthetic."
        )
    ends = sizes.new_tensor([0.0, SCALED_LENGTH * (1 + 1e-14)])
    readers = torch.cat([grid.reader(ends[1:], 0, 3), grid.reader(ends, 1, 3)])
    return Evolution(
        sizes=sizes,
        times=torch.linspace(0, horizon, steps + 1, dtype=torch.float64),
        density=density,
        series=readers @ density.T * sensor_units(BOUNDARY, scales),
    )
