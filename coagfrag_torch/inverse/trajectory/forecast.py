"""A trajectory in the form that the forward solver gives, and as the scans that it predicts."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import require_count, require_positive
from coagfrag_torch.forward.evolution import Evolution
from coagfrag_torch.forward.sensors import Sensor, as_sensors, sensor_matrix
from coagfrag_torch.forward.solver import as_times, finely
from coagfrag_torch.ignored import report_ignored
from coagfrag_torch.inverse.trajectory.dynamics import STEP_TOLERANCE
from coagfrag_torch.inverse.trajectory.readings import Background
from coagfrag_torch.inverse.trajectory.sweep import Sweep
from coagfrag_torch.inverse.trajectory.trajectory import Extended, Trajectory
from coagfrag_torch.model.grid import DUST_NODES
from coagfrag_torch.processes.rates import GAIN

_PAST_THE_RECORD = 1.05


def evolution(
    trajectory: Trajectory,
    times: Any,
    sensors: Sequence[Sensor | str],
    *,
    tolerance: float = STEP_TOLERANCE,
    refinement: int = 1,
    device: str | torch.device = "cpu",
    **others: object,
) -> Evolution:
    """Its error is the gap to a run with finer cells and steps, in the data's weighting."""
    require_positive("tolerance", tolerance)
    require_count("refinement", refinement, 1, 64)
    report_ignored(others, "a fitted trajectory has its own grid")
    setting, moments, tolerance = (
        trajectory.setting,
        as_times(times),
        min(tolerance, STEP_TOLERANCE),
    )
    grid, densities = setting.space.grid, trajectory.densities(moments, tolerance)
    finer = trajectory.densities(moments, tolerance / 4, 2)[:, ::2]
    amounts = (grid.sizes ** (1 + setting.summary.first.weight))[DUST_NODES:]
    gaps = (densities - finer)[:, DUST_NODES:].abs() @ amounts / (finer[:, DUST_NODES:] @ amounts)

    length = setting.physics.models[-1].length
    series = densities @ sensor_matrix([x.at_length(length) for x in as_sensors(sensors)], grid)
    keeps_mass, place = (
        setting.summary.is_relative and setting.conventions.keeps_mass,
        resolve_device(device),
    )
    smooth = grid.spread_below(densities, 1, DUST_NODES)[0] if keeps_mass else densities
    sizes, fine = finely(grid, smooth.clamp(min=0))
    solution = Evolution(sizes, moments, fine.to(place), series.T.to(place), float(gaps.max()))
    if not keeps_mass:
        return solution
    whole = densities @ (grid.weights * grid.sizes)
    return replace(solution, fines=whole.to(place) - solution.mass)


def fitted_scans(
    trajectory: Trajectory | None, spectra: Spectra, variant: Extended | None = None
) -> Tensor:
    """What the fit, or a `variant` of it, gives for `spectra.values`; NaN for no answer."""
    fitted, times = torch.full_like(spectra.values, torch.nan), spectra.times - spectra.zero
    if trajectory is None:
        return fitted
    last = math.inf if variant else _PAST_THE_RECORD * trajectory.setting.observations.horizon
    known = (times >= 0) & (times <= last)
    unknowns, sensors = trajectory.unknowns, list(spectra.sensors())
    sweep = Sweep(sensors, trajectory.setting, unknowns.device)
    densities = (variant.with_gains if variant else trajectory.densities)(
        sweep.moments(times[known])
    )
    densities = densities * unknowns.detected(trajectory.x, unknowns.mesh.sizes)
    amounts = (densities @ sensor_matrix(sensors, unknowns.mesh.grid)).clamp(min=0)
    name = sensors[0].instrument
    amounts = amounts * unknowns.rates(trajectory.x).get(GAIN + name, 1.0)
    if f"background {name}" in unknowns.at:
        amounts = amounts + Background(unknowns, name, sensors)(densities[None], trajectory.x)[0]
    amounts = sweep.read(amounts)
    if spectra.relative:
        amounts = amounts / amounts.sum(1, keepdim=True)
    elif spectra.weight == "volume":
        amounts = amounts / spectra.volumes(spectra.edges.prod(1).sqrt())
    fitted[known] = amounts / spectra.log_widths
    return fitted
