"""From a sizer's scans to the observations that a process is fitted to."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.amounts import has_unit, seconds_of
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.periods import scans_to_fit
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import notify
from coagfrag_torch.processes.equation import Equation
from coagfrag_torch.processes.process import Process


class Prepared(NamedTuple):
    """Attributes:
    spectra, used: the scans that can be read, and which of them are fitted.
    observations: of those.
    objections: what in them the process cannot have caused.
    """

    spectra: Spectra
    used: Tensor
    observations: Observations
    objections: list[str]


def prepared_scans(
    process: Process, spectra: Spectra, *, drop: bool, reach: float = 0.0
) -> Prepared:
    """With a `reach`, one scan is enough, and the observations go on empty to that time."""
    spectra, emission = process.prepared(spectra), process.emission_setting()
    record, used = scans_to_fit(
        spectra,
        emission,
        process.change_setting(),
        drop=drop,
        least=1 if reach else 2,
        condenses=process.may_condense,
    )
    spectra, objections = record.spectra, process.objections(spectra)
    may_have_source = getattr(process, "source", None) or isinstance(process, Equation)
    if record.emissions and emission is None and not may_have_source:
        notify(
            f"The total rises {record.named()}. The rise is taken for an emission, and fitted as "
            "one. "
            "If you know when the source was on, set model.emission."
        )
    elif record.emissions and emission is False and not may_have_source:
        objections.append(
            f"The total rises {record.named()}, and this model has no source. Fit a stretch "
            "without that rise, with data.times; or let model=chamber fit it as an emission."
        )
    for on, off in record.unlisted_rises:
        objections.append(
            f"The total rises from {spectra.rough_moment(on)} to {spectra.rough_moment(off)}, but "
            "model.emission has no period there. Add one, or drop model.emission."
        )
    for step in record.unlisted_steps:
        objections.append(
            f"The loss rate steps at {spectra.rough_moment(step)}, but model.changes has no time "
            "near that. Its times are in s unless they have a unit, as in 30min; "
            "correct or drop it."
        )
    if record.changes and process.change_setting() is None:
        notify(
            f"The loss rate steps at {', '.join(map(spectra.rough_moment, record.changes))}, "
            "and the fit includes that step. If you know when a cleaner, a fan or a window "
            "changed, "
            "set model.changes."
        )
    fitted = spectra.scans(used)
    if len(fitted.times) == 1 and spectra.zero + reach > fitted.times[-1]:
        fitted = _with_blank_scan(fitted, spectra.zero + reach)
    observations = fitted.observations()
    events = {
        "periods": [
            [max(on - spectra.zero, 0.0), off - spectra.zero] for on, off in record.emissions
        ],
        "episodes": [[t - spectra.zero for t in episode] for episode in record.episodes],
        "changes": [t - spectra.zero for t in record.changes],
        "found changes": [t - spectra.zero for t in record.unlisted_steps],
    }
    context = {**observations.context, **{name: x for name, x in events.items() if x}}
    observations = replace(observations, context=context)
    return Prepared(spectra, used, observations, objections)


def _with_blank_scan(spectra: Spectra, time: float) -> Spectra:
    longer = spectra.scans(torch.tensor([*range(len(spectra.times)), -1]))
    longer.times[-1], longer.values[-1] = time, torch.nan
    if longer.percentiles is not None:
        longer.percentiles[-1] = torch.nan
    return longer


def with_given_periods(process: Process, observations: Observations) -> Observations:
    """Emissions and steps are looked for in `Spectra` alone. In other data they must be given."""
    context = dict(observations.context)

    def from_origin(t: Any, name: str) -> float:
        return max((seconds_of(t, name) if has_unit(t) else t) - context.get("origin", 0.0), 0.0)

    if emission := process.emission_setting():
        periods = [[from_origin(t, "model.emission") for t in period] for period in emission]
        context["periods"] = sorted(periods)
    if changes := process.change_setting():
        context["changes"] = sorted(from_origin(t, "model.changes") for t in changes)
    return replace(observations, context=context)
