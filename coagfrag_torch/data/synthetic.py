"""Simulated observations, and the truth that they are scored against."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, require_count, require_positive
from coagfrag_torch.forward.paper_scheme import CELLS, evolve_as_printed
from coagfrag_torch.forward.profiles import Profile, extent
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor, as_sensors
from coagfrag_torch.forward.solver import Evolution, as_times, evolve
from coagfrag_torch.model.coefficient import Coefficient, Definition
from coagfrag_torch.model.equation import SCALED_HORIZON, Model
from coagfrag_torch.model.stencils import interpolate_density
from coagfrag_torch.processes.chamber import Chamber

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
    def sampled(
        model: Model | Chamber, profile: Definition, sizes: Tensor | None = None
    ) -> "Truth":
        """`profile` at `sizes`, by default 200 midpoints of [0, L].

        If most particles are far smaller than L, as in a chamber, they are even in log v instead.
        """
        model = model.model() if isinstance(model, Chamber) else model
        if sizes is None and not model.has("diffusion"):
            cells = Profile.define(model, _named(profile)).cells
            if cells[1].any() and extent(*cells, 0.5)[0] < model.length / 50:
                low, high = extent(*cells, 1e-4)
                sizes = torch.logspace(math.log10(low), math.log10(high), 200, dtype=torch.float64)
        if sizes is None:
            sizes = model.length * (torch.arange(200, dtype=torch.float64) + 0.5) / 200
        function = Coefficient.define("profile", _named(profile), parameters=model.parameters)
        return Truth(sizes, function(sizes))

    def errors(self, sizes: Tensor, densities: Tensor) -> dict[str, Tensor]:
        """Relative errors of densities [..., node], interpolated to the truth's points.

        On a logarithmic grid they are those of dN/dlog v, which are also those of dN/dlogDp.
        """
        weight = self.sizes if sizes[0] > 0 else 1.0
        parts = [
            (interpolate_density(sizes, part, self.sizes) - self.values) * weight
            for part in densities.reshape(-1, len(sizes)).split(1024)
        ]
        return {
            name: torch.cat([part.norm(order, dim=-1) for part in parts]).view(densities.shape[:-1])
            / (self.values * weight).norm(order)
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
    model: Model | Chamber,
    profile: Definition,
    times: Tensor | Sequence[float] | None = None,
    sensors: Sequence[Sensor | str] = BOUNDARY,
) -> Observations:
    """Noise-free observations of a named profile, a formula or a callable; see `evolve`."""
    evolution = evolved(model, profile, Sampling().times() if times is None else times, sensors)
    return Observations(evolution.times, evolution.series, sensors=as_sensors(sensors))


def evolved(
    model: Model | Chamber,
    profile: Definition,
    times: Tensor | Sequence[float],
    sensors: Sequence[Sensor | str],
    device: torch.device | str = "cpu",
) -> Evolution:
    """Without diffusion a fit has one grid and no extrapolation, so the data need a finer one."""
    diffuses = isinstance(model, Model) and model.has("diffusion")
    tolerance = 0.01 if diffuses else 2e-3
    return evolve(
        model, _named(profile), times, sensors=sensors, tolerance=tolerance, device=device
    )


def simulate_spectra(
    model: Model | Chamber,
    profile: Definition,
    times: Tensor | Sequence[float],
    diameters: Tensor | Sequence[float],
) -> Spectra:
    """Noise-free scans, for volumes in nm^3, times in s and numbers per cm^3."""
    times = as_times(times).sort().values
    centres = torch.as_tensor(diameters, dtype=torch.float64)
    blank = Spectra(
        times - times[0],
        centres,
        times[:, None] * centres,
        origin=-float(times[0]),
        offset=float(times[0]),
    )
    counts = evolved(model, profile, times, blank.sensors()).series.T.clamp(min=0)
    return replace(blank, values=counts / (blank.edges[:, 1] / blank.edges[:, 0]).log10())


def simulate_as_printed(
    model: Model, profile: Definition, sampling: Sampling
) -> tuple[Observations, Truth, Evolution]:
    """Data by the paper's scheme, t = 0 included, and the truth at its 49 nodes."""
    if sampling.irregular:
        raise InputError("the paper's scheme has even time steps; set data.irregular=false.")
    evolution = evolve_as_printed(model, _named(profile), sampling.horizon, sampling.samples)
    truth = Truth.sampled(model, profile, evolution.sizes[: CELLS + 1])
    return Observations(evolution.times, evolution.series), truth, evolution
