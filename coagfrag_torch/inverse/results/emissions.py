"""What a source emitted."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, require_count
from coagfrag_torch.inverse.results.answers import Answers, Curve, Interval, Sizes, intervals
from coagfrag_torch.inverse.results.distributions import PM_CUTS, SizeView, Spectrum
from coagfrag_torch.inverse.spaces.logarithmic import factor_band
from coagfrag_torch.inverse.trajectory.equation import RightSide
from coagfrag_torch.inverse.trajectory.gains import ChannelGains
from coagfrag_torch.inverse.trajectory.measured import Measured, widened
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.inverse.trajectory.unknowns import nudged
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.threads import threads

CUBIC_CENTIMETRES_A_M3 = 1e6
_FULLY_ON = 0.9  # of the typical rate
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

    def _numbers(self) -> Tensor:
        """[1 + unknown, interval]: the measured particles that are added in a second."""
        return self.view.statistics(self.view.measured, ["number"])(self.rates)[..., 0]

    def _filled(self) -> Tensor:
        """[1 + unknown, interval]: the share of each interval in which the source was on.

        It was switched somewhere within the first and the last intervals, so those look weaker.
        """
        parts, counts = [], self.periods.bincount().tolist()
        for numbers, lasts in zip(
            self._numbers().split(counts, dim=1), self._durations(None).split(counts), strict=True
        ):
            typical = numbers[0] ** 2 @ lasts / (numbers[0] @ lasts)
            first, last = (numbers[0] >= _FULLY_ON * typical).nonzero()[[0, -1], 0].tolist()
            inner = slice(first, last + 1)
            usual = numbers[:, inner] @ lasts[inner] / lasts[inner].sum()
            shares = (numbers / usual[:, None]).clamp(max=1)
            shares[:, inner] = 1.0
            parts.append(shares)
        return torch.cat(parts, dim=1)

    def _measured(self, values: Tensor, is_amount: Tensor | float = 1.0) -> Measured:
        """Amounts are as this sizer counts them, unless the fit is one that allowed for drift."""
        values, deviations = self.trajectory.extended().measured(values)
        drift = self.trajectory.setting.accounting.sizer_error(self.trajectory.lasting[0])
        return Measured(values, deviations.hypot(drift * is_amount * values))

    def _amounts(self, values: Tensor, names: Sequence[str], period: int | None) -> Measured:
        """What no term explains while a source was on could have been emitted, or not."""
        values, deviations = self._measured(values, torch.tensor([x in _AMOUNTS for x in names]))
        each = self.periods.bincount(self._durations(period) * self._numbers()[0])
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
        minutes = self._filled() @ self._durations(period) / 60
        return {
            name + suffix: interval.times(factors[name])
            for suffix, values in (("", amounts), (" per minute", amounts / minutes[:, None]))
            for name, interval in intervals(
                list(factors), self._amounts(values, list(factors), period)
            ).items()
        }

    def spectrum(self, weight: str, period: int | None) -> Spectrum:
        """See `AerosolResult.emission_spectrum`."""
        volumes = self.view.curve_sizes()
        curves = self._durations(period) @ self.rates @ self.view.curve_matrix(volumes, weight)
        values, deviations = self._measured(curves.clamp(min=0))
        return Spectrum(self.view.size_of(volumes), values, *factor_band(values, deviations))

    def history(self) -> Curve:
        """See `AerosolResult.emission_history`."""
        values, deviations = self._measured(self._numbers())
        return Curve(self.spans.mean(1), values, *factor_band(values, deviations))
