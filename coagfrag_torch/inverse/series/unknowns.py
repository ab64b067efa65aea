"""What a fit on even nodes solves for: the heights of f0, and the unknown rates."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from coagfrag_torch.inverse.spaces.even import EvenSpace
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.rates import GAIN, Rate


@dataclass(frozen=True)
class UnknownRates:
    """The `rates` are held as z [..., rate], and the heights at the nodes of `space`."""

    rates: tuple[Rate, ...] = ()
    space: EvenSpace = field(default_factory=EvenSpace)

    @property
    def sizes(self) -> Tensor:
        return self.space.sizes

    @property
    def start(self) -> Tensor:
        """z [1, rate] of the first guesses."""
        return torch.tensor([[rate.start for rate in self.rates]], dtype=torch.float64)

    def values(self, z: Tensor) -> dict[str, Tensor]:
        """Each rate in the user's units."""
        return {rate.name: rate.value(z[..., i]) for i, rate in enumerate(self.rates)}

    def model(self, given: Model, z: Tensor) -> Model:
        """`given` with these rates: plain numbers for z [rate], or else a batch of models."""
        values = {
            name: value if value.ndim else float(value)
            for name, value in self.values(z.cpu()).items()
            if name in given.parameters or not name.startswith(GAIN)
        }
        return given.with_values(values)

    def curvatures(self, z: Tensor) -> Tensor:
        """[..., rate]: see `Rate.curvature`."""
        parts = [rate.curvature(z[..., i : i + 1]) for i, rate in enumerate(self.rates)]
        return torch.cat([z[..., :0], *parts], dim=-1)
