"""Orthonormal bases in time, and the projection of the collision operator on them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor, nn

from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.equation import SCALED_HORIZON
from coagfrag_torch.model.stencils import trapezoid_weights


@dataclass(frozen=True)
class Basis:
    """Psi_n(t) = e^(a t) sqrt((2n + 1) / T) P_n(2t / T - 1), orthonormal under e^(-2 a t).

    a = 1 is the Legendre-exponential basis of Le, Tran and Nguyen; a = 0 is plain Legendre.
    """

    name: str
    order: int
    horizon: float = SCALED_HORIZON

    def __len__(self) -> int:
        return self.order + 1

    @property
    def rate(self) -> float:
        return 1.0 if self.name == "legendre_exponential" else 0.0

    def values(self, times: Tensor) -> Tensor:
        """Psi_n(t), [time, mode]."""
        table = legendre.legvander((2 * times / self.horizon - 1).numpy(), self.order)
        norms = np.sqrt((2 * np.arange(len(self)) + 1) / self.horizon)
        return torch.from_numpy(table * norms) * torch.exp(self.rate * times)[:, None]

    @cached_property
    def at_start(self) -> Tensor:
        return self.values(torch.zeros(1, dtype=torch.float64))[0]

    @cached_property
    def stiffness(self) -> Tensor:
        """s_mn = int e^(-2 a t) Psi_n' Psi_m dt, in closed form."""
        n = torch.arange(len(self), dtype=torch.float64)
        gap = n - n[:, None]
        coupling = 2 / self.horizon * torch.sqrt((2 * n + 1) * (2 * n[:, None] + 1))
        return coupling * ((gap > 0) & (gap % 2 == 1)) + self.rate * (gap == 0).double()

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        """Gauss-Legendre times, and the matrix [mode, time] that turns values there into modes."""
        points, weights = (torch.from_numpy(x) for x in legendre.leggauss(count))
        times = self.horizon * (points + 1) / 2
        measure = weights * self.horizon / 2 * torch.exp(-2 * self.rate * times)
        return times, self.values(times).T * measure

    def fit(self, times: Tensor, trust: Tensor | float = 1.0) -> tuple[Tensor, float]:
        """The weighted least-squares map [mode, time] from samples at sorted times to modes.

        `trust` weighs each sample, from 0 to 1. The second result is the design's smallest
        singular value: near 1 if the times resolve the basis.
        """
        distinct, group, repeats = times.unique(return_inverse=True, return_counts=True)
        root = (trust * (trapezoid_weights(distinct) / repeats)[group]).sqrt() * torch.exp(
            -self.rate * times
        )
        left, singular, right = torch.linalg.svd(self.values(times) * root[:, None], False)
        least = float(singular[-1]) if len(distinct) >= len(self) else 0.0
        return right.T / singular.clamp(min=1e-14) @ (left.T * root), least


class ProjectedCollision(nn.Module):
    """Q_m(v) = int e^(-2 a t) Q(sum_n f_n Psi_n)(v, t) Psi_m(t) dt, for modes [..., mode, node].

    Coagulation is taken at `oversampling` Gauss times a mode; 2 is exact to rounding.
    Fragmentation is linear, so it commutes with the projection.
    """

    synthesis: Tensor
    analysis: Tensor

    def __init__(self, collision: Collision, basis: Basis, oversampling: float = 2.0) -> None:
        super().__init__()
        self.collision = collision
        times, analysis = basis.quadrature(math.ceil(oversampling * len(basis)))
        self.register_buffer("synthesis", basis.values(times).contiguous())
        self.register_buffer("analysis", analysis.contiguous())

    def coagulation(self, modes: Tensor) -> Tensor:
        return self.analysis @ self.collision.coagulation(self.synthesis @ modes)

    def forward(self, modes: Tensor) -> Tensor:
        return self.coagulation(modes) + modes @ self.collision.fragmentation
