"""What a source emitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, require_count
from coagfrag_torch.inverse.results.answers import Answers, Curve, Interval, Sizes, intervals
from coagfrag_torch.inverse.results.distributions import PM_CUTS, SizeView, Spectrum
from coagfrag_torch.inverse.spaces.logarithmic import factor_band
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.inverse.trajectory.equation import RightSide
from coagfrag_torch.inverse.trajectory.gains import ChannelGains
from coagfrag_torch.inverse.trajectory.measured import Measured, widened
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.inverse.trajectory.unknowns import nudged
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.threads import threads

CUBIC_CENTIMETRES_A_M3 = 1e6
_SWITCHING = 0.25  # of the outer intervals: the standard deviation of a time that was found
_AMOUNTS = ("number", "surface", "volume", "mass", *PM_CUTS)


@dataclass(frozen=True, eq=False)
class Emissions:
    """Attributes:
    spans: [interval, 2], the times within which the source is steady.
    periods: [interval], the emission that each belongs to.
    rates: [1 + unknown, interval, node], the density that is added in a second, at `nudged` x.
    unexplained: [period, (number, volume)], what no term explains within it, over what it emits.
    """

    trajectory: Trajectory
    view: SizeView
    spans: Tensor
    periods: Tensor
    rates: Tensor
    unexplained: Tensor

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
        flows, ends = answers.flows, torch.stack([times[[0, -1]] for times in knots])

        def within_periods(line: str) -> Tensor:
            added = flows.added.get(line, torch.zeros_like(flows.airborne))[0]
            return interpolate(flows.times, added.T, ends.flatten()).view(2, -1, 2).diff()[..., 0].T

        unexplained = within_periods("unexplained") / within_periods("emitted")
        unexplained = unexplained.nan_to_num(0.0, 0.0, 0.0)
        return Emissions(trajectory, answers.view, spans, periods, rates, unexplained)

    def _durations(self, period: int | None) -> Tensor:
        """[interval]; zero outside the chosen period."""
        durations = self.spans.diff()[:, 0]
        if period is None:
            return durations
        require_count("period", period, 0, int(self.periods[-1]))
        return durations * (self.periods == period)

    @cached_property
    def _numbers(self) -> Tensor:
        """[1 + unknown, interval]: the measured particles that are added in a second."""
        return self.rates @ self.view.budget_weights()[:, 0]

    def _measured(self, values: Tensor, is_amount: Tensor | float = 1.0) -> Measured:
        """Amounts are as this sizer counts them, unless the fit is one that allowed for drift."""
        values, deviations = self.trajectory.extended().measured(values)
        drift = self.trajectory.setting.accounting.sizer_error(self.trajectory.lasting[0])
        return Measured(values, deviations.hypot(drift * is_amount * values))

    def _amounts(self, values: Tensor, names: Sequence[str], period: int | None) -> Measured:
        """What no term explains while a source was on could have been emitted, or not."""
        values, deviations = self._measured(values, torch.tensor([x in _AMOUNTS for x in names]))
        each = self.periods.bincount(self._durations(period) * self._numbers[0])
        number, volume = each @ self.unexplained / each.sum()
        shares = [(number if x == "number" else volume) * (x in _AMOUNTS) for x in names]
        return widened(Measured(values, deviations), values * torch.stack(shares))

    def statistics(self, sizes: Sizes, period: int | None) -> dict[str, Interval]:
        """See `AerosolResult.emitted`."""
        names = list(self.view.statistic_units())
        measure = self.view.statistics(self.view.size_range(sizes), names)
        values = measure(self._durations(period) @ self.rates)
        return intervals(names, self._amounts(values, names, period))

    def totals(self, period: int | None) -> dict[str, Interval]:
        """See `AerosolResult.emission_totals`."""
        volume = self.trajectory.setting.physics.volume
        if volume is None:
            raise InputError("totals need the volume of the room; give model.volume, in m3.")
        factors = {"number": volume * CUBIC_CENTIMETRES_A_M3, "mass": volume}
        measure = self.view.statistics(self.view.measured, list(factors))
        amounts = measure(self._durations(period) @ self.rates)
        minutes = float(self._durations(period).sum()) / 60
        totals = intervals(list(factors), self._amounts(amounts, list(factors), period))
        totals = {name: total.times(factors[name]) for name, total in totals.items()}
        doubt = self._doubt_of_duration(period)
        rates = {
            f"{name} per minute": x.times(1 / minutes).widened(doubt) for name, x in totals.items()
        }
        return totals | rates

    def _doubt_of_duration(self, period: int | None) -> float:
        """Relative. The ends of a period that was found are known to a part of an interval."""
        fields = self.trajectory.setting.physics.fields
        durations, found = (
            self._durations(period),
            {x.knots for x in fields if x.loose == (1, 1) and x.amplitude.unseen},
        )
        variance = 0.0
        for index, knots in enumerate(self.trajectory.setting.physics.emission_knots):
            if knots in found and period in (None, index):
                variance += (knots[1] - knots[0]) ** 2 + (knots[-1] - knots[-2]) ** 2
        return BAND_QUANTILE * _SWITCHING * variance**0.5 / float(durations.sum())

    def spectrum(self, weight: str, period: int | None) -> Spectrum:
        """See `AerosolResult.emission_spectrum`."""
        volumes = self.view.curve_sizes()
        curves = self._durations(period) @ self.rates @ self.view.curve_matrix(volumes, weight)
        values, deviations = self._measured(curves.clamp(min=0))
        return Spectrum(self.view.size_of(volumes), values, *factor_band(values, deviations))

    def history(self) -> Curve:
        """See `AerosolResult.emission_history`."""
        values, deviations = self._measured(self._numbers)
        return Curve(self.spans.mean(1), values, *factor_band(values, deviations))
