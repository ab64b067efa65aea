"""Simulated mills: do the answers that people act on hold?"""

import math
import time
from dataclasses import replace

import numpy as np
import torch

from coagfrag_torch.calibration.calibrate import calibrate
from coagfrag_torch.decisions.planning import plan
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.answers import Interval
from coagfrag_torch.inverse.results.powder import PowderResult
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.simulation import simulate_spectra
from coagfrag_torch.studies.findings import Check, Findings, Options, Row
from coagfrag_torch.studies.mills import Draw, about, feed, mill, with_noise

_SIZES = torch.logspace(3.3, 6.5, 32, dtype=torch.float64)
_SIEVES = 2e6 / 2 ** (np.arange(19) / 2)
_RUN_SPREAD = 0.1


def _setting_trial(draw: Draw) -> Row:
    """The target is what a further run, with its own departure, reaches at a hidden speed."""
    rate, power = about(draw, 0.02, 2), draw.uniform(0.5, 2.5)
    fitted = Mill(reference_size=5e5)
    true = replace(
        fitted,
        size_exponent=draw.uniform(0.8, 2.0),
        daughters=f"power({draw.uniform(1.0, 4.0)})",
        slowing_exponent=0.0,
    )
    speeds, hidden, runs = [500.0, 800.0, 1250.0, 2000.0], about(draw, 1000, 1.8), []
    for speed in (*speeds, hidden):
        own = rate * (speed / 1000) ** power * math.exp(_RUN_SPREAD * draw.standard_normal())
        process = replace(true, breakage_rate=own)
        runs.append(simulate_spectra(process, feed(draw, 5e5), [0, 20, 60, 120, 300], _SIZES))
    target, noisy = float(runs[-1].percentile_sizes([0.5])[3]), [with_noise(x, draw) for x in runs]
    calibration = calibrate(fitted, noisy[:-1], {"speed": speeds})
    first = noisy[-1].select(times=(0, 0))
    answer = calibration.setting_for(first, "speed", ("d50", target), 120.0)
    assert answer.lower is not None and answer.upper is not None
    return {
        "true": hidden,
        "found": answer.value,
        "lower": answer.lower,
        "upper": answer.upper,
        "covered": float(answer.lower <= hidden <= answer.upper),
        "certain one reaches it": float(answer.certain >= hidden),
    }


def _mean(rows: list[Row], name: str) -> float:
    return float(np.mean([float(row[name]) for row in rows]))


def _median(rows: list[Row], name: str) -> float:
    return float(np.median([float(row[name]) for row in rows]))


def settings(options: Options) -> Findings:
    draw = np.random.default_rng(options.seed)
    rows = [_setting_trial(draw) for _ in range(options.draws(24, 1))]
    share = _mean(rows, "covered")
    covered = Check("the true setting is in its interval", share, at_least=0.83, goal=0.97)
    errors = [abs(math.log(float(row["found"]) / float(row["true"]))) for row in rows]
    checks = [Check("median error of the setting", float(np.median(errors)), 0.15)]
    return Findings(checks if options.quick else [*checks, covered], {"settings": rows})


def _log_width(interval: Interval) -> float:
    assert interval.lower and interval.upper
    return math.log(interval.upper / interval.lower)


def _plan_trial(draw: Draw) -> Row:
    """Four of eight samples are fitted, and each of the others is really added in turn."""
    problem = mill(draw)
    samples, kept = problem.measured(draw), [0, 1, 2, 4]
    others = [i for i in range(len(samples.times)) if i not in kept]
    moment = about(draw, 300, 3)

    def ask(result: SpectraResult) -> Interval:
        return result.percentile("d50", moment)

    start = time.perf_counter()
    result = reconstruct(problem.process, samples.scans(torch.tensor(kept)))
    fitted = time.perf_counter()
    expected = np.log(plan(result, ask, samples.times[others].tolist()).widths)
    cost = (time.perf_counter() - fitted) / (fitted - start)
    longer = (samples.scans(torch.tensor(sorted([*kept, i]))) for i in others)
    real = np.array([_log_width(ask(reconstruct(problem.process, x))) for x in longer])
    return {
        "expected over real": float(np.median(expected / real)),
        "miss": float(np.median(abs(expected / real - 1))),
        "first choice beats the median": float(real[expected.argmin()] < np.median(real)),
        "cost in fits": cost,
    }


def plans(options: Options) -> Findings:
    """A width is the logarithm of the upper end over the lower one."""
    draw = np.random.default_rng(options.seed)
    rows = [_plan_trial(draw) for _ in range(options.draws(15, 1))]
    checks = [
        Check("expected width against the real one", _median(rows, "miss"), 0.25),
        Check(
            "first choice beats the median", _mean(rows, "first choice beats the median"), None, 0.8
        ),
        Check("cost of a plan, in fits", _median(rows, "cost in fits"), 2.0),
    ]
    return Findings(checks[:2] if options.quick else checks, {"plans": rows})


def batch_median(result: PowderResult, sieves: np.ndarray, t: float) -> float:
    """D50 at the time `t`, from the batch equation with the exported S and b."""
    selection, breakage = (x.value for x in result.sieve_rates(sieves.tolist()))
    curve = result.passing()
    passing = np.interp(np.log(sieves), curve.at.log().numpy(), curve.values.numpy())
    masses = -np.diff([1.0, *passing[1:], 0.0])
    rates = torch.from_numpy((breakage - np.eye(len(sieves))) * selection)
    later = torch.linalg.matrix_exp(t * rates).numpy() @ masses
    return float(np.exp(np.interp(0.5, later[::-1].cumsum(), np.log(sieves[::-1]))))


def sieve_exports(options: Options) -> Findings:
    """On sieves a factor of root two apart, at the last sample and at an eighth of its time."""
    draw, rows = np.random.default_rng(options.seed), list[Row]()
    for _ in range(options.draws(12, 1)):
        problem = mill(draw)
        result = reconstruct(problem.process, problem.measured(draw))
        assert isinstance(result, PowderResult)
        row: Row = {"slowing_exponent": result.parameters["slowing_exponent"].value}
        for name, t in (("early", 80.0), ("last", 640.0)):
            row[name] = abs(
                batch_median(result, _SIEVES, t) / result.percentile("d50", t).value - 1
            )
        rows.append(row)
    checks = [Check(f"D50 from S and b, {x}", _median(rows, x), 0.03) for x in ("early", "last")]
    return Findings(checks, {"sieve_exports": rows})
