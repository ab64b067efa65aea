"""Size grids: uniform over the observed sizes, geometric beyond them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.model.stencils import stencils, trapezoid_weights

PROJECTION_POINTS = 3 * 2**13


@dataclass(frozen=True)
class SizeGrid:
    """`even` cells of width `spacing` from zero, then `stretched` cells that grow by `ratio`."""

    spacing: float
    even: int
    stretched: int = 0
    ratio: float = 1.0

    @staticmethod
    def reaching(spacing: float, even: int, reach: float, ratio: float) -> "SizeGrid":
        """The shortest such grid whose last node is at least `reach`."""
        rate = math.log(ratio)
        stretched = math.log1p((reach / spacing - even) * rate) / rate
        return SizeGrid(spacing, even, math.ceil(stretched - 1e-6), ratio)

    def refined(self, factor: int) -> "SizeGrid":
        """Every cell split in `factor`, along the same smooth map, so that errors extrapolate."""
        return SizeGrid(
            self.spacing / factor,
            self.even * factor,
            self.stretched * factor,
            self.ratio ** (1 / factor),
        )

    @cached_property
    def sizes(self) -> Tensor:
        steps = torch.arange(self.even + 1, dtype=torch.float64)
        if self.stretched:
            rate = math.log(self.ratio)
            far = torch.arange(1, self.stretched + 1, dtype=torch.float64)
            steps = torch.cat([steps, self.even + torch.expm1(rate * far) / rate])
        return self.spacing * steps

    @cached_property
    def weights(self) -> Tensor:
        return trapezoid_weights(self.sizes)

    @property
    def reach(self) -> float:
        return float(self.sizes[-1])

    def __len__(self) -> int:
        return self.even + self.stretched + 1

    def project(self, density: Callable[[Tensor], Tensor], support: float) -> Tensor:
        """Nodal values [..., node] with the number and mass of a density on [0, support].

        Averaging against hat functions keeps the error second order even across a jump.
        """
        step = support / PROJECTION_POINTS
        points = step * (torch.arange(PROJECTION_POINTS, dtype=torch.float64) + 0.5)
        counts = step * density(points)
        index, shares = stencils(self.sizes, points, 2)
        nodal = counts.new_zeros(*counts.shape[:-1], len(self))
        nodal = nodal.index_add(-1, index[:, 0], counts * shares[:, 0])
        return nodal.index_add(-1, index[:, 1], counts * shares[:, 1]) / self.weights
