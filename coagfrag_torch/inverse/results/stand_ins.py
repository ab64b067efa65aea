"""Percentiles beyond the samples, where a simple method is quoted in place of the fit.

That is the trend in time, if it disputes the forecast; or the regression on a calibration's runs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from coagfrag_torch.data.regression import exponential_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.interval import Interval
from coagfrag_torch.inverse.witness.percentiles import by_trend
from coagfrag_torch.inverse.witness.quotes import Question, Quote, SimpleMethod, covering, judged


@dataclass(frozen=True)
class RegressedSizes:
    """What a regression on the runs of a calibration predicts for a further run.

    Attributes:
        times, levels: from the origin, and as shares of the volume.
        logs: [time, level, (value, lower, upper)], ln of the size below which that share lies.
    """

    times: Tensor
    levels: Tensor
    logs: Tensor

    def as_fields(self) -> dict[str, Tensor]:
        return {f"regression_{name}": values for name, values in vars(self).items()}

    @staticmethod
    def in_fields(fields: Mapping[str, Tensor]) -> "RegressedSizes | None":
        if "regression_logs" not in fields:
            return None
        return RegressedSizes(*(fields[f"regression_{x}"] for x in ("times", "levels", "logs")))

    def logs_at(self, t: float) -> np.ndarray | None:
        """[level, 3]; None outside the times at which all runs were sampled."""
        times = self.times.numpy()
        if not times[0] * (1 - 1e-9) <= t <= times[-1] * (1 + 1e-9):
            return None
        shares = np.array(
            [np.interp(math.log(t), np.log(times), row) for row in np.eye(len(times))]
        )
        return np.tensordot(shares, self.logs.numpy(), 1)

    def at(self, level: float, t: float) -> Interval | None:
        logs, levels = self.logs_at(t), self.levels.numpy()
        if logs is None or not levels[0] <= level <= levels[-1]:
            return None
        return exponential_of(Interval(*(float(np.interp(level, levels, x)) for x in logs.T)))

    def quote(self, question: Question, level: float, t: float, fit: Interval) -> Quote:
        """The fit is quoted only if it agrees with the regression, and is more precise."""
        simple = self.at(level, t)
        method = SimpleMethod("a regression of its logarithm on the conditions", lambda _: simple)
        quote = judged(replace(question, method=method), fit, simple, fit.value)
        assert quote is not None
        if simple and quote.verdict == "confirmed" and _width(fit) > _width(simple):
            return replace(quote, verdict="simple", **simple._asdict())
        return quote


def _width(interval: Interval) -> float:
    lower, upper = interval.ends
    return math.log(upper / lower) if lower > 0 else math.inf


def on_the_trend(scans: Spectra, level: float, t: float, fit: Interval) -> Interval:
    """For a forecast that is disputed."""
    simple = by_trend(scans, level, t)
    return covering(simple, fit) if simple else fit
