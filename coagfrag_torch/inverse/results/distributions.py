"""A density as the field reads it: a spectrum, and the statistics of a range of sizes."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra, pair
from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.inverse.trajectory.trajectory import Measure, Seen
from coagfrag_torch.inverse.witness.powders import PERCENTILES
from coagfrag_torch.model import laws
from coagfrag_torch.model.grid import DUST_NODES, LogGrid, cell_quadrature
from coagfrag_torch.model.stencils import crossing, interpolate

WEIGHTS = ("number", "volume")
CUBIC_MICROMETRES = 1e-9  # in one nm^3
_CURVE_POINTS = 3  # of a spectrum, for each node of the grid
_STRIPS = 300  # into which a range of sizes is cut for its statistics
_PERCENTILE = re.compile(r"[dp](\d+(?:\.\d+)?)")
PM_CUTS = {"pm1": 1e3, "pm2.5": 2.5e3, "pm10": 1e4}
"""Aerodynamic diameters in nm, taken as d times the root of the density; each cut is sharp."""


def is_percentile(name: str) -> bool:
    return bool(_PERCENTILE.fullmatch(name.lower()))


def level_of(name: object) -> float:
    """The share of the volume below the percentile of this `name`, such as d50 or P80."""
    match = _PERCENTILE.fullmatch(str(name).lower())
    if not (match and 0 < float(match[1]) < 100):
        raise InputError(
            f"the size to reach is {name!r}; give gmd, or a percentile such as d50 or p80."
        )
    return float(match[1]) / 100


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
class SizeView:
    """How the densities on a grid are shown, after the data that they were fitted to.

    Attributes:
        measured: the least and the largest v that an instrument's channels saw.
        channels: [channel, (centre, lower, upper)] in ln v, of the sizer as its file has them.
        relative: whether amounts are shares of what lies within the measured sizes.
        dimension: 3 if sizes are diameters, 1 if they add up by themselves.
        density: of the particles in g/cm^3, if it is known.
        resolved: like `measured`, without any open class.
        keeps_fines: whether the first node holds the mass of all that is smaller.
    """

    grid: LogGrid
    measured: tuple[float, float]
    channels: Tensor | None
    relative: bool
    dimension: int
    density: float | None
    resolved: tuple[float, float]
    keeps_fines: bool

    @staticmethod
    def of(
        grid: LogGrid,
        observations: Observations,
        spectra: Spectra | None,
        relative: bool,
        density: float | None,
        keeps_fines: bool,
    ) -> "SizeView":
        sensors = [sensor for sensor in observations.sensors if sensor.log_span]
        low = min(sensor.size or 0.0 for sensor in sensors)
        high = max(x.upper or (math.inf if x.kind == "bin" else x.size or 0.0) for x in sensors)
        channels = None
        if spectra is not None and not spectra.has_own_classes:
            sizes = torch.cat([spectra.diameters[:, None], spectra.edges], dim=1)
            channels = spectra.volumes(sizes).log()
        dimension = spectra.dimension if spectra else observations.context.get("dimension", 3)
        edges = [x for sensor in sensors for x in (sensor.size, sensor.upper) if x]
        resolved = min(edges), max(edges)
        return SizeView(
            grid, (low, high), channels, relative, dimension, density, resolved, keeps_fines
        )

    def smoothed(self, densities: Tensor) -> Tensor:
        """Without the spike of fines at the first node."""
        return (
            self.grid.spread_below(densities, 1, DUST_NODES)[0] if self.keeps_fines else densities
        )

    def is_outside(self, size: float) -> bool:
        """Whether this size, as the data give it, lies beyond the classes that they tell apart."""
        low, high = self.size_of(self.grid.sizes.new_tensor(self.resolved)).tolist()
        return not low * (1 - 1e-9) <= size <= high * (1 + 1e-9)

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

    def budget_weights(self) -> Tensor:
        """[node, 2], for the number and the mass within the measured sizes, as `statistics`."""
        _, volumes, counting = self._strips(self.measured)
        masses = volumes * CUBIC_MICROMETRES * (self.density or 1.0)
        return torch.stack([counting.sum(1), counting @ masses], dim=1)

    def moment_weights(self) -> Tensor:
        """[node, 2], for the number and the volume over all sizes, as `statistics` sums them."""
        if self.keeps_fines:
            return torch.stack([self.grid.weights, self.grid.weights * self.grid.sizes], dim=1)
        _, volumes, counting = self._strips((0.0, math.inf))
        return torch.stack([counting.sum(1), counting @ volumes], dim=1)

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
            curves = self.smoothed(densities) @ matrix * seen(volumes)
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
        sizes = {"gmd": size_unit, "gsd": ""} | dict.fromkeys(PERCENTILES, size_unit)
        if self.dimension == 3:
            sizes["sauter"] = size_unit
        else:
            sizes |= {"mn": size_unit, "mw": size_unit, "dispersity": ""}
        return totals | sizes | dict.fromkeys(PM_CUTS if "mass" in totals else (), "ug/m3")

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

    def _strips(self, ends: tuple[float, float]) -> tuple[Tensor, Tensor, Tensor]:
        """Their edges and centres in v, and the matrix [node, strip] that counts particles."""
        low, high = max(ends[0], self.grid.smallest), min(ends[1], self.grid.reach)
        logs = torch.linspace(math.log(low), math.log(high), _STRIPS + 1, dtype=torch.float64)
        volumes = ((logs[1:] + logs[:-1]) / 2).exp()
        return (
            logs.exp(),
            volumes,
            (self.grid.reader(volumes) * volumes[:, None] * logs.diff()[0]).T,
        )

    def _cumulative(
        self, ends: tuple[float, float], *, with_fines: bool
    ) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, Tensor]]]:
        """Edges in v; and from densities to the share of the volume below each of them.

        That function also gives the power of v by which the share falls off below the first edge.
        """
        with_fines = with_fines and self.keeps_fines
        edges, volumes, counting = self._strips((0.0, ends[1]) if with_fines else ends)

        def shares(densities: Tensor) -> tuple[Tensor, Tensor]:
            smooth, fines, power = self.grid.spread_below(densities, 1, DUST_NODES)
            counts = ((smooth if self.keeps_fines else densities) @ counting).clamp(min=0)
            below = torch.cat([fines if with_fines else 0 * fines, counts * volumes], -1).cumsum(-1)
            return (below / below[..., -1:]).nan_to_num(0.0), power[..., 0]

        return edges, shares

    def passing(self) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Edges in v; and from densities to the share of the volume that passes each of them."""
        edges, shares = self._cumulative(self.measured, with_fines=True)
        return edges, lambda densities: shares(densities)[0]

    def statistics(
        self, ends: tuple[float, float], names: Sequence[str], *, with_fines: bool = False
    ) -> Callable[[Tensor], Tensor]:
        """From densities [..., node] to the statistics with these `names`, over these `ends` in v.

        `with_fines`, the percentiles of a powder count all that lies below those sizes too.
        """
        strips, volumes, counting = self._strips(ends)
        sizes, (edges, cumulative) = (
            self.size_of(volumes),
            self._cumulative(ends, with_fines=with_fines),
        )

        def mass_below(counts: Tensor, cut: float) -> Tensor:
            density = self.density or 1.0
            limit = laws.sphere_volume(strips.new_tensor(cut / math.sqrt(density)))
            inside = ((limit / strips[:-1]).log() / strips.log().diff()).clamp(0, 1)
            return counts @ (inside * volumes) * CUBIC_MICROMETRES * density

        def percentile(shares: Tensor, power: Tensor, level: float) -> Tensor:
            within = crossing(shares, edges.log(), level)
            beyond = edges[0].log() + (level / shares[..., 0]).log() / power
            return self.size_of(within.where(shares[..., 0] < level, beyond).exp())

        def measure(densities: Tensor) -> Tensor:
            counts = (self.smoothed(densities) @ counting).clamp(min=0)
            number, volume = counts.sum(-1), counts @ volumes * CUBIC_MICROMETRES
            centre = counts @ sizes.log() / number
            variance = (
                counts @ (sizes / sizes[0]).log() ** 2 / number - (centre - sizes[0].log()) ** 2
            )
            moments = {
                "number": number,
                "surface": counts @ (math.pi * sizes**2) * 1e-6,
                "volume": volume,
                "mass": volume * (self.density or 0.0),
                "gmd": centre.exp(),
                "gsd": variance.clamp(min=0).sqrt().exp(),
            }
            by_number, by_weight = counts @ sizes / number, counts @ sizes**2 / (counts @ sizes)
            moments |= {"mn": by_number, "mw": by_weight, "dispersity": by_weight / by_number}
            moments["sauter"] = counts @ sizes**3 / (counts @ sizes**2)
            moments |= {x: mass_below(counts, cut) for x, cut in PM_CUTS.items() if x in names}
            shares = cumulative(densities)
            values = [
                moments[x] if x in moments else percentile(*shares, level_of(x)) for x in names
            ]
            return torch.stack(values, dim=-1)

        return measure
