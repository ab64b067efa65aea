"""What can be asked of an aerosol, beyond its spectra: losses, growth and emissions."""

import math
from functools import cached_property

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.results.answers import Curve, Interval, Sizes
from coagfrag_torch.inverse.results.cross_checks import CrossCheck, cross_checks
from coagfrag_torch.inverse.results.distributions import Spectrum
from coagfrag_torch.inverse.results.emissions import Emissions
from coagfrag_torch.inverse.results.rates import HOUR, AerosolRates
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.witness.aerosols import stretch_name
from coagfrag_torch.inverse.witness.experiment import ScannedExperiment


class AerosolResult(SpectraResult):
    """From a `Chamber`, or any process whose particles may be lost, grow or be emitted."""

    @cached_property
    def _rates(self) -> AerosolRates:
        return AerosolRates(self.answers)

    def total_loss_rate(self, stretch: int | None = None) -> Interval | None:
        """The loss rate of a typical particle in 1/s. `stretch` is as for `loss_rate`."""
        return self._rates.typical_loss(stretch) if self.answers.trajectory else None

    def loss_rate(self, stretch: int | None = None) -> Curve | None:
        """The rate of loss in 1/s against diameter, without coagulation; its mean over the record.

        None if the process removes no particles.

        Args:
            stretch: for the mean over one of the times between `changes` alone, counted from 0.
        """
        return self._rates.loss_by_size(stretch) if self.answers.trajectory else None

    def loss_history(self) -> Curve | None:
        """A typical particle's rate of loss in 1/s against time; None unless that changes."""
        return self._rates.loss_in_time() if self.answers.trajectory else None

    @property
    def changes(self) -> list[float]:
        """When the losses stepped, from the origin."""
        extras = self.trajectory.setting.physics.extra_losses if self.trajectory else ()
        return [t for t, _ in extras[1:]]

    def clean_air_delivery_rate(self, stretch: int | None = None) -> Curve:
        """The loss beyond the natural decay, times the room's volume, in m^3/h against diameter.

        The natural decay is that of the slowest of the times between `changes`.

        Args:
            stretch: one of those times, counted from 0; by default that with the fastest loss.
        """
        return self._rates.delivery_rates(stretch)[0]

    def total_clean_air_delivery_rate(self, stretch: int | None = None) -> Interval:
        """`clean_air_delivery_rate` for all particles in the air when the stretch began."""
        return self._rates.delivery_rates(stretch)[1]

    def growth_history(self) -> Curve:
        """The growth of a typical particle's diameter in nm/h against time, without coagulation."""
        return self._rates.growth_history()

    @property
    def emission_periods(self) -> list[tuple[float, float]]:
        """When a source was on, from the origin."""
        emissions = self.trajectory.setting.physics.emission_knots if self.trajectory else []
        return [(knots[0], knots[-1]) for knots in emissions]

    @cached_property
    def _emissions(self) -> Emissions:
        return Emissions.of(self.answers)

    def emitted(self, sizes: Sizes = "measured", period: int | None = None) -> dict[str, Interval]:
        """As `statistics`, of all that was emitted into each cm^3.

        It is corrected for the coagulation and the losses during the emission.

        Args:
            sizes: as for `statistics`.
            period: one of `emission_periods`, counted from 0; by default all.
        """
        return self._emissions.statistics(sizes, period)

    def emission_totals(self, period: int | None = None) -> dict[str, Interval]:
        """The `number` of particles and the `mass` in ug that entered the whole room.

        "number per minute" and "mass per minute" are those totals over the length of the period.
        """
        return self._emissions.totals(period)

    def emission_spectrum(self, weight: str = "number", period: int | None = None) -> Spectrum:
        """What `emitted` sums up for a `period`, against size. `weight` is as in `spectrum_at`."""
        return self._emissions.spectrum(weight, period)

    def emission_history(self) -> Curve:
        """The number that enters each cm^3 in a second, against the time from the origin."""
        return self._emissions.history()

    def _emitted(self, quantity: str) -> Interval | None:
        return self.emitted().get(quantity) if self.emission_periods else None

    def mass_yield(self) -> Interval:
        """The mass that was gained, corrected for losses, over the precursor that `reacted`."""
        reacted = getattr(self.answers.required_trajectory().setting.process, "reacted", None)
        if reacted is None:
            raise InputError("a yield needs the precursor used up; give model.reacted, in ug/m3.")
        return self._budget.mass_gained().times(1 / reacted)

    @cached_property
    def cross_checks(self) -> dict[str, CrossCheck]:
        """The main `quotes` that both the fit and the simple method give, by identifier."""
        return cross_checks(self.quotes)

    def _fitted_quotes(self, experiment: ScannedExperiment) -> dict[str, Interval]:
        answers = super()._fitted_quotes(experiment)
        if "mass" not in answers:
            return answers
        answers |= self._quoted_losses(experiment) | self._quoted_emissions(experiment)
        if experiment.reacted or experiment.episodes:
            corrected = self.mass_balance().corrected
            answers["corrected mass"] = Interval(*(float(x[-1]) for x in corrected[1:]))
        if experiment.reacted:
            answers["yield"] = self._budget.mass_gained().times(1 / experiment.reacted)
        if experiment.episodes:
            answers["growth rate"] = self._rates.mean_growth()
        return answers

    def _quoted_losses(self, experiment: ScannedExperiment) -> dict[str, Interval]:
        natural = self._rates.physics.natural_stretch
        if not (loss := self.total_loss_rate(natural if self.changes else None)):
            return {}
        answers = {
            "loss rate": loss.times(HOUR),
            "loss flow": loss.times(HOUR * (experiment.volume or 0)),
        }
        for stretch, start in enumerate([-math.inf, *self.changes] if self.changes else ()):
            if rate := self.total_loss_rate(stretch):
                answers[stretch_name("loss rate", experiment, start)] = rate.times(HOUR)
            if experiment.volume and len(self.changes) > 1 and stretch != natural:
                name = stretch_name("clean air delivery rate", experiment, start)
                answers[name] = self.total_clean_air_delivery_rate(stretch)
        if experiment.volume and self.changes:
            answers["clean air delivery rate"] = self.total_clean_air_delivery_rate()
        return answers

    def _quoted_emissions(self, experiment: ScannedExperiment) -> dict[str, Interval]:
        if not self.emission_periods:
            return {}
        answers = {f"emitted {name}": interval for name, interval in self.emitted().items()}
        if experiment.volume:
            answers |= {f"total {name}": x for name, x in self.emission_totals().items()}
            answers["emission rate"] = answers["total number per minute"].times(1 / 60)
        return answers
