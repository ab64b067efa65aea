"""Simulated observations, and the truth that they are scored against."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError, require_count, require_positive
from coagfrag_torch.forward.paper_scheme import CELLS, evolve_as_printed
from coagfrag_torch.forward.solver import Evolution, evolve
from coagfrag_torch.model.coefficient import Coefficient, Definition
from coagfrag_torch.model.equation import SCALED_HORIZON, Model
from coagfrag_torch.model.stencils import interpolate

PROFILES = {
    "sine": "where(v <= 1, pi/2 * sin(pi*v), 0)",
    "gaussian": "exp(-(v - 0.7)**2 / 0.08) / (0.2 * sqrt(2*pi))",
    "block": "2.5 * (0.6 <= v <= 1)",
    "beta": "126 * (v/2)**2 * (1 - v/2)**6",
}
"""Tests 1 to 4 of Le, Tran and Nguyen."""


@dataclass(frozen=True, eq=False)
class Truth:
    """A known f0. It scores results, and is never shown to a solver."""

    sizes: Tensor
    values: Tensor

    def __post_init__(self) -> None:
        if not self.values.abs().max() > 0:
            raise InputError("the true f0 is zero at all its points, so no relative error exists.")

    @staticmethod
    def sampled(model: Model, profile: Definition, sizes: Tensor | None = None) -> "Truth":
        """`profile` at `sizes`, by default 200 midpoints of [0, L]."""
        if sizes is None:
            sizes = model.length * (torch.arange(200, dtype=torch.float64) + 0.5) / 200
        function = Coefficient.define("profile", _named(profile), parameters=model.parameters)
        return Truth(sizes, function(sizes))

    def errors(self, sizes: Tensor, densities: Tensor) -> dict[str, Tensor]:
        """Relative errors of densities [..., node], interpolated linearly to the truth's points."""
        inside = self.sizes <= sizes[-1] * (1 + 1e-9)
        parts = [
            interpolate(sizes, part, self.sizes) * inside - self.values
            for part in densities.reshape(-1, len(sizes)).split(1024)
        ]
        return {
            name: torch.cat([part.norm(order, dim=-1) for part in parts]).view(densities.shape[:-1])
            / self.values.norm(order)
            for name, order in (("rel_l2", 2.0), ("rel_linf", torch.inf))
        }


@dataclass(frozen=True)
class Sampling:
    """`samples` even steps up to `horizon`, or as many random times with `irregular`."""

    horizon: float = SCALED_HORIZON
    samples: int = 300
    irregular: bool = False

    def __post_init__(self) -> None:
        require_positive("data.horizon", self.horizon)
        require_count("data.samples", self.samples, 1, 10**6)

    def times(self, seed: int = 0) -> Tensor:
        places = torch.arange(1, self.samples + 1, dtype=torch.float64) / self.samples
        if self.irregular:
            generator = torch.Generator().manual_seed(seed)
            places[:-1] = torch.rand(self.samples - 1, generator=generator, dtype=places.dtype)
        return self.horizon * places.sort().values


def _named(profile: Definition) -> Definition:
    return PROFILES.get(profile, profile) if isinstance(profile, str) else profile


def simulate(
    model: Model, profile: Definition, times: Tensor | Sequence[float] | None = None
) -> Observations:
    """Noise-free observations of a named profile, a formula or a callable; see `evolve`."""
    evolution = evolve(model, _named(profile), Sampling().times() if times is None else times)
    return Observations(evolution.times, evolution.series)


def simulate_as_printed(
    model: Model, profile: Definition, sampling: Sampling
) -> tuple[Observations, Truth, Evolution]:
    """Data by the paper's scheme, t = 0 included, and the truth at its 49 nodes."""
    if sampling.irregular:
        raise InputError("the paper's scheme has even time steps; set data.irregular=false.")
    evolution = evolve_as_printed(model, _named(profile), sampling.horizon, sampling.samples)
    truth = Truth.sampled(model, profile, evolution.sizes[: CELLS + 1])
    return Observations(evolution.times, evolution.series), truth, evolution
