"""What every space of f0 offers."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.model.equation import Model, Scales

BAND_QUANTILE = 1.6448536269514722
"""Half the width of a 90 % band, in standard deviations."""


@dataclass(frozen=True, eq=False)
class Space:
    """Attributes:
    sizes: the nodes of f0.
    name: its value of solver.refinement.grid.
    takes_carleman: whether Carleman-Picard can give its first estimate.
    most_scans: a fit averages more scans than this down to so many.
    has_spectra: whether its results can be shown as spectra, with their statistics.
    keeps_format_2: whether chunks of an ensemble that format 2 stored can be joined to new ones.
    axis: how a figure draws its sizes, "linear" or "log".
    """

    sizes: Tensor
    name: ClassVar[str]
    takes_carleman: ClassVar[bool]
    most_scans: ClassVar[int]
    axis: ClassVar[str]
    has_spectra: ClassVar[bool] = False
    keeps_format_2: ClassVar[bool] = False

    @property
    def finest_channel(self) -> float:
        """In ln v. Narrower channels of a sizer are merged, since the nodes cannot follow them."""
        return 0.0

    def scales(self, model: Model, observations: Observations, anchor: int) -> Scales:
        """The units in which the solvers work."""
        raise NotImplementedError

    def ends(self, values: Tensor, deviations: Tensor) -> Tensor:
        """[2, ...]: the 90 % interval of positive `values` with these standard `deviations`."""
        raise NotImplementedError

    def moment_weights(self) -> Tensor:
        """[2, node]: the number and the mass of f0, from its values at the nodes."""
        raise NotImplementedError

    def moments(self, values: Tensor, covariance: Tensor | None = None) -> Tensor:
        """[batch, (number, mass, mean size), (value, deviation)] of f0 [batch, node]."""
        counting, weighing = self.moment_weights().to(values)
        number, mass = values @ counting, values @ weighing
        divisor = number.masked_fill(number == 0, torch.inf)[:, None]
        mean = mass[:, None] / divisor
        moments = torch.stack([number, mass, mean[:, 0]], dim=1)
        if covariance is None:
            return torch.stack([moments, torch.zeros_like(moments)], dim=2)
        slopes = torch.broadcast_tensors(counting, weighing, (weighing - mean * counting) / divisor)
        gradients = torch.stack(slopes, dim=1)
        variances = (gradients @ covariance * gradients).sum(2).clamp(min=0)
        return torch.stack([moments, variances.sqrt()], dim=2)
