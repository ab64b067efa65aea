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
    large = (values - expected).abs() > _NOTICEABLE * expected.abs().amax(1, keepdim=True)
    large[:, :_STEEP_START] = False
    return large


def spikes_in(times: Tensor, values: Tensor, stated: Tensor) -> Tensor:
    """True where one of the `values` [..., time] stands out. `stated` is their noise, or zero."""
    records, noise = (x.reshape(-1, len(times), 1) for x in (values, stated))
    return outliers(times, records, noise, _matters, _LEAST_SAMPLES).view(values.shape)


def screen_spikes(
    observations: Observations, *, drop: bool, device: torch.device | str = "cpu"
) -> Observations:
    """Give notice of spikes and, with `drop`, turn them into gaps. The search runs on `device`."""
    # The channels of a sizer are screened scan by scan.
    single = [
        row for row, x in enumerate(observations.sensors) if not instrument_of(x).has_channels
    ]
    if not single:
        return observations
    values, deviations = observations.series[:, single].to(device), observations.deviations
    stated = torch.zeros_like(values) if deviations is None else deviations[:, single].to(device)
    spikes = torch.zeros_like(observations.series, dtype=torch.bool)
    spikes[:, single] = spikes_in(observations.times.to(device), values, stated).cpu()
    origin = observations.context.get("origin", 0.0)  # notices give the times of the file
    for row in single:
        if len(times := observations.times[spikes[:, row].nonzero()[:, 1]] + origin):
            shown = ", ".join(f"{t:.6g}" for t in times[:6].tolist()) + ", ..." * (len(times) > 6)
            notify(
                f"{observations.names[row]} has {len(times)} spike(s), at t = {shown}. "
                + what_is_done(drop=drop)
            )
    if not (drop and spikes.any()):
        return observations
    return replace(observations, series=observations.series.masked_fill(spikes, torch.nan))
