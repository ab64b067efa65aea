"""The Picard map, linearised about one state: how its fixed point answers a small push.

Offsets d are rows. A step turns d into d J R, where J is the derivative of the frozen terms, and R
the response of the minimizer and the tail to those. A push b moves the fixed point by
b (1 - J R)^-1. The matrix is built and factored in float32, which takes half the time.
"""

import copy

import torch
from torch import Tensor

from coagfrag_torch.inverse.carleman.minimizers import ReusedMinimizer
from coagfrag_torch.inverse.carleman.picard import PicardMap


def _response(step: PicardMap) -> Tensor:
    """R [mode, node, mode and node], in float32."""
    assert isinstance(step.minimizer, ReusedMinimizer)
    modes, nodes, inside = len(step.basis), len(step.grid), step.nodes
    source_map = step.minimizer.source_map.view(modes, inside - 2, modes, inside)
    response = source_map.new_zeros(modes, nodes, modes, nodes, dtype=torch.float32)
    response[:, 1 : inside - 1, :, :inside] = source_map

    unit = response.new_zeros(modes, nodes, modes, nodes - inside)
    unit[:, inside:].diagonal(dim1=0, dim2=2).diagonal().fill_(1.0)
    tail = copy.deepcopy(step.tail).float()
    response[..., inside:] = tail(response[..., inside - 1 : inside], unit)
    return response.flatten(2)


class Tangent:
    """Attributes: R as the matrix `response`. All rows are flat, [batch, mode and node]."""

    def __init__(self, step: PicardMap, state: Tensor) -> None:
        """About `state` [mode, node]."""
        self.step, self.shape = step, state.shape
        self.slopes = step.slopes(state)
        response = _response(step)
        self.response = response.flatten(0, 1)

        # J acts on each Gauss time by itself, so it is applied in three thin factors.
        collision = step.collision
        at_times = (collision.analysis.T.float() @ response.flatten(1)).unflatten(
            1, response.shape[1:]
        )
        sloped = self.slopes.float() @ at_times
        matrix = (-collision.synthesis.T.float() @ sloped.flatten(1)).view_as(response)
        matrix.baddbmm_(step.breakage.float().expand(len(response), -1, -1), response, alpha=-1)
        matrix = matrix.flatten(0, 1)
        matrix.diagonal().add_(1.0)
        self.factors, self.pivots, _ = torch.linalg.lu_factor_ex(matrix.T)

    def stepped(self, offsets: Tensor) -> Tensor:
        """d J R, in float64."""
        step, collision = self.step, self.step.collision
        offsets = offsets.view(-1, *self.shape)
        at_times = torch.einsum("btj,tji->bti", collision.synthesis @ offsets, self.slopes)
        source = collision.analysis @ at_times + offsets @ step.breakage
        no_data = source.new_zeros(*source.shape[:2], len(step.channels))
        return step.respond(source, no_data).flatten(1)

    def roughly_settled(self, pushes: Tensor) -> Tensor:
        """b (1 - J R)^-1, in float32."""
        return torch.linalg.lu_solve(self.factors, self.pivots, pushes.float().T).T

    def settled(self, pushes: Tensor) -> Tensor:
        """The same in float64: one step of iterative refinement doubles the correct digits."""
        offsets = self.roughly_settled(pushes).double().contiguous()
        return offsets + self.roughly_settled(pushes + self.stepped(offsets) - offsets)

    def readings(self, directions: Tensor) -> Tensor:
        """R (1 - J R)^-1 `directions`: the share of each column in the answer to a source."""
        back = torch.linalg.lu_solve(self.factors, self.pivots, directions, adjoint=True)
        return self.response @ back
