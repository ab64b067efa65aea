"""Do the defaults carry over, untuned, to problems unlike the paper's?"""

from dataclasses import dataclass, field

import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.model.equation import Model
from coagfrag_torch.simulation import PROFILES, Sampling, Truth, simulate
from coagfrag_torch.studies.accuracy import covered_share, median_error
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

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
        "30 times denser": Case(f"30 * {_BELL}"),
        "100 irregular samples": Case(sampling=Sampling(samples=100, irregular=True)),
        "20 samples": Case(sampling=Sampling(samples=20)),
        "1 % additive noise": Case(level=0.0, additive=0.01),
        "no noise": Case(level=0.0),
        "psi_0 missing": Case(missing=1),
        "psi_L missing": Case(missing=2),
    }


def carry_over(options: Options) -> Findings:
    rows: list[Row] = []
    for name, case in list(cases().items())[:: 9 if options.quick else 1]:
        noise = Noise(case.level, case.additive, options.draws(16), options.seed)
        observations = case.observations()
        result = reconstruct(case.model, observations, noise=noise, device=options.device)
        truth = Truth.sampled(case.model, case.profile)
        first = reconstruct(
            case.model, observations, "carleman", noise=noise, device=options.device
        )
        rows.append(
            {
                "case": name,
                "carleman": median_error(first, truth),
                "refined": median_error(result, truth),
                "covered": covered_share(result, truth),
                "status": result.status if result.explains_data else "unexplained",
            }
        )
    troubled = sum(row["status"] != "converged" for row in rows)
    worse = sum(float(row["refined"]) > 1.1 * float(row["carleman"]) for row in rows)
    return Findings(
        [
            Check("carry-over: cases that fail, or are called unexplained", troubled, 0),
            Check("carry-over: cases over 10 % worse when refined", worse, 0),
        ],
        {"carry_over": rows},
    )
