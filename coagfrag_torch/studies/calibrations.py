"""Simulated sets of runs: do the intervals of a calibration hold, and how does its cost grow?"""

import math
from dataclasses import dataclass, replace

import numpy as np
import psutil
import torch

from coagfrag_torch.calibration.calibrate import calibrate
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.simulation import simulate_spectra
from coagfrag_torch.studies.chambers import mode
from coagfrag_torch.studies.findings import Check, Findings, Options, Row
from coagfrag_torch.studies.mills import Draw, about, feed, with_noise
from coagfrag_torch.studies.speed import timed

_HOUR = 3600.0
_MILL = Mill(reference_size=5e5)
_SIEVE_SIZES = torch.logspace(3.3, 6.5, 32, dtype=torch.float64)
_SIZER_SIZES = torch.logspace(1.1, 2.9, 36, dtype=torch.float64)


@dataclass(frozen=True)
class RunSet:
    """Noisy `runs` at some `speeds`, and the true `parameters` of their calibration."""

    runs: list[Spectra]
    speeds: list[float]
    parameters: dict[str, float]


def mill_runs(draw: Draw, count: int = 5) -> RunSet:
    """The rate of breakage goes as a power of the speed, and differs by 15 % from run to run."""
    rate, power = about(draw, 0.02, 2), draw.uniform(0.5, 2.5)
    exponent, fragments = draw.uniform(0.8, 2.0), draw.uniform(1.0, 4.0)
    speeds, runs = np.geomspace(500, 2000, count).tolist(), []
    for speed in speeds:
        true = replace(
            _MILL,
            breakage_rate=rate * (speed / 1000) ** power * math.exp(0.15 * draw.standard_normal()),
            size_exponent=exponent * math.exp(0.05 * draw.standard_normal()),
            daughters=f"power({fragments * math.exp(0.05 * draw.standard_normal())})",
            slowing_exponent=0.0,
        )
        times = [0, *(10 * 2**k for k in range(6))]
        runs.append(with_noise(simulate_spectra(true, feed(draw, 5e5), times, _SIEVE_SIZES), draw))
    parameters = {
        "breakage_rate": rate,
        "breakage_rate:speed": power,
        "size_exponent": exponent,
        "fragment_exponent": fragments,
    }
    return RunSet(runs, speeds, parameters)


def shared_rates(options: Options) -> Findings:
    draw, rows = np.random.default_rng(options.seed), []
    for _ in range(options.draws(24, 1)):
        known = mill_runs(draw)
        calibration = calibrate(_MILL, known.runs, {"speed": known.speeds}, device=options.device)
        for name, true in known.parameters.items():
            value, lower, upper = calibration.parameters[name]
            assert lower is not None and upper is not None
            rows.append((name, abs(value / true - 1), lower <= true <= upper))
    table: list[Row] = [
        {
            "parameter": name,
            "median error": float(np.median([row[1] for row in rows if row[0] == name])),
            "covered": float(np.mean([row[2] for row in rows if row[0] == name])),
        }
        for name in known.parameters
    ]
    covered = float(np.mean([row[2] for row in rows]))
    checks = [Check("shared rates: median error", float(np.median([row[1] for row in rows])), 0.15)]
    if not options.quick:
        checks.append(Check("shared rates: covered", covered, 0.97, 0.83))
    return Findings(checks, {"shared_rates": table})


def room_run(draw: Draw, number: float, cleaner: float) -> Spectra:
    """A decay that ends when a twentieth is left. The `cleaner` adds this loss rate, in 1/h."""
    dilution = (0.5 + cleaner) / _HOUR
    room = Chamber(None, None, 1.0, 1.0, dilution, 2e-5, 5e-6, 3.0)
    times = torch.linspace(0, min(3 / dilution, 2 * _HOUR), 25, dtype=torch.float64)
    return with_noise(simulate_spectra(room, mode(number, 90, 1.7), times, _SIZER_SIZES), draw)


def cleaners(options: Options) -> Findings:
    """Pairs of runs with a cleaner off and on. In the dense ones, coagulation rules the decay."""
    draw = np.random.default_rng(options.seed)
    pairs = {"thin": (5e3, 5e3, 4.0), "one dense": (1e6, 5e3, 4.0), "strong": (5e4, 5e4, 240.0)}
    table: list[Row] = []
    for name, (number_off, number_on, cleaner) in list(pairs.items())[: options.draws(3, 1)]:
        runs = [room_run(draw, number_off, 0.0), room_run(draw, number_on, cleaner)]
        calibration = calibrate(Chamber(), runs, {"cleaner": ["off", "on"]}, device=options.device)
        sizes, *rates = calibration.loss_difference({"cleaner": "on"}, {"cleaner": "off"})
        values, lower, upper = _HOUR * torch.stack(rates)[:, (sizes > 60) & (sizes < 400)]
        table.append(
            {
                "pair": name,
                "true [1/h]": cleaner,
                "largest error": float((values / cleaner - 1).abs().max()),
                "covered": float(((lower <= cleaner) & (cleaner <= upper)).double().mean()),
                "doubts": sum("units" in x for run in calibration.runs for x in run.notices),
            }
        )
    checks = [
        Check("cleaners: largest error", max(float(row["largest error"]) for row in table), 0.1),
        Check("cleaners: covered", min(float(row["covered"]) for row in table), at_least=0.8),
        Check("cleaners: doubts about the units", sum(float(row["doubts"]) for row in table), 0),
    ]
    return Findings(checks, {"cleaners": table})


def many_runs(options: Options) -> Findings:
    """The time of a calibration against that of separate fits, and against the number of runs."""
    draw, device = np.random.default_rng(options.seed), options.device
    many = mill_runs(draw, options.draws(50, 6))
    # Some mills take longer to fit than others, so the five are runs of the same one.
    places = np.linspace(0, len(many.runs) - 1, 5).round().astype(int)
    few = replace(
        many, runs=[many.runs[i] for i in places], speeds=[many.speeds[i] for i in places]
    )

    def together(known: RunSet) -> float:
        conditions = {"speed": known.speeds}
        return timed(lambda: calibrate(_MILL, known.runs, conditions, device=device))[1]

    reconstruct(_MILL, few.runs[0], device=device)  # the first fit pays for warming up
    apart = timed(lambda: [reconstruct(_MILL, run, device=device) for run in few.runs])[1]
    five, fifty = together(few), together(many)
    memory = psutil.Process().memory_info().rss / 1e9
    checks = [
        Check("five runs together over five apart", five / apart, 2),
        Check(f"{len(many.runs)} runs over five", fifty / five, 17, goal=11),
        Check("many runs: GB", memory, 2),
    ]
    row: Row = {"five apart [s]": apart, "five [s]": five, "many [s]": fifty, "GB": memory}
    return Findings(checks, {"many_runs": [row]})
