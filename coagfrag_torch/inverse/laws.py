"""Where the usual law of fragments misses a measured percentile, the evidence chooses another."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from coagfrag_torch.errors import CoagfragError, collected_notices, notify
from coagfrag_torch.inverse.pipeline import Pipeline, Request
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.stage import TrajectoryStage


def largest_miss(result: Result) -> float:
    """Of a disputed percentile of a sample, in its logarithm; 0 if there is none."""
    quotes = result.quotes if isinstance(result, SpectraResult) else {}
    misses = [
        abs(math.log(quote.value / quote.expected))
        for name, quote in quotes.items()
        if quote.verdict == "disputed" and quote.expected and not name.startswith("forecast")
    ]
    return max(misses, default=0.0)


def _score(pipeline: Pipeline) -> float:
    assert isinstance(pipeline.fit, TrajectoryStage)
    estimate = pipeline.fit.estimate
    return estimate.posterior.score if estimate.status == Status.CONVERGED else math.inf


def with_best_law(usual: Pipeline, set_up: Callable[[Request], Pipeline]) -> Pipeline:
    """The `usual` fit, or that of an alternative to its process which is more probable."""
    best = usual
    for process in usual.request.process.alternatives():
        # A law cannot be tried if the user has named a parameter that it lacks.
        with collected_notices(repeat=False), suppress(CoagfragError):
            best = min(best, set_up(replace(usual.request, process=process)), key=_score)
    if best is not usual:
        notify(best.request.process.law_remark())
    return best
