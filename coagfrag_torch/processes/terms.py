"""The terms of a process, in the form that a fit can rebuild and scale on its device.

The equation is f' = sum of pace(t) x operator(f). An operator is built once for each set of
rates. All change in time is in the pace, which is one number a moment.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.forward.transport import growth_matrix
from coagfrag_torch.model.breakage import ruler_for
from coagfrag_torch.model.coagulation import LogCoagulation, times_matrix
from coagfrag_torch.model.daughters import Ruler
from coagfrag_torch.model.equation import Model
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

    def __call__(self, density: Tensor) -> Tensor:
        rate = torch.zeros_like(density) if self.merging is None else self.merging(density)
        if self.matrix is not None:
            rate = rate + times_matrix(density, self.matrix)
        if self.sink is not None:
            rate = rate - self.sink * density
        return rate if self.source is None else rate + self.source


class Mesh:
    """A logarithmic grid on a device, with what operators are made of."""

    def __init__(self, grid: LogGrid, device: torch.device) -> None:
        self.grid, self.device = grid, device
        self.sizes = grid.sizes.to(device)
        self.diameters = sphere_diameter(self.sizes)

    @cached_property
    def ruler(self) -> Ruler:
        return ruler_for(self.grid, self.device)

    def moving(self, speed: Tensor) -> Operator:
        """Particles whose volume changes at this `speed` [node], given on the CPU."""
        return Operator(matrix=growth_matrix(self.grid, speed).to(self.device))

    def merging(self, kernel: Tensor, dimension: Tensor | float = 3.0) -> Operator:
        """Coagulation with this `kernel` [..., node, node] and fractal `dimension` [..., 1]."""
        power = dimension[..., 0] / 3 if isinstance(dimension, Tensor) else dimension / 3
        return Operator(merging=LogCoagulation.of(self.grid, kernel, power))


def _steady(values: Values, times: Tensor) -> Tensor:
    return torch.ones_like(times)


@dataclass(frozen=True)
class Term:
    """Attributes:
    operator: from the values and the mesh. The fit notes which values it reads.
    pace: from the values and the times [time]; by default 1.
    at_times: in place of `operator`, for one that must be built anew at each of the times.
    """

    operator: Callable[[Values, Mesh], Operator] | None = None
    pace: Callable[[Values, Tensor], Tensor] = _steady
    at_times: Callable[[Values, Mesh, Tensor], Operator] | None = None


def formula_term(model: Model, fitted: list[str]) -> Term:
    """A whole `Model` as one term. Its formulas are evaluated on the CPU, so it is the slow way."""

    def at_times(values: Values, mesh: Mesh, times: Tensor) -> Operator:
        own = model.with_values({name: values[name][..., 0].cpu() for name in fitted})
        moments = times.cpu().clamp(min=0) if own.varies_in_time() else 0.0
        terms = Terms(own, mesh.grid, moments).to(mesh.device)
        matrix = terms.matrix
        if matrix is not None:
            matrix = matrix * terms.free * terms.free[:, None]
        assert terms.coagulation is None or isinstance(terms.coagulation, LogCoagulation)
        return Operator(terms.sink, terms.source, matrix, terms.coagulation)

    if model.varies_in_time():
        return Term(at_times=at_times)
    return Term(lambda values, mesh: at_times(values, mesh, mesh.sizes[:0]))
