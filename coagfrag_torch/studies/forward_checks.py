"""The collision operator and the forward solver against exact solutions."""

import math

import torch
from torch import Tensor

from coagfrag_torch.forward.exact import EXACT_SOLUTIONS, ExactSolution
from coagfrag_torch.forward.solver import evolve
from coagfrag_torch.forward.stepper import Schedule, Stepper
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.grid import SizeGrid
from coagfrag_torch.studies.findings import Check, Findings, Options

_SECOND_ORDER = 1.8
_HORIZON = 0.5


def _gap(computed: Tensor, exact: Tensor) -> float:
    return float((computed - exact).abs().max() / exact.abs().max())


def _misplaced(grid: SizeGrid, computed: Tensor, exact: Tensor) -> tuple[float, float]:
    """Relative L1 errors over the whole grid, and over its even part.

    Without diffusion, coagulation leaves a ripple of zero mean on the stretched nodes that
    refining barely lowers. So the order is that of the even part, which holds the sensors.
    """
    errors = (computed - exact).abs() * grid.weights / (exact.abs() @ grid.weights)
    return float(errors.sum()), float(errors[: grid.even].sum())


def _error_and_order(name: str, errors: list[tuple[float, float]]) -> list[Check]:
    (_, coarse), (whole, fine) = errors
    return [
        Check(f"{name}: error", whole, 2e-3),
        Check(f"{name}: order on even nodes", math.log2(coarse / fine), at_least=_SECOND_ORDER),
    ]


def _grid(solution: ExactSolution, refinement: int) -> SizeGrid:
    return SizeGrid.reaching(0.125, 24, solution.reach, 1.12).refined(refinement)


def _collision_error(solution: ExactSolution, refinement: int) -> tuple[float, float]:
    """Q of the exact solution must equal f_t - D f_vv."""
    grid, f, step = _grid(solution, refinement), solution.density, 1e-4
    v, t = grid.sizes, _HORIZON / 2
    rate = (f(v, t + step) - f(v, t - step)) / (2 * step)
    inner = v.clamp(min=step)
    bend = (f(inner + step, t) - 2 * f(inner, t) + f(inner - step, t)) / step**2
    computed = Collision(solution.model, grid)(f(v, t))
    return _misplaced(grid, computed, rate - solution.model.mean_diffusion() * bend)


def collision(options: Options) -> Findings:
    findings = Findings()
    for name, solution in EXACT_SOLUTIONS.items():
        errors = [_collision_error(solution, options.draws(4, 2) * k) for k in (1, 2)]
        findings.checks += _error_and_order(f"Q, {name}", errors)
    return findings


def _final_state(solution: ExactSolution, grid: SizeGrid, steps_log2: int) -> Tensor:
    stepper, schedule = Stepper(Terms(solution.model, grid)), Schedule.even(_HORIZON, 2**steps_log2)
    return stepper.solve(
        solution.density(grid.sizes, 0.0), schedule, grid.sizes.new_tensor([_HORIZON])
    )[0]


def _drift_diffusion_error() -> float:
    """The three series of `evolve` without collisions, against the method of images."""
    times = torch.linspace(0.005, _HORIZON, 100, dtype=torch.float64)
    series = evolve(Model(0, 0, drift=1.0), "max(0, sin(pi * v))", times).series
    w = (torch.arange(4000, dtype=torch.float64) + 0.5) / 4000
    t, v = times[:, None], times.new_tensor([2.0, 0.0])[:, None, None].repeat(1, len(times), 1)
    with torch.enable_grad():
        v.requires_grad_()
        images = torch.exp(-((v - w) ** 2) / (4 * t)) - torch.exp(-((v + w) ** 2) / (4 * t))
        green = torch.exp((v - w) / 2 - t / 4) * images / torch.sqrt(4 * math.pi * t)
        f = (green * torch.sin(math.pi * w)).mean(-1)
        slope = torch.autograd.grad(f.sum(), v)[0][..., 0]
    return max(map(_gap, series, (f[0].detach(), slope[1], slope[0])))


def forward(options: Options) -> Findings:
    findings = Findings()
    for name, solution in EXACT_SOLUTIONS.items():
        errors = []
        for level in (1, 2) if options.quick else (2, 3):
            grid = _grid(solution, 2**level)
            computed = _final_state(solution, grid, 4 + level)
            errors.append(_misplaced(grid, computed, solution.density(grid.sizes, _HORIZON)))
        findings.checks += _error_and_order(f"forward, {name}", errors)
    solution = EXACT_SOLUTIONS["constant kernels"]
    coarse, middle, fine = (_final_state(solution, _grid(solution, 1), k) for k in (4, 5, 6))
    in_time = math.log2(_gap(coarse, middle) / _gap(middle, fine))
    findings.checks += [
        Check("forward, time steps alone: order", in_time, at_least=2.7),
        Check("forward, drift and diffusion: error of the series", _drift_diffusion_error(), 1e-3),
    ]
    return findings
