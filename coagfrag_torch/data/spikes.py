"""Spikes in the series of single sensors."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.screen import outliers, what_is_done
from coagfrag_torch.errors import notify

_NOTICEABLE = 0.02  # of the largest value that was expected
_STEEP_START = 2  # so many first samples are never judged, since diffusion makes them steep
_LEAST_SAMPLES = 18


def _matters(values: Tensor, expected: Tensor) -> Tensor:
    large = (values - expected).abs() > _NOTICEABLE * expected.abs().max()
    large[:_STEEP_START] = False
    return large


def spikes_in(times: Tensor, values: Tensor, stated: Tensor) -> Tensor:
    """[time], true where one of the `values` stands out. `stated` is their noise, or zero."""
    if len(values) < _LEAST_SAMPLES:
        return torch.zeros_like(values, dtype=torch.bool)
    return outliers(times, values[:, None], stated[:, None], _matters)


def screen_spikes(observations: Observations, *, drop: bool) -> Observations:
    """Give notice of spikes and, with `drop`, turn them into gaps."""
    series = observations.series.clone()
    spike_times: dict[str, list[float]] = {}
    origin = observations.context.get("origin", 0.0)  # notices give the times of the file
    deviations = 0 * series if observations.deviations is None else observations.deviations
    for replicate, stated in zip(series, deviations, strict=True):
        for sensor, row, spread in zip(observations.sensors, replicate, stated, strict=True):
            if instrument_of(sensor).has_channels:  # those are screened scan by scan
                continue
            name, measured = sensor.name, row.isfinite().nonzero()[:, 0]
            spikes = measured[
                spikes_in(observations.times[measured], row[measured], spread[measured])
            ]
            spike_times.setdefault(name, []).extend((observations.times[spikes] + origin).tolist())
            row[spikes] = torch.nan
    for name, times in spike_times.items():
        if times:
            shown = ", ".join(f"{t:.6g}" for t in times[:6]) + (", ..." if len(times) > 6 else "")
            notify(f"{name} has {len(times)} spike(s), at t = {shown}. {what_is_done(drop=drop)}")
    return replace(observations, series=series) if drop else observations
