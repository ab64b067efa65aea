"""The variance a^2 y^2 + b^2 of each channel, by maximum likelihood on residuals."""

import torch
from torch import Tensor

_UPDATES = 25
_FITTED_PER_CHANNEL = 4.0


def noise_variance(levels: Tensor, signal: Tensor, stated: Tensor) -> Tensor:
    """Variances [batch, 3, time] for (a, b) in `levels` [batch, 3, 2], or from finite `stated`."""
    variance = (levels[..., :1] * signal) ** 2 + levels[..., 1:] ** 2
    return torch.where(stated.isfinite(), stated**2, variance)


def estimate_levels(
    residual: Tensor, signal: Tensor, floor: Tensor, counted: Tensor, given: Tensor
) -> Tensor:
    """(a, b) [batch, 3, 2] from the `counted` samples; finite entries of `given` [3, 2] hold.

    `floor` is variance that is there anyway. Each update scales a component by the ratio of
    observed to expected squares where it matters, whose fixed point is the likelihood's maximum.
    """
    count = counted.sum(-1, keepdim=True).to(residual.dtype).clamp(min=1)
    freedom = torch.maximum(count - _FITTED_PER_CHANNEL, count / 2)
    squares = residual.square() * counted * count / freedom
    shapes = torch.stack([signal.square(), torch.ones_like(signal)], dim=-2)
    counted_shapes = shapes * counted[..., None, :]
    free = ~given.isfinite()
    components = squares.sum(-1, keepdim=True) / counted_shapes.sum(-1).clamp(min=1e-300) / 2
    components = torch.where(free, components, given**2)
    for _ in range(_UPDATES):
        precision = 1 / ((components[..., None, :] @ shapes)[..., 0, :] + floor)
        sums = counted_shapes @ torch.stack([squares * precision**2, precision], dim=-1)
        components = components * torch.where(
            free, sums[..., 0] / sums[..., 1].clamp(min=1e-300), 1
        )
    return components.sqrt()
