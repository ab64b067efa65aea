"""Telling the modes of a distribution apart, however unequal their heights."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.curves import MeasuredCurve

FAINTEST_MODE = 1e-3
"""On a logarithmic grid. A mode of large particles this faint may still hold most of the mass."""

MOST_MODES = 5
_SMOOTHING = 0.15  # in ln v
_VALLEY = math.log(1.4)  # how far below the peaks on both sides a valley lies at least
_LEFT_OUT = 0.2  # of the volume: what lies above twice the modes, from which it gets its own
_MOST_TAIL_MODES, _WIDEST_TAIL = 2, 2.5  # the second is in ln v, and a GSD of 2.3


def _deepest_valley(heights: Tensor, basin: Tensor, faintest: float) -> tuple[Tensor, Tensor]:
    """Whether there is a valley inside any basin, and the node of the deepest; [batch, 1] each."""
    level = (heights / heights.amax(1, keepdim=True) + faintest).log()
    apart = 100 * basin  # lifts each basin above those before it, which restarts a running maximum
    left = (level + apart).cummax(1).values - apart
    right = (level - apart).flip(1).cummax(1).values.flip(1) + apart
    depth, node = (torch.minimum(left, right) - level).max(1, keepdim=True)
    return depth > _VALLEY, node


def basins(heights: Tensor, most: int, faintest: float) -> Tensor:
    """[batch, count, node]: each node's basin, with heights [batch, node] cut into 1 to `most`.

    Each cut goes through the deepest valley. When none is left, it halves the heaviest basin.
    """
    nodes, squares = torch.arange(heights.shape[1], device=heights.device), heights**2
    cuts = [torch.zeros_like(heights, dtype=torch.long)]
    while len(cuts) < most:
        basin = cuts[-1]
        heaviest = (
            squares.new_zeros(len(squares), most)
            .scatter_add(1, basin, squares)
            .argmax(1, keepdim=True)
        )
        in_basin = squares * (basin == heaviest)
        upper_half = in_basin.cumsum(1) - in_basin / 2 >= in_basin.sum(1, keepdim=True) / 2
        is_valley, node = _deepest_valley(heights, basin, faintest)
        cuts.append(basin + torch.where(is_valley, nodes > node, upper_half))
    return torch.stack(cuts, dim=1)


class Mode(NamedTuple):
    """A bell in ln v: its `height`, its `centre`, and its standard deviation `width`."""

    height: float
    centre: float
    width: float


def smoothed(curve: MeasuredCurve) -> Tensor:
    """Over a few channels of a fine sizer, and not at all for a coarse one."""
    bells = torch.exp(-(((curve.logs[:, None] - curve.logs) / _SMOOTHING) ** 2) / 2)
    return bells @ curve.heights / bells.sum(1)


def basins_of(heights: Tensor) -> Tensor:
    """[node]: each node's mode, with `heights` [node] cut at all of their valleys."""
    cuts = basins(heights[None], MOST_MODES, FAINTEST_MODE).unbind(1)
    has_more = [bool(_deepest_valley(heights[None], cut, FAINTEST_MODE)[0]) for cut in cuts[:-1]]
    return cuts[[*has_more, False].index(False)][0]


def valleys(curve: MeasuredCurve) -> list[float]:
    """Where the modes of a `curve` part, in ln v."""
    return curve.logs[:-1][basins_of(smoothed(curve)).diff() > 0].tolist()


def separate_modes(curve: MeasuredCurve, below: float = 0.0) -> list[Mode]:
    """One mode for each part of a measured `curve` between its valleys.

    `below` is the amount that a counter found below its sizes. That belongs to the first mode.
    """
    heights = smoothed(curve)
    basin = basins_of(heights)
    modes = []
    for index in basin.unique():
        # The squares of a bell are a bell too, narrower by the root of 2, and blind to faint tails.
        in_basin, widths = heights * (basin == index), curve.spans.diff()[:, 0]
        shares = in_basin**2 * widths / (in_basin**2 @ widths)
        centre = shares @ curve.logs
        variance = 2 * shares @ ((curve.logs - centre) ** 2 + widths**2 / 12)
        modes.append(Mode(float(in_basin.max()), float(centre), float(variance.sqrt())))
    if below > curve.amounts[basin == basin[0]].sum() > 0:
        modes[0] = _mode_of_tail(curve, basin == basin[0], below)
    return [mode for mode in modes if mode.height > 0]


def _mode_of_tail(curve: MeasuredCurve, tail: Tensor, below: float) -> Mode:
    """The bell with so much `below` the `curve`, and with the amount and mean of its `tail`."""
    amounts, edge = curve.amounts[tail], float(curve.spans[0, 0])
    whole, normal = below + float(amounts.sum()), NormalDist()
    away = normal.inv_cdf(min(below / whole, 1 - 1e-9))
    excess = float(amounts @ curve.logs[tail] / amounts.sum()) - edge
    width = excess / (normal.pdf(away) / normal.cdf(-away) - away)
    return Mode(whole / width / math.sqrt(math.tau), edge - away * width, width)


def modes_with_their_mass(curve: MeasuredCurve, below: float = 0.0) -> list[Mode]:
    """The `separate_modes`, and further ones for any volume that those leave out.

    A coarse tail has no valley before it and few particles, yet it may hold most of the mass.
    """
    modes, heights, widths = separate_modes(curve, below), smoothed(curve), curve.spans.diff()[:, 0]
    power, logs = 1 - curve.weight, curve.logs - curve.logs[-1]
    volumes = widths * (power * logs).exp()
    for _ in range(_MOST_TAIL_MODES if modes else 0):
        tops, centres, spreads = heights.new_tensor(modes).T[..., None]
        bells = (tops * torch.exp(-(((curve.logs - centres) / spreads) ** 2) / 2)).sum(0)
        left = (heights - 2 * bells).clamp(min=0) * volumes
        if left.sum() <= _LEFT_OUT * (heights @ volumes):
            break
        shares = left / left.sum()
        centre = float(shares @ logs)
        width = min(float(shares @ ((logs - centre) ** 2 + widths**2 / 12)) ** 0.5, _WIDEST_TAIL)
        # A bell of volume is a bell of number too, as wide, and lower in size by its variance.
        amount = float(left.sum()) * math.exp(power * (width**2 / 2 - centre))
        height = min(amount / width / math.sqrt(math.tau), max(modes).height / 2)
        modes.append(Mode(height, float(curve.logs[-1]) + centre - power * width**2, width))
    return modes
