"""Local polynomial interpolation and differentiation on any increasing nodes."""

import math

import torch
from torch import Tensor


def stencils(
    nodes: Tensor, points: Tensor, width: int, derivative: int = 0
) -> tuple[Tensor, Tensor]:
    """Indices and weights [*points, width] of the polynomial through the nodes around a point."""
    width = min(width, len(nodes))
    cell = torch.searchsorted(nodes.contiguous(), points.contiguous(), right=True) - 1
    first = (cell - (width - 1) // 2).clamp(0, len(nodes) - width)
    powers = torch.arange(width, device=nodes.device)
    index = first[..., None] + powers
    near = nodes[index]
    span = near[..., -1:] - near[..., :1]
    offsets = (near - points[..., None]) / span
    if derivative == 0:
        diagonal = powers[:, None] == powers
        ratios = offsets[..., None, :] / (offsets[..., None, :] - offsets[..., :, None] + diagonal)
        return index, ratios.masked_fill(diagonal, 1.0).prod(-1)
    moments = torch.zeros_like(offsets)
    moments[..., derivative] = math.factorial(derivative)
    weights = torch.linalg.solve(offsets[..., None, :] ** powers[:, None], moments[..., None])
    return index, weights[..., 0] / span**derivative


def stencil_matrix(nodes: Tensor, points: Tensor, width: int, derivative: int = 0) -> Tensor:
    """The same stencils as a matrix [point, node]."""
    index, weights = stencils(nodes, points, width, derivative)
    return nodes.new_zeros(len(points), len(nodes)).scatter_add_(1, index, weights)


def interpolate(nodes: Tensor, values: Tensor, points: Tensor, width: int = 2) -> Tensor:
    """Values [..., node] at `points`; beyond the nodes the end values hold."""
    index, weights = stencils(nodes, points.clamp(nodes[0], nodes[-1]), width)
    return (values[..., index] * weights).sum(-1)


def trapezoid_weights(nodes: Tensor) -> Tensor:
    padded = torch.cat([nodes[:1], nodes, nodes[-1:]])
    return (padded[2:] - padded[:-2]) / 2


def interpolate_density(nodes: Tensor, values: Tensor, points: Tensor) -> Tensor:
    """f0 at any sizes: linear between even nodes, cubic in logs between others, zero outside."""
    inside = (points >= nodes[0] * (1 - 1e-9)) & (points <= nodes[-1] * (1 + 1e-9))
    if nodes[0] == 0:
        return interpolate(nodes, values, points) * inside
    logs = interpolate(nodes.log(), values.clamp(min=1e-300).log(), points.log(), 4)
    return logs.exp() * inside


def crossing(rising: Tensor, places: Tensor, level: float) -> Tensor:
    """[...]: the place at which `rising` [..., place] passes this `level`."""
    after = (rising < level).sum(-1, keepdim=True).clamp(1, len(places) - 1)
    low, high = rising.gather(-1, after - 1), rising.gather(-1, after)
    return torch.lerp(places[after - 1], places[after], (level - low) / (high - low))[..., 0]


def nearest(nodes: Tensor, points: Tensor) -> Tensor:
    """The index of the rising `nodes` that is nearest to each of the `points`; ties go down."""
    return torch.searchsorted((nodes[1:] + nodes[:-1]) / 2, points.to(torch.float64).contiguous())
