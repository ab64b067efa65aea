"""Is a wrong model caught, and a right one left in peace?"""

from dataclasses import replace

import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.model.equation import Model
from coagfrag_torch.simulation import Truth, simulate
from coagfrag_torch.studies.accuracy import covered_shares
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

WRONG = {
    "D 3 % low": Model(diffusion=0.97),
    "D 10 % low": Model(diffusion=0.9),
    "D 30 % high": Model(diffusion=1.3),
    "drift 10 % high": Model(drift=1.1),
    "drift halved": Model(drift=0.5),
    "K 30 % high": Model("1.3 * (v + w)"),
    "K constant": Model(1.5),
    "V 10 % low": Model(fragmentation="0.9 * (v + w)"),
    "V 30 % high": Model(fragmentation="1.3 * (v + w)"),
    "a sink of 0.3": Model(sink=0.3),
}
_COVERED = 0.75


def correlated(exact: Observations, level: float, correlation: float, seed: int) -> Observations:
    """With relative Gaussian noise, each sample of which is correlated with the one before."""
    noise = torch.randn(
        exact.series.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    for step in range(1, noise.shape[-1]):
        noise[..., step] = (
            correlation * noise[..., step - 1] + (1 - correlation**2) ** 0.5 * noise[..., step]
        )
    return replace(exact, series=exact.series * (1 + level * noise))


def verdicts(options: Options) -> Findings:
    """A draw counts if the wrong model has doubled the median error of the right one."""
    rows: list[Row] = []
    noise = Noise(0.05, 0, options.draws(6), options.seed)
    for profile in ("gaussian", "sine", "beta")[: options.draws(3, 1)]:
        exact, truth = simulate(Model(), profile), Truth.sampled(Model(), profile)
        right = reconstruct(Model(), exact, noise=noise, device=options.device)
        usual = truth.errors(right.sizes, right.densities)["rel_l2"].median()
        for name, model in list(WRONG.items())[1::7] if options.quick else WRONG.items():
            result = reconstruct(model, exact, noise=noise, device=options.device)
            errors = truth.errors(result.sizes, result.each["density"])["rel_l2"]
            harmed, flagged = errors > 2 * usual, ~result.each["explains"] | ~result.converged
            caught = flagged | (covered_shares(result, truth) >= _COVERED)
            counts = {
                "harmed": harmed,
                "flagged": harmed & flagged,
                "flagged or covered": harmed & caught,
            }
            row: Row = {"profile": profile, "model": name, "error": float(errors.median())}
            rows.append(row | {key: int(x.sum()) for key, x in counts.items()})
    caught_share = sum(float(row["flagged or covered"]) for row in rows) / sum(
        float(row["harmed"]) for row in rows
    )

    seeds = range(options.seed, options.seed + options.draws(40))
    # Replicates are solved one by one too, so here they serve as a batch of draws.
    draws = Observations.join([correlated(exact, 0.03, 0.8, seed) for seed in seeds])
    result = reconstruct(Model(), draws, device=options.device)
    alarms = float((~result.each["explains"]).double().mean())
    checks = [
        Check("wrong models that double the error: flagged or covered", caught_share, None, 0.9),
        Check("noise correlated 0.8: false alarms", alarms, 0.05),
        Check(
            "noise correlated 0.8: share of f0 covered",
            float(covered_shares(result, truth).mean()),
            None,
            0.8,
        ),
    ]
    return Findings(checks, {"verdicts": rows})
