"""Taking the noise out of a boundary series before it is expanded.

A series that diffusion shapes is smooth in log t, and takes a handful of polynomials there where
it takes thirty in t. And its noise is mostly a share of the signal, so its small values are
precise. The expansion in t can use neither fact.
"""

import torch
from numpy.polynomial import legendre
from torch import Tensor

from coagfrag_torch.linear import cholesky_or_nan

_DEGREE = 28
_DECAYS = torch.linspace(0.3, 0.9, 13, dtype=torch.float64)
_LEAST_NOISE = 1e-4


def _noise_variance(residual: Tensor, signal: Tensor, present: Tensor) -> Tensor:
    """a^2 y^2 + b^2 by maximum likelihood, for series [..., time] whose peaks are 1."""
    parts = torch.stack([signal**2 + 1e-3, torch.ones_like(signal)])
    counted = parts * present
    components = residual.square().sum(-1, keepdim=True) / counted.sum(-1, keepdim=True) / 2
    for _ in range(15):
        precision = 1 / ((components * parts).sum(0) + _LEAST_NOISE**2)
        seen = (counted * (residual * precision) ** 2).sum(-1, keepdim=True)
        components = components * seen / (counted * precision).sum(-1, keepdim=True)
    return (components * parts).sum(0) + _LEAST_NOISE**2


def log_time_shapes(times: Tensor) -> Tensor:
    """S [time, term]: Legendre polynomials in log t."""
    logs = (times + times[times > 0][0]).log()
    places = 2 * (logs - logs[0]) / (logs[-1] - logs[0]) - 1
    return torch.from_numpy(legendre.legvander(places.numpy(), min(_DEGREE, len(times) - 1)))


def smoother(shapes: Tensor, values: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """C [..., term, term] and weights w, with S C S^T (w y) the smooth series for y like `values`.

    It is the posterior mean for the `shapes` S, with coefficients that decay geometrically. The
    evidence chooses how fast, for each of the series [..., time] by itself.
    """
    terms = torch.arange(shapes.shape[1], device=shapes.device)
    spreads, unit = _DECAYS.to(shapes)[:, None] ** terms, torch.diag(torch.ones_like(shapes[0]))
    products = (shapes[:, :, None] * shapes[:, None]).flatten(1)
    values = values / values.abs().amax(-1, keepdim=True).clamp(min=1e-300)
    steps = values.diff().square().where(trust[..., 1:] > 0, torch.nan)
    variance = steps.nanmedian(-1, keepdim=True).values / 2 + _LEAST_NOISE**2
    for _ in range(3):
        weights = trust / variance
        gram, pull = (weights @ products).unflatten(-1, unit.shape), weights * values @ shapes
        precision = spreads[..., None] * gram[..., None, :, :] * spreads[:, None] + unit
        cholesky = cholesky_or_nan(precision)
        sides = (spreads * pull[..., None, :])[..., None]
        half = torch.linalg.solve_triangular(cholesky, sides, upper=False)
        volume = 2 * cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        best = (volume - half.square().sum((-2, -1))).nan_to_num(torch.inf).argmin(-1)
        factor = cholesky.take_along_dim(best[..., None, None, None], dim=-3)[..., 0, :, :]
        root = torch.linalg.solve_triangular(factor, torch.diag_embed(spreads[best]), upper=False)
        fitted = (root.mT @ (root @ pull[..., None]))[..., 0] @ shapes.T
        variance = _noise_variance((values - fitted) * trust.sqrt(), fitted, trust > 0)
    return root.mT @ root, weights


def smoothed(shapes: Tensor, values: Tensor, trust: Tensor) -> Tensor:
    """Each of the series [..., time], by its own `smoother`."""
    covariance, weights = smoother(shapes, values, trust)
    return (covariance @ (weights * values @ shapes)[..., None])[..., 0] @ shapes.T
