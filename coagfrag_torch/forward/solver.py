"""The forward solver: ever finer grids, until two of them agree."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import InputError, notify, require_count, require_positive
from coagfrag_torch.forward.evolution import Evolution
from coagfrag_torch.forward.grid_choice import FIRST_REACH, cover, first_grid
from coagfrag_torch.forward.profiles import Profile, extent
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor, as_sensors, sensor_matrix, sensor_units
from coagfrag_torch.forward.step_control import adaptive_run
from coagfrag_torch.forward.stepper import sampled
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.coefficient import Definition
from coagfrag_torch.model.equation import Model, Scales
from coagfrag_torch.model.grid import Grid, LogGrid, SizeGrid
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.processes.chamber import Chamber

_MOST_NODES = {True: 900, False: 1300}  # by whether there is coagulation, whose cost is cubic
_OUTPUT_STEP = 0.05  # in log v; then the trapezoid rule on the output errs by 0.04 %
_SERIES_TOLERANCE = 0.02


def extrapolate(coarse: Tensor, fine: Tensor) -> Tensor:
    """Richardson's combination, which removes the second-order error of a `SizeGrid`."""
    return (4 * fine - coarse) / 3


def as_times(times: Any) -> Tensor:
    try:
        values = torch.as_tensor(times, dtype=torch.float64).cpu().reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"times are {times!r}; give a list of numbers.") from None
    if not (len(values) and values.isfinite().all() and values.min() >= 0 and values.max() > 0):
        raise InputError("times must be finite and >= 0, and the last > 0; t = 0 is the start.")
    return values


def _particles(model: Model, profile: Profile, horizon: float) -> tuple[Tensor, Tensor]:
    """Sizes and counts of all that enters: the profile, and what a source adds below 8 L."""
    sizes, counts = profile.cells
    if model.has("source"):
        source, times = model.coefficients["source"], torch.linspace(0, horizon, 65)[:, None]

        def added(sizes: Tensor) -> Tensor:
            rates = source(sizes, t=times.double()).detach()
            return horizon * rates.reshape(-1, len(sizes)).mean(0)

        born_sizes, born = Profile.of_density(added, 8 * model.length).cells
        sizes, order = torch.cat([sizes, born_sizes]).sort()
        counts = torch.block_diag(counts.detach().reshape(-1, counts.shape[-1]), born)[:, order]
    if not counts.any():
        raise InputError("the profile is zero on all of [0, L]; check it against model.length.")
    return sizes, counts.detach()


def _trimmed(grid: Grid, density: Tensor, share: float) -> Grid:
    """Without the large sizes that the solution never came near."""
    high = extent(grid.sizes, density.detach().cpu() * grid.weights, share)[1]
    count = int((grid.sizes <= high).sum()) + 3
    if isinstance(grid, LogGrid):
        return replace(grid, count=min(count, len(grid)))
    count = max(count, int((grid.sizes < max(1.3 * high, FIRST_REACH)).sum()) + 1)
    return replace(grid, stretched=min(count - grid.even - 1, grid.stretched))


def _gaps(grid: Grid, coarse: Tensor, fine: Tensor) -> Tensor:
    """[..., time]: the relative L1 distance of densities on `grid`, by number or by mass."""
    weights = torch.stack([grid.weights, grid.weights * grid.sizes], dim=1).to(fine)
    totals = fine.abs() @ weights
    totals = torch.maximum(totals, 1e-6 * totals.amax(-2, keepdim=True)).clamp(min=1e-300)
    return ((fine - coarse).abs() @ weights / totals).amax(-1).detach()


def evolve(
    model: Model | Chamber,
    profile: Definition,
    times: Tensor | Sequence[float],
    *,
    refinement: int = 2,
    device: torch.device | str = "cpu",
    tolerance: float = 0.01,
    sensors: Sequence[Sensor | str] = BOUNDARY,
) -> Evolution:
    """Solve the forward problem. Gradients flow to the profile, and to any tensor in the model.

    Args:
        profile: f0 on [0, L], as a formula in v, a callable, a table, or values [..., node] at
            even steps from 0 to L. Values and callables may give a batch.
        refinement: a power of two, for the first grid. The inversion runs at 1, so simulated data
            are finer than it.
        tolerance: the grid is refined until `Evolution.error` is below it; else there is a notice.
        sensors: what `Evolution.series` holds.
    """
    model = model.given() if isinstance(model, Chamber) else model
    times, sensors, place = as_times(times), as_sensors(sensors), resolve_device(device)
    require_count("refinement", refinement, 1, 64)
    require_positive("tolerance", tolerance)
    model.check_drift()
    start, horizon = Profile.define(model, profile), float(times.max())
    sizes, counts = _particles(model, start, horizon)
    scales = Scales.of(model.length, horizon, float(counts.abs().sum(-1).max()) / model.length)
    scaled, moments = model.scaled(scales), times / scales.time

    def initial(grid: Grid) -> Tensor:
        return (start.on(grid, scales.size) / scales.density).to(place)

    grid = first_grid(scaled, sizes / scales.size, counts, tolerance).refined(refinement)
    even = isinstance(grid, SizeGrid)
    step_tolerance, per_octave = tolerance / (5 * refinement**2 if even else 1), 2.0 * refinement
    covered = cover(scaled, grid, initial, step_tolerance, per_octave, tolerance / 10)
    coarse = sampled(covered.run.record, covered.run.schedule, moments)
    states = torch.cat([covered.run.record[..., ::5, :], coarse], dim=-2)
    grid = _trimmed(covered.grid, states, tolerance / 1000)
    coarse = coarse[..., : len(grid)]
    gap, run = 0.0, covered.run
    while True:
        # Finer steps too, so that the gap between two grids shows the error of both kinds.
        coarse_grid, grid, step_tolerance = grid, grid.refined(2), step_tolerance / 4
        terms, halving = Terms(scaled, grid).to(place), None if even else run.schedule
        finer = adaptive_run(terms, initial(grid), step_tolerance, per_octave, halving=halving)
        assert finer is not None
        run = finer
        fine = sampled(run.record, run.schedule, moments)
        gaps = _gaps(coarse_grid, coarse, fine[..., ::2])
        # Once the solution is resolved, halving the cells cuts the error fourfold or more.
        gap, earlier = float(gaps[..., times > 0].max()), gap
        error = gap if gap > 0.25 else gap / (min(max(earlier / max(gap, 1e-300), 4), 16) - 1)
        if error <= tolerance or 2 * len(grid) > _MOST_NODES[scaled.has("coagulation")]:
            break
        coarse, per_octave = fine, per_octave * 1.5
    if not error <= tolerance:
        notify(
            f"The forward solution may be off by {error:.2%} in L1, over the tolerance of "
            f"{tolerance:.2%}: {len(grid)} sizes do not resolve its sharpest features. Number and "
            "mass are far more accurate than its shape; smooth the profile, or raise the tolerance."
        )
    readers = [sensor.scaled(scales) for sensor in sensors]
    series = (fine @ sensor_matrix(readers, grid).to(fine)).mT
    if isinstance(grid, SizeGrid):
        rough = (coarse @ sensor_matrix(readers, coarse_grid).to(fine)).mT
        if scaled.has("diffusion") and error <= tolerance:
            _check_series(rough.detach()[..., times > 0], series.detach()[..., times > 0])
        series = extrapolate(rough, series)
        # Where the coarse grid misses a spike, its correction would add particles.
        correction = (fine[..., ::2] - coarse) / 3 * (gaps < 0.02)[..., None]
        nodes, density = grid.sizes, fine + correction @ coarse_grid.reader(grid.sizes).T.to(fine)
    else:
        nodes, density = finely(grid, fine)
    return Evolution(
        sizes=scales.size * nodes,
        times=times,
        density=scales.density * density,
        series=series * sensor_units(sensors, scales).to(series),
        error=error,
    )


def finely(grid: LogGrid, density: Tensor) -> tuple[Tensor, Tensor]:
    """Sizes from 0 on, so close that plots are smooth and the trapezoid rule serves."""
    sizes = grid.refined(math.ceil(grid.step / _OUTPUT_STEP)).sizes
    weights = grid.sizes.to(density)
    values = interpolate(weights.log(), density * weights, sizes.log().to(density), 6)
    values = values / sizes.to(density)
    return torch.cat([sizes.new_zeros(1), sizes]), torch.cat([values[..., :1], values], dim=-1)


def _check_series(coarse: Tensor, fine: Tensor) -> None:
    peak = fine.abs().amax(-1, keepdim=True).clamp(min=1e-3)
    error = float(((fine - coarse).abs() / peak).max()) / 3
    if error > _SERIES_TOLERANCE:
        notify(
            f"The sensors' series may be off by {error:.0%} of a peak: the grid barely resolves "
            "the earliest times. Distrust the first samples."
        )
