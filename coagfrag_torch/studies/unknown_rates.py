"""Rates fitted with f0: their errors, their intervals, the search, and the ranking of kernels."""

import numpy as np

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.model.equation import Model
from coagfrag_torch.simulation import Truth, simulate
from coagfrag_torch.studies.accuracy import covered_share, median_error
from coagfrag_torch.studies.coverage import smooth_peaks
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

NAMES = ("c", "r", "drift", "diffusion")
KERNELS = {
    "constant": ("c", "1"),
    "sum_power": ("c * (v + w)", "v + w"),
    "brownian": ("c * (cbrt(v) + cbrt(w)) * (1/cbrt(v) + 1/cbrt(w))", "0"),
}


def model_with(c: float, r: float, drift: float, diffusion: float) -> Model:
    return Model("c * (v + w)", "r * (v + w)", drift, diffusion, parameters={"c": c, "r": r})


def rate_errors(options: Options) -> Findings:
    """The paper's smooth profiles at 5 % noise. Every rate is 1, and every guess a factor 2 off."""
    rows: list[Row] = []
    for profile in ("gaussian", "sine", "beta")[: options.draws(3, 1)]:
        noise, truth = (
            Noise(0.05, 0, options.draws(16), options.seed),
            Truth.sampled(Model(), profile),
        )
        result = reconstruct(
            model_with(2, 0.5, 2, 0.5),
            simulate(Model(), profile),
            noise=noise,
            unknown=NAMES,
            device=options.device,
        )
        errors = (result.usable("parameters")[..., 0] - 1).abs().quantile(0.5, dim=0).tolist()
        rows.append(
            {
                "profile": profile,
                **dict(zip(NAMES, errors, strict=True)),
                "f0": median_error(result, truth),
                "failed": int((~result.converged).sum()),
            }
        )
    worst = max(float(row[name]) for row in rows for name in NAMES)
    checks = [
        Check("rates: worst median error", worst, 0.05 if options.quick else 0.03),
        Check("f0 with unknown rates", max(float(row["f0"]) for row in rows), 0.04),
    ]
    return Findings(checks, {"rate_errors": rows})


def rate_search(options: Options) -> Findings:
    """One draw of the gaussian, from guesses that are each up to a factor 3 off."""
    draw, exact = np.random.default_rng(options.seed), simulate(Model(), "gaussian")
    outcomes = []
    for _ in range(options.draws(20)):
        guess = model_with(*(3.0 ** draw.uniform(-1, 1, 4)).tolist())
        result = reconstruct(
            guess, exact, noise=Noise(0.05, seed=options.seed), unknown=NAMES, device=options.device
        )
        outcomes.append(
            result.each["parameters"][0, :, 0].numpy()
            if result.converged.all()
            else np.full(4, np.nan)
        )
    same = (np.abs(np.array(outcomes) / np.nanmedian(outcomes, axis=0) - 1) < 0.01).all(1)
    return Findings(
        [
            Check(
                f"share of {len(outcomes)} starts that reach one answer",
                float(same.mean()),
                None,
                0.95,
            )
        ]
    )


def rate_coverage(options: Options) -> Findings:
    """Random smooth profiles and rates within a factor 2 of 1, at 5 % noise. The guesses are 1."""
    draw, rows = np.random.default_rng(options.seed), []
    for _ in range(count := options.draws(100)):
        rates, profile = (2.0 ** draw.uniform(-1, 1, 4)).tolist(), smooth_peaks(draw)
        noise, true = Noise(0.05, seed=int(draw.integers(2**62))), model_with(*rates)
        result = reconstruct(
            model_with(1, 1, 1, 1),
            simulate(true, profile),
            noise=noise,
            unknown=NAMES,
            device=options.device,
        )
        if result.converged.all():
            ends = result.each["parameters"][0, :, 1:].tolist()
            held = [low <= rate <= high for rate, (low, high) in zip(rates, ends, strict=True)]
            rows.append([*held, covered_share(result, Truth.sampled(true, profile))])
    shares = dict(zip((*NAMES, "f0"), np.mean(rows, axis=0).tolist(), strict=True))
    checks = [
        Check(f"share of intervals that hold {name}", shares[name], 0.97, 0.83) for name in NAMES
    ]
    table: list[Row] = [{"problems": count, "failed": count - len(rows), **shares}]
    return Findings([] if options.quick else checks, {"rate_coverage": table})


def kernel_ranking(options: Options) -> Findings:
    draw, right = np.random.default_rng(options.seed), []
    for index in range(options.draws(12, 1)):
        name, noise = (
            list(KERNELS)[index % len(KERNELS)],
            Noise(0.05, seed=int(draw.integers(2**62))),
        )
        data = simulate(
            Model(*KERNELS[name], parameters={"c": 2.0 ** draw.uniform(-1, 1)}), smooth_peaks(draw)
        )
        evidence = {}
        for other, kernels in KERNELS.items():
            result = reconstruct(
                Model(*kernels, parameters={"c": 1.0}),
                data,
                noise=noise,
                unknown=["c"],
                device=options.device,
            )
            evidence[other] = float(result.each["log_evidence"].nan_to_num(-np.inf))
        right.append(max(evidence, key=lambda kernel: evidence[kernel]) == name)
    return Findings(
        [
            Check(
                f"share of {len(right)} problems whose true kernel ranks first",
                float(np.mean(right)),
                None,
                0.9,
            )
        ]
    )
