"""Do the 90 % band and intervals hold the truth, for every family of shapes and any noise?"""

import itertools
from collections.abc import Callable

import numpy as np
import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.result import MOMENTS, Result
from coagfrag_torch.model.equation import Model
from coagfrag_torch.simulation import Truth, simulate
from coagfrag_torch.studies.accuracy import covered_share, median_error
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

Draw = np.random.Generator
LEVELS = (0.005, 0.02, 0.05, 0.1, 0.3)


def _peak(draw: Draw, widths: tuple[float, float] = (0.14, 0.4)) -> str:
    height, centre, width = draw.uniform((0.3, 0.35, widths[0]), (2.0, 1.6, widths[1]))
    offset = f"(v - {centre})" if draw.random() < 0.5 else f"({centre} * log(v / {centre}))"
    return f"{height} * exp(-{offset}**2 / {2 * width**2})"


def smooth_peaks(draw: Draw) -> str:
    """One to three Gaussian or lognormal peaks, tapered to zero at both ends of [0, 2]."""
    peaks = " + ".join(_peak(draw) for _ in range(draw.integers(1, 4)))
    return f"({peaks}) * tanh(v / 0.2) * tanh((2 - v) / 0.2)"


def _lognormal(draw: Draw) -> str:
    median, width = np.exp(draw.uniform(np.log(0.1), np.log(0.7))), draw.uniform(0.3, 0.8)
    return f"lognormal(v, {median}, {np.exp(width)}) * tanh((2 - v) / 0.2)"


def _kinked(draw: Draw) -> str:
    left, top, right = draw.uniform((0.1, 0.7, 1.3), (0.5, 1.1, 1.9))
    triangle = f"max(0, min((v - {left}) / {top - left}, ({right} - v) / {right - top}))"
    return triangle if draw.random() < 0.5 else f"min(1, {draw.uniform(1.2, 2.5)} * {triangle})"


def _steps(draw: Draw) -> str:
    edges = draw.uniform(0.15, 0.6) + np.cumsum([0, *draw.uniform(0.3, 0.6, draw.integers(1, 3))])
    return " + ".join(
        f"{draw.uniform(0.5, 2.5)} * ({a} < v <= {b})" for a, b in itertools.pairwise(edges)
    )


def _mixture(draw: Draw) -> str:
    start, width, centre, spread = draw.uniform((0.2, 0.3, 1.2, 0.08), (0.5, 0.5, 1.55, 0.18))
    size = "v" if draw.random() < 0.5 else "(2 - v)"
    step = f"{draw.uniform(0.5, 2)} * ({start} < {size} <= {start + width})"
    return f"{step} + {draw.uniform(0.5, 2)} * exp(-({size} - {centre})**2 / {2 * spread**2})"


FAMILIES: dict[str, Callable[[Draw], str]] = {
    "smooth peaks": smooth_peaks,
    "lognormals": _lognormal,
    "narrow peaks": lambda draw: _peak(draw, (0.04, 0.1)),
    "kinks": _kinked,
    "steps": _steps,
    "a peak beside a step": _mixture,
}


def _moments_covered(result: Result, model: Model, profile: str) -> dict[str, bool]:
    sizes = model.length * (torch.arange(8000, dtype=torch.float64) + 0.5) / 8000
    counts = Truth.sampled(model, profile, sizes).values * 2 * sizes[0]
    exact = float(counts.sum()), float(counts @ sizes), float(counts @ sizes / counts.sum())
    ends = np.array([result.moments[name][1:] for name in MOMENTS]).tolist()
    return {
        name: low <= x <= high for name, x, (low, high) in zip(MOMENTS, exact, ends, strict=True)
    }


def coverage(options: Options) -> Findings:
    """One draw for each random profile. f0 is judged where it is above 5 % of its peak."""
    model, draw = Model(), np.random.default_rng(options.seed)
    runs: list[Row] = []
    for family, shape in FAMILIES.items():
        for index in range(options.draws(25, 1)):
            profile, level = shape(draw), LEVELS[(index + 2) % len(LEVELS)]
            noise, truth = (
                Noise(level, seed=int(draw.integers(2**62))),
                Truth.sampled(model, profile),
            )
            result = reconstruct(
                model, simulate(model, profile), noise=noise, device=options.device
            )
            row: Row = {"family": family, "noise": level, "failed": not result.converged.all()}
            if result.converged.all():
                row |= {"error": median_error(result, truth), "f0": covered_share(result, truth)}
                row |= _moments_covered(result, model, profile) | {
                    "false alarm": not result.explains_data
                }
            runs.append(row)

    def summary(name: str, group: list[Row]) -> Row:
        done = [row for row in group if not row["failed"]]
        shares = {
            key: float(np.mean([float(row[key]) for row in done]))
            for key in ("f0", *MOMENTS, "false alarm")
        }
        error = float(np.median([float(row["error"]) for row in done]))
        return {
            "profiles": name,
            "count": len(group),
            "failed": len(group) - len(done),
            "median error": error,
            **shares,
        }

    rows = [summary(name, [row for row in runs if row["family"] == name]) for name in FAMILIES]
    whole = summary("all", runs)
    if options.quick:  # six draws say little, but a band twice too wide or too narrow still shows
        return Findings(
            [Check("share of f0 covered", float(whole["f0"]), 0.995, 0.7)],
            {"coverage": [*rows, whole]},
        )
    checks = [
        Check(f"{row['profiles']}: share of f0 covered", float(row["f0"]), 0.98, 0.8)
        for row in rows
    ]
    checks += [
        Check(f"share of intervals that hold the {name}", float(whole[name]), 0.97, 0.83)
        for name in MOMENTS
    ]
    checks.append(Check("false alarms", float(whole["false alarm"]), 0.05))
    rows += [
        summary(f"{100 * x:g} % noise", [row for row in runs if row["noise"] == x]) for x in LEVELS
    ]
    return Findings(checks, {"coverage": [*rows, whole]})
