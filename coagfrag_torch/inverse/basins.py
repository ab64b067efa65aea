"""Telling the modes of a distribution apart, however unequal their heights."""

import math

import torch
from torch import Tensor

FAINTEST_MODE = 1e-3
"""On a logarithmic grid. A mode of large particles this faint may still hold most of the mass."""

MOST_MODES = 5
_VALLEY = math.log(1.4)  # how far below the peaks on both sides a valley lies at least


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
    found = [torch.zeros_like(heights, dtype=torch.long)]
    while len(found) < most:
        basin = found[-1]
        heaviest = torch.zeros_like(squares).scatter_add(1, basin, squares).argmax(1, keepdim=True)
        own = squares * (basin == heaviest)
        upper_half = own.cumsum(1) - own / 2 >= own.sum(1, keepdim=True) / 2
        is_valley, node = _deepest_valley(heights, basin, faintest)
        found.append(basin + torch.where(is_valley, nodes > node, upper_half))
    return torch.stack(found, dim=1)


def count_modes(heights: Tensor) -> int:
    """How many modes with valleys between them all of heights [batch, node] show."""
    cuts = basins(heights, MOST_MODES - 1, FAINTEST_MODE).unbind(1)
    valleys = torch.cat([_deepest_valley(heights, x, FAINTEST_MODE)[0] for x in cuts], dim=1)
    return 1 + int(valleys.sum(1).min())
