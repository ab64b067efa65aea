"""How the Picard iteration converges: from afar, and against lambda and epsilon."""

import math
from dataclasses import replace
from typing import Any

import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.inverse.carleman.picard import iterate, relative_change
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.settings import BasisSettings, Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.equation import Model
from coagfrag_torch.report.metrics import contraction_of
from coagfrag_torch.simulation import Truth, simulate
from coagfrag_torch.studies.accuracy import median_error
from coagfrag_torch.studies.findings import Check, Findings, Options, Row, carleman_stage


def global_convergence(options: Options) -> Findings:
    model, count = Model(), options.draws(100, 6)
    noise = Noise(0.05, seed=options.seed)
    stage = carleman_stage(model, simulate(model, "gaussian"), noise, options.device)
    step, solution = stage.step, stage.first.state
    modes, generator = solution[..., : step.nodes], torch.Generator().manual_seed(options.seed)
    guesses = torch.randn(count, *modes.shape[1:], generator=generator, dtype=modes.dtype)
    # Every other guess is smooth in v and large in the slow modes, where Q is strongest.
    guesses[::2] = guesses[::2].cumsum(2) / (1 + torch.arange(modes.shape[1])[:, None])
    sizes = torch.logspace(3, 0, count, dtype=modes.dtype) / guesses.norm(dim=(1, 2))
    guesses = (guesses * sizes[:, None, None]).to(modes) * modes.norm()
    data = stage.data.expand(count, -1, -1)
    fixed = iterate(step, data, guesses)
    usage = step.admissible_norm(fixed.state) / step.bounds(data)
    name = f"{count} random guesses, up to 1000 times the solution"
    return Findings(
        [
            Check(f"{name}: failures", int((fixed.status != Status.CONVERGED).sum()), 0),
            Check(
                "  distance to one fixed point",
                float(relative_change(fixed.state, solution).max()),
                1e-6,
            ),
            Check("  final norm over the bound M", float(usage.max()), 0.99),
            Check("  most steps", int(fixed.iterations.max()), 50),
        ]
    )


_WEIGHTS: dict[str, dict[str, Any]] = {
    "none": {"weight": "none"},
    "default": {},
    "steep": {"v0": -1.0, "beta": 1.0, "lam": 2.0, "normalise_weight": True},
}


def basins(options: Options) -> Findings:
    """Which guesses plain Picard converges from, with and without the weight and the ball.

    The guesses are random fields, smooth in v, of so many times the solution's norm.
    """
    model, count, rows = Model(), options.draws(24, 2), list[Row]()
    observations, noise = simulate(model, "gaussian"), Noise(0.05, seed=options.seed)
    plain: dict[str, Any] = {
        "acceleration": False,
        "epsilon": Solver.epsilon,
        "max_iterations": 100,
    }
    plain |= {"basis": BasisSettings(order=20), "tolerance": 1e-6}
    for name in ("none",) if options.quick else _WEIGHTS:
        stage = carleman_stage(
            model, observations, noise, options.device, **plain, **_WEIGHTS[name]
        )
        step, solution = stage.step, stage.first.state
        modes, generator = solution[..., : step.nodes], torch.Generator().manual_seed(options.seed)
        shapes = torch.randn(count, *modes.shape[1:], generator=generator, dtype=modes.dtype)
        shapes = (shapes.cumsum(2) / (1 + torch.arange(modes.shape[1])[:, None])).to(modes)
        shapes = shapes * modes.norm() / shapes.norm(dim=(1, 2), keepdim=True)
        for bound in (None, Solver.bound):
            step.solver = replace(step.solver, bound=bound)
            row: Row = {"weight": name, "ball": "yes" if bound else "no"}
            for size in (1, 1000) if options.quick else (1, 10, 30, 100, 1000):
                fixed = iterate(step, stage.data.expand(count, -1, -1), size * shapes)
                is_true = relative_change(fixed.state, solution) < 1e-4
                row[f"{size} times"] = float(
                    (is_true & (fixed.status == Status.CONVERGED)).double().mean()
                )
            rows.append(row)
    # The steep weight is shown for comparison, and no solver has it by default.
    guarded = [row for row in rows if row["ball"] == "yes" and row["weight"] != "steep"]
    share = min(float(row["1000 times"]) for row in guarded)
    check = Check("share of the largest guesses that converge with the ball", share, at_least=1.0)
    return Findings([check], {"basins": rows})


def contraction(options: Options) -> Findings:
    """The rate of plain Picard near its fixed point, under the normalised weight."""
    model = Model()
    observations, truth = simulate(model, "gaussian"), Truth.sampled(model, "gaussian")
    rows: list[Row] = []
    for v0 in (Solver.v0, -1.2, -1.0):
        for lam in (2.0,) if options.quick else (0.25, 0.5, 1.0, 2.0, 4.0, 8.0):
            solver = Solver.named(
                "carleman",
                epsilon=Solver.epsilon,
                lam=lam,
                v0=v0,
                normalise_weight=True,
                minimizer="banded",
            )
            result = reconstruct(model, observations, solver, device=options.device)
            rate = contraction_of(result)
            assert rate is not None
            rows.append(
                {
                    "v0": v0,
                    "lambda": lam,
                    "weight(0) / weight(L)": math.exp(
                        2 * lam * ((-v0) ** -solver.beta - (2 - v0) ** -solver.beta)
                    ),
                    "rate": rate,
                    "rel_l2": median_error(result, truth),
                }
            )
    worst = max(float(row["rate"]) for row in rows if row["v0"] == Solver.v0)
    return Findings(
        [Check("contraction rate at the default v0", worst, 0.5)], {"contraction": rows}
    )


def bias(options: Options) -> Findings:
    """The error without noise, which is the bias, beside the error at 5 % noise."""
    model = Model()
    observations, truth = simulate(model, "gaussian"), Truth.sampled(model, "gaussian")
    noises = {"bias": Noise(), "rel_l2 at 5 %": Noise(0.05, 0, options.draws(32), options.seed)}
    rows: list[Row] = []
    by_grid: list[Row] = []
    for epsilon in (1e-8, 1e-4) if options.quick else (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3):
        solver = Solver.named("carleman", epsilon=epsilon, minimizer="banded")
        row: Row = {"epsilon": epsilon}
        for name, noise in noises.items():
            result = reconstruct(model, observations, solver, noise=noise, device=options.device)
            row[name] = median_error(result, truth)
        rows.append(row)
    for nodes in () if options.quick else (97, 193):
        solver = Solver.named("carleman", epsilon=1e-8, nodes=nodes, minimizer="banded")
        result = reconstruct(model, observations, solver, device=options.device)
        by_grid.append({"nodes": nodes, "bias at epsilon = 1e-8": median_error(result, truth)})
    shrinks = float(rows[0]["bias"]) / float(rows[-1]["bias"])
    return Findings(
        [Check("bias at the least epsilon over the largest", shrinks, 0.25)],
        {"bias": rows, "bias_by_grid": by_grid},
    )
