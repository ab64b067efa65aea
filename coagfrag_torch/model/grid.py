"""Size grids. Node j stands for (its weight) * f_j particles of its size."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from coagfrag_torch.model.formula import Number
from coagfrag_torch.model.stencils import stencil_matrix, stencils, trapezoid_weights

SHARE_OFFSETS = torch.arange(-2, 4)
"""On a `LogGrid` a particle is shared among these nodes, counted from the one below it."""

GATHERING_NODES = len(SHARE_OFFSETS)
"""So many of the first nodes of a `LogGrid` may hold what has fallen below it."""
DUST_NODES = 3
"""In a fit, the first node keeps the mass of all dust, and so many are disturbed by it."""


def share_offsets(device: torch.device) -> Tensor:
    """`SHARE_OFFSETS`, made on the device so that nothing is uploaded."""
    return torch.arange(-2, 4, device=device)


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

    def shares(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes [point, 2] that share a particle, and their shares; number and mass are kept.

        Such hat functions keep the error second order even across a jump.
        """
        return stencils(self.sizes, points, 2)

    def reader(self, points: Tensor, derivative: int = 0, width: int = 5) -> Tensor:
        """[point, node]: f or its slope at any sizes; zero beyond the grid."""
        inside = points[:, None] <= self.reach * (1 + 1e-12)
        return stencil_matrix(self.sizes, points.clamp(max=self.reach), width, derivative) * inside


@dataclass(frozen=True)
class LogGrid:
    """`count` sizes from `smallest` up, each e^`step` times the one before.

    The grid looks the same from every node, so sharing is of fifth order and leaves no ripple.
    """

    smallest: float
    step: float
    count: int

    @staticmethod
    def spanning(low: float, high: float, step: float) -> "LogGrid":
        """With nodes at whole multiples of `step`, so that nearby spans give the same grid."""
        first = math.floor(math.log(low) / step)
        return LogGrid(math.exp(first * step), step, math.ceil(math.log(high) / step) - first + 1)

    def refined(self, factor: int) -> "LogGrid":
        return LogGrid(self.smallest, self.step / factor, (self.count - 1) * factor + 1)

    @cached_property
    def sizes(self) -> Tensor:
        return self.smallest * torch.exp(self.step * torch.arange(self.count, dtype=torch.float64))

    @cached_property
    def weights(self) -> Tensor:
        return self.step * self.sizes

    @property
    def reach(self) -> float:
        return self.smallest * math.exp(self.step * (self.count - 1))

    def __len__(self) -> int:
        return self.count

    def shares_within_cell(self, place: Tensor, power: Number = 1.0) -> Tensor:
        """[..., 6], for a particle `place` (0 to 1) cells above a node.

        They keep the moments -2 to 3 of v^`power`, so number and mass among them.
        """
        rate = self.step * torch.as_tensor(power, dtype=torch.float64)
        offsets = share_offsets(place.device)
        unit = torch.eye(len(offsets), device=place.device)
        partial_cell = torch.expm1(rate * place)[..., None]
        nodes = torch.expm1((rate[..., None] if rate.ndim else rate) * offsets.double())
        gaps = partial_cell - nodes
        spans = (nodes[..., None] - nodes[..., None, :] + unit).prod(-1)
        # Products of the gaps before and after each node: no division by a gap that may be zero.
        ones = torch.ones_like(partial_cell)
        before = torch.cat([ones, gaps[..., :-1]], -1).cumprod(-1)
        after = torch.cat([ones, gaps.flip(-1)[..., :-1]], -1).cumprod(-1).flip(-1)
        return before * after * ((1 + nodes) ** 2 / spans) / (1 + partial_cell) ** 2

    def shares(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As for `SizeGrid`. The first node takes all that is smaller; what is larger is lost."""
        place = ((points / self.smallest).log() / self.step).clamp(min=0)
        index = place.long()[..., None] + SHARE_OFFSETS
        shares = self.shares_within_cell(place.frac()) * (index < self.count)
        return index.clamp(0, self.count - 1), shares

    def spread_below(
        self, density: Tensor, power: int, edge: int = GATHERING_NODES
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What the first `edge` nodes have gathered of v^`power` f, as a power law down to 0.

        Returns the density [..., node] with that law at those nodes, the amount [..., 1] that
        lies below the grid, and the exponent [..., 1] by which the amount below v goes with v.
        """
        sizes = self.sizes.to(density)
        amounts = self.step * sizes ** (1 + power) * density
        at_edge = amounts[..., edge : edge + 1].clamp(min=1e-300)
        gathered = (amounts[..., :edge].sum(-1, keepdim=True) + at_edge / 2).maximum(at_edge / 2)
        exponent = at_edge / self.step / gathered
        below = gathered * (sizes[:edge] / sizes[edge]) ** exponent
        smooth = exponent * below / sizes[:edge] ** (1 + power)
        return torch.cat([smooth, density[..., edge:]], dim=-1), below[..., :1], exponent

    def reader(self, points: Tensor, derivative: int = 0, width: int = 6) -> Tensor:
        """[point, node]: f or its slope, from v f as a polynomial in log v; zero off the grid."""
        inside = (points >= self.smallest * (1 - 1e-12)) & (points <= self.reach * (1 + 1e-12))
        held = points.clamp(self.smallest, self.reach)
        logs, scale = self.sizes.log(), inside[:, None] * self.sizes / held[:, None]
        values = stencil_matrix(logs, held.log(), width)
        if derivative:
            values = (stencil_matrix(logs, held.log(), width, 1) - values) / held[:, None]
        return values * scale


Grid = SizeGrid | LogGrid


def deposit(grid: Grid, points: Tensor, counts: Tensor) -> Tensor:
    """The nodal density [..., node] of `counts` [..., point] particles of the sizes `points`."""
    index, shares = grid.shares(points)
    nodal = counts.new_zeros(*counts.shape[:-1], len(grid))
    for nodes, share in zip(index.T, shares.T, strict=True):
        nodal = nodal.index_add(-1, nodes, counts * share)
    return nodal / grid.weights


def deposit_matrix(grid: Grid, points: Tensor) -> Tensor:
    """[point, node]: how many particles each node gains from one of each size."""
    index, shares = grid.shares(points)
    return points.new_zeros(len(points), len(grid)).scatter_add_(1, index, shares)


@cache
def _gauss_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """On [-1, 1]. Each is an eigenvalue problem, which takes longer than most uses of it."""
    return leggauss(order)


def cell_quadrature(edges: Tensor, order: int = 3) -> tuple[Tensor, Tensor]:
    """Gauss points and weights, `order` in each cell between `edges`."""
    places, weights = (torch.from_numpy(x) for x in _gauss_rule(order))
    widths = edges.diff()[:, None]
    return (edges[:-1, None] + widths * (places + 1) / 2).flatten(), (
        widths * weights / 2
    ).flatten()
