"""A quantity of a fitted trajectory, with its uncertainty."""

from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE


class Measured(NamedTuple):
    """`values`, and their standard `deviations` [2, ...] downwards and upwards."""

    values: Tensor
    deviations: Tensor


def widened(measured: Measured, change: Tensor) -> Measured:
    """Of a quantity that may be off by `change` besides, so that its interval reaches that far."""
    either_way = torch.stack([change.clamp(max=0), change.clamp(min=0)]) / BAND_QUANTILE
    return Measured(measured.values, measured.deviations.hypot(either_way))


def either_sign(measured: Measured) -> Tensor:
    """[3, ...]: the values, and the ends of their intervals."""
    values, (down, up) = measured
    return torch.stack([values, values - BAND_QUANTILE * down, values + BAND_QUANTILE * up])
