"""Exact solutions with the conservative loss and no drift, for checking the numerics."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from coagfrag_torch.model.equation import Model


@dataclass(frozen=True)
class ExactSolution:
    """`density(v, t)` solves `model`, and is negligible beyond `reach` until t = 0.5."""

    model: Model
    density: Callable[[Tensor, float], Tensor]
    reach: float


def _golovin(v: Tensor, t: float) -> Tensor:
    s = -math.expm1(-t)
    x = (2 * v * math.sqrt(s)).clamp(min=1e-12)
    return (1 - s) * torch.exp(x - (1 + s) * v) * 2 * torch.special.i1e(x) / x


def _constant_kernels(v: Tensor, t: float) -> Tensor:
    # P' = c - k P^2 / 2 with k = 1, c = 2 and P(0) = 1.
    slope = 2 * math.tanh(t + math.atanh(0.5))
    return slope**2 * torch.exp(-slope * v)


def _ziff_mcgrady(v: Tensor, t: float) -> Tensor:
    return torch.exp(-t * v**2 - v) * (1 + 2 * t * (1 + v))


def _airy(v: Tensor, t: float) -> Tensor:
    return v * torch.from_numpy(special.airy(v.numpy())[0])


def _bessel(v: Tensor, t: float) -> Tensor:
    return v**1.5 * torch.from_numpy(special.kv(0.25, v.clamp(min=1e-30).numpy() ** 2 / 2))


EXACT_SOLUTIONS = {
    "Golovin": ExactSolution(Model("v + w", 0, 0, 0), _golovin, 64.0),
    "constant kernels": ExactSolution(Model(1, 2, 0, 0), _constant_kernels, 20.0),
    "Ziff-McGrady": ExactSolution(Model(0, "v + w", 0, 0), _ziff_mcgrady, 20.0),
    "Airy steady state": ExactSolution(Model(0, 1, 0, 1), _airy, 12.0),
    "Bessel steady state": ExactSolution(Model(0, "v + w", 0, 1), _bessel, 8.0),
}
