"""Dense populations, long records and weak diffusion, with all defaults."""

import numpy as np

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.model.equation import Model
from coagfrag_torch.simulation import PROFILES, Sampling, Truth, simulate
from coagfrag_torch.studies.accuracy import median_error
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

_MULTIPLES = (1, 5, 14, 50, 200)
_ASSURED = 50


def dense(options: Options) -> Findings:
    """`solver=carleman` on multiples of the paper's profiles, at 5 % noise."""
    model, noise = Model(), Noise(0.05, 0, options.draws(4, 1), options.seed)
    rows: list[Row] = []
    checks = []
    for name in ("gaussian",) if options.quick else PROFILES:
        for multiple in (25,) if options.quick else _MULTIPLES:
            profile = f"{multiple} * {PROFILES[name]}"
            result = reconstruct(
                model, simulate(model, profile), "carleman", noise=noise, device=options.device
            )
            rows.append(
                {
                    "profile": name,
                    "multiple": multiple,
                    "step": "linearised" if result.solver.linearise else "frozen",
                    "failed": int((~result.converged).sum()),
                    "rel_l2": median_error(result, Truth.sampled(model, profile)),
                    "warnings": len(result.notices),
                }
            )
        of_profile = [
            row for row in rows if row["profile"] == name and float(row["multiple"]) <= _ASSURED
        ]
        checks += [
            Check(
                f"up to {_ASSURED} times the {name}: failures",
                sum(float(row["failed"]) for row in of_profile),
                0,
            ),
            Check(
                f"up to {_ASSURED} times the {name}: rel_l2",
                max(float(row["rel_l2"]) for row in of_profile),
                0.45 if name == "block" else 0.15,
            ),
        ]
    return Findings(checks, {"dense": rows})


def random_peaks(draw: np.random.Generator) -> str:
    """Two or three Gaussian peaks, each in its own part of [0, 2]."""
    count = int(draw.integers(2, 4))
    centres = 0.3 + 1.3 * (np.arange(count) + draw.uniform(0.15, 0.85, count)) / count
    heights, widths = draw.uniform(0.6, 1.5, count), draw.uniform(0.04, 0.09, count)
    shapes = zip(heights, centres, widths, strict=True)
    return "(" + " + ".join(f"{h} * exp(-(v - {c})**2 / {w})" for h, c, w in shapes) + ")"


def dense_peaks(options: Options) -> Findings:
    """`solver=carleman` on multiples of random profiles with several peaks, at 5 % noise."""
    model, draw = Model(), np.random.default_rng(options.seed)
    rows: list[Row] = []
    for multiple in (40,) if options.quick else (1, 10, 20, 35, _ASSURED):
        errors = []
        for _ in range(options.draws(8, 1)):
            profile = f"{multiple} * {random_peaks(draw)}"
            noise = Noise(0.05, seed=int(draw.integers(2**62)))
            result = reconstruct(
                model, simulate(model, profile), "carleman", noise=noise, device=options.device
            )
            errors.append(median_error(result, Truth.sampled(model, profile)))
        rows.append(
            {
                "multiple": multiple,
                "profiles": len(errors),
                "failed": int(np.isnan(errors).sum()),
                "median error": float(np.nanmedian(errors)),
                "worst": float(np.nanmax(errors)),
            }
        )
    worst = max(float(row["median error"]) for row in rows)
    checks = [Check("several peaks: failures", sum(float(row["failed"]) for row in rows), 0)]
    if not options.quick:  # one profile has no median
        checks.append(Check("several peaks: median error, at worst", worst, 0.42, goal=0.2))
    return Findings(checks, {"dense_peaks": rows})


def hard_records(options: Options) -> Findings:
    """Both solvers on the gaussian, at 5 % noise."""
    bell = PROFILES["gaussian"]
    cases = {
        "D T / L^2 = 2.5, 300 samples": (Model(), bell, Sampling(10.0)),
        "D T / L^2 = 2.5, 6000 samples": (Model(), bell, Sampling(10.0, 6000)),
        "D = 0.1, T = 0.5": (Model(diffusion=0.1), bell, Sampling()),
        "D = 0.1, T = 5": (Model(diffusion=0.1), bell, Sampling(5.0)),
        "100 times denser": (Model(), f"100 * {bell}", Sampling()),
    }
    rows: list[Row] = []
    for name, (model, profile, sampling) in list(cases.items())[: options.draws(5, 1)]:
        data, truth = simulate(model, profile, sampling.times()), Truth.sampled(model, profile)
        noise = Noise(0.05, 0, options.draws(6, 1), options.seed)
        first, result = (
            reconstruct(model, data, x, noise=noise, device=options.device)
            for x in ("carleman", "refined")
        )
        worst = float(truth.errors(result.sizes, result.each["density"])["rel_l2"].max())
        troubled = int((~result.converged | ~result.each["explains"]).sum())
        rows.append(
            {
                "case": name,
                "carleman": median_error(first, truth),
                "refined": median_error(result, truth),
                "refined, worst": worst,
                "failed or unexplained": troubled,
            }
        )
    return Findings(
        [
            Check(
                "hard records: draws that fail or are called unexplained",
                sum(float(row["failed or unexplained"]) for row in rows),
                0,
            )
        ],
        {"hard_records": rows},
    )
