"""The basis, the reduced system and the stacked form of the Carleman functional."""

import math

import torch

from coagfrag_torch.forward.grid_choice import FIRST_REACH
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.functional import CarlemanFunctional
from coagfrag_torch.inverse.carleman.least_squares import StackedSystem
from coagfrag_torch.inverse.carleman.picard import PicardMap
from coagfrag_torch.inverse.settings import BASES, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.studies.findings import Check, Findings, Options

_ALL_CHANNELS = [0, 1, 2]


def basis(options: Options) -> Findings:
    findings = Findings()
    for name in BASES:
        family = Basis(name, 45)
        times, analysis = family.quadrature(100)
        gram = analysis @ family.values(times) - torch.eye(len(family))
        slopes = (family.values(times + 1e-8) - family.values(times - 1e-8)) / 2e-8
        stiffness = (analysis @ slopes - family.stiffness) / family.stiffness.max()
        findings.checks += [
            Check(f"{name}: distance from orthonormal, N = 45", float(gram.abs().max()), 1e-11),
            Check(f"{name}: s_mn against differences", float(stiffness.abs().max()), 1e-6),
        ]
    return findings


def _manufactured_error(nodes: int) -> float:
    """Chosen modes solve the nonlinear reduced system once a forcing term is added to Q."""
    model, family = Model(drift="1 - v/2", diffusion=0.8), Basis(BASES[0], 5)
    solver = Solver(nodes=nodes, epsilon=1e-13, tail="exponential", minimizer="banded")
    step = PicardMap(model, solver, family, _ALL_CHANNELS, FIRST_REACH)
    v = step.grid.sizes[:nodes]
    m = torch.arange(len(family), dtype=torch.float64)[:, None]
    size, wave = 0.1 / (1 + m) ** 2, 1.2 + 0.4 * m
    exact, slope = size * torch.sin(wave * v), size * wave * torch.cos(wave * v)
    left_side = model.mean_diffusion() * wave**2 * exact + model.growth_rate(v) * slope
    forcing = -step.source(step.close(exact[None]))
    forcing[..., :nodes] += left_side + family.stiffness @ exact
    data = torch.stack([exact[:, -1], slope[:, 0], slope[:, -1]], dim=1)[None]
    state = torch.zeros_like(forcing)
    for _ in range(60):
        state = step.respond(step.source(state) + forcing, data)
    return float((state[0, :, :nodes] - exact).norm() / exact.norm())


def manufactured(options: Options) -> Findings:
    coarse, fine = _manufactured_error(49), _manufactured_error(97)
    return Findings(
        [
            Check("manufactured solution: error", fine, 1e-3),
            Check("manufactured solution: order", math.log2(coarse / fine), at_least=1.8),
        ]
    )


def _derivative_gaps(solver: Solver, order: int, seed: int) -> tuple[float, float]:
    """Autograd on J against 2 A^T (A z - b) and 2 A^T A p, at random z and p."""
    model, family = Model(drift="1 - v/2", diffusion=0.8), Basis(BASES[0], order)
    system = StackedSystem(model, solver, family, _ALL_CHANNELS)
    functional = CarlemanFunctional(model, solver, family, _ALL_CHANNELS)
    matrix, generator = system.block(), torch.Generator().manual_seed(seed)
    z, direction, source, data = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in 2 * [(matrix.shape[1], 1)] + [(1, order + 1, k) for k in (solver.nodes - 2, 3)]
    )
    with torch.enable_grad():
        value = functional(system.modes(z.requires_grad_(), data), source, data).sum()
        (gradient,) = torch.autograd.grad(value, z, create_graph=True)
        (product,) = torch.autograd.grad(gradient, z, direction)
    expected = 2 * matrix.T @ (matrix @ z.detach() - system.right_side(source, data))
    curved = 2 * matrix.T @ (matrix @ direction)
    return (
        float((gradient.detach() - expected).norm() / expected.norm()),
        float((product - curved).norm() / curved.norm()),
    )


def autograd(options: Options) -> Findings:
    findings = Findings()
    for boundary in ("constraint", "penalty"):
        # With v0 = -1 the weight is far from flat, so that a wrong one would show.
        solver = Solver(boundary=boundary, v0=-1.0)
        gradient, product = _derivative_gaps(solver, options.draws(30, 6), options.seed)
        findings.checks += [
            Check(f"gradient of J against the stacked system, {boundary}", gradient, 1e-11),
            Check(f"Hessian-vector product against the stacked system, {boundary}", product, 1e-11),
        ]
    return findings
