"""What to measure next: further samples, ranked by how far each would narrow one interval."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.decisions.basis import listed, positive_time, report_verdict
from coagfrag_torch.decisions.further_runs import with_run
from coagfrag_torch.decisions.further_samples import FurtherSamples
from coagfrag_torch.decisions.further_series import with_longer_record, with_sensor
from coagfrag_torch.door import figure_of
from coagfrag_torch.errors import InputError, collected_notices
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.results.answers import Interval
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.threads import threads

_USUAL_TIMES = (1.25, 1.5, 2.0, 3.0, 4.0)  # lengths of the record
_MOST_TIMES = 200


@dataclass(frozen=True)
class Plan:
    """What `plan` expects of each further measurement.

    Attributes:
        choices: the times, sensors or conditions, as given.
        widths: for each choice, the expected upper end of the interval over its lower end.
        now: the same, with no further sample.
        is_ratio: false if the interval reaches below zero. Widths are then differences.
        explains_data: the verdict of the fit that the plan rests on.
    """

    choices: list[Any]
    widths: list[float]
    now: float
    is_ratio: bool = True
    explains_data: bool = True

    @property
    def best(self) -> Any:
        return self.choices[self.widths.index(min(self.widths))]

    def plot(self) -> Any:
        """A Matplotlib figure of the expected width against the choice."""
        return figure_of(self)


def _width(interval: Interval, *, is_ratio: bool) -> float:
    _, lower, upper = interval
    if lower is None or upper is None:
        raise InputError("that number has no interval; fit with solver=refined.")
    if is_ratio:
        return upper / lower if 0 < lower < math.inf else math.inf
    return upper - lower


def _choices(
    fit: Result | Calibration, times: Any, sensors: Any, conditions: Any
) -> tuple[list[Any], Callable[[Any], Any]]:
    """The choices, and the function that gives the fit as it would be after one of them."""
    if isinstance(fit, Calibration):
        if conditions is None or times is not None or sensors is not None:
            raise InputError("a calibration is planned by its next run; give only conditions.")
        runs = listed(conditions, "conditions")
        if not all(isinstance(run, Mapping) for run in runs):
            raise InputError(
                "each entry of conditions must name those of one run, as in {speed: 900}."
            )
        return runs, partial(with_run, fit)
    is_of_spectra = isinstance(fit, SpectraResult)
    if conditions is not None or (sensors is not None and (is_of_spectra or times is not None)):
        raise InputError("a fit is planned by times, or for series by sensors; give only one.")
    if sensors is not None:
        return listed(sensors, "sensors"), partial(with_sensor, fit)
    if times is None:
        times = [multiple * fit.observations.horizon for multiple in _USUAL_TIMES]
    times = [
        positive_time(t, "the time of a further sample")
        for t in listed(times, "times", _MOST_TIMES)
    ]
    if isinstance(fit, SpectraResult) and times:
        return times, FurtherSamples(fit, times).with_sample
    return times, partial(with_longer_record, fit)


@torch.no_grad()
@threads(pay=False)
def plan(
    fit: Result | Calibration,
    ask: Callable[[Any], Interval],
    times: Sequence[float | str] | None = None,
    *,
    sensors: Sequence[Sensor | str] | None = None,
    conditions: Sequence[Mapping[str, Any]] | None = None,
) -> Plan:
    """How wide the interval `ask(fit)` is expected to be after each of several measurements.

    Args:
        fit: a result or a calibration.
        ask: takes that fit, and returns the interval of interest.
        times: from the origin. For a mill or a tank, each is the time of one further sample. For a
            chamber or for series, it is until when the record goes on.
        sensors: for series, a further sensor each, such as "f@0.5".
        conditions: for a calibration, those of the next run each.

    Examples:
        >>> from coagfrag_torch import Mill, plan, read_spectra, reconstruct
        >>> result = reconstruct(Mill(), read_spectra("example:mill").select(times=(0, 120)))
        >>> plan(result, lambda fit: fit.percentile("d50", 480), times=[60, 480]).best
        480.0
    """
    if not (isinstance(fit, Result | Calibration) and callable(ask)):
        raise InputError(
            "a plan needs a fit and a function that gives an interval from it, as in "
            "plan(result, lambda fit: fit.percentile('d50', 600))."
        )
    choices, after = _choices(fit, times, sensors, conditions)
    if not choices:
        raise InputError("the list of choices is empty; give at least one.")
    if not isinstance(now := ask(fit), Interval):
        raise InputError(f"ask gave {type(now).__name__}; let it return one interval of the fit.")
    is_ratio = now.lower is not None and now.lower >= 0
    with collected_notices(repeat=False):
        widths = [_width(ask(after(choice)), is_ratio=is_ratio) for choice in choices]
    return Plan(choices, widths, _width(now, is_ratio=is_ratio), is_ratio, report_verdict(fit))
