"""Do the defaults carry over? Problems unlike the paper's, and the coverage of the band."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.synthetic import PROFILES, Sampling, Truth, simulate
from coagfrag_torch.inverse.diagnostics import MOMENTS, moment_estimates
from coagfrag_torch.inverse.ensemble import reconstruct
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.stencils import interpolate

Row = dict[str, float | str]

_BELL = PROFILES["gaussian"]
_SKEWED = "exp(-log(v/0.5)**2 / 0.32) / v"


@dataclass(frozen=True)
class Case:
    profile: str = _BELL
    model: Model = field(default_factory=Model)
    sampling: Sampling = field(default_factory=Sampling)
    level: float = 0.05
    additive: float = 0.0
    missing: int | None = None

    def observations(self) -> Observations:
        exact = simulate(self.model, self.profile, self.sampling.times())
        series = exact.series.clone()
        if self.missing is not None:
            series[:, self.missing] = torch.nan
        return Observations(exact.times, series)


def cases() -> dict[str, Case]:
    return {
        "two peaks": Case("exp(-(v - 0.5)**2 / 0.045) + 0.7 * exp(-(v - 1.3)**2 / 0.08)"),
        "three peaks": Case(
            "exp(-(v - 0.35)**2 / 0.03) + 0.6 * exp(-(v - 1)**2 / 0.05)"
            " + 0.8 * exp(-(v - 1.6)**2 / 0.025)"
        ),
        "skewed to small sizes": Case(_SKEWED),
        "skewed to large sizes": Case("126 * (v/2)**6 * (1 - v/2)**2"),
        "triangle": Case("max(0, 1 - abs(v - 0.9) / 0.5)"),
        "two steps": Case("2 * (0.3 < v <= 0.8) + (0.8 < v < 1.4)"),
        "constant kernels": Case(model=Model(1, 1)),
        "Brownian kernel": Case(
            _SKEWED, Model("0.5 * (cbrt(v) + cbrt(w)) * (1/cbrt(v) + 1/cbrt(w))", 0.5)
        ),
        "K = 0.2 (1 + v w), V = 0.5 sqrt(v + w)": Case(
            model=Model("0.2 * (1 + v*w)", "0.5 * sqrt(v + w)")
        ),
        "drift -1.5": Case(model=Model(drift=-1.5)),
        "drift 2 - v": Case(model=Model(drift="2 - v")),
        "L = 5, T = 2, D = 1.5": Case(
            "exp(-(v - 2)**2 / 0.6)",
            Model("0.05*(v + w)", "0.04*(v + w)", 0.5, 1.5, 5),
            Sampling(2),
        ),
        "T = 0.15": Case(sampling=Sampling(0.15)),
        "T = 2": Case(sampling=Sampling(2.0)),
        "5 times denser": Case(f"5 * {_BELL}"),
        "20 times denser": Case(f"20 * {_BELL}"),
        "60 times denser": Case(f"60 * {_BELL}"),
        "100 irregular samples": Case(sampling=Sampling(samples=100, irregular=True)),
        "20 samples": Case(sampling=Sampling(samples=20)),
        "1 % additive noise": Case(level=0.0, additive=0.01),
        "no noise": Case(level=0.0),
        "psi_0 missing": Case(missing=1),
        "psi_L missing": Case(missing=2),
    }


def median_error(result: Result, truth: Truth) -> float:
    """The median rel_l2 over converged realizations; NaN if there is none."""
    if not result.converged.any():
        return float("nan")
    return float(truth.errors(result.sizes, result.densities)["rel_l2"].quantile(0.5))


def covered_share(result: Result, truth: Truth) -> float:
    assert result.band is not None
    lower, upper = interpolate(result.sizes, result.band, truth.sizes)
    return float(((lower <= truth.values) & (truth.values <= upper)).double().mean())


def carry_over(draws: int, seed: int, device: str, solver: Solver) -> Iterator[Row]:
    for name, case in cases().items():
        noise = Noise(case.level, case.additive, draws, seed)
        result = reconstruct(case.model, case.observations(), solver, noise=noise, device=device)
        truth = Truth.sampled(case.model, case.profile)
        assert result.carleman is not None
        yield {
            "case": name,
            "carleman": median_error(result.carleman, truth),
            "refined": median_error(result, truth),
            "edge prior": float(result.each["edges"].double().mean()),
            "converged": float(result.converged.double().mean()),
            "fits": "yes" if result.explains_data else "no",
        }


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


def coverage(count: int, seed: int, device: str, solver: Solver) -> Iterator[Row]:
    """For each random profile, one draw at 5 or 10 % noise, and what its intervals covered."""
    generator, model = np.random.default_rng(seed), Model()
    fine = torch.linspace(0, model.length, 2001, dtype=torch.float64)
    for index in range(count):
        profile = random_profile(generator)
        noise = Noise((0.05, 0.1)[index % 2], seed=int(generator.integers(2**62)))
        result = reconstruct(model, simulate(model, profile), solver, noise=noise, device=device)
        truth = Truth.sampled(model, profile)
        exact = moment_estimates(fine, Truth.sampled(model, profile, fine).values[None])[0, :, 0]
        row: Row = {"rel_l2": median_error(result, truth), "f0": covered_share(result, truth)}
        for name, value in zip(MOMENTS, exact.tolist(), strict=True):
            _, lower, upper = result.moments[name]
            row[name] = float(lower is not None and upper is not None and lower <= value <= upper)
        yield row | {
            "edge prior": float(result.each["edges"][0]),
            "false alarm": float(not result.explains_data),
        }
