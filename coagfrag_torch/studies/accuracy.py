"""Errors on accurate data of the paper's profiles, and the coverage of the 90 % intervals."""

import numpy as np
import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.synthetic import PROFILES, Truth, simulate
from coagfrag_torch.inverse.fit.verdict import BAND_QUANTILE, MOMENTS, moment_estimates
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.studies.findings import Check, Findings, Options, Row


def median_error(result: Result, truth: Truth) -> float:
    """The median rel_l2 over converged realizations; NaN if there is none."""
    if not result.converged.any():
        return float("nan")
    return float(truth.errors(result.sizes, result.densities)["rel_l2"].quantile(0.5))


def covered_share(result: Result, truth: Truth) -> float:
    """How often a realization's own band holds the truth, over realizations and sizes."""
    centres, deviations = (
        interpolate(result.sizes, result.usable(name), truth.sizes)
        for name in ("density", "deviation")
    )
    return float(((centres - truth.values).abs() <= BAND_QUANTILE * deviations).double().mean())


def accuracy(options: Options) -> Findings:
    model, rows = Model(), []
    for profile in list(PROFILES)[: options.draws(4, 1)]:
        observations, truth = simulate(model, profile), Truth.sampled(model, profile)
        for level in (0.05, 0.1):
            noise = Noise(level, 0, options.draws(32), options.seed)
            result = reconstruct(model, observations, noise=noise, device=options.device)
            assert result.carleman is not None
            row: Row = {"profile": profile, "noise": level}
            rows.append(row | {x.stage: median_error(x, truth) for x in (result.carleman, result)})
    ratio = np.max([float(row["refined"]) / float(row["carleman"]) for row in rows])
    return Findings(
        [Check("refined over Carleman error, at worst", ratio, 0.75)], {"accuracy": rows}
    )


def random_profile(generator: np.random.Generator) -> str:
    """One to three Gaussian or log-normal peaks, tapered to zero at both ends of [0, 2]."""
    peaks = []
    for _ in range(generator.integers(1, 4)):
        height, centre, width = generator.uniform((0.3, 0.35, 0.14), (2.0, 1.6, 0.4))
        offset = (
            f"(v - {centre})" if generator.random() < 0.5 else f"({centre} * log(v / {centre}))"
        )
        peaks.append(f"{height} * exp(-{offset}**2 / {2 * width**2})")
    return f"({' + '.join(peaks)}) * tanh(v / 0.2) * tanh((2 - v) / 0.2)"


def coverage(options: Options) -> Findings:
    """For each random profile, one draw at 5 or 10 % noise, and what its intervals covered."""
    generator, model, solver = (
        np.random.default_rng(options.seed),
        Model(),
        Solver(minimizer="banded"),
    )
    fine = torch.linspace(0, model.length, 2001, dtype=torch.float64)
    rows = []
    for index in range(options.draws(200, 4)):
        profile = random_profile(generator)
        noise = Noise((0.05, 0.1)[index % 2], seed=int(generator.integers(2**62)))
        result = reconstruct(
            model, simulate(model, profile), solver, noise=noise, device=options.device
        )
        row = {"f0 covered": covered_share(result, Truth.sampled(model, profile))}
        exact = moment_estimates(fine, Truth.sampled(model, profile, fine).values[None])[0, :, 0]
        for name, value in zip(MOMENTS, exact.tolist(), strict=True):
            _, lower, upper = result.moments[name]
            assert lower is not None and upper is not None
            row[f"{name} covered"] = lower <= value <= upper
        rows.append(
            row
            | {"edge prior": bool(result.each["edges"]), "unexplained": not result.explains_data}
        )
    means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
    limits = (1.0, 0.7) if options.quick else (0.97, 0.83)
    check = Check(
        f"coverage of the 90 % band, {len(rows)} random profiles", means["f0 covered"], *limits
    )
    return Findings([check], {"coverage": [{"profiles": len(rows), **means}]})
