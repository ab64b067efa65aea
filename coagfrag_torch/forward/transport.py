"""Diffusion, drift and growth in size, as one matrix on a grid."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.formula import Number
from coagfrag_torch.model.grid import Grid, LogGrid

_GHOSTS = 3


def _weights(offsets: Tensor, derivative: int) -> Tensor:
    """Of the derivative at 0 of the polynomial through `offsets` [node, width]."""
    span = offsets.abs().amax(1, keepdim=True)
    powers = torch.arange(offsets.shape[1])
    moments = (math.factorial(derivative) * (powers == derivative)).double().expand_as(offsets)
    solved = torch.linalg.solve((offsets / span)[:, None] ** powers[:, None], moments[..., None])
    return solved[..., 0] / span**derivative


@lru_cache(maxsize=16)
@torch.inference_mode(False)  # a later call may need gradients
def _differences(grid: Grid, below: int, above: int, derivative: int) -> Tensor:
    """[node, node and ghosts]: stencils that take the grid to go on past both of its ends."""
    sizes, steps = grid.sizes, torch.arange(1, _GHOSTS + 1, dtype=torch.float64)
    if isinstance(grid, LogGrid):
        ends = sizes[0] * torch.exp(-grid.step * steps), sizes[-1] * torch.exp(grid.step * steps)
    else:
        ends = -grid.spacing * steps, sizes[-1] + (sizes[-1] - sizes[-2]) * steps
    longer = torch.cat([ends[0].flip(0), sizes, ends[1]])
    index = torch.arange(len(grid))[:, None] + torch.arange(-below, above + 1) + _GHOSTS
    weights = _weights(longer[index] - sizes[:, None], derivative)
    return sizes.new_zeros(len(grid), len(longer)).scatter_(1, index, weights)


def _stencil(grid: Grid, below: int, above: int, derivative: int = 1) -> Tensor:
    return _differences(grid, below, above, derivative)[:, _GHOSTS:-_GHOSTS]


def transport_matrix(model: Model, grid: Grid, t: Number = 0.0) -> Tensor:
    """A[..., j, i] with D f_vv - b f_v - (g f)_v = f @ A.

    Where diffusion smooths a cell (|speed| h <= 2 D) an even grid has central differences. Else
    the stencil has six nodes and leans upwind, which damps ripples and smears at fifth order.
    Growth moves the nodes' particles, so it keeps their number and adds exactly g to their size.
    """
    sizes, weights, logarithmic = grid.sizes, grid.weights, isinstance(grid, LogGrid)
    diffusion = model.coefficients["diffusion"](sizes, t=t)
    reach = 2 if logarithmic else 1
    matrix = diffusion[..., None, :] * _stencil(grid, reach, reach, 2).T

    def slopes(speed: Tensor, forward: Tensor, backward: Tensor) -> Tensor:
        leaning = torch.where(speed[..., None] > 0, forward, backward)
        # A blend, and no switch, so that the matrix is smooth in the rates.
        peclet = speed.abs() * weights / diffusion.clamp(min=1e-100)
        lean = torch.ones_like(peclet) if logarithmic else (peclet.clamp(1, 2) - 1)
        return speed[..., None] * torch.lerp(_stencil(grid, 1, 1), leaning, lean[..., None])

    if model.has("drift"):
        drift = model.growth_rate(sizes, t=t)
        matrix = matrix - slopes(drift, _stencil(grid, 3, 2), _stencil(grid, 2, 3)).mT
    if model.has("growth"):
        growth = model.coefficients["growth"](sizes, t=t)
        moving = slopes(growth, *growth_stencils(grid))
        matrix = matrix + moving * (weights[:, None] / weights)
    return matrix


@lru_cache(maxsize=4)
@torch.inference_mode(False)  # a later call may need gradients
def growth_stencils(grid: Grid) -> tuple[Tensor, Tensor]:
    """For particles that grow, and for those that shrink.

    Growing particles must not leave by the lower end, and a stencil that is bent to keep them
    amplifies ripples there. So the first four nodes have shorter stencils, which need no ghosts.
    """
    growing = torch.cat(
        [_stencil(grid, 0, 1)[:2], _leaning_up(grid, 1)[2:4], _leaning_up(grid, 2)[4:]]
    )
    return growing, _stencil(grid, 3, 2)


def _leaning_up(grid: Grid, below: int) -> Tensor:
    """The slope from so many nodes `below`, and one more above.

    On a logarithmic grid the nodes below lie closer, so a plain polynomial would lean down and
    amplify ripples. The stencil there is exact for the powers -`below` to `below` + 1.
    """
    plain = _stencil(grid, below, below + 1)
    if not isinstance(grid, LogGrid):
        return plain
    sizes = grid.sizes
    return plain * (sizes / sizes[:, None]) ** below - torch.diag(below / sizes)
