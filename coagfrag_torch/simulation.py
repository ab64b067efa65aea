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
from coagfrag_torch.processes.equation import as_process
from coagfrag_torch.processes.process import Process

PROFILES = {
    "sine": "where(v <= 1, pi/2 * sin(pi*v), 0)",
    "gaussian": "exp(-(v - 0.7)**2 / 0.08) / (0.2 * sqrt(2*pi))",
    "block": "2.5 * (0.6 <= v <= 1)",
    "beta": "126 * (v/2)**2 * (1 - v/2)**6",
}
"""Tests 1 to 4 of Le, Tran and Nguyen."""

_SCORED_AT_ONCE = 512  # estimates; so many fit a CPU's cache


@dataclass(frozen=True, eq=False)
class Truth:
    """A known f0. It scores results, and is never shown to a solver.

    Attributes:
        sizes, values: v, and f0 there. Unrelated experiments have a row of values each.
        weight: 1 if its errors are those of the distribution by volume, and 0 if by number.
    """

    sizes: Tensor
    values: Tensor
    weight: int = 0

    def __post_init__(self) -> None:
        if not self.values.abs().max() > 0:
            raise InputError("the true f0 is zero at all its points, so no relative error exists.")

    @staticmethod
    def sampled(
        model: Model | Process, profile: Definition, sizes: Tensor | None = None
    ) -> "Truth":
        """`profile` at `sizes`, by default 200 midpoints of [0, L].

        If most particles are far smaller than L, as in a chamber, they are even in log v instead.

        Args:
            model: a `Model` or a process, which gives L and the weighting.
            profile: f0, as for `simulate`.
            sizes: values of v.
        """
        process = as_process(model)
        model, weight = process.with_typical_rates()[0].given(), int(process.sampled_by == "volume")
        profile = _as_simulated(process, model, profile)
        if sizes is None and not model.has("diffusion"):
            cells = Profile.define(model, profile).cells
            if cells[1].any() and extent(*cells, 0.5)[0] < model.length / 50:
                low, high = extent(*cells, 1e-4)
                sizes = torch.logspace(math.log10(low), math.log10(high), 200, dtype=torch.float64)
        if sizes is None:
            sizes = model.length * (torch.arange(200, dtype=torch.float64) + 0.5) / 200
        function = Coefficient.define("profile", profile, parameters=model.parameters)
        return Truth(sizes, function(sizes), weight)

    def errors(
        self, sizes: Tensor, densities: Tensor, rows: Tensor | None = None
    ) -> dict[str, Tensor]:
        """Relative errors of densities [..., node], interpolated to the truth's points.

        On a logarithmic grid they are those of dN/dlog v, which are also those of dN/dlogDp. They
        are worked out on the device of the `densities`.

        Args:
            sizes: the nodes.
            densities: one estimate of f0, or a batch of them.
            rows: for a truth with several rows, the one that belongs to each estimate.
        """
        flat, device = densities.reshape(-1, len(sizes)), densities.device
        points, nodes = self.sizes.to(device), sizes.to(device)
        weight = points ** (1 + self.weight) if sizes[0] > 0 else 1.0
        known = self.values.to(device).reshape(-1, len(points)) * weight
        if len(known) > 1:
            rows = torch.arange(len(flat)) % len(known) if rows is None else rows
            rows = rows.to(device)
        # Between even nodes the interpolation is one matrix for all.
        hats = torch.diag(torch.ones_like(nodes))
        reading = None if sizes[0] > 0 else interpolate_density(nodes, hats, points)
        errors = flat.new_empty(2, len(flat))
        at_once = _SCORED_AT_ONCE if device.type == "cpu" else 64 * _SCORED_AT_ONCE
        for start in range(0, len(flat), at_once):
            part = slice(start, start + at_once)
            true = known if len(known) == 1 or rows is None else known[rows[part]]
            if reading is None:
                gaps = interpolate_density(nodes, flat[part], points) * weight - true
            else:
                gaps = torch.addmm(true, flat[part], reading, beta=-1)
            errors[0, part] = gaps.norm(dim=1) / true.norm(dim=1)
            errors[1, part] = gaps.abs().amax(1) / true.abs().amax(1)
        in_l2, in_linf = errors.view(2, *densities.shape[:-1])
        return {"rel_l2": in_l2, "rel_linf": in_linf}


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


def _as_simulated(process: Process, model: Model, profile: Definition) -> Definition:
    """Samples that are fractions fix no amount, so their profile is given a total volume of 1."""
    profile = _named(profile)
    if not process.sampled_by:
        return profile
    sizes, counts = Profile.define(model, profile).cells
    if not counts.any():
        raise InputError("the profile is zero at all sizes; check its units, which are nm^3.")
    function = Coefficient.define("profile", profile, parameters=model.parameters)
    return function.rescaled(1.0, 1 / float(counts @ sizes))


def simulate(
    model: Model | Process,
    profile: Definition,
    times: Tensor | Sequence[float] | None = None,
    sensors: Sequence[Sensor | str] = BOUNDARY,
) -> Observations:
    """Noise-free observations.

    Args:
        model: a `Model`, or a process with its rates.
        profile: one of the paper's four by name, or as for `evolve`.
        times: by default 300 even steps up to 0.5.
        sensors: what to observe; by default the paper's three boundary series.

    Examples:
        >>> from coagfrag_torch import Model, simulate
        >>> observations = simulate(Model(), "gaussian")
        >>> list(observations.names), observations.horizon
        (['phi_L', 'psi_0', 'psi_L'], 0.5)
    """
    evolution = evolved(model, profile, Sampling().times() if times is None else times, sensors)
    return Observations(evolution.times, evolution.series, sensors=as_sensors(sensors))


def evolved(
    model: Model | Process,
    profile: Definition,
    times: Tensor | Sequence[float],
    sensors: Sequence[Sensor | str],
    device: torch.device | str = "cpu",
) -> Evolution:
    """Without diffusion a fit has one grid and no extrapolation, so the data need a finer one."""
    process = as_process(model)
    model = process.given()
    profile, tolerance = (
        _as_simulated(process, model, profile),
        0.01 if model.has("diffusion") else 2e-3,
    )
    return evolve(
        model,
        profile,
        times,
        sensors=sensors,
        tolerance=tolerance,
        device=device,
        weight="volume" if process.sampled_by == "volume" else "both",
    )


def simulate_spectra(
    model: Model | Process,
    profile: Definition,
    times: Tensor | Sequence[float],
    diameters: Tensor | Sequence[float],
) -> Spectra:
    """Noise-free scans, for volumes in nm^3, times in s and numbers per cm^3.

    A mill or a tank gives volume fractions.

    Args:
        model: a `Model`, or a process with its rates.
        profile: f0, as for `evolve`.
        times: of the scans.
        diameters: the centres of the bins, in nm.
    """
    sampled_by = as_process(model).sampled_by
    times = as_times(times).sort().values
    centres = torch.as_tensor(diameters, dtype=torch.float64)
    blank = Spectra(
        times - times[0],
        centres,
        times[:, None] * centres,
        origin=-float(times[0]),
        offset=float(times[0]),
    )
    if sampled_by:
        blank = replace(
            blank, weight=sampled_by, relative=True, kind="geometric", units=("um", "cm3")
        )
    counts = evolved(model, profile, times, blank.sensors()).series.T.clamp(min=0)
    if sampled_by:
        counts = counts / counts.sum(1, keepdim=True)
    return replace(blank, values=counts / blank.log_widths)


def simulate_as_printed(
    model: Model, profile: Definition, sampling: Sampling
) -> tuple[Observations, Truth, Evolution]:
    """Data by the paper's scheme, t = 0 included, and the truth at its 49 nodes."""
    if sampling.irregular:
        raise InputError("the paper's scheme has even time steps; set data.irregular=false.")
    evolution = evolve_as_printed(model, _named(profile), sampling.horizon, sampling.samples)
    truth = Truth.sampled(model, profile, evolution.sizes[: CELLS + 1])
    return Observations(evolution.times, evolution.series), truth, evolution
