"""Taking the noise out of a boundary series before it is expanded.

A series that diffusion shapes is smooth in log t, and takes a handful of polynomials there where
it takes thirty in t. And its noise is mostly a share of the signal, so its small values are
precise. The expansion in t can use neither fact.
"""

import torch
from numpy.polynomial import legendre
from torch import Tensor

_DEGREE = 28
_DECAYS = torch.linspace(0.3, 0.9, 13, dtype=torch.float64)
_LEAST_NOISE = 1e-4


def _noise_variance(residual: Tensor, signal: Tensor) -> Tensor:
    """a^2 y^2 + b^2 by maximum likelihood, for a series whose peak is 1."""
    parts = torch.stack([signal**2 + 1e-3, torch.ones_like(signal)])
    components = residual.square().sum() / parts.sum(1) / 2
    for _ in range(15):
        precision = 1 / (components @ parts + _LEAST_NOISE**2)
        components = components * (parts @ (residual * precision) ** 2) / (parts @ precision)
    return components @ parts + _LEAST_NOISE**2


def smoother(times: Tensor, values: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """S [time, term] and R [term, time], with S R y the smooth series, for series like `values`.

    It is the posterior mean for Legendre polynomials in log t whose coefficients decay
    geometrically. The evidence chooses how fast.
    """
    logs = (times + times[times > 0][0]).log()
    places = 2 * (logs - logs[0]) / (logs[-1] - logs[0]) - 1
    degree = min(_DEGREE, len(times) - 1)
    shapes = torch.from_numpy(legendre.legvander(places.numpy(), degree))
    spreads = _DECAYS[:, None] ** torch.arange(degree + 1)
    values = values / values.abs().max().clamp(min=1e-300)
    variance = values.diff().square().median() / 2 + _LEAST_NOISE**2 + 0 * values
    for _ in range(3):
        weighted = shapes.T * (trust / variance)
        precision = spreads[..., None] * (weighted @ shapes) * spreads[:, None]
        cholesky = torch.linalg.cholesky(precision + torch.eye(degree + 1))
        half = torch.linalg.solve_triangular(
            cholesky, (spreads * (weighted @ values))[..., None], upper=False
        )
        best = (
            2 * cholesky.diagonal(dim1=1, dim2=2).log().sum(1) - half.square().sum((1, 2))
        ).argmin()
        reading = spreads[best, :, None] * torch.cholesky_solve(
            spreads[best, :, None] * weighted, cholesky[best]
        )
        fitted = shapes @ (reading @ values)
        variance = _noise_variance((values - fitted) * trust.sqrt(), fitted)
    return shapes, reading
