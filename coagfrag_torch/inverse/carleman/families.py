"""Families of functions in time, from which a `Basis` is made."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.polynomial import chebyshev, legendre
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.grid import cell_quadrature
from coagfrag_torch.plugins import ingredient

_STEP = 1e-6  # in scaled time, of a central difference
_NEAREST_END = 1e-4  # in 1 - x^2: a sample right on an end would get all of Chebyshev's weight


class Family:
    """A subclass gives `values`. They need be neither orthogonal nor normalised.

    Times are scaled, and run from 0 to T = 0.5.
    """

    is_orthonormal: ClassVar[bool] = False

    def values(self, times: Tensor, order: int) -> Tensor:
        """[time, order + 1]."""
        raise NotImplementedError

    def derivatives(self, times: Tensor, order: int) -> Tensor:
        """By default by central differences."""
        return (self.values(times + _STEP, order) - self.values(times - _STEP, order)) / (2 * _STEP)

    def weight(self, times: Tensor) -> Tensor:
        """w(t), of the inner product."""
        return torch.ones_like(times)

    def rule(self, count: int, horizon: float) -> tuple[Tensor, Tensor]:
        """Times and weights for integrals against w; by default Gauss-Legendre's."""
        times, weights = cell_quadrature(torch.tensor([0.0, horizon], dtype=torch.float64), count)
        return times, weights * self.weight(times)


@dataclass(frozen=True)
class Legendre(Family):
    """e^(a t) sqrt((2n + 1) / T) P_n(2t / T - 1), under the weight e^(-2 a t).

    The `rate` a = 1 gives the Legendre-exponential basis of Le, Tran and Nguyen.
    """

    horizon: float
    rate: float = 0.0
    is_orthonormal = True

    def values(self, times: Tensor, order: int) -> Tensor:
        table = legendre.legvander((2 * times / self.horizon - 1).numpy(), order)
        norms = np.sqrt((2 * np.arange(order + 1) + 1) / self.horizon)
        return torch.from_numpy(table * norms) * torch.exp(self.rate * times)[:, None]

    def weight(self, times: Tensor) -> Tensor:
        return torch.exp(-2 * self.rate * times)

    def stiffness(self, order: int) -> Tensor:
        """s_mn in closed form."""
        n = torch.arange(order + 1, dtype=torch.float64)
        gap = n - n[:, None]
        coupling = 2 / self.horizon * torch.sqrt((2 * n + 1) * (2 * n[:, None] + 1))
        return coupling * ((gap > 0) & (gap % 2 == 1)) + self.rate * (gap == 0).double()


@dataclass(frozen=True)
class Chebyshev(Family):
    """T_n(x) with x = 2t / T - 1, under the weight (1 - x^2)^-1/2."""

    horizon: float

    def values(self, times: Tensor, order: int) -> Tensor:
        return torch.from_numpy(chebyshev.chebvander((2 * times / self.horizon - 1).numpy(), order))

    def derivatives(self, times: Tensor, order: int) -> Tensor:
        slopes = torch.from_numpy(chebyshev.chebder(np.eye(order + 1)))
        return self.values(times, order - 1) @ slopes * 2 / self.horizon

    def weight(self, times: Tensor) -> Tensor:
        return (1 - (2 * times / self.horizon - 1) ** 2).clamp(min=_NEAREST_END).rsqrt()

    def rule(self, count: int, horizon: float) -> tuple[Tensor, Tensor]:
        points = -torch.cos(math.pi * (torch.arange(count, dtype=torch.float64) + 0.5) / count)
        return horizon * (points + 1) / 2, torch.full_like(points, math.pi / count * horizon / 2)


def family_named(name: Any, horizon: float) -> Family:
    """`name` is as in `BasisSettings`."""
    built_in: dict[str, Family] = {
        "legendre_exponential": Legendre(horizon, 1.0),
        "legendre": Legendre(horizon),
        "chebyshev": Chebyshev(horizon),
    }
    family = (
        built_in[name]
        if isinstance(name, str) and name in built_in
        else ingredient(name, "basis.name")
    )
    if not isinstance(family, Family):
        raise InputError(f"basis.name is {name!r}; name a subclass of coagfrag_torch.Family.")
    return family
