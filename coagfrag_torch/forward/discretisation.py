"""Choice of the size grid, its reach R and the time steps, from the solution itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError, notify
from coagfrag_torch.forward.stepper import Schedule, Stepper
from coagfrag_torch.forward.transport import sensor_matrix
from coagfrag_torch.model.equation import SCALED_HORIZON, SCALED_LENGTH, Model
from coagfrag_torch.model.grid import SizeGrid

REACHES = tuple(SCALED_LENGTH * factor for factor in (8, 16, 32, 64, 128))
"""The values of R that are tried in turn."""

OUTER_MASS_TOLERANCE = 1e-3
_CELLS = 48
_MOST_SPLITS = 2
_MOST_HALVINGS = 6
_TIME_TOLERANCE = 0.01


@dataclass(frozen=True)
class Discretisation:
    grid: SizeGrid
    schedule: Schedule

    def refined(self, factor: int) -> "Discretisation":
        return Discretisation(self.grid.refined(factor), self.schedule.refined(factor))


def outer_mass(grid: SizeGrid, density: Tensor) -> float:
    """The largest share of mass beyond 0.6 R among densities [..., node]."""
    mass = density.abs() * (grid.sizes * grid.weights).to(density)
    outer = mass[..., grid.sizes.to(density) > 0.6 * grid.reach].sum(-1)
    return float((outer / mass.sum(-1).clamp(min=1e-300)).max())


def report_lost_mass(model: Model, reach: float, share: float) -> None:
    far = torch.tensor([reach / 2, reach], dtype=torch.float64)
    half, whole = model.coagulation_kernel(far, far).tolist()
    cause = (
        "K grows faster than v + w, so this is gelation: mass is lost to infinite size"
        if whole > 2.1 * half
        else "mass that passes R is lost"
    )
    notify(
        f"Mass reaches the end of the size grid, R = {reach / SCALED_LENGTH:.0f} L (up to "
        f"{math.ceil(100 * share)} % lies beyond 0.6 R); {cause}. Distrust late times, or use a "
        "shorter time span."
    )


def _splits(model: Model) -> int:
    """How often the standard cell is split so that it resolves drift and weak diffusion."""
    peclet = model.peclet_number()
    wanted = max(2 * peclet / _CELLS, 2 if model.diffusion < 0.05 else 1)
    splits = math.ceil(min(wanted - 1e-9, _MOST_SPLITS))
    if peclet > _CELLS * splits:
        notify(
            f"Drift outruns the size grid: |b| L / D = {peclet:.3g} on {_CELLS * splits} cells, so "
            "sharp features are smeared. Check model.drift and model.diffusion, and their units."
        )
    return splits


def _resolved_states(
    model: Model, grid: SizeGrid, initial: Tensor, halvings: int
) -> tuple[Schedule, Tensor, int] | None:
    """The first schedule that is stable, and that halving the steps changes by under 1 %."""
    times = torch.linspace(1 / 64, 1, 128, dtype=torch.float64) * SCALED_HORIZON
    sensors = sensor_matrix(grid.sizes, SCALED_LENGTH, 5)
    finest = 11 + min(20, math.ceil(math.log2(max(model.diffusion, 1.0)) - 1e-9))

    def solve(level: int) -> tuple[Schedule, Tensor, Tensor]:
        schedule = Schedule(SCALED_HORIZON, finest + level // 2, 4 + level, 4 << (level // 2))
        states = Stepper(model, grid, schedule)(initial)
        return schedule, states, schedule.sampler(times) @ (states @ sensors)

    schedule, states, series = solve(halvings)
    for level in range(halvings, _MOST_HALVINGS + 1):
        finer = solve(level + 1)
        peak = finer[2].abs().amax(-2, keepdim=True)
        peak = peak + 1e-3 * peak.amax(-1, keepdim=True)
        if ((series - finer[2]).abs() <= _TIME_TOLERANCE * peak).all() and peak.isfinite().all():
            return schedule, states, level
        schedule, states, series = finer
    return None


@torch.no_grad()
def choose_discretisation(model: Model, profile: Callable[[Tensor], Tensor]) -> Discretisation:
    """The coarsest level that resolves `profile` under `model`, both in scaled units."""
    splits = _splits(model)
    cells, halvings = _CELLS * splits, 0
    best: tuple[Discretisation, float] | None = None
    for reach in REACHES:
        grid = SizeGrid.reaching(SCALED_LENGTH / cells, cells + 2, reach, 1.22 ** (1 / splits))
        initial = grid.project(profile, SCALED_LENGTH).cpu()
        resolved = _resolved_states(model, grid, initial, halvings)
        if resolved is None:
            break
        schedule, states, halvings = resolved
        best = Discretisation(grid, schedule), outer_mass(grid, states)
        if best[1] <= OUTER_MASS_TOLERANCE:
            return best[0]
    if best is None:
        raise SolverError(
            "coagulation is too fast for the forward solver's smallest time step; check the units "
            "of kernel.coagulation and of the density, or use a shorter time span."
        )
    report_lost_mass(model, best[0].grid.reach, best[1])
    return best[0]
