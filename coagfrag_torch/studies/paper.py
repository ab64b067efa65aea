"""The numerical section of Le, Tran and Nguyen, on data from their own scheme."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.tuning import truncate
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.result import Result, quantiles
from coagfrag_torch.inverse.settings import PRESETS, BasisSettings, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.simulation import PROFILES, Sampling, Truth, simulate_as_printed
from coagfrag_torch.studies.findings import Options, Row

PUBLISHED = {
    ("sine", 0.05): (0.0700, 0.0880),
    ("sine", 0.1): (0.0781, 0.0942),
    ("gaussian", 0.05): (0.0420, 0.0441),
    ("gaussian", 0.1): (0.0612, 0.0728),
    ("block", 0.05): (0.3106, 0.4631),
    ("block", 0.1): (0.3154, 0.4692),
    ("beta", 0.05): (0.0657, 0.0930),
    ("beta", 0.1): (0.0649, 0.0982),
}
"""Relative L2 and L-infinity errors of f0, as published."""

SOLVERS = ("paper", "carleman", "refined")
AUTOMATIC = Solver.named("carleman", epsilon="auto", basis=BasisSettings(order="auto"))


@dataclass(frozen=True)
class Experiment:
    """A test of the paper at one noise level, by each solver; `field` is the true f(t, v)."""

    profile: str
    level: float
    truth: Truth
    times: Tensor
    field: Tensor
    results: dict[str, Result]

    @property
    def title(self) -> str:
        return f"Test {1 + list(PROFILES).index(self.profile)}, {100 * self.level:g} % noise"

    def errors(self, solver: str) -> dict[str, Tensor]:
        result = self.results[solver]
        return self.truth.errors(result.sizes, result.densities)


def _model() -> Model:
    return Model(loss="printed")


def run_experiment(profile: str, level: float, options: Options) -> Experiment:
    model, noise = _model(), Noise(level, 0, options.draws(100), options.seed)
    observations, truth, evolution = simulate_as_printed(model, profile, Sampling())
    results = {
        name: reconstruct(model, observations, name, noise=noise, device=options.device)
        for name in SOLVERS
    }
    field = evolution.density[:, : len(truth.sizes)]
    return Experiment(profile, level, truth, evolution.times, field, results)


def single_draw(profile: str, solver: Solver, options: Options) -> Result:
    observations = simulate_as_printed(_model(), profile, Sampling())[0]
    noise = Noise(0.05, seed=options.seed)
    return reconstruct(_model(), observations, solver, noise=noise, device=options.device)


def truncation() -> tuple[list[Row], Tensor, Tensor, Tensor]:
    """phi(N) for Test 1; then the times, f(L, t), and its expansion at the paper's N."""
    observations = simulate_as_printed(_model(), "sine", Sampling())[0]
    times, exact, printed = observations.times, observations.series[0, 0], PRESETS["paper"].basis
    expansions = {n: truncate(Basis(printed.name, n), times, exact) for n in range(15, 46)}
    curve: list[Row] = [
        {"N": n, "phi": float((values - exact).abs().max() / exact.abs().max())}
        for n, values in expansions.items()
    ]
    return curve, times, exact, expansions[int(printed.order)]


def error_table(experiments: list[Experiment]) -> list[Row]:
    rows = []
    for position, norm in enumerate(("rel_l2", "rel_linf")):
        for test in experiments:
            row: Row = {"norm": norm, "profile": test.profile, "noise": test.level}
            row["published"] = PUBLISHED[test.profile, test.level][position]
            for solver in SOLVERS:
                levels = quantiles(test.errors(solver)[norm], (0.5, 0.1, 0.9)).tolist()
                row |= dict(zip((solver, f"{solver} q10", f"{solver} q90"), levels, strict=True))
            failed = sum(int((~result.converged).sum()) for result in test.results.values())
            rows.append(row | {"failed": failed})
    return rows


def ratio_table(errors: list[Row]) -> list[Row]:
    """Our median L2 errors over the published ones."""
    rows: list[Row] = []
    for solver in SOLVERS:
        ratios = [float(x[solver]) / float(x["published"]) for x in errors if x["norm"] == "rel_l2"]
        rows.append(
            {
                "solver": solver,
                "geometric mean": math.prod(ratios) ** (1 / len(ratios)),
                "worst": max(ratios),
                "under the published": f"{sum(ratio < 1 for ratio in ratios)} of {len(ratios)}",
            }
        )
    return rows


def reconstructed_field(result: Result, times: Tensor) -> Tensor:
    return torch.stack([result.density(t) for t in times.tolist()])
