"""Where a total rises by more than its noise."""

import math

import torch
from torch import Tensor

Period = tuple[float, float]

RISE, SIGNIFICANT = math.log(1.5), 6.0  # a rise is at least so high, and so many times the noise
LEVEL = 0.03  # a change in the logarithm that is less than this, or the noise, is none
_FAINTEST = 2e-3  # of the highest total: what is below this counts as nothing
_MOST_POINTS = 400  # a longer record is averaged down to so many
_ENOUGH_COUNTS = 50
_JUMP = 8  # times a block's mean: a point so much higher begins another
_WINDOW, _LOWER_QUARTILE = 8, 0.5  # of a variance from so many second differences, over its mean


def floored_logs(totals: Tensor) -> Tensor:
    return (totals.nan_to_num(0.0).clamp(min=0) + _FAINTEST * totals.nan_to_num(0.0).max()).log()


def rises_in(logs: Tensor, least: Tensor | float) -> list[tuple[int, int]]:
    """The troughs and the peaks between which `logs` rises by `least` or more.

    If `least` has a value for each point, a rise between two points must exceed their mean.
    """
    rises, values, trough, peak = [], logs.tolist(), 0, None
    halves = (least * torch.ones_like(logs) / 2).tolist()
    for index, value in enumerate(values):
        if peak is None:
            trough = index if value <= values[trough] else trough
            peak = index if value > values[trough] + halves[trough] + halves[index] else None
        elif value >= values[peak]:
            peak = index
        elif value < values[peak] - halves[peak] - halves[index]:
            rises.append((trough, peak))
            trough, peak = index, None
    return rises if peak is None else [*rises, (trough, peak)]


def lasting_rises(logs: Tensor, least: Tensor) -> list[tuple[int, int]]:
    """As `rises_in`, without those that rest on a single point."""
    lasting = rises_in(
        torch.cat([logs[:1], logs, logs[-1:]]).unfold(0, 3, 1).median(1).values, least
    )
    rises = []
    for trough, peak in lasting:
        first = max(peak - 1, trough + 1)
        rises.append((trough, first + int(logs[first : peak + 2].argmax())))
    return rises


def dispersion_of(totals: Tensor) -> float:
    """The variance of a total over that total, where it is quietest: what one count is worth."""
    if len(totals) < 2 * _WINDOW:
        return 0.0
    variances = (totals.diff(2) ** 2 / 6).unfold(0, _WINDOW, 1).mean(1)
    levels = totals[1:-1].unfold(0, _WINDOW, 1).mean(1)
    ratios = (variances / levels)[levels > 0]
    return float(ratios.quantile(0.25)) / _LOWER_QUARTILE if len(ratios) else 0.0


def blocks_of(totals: Tensor, dispersion: float) -> Tensor:
    """[point]: a block for each. Points are joined until a block holds enough counts."""
    enough, blocks, held, count = _ENOUGH_COUNTS * dispersion, [-1], math.inf, 1
    for total in totals.clamp(min=0).tolist():
        is_new = held >= enough or total >= min(enough, _JUMP * (held / count + dispersion))
        blocks.append(blocks[-1] + is_new)
        held, count = (total, 1) if is_new else (held + total, count + 1)
    return torch.tensor(blocks[1:])


def shortened(times: Tensor, *series: Tensor) -> list[Tensor]:
    groups = torch.arange(len(times)) // math.ceil(len(times) / _MOST_POINTS)
    return [groups.bincount(values) / groups.bincount() for values in (times, *series)]
