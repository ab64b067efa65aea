"""What the forward solver returns."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class Evolution:
    """A solution in the user's units.

    Attributes:
        sizes: from 0 to the reach R that the solver chose.
        times, density: the moments that were asked for, and f at each.
        series: what the sensors read; by default phi_L, psi_0 and psi_L.
        error: the estimated relative L1 error of the density, weighted by number or by mass,
            whichever is worse. It bounds the errors of both totals too.
        mass_below, mass_above: the mass that has left by then: as dust below the smallest size,
            and as gel above the largest. None stands for no noticeable loss.
        fines: the mass of a fitted powder below the first size. It still counts in `mass`.
    """

    sizes: Float[Tensor, " node"]
    times: Float[Tensor, " time"]
    density: Float[Tensor, "*batch time node"]
    series: Float[Tensor, "*batch sensor time"]
    error: float = math.nan
    mass_below: Float[Tensor, "*batch time"] | None = None
    mass_above: Float[Tensor, "*batch time"] | None = None
    fines: Float[Tensor, "*batch time"] | None = None

    @property
    def number(self) -> Tensor:
        return torch.trapezoid(self.density, self.sizes.to(self.density))

    @property
    def mass(self) -> Tensor:
        sizes = self.sizes.to(self.density)
        on_grid = torch.trapezoid(self.density * sizes, sizes)
        return on_grid if self.fines is None else on_grid + self.fines
