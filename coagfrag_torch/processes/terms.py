"""The terms of an equation, in the form that a fit can rebuild and scale on its device.

The equation is f' = sum of operator(f) at a pace. An operator is built once for each set of
rates. All change in time is in the pace.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.forward.transport import growth_stencils
from coagfrag_torch.model.breakage import ruler_for
from coagfrag_torch.model.coagulation import LogCoagulation, times_matrix
from coagfrag_torch.model.daughters import Ruler
from coagfrag_torch.model.grid import LogGrid
from coagfrag_torch.model.laws import sphere_diameter

Values = Mapping[str, Tensor]
"""Rates and fields by name. They broadcast with sizes in an operator, and with times in a pace."""


@dataclass(frozen=True)
class Operator:
    """f' = f @ matrix - sink f + source + merging(f). Leading axes are [batch, time], or absent."""

    sink: Tensor | None = None
    source: Tensor | None = None
    matrix: Tensor | None = None
    merging: LogCoagulation | None = None

    def __call__(self, density: Tensor, pace: Tensor | float = 1.0) -> Tensor:
        """f', if the particles of each size take part at this `pace`."""
        parts = []
        if self.merging is not None:
            parts.append(pace * self.merging(density))
        if self.matrix is not None:
            parts.append(times_matrix(pace * density, self.matrix))
        if self.sink is not None:
            parts.append(pace * (-self.sink * density))
        if self.source is not None:
            parts.append(pace * self.source.expand(*self.source.shape[:-2], *density.shape[-2:]))
        return sum(parts[1:], parts[0]) if parts else torch.zeros_like(density)


class Mesh:
    """A logarithmic grid on a device, with what operators are made of."""

    def __init__(self, grid: LogGrid, device: torch.device) -> None:
        self.grid, self.device = grid, device
        self.sizes = grid.sizes.to(device)
        self.diameters = sphere_diameter(self.sizes)

    @cached_property
    def ruler(self) -> Ruler:
        return ruler_for(self.grid, self.device)

    @cached_property
    def _stencils(self) -> list[Tensor]:
        to_density = self.grid.weights[:, None] / self.grid.weights
        return [(stencil * to_density).to(self.device) for stencil in growth_stencils(self.grid)]

    def moving(self, speed: Tensor) -> Operator:
        """Particles whose volume changes at this `speed` [..., node]."""
        speed = speed.to(self.device)[..., None]
        growing, shrinking = self._stencils
        return Operator(matrix=speed * torch.where(speed > 0, growing, shrinking))

    def merging(self, kernel: Tensor, dimension: Tensor | float = 3.0) -> Operator:
        """Coagulation with this `kernel` [..., node, node] and fractal `dimension` [..., 1]."""
        power = dimension[..., 0] / 3 if isinstance(dimension, Tensor) else dimension / 3
        return Operator(merging=LogCoagulation.of(self.grid, kernel, power))


def _steady(values: Values, times: Tensor) -> Tensor:
    return torch.ones_like(times)


@dataclass(frozen=True)
class Term:
    """The fit notes which values each of these functions reads.

    Attributes:
        operator: from the values and the mesh.
        pace: from the values and the times [time]; by default 1.
        at_times: in place of `operator`, for one that must be built anew at each of the times.
        pace_by_size: in place of `pace`, for one [batch, time, node] that varies with size.
        kind: the coefficient of `Model` that it stands for, or "shrinkage"; else empty.
        names: of a source, the rates and the fields in its formula.
    """

    operator: Callable[[Values, Mesh], Operator] | None = None
    pace: Callable[[Values, Tensor], Tensor] = _steady
    at_times: Callable[[Values, Mesh, Tensor], Operator] | None = None
    pace_by_size: Callable[[Values, Mesh, Tensor], Tensor] | None = None
    kind: str = ""
    names: frozenset[str] = frozenset()
