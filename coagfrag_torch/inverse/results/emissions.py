"""What a source emitted, and the mass that would be there without any loss."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, require_count
from coagfrag_torch.inverse.results.answers import Answers, Curve, Interval, Sizes, intervals
from coagfrag_torch.inverse.results.distributions import SizeView, Spectrum
from coagfrag_torch.inverse.spaces.logarithmic import factor_band
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.inverse.trajectory.equation import RightSide
from coagfrag_torch.inverse.trajectory.gains import ChannelGains
from coagfrag_torch.inverse.trajectory.trajectory import Measured, Trajectory
from coagfrag_torch.inverse.trajectory.unknowns import nudged
from coagfrag_torch.threads import threads

CUBIC_CENTIMETRES_A_M3 = 1e6
_PARTS_A_STEP = 2  # of the trapezoid rule for the mass that was lost
_POINTS_AT_ONCE = 64
_AMOUNTS = ("number", "surface", "volume", "mass")


class MassBalance(NamedTuple):
    """In ug/m3, over the measured sizes, against the time from the origin.

    Attributes:
        airborne: what is in the air.
        lost: what the walls and the ventilation have taken since the origin.
        corrected: their sum.
    """

    airborne: Curve
    lost: Curve
    corrected: Curve


@dataclass(frozen=True, eq=False)
class Emissions:
    """Attributes:
    spans: [interval, 2], the times within which the source is steady.
    periods: [interval], the emission that each belongs to.
    rates: [1 + unknown, interval, node], the density that is added in a second, at `nudged` x.
    """

    trajectory: Trajectory
    view: SizeView
    spans: Tensor
    periods: Tensor
    rates: Tensor

    @staticmethod
    @torch.no_grad()
    @threads(pay=False)
    def of(answers: Answers) -> "Emissions":
        trajectory = answers.required_trajectory()
        physics, unknowns = trajectory.setting.physics, trajectory.unknowns
        if not physics.emitted:
            raise InputError(
                "no emission was found in this record; if there was one, say when with "
                "model.emission=[from,to]."
            )
        knots = [trajectory.x.new_tensor(times) for times in physics.emission_knots]
        spans = torch.cat([times.unfold(0, 2, 1) for times in knots])
        periods = torch.cat([torch.full((len(times) - 1,), i) for i, times in enumerate(knots)])
        x = nudged(trajectory.x)
        gains = ChannelGains(unknowns).factors(x, unknowns.mesh.sizes)[:, None]
        rates = RightSide(unknowns, [], spans.mean(1)).formula(physics.emitted, x) * gains
        return Emissions(trajectory, answers.view, spans, periods, rates)

    def _durations(self, period: int | None) -> Tensor:
        """[interval]; zero outside the chosen period."""
        durations = self.spans.diff()[:, 0]
        if period is None:
            return durations
        require_count("period", period, 0, int(self.periods[-1]))
        return durations * (self.periods == period)

    def _numbers(self) -> Tensor:
        """[1 + unknown, interval]: the measured particles that are added in a second."""
        return self.view.statistics(self.view.measured, ["number"])(self.rates)[..., 0]

    def _filled(self) -> Tensor:
        """[1 + unknown, interval]: the share of each interval in which the source was on.

        It was switched somewhere within the outer intervals of a period, so those look weaker.
        """
        parts = []
        for numbers in self._numbers().split(self.periods.bincount().tolist(), dim=1):
            inner = numbers[:, 1:-1]
            usual = inner.mean(1) if inner.shape[1] else numbers.amax(1)
            shares = (numbers / usual[:, None]).clamp(max=1)
            shares[:, 1:-1] = 1.0
            parts.append(shares)
        return torch.cat(parts, dim=1)

    def _measured(self, values: Tensor, is_amount: Tensor | float = 1.0) -> Measured:
        """An amount also has the sizer's error that no averaging removes."""
        values, deviations = self.trajectory.extended().measured(values)
        return Measured(values, deviations.hypot(self.trajectory.lasting[0] * is_amount * values))

    def statistics(self, sizes: Sizes, period: int | None) -> dict[str, Interval]:
        """See `Result.emitted`."""
        names = list(self.view.statistic_units())
        measure = self.view.statistics(self.view.size_range(sizes), names)
        is_amount = torch.tensor([name in _AMOUNTS for name in names])
        values = measure(self._durations(period) @ self.rates)
        return intervals(names, self._measured(values, is_amount))

    def totals(self, period: int | None) -> dict[str, Interval]:
        """See `Result.emission_totals`."""
        volume = self.trajectory.setting.physics.volume
        if volume is None:
            raise InputError("totals need the volume of the room; give model.volume, in m3.")
        factors = {"number": volume * CUBIC_CENTIMETRES_A_M3, "mass": volume}
        measure = self.view.statistics(self.view.measured, list(factors))
        amounts = measure(self._durations(period) @ self.rates)
        minutes = self._filled() @ self._durations(period) / 60
        return {
            name + suffix: interval.times(factors[name])
            for suffix, values in (("", amounts), (" per minute", amounts / minutes[:, None]))
            for name, interval in intervals(list(factors), self._measured(values)).items()
        }

    def spectrum(self, weight: str, period: int | None) -> Spectrum:
        """See `Result.emission_spectrum`."""
        volumes = self.view.curve_sizes()
        curves = self._durations(period) @ self.rates @ self.view.curve_matrix(volumes, weight)
        values, deviations = self._measured(curves.clamp(min=0))
        return Spectrum(self.view.size_of(volumes), values, *factor_band(values, deviations))

    def history(self) -> Curve:
        """See `Result.emission_history`."""
        values, deviations = self._measured(self._numbers())
        return Curve(self.spans.mean(1), values, *factor_band(values, deviations))


@torch.no_grad()
@threads(pay=False)
def mass_balance(answers: Answers) -> MassBalance:
    """See `Result.mass_balance`."""
    fitted, view = answers.required_trajectory(), answers.view
    if "mass" not in view.statistic_units():
        raise InputError("a mass balance needs concentrations and a density, as model=chamber has.")
    trajectory = fitted.extended()
    breakpoints, unknowns = trajectory.dynamics.breakpoints, trajectory.unknowns
    steps = torch.arange(_PARTS_A_STEP, dtype=breakpoints.dtype) / _PARTS_A_STEP
    times = torch.cat(
        [
            torch.lerp(breakpoints[:-1, None], breakpoints[1:, None], steps).flatten(),
            breakpoints[-1:],
        ]
    )
    # The rates may jump at a mark, so each step takes those of its middle.
    right_side = RightSide(
        unknowns, trajectory.dynamics.right_side.terms, (times[1:] + times[:-1]) / 2
    )
    weights, x = view.mass_weights(), nudged(trajectory.run.x)
    moved = trajectory.moved(trajectory.densities(times), trajectory.tangents(times))
    moved *= ChannelGains(unknowns).factors(x, unknowns.mesh.sizes)[:, None]
    parts = []
    for points, densities in zip(
        x.split(_POINTS_AT_ONCE), moved.split(_POINTS_AT_ONCE), strict=True
    ):
        sinks = right_side.sinks(points)
        rates = (0.0 if sinks is None else sinks) - right_side.noise_rates(points)
        parts.append((rates * (densities[:, 1:] + densities[:, :-1]) / 2) @ weights * times.diff())
    airborne, lost = moved @ weights, torch.nn.functional.pad(torch.cat(parts).cumsum(1), (1, 0))

    def curve(masses: Tensor) -> Curve:
        values, (down, up) = trajectory.measured(masses)
        return Curve(
            times, values, (values - BAND_QUANTILE * down).clamp(min=0), values + BAND_QUANTILE * up
        )

    return MassBalance(curve(airborne), curve(lost), curve(airborne + lost))
