"""Measured breakage: the first or the last samples are hidden, and recovered from the rest.

The data are other people's. docs/records.md says where they are published.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.holdout import Comparison, on_bins, relative_error
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.processes.mill import Mill
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.tank import Tank
from coagfrag_torch.readers.distributions import read_spectra
from coagfrag_torch.studies.decays import geometric_mean
from coagfrag_torch.studies.findings import Check, Findings, Options, Row

_GRINDINGS = ("blender_11500", "blender_6500", "mortar")
_FLOC_SHEAR = "20 + 30 * (t > 12660)"
_FLOCS_HIDDEN_FIRST, _FLOCS_HIDDEN_LAST = 1800.0, 4500.0  # s


def _median_size(record: Spectra, values: Tensor) -> float:
    """D50 by volume, of one distribution in the classes of the `record`."""
    return float(
        replace(record, times=record.times[:1], values=values[None]).percentile_sizes([0.5])
    )


def _recovered(process: Process, record: Spectra, given: Spectra, scan: int, device: str) -> Row:
    """The sample `scan` of the `record`, from the `given` ones and from the nearest of those."""
    result = reconstruct(process, given, device=device)
    t, hidden = float(record.times[scan]) - given.zero, record.values[scan]
    predicted, nearest = on_bins(result, t, record.diameters)[0], given.values[scan]
    comparison, size = (
        Comparison.of(result, record.diameters, hidden, t=t),
        _median_size(record, hidden),
    )
    return {
        "hidden": "last" if scan else "first",
        "error": comparison.error,
        "nearest sample": relative_error(nearest, hidden),
        "D50 off": _median_size(record, predicted) / size - 1,
        "nearest D50 off": _median_size(record, nearest) / size - 1,
        "covered": comparison.covered,
    }


def grindings(options: Options) -> Findings:
    """Times count from each record's first sample."""
    folder = options.measured_folder("breakage/mortar.csv") / "breakage"
    rows: list[Row] = []
    for name in _GRINDINGS[: options.draws(3, 1)]:
        record = replace(read_spectra(folder / f"{name}.csv"), origin=0.0)
        numbers = torch.arange(len(record.times))
        for given, scan in ((numbers[1:], 0), (numbers[:-1], -1)):
            row = _recovered(Mill(), record, record.scans(given), scan, options.device)
            rows.append({"record": name, **row})
    checks = [
        Check("grindings: error", geometric_mean(rows, "error"), 0.15),
        Check("grindings: D50 off", float(np.mean([abs(float(x["D50 off"])) for x in rows])), 0.15),
        Check(
            "grindings: covered", float(np.mean([float(x["covered"]) for x in rows])), at_least=0.8
        ),
    ]
    return Findings(checks, {"grindings": rows})


def flocs(options: Options) -> Findings:
    folder = options.measured_folder("breakage/flocs.csv") / "breakage"
    record = read_spectra(folder / "flocs.csv", per="sample")
    late = record.select(times=(_FLOCS_HIDDEN_FIRST, None))
    early = record.select(times=(None, float(record.times[-1]) - _FLOCS_HIDDEN_LAST))
    rows = [
        _recovered(Tank(shear_rate=_FLOC_SHEAR), record, given, scan, options.device)
        for given, scan in ((late, 0), (early, -1))
    ]
    checks = []
    for row in rows:
        name = f"flocs, {row['hidden']} samples hidden"
        checks += [
            Check(f"{name}: D50 off", abs(float(row["D50 off"])), 0.15),
            Check(f"{name}: covered", float(row["covered"]), at_least=0.75),
        ]
    return Findings(checks, {"flocs": rows})
