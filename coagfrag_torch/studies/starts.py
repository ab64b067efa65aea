"""Where the Carleman start matters: the same fits, begun from it and from a constant."""

import numpy as np
import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.errors import CoagfragError
from coagfrag_torch.inverse.pipeline import Pipeline, Request
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.simulation import PROFILES, Truth, simulate
from coagfrag_torch.studies.accuracy import median_error
from coagfrag_torch.studies.findings import Check, Findings, Options, Row
from coagfrag_torch.studies.unknown_rates import NAMES, model_with
from coagfrag_torch.threads import threads

_CONSTANT = 0.1  # of the largest observation
_TWO_PEAKS = "(1.5 * exp(-(v - 0.45)**2 / 0.04) + exp(-(v - 1.1)**2 / 0.08))"


def _fit(
    profile: str, unknown: bool, seed: int, device: str, constant: float | None
) -> tuple[float, float]:
    """The error and the iterations; NaN for a fit that fails, or does not explain the data."""
    guess, names = (model_with(2, 0.5, 2, 0.5), NAMES) if unknown else (Model(), ())
    data, noise = simulate(Model(), profile), Noise(0.05, seed=seed)
    try:
        request = Request(as_process(guess), data, Solver(), noise, names, constant_start=constant)
        with torch.no_grad(), threads(pay=False):
            pipeline = Pipeline(request, torch.device(device))
            result = pipeline.result([pipeline.solve(0, 1)])
    except CoagfragError:
        return np.nan, np.nan
    if not (result.converged.all() and result.explains_data):
        return np.nan, np.nan
    return median_error(result, Truth.sampled(Model(), profile)), float(result.each["iterations"])


def starts(options: Options) -> Findings:
    """At 5 % noise, with a draw of its own for each fit."""
    paper = list(PROFILES.values())
    cases = {
        "the paper's four profiles": (paper, False),
        "those, 20 times denser": ([f"20 * {x}" for x in paper], False),
        "those, 100 times denser": ([f"100 * {x}" for x in paper], False),
        "two peaks, 10 to 50 times denser": (
            [f"{m} * {_TWO_PEAKS}" for m in (10, 20, 40, 50)],
            False,
        ),
        "the four, with four unknown rates": (paper, True),
    }
    rows: list[Row] = []
    for name, (profiles, unknown) in list(cases.items())[: options.draws(5, 1)]:
        fitted = (profiles * 2)[: options.draws(8, 1)]
        for start, constant in (("Carleman", None), ("constant", _CONSTANT)):
            outcomes = [
                _fit(profile, unknown, options.seed + index, options.device, constant)
                for index, profile in enumerate(fitted)
            ]
            good = [pair for pair in outcomes if not np.isnan(pair[0])]
            error, steps = np.median(good or [(np.nan, np.nan)], axis=0).tolist()
            row: Row = {"problems": name, "start": start, "fits": len(outcomes)}
            rows.append(row | {"failed": len(outcomes) - len(good), "error": error, "steps": steps})
    ours, plain = (sum(float(row["failed"]) for row in rows[k::2]) for k in (0, 1))
    check = Check("failures from the Carleman start, less those from a constant", ours - plain, 0)
    return Findings([check], {"starts": rows})
