"""Series [..., time] with NaN in their gaps, handled for a whole batch at once."""

import torch
from torch import Tensor


def _neighbours(present: Tensor) -> tuple[Tensor, Tensor]:
    """The last sample up to each time and the first from it on; -1 and the length for none."""
    count = present.shape[-1]
    places = torch.arange(count, device=present.device)
    before = places.where(present, -1).cummax(-1).values
    after = places.where(present, count).flip(-1).cummin(-1).values.flip(-1)
    return before, after


def bridged(times: Tensor, series: Tensor, *, hold_ends: bool = False) -> Tensor:
    """With straight lines across the gaps. Outside its span a series is NaN, unless `hold_ends`."""
    before, after = _neighbours(series.isfinite())
    inside = (before >= 0) & (after < len(times))
    before, after = before.where(before >= 0, after), after.where(after < len(times), before)
    before, after = before.clamp(0, len(times) - 1), after.clamp(0, len(times) - 1)
    share = ((times - times[before]) / (times[after] - times[before])).nan_to_num(0.0, 0.0, 0.0)
    lines = torch.lerp(series.gather(-1, before), series.gather(-1, after), share)
    return lines if hold_ends else lines.where(inside, torch.nan)


def widest_gap(times: Tensor, present: Tensor) -> Tensor:
    """[...]: the longest time without a sample, from t = 0 to the last of the `times`."""
    last = times.where(present, 0.0).cummax(-1).values
    return (times - torch.nn.functional.pad(last[..., :-1], (1, 0))).amax(-1)


def packed(series: Tensor) -> Tensor:
    """Each with its samples first, in their order, and then NaN."""
    return series.gather(-1, series.isnan().byte().argsort(dim=-1, stable=True))
