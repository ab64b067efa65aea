"""Orthonormal bases in time, and the projection of the collision operator on them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.carleman.families import Family, Legendre, family_named
from coagfrag_torch.inverse.settings import BasisSettings
from coagfrag_torch.model.coagulation import times_matrix
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.equation import SCALED_HORIZON
from coagfrag_torch.model.stencils import trapezoid_weights

_FINE = 4  # Gauss times for each function, in the integrals that have no closed form
_DEPENDENT = 1e10
_VANISHED = 1e-6  # for functions whose norm is 1


@dataclass(frozen=True)
class Basis:
    """Psi_0 to Psi_N: the functions of a `Family`, made orthonormal under its weight in time.

    Attributes:
        name: as in `BasisSettings`.
    """

    name: Any
    order: int
    horizon: float = SCALED_HORIZON

    def __post_init__(self) -> None:
        BasisSettings(self.name)

    def __len__(self) -> int:
        return self.order + 1

    @cached_property
    def family(self) -> Family:
        return family_named(self.name, self.horizon)

    @property
    def rate(self) -> float:
        """a, of the Legendre-exponential basis."""
        return self.family.rate if isinstance(self.family, Legendre) else 0.0

    @cached_property
    def _mixing(self) -> Tensor | None:
        """Gram-Schmidt, as a triangular matrix; None for a family that needs none."""
        if self.family.is_orthonormal:
            return None
        times, weights = self.family.rule(_FINE * len(self), self.horizon)
        values = self.family.values(times, self.order)
        if values.shape != (len(times), len(self)) or not values.isfinite().all():
            raise InputError("a basis must give finite values [time, order + 1]; correct it.")
        triangle = torch.linalg.qr(weights.sqrt()[:, None] * values).R
        if not torch.linalg.cond(triangle) < _DEPENDENT:
            raise InputError(
                f"the {len(self)} functions of the basis are almost linearly dependent; lower "
                "basis.order."
            )
        return torch.linalg.inv(triangle) * triangle.diagonal().sign()

    def _mixed(self, table: Tensor) -> Tensor:
        return table if self._mixing is None else table @ self._mixing

    def values(self, times: Tensor) -> Tensor:
        """Psi_n(t), [time, mode]."""
        return self._mixed(self.family.values(times, self.order))

    @cached_property
    def at_start(self) -> Tensor:
        values = self.values(torch.zeros(1, dtype=torch.float64))[0]
        if not (values.isfinite().all() and values.norm() > _VANISHED):
            raise InputError(
                "every function of the basis is zero at t = 0, or one is not finite there, so it "
                "cannot hold f0; add a function that does not vanish at t = 0."
            )
        return values

    @cached_property
    def stiffness(self) -> Tensor:
        """s_mn = int w Psi_n' Psi_m dt."""
        if isinstance(self.family, Legendre):
            return self.family.stiffness(self.order)
        times, analysis = self.quadrature(_FINE * len(self))
        return analysis @ self._mixed(self.family.derivatives(times, self.order))

    def quadrature(self, count: int) -> tuple[Tensor, Tensor]:
        """Gauss times, and the matrix [mode, time] that turns values there into modes."""
        times, measure = self.family.rule(count, self.horizon)
        return times, self.values(times).T * measure

    def fit(self, times: Tensor, trust: Tensor | float = 1.0) -> tuple[Tensor, float]:
        """The weighted least-squares map [mode, time] from samples at sorted times to modes.

        `trust` weighs each sample, from 0 to 1. The second result is the design's smallest
        singular value: near 1 if the times resolve the basis.
        """
        distinct, group, repeats = times.unique(return_inverse=True, return_counts=True)
        measure = trust * (trapezoid_weights(distinct) / repeats)[group]
        root = (measure * self.family.weight(times)).sqrt()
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
    strength: Tensor | None

    def __init__(
        self,
        collision: Collision,
        basis: Basis,
        oversampling: float = 2.0,
        strength: Tensor | None = None,
    ) -> None:
        """A `strength` multiplies the coagulation kernel. It is one number, or [row, 1]."""
        super().__init__()
        self.register_buffer("strength", None if strength is None else strength[..., None])
        self.collision = collision
        times, analysis = basis.quadrature(math.ceil(oversampling * len(basis)))
        self.register_buffer("synthesis", basis.values(times).contiguous())
        self.register_buffer("analysis", analysis.contiguous())

    def coagulation(self, modes: Tensor) -> Tensor:
        projected = self.analysis @ self.collision.coagulation(self.synthesis @ modes)
        return projected if self.strength is None else self.strength * projected

    def merging_rates(self, modes: Tensor) -> Tensor:
        """[..., time, node]: how often one particle merges, at the Gauss times."""
        rates = times_matrix(self.synthesis @ modes, self.collision.coagulation.get_buffer("loss"))
        return rates if self.strength is None else self.strength * rates

    def forward(self, modes: Tensor) -> Tensor:
        return self.coagulation(modes) + modes @ self.collision.fragmentation
