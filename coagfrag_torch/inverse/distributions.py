"""A density as the field reads it: a spectrum, and the statistics of a range of sizes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra, pair
from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.course.course import Measure, Seen
from coagfrag_torch.model import laws
from coagfrag_torch.model.grid import LogGrid, cell_quadrature
from coagfrag_torch.model.stencils import crossing, interpolate

WEIGHTS = ("number", "volume")
CUBIC_MICROMETRES = 1e-9  # in one nm^3
_CURVE_POINTS = 3  # of a spectrum, for each node of the grid
_STRIPS = 300  # into which a range of sizes is cut for its statistics
PERCENTILES = {"d10": 0.1, "d50": 0.5, "d90": 0.9}


class Spectrum(NamedTuple):
    """dN/dlog10 d or dV/dlog10 d, with its 90 % band. From spectra, d is in nm.

    Numbers are per cm^3, and volumes in um^3 per cm^3. Where the data are fractions, so is the
    spectrum: its integral over the measured sizes is 1.
    """

    diameters: Tensor
    values: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True, eq=False)
class Lens:
    """How the densities on a grid are shown, after the data that they were fitted to.

    Attributes:
        measured: the least and the largest v that an instrument's channels saw.
        channels: [channel, (centre, lower, upper)] in ln v, of the sizer as its file has them.
        relative: whether amounts are shares of what lies within the measured sizes.
        dimension: 3 if sizes are diameters, 1 if they add up by themselves.
        density: of the particles in g/cm^3, if it is known.
    """

    grid: LogGrid
    measured: tuple[float, float]
    channels: Tensor | None
    relative: bool
    dimension: int
    density: float | None

    @staticmethod
    def of(
        grid: LogGrid,
        observations: Observations,
        spectra: Spectra | None,
        relative: bool,
        density: float | None,
    ) -> "Lens":
        sensors = [sensor for sensor in observations.sensors if sensor.log_span]
        low = min(sensor.size or 0.0 for sensor in sensors)
        high = max(x.upper or (math.inf if x.kind == "bin" else x.size or 0.0) for x in sensors)
        channels = None
        if spectra is not None and spectra.percentiles is None:
            sizes = torch.cat([spectra.diameters[:, None], spectra.edges], dim=1)
            channels = spectra.volumes(sizes).log()
        dimension = spectra.dimension if spectra else observations.context.get("dimension", 3)
        return Lens(grid, (low, high), channels, relative, dimension, density)

    def size_of(self, volumes: Tensor) -> Tensor:
        """The size as the data give it."""
        return laws.sphere_diameter(volumes) if self.dimension == 3 else volumes

    def volume_of(self, sizes: Tensor) -> Tensor:
        return laws.sphere_volume(sizes) if self.dimension == 3 else sizes

    @property
    def measured_sizes(self) -> tuple[float, float]:
        """The two ends, cut to the grid."""
        ends = self.grid.sizes.new_tensor(self.measured).clamp(self.grid.smallest, self.grid.reach)
        low, high = self.size_of(ends).tolist()
        return low, high

    def _sum_between(self, lower: float, upper: float, power: int) -> Tensor:
        """[node], for the integral of v^power f."""
        ends = lower or 0.0, None if math.isinf(upper) else upper
        return Sensor("", "volume" if power else "number", *ends).weights(self.grid)

    def curve_sizes(self) -> Tensor:
        """v at which a spectrum is given: the sizer's own channels, and finer steps between."""
        logs = self.grid.refined(_CURVE_POINTS).sizes.log()
        if self.channels is not None:
            centres = self.channels[:, 0]
            centres = centres[(centres > logs[0]) & (centres < logs[-1])]
            apart = (logs[:, None] - centres).abs().amin(1) > self.grid.step / _CURVE_POINTS / 2
            logs = torch.cat([logs[apart], centres]).sort().values
        return logs.exp()

    def curve_matrix(self, volumes: Tensor, weight: str) -> Tensor:
        """[node, point], from f to its amount per unit of log10 of the size.

        Where there is a sizer, each point is the mean over the width that a channel has there, so
        that it can be laid beside a scan.
        """
        require_choice("weight", weight, WEIGHTS)
        logs, power = volumes.log(), WEIGHTS.index(weight)
        if self.channels is None:
            places, shares = logs[:, None], logs.new_ones(1)
        else:
            centres, reaches = self.channels[:, 0], self.channels[:, 1:] - self.channels[:, :1]
            below, above = interpolate(centres, reaches.T, logs)
            across, shares = cell_quadrature(torch.linspace(0, 1, 3, dtype=logs.dtype), 3)
            places = logs[:, None] + torch.lerp(below[:, None], above[:, None], across)
        points = places.flatten().exp().clamp(self.grid.smallest, self.grid.reach)
        rows = (self.grid.reader(points) * points[:, None] ** (1 + power)).view(*places.shape, -1)
        unit = CUBIC_MICROMETRES**power * self.dimension * math.log(10)
        return unit * (shares @ rows).T

    def curves(self, volumes: Tensor, weight: str) -> Measure:
        """The measure that gives the spectrum at these `volumes`."""
        matrix, power = self.curve_matrix(volumes, weight), WEIGHTS.index(weight)
        summing = self._sum_between(*self.measured, power) * CUBIC_MICROMETRES**power

        def measure(densities: Tensor, seen: Seen) -> Tensor:
            curves = densities @ matrix * seen(volumes)
            if not self.relative:
                return curves
            return curves / (densities * seen(self.grid.sizes) @ summing)[..., None]

        return measure

    def cubic_micrometres(self, sizes: Tensor) -> Tensor:
        """The volume of one particle of each size."""
        return self.volume_of(sizes) * CUBIC_MICROMETRES

    def as_spectrum(self, volumes: Tensor, densities: Tensor, weight: str) -> Tensor:
        """The values of a spectrum, from `densities` [..., point] at any rising `volumes`."""
        curves = self.dimension * math.log(10) * densities * volumes
        curves = curves * (volumes * CUBIC_MICROMETRES) ** WEIGHTS.index(weight)
        if not self.relative:
            return curves
        inside = (volumes >= self.measured[0]) & (volumes <= self.measured[1])
        return curves / torch.trapezoid(curves * inside, self.size_of(volumes).log10())[..., None]

    def statistic_units(self, size_unit: str = "nm") -> dict[str, str]:
        """The statistics that these data can give, with their units."""
        totals = {"number": "1/cm3", "surface": "um2/cm3", "volume": "um3/cm3", "mass": "ug/m3"}
        if self.relative or self.dimension != 3:
            totals = {}
        elif self.density is None:
            del totals["mass"]
        return totals | {"gmd": size_unit, "gsd": ""} | dict.fromkeys(PERCENTILES, size_unit)

    def size_range(self, sizes: Sequence[float | None] | str) -> tuple[float, float]:
        """In v, from "measured", "all", or (from, to) with None for an open end."""
        if isinstance(sizes, str):
            require_choice("sizes", sizes, ("measured", "all"))
            return self.measured if sizes == "measured" else (0.0, math.inf)
        low, high = pair(sizes, "sizes")
        ends = self.grid.sizes.new_tensor([low or 0.0, math.inf if high is None else high])
        low, high = self.volume_of(ends).tolist()
        if not (0 <= low < high and low < self.grid.reach and high > self.grid.smallest):
            first, last = self.size_of(self.grid.sizes[[0, -1]]).tolist()
            raise InputError(
                f"sizes is {list(sizes)}; give a range within {first:.3g} to {last:.3g}."
            )
        return low, high

    def statistics(self, ends: tuple[float, float]) -> Callable[[Tensor], Tensor]:
        """From densities [..., node] to the values of `statistic_units`, over these `ends` in v."""
        low, high = max(ends[0], self.grid.smallest), min(ends[1], self.grid.reach)
        edges = torch.linspace(math.log(low), math.log(high), _STRIPS + 1, dtype=torch.float64)
        volumes = ((edges[1:] + edges[:-1]) / 2).exp()
        counting = (self.grid.reader(volumes) * volumes[:, None] * (edges[1] - edges[0])).T
        sizes, log_edges = self.size_of(volumes), self.size_of(edges.exp()).log()
        names = list(self.statistic_units())

        def measure(densities: Tensor) -> Tensor:
            counts = (densities @ counting).clamp(min=0)
            number, below = counts.sum(-1), (counts * volumes).cumsum(-1)
            centre = counts @ sizes.log() / number
            variance = (counts * (sizes.log() - centre[..., None]) ** 2).sum(-1) / number
            found = {
                "number": number,
                "surface": counts @ (math.pi * sizes**2) * 1e-6,
                "volume": below[..., -1] * CUBIC_MICROMETRES,
                "mass": below[..., -1] * CUBIC_MICROMETRES * (self.density or 0.0),
                "gmd": centre.exp(),
                "gsd": variance.sqrt().exp(),
            }
            shares = torch.nn.functional.pad(below / below[..., -1:], (1, 0)).nan_to_num(0.0)
            for name, level in PERCENTILES.items():
                found[name] = crossing(shares, log_edges, level).exp()
            return torch.stack([found[name] for name in names], dim=-1)

        return measure
