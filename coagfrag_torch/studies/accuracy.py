"""Errors on accurate data of the paper's profiles."""

import numpy as np
import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.simulation import PROFILES, Truth, simulate
from coagfrag_torch.studies.findings import Check, Findings, Options, Row


def median_error(result: Result, truth: Truth) -> float:
    """The median rel_l2 over converged realizations; NaN if there is none."""
    if not result.converged.any():
        return float("nan")
    return float(truth.errors(result.sizes, result.densities)["rel_l2"].quantile(0.5))


def covered_shares(result: Result, truth: Truth) -> torch.Tensor:
    """[realization]: how often its own band holds the truth, where above 5 % of its peak."""
    large = truth.values > 0.05 * truth.values.max()
    ends = result.ends(result.each["density"], result.each["deviation"])
    lower, upper = interpolate(result.sizes, ends, truth.sizes[large])
    return ((lower <= truth.values[large]) & (truth.values[large] <= upper)).double().mean(1)


def covered_share(result: Result, truth: Truth) -> float:
    return float(covered_shares(result, truth)[result.converged].mean())


def accuracy(options: Options) -> Findings:
    model, rows = Model(), []
    for profile in list(PROFILES)[: options.draws(4, 1)]:
        observations, truth = simulate(model, profile), Truth.sampled(model, profile)
        for level in (0.05, 0.1):
            noise = Noise(level, 0, options.draws(32), options.seed)
            row: Row = {"profile": profile, "noise": level}
            for solver in ("carleman", "refined"):
                result = reconstruct(
                    model, observations, solver, noise=noise, device=options.device
                )
                row[solver] = median_error(result, truth)
            rows.append(row)
    ratio = np.max([float(row["refined"]) / float(row["carleman"]) for row in rows])
    return Findings(
        [Check("refined over Carleman error, at worst", ratio, 1.0)], {"accuracy": rows}
    )
