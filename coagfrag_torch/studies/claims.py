"""The claims of the paper, put to the test; and its method beside simpler ones."""

import math
import time
from dataclasses import replace

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import SolverError
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.result import quantiles
from coagfrag_torch.inverse.settings import PRESETS, BasisSettings, Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.report.metrics import contraction_of, steps_taken
from coagfrag_torch.simulation import PROFILES, Sampling, Truth, simulate, simulate_as_printed
from coagfrag_torch.studies.accuracy import median_error
from coagfrag_torch.studies.findings import Check, Findings, Options, Row
from coagfrag_torch.studies.paper import PUBLISHED

_POOR_GUESS = "5 * exp(-20 * (v - 1.8)**2)"  # a peak where no profile has one
_METHODS = {
    "carleman": Solver.named("carleman"),
    "plain Picard": Solver.named("carleman", acceleration=False, linearise=False),
    "no weight": Solver.named("carleman", weight="none"),
    "tikhonov": Solver.named("tikhonov"),
    "tikhonov, poor guess": Solver.named("tikhonov", initial_guess=_POOR_GUESS),
    "refined": Solver.named("refined"),
}


def _errors(
    model: Model, data: tuple[Observations, Truth], solver: Solver, noise: Noise, device: str
) -> Row:
    """The quantiles are of the realizations that converged."""
    (observations, truth), start = data, time.perf_counter()
    result = reconstruct(model, observations, solver, noise=noise, device=device)
    seconds, levels = time.perf_counter() - start, [math.nan] * 3
    if result.converged.any():
        errors = truth.errors(result.sizes, result.densities)["rel_l2"]
        levels = quantiles(errors, (0.5, 0.1, 0.9)).tolist()
    row: Row = dict(zip(("rel_l2", "q10", "q90"), levels, strict=True))
    row["step"] = "" if result.stage != "carleman" else steps_taken(result.solver)
    return row | {"converged": float(result.converged.double().mean()), "seconds": seconds}


def _data(model: Model, profile: str, multiple: float = 1.0) -> tuple[Observations, Truth]:
    scaled = f"{multiple} * ({PROFILES[profile]})"
    return simulate(model, scaled), Truth.sampled(model, scaled)


def _profiles(options: Options) -> list[str]:
    return ["gaussian"] if options.quick else list(PROFILES)


def steep_weights(options: Options) -> Findings:
    """Plain Picard under the normalised weight with v0 = -1 and beta = 1. Over 1 it diverges."""
    model, rows = Model(), list[Row]()
    observations, truth = _data(model, "gaussian")
    plain = Solver.named("carleman", v0=-1.0, beta=1.0, epsilon=Solver.epsilon, linearise=False)
    for lam in (0.0, 6.0) if options.quick else (0.0, 1.0, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0):
        solver = replace(plain, lam=lam, normalise_weight=True, minimizer="banded")
        row: Row = {"lambda": lam, "weight(0) / weight(L)": math.exp(4 * lam / 3)}
        try:
            result = reconstruct(model, observations, solver, device=options.device)
        except SolverError as error:
            rows.append(row | {"rate": math.nan, "status": error.status})
            continue
        rate = contraction_of(result)
        assert rate is not None
        missed = median_error(result, truth) if result.converged.any() else math.nan
        rows.append(row | {"rate": rate, "rel_l2": missed, "status": result.status})
    check = Check("contraction rate without a weight", float(rows[0]["rate"]), 0.5)
    return Findings([check], {"steep_weights": rows})


def noise_levels(options: Options) -> Findings:
    model, rows = Model(), []
    for profile in _profiles(options):
        data = _data(model, profile)
        for level in (0.01, 0.2) if options.quick else (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2):
            noise = Noise(level, 0, options.draws(32, 4), options.seed)
            errors = _errors(model, data, _METHODS["carleman"], noise, options.device)
            rows.append({"profile": profile, "noise": level, **errors})
    smooth = [float(row["rel_l2"]) for row in rows if row["profile"] == "gaussian"]
    check = Check("error at the least noise over that at the most", smooth[0] / smooth[-1], 1.0)
    return Findings([check], {"noise_levels": rows})


def chosen_epsilons(options: Options) -> Findings:
    """The error with `epsilon=auto`, beside that with the best epsilon in hindsight."""
    model, rows = Model(), list[Row]()
    fixed = [10 ** (power / 2) for power in range(-18, -6, 4 if options.quick else 1)]
    for profile in _profiles(options):
        observations, truth = _data(model, profile)
        for level in (0.001,) if options.quick else (0.001, 0.01, 0.05):
            noise = Noise(level, 0, options.draws(16, 2), options.seed)
            errors: dict[float | str, float] = {}
            chosen = math.nan
            for epsilon in list[float | str]((*fixed, "auto")):
                solver = Solver.named("carleman", epsilon=epsilon, minimizer="banded")
                result = reconstruct(
                    model, observations, solver, noise=noise, device=options.device
                )
                errors[epsilon], chosen = median_error(result, truth), float(result.solver.epsilon)
            ours, best = errors.pop("auto"), min(errors, key=errors.__getitem__)
            row: Row = {"profile": profile, "noise": level, "chosen": chosen, "rel_l2": ours}
            rows.append(
                row | {"best": best, "its rel_l2": errors[best], "ratio": ours / errors[best]}
            )
    worst = max(float(row["ratio"]) for row in rows)
    check = Check("error with epsilon=auto over that with the best, at worst", worst, 1.3)
    return Findings([check], {"chosen_epsilons": rows})


def orders(options: Options) -> Findings:
    model, rows = Model(), []
    noise = Noise(0.05, 0, options.draws(32, 4), options.seed)
    for profile in _profiles(options):
        data = _data(model, profile)
        for order in (3, 12) if options.quick else (3, 5, 8, 12, 16, 20, 25, 30):
            solver = Solver.named("carleman", basis=BasisSettings(order=order))
            errors = _errors(model, data, solver, noise, options.device)
            rows.append({"profile": profile, "N": order, **errors})
    smooth = [float(row["rel_l2"]) for row in rows if row["profile"] == "gaussian"]
    check = Check("error at the best N over that at the least", min(smooth[1:]) / smooth[0], 1.0)
    return Findings([check], {"orders": rows})


def tail_rates(options: Options) -> Findings:
    """The printed algorithm on the paper's own data, at 5 % noise."""
    model, rows = Model(loss="printed"), []
    noise = Noise(0.05, 0, options.draws(32), options.seed)
    for profile in _profiles(options):
        data = simulate_as_printed(model, profile, Sampling())[:2]
        row: Row = {"profile": profile, "published": PUBLISHED[profile, 0.05][0]}
        for rate in (1.0, 2.0):
            solver = replace(PRESETS["paper"], tail_rate=rate)
            row[f"rate {rate:g}"] = _errors(model, data, solver, noise, options.device)["rel_l2"]
        rows.append(row)
    ratio = max(float(row["rate 2"]) / float(row["rate 1"]) for row in rows)
    check = Check("error with the tail rate 2 over that with 1, at worst", ratio, 0.75)
    return Findings([check], {"tail_rates": rows})


def baselines(options: Options) -> Findings:
    """All methods on the same noisy data."""
    model, rows = Model(), []
    noise = Noise(0.05, 0, options.draws(4, 1), options.seed)
    for profile in _profiles(options):
        for multiple in (1.0,) if options.quick else (1.0, 10.0):
            data = _data(model, profile, multiple)
            for method, solver in _METHODS.items():
                errors = _errors(model, data, solver, noise, options.device)
                rows.append({"profile": profile, "multiple": multiple, "method": method, **errors})
    # Plain Picard is not expected to converge for a dense population.
    expected = [x for x in rows if x["method"] != "plain Picard" or x["multiple"] == 1]
    share = min(float(row["converged"]) for row in expected)
    check = Check("share of the draws that converge, at worst", share, at_least=1.0)
    return Findings([check], {"baselines": rows})
