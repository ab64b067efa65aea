"""Moments of an estimate, and whether the model explains the data."""

from collections.abc import Mapping

import torch
from torch import Tensor

from coagfrag_torch.model.stencils import trapezoid_weights

MOMENTS = ("number", "mass", "mean_size")
BAND_QUANTILE = 1.6448536269514722
"""Half the width of a 90 % band, in standard deviations."""

_SIGNIFICANT_GAIN = 15.0
_NOTICEABLE = 0.01


def moment_estimates(sizes: Tensor, density: Tensor, covariance: Tensor | None = None) -> Tensor:
    """[batch, moment, (value, standard deviation)] of a piecewise-linear density on even nodes."""
    counting = trapezoid_weights(sizes)
    weighing = counting * sizes
    weighing[0] += sizes[1] ** 2 / 6
    weighing[-1] -= sizes[1] ** 2 / 6
    number, mass = density @ counting, density @ weighing
    divisor = number.masked_fill(number == 0, torch.inf)[:, None]
    mean = mass[:, None] / divisor
    values = torch.stack([number, mass, mean[:, 0]], dim=1)
    if covariance is None:
        return torch.stack([values, torch.zeros_like(values)], dim=2)
    slopes = torch.broadcast_tensors(counting, weighing, (weighing - mean * counting) / divisor)
    gradients = torch.stack(slopes, dim=1)
    variances = (gradients @ covariance * gradients).sum(2).clamp(min=0)
    return torch.stack([values, variances.sqrt()], dim=2)


def fit_statistics(
    data: Tensor, predicted: Tensor, error: Tensor, variance: Tensor, present: Tensor
) -> dict[str, Tensor]:
    """For each realization, from series [batch, 3, time] and the fitted model `error`:

    chi_square: the mean squared residual, in units of the noise.
    systematic: the part of the residual that is not white, over the signal; the worst channel's.
    correlation: between neighbouring residuals, in standard errors.
    """
    residual = (data - predicted) * present
    whitened = residual * variance.rsqrt()
    count = present.sum((1, 2))
    squares = whitened.square().sum((1, 2))
    lagged = (residual[..., 1:] * residual[..., :-1]).sum(-1)
    smooth = torch.maximum(lagged, (error * present).square().sum(-1))
    signal = data.square().sum(-1)
    # A channel that never rises above the others' rounding has no relative error to speak of.
    signal = signal + 1e-4 * signal.amax(1, keepdim=True)
    correlation = (whitened[..., 1:] * whitened[..., :-1]).sum((1, 2)) / squares.clamp(min=1e-300)
    return {
        "chi_square": squares / count,
        "systematic": (smooth / signal).sqrt().amax(1),
        "correlation": correlation * count.to(data.dtype).sqrt(),
        "samples": count,
    }


def is_unexplained(fit: Mapping[str, Tensor]) -> Tensor:
    """Structure in the residual that is both significant and over 1 %, or too large a residual."""
    structured = (fit["evidence_gain"] > _SIGNIFICANT_GAIN) | (fit["correlation"] > 6)
    too_large = fit["chi_square"] > 2 + 5 * (2 / fit["samples"]).sqrt()
    return (structured & (fit["systematic"] > _NOTICEABLE)) | too_large & (fit["correlation"] < 6)
