"""The numbers that people quote, by the fit and by the simple method, against the right ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.witness import totals
from coagfrag_torch.inverse.witness.powders import FORECAST
from coagfrag_torch.inverse.witness.quotes import Quote
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.processes.process import Process
from coagfrag_torch.readers.distributions import read_spectra
from coagfrag_torch.simulation import simulate_spectra
from coagfrag_torch.studies.chambers import chamber, mode
from coagfrag_torch.studies.findings import Check, Findings, Options, Row
from coagfrag_torch.studies.mills import Draw, about, feed, with_noise

_HOUR, _ROOM = 3600.0, 30.0  # s; m^3
_TIMES = torch.linspace(0, _HOUR, 41, dtype=torch.float64)
_DIAMETERS = torch.logspace(1.1, 3.1, 40, dtype=torch.float64)
_MOST_DISPUTED = 0.05

# Firle et al. (2022), doi:10.1038/s41598-022-12529-2: particles a second, and their deviation.
_PUBLISHED = {
    "oboe_a": (2535, 195),
    "oboe_b": (1484, 211),
    "flute_a": (905, 75),
    "flute_b": (2358, 120),
}
_CABIN = Chamber(volume=19.9, emission=(300.0, 1500.0))


@dataclass(frozen=True)
class QuoteProblem:
    """The noise-free scans, the `process` that is fitted, and the `true` value of the quote."""

    exact: Spectra
    process: Process
    true: float


def _aerosol(draw: Draw, number: float) -> str:
    return mode(about(draw, number, 5), about(draw, 120, 1.4), draw.uniform(1.35, 1.6))


def _scans(draw: Draw, loss: float, number: float, **terms: str) -> Spectra:
    """All sizes share the `loss`, so that the true rate is one number."""
    model = chamber(about(draw, 1, 1.3), loss, 0.0, 3.0, **terms)
    return simulate_spectra(model, _aerosol(draw, number), _TIMES, _DIAMETERS)


def _decay(draw: Draw) -> QuoteProblem:
    rate = about(draw, 1.5, 2)
    return QuoteProblem(_scans(draw, rate / _HOUR, 2e4), Chamber(), rate)


def _cleaner(draw: Draw) -> QuoteProblem:
    flow, start = about(draw, 150, 2), about(draw, 1700, 1.2)
    sink = f"{flow / _ROOM / _HOUR} * (t > {start})"
    exact = _scans(draw, about(draw, 0.6, 2) / _HOUR, 2e4, sink=sink)
    return QuoteProblem(exact, Chamber(volume=_ROOM), flow)


def _emission(draw: Draw) -> QuoteProblem:
    number, on, lasts = about(draw, 6e4, 3), about(draw, 600, 1.3), about(draw, 900, 1.4)
    source = f"{mode(number / lasts, about(draw, 90, 1.4), 1.5)} * ({on} < t < {on + lasts})"
    exact = _scans(draw, about(draw, 1, 2) / _HOUR, 1e3, source=source)
    return QuoteProblem(exact, Chamber(), number)


def _smog(draw: Draw) -> QuoteProblem:
    loss = about(draw, 0.3, 2) / _HOUR
    growth = f"{about(draw, 0.2, 1.5)} * d**2 * (t > 450) * exp(-max(t - 450, 0) / 400)"
    exact = _scans(draw, loss, 5e3, growth=growth)
    masses = totals.volumes(exact)
    corrected = masses[-1] + loss * totals.held_so_far(_TIMES.numpy(), masses)[-1]
    return QuoteProblem(exact, Chamber(density=1.0, reacted=float(3 * corrected)), corrected)


def _mill(draw: Draw) -> QuoteProblem:
    true = Mill(
        about(draw, 0.02, 2),
        draw.uniform(0.8, 2.0),
        f"power({draw.uniform(1.0, 3.0)})",
        reference_size=5e5,
        slowing_time=about(draw, 60, 3),
        slowing_exponent=draw.uniform(0, 0.5),
    )
    profile, times = feed(draw, 5e5), [0, 15, 30, 60, 120, 240]
    exact = simulate_spectra(true, profile, times, torch.logspace(3.3, 6.5, 32).double())
    later = simulate_spectra(true, profile, [0, FORECAST * times[-1]], torch.logspace(2, 6.5, 150))
    return QuoteProblem(exact, Mill(), float(later.percentile_sizes([0.5])[-1]))


_PROBLEMS: dict[str, Callable[[Draw], QuoteProblem]] = {
    "loss rate": _decay,
    "clean air delivery rate": _cleaner,
    "emitted number": _emission,
    "corrected mass": _smog,
    "forecast d50": _mill,
}


def _disputes(result: SpectraResult) -> bool:
    return any(quote.verdict == "disputed" for quote in result.quotes.values())


def _outcome(name: str, problem: QuoteProblem, draw: Draw, device: str) -> list[float]:
    """The errors of the fit and of the simple method, whether it is covered, and any dispute."""
    result = reconstruct(problem.process, with_noise(problem.exact, draw), device=device)
    quote = result.quotes.get(name)
    if quote is None:
        return [1.0, 1.0, False, False]
    errors = [abs(x.value / problem.true - 1) if x else 1.0 for x in (quote.fit, quote.simple)]
    lower, upper = quote.interval.ends
    return [*errors, lower <= problem.true <= upper, _disputes(result)]


def quotes(options: Options) -> Findings:
    """Each experiment has random rates, a random distribution and 3 % noise on each class."""
    rows: list[Row] = []
    draw, count = np.random.default_rng(options.seed), options.draws(12, 1)
    for name, make in _PROBLEMS.items():
        outcomes = np.array(
            [_outcome(name, make(draw), draw, options.device) for _ in range(count)]
        )
        fit, simple = np.median(outcomes[:, :2], axis=0).tolist()
        covered, disputed = outcomes[:, 2:].mean(0).tolist()
        row: Row = {"number": name, "error of the fit": fit, "error of the simple method": simple}
        rows.append(row | {"covered": covered, "disputed": disputed})
    checks = [Check(f"{x['number']}: error", float(x["error of the fit"]), 0.1) for x in rows]
    disputed = float(np.mean([float(row["disputed"]) for row in rows]))
    checks.append(Check("sound fits that are disputed", disputed, _MOST_DISPUTED))
    return Findings(checks, {"quotes": rows})


def _published_row(name: str, quote: Quote) -> Row:
    rate, deviation = _PUBLISHED[name]
    return {
        "record": name,
        "published": rate,
        "standard deviation": deviation,
        "fit": quote.fit.value if quote.fit else np.nan,
        "simple method": quote.simple.value if quote.simple else np.nan,
        "verdict": quote.verdict,
    }


def published(options: Options) -> Findings:
    """Measured emissions whose rates their authors have published."""
    folder, findings = options.measured_folder("wind/oboe_a.csv") / "wind", Findings()
    for name, (rate, deviation) in _PUBLISHED.items():
        result = reconstruct(_CABIN, read_spectra(folder / f"{name}.csv"), device=options.device)
        quote = result.quotes["emission rate"]
        findings.tables.setdefault("published", []).append(_published_row(name, quote))
        off = abs(quote.value - rate) / deviation
        findings.checks.append(Check(f"{name}: standard deviations from the published", off, 2))
    return findings
