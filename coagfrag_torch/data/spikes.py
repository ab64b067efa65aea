"""Isolated outliers, found without any model."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import notify

_SIDE = 3
_NOISE_SIDE = 15


def _is_spike(values: Tensor, stated: Tensor) -> Tensor:
    """Samples far from their six neighbours, measured by those neighbours' spread and the noise.

    `stated` deviations count as noise too. The first two are never judged, since
    diffusion makes real series steep there.
    """
    if len(values) <= _NOISE_SIDE + 2:
        return torch.zeros_like(values, dtype=torch.bool)

    def windows(series: Tensor, side: int) -> Tensor:
        padded = torch.nn.functional.pad(series[None], (side, side), mode="reflect")[0]
        return padded.unfold(0, 2 * side + 1, 1)

    around = windows(values, _SIDE)
    around = torch.cat([around[:, :_SIDE], around[:, _SIDE + 1 :]], dim=1).sort(1).values
    excess = (values - around[:, _SIDE - 1 : _SIDE + 1].mean(1)).abs()
    spread = around[:, -2] - around[:, 1]
    noise = windows(excess, _NOISE_SIDE).median(1).values / 0.6745
    noise = torch.fmax(noise, stated * 5 / 7)
    spike = (excess > 4 * spread) & (excess > 7 * noise) & (excess > 0.03 * values.abs().median())
    spike[:2] = False
    return spike & (excess > 0.02 * values[~spike].abs().max())


def screen_spikes(observations: Observations, *, drop: bool) -> Observations:
    """Give notice of spikes and, with `drop`, turn them into gaps."""
    series = observations.series.clone()
    found: dict[str, list[float]] = {}
    deviations = 0 * series if observations.deviations is None else observations.deviations
    for replicate, stated in zip(series, deviations, strict=True):
        for sensor, row, spread in zip(observations.sensors, replicate, stated, strict=True):
            if sensor.kind == "bin":  # counts are screened scan by scan
                continue
            name, measured = sensor.name, row.isfinite().nonzero()[:, 0]
            spikes = measured[_is_spike(row[measured], spread[measured])]
            found.setdefault(name, []).extend(observations.times[spikes].tolist())
            row[spikes] = torch.nan
    for name, times in found.items():
        if times:
            shown = ", ".join(f"{t:.6g}" for t in times[:6]) + (", ..." if len(times) > 6 else "")
            action = (
                "They are left out; set data.drop_spikes=false to keep them."
                if drop
                else "They are kept; set data.drop_spikes=true to leave them out."
            )
            notify(f"{name} has {len(times)} spike(s), at t = {shown}. {action}")
    return replace(observations, series=series) if drop else observations
