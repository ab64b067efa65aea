"""Drift and diffusion in size, and the boundary observations, as matrices on a size grid."""

import torch
from torch import Tensor

from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.grid import SizeGrid
from coagfrag_torch.model.stencils import stencil_matrix


def transport_matrix(model: Model, grid: SizeGrid) -> Tensor:
    """A[j, i] with D f_vv - b f_v = f @ A at inner nodes, by central differences.

    Where drift outruns a cell (|b| h > 2 D, as in the widest cells) just enough diffusion is added
    to keep the scheme free of oscillations.
    """
    sizes = grid.sizes
    cells = sizes.diff()
    left, right = cells[:-1], cells[1:]
    drift = model.growth_rate(sizes[1:-1])
    diffusion = torch.maximum(drift * right, -drift * left).clamp(min=2 * model.diffusion) / 2
    below = (2 * diffusion + drift * right) / (left * (left + right))
    above = (2 * diffusion - drift * left) / (right * (left + right))
    inner = torch.arange(1, len(grid) - 1)
    matrix = sizes.new_zeros(len(grid), len(grid))
    matrix[inner - 1, inner] = below
    matrix[inner + 1, inner] = above
    matrix[inner, inner] = -below - above
    return matrix


def sensor_matrix(sizes: Tensor, length: float, width: int) -> Tensor:
    """O[node, channel] with (phi_L, psi_0, psi_L) = f @ O, from stencils of `width` nodes."""
    # The nudge makes the stencil at L central whichever way the node at L was rounded.
    ends = sizes.new_tensor([0.0, length * (1 + 1e-14)])
    value = stencil_matrix(sizes, ends[1:], width)
    return torch.cat([value, stencil_matrix(sizes, ends, width, derivative=1)]).T.contiguous()
