"""What can be asked of a fit on a logarithmic grid, for any moment."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.modes import valleys
from coagfrag_torch.data.summary import MeasuredCurve
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.interval import Interval
from coagfrag_torch.inverse.results.distributions import PERCENTILES, SizeView, Spectrum, level_of
from coagfrag_torch.inverse.spaces.logarithmic import factor_band
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.inverse.trajectory.flows import Flows, flows_of
from coagfrag_torch.inverse.trajectory.measured import Measured
from coagfrag_torch.inverse.trajectory.trajectory import Measure, Seen, Trajectory
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.stencils import interpolate_density

# Lengths of the record within which a size is looked for. Grinding may go on for far longer.
_SOUGHT_UNTIL, _SOUGHT_IN_POWDERS = (1.0, 3.0, 30.0), 1e4
_TIMES_A_DECADE = 10

Times = Sequence[float] | Tensor
Sizes = Sequence[float | None] | str


class Arrival(Interval):
    """When a size is reached. A time is infinite if that is not within the time `searched`.

    Attributes:
        never: whether the size lies below the stable size, and so is not reached later either.
    """

    searched: float = math.inf
    never: bool = False


class Recommendation(Interval):
    """The setting that reaches a target. An end that is not found is infinite, or zero.

    Attributes:
        certain: the setting that reaches it with 90 % certainty.
        outside: whether the estimate lies outside the runs.
        reached: false if no setting was found.
        explains_data: whether the calibration explains all of its runs.
    """

    certain: float = math.nan
    outside: bool = False
    reached: bool = True
    explains_data: bool = True


class Curve(NamedTuple):
    """`values` with their 90 % band, `at` some diameters in nm or times in s."""

    at: Tensor
    values: Tensor
    lower: Tensor
    upper: Tensor


def intervals(names: Sequence[str], measured: Measured) -> dict[str, Interval]:
    """Of positive quantities [name]. Where the deviations are not known there are no ends."""
    rows = torch.stack([measured.values, *factor_band(*measured)], dim=-1).tolist()
    for name, row in zip(names, rows, strict=True):
        if name in ("gsd", "dispersity"):  # those of particles that are all alike
            row[1] = max(row[1], 1.0)
    if measured.deviations.isnan().all():
        rows = [[value, None, None] for value, *_ in rows]
    return {name: Interval(*row) for name, row in zip(names, rows, strict=True)}


def _moments(times: Times) -> Tensor:
    listed = times.tolist() if isinstance(times, Tensor) else list(times)
    listed = [float(t) if isinstance(t, Tensor) else t for t in listed]
    if not all(is_plain_number(t) and math.isfinite(t) for t in listed):
        raise InputError(f"t is {listed[0]!r}; give a finite number, the time from the origin.")
    return torch.tensor(listed, dtype=torch.float64)


@dataclass(frozen=True, eq=False)
class Answers:
    """Attributes:
    view: how densities are shown.
    trajectory: None if the result was stored without one, or was given another model.
    density_at: f at the nodes, for a time; it serves where there is no trajectory.
    initial: [3, node], f0 and its band.
    horizon: the time of the last sample.
    weight: the power of v that the data sum.
    """

    view: SizeView
    trajectory: Trajectory | None
    density_at: Callable[[float], Tensor]
    initial: Tensor
    horizon: float
    weight: int

    def required_trajectory(self) -> Trajectory:
        if self.trajectory is None:
            raise InputError("this result has no trajectory; fit it again.")
        return self.trajectory

    def _measured(self, times: Tensor, measure: Measure, **options: bool) -> Measured:
        if self.trajectory:
            return self.trajectory.measured(times, measure, **options)
        notify(
            "This result was stored without its trajectory, or its model was replaced. So this "
            "answer has no band; fit the data again to get one."
        )
        values = measure(torch.stack([self.density_at(t) for t in times.tolist()]), torch.ones_like)
        return Measured(values, torch.nan * values.expand(2, -1, -1))

    def _spectrum_from_band(self) -> Spectrum:
        """f0 by number without a trajectory, as for one of many unrelated rows."""
        sizes, fine = self.view.grid.sizes, self.view.grid.refined(3).sizes
        curves = self.initial * 3 * math.log(10) * sizes
        values, lower, upper = interpolate_density(sizes, curves, fine)
        return Spectrum(
            self.view.size_of(fine), values, lower.minimum(values), upper.maximum(values)
        )

    def spectra(self, times: Times, weight: str, *, as_seen: bool = True) -> list[Spectrum]:
        """One for each of the `times`; see `Result.spectrum_at`."""
        view, moments = self.view, _moments(times)
        if not self.trajectory and weight == "number" and not moments.any():
            return [self._spectrum_from_band()] * len(moments)
        volumes = view.curve_sizes()
        values, deviations = self._measured(
            moments, view.curves(volumes, weight), as_seen=as_seen, of_sample=as_seen
        )
        values = values.clamp(min=0)
        relative, of_peak = self.trajectory.lasting if self.trajectory and as_seen else (0.0, 0.0)
        if self.view.keeps_fines:  # a share cannot be negative, so its error shrinks with it
            deviations, of_peak = (
                deviations.hypot(of_peak * (values * values.amax(1, keepdim=True)).sqrt()),
                0.0,
            )
        ends = factor_band(values, torch.hypot(deviations, relative * values))
        reach = torch.hypot(ends - values, BAND_QUANTILE * of_peak * values.amax(1, keepdim=True))
        reach = reach.where(deviations.isfinite(), torch.nan)
        curves = zip(values, (values - reach[0]).clamp(min=0), values + reach[1], strict=True)
        return [Spectrum(view.size_of(volumes), *curve) for curve in curves]

    def _statistics(
        self, times: Tensor, ends: tuple[float, float], names: Sequence[str], *, fines: bool
    ) -> list[dict[str, Interval]]:
        of_density = self.view.statistics(ends, names, with_fines=fines)

        def measure(densities: Tensor, seen: Seen) -> Tensor:
            return of_density(densities * seen(self.view.grid.sizes))

        values, deviations = self._measured(times, measure)
        rows = zip(values, deviations.unbind(1), strict=True)
        return [intervals(names, Measured(*row)) for row in rows]

    def statistics(
        self, times: Times, sizes: Sizes = "measured", names: Sequence[str] | None = None
    ) -> list[dict[str, Interval]]:
        """One set for each of the `times`; see `Result.statistics`."""
        names = names or list(self.view.statistic_units())
        ends = self.view.size_range(sizes)
        fines = isinstance(sizes, str) or not ends[0]
        return self._statistics(_moments(times), ends, names, fines=fines)

    def moments(self) -> Measured:
        """The number, the volume and their ratio at the origin, over all sizes."""
        view, origin = self.view, _moments([0.0])
        weights = view.moment_weights()

        def measure(densities: Tensor, seen: Seen) -> Tensor:
            sums = densities * seen(view.grid.sizes) @ weights
            return torch.cat([sums, sums[..., 1:] / sums[..., :1]], dim=-1)

        values, deviations = self._measured(origin, measure, as_seen=not view.relative)
        return Measured(values[0], deviations[:, 0])

    def passing(self, times: Times) -> list[Curve]:
        """The share of the volume below each size, for each of the `times`."""
        edges, shares = self.view.passing()

        def measure(densities: Tensor, seen: Seen) -> Tensor:
            return shares(densities * seen(self.view.grid.sizes))

        values, deviations = self._measured(_moments(times), measure)
        lower, upper = (
            values + BAND_QUANTILE * sign * x for sign, x in zip((-1, 1), deviations, strict=True)
        )
        rows = zip(values, lower.clamp(min=0), upper.clamp(max=1), strict=True)
        return [Curve(self.view.size_of(edges), *row) for row in rows]

    def modes(self, t: float) -> list[dict[str, Interval]]:
        """See `Result.modes`."""
        view, moment, sizes = self.view, _moments([t]), self.view.grid.sizes
        low, high = view.measured
        inside = (sizes >= low) & (sizes <= high)
        density = self._measured(moment, lambda f, seen: view.smoothed(f)).values[0]
        heights = (density * sizes ** (1 + self.weight))[inside].clamp(min=0)
        spans = sizes[inside, None].log() + view.grid.step * sizes.new_tensor([-0.5, 0.5])
        cuts = [low, *map(math.exp, valleys(MeasuredCurve(spans, heights, self.weight))), high]
        names = list(view.statistic_units())
        return [
            self._statistics(moment, ends, names, fines=ends[0] == low)[0]
            for ends in pairwise(cuts)
        ]

    def time_to(
        self,
        name: str,
        size: float,
        stable_size: float,
        sizes_at: Callable[[Tensor], list[Interval]],
    ) -> Arrival:
        """See `Result.time_to`. The interval is where the ends of the band of `sizes_at` cross."""
        if name != "gmd":
            level_of(name)
        for until in (*_SOUGHT_UNTIL, *[_SOUGHT_IN_POWDERS] * self.view.relative):
            decades = math.log10(until)
            later = torch.logspace(-4, decades, round(_TIMES_A_DECADE * (4 + decades)) + 1).double()
            times = self.horizon * torch.cat([later.new_zeros(1), later])
            sizes = sizes_at(times)
            curves = times.new_tensor(
                [[math.nan if x is None else x for x in row] for row in sizes]
            )
            ahead = (curves.T / size).log() * math.copysign(1, sizes[0].value - size)
            crossings = [
                _first_zero(times, curve) for curve in ahead[: 3 if self.trajectory else 1]
            ]
            if all(map(math.isfinite, crossings)):  # no further ahead than the answer needs
                break
        ends = (min(crossings), max(crossings)) if self.trajectory else (None, None)
        arrival = Arrival(crossings[0], *ends)
        arrival.searched = float(times[-1])
        arrival.never = math.isinf(arrival.value) and size < min(stable_size, sizes[0].value)
        return arrival

    @cached_property
    def flows(self) -> Flows:
        """Of the number and the mass."""
        return flows_of(self.required_trajectory(), self.view.budget_weights())

    def report_extrapolated(self, statistics: dict[str, Interval]) -> None:
        """Say which percentiles lie outside the sizes that were told apart."""
        sizes = {
            name: x.value
            for name, x in statistics.items()
            if name in PERCENTILES or name[1:2].isdigit()
        }
        if outside := [name.upper() for name, size in sizes.items() if self.view.is_outside(size)]:
            notify(f"{', '.join(outside)}: outside the measured classes, and so an extrapolation.")


def _first_zero(times: Tensor, curve: Tensor) -> float:
    passed = (curve <= 0).nonzero()[:, 0]
    if not len(passed):
        return math.inf
    if not (after := int(passed[0])):
        return 0.0
    share = curve[after - 1] / (curve[after - 1] - curve[after])
    return float(torch.lerp(times[after - 1], times[after], share.nan_to_num(1.0)))
