"""Ever finer grids, until two of them agree."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError, collected_notices, notify
from coagfrag_torch.forward.grid_choice import FIRST_REACH, Initial, cover, gels
from coagfrag_torch.forward.profiles import extent
from coagfrag_torch.forward.step_control import Care, TakenSteps, adaptive_run, total_weights
from coagfrag_torch.forward.stepper import ROWS_A_STEP, sampled
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.grid import Grid, LogGrid, SizeGrid

_MOST_NODES = {True: 900, False: 1300}  # by whether there is coagulation, whose cost is cubic
_GEL_CUTS = (1.0, 4.0, 16.0)  # by which the first grid's reach is cut, to get past a gel point


@dataclass(frozen=True)
class Problem:
    """In scaled units. `by_mass` ignores the number; the two before it are those of `evolve`."""

    model: Model
    initial: Initial
    times: Tensor
    tolerance: float
    refinement: int
    by_mass: bool
    care: Care


@dataclass(frozen=True)
class Pair:
    """The last two solutions.

    Attributes:
        grids, densities: the coarse one, and then the fine one; densities are [..., time, node].
        gaps: [..., time], between the two.
        error: that of the fine one, as estimated from the gaps.
        terms, run: of the fine one.
        spilt: whether particles reach an end of the grid.
    """

    grids: tuple[Grid, Grid]
    densities: tuple[Tensor, Tensor]
    gaps: Tensor
    error: float
    terms: Terms
    run: TakenSteps
    spilt: bool


def _trimmed(grid: Grid, density: Tensor, share: float) -> Grid:
    """Without the large sizes that the solution never came near."""
    high = extent(grid.sizes, density.detach() * grid.weights.to(density), share)[1]
    count = int((grid.sizes <= high).sum()) + 3
    if isinstance(grid, LogGrid):
        return replace(grid, count=min(count, len(grid)))
    count = max(count, int((grid.sizes < max(1.3 * high, FIRST_REACH)).sum()) + 1)
    return replace(grid, stretched=min(count - grid.even - 1, grid.stretched))


def _gaps(grid: Grid, coarse: Tensor, fine: Tensor, by_mass: bool) -> Tensor:
    """[..., time]: the relative L1 distance of densities on `grid`, by number or by mass."""
    weights = total_weights(grid, by_mass=by_mass).to(fine)
    totals = fine.abs() @ weights
    totals = torch.maximum(totals, 1e-6 * totals.amax(-2, keepdim=True)).clamp(min=1e-300)
    return ((fine - coarse).abs() @ weights / totals).amax(-1).detach()


def _refined(problem: Problem, grid: Grid, *, may_extend: bool) -> Pair:
    model, initial, times, tolerance = (
        problem.model,
        problem.initial,
        problem.times,
        problem.tolerance,
    )
    even, by_mass = isinstance(grid, SizeGrid), problem.by_mass
    step_tolerance = tolerance / (5 * problem.refinement**2 if even else 1)
    per_octave, spill = 2.0 * problem.refinement, tolerance / 10
    covered = cover(
        model,
        grid,
        initial,
        step_tolerance,
        per_octave,
        spill,
        by_mass=by_mass,
        upward=may_extend,
        care=problem.care,
    )
    coarse = sampled(covered.run.record, covered.run.schedule, times)
    last = coarse[..., int(times.argmax()), None, :]
    states = torch.cat([covered.run.record[..., ::ROWS_A_STEP, :], last], dim=-2)
    grid = covered.grid
    if not problem.care.for_gradients:
        grid = _trimmed(grid, states, tolerance / 1000)
    coarse, gap, run = coarse[..., : len(grid)], 0.0, covered.run
    while True:
        # Finer steps too, so that the gap between two grids shows the error of both kinds.
        coarse_grid, grid, step_tolerance = grid, grid.refined(2), step_tolerance / 4
        terms, halving = Terms(model, grid).to(coarse.device), None if even else run.schedule
        finer = adaptive_run(
            terms,
            initial(grid),
            step_tolerance,
            per_octave,
            halving=halving,
            by_mass=by_mass,
            care=problem.care,
        )
        assert finer is not None
        run, fine = finer, sampled(finer.record, finer.schedule, times)
        gaps = _gaps(coarse_grid, coarse, fine[..., ::2], by_mass)
        # Once the solution is resolved, halving the cells cuts the error fourfold or more.
        gap, earlier = float(gaps[..., times > 0].max()), gap
        error = gap if gap > 0.25 else gap / (min(max(earlier / max(gap, 1e-300), 4), 16) - 1)
        if error <= tolerance or 2 * len(grid) > _MOST_NODES[model.has("coagulation")]:
            return Pair((coarse_grid, grid), (coarse, fine), gaps, error, terms, run, covered.spilt)
        coarse, per_octave = fine, per_octave * 1.5


def solved_twice(problem: Problem, grid: Grid) -> Pair:
    """From this first `grid` on.

    At a gel point a front runs to infinite size, and on a long grid it steepens into a shock. A
    short grid lets it out in time, and loses the same mass: to 0.1 % for K = v w.
    """
    if isinstance(grid, SizeGrid) or not gels(problem.model, grid.reach):
        return _refined(problem, grid, may_extend=True)
    shorter = [replace(grid, count=len(grid) - round(math.log(x) / grid.step)) for x in _GEL_CUTS]
    for index, trial_grid in enumerate([grid, *shorter]):
        try:
            with collected_notices(repeat=False) as notices:
                pair = _refined(problem, trial_grid, may_extend=not index)
        except SolverError:
            continue
        for notice in notices:
            notify(notice)
        return pair
    raise SolverError(
        "the particles gel, since K grows faster than v + w, and the solution cannot be followed "
        "past that; use a shorter time span."
    )
