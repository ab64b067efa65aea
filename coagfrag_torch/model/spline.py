"""A fitted function of size or of time, as a table that formulas can call by name."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.model.stencils import interpolate


@dataclass(frozen=True)
class Spline:
    """Cubic in ln v through `values` at the sizes `knots`. Without knots it is zero everywhere.

    Attributes:
        steps: whether the knots are times, and each value holds from one of them to the next.
        beyond: its value outside the knots. By default the end values hold there.
    """

    knots: tuple[float, ...] = ()
    values: tuple[float, ...] = ()
    steps: bool = False
    beyond: float | None = None

    def __call__(self, at: Tensor, *more: Tensor) -> Tensor:
        if not self.knots:
            return torch.zeros_like(torch.broadcast_tensors(at, *map(torch.as_tensor, more))[0])
        knots, values = at.new_tensor(self.knots), at.new_tensor(self.values)
        if self.steps:
            interval = torch.searchsorted(knots, at.contiguous(), right=True) - 1
            inside = values[interval.clamp(0, len(values) - 1)]
        else:
            inside = interpolate(knots.log(), values, at.clamp(min=1e-300).log(), 4)
        if self.beyond is None:
            return inside
        return inside.where((at >= knots[0]) & (at <= knots[-1]), self.beyond)
