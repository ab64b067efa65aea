"""The minimizer from the normal equations, by a block-tridiagonal Cholesky factorisation.

It is set up some fifty times faster than `lstsq`, and autograd can follow it cheaply. It squares
the condition number, so a step of iterative refinement restores the digits. It serves where J
changes from one use to the next: in the scan over epsilon, and in a layer whose J is being learned.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.least_squares import StackedSystem
from coagfrag_torch.inverse.carleman.minimizers import Minimizer
from coagfrag_torch.linear import cholesky_or_nan


class NormalMinimizer(Minimizer):
    """With several `multiples` of epsilon, a batch is cut into as many equal parts, one for each.

    Attributes:
        row_weights: [multiple, row block], of the squares in J.
        diagonal, below: [group of nodes, multiple, unknown, unknown], the blocks of the factor.
    """

    row_weights: Tensor
    diagonal: Tensor
    below: Tensor

    def __init__(
        self,
        system: StackedSystem,
        basis: Basis,
        multiples: Tensor | None = None,
        *,
        refine: bool = True,
    ) -> None:
        super().__init__(system, basis)
        self.refine, free = refine, len(system.lift)
        weights = system.lift.new_ones(
            1 if multiples is None else len(multiples), len(system.same_mode)
        )
        if multiples is not None:
            weights[:, -free:] = multiples[:, None]
        self.register_buffer("row_weights", weights)

        # A^T A is a sum of four Kronecker products. Unit rows fill the last group of nodes.
        band, stiffness = system.band, system.stiffness
        spare = -free % band
        same, cross = (pad(x, (0, spare)) for x in (system.same_mode, system.cross_mode))
        filler = torch.diag(pad(torch.zeros_like(system.lift[:, 0]), (0, spare), value=1.0))
        squares = same.T * weights[:, None] @ same + filler
        in_size = torch.stack(
            torch.broadcast_tensors(squares, same.T @ cross, cross.T @ same, cross.T @ cross), -1
        )
        unit = torch.diag(torch.ones_like(stiffness[0]))
        in_time = torch.stack([unit, stiffness, stiffness.T, stiffness.T @ stiffness])

        def block(first: int, second: int) -> Tensor:
            part = in_size[:, first : first + band, second : second + band]
            return torch.einsum("eabk,kij->eaibj", part, in_time).flatten(3).flatten(1, 2)

        diagonal = [cholesky_or_nan(block(0, 0))]
        below = [torch.zeros_like(diagonal[0])]
        for start in range(band, free, band):
            above = block(start - band, start)
            below.append(torch.linalg.solve_triangular(diagonal[-1], above, upper=False).mT)
            diagonal.append(cholesky_or_nan(block(start, start) - below[-1] @ below[-1].mT))
        self.register_buffer("diagonal", torch.stack(diagonal))
        self.register_buffer("below", torch.stack(below))

    def _substituted(self, sides: Tensor) -> Tensor:
        """(A^T A)^-1 `sides`, for tensors [multiple, node, mode, column]."""
        diagonal, below = self.diagonal.unbind(), self.below.unbind()
        size, flat = diagonal[0].shape[-1], sides.flatten(1, 2)
        parts = list(pad(flat, (0, 0, 0, size * len(diagonal) - flat.shape[1])).split(size, dim=1))
        for group in range(len(parts)):
            rest = parts[group] - below[group] @ parts[group - 1] if group else parts[0]
            parts[group] = torch.linalg.solve_triangular(diagonal[group], rest, upper=False)
        for group in reversed(range(len(parts))):
            rest = parts[group]
            if group + 1 < len(parts):
                rest = rest - below[group + 1].mT @ parts[group + 1]
            parts[group] = torch.linalg.solve_triangular(diagonal[group].mT, rest, upper=True)
        return torch.cat(parts, dim=1)[:, : flat.shape[1]].reshape(sides.shape)

    def _solved(self, sides: Tensor) -> Tensor:
        """The least-squares solutions for `sides` [multiple, row block, mode, column]."""
        system, weighted = self.system, sides * self.row_weights[:, :, None, None]
        pulled = torch.einsum("ra,erik->eaik", system.same_mode, weighted)
        crossed = torch.einsum("ra,erik->eaik", system.cross_mode, weighted)
        return self._substituted(pulled + system.stiffness.T @ crossed)

    def solve(self, columns: Tensor) -> Tensor:
        system = self.system
        sides = columns.reshape(
            len(system.same_mode), len(system.stiffness), len(self.row_weights), -1
        )
        sides = sides.permute(2, 0, 1, 3)
        solution = self._solved(sides)
        if self.refine:
            reached = torch.einsum("ra,eaik->erik", system.same_mode, solution)
            crossed = torch.einsum("ra,eaik->erik", system.cross_mode, system.stiffness @ solution)
            solution = solution + self._solved(sides - reached - crossed)
        return solution.permute(1, 2, 0, 3).flatten(2).flatten(0, 1)
