"""Where a total rises by more than its noise."""

import math

import torch
from torch import Tensor

Period = tuple[float, float]

RISE, SIGNIFICANT = math.log(1.5), 6.0  # a rise is at least so high, and so many times the noise
LEVEL = 0.03  # a change in the logarithm that is less than this, or the noise, is none
_FAINTEST = 2e-3  # of the highest total: what is below this counts as nothing
_MOST_POINTS = 400  # a longer record is averaged down to so many


def floored_logs(totals: Tensor) -> Tensor:
    return (totals.nan_to_num(0.0).clamp(min=0) + _FAINTEST * totals.nan_to_num(0.0).max()).log()


def rises_in(logs: Tensor, least: float) -> list[tuple[int, int]]:
    """The troughs and the peaks between which `logs` rises by `least` or more."""
    rises, values, trough, peak = [], logs.tolist(), 0, None
    for index, value in enumerate(values):
        if peak is None:
            trough = index if value <= values[trough] else trough
            peak = index if value > values[trough] + least else None
        elif value >= values[peak]:
            peak = index
        elif value < values[peak] - least:
            rises.append((trough, peak))
            trough, peak = index, None
    return rises if peak is None else [*rises, (trough, peak)]


def shortened(times: Tensor, *series: Tensor) -> list[Tensor]:
    groups = torch.arange(len(times)) // math.ceil(len(times) / _MOST_POINTS)
    return [groups.bincount(values) / groups.bincount() for values in (times, *series)]
