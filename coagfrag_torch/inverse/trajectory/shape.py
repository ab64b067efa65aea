"""A random function of size: smooth, and for a distribution on top of lognormal modes."""

import math

import torch
from torch import Tensor

from coagfrag_torch.inverse.trajectory.setting import Conventions
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.processes.physics import Field
from coagfrag_torch.processes.terms import Mesh

_DEEPEST = 60.0  # in ln f below the peak; smaller values only slow the processor down


def smooth_shapes(nodes: Tensor, length: float, rank: int, mesh: Mesh) -> Tensor:
    """[shape, node of the `mesh`]: the leading parts of a Matern-3/2 process of unit variance.

    They are defined on the sizes `nodes`, of which the mesh may be a refinement.
    """
    logs = nodes.log()
    apart = math.sqrt(3) * (logs[:, None] - logs).abs() / length
    variances, shapes = torch.linalg.eigh((1 + apart) * torch.exp(-apart))
    # Each shape's sign is set by its first node, so that stored results mean the same anywhere.
    shapes = shapes * shapes[0].sign()
    shapes = (shapes[:, -rank:] * variances[-rank:].clamp(min=0).sqrt()).T
    if len(mesh.grid) != len(nodes):
        shapes = interpolate(logs, shapes, mesh.grid.sizes.log(), 4)
    return shapes.to(mesh.device)


class Shape:
    """A `Field` over size, on a mesh.

    Attributes:
        modes: [mode, (ln height, centre, width)], a priori.
        smooth: [shape, node].
    """

    def __init__(self, field: Field, nodes: Tensor, mesh: Mesh, conventions: Conventions) -> None:
        self.field, self.conventions, self.logs = field, conventions, mesh.sizes.log()
        self.smooth = smooth_shapes(nodes, field.length, field.rank, mesh)
        modes = [[math.log(mode.height), mode.centre, mode.width] for mode in field.modes]
        self.modes = self.logs.new_tensor(modes).view(-1, 3)
        levels = conventions.mode_spreads[0] * torch.eye(len(modes), dtype=torch.float64)
        self._together = torch.ones(len(modes), dtype=torch.float64)
        if modes and conventions.lesser_spread:  # the lesser modes rise and fall with the highest
            highest = field.modes.index(max(field.modes))
            levels.fill_diagonal_(conventions.lesser_spread)[:, highest] = conventions.mode_spreads[
                0
            ]
            self._together = (torch.arange(len(modes)) == highest).double()
        self._levels = levels.to(mesh.device)

    def _bells(self, of_modes: Tensor) -> Tensor:
        raised, moved, widened = of_modes.unflatten(1, (-1, 3))[..., None].unbind(2)
        level, centre, width = self.modes[..., None].unbind(1)
        _, centre_spread, width_spread = self.conventions.mode_spreads
        centre = centre + centre_spread * width * moved
        away = ((self.logs - centre) / (width * (width_spread * widened).exp())).abs()
        limit = self.conventions.straight_from
        depth = torch.where(away < limit, away**2 / 2, limit * (away - limit / 2))
        return (level + self._levels @ raised - depth).logsumexp(1)

    def __call__(self, of_modes: Tensor, of_smooth: Tensor) -> Tensor:
        """[batch, node], from the unknowns of the modes [batch, 3 mode] and of the smooth part."""
        values = of_smooth @ self.smooth
        if not self.field.modes:
            return values
        values = values + self._bells(of_modes)
        if self.field.keeps_total:
            total = self._bells(torch.zeros_like(of_modes[:1])).logsumexp(1)
            values = values + total - values.logsumexp(1, keepdim=True)
        return values.maximum(values.amax(1, keepdim=True) - _DEEPEST)

    def scaled_by(self, factor: float) -> Tensor:
        """The change in the modes' unknowns that multiplies all heights by `factor`."""
        change = self._together.new_zeros(self.modes.shape)
        change[:, 0] = self._together * math.log(factor) / self.conventions.mode_spreads[0]
        return change.flatten().to(self.modes)
