"""A check of a calibration that needs no truth: predict each run from its first sample."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from coagfrag_torch.calibration.calibrate import calibrate
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, collected_notices
from coagfrag_torch.inverse.holdout import HeldOut, usable_scans
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.results.stand_ins import RegressedSizes
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.process import Process

_JUDGED_SCANS = 4


def _rule_of_thumb(result: SpectraResult, spectra: Spectra, t: float) -> torch.Tensor:
    regression = RegressedSizes.in_fields(result.fields)
    logs = regression.logs_at(t) if regression and spectra.weight == "volume" else None
    if regression is None or logs is None:
        return spectra.values[0].nan_to_num(0.0)
    edges = torch.cat([spectra.edges[:1, 0], spectra.edges[:, 1]]).log().numpy()
    # The outer percentiles are joined to 0 and 1 at the slope that they have.
    sizes, levels = np.sort(logs[:, 0]), regression.levels.numpy()
    sizes = np.r_[2 * sizes[0] - sizes[1], sizes, 2 * sizes[-1] - sizes[-2]]
    passing = np.interp(edges, sizes, np.r_[0.0, levels, 1.0])
    passing[[0, -1]] = 0.0, 1.0
    return torch.from_numpy(np.diff(passing)) / spectra.log_widths


def leave_out(
    process: Model | Process,
    runs: Sequence[Spectra],
    conditions: Mapping[str, Sequence[Any]],
    names: Sequence[str],
    index: int,
    **options: Any,
) -> list[HeldOut]:
    """Some later scans of one run, as the other runs and its own first scan predict them.

    The rule of thumb beside them is the regression of a powder's percentiles on the conditions.
    Where there is none, it is that nothing changes. `options` are those of `calibrate`.
    """
    if len(runs) < 3:
        raise InputError("leaving out a run needs three runs or more; check each run by itself.")

    def others(values: Sequence[Any]) -> list[Any]:
        return [*values[:index], *values[index + 1 :]]

    with collected_notices(repeat=False):
        rest = {name: others(values) for name, values in conditions.items()}
        calibration = calibrate(process, others(runs), rest, names=others(names), **options)
        spectra = usable_scans(process, runs[index], drop=options.get("drop_spikes", True))
        of_run = {name: values[index] for name, values in conditions.items()}
        result = calibration.predict(spectra.scans(torch.tensor([0])), of_run, **options)
    places = torch.linspace(0, len(spectra.times) - 1, _JUDGED_SCANS + 1).ceil().long().unique()
    judged = torch.ones_like(spectra.diameters, dtype=torch.bool)
    return [
        HeldOut(
            names[index],
            result,
            spectra.diameters,
            spectra.values[scan],
            judged,
            float(spectra.times[scan]) - spectra.zero,
            _rule_of_thumb(result, spectra, float(spectra.times[scan]) - spectra.zero),
        )
        for scan in places[1:]
    ]


def summed_up(trials: Sequence[HeldOut]) -> dict[str, Any]:
    """One row for some trials: the mean coverage, and the medians of the rest."""
    comparisons = [trial.comparison for trial in trials]
    return {
        "hidden": trials[0].hidden,
        "error": statistics.median(x.error for x in comparisons),
        "covered": statistics.mean(x.covered for x in comparisons),
        "half_width": statistics.median(x.half_width for x in comparisons),
        "rule_of_thumb": statistics.median(trial.rule_of_thumb for trial in trials),
    }
