"""Cheap solves, which settle the window, the kind of step, epsilon and R. No truth enters."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from numpy.polynomial import legendre
from torch import Tensor

from coagfrag_torch.errors import SolverError, collected_notices
from coagfrag_torch.forward.grid_choice import (
    FIRST_REACH,
    OUTER_MASS_TOLERANCE,
    cover,
    outer_shares,
)
from coagfrag_torch.forward.sensors import BOUNDARY, sensor_matrix
from coagfrag_torch.forward.solver import evolve
from coagfrag_torch.forward.stepper import sampled
from coagfrag_torch.inverse.carleman.picard import FixedPoints, PicardMap, iterate
from coagfrag_torch.inverse.carleman.rehearsal import rehearsed_errors
from coagfrag_torch.inverse.carleman.tuning import (
    Choice,
    choose_by_discrepancy,
    choose_epsilon,
    epsilon_scale,
)
from coagfrag_torch.inverse.carleman.window import Window, share_holding
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import BasisSettings, Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.equation import SCALED_HORIZON, SCALED_LENGTH, Model
from coagfrag_torch.model.grid import SizeGrid, deposit
from coagfrag_torch.model.stencils import interpolate

_CPU = torch.device("cpu")
_NODES, _ORDER = 25, 12
MOST_REACH = 64 * FIRST_REACH
DENSE_ORDER, DENSE_TOLERANCE = 20, 1e-4
_EPSILONS = torch.logspace(-8, -4, 9, dtype=torch.float64)
_USUAL_EPSILON, _PILOT_EPSILON = 1e-6, 10**-5.5
_EPSILONS_WITHOUT_A_SERIES = torch.logspace(-6.5, -4.5, 5, dtype=torch.float64)
_WEAK_EPSILONS = 10 * _EPSILONS  # J has the equation over D
# Dense data barely show smoothing, so little of it is offered.
_DENSE_EPSILONS = torch.logspace(-7, -6, 3, dtype=torch.float64)
_DENSE_SAMPLES = 90  # the study `dense_peaks` sets these two
_USEFUL_SPAN, _LONG_SPAN = 0.125, 0.5  # of D t / L^2
_DENSE_MERGERS = 4.0  # past this many a particle, a second fixed point comes near the true one
_WEAK_DIFFUSION = 0.25  # scaled; below it, the solution has layers that a coarse grid misses
_MISFIT_MODES = 31


@dataclass(frozen=True)
class Trial:
    """What the final solve needs. `state` [1, mode, node] on `sizes` starts it, if it is dense.

    `step` is one on the final grid, if the trials have built one.
    """

    window: Window
    solver: Solver
    reach: float
    choice: Choice | None = None
    state: Tensor | None = None
    sizes: Tensor | None = None
    misfit: float = 0.0
    step: PicardMap | None = None


def _rough(solver: Solver, order: int, **changes: Any) -> Solver:
    """The user's J, with limits of its own: a setting that makes a run fail must not steer it."""
    defaults, epsilon = Solver(), solver.epsilon
    if epsilon == "auto":
        epsilon = float(defaults.epsilon) * epsilon_scale(solver)
    limits = ("bound", "acceleration", "stop", "check_every_step", "gradient_tolerance")
    limited: dict[str, Any] = {name: getattr(defaults, name) for name in limits} | {
        "nodes": min(_NODES, solver.nodes),
        "basis": BasisSettings(solver.basis.name, order),
        "epsilon": epsilon,
        "minimizer": "banded",
        "tolerance": 3e-3,
        "max_iterations": 40,
        "linearise": False,
    }
    return replace(solver, **limited | changes)


def _from_zero(step: PicardMap, data: Tensor) -> FixedPoints:
    return iterate(step, data, data.new_zeros(1, len(step.basis), step.nodes))


def misfits(window: Window, series: Tensor) -> Tensor:
    """[trial]: the squared relative distance of series [trial, 3, time] from the anchor's.

    Only the smooth part of the residual counts, which averages most of the noise away.
    """
    total, data = series.new_zeros(len(series)), window.cut(window.problem.first)[0]
    for channel, measured in zip(window.problem.channels, data, strict=True):
        kept = measured.isfinite() & (window.times > 0)
        predicted, measured = series[:, channel, kept], measured[kept]
        size = torch.minimum(predicted.abs().median(0).values, 2 * measured.abs())
        places = (2 * window.times[kept] / SCALED_HORIZON - 1).numpy()
        modes = torch.from_numpy(legendre.legvander(places, min(_MISFIT_MODES, len(places)) - 1))
        residual = (predicted - measured) / (size + 0.1 * measured.abs().max())
        total += (residual @ torch.linalg.qr(modes).Q).square().sum(1) / len(places)
    return total.nan_to_num(torch.inf) / len(data)


def forward_misfits(window: Window, densities: Tensor, good: Tensor) -> Tensor:
    errors, good = torch.full_like(densities[:, 0], torch.inf), good & (densities.amax(1) > 0)
    if good.any():
        try:
            series = evolve(
                window.model, densities[good], window.times, refinement=1, tolerance=0.05
            ).series
        except SolverError:
            return errors
        errors[good] = misfits(window, series)
    return errors


def useful_share(problem: ScaledProblem) -> float:
    """Late samples say little of f0, and take up the basis. A long record is cut."""
    span = problem.model.diffusion_number(SCALED_HORIZON)
    if span < 1.5 * _USEFUL_SPAN:
        return 1.0
    share = max(_USEFUL_SPAN / span, min(share_holding(problem, 60), _LONG_SPAN / span))
    return min(1.0, max(share, share_holding(problem, 24)))


def spills(step: PicardMap, state: Tensor) -> Tensor:
    """[batch]: whether mass reaches the end of the grid in the second half of the time."""
    synthesis = step.collision.synthesis
    late = synthesis[len(synthesis) // 2 :] @ state
    return outer_shares(step.grid, late).amax(1) > OUTER_MASS_TOLERANCE


def _thin(window: Window, solver: Solver) -> tuple[PicardMap, FixedPoints]:
    """Plain Picard with few modes, and R doubled until its tail holds all the mass."""
    rough, reach = _rough(solver, min(_ORDER, window.highest)), FIRST_REACH
    data = window.first_modes(window.projection(rough))
    while True:
        step = window.step(rough, reach, _CPU)
        fixed = _from_zero(step, data)
        if (
            fixed.status[0] != Status.CONVERGED
            or not spills(step, fixed.state)
            or reach >= MOST_REACH
        ):
            return step, fixed
        reach *= 2


def is_dense(step: PicardMap, state: Tensor) -> Tensor:
    """[batch]: whether the particles of these states merge too often for a frozen Q."""
    rates = step.collision.merging_rates(state)[..., : step.nodes]
    return ~(SCALED_HORIZON * rates.mean((1, 2)) < _DENSE_MERGERS)


def may_linearise(model: Model, solver: Solver) -> bool:
    """Whether it is left to the data to choose the step for dense populations."""
    return solver.linearise == "auto" and solver.tail == "exterior" and model.has("coagulation")


def sketch(problem: ScaledProblem) -> Tensor | None:
    """A rough f0 on even nodes, in a few hundredths of a second; None if Picard fails."""
    try:
        step, fixed = _thin(Window(problem, useful_share(problem)), Solver())
    except SolverError:
        return None
    return step.initial_density(fixed.state)[0] if fixed.status[0] == Status.CONVERGED else None


def _rehearsed(window: Window, solver: Solver, reach: float) -> tuple[Choice, PicardMap]:
    scale = epsilon_scale(solver)
    changes = {"nodes": solver.nodes, "minimizer": "each_step", "epsilon": scale * _PILOT_EPSILON}
    step = window.step(_rough(solver, int(solver.basis.order), **changes), reach, _CPU)
    errors = rehearsed_errors(window, step, scale * _EPSILONS)
    return choose_epsilon(scale * _EPSILONS, errors, scale * _USUAL_EPSILON), step


def _by_misfit(
    window: Window, step: PicardMap, data: Tensor, state: Tensor, epsilons: Tensor, usual: float
) -> tuple[Choice, Tensor]:
    """Each trial f0 is run forward and compared with the data: the choice, and its fixed point."""
    trials: list[FixedPoints] = []
    for epsilon in epsilons.flip(0).tolist():
        trials.insert(0, fixed := iterate(step.with_epsilon(epsilon), data, state))
        if fixed.status == Status.CONVERGED and step.solver.linearise is not True:
            state = fixed.state
    states = torch.cat([fixed.state for fixed in trials])
    sound = torch.cat([fixed.status == Status.CONVERGED for fixed in trials])
    found = forward_misfits(window, step.initial_density(states), sound).sqrt()
    choice = choose_by_discrepancy(epsilons, found, usual)
    return choice, states[epsilons == choice.chosen]


def _unrehearsed(window: Window, solver: Solver, reach: float, *, is_weak: bool) -> Choice:
    """With a series missing, or with weak diffusion, the rough f0 is too smooth to rehearse on."""
    scale, finer = epsilon_scale(solver), {"nodes": solver.nodes} if is_weak else {}
    rough = _rough(solver, int(solver.basis.order), **finer)
    step, data = window.step(rough, reach, _CPU), window.first_modes(window.projection(rough))
    epsilons = scale * (_WEAK_EPSILONS if is_weak else _EPSILONS_WITHOUT_A_SERIES)
    zero = data.new_zeros(1, len(step.basis), step.nodes)
    return _by_misfit(window, step, data, zero, epsilons, scale * _USUAL_EPSILON)[0]


def _populations(window: Window, solver: Solver) -> tuple[float, Tensor, Tensor]:
    """Broad populations of many densities, run forward; those nearest to the data are kept.

    Returns the reach that they need, the sizes, and their modes [start, mode, size].
    """
    nodes = torch.linspace(0, SCALED_LENGTH, 129, dtype=torch.float64)
    shapes = torch.exp(-((nodes - nodes.new_tensor([[0.4], [0.8], [1.3]])) ** 2) / 0.15)
    counts = shapes * nodes.clamp(max=0.2) / 0.2 * nodes[1]
    grid = SizeGrid.reaching(SCALED_LENGTH / 32, 34, 2 * FIRST_REACH, 1.35)
    heights = torch.logspace(-0.5, 2, 6).double()
    level = heights[:, None].expand(-1, len(shapes))
    for spread in (10**0.125, None):
        start = (level[..., None] * counts).flatten(0, 1)
        covered = cover(window.model, grid, lambda grid: deposit(grid, nodes, start), 0.03, 1, 0.01)  # noqa: B023
        grid, record, schedule = covered.grid, covered.run.record, covered.run.schedule  # type: ignore[assignment]
        series = sampled(record @ sensor_matrix(BOUNDARY, grid), schedule, window.times).mT
        errors = misfits(window, series).view(level.shape)
        if spread:
            level = (
                level.gather(0, errors.argmin(0)[None])
                * spread ** torch.arange(-2, 3).double()[:, None]
            )
    best = errors.argmin(0) * len(shapes) + torch.arange(len(shapes))
    best = best[errors.amin(0).argsort()]
    basis = window.basis(solver)
    times, analysis = basis.quadrature(2 * len(basis))
    states = sampled(record[best], schedule, times)
    mass = (states[0, -1].abs() * grid.sizes * grid.weights).cumsum(0)
    reach = 2.5 * float(grid.sizes[mass > (1 - OUTER_MASS_TOLERANCE) * mass[-1]][0])
    return min(max(reach, FIRST_REACH), MOST_REACH), grid.sizes, analysis @ states


def _dense(problem: ScaledProblem, solver: Solver, share: float, order: int) -> Trial:
    """J has two minima then, so the start matters, and the forward model tells which is true."""
    order, epsilons = min(order, DENSE_ORDER), epsilon_scale(solver) * _DENSE_EPSILONS
    if solver.window == "auto":
        share = min(share, share_holding(problem, _DENSE_SAMPLES))
    window = Window(problem, share)
    order = min(order, window.highest)
    rough = _rough(solver, order, linearise=True, acceleration=False, bound=None, max_iterations=15)
    if solver.epsilon == "auto":  # the bias of a larger one would blur which minimum fits better
        rough = replace(rough, epsilon=float(epsilons[0]))
    reach, sizes, starts = _populations(window, rough)
    step, data = window.step(rough, reach, _CPU), window.first_modes(window.projection(rough))
    fixed = iterate(
        step, data.expand(len(starts), -1, -1), interpolate(sizes, starts, step.grid.sizes)
    )
    good = (fixed.status == Status.CONVERGED) | (fixed.status == Status.STALLED)
    least, best = forward_misfits(window, step.initial_density(fixed.state), good).min(0)
    state, misfit = fixed.state[best][None], float(least.sqrt())
    changes = {
        "linearise": True,
        "window": share,
        "tolerance": max(solver.tolerance, DENSE_TOLERANCE),
    }
    solver, choice = replace(solver, basis=rough.basis, **changes), None  # type: ignore[arg-type]
    if solver.epsilon == "auto":
        choice, state = _by_misfit(window, step, data, state, epsilons, float(epsilons[0]))
        solver = replace(solver, epsilon=choice.chosen)
        misfit = float(choice.criterion.min())
    return Trial(
        window, solver, reach, choice, state.nan_to_num(0.0, 0.0, 0.0), step.grid.sizes, misfit
    )


def run_trials(window: Window, solver: Solver) -> Trial:
    """`solver` has its N already, and `window` is the one for a thin population."""
    order = int(solver.basis.order)
    with collected_notices(repeat=False):
        step, fixed = _thin(window, solver)
        thin = fixed.status[0] == Status.CONVERGED and not is_dense(step, fixed.state)
        if solver.linearise is True or (may_linearise(window.model, solver) and not thin):
            try:
                return _dense(window.problem, solver, window.share, order)
            except SolverError:  # no population that the forward solver can follow fits the data
                pass
        solver = replace(solver, linearise=False, window=window.share)
        reach = float(2 ** math.floor(math.log2(step.grid.reach)))
        if solver.epsilon != "auto":
            return Trial(window, solver, reach)
        is_weak = window.model.mean_diffusion() < _WEAK_DIFFUSION
        if is_weak or len(window.problem.channels) < len(BOUNDARY):
            choice = _unrehearsed(window, solver, reach, is_weak=is_weak)
            return Trial(window, replace(solver, epsilon=choice.chosen), reach, choice)
        choice, step = _rehearsed(window, solver, reach)
    return Trial(window, replace(solver, epsilon=choice.chosen), reach, choice, step=step)
