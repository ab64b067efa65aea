"""How far the draws of a batch of spectra lie from fits of each draw by itself."""

from dataclasses import replace

import numpy as np
import torch

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.inverse.reconstruct import reconstruct
from coagfrag_torch.processes.chamber import Chamber
from coagfrag_torch.processes.process import Process
from coagfrag_torch.studies import chambers, mills
from coagfrag_torch.studies.findings import Check, Findings, Options, Row


def _compared(name: str, process: Process, spectra: Spectra, options: Options) -> Row:
    data, noise = spectra.observations(), Noise(0.1, 0, options.draws(8), options.seed)
    batch = reconstruct(process, data, noise=noise, device=options.device).each
    alone = [
        reconstruct(process, replace(data, series=series), device=options.device).each
        for series in noise.apply(data).series[1:]
    ]
    shared, separate = batch["parameters"][1:], torch.cat([each["parameters"] for each in alone])
    half_widths = [(rates[..., 2] - rates[..., 1]) / 2 for rates in (shared, separate)]
    shifts = (shared[..., 0] - separate[..., 0]).abs() / half_widths[1]
    ratios = half_widths[0] / half_widths[1]
    gaps = batch["log_evidence"][1:] - torch.cat([each["log_evidence"] for each in alone])
    return {
        "model": name,
        "rates' shift over their half-width, median": float(shifts.median()),
        "largest": float(shifts.max()),
        "width over own, least": float(ratios.min()),
        "most": float(ratios.max()),
        "log evidence off by, median": float(gaps.abs().median()),
    }


def shared_draws(options: Options) -> Findings:
    """At 10 % noise."""
    case, ground = chambers.cases()["drum, late start"], mills.mill(np.random.default_rng(0))
    rows = [_compared("mill", ground.process, ground.exact, options)]
    if not options.quick:
        late = case.exact().select(times=(case.first, None))
        rows.append(_compared("chamber", Chamber(), late, options))
    shift = "rates' shift over their half-width, median"
    checks = [Check(f"{row['model']}: {shift}", float(row[shift]), 0.25) for row in rows]
    return Findings(checks, {"shared_draws": rows})
