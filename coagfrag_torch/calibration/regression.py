"""The simple method for runs of a powder: ln of a percentile, regressed on the conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from coagfrag_torch.calibration.conditions import Conditions, Value
from coagfrag_torch.data.regression import Regression, exponential_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.interval import Interval
from coagfrag_torch.inverse.results.stand_ins import RegressedSizes
from coagfrag_torch.inverse.witness.percentiles import log_sizes
from coagfrag_torch.model.coefficient import is_plain_number

_LEVELS = np.linspace(0.02, 0.98, 49)
_MEDIAN = np.array([0.5])
_SAME_FEED = 0.2  # in ln D50
_MOST_TIMES = 12


def _logs_at(run: Spectra, levels: np.ndarray, t: float) -> np.ndarray:
    """[level]: between two samples, ln D is taken as straight in the logarithm of the time."""
    times = run.times_from_origin.numpy()
    first = times[times > 0][0]
    # Before the first sample after the feed, that logarithm would have no beginning.
    clock, now = (
        np.where(x < first, x / first - 1, np.log(np.maximum(x, first) / first))
        for x in (times, np.array(t))
    )
    return np.array([np.interp(now, clock, logs) for logs in log_sizes(run, levels).T])


def _feed_size(run: Spectra) -> float:
    return float(log_sizes(run, _MEDIAN)[0, 0])


@dataclass(frozen=True)
class RunRegression:
    """The samples of the `runs`, and their `conditions` with any settings that differ."""

    runs: tuple[Spectra, ...]
    conditions: Conditions

    @staticmethod
    def of(
        runs: Sequence[Spectra], conditions: Conditions, settings: Mapping[str, tuple[Any, ...]]
    ) -> "RunRegression":
        varied: dict[str, tuple[Value, ...]] = {
            name: tuple(map(float if all(map(is_plain_number, values)) else str, values))
            for name, values in settings.items()
        }
        return RunRegression(tuple(runs), Conditions({**conditions.values, **varied}, len(runs)))

    @cached_property
    def times(self) -> np.ndarray:
        """The times of the samples, as far as every run has samples on both sides of them."""
        each = [times[times > 0] for times in (run.times_from_origin.numpy() for run in self.runs)]
        last = min(times[-1] for times in each)
        first = min(max(times[0] for times in each), last)
        times = np.unique(np.concatenate(each).clip(first, last))
        return times if len(times) <= _MOST_TIMES else np.geomspace(first, last, _MOST_TIMES)

    @cached_property
    def _feeds(self) -> np.ndarray:
        return np.array([_feed_size(run) for run in self.runs])

    @cached_property
    def _has_feeds(self) -> bool:
        return all(run.times_from_origin[0] == 0 for run in self.runs)

    @cached_property
    def _has_feed_column(self) -> bool:
        """Whether the feeds differ, and there are runs to spare for their effect."""
        spare = len(self.runs) - self.conditions.rows.shape[1]
        return bool(self._has_feeds and np.ptp(self._feeds) > _SAME_FEED and spare > 1)

    def _fits(self, levels: np.ndarray, t: float) -> list[Regression]:
        design = self.conditions.rows
        if self._has_feed_column:
            design = np.c_[design, self._feeds - self._feeds.mean()]
        logs = np.array([_logs_at(run, levels, t) for run in self.runs])
        return [Regression.of(design, values, ordered=False) for values in logs.T]

    def effects(self, level: float) -> dict[str, Interval]:
        """See `Calibration.effects_on`."""
        (fit,) = self._fits(np.array([level]), float(self.times[-1]))
        tangled, effects = sum(self.conditions.confounded, ()), {}
        is_singular = fit.freedom > len(self.runs) - len(fit.coefficients)
        for column, choice in zip(
            self.conditions.columns, np.eye(len(fit.coefficients))[1:], strict=False
        ):
            effect = fit.interval(choice)
            if is_singular and column.condition in tangled:
                effect = Interval(effect.value, None, None)
            effects[column.name] = effect if column.label is None else exponential_of(effect)
        return effects

    def predicted(self, feed: Spectra, conditions: Mapping[str, Any]) -> RegressedSizes | None:
        """None for a feed or a setting unlike the runs', or if no run is left for the scatter."""
        known = {}
        for name, values in self.conditions.values.items():
            value = conditions.get(name, values[0])
            known[name] = str(value) if isinstance(values[0], str) else value
            is_new = known[name] not in values
            if is_new and (
                isinstance(values[0], str) or len(set(values)) == 1 or not is_plain_number(value)
            ):
                return None
            if is_new and value <= 0 and not self.conditions.is_linear(name):
                return None
        row, size = self.conditions.row(known), _feed_size(feed)
        is_alike = self._feeds.min() - _SAME_FEED < size < self._feeds.max() + _SAME_FEED
        if self._has_feeds and not is_alike:
            return None
        if self._has_feed_column:
            row = np.r_[row, size - self._feeds.mean()]
        fits = [self._fits(_LEVELS, float(t)) for t in self.times]
        if fits[0][0].freedom < 1:
            return None
        logs = [[fit.prediction(row) for fit in at_time] for at_time in fits]
        return RegressedSizes(
            *(torch.tensor(np.array(x, float)) for x in (self.times, _LEVELS, logs))
        )
