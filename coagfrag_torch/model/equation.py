"""The coagulation-fragmentation equation with drift and diffusion in size, and its units."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import torch

from coagfrag_torch.errors import InputError, require_choice, require_positive
from coagfrag_torch.model.coefficient import Coefficient, Definition

LOSSES = ("conservative", "printed")

# Solvers work in units where L and T take the paper's values, so its parameters keep their meaning.
SCALED_LENGTH = 2.0
SCALED_HORIZON = 0.5


@dataclass(frozen=True)
class Scales:
    """The solver's units of size, time and density, expressed in the user's."""

    size: float
    time: float
    density: float

    @staticmethod
    def of(length: float, horizon: float, density: float) -> "Scales":
        return Scales(length / SCALED_LENGTH, horizon / SCALED_HORIZON, density)

    @property
    def channels(self) -> tuple[float, float, float]:
        """Units of phi_L, psi_0 and psi_L."""
        return self.density, self.density / self.size, self.density / self.size


@dataclass(frozen=True)
class Model:
    """f_t = -b(v) f_v + D f_vv + Q_coag(f) + Q_frag(f) for v > 0, with f(0, t) = 0.

    Attributes:
        coagulation: K(v, w), the rate at which sizes v and w merge.
        fragmentation: V(v, w), the rate at which size v + w breaks into v and w.
        drift: b(v), the growth rate.
        diffusion: D, the diffusivity in size.
        length: L, the larger observed size; the initial density vanishes beyond it.
        loss: fragmentation loss integrates V(v - w, w) ("conservative") or V(v - w, v) ("printed").
        parameters: named numbers that the formulas may use.
    """

    coagulation: Definition = "v + w"
    fragmentation: Definition = "v + w"
    drift: Definition = 1.0
    diffusion: float = 1.0
    length: float = 2.0
    loss: str = "conservative"
    parameters: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_positive("model.length", self.length)
        require_positive("model.diffusion", self.diffusion, or_zero=True)
        require_choice("kernel.loss", self.loss, LOSSES)
        for name, value in self.parameters.items():
            if name in ("v", "w") or not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise InputError(
                    f"parameter {name} = {value!r}: give a finite number, under a name other "
                    "than v and w."
                )
        probe = self.length * torch.arange(1, 65, dtype=torch.float64) / 16
        self.coagulation_kernel.table(probe)
        self.fragmentation_kernel.table(probe)
        self.growth_rate(probe)

    @cached_property
    def coagulation_kernel(self) -> Coefficient:
        return Coefficient.define(
            "kernel.coagulation", self.coagulation, ("v", "w"), self.parameters
        )

    @cached_property
    def fragmentation_kernel(self) -> Coefficient:
        return Coefficient.define(
            "kernel.fragmentation", self.fragmentation, ("v", "w"), self.parameters
        )

    @cached_property
    def growth_rate(self) -> Coefficient:
        return Coefficient.define("model.drift", self.drift, ("v",), self.parameters, signed=True)

    def scaled(self, scales: Scales) -> "Model":
        """The same equation for f / density as a function of v / size and t / time."""
        size, time = scales.size, scales.time
        return Model(
            coagulation=self.coagulation_kernel.rescaled(size, scales.density * size * time),
            fragmentation=self.fragmentation_kernel.rescaled(size, size * time),
            drift=self.growth_rate.rescaled(size, time / size),
            diffusion=self.diffusion * time / size**2,
            length=self.length / size,
            loss=self.loss,
        )

    def peclet_number(self) -> float:
        """max |b| L / D on [0, L]: how far drift dominates diffusion."""
        sizes = torch.linspace(0, self.length, 129, dtype=torch.float64)
        speed = float(self.growth_rate(sizes).abs().max())
        if not self.diffusion:
            return math.inf if speed else 0.0
        return speed * self.length / self.diffusion

    def diffusion_number(self, horizon: float) -> float:
        """D T / L^2: how far diffusion carries information in the time observed."""
        return self.diffusion * horizon / self.length**2
