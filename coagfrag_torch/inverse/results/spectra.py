"""The result of a fit on a logarithmic grid: spectra at any moment, and the field's numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, collected_notices, require_positive
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor
from coagfrag_torch.forward.solver import Evolution, evolve
from coagfrag_torch.inverse.inference.identifiability import FIXED
from coagfrag_torch.inverse.inference.prediction import worst_block
from coagfrag_torch.inverse.results.answers import (
    Answers,
    Arrival,
    Curve,
    Interval,
    Sizes,
    Times,
    intervals,
)
from coagfrag_torch.inverse.results.budget import Budget, MassBalance
from coagfrag_torch.inverse.results.cross_checks import witnessed
from coagfrag_torch.inverse.results.distributions import SizeView, Spectrum, is_percentile, level_of
from coagfrag_torch.inverse.results.result import MOMENTS, Result
from coagfrag_torch.inverse.results.stand_ins import RegressedSizes, on_the_trend
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace, factor_band
from coagfrag_torch.inverse.trajectory.forecast import evolution
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
from coagfrag_torch.inverse.witness.experiment import ScannedExperiment
from coagfrag_torch.inverse.witness.powders import PERCENTILES, size_unit_of
from coagfrag_torch.inverse.witness.quotes import Question, Quote, judged, without_a_fit
from coagfrag_torch.inverse.witness.table import questions_of
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.stencils import interpolate, interpolate_density


class SpectraResult(Result):
    """What can be asked of any spectra. Every interval rests on `trajectory`.

    A fit gives an `AerosolResult` or a `PowderResult`, which add their own answers.
    """

    @property
    def _valid_trajectory(self) -> Trajectory | None:
        """A result that is given another model no longer follows its trajectory."""
        if self.trajectory is None or (
            self.model is not self.trajectory.model and self.model != self.trajectory.model
        ):
            return None
        return self.trajectory

    def refit_from(self, t: float) -> Self:
        """A new fit to the same data, whose trajectory begins at the moment `t` before the origin.

        Its spectra and statistics, from `t` on, all come from that one trajectory.
        """
        if not (is_plain_number(t) and -math.inf < t < 0):
            raise InputError(f"t is {t!r}; give a negative time, before the origin.")
        earlier = self.answers.required_trajectory().from_earlier(float(t))
        return replace(self, model=earlier.model, trajectory=earlier)

    @cached_property
    def band(self) -> Tensor | None:
        """Lower and upper ends [2, node] of the pointwise 90 % band of f0."""
        if not (self.converged.any() and (trajectory := self._valid_trajectory)):
            return super().band
        return factor_band(self.initial_density, self.initial_density * trajectory.origin_spread)

    @cached_property
    def moments(self) -> dict[str, Interval]:
        """Total "number", total "mass" and "mean_size" of f0: `statistics(0, "all")` in v."""
        if not (self.converged.any() and self._valid_trajectory):
            return super().moments
        return intervals(MOMENTS, self.answers.moments())

    @cached_property
    def answers(self) -> Answers:
        """What the methods for spectra rest on; it takes many times at once."""
        if not self.converged.any():
            self.raise_for_status()
        assert isinstance(self.space, LogSpace)
        assert self.band is not None
        setting = self.trajectory.setting if self.trajectory else None
        stored = self.model.parameters.get("density") if self.model else None
        relative = bool(setting and setting.summary.is_relative)
        view = SizeView.of(
            self.space.grid,
            self.observations,
            self.spectra,
            relative,
            setting.particle_density if setting else float(stored) if stored else None,
            relative and bool(setting and setting.conventions.keeps_mass),
        )
        initial, data = torch.cat([self.initial_density[None], self.band]), self.observations
        return Answers(
            view,
            self._valid_trajectory,
            self.density,
            initial,
            data.horizon,
            data.sensors[0].weight,
        )

    @property
    def model_gap(self) -> float | None:
        """How far the random errors take the result from `model`; None without a trajectory.

        It is the relative L2 distance of the two spectra, at the sample where that is largest.
        """
        return self.trajectory.model_gap if self.trajectory else None

    @cached_property
    def spectrum(self) -> Spectrum:
        """f0 as a sizer would show it: `spectrum_at` the origin, by number."""
        return self.spectrum_at(0.0)

    def spectrum_at(self, t: float, weight: str = "number", *, as_seen: bool = True) -> Spectrum:
        """The distribution at any moment, with its 90 % band.

        Args:
            t: counts from the origin. A moment before it is answered by `refit_from(t)`.
            weight: "number" gives dN/dlog10Dp, and "volume" gives dV/dlog10Dp.
            as_seen: what this sizer would have read, with its gains and its detection limit.
                The band is then that of one sample.
        """
        return self.answers.spectra([t], weight, as_seen=as_seen)[0]

    def statistics(
        self, t: float = 0.0, sizes: Sequence[float | None] | str = "measured"
    ) -> dict[str, Interval]:
        """The field's quantities, each as (value, lower, upper).

        They are `number` (1/cm3), `surface` (um2/cm3), `volume` (um3/cm3), `mass` (ug/m3), `gmd`
        (nm), `gsd`, the `sauter` mean (nm), for chains `mn`, `mw` and `dispersity`, and by volume
        `d10`, `d50` and `d90` (nm). Fractions give no totals, and `mass` needs a density, as do
        `pm1`, `pm2.5` and `pm10` (ug/m3). The percentiles of fractions count all that lies below
        the measured sizes.

        Args:
            t: counts from the origin.
            sizes: "measured", "all", or diameters (from, to) in nm, with None for an open end.
                Whatever lies outside the measured sizes is an extrapolation.
        """
        statistics = self.statistics_at([t], sizes)[0]
        self.answers.report_extrapolated(statistics)
        return statistics

    def statistics_at(
        self, times: Times, sizes: Sizes = "measured", names: Sequence[str] | None = None
    ) -> list[dict[str, Interval]]:
        """`statistics` for many times at once.

        Args:
            times: from the origin.
            sizes: as for `statistics`.
            names: of the statistics, which may be any percentiles; by default the usual ones.
        """
        rows = self.answers.statistics(times, sizes, names)
        if sizes != "measured":
            return rows
        return [
            {
                name: self._quoted_size(name, float(t), x) if is_percentile(name) else x
                for name, x in row.items()
            }
            for t, row in zip(times, rows, strict=True)
        ]

    def _quoted_size(self, name: str, t: float, fit: Interval) -> Interval:
        """A percentile. Beyond the samples, a simple method may be quoted in place of the `fit`."""
        if regression := RegressedSizes.in_fields(self.fields):
            return regression.quote(Question(name, ""), level_of(name), t, fit).interval
        experiment = self._experiment
        if (
            experiment
            and experiment.is_powder
            and t > experiment.times[-1]
            and self._forecast_is_disputed
        ):
            return on_the_trend(experiment.scans, level_of(name), t, fit)
        return fit

    @property
    def _forecast_is_disputed(self) -> bool:
        quote = self.quotes.get("forecast d50")
        return quote is not None and quote.verdict == "disputed"

    def percentile(self, name: str, t: float = 0.0) -> Interval:
        """Any percentile by volume, in nm.

        Args:
            name: such as "d50" or "p80".
            t: counts from the origin.
        """
        level_of(name)
        statistics = self.statistics_at([t], names=[name])[0]
        self.answers.report_extrapolated(statistics)
        return statistics[name]

    def passing(self, t: float = 0.0) -> Curve:
        """The share of the volume below each size, with its band, at the time `t`."""
        return self.answers.passing([t])[0]

    def modes(self, t: float = 0.0) -> list[dict[str, Interval]]:
        """The `statistics` of each mode within the measured sizes, at the time `t`.

        Modes are parted at the valleys between them, in the data's own weighting.
        """
        return self.answers.modes(t)

    def time_to(self, name: str, size: float) -> Arrival:
        """When a percentile first reaches a size, from the origin.

        A time is infinite if that is not within the time that was `searched`.

        Args:
            name: "gmd", or any percentile, such as "d50" or "p80".
            size: in nm.
        """
        require_positive(name, size)
        stable = self.model.parameters.get("stable_size", 0.0) if self.model else 0.0

        def sizes_at(times: Tensor) -> list[Interval]:
            return [row[name] for row in self.statistics_at(times, names=[name])]

        return self.answers.time_to(name, size, float(stable), sizes_at)

    @cached_property
    def _experiment(self) -> ScannedExperiment | None:
        if self.spectra is None:
            return None
        process = self.process or (self.trajectory.setting.process if self.trajectory else None)
        scans = self.spectra.scans(self.fields["used"])
        experiment = ScannedExperiment.of(process, scans, self.observations.context)
        if not self.trajectory:
            return experiment
        setting = self.trajectory.setting
        return replace(experiment, density=setting.particle_density, volume=setting.physics.volume)

    @cached_property
    def quotes(self) -> dict[str, Quote]:
        """The numbers to quote by name, each checked against a simple method that needs no fit.

        If the fit did not converge, they are the simple methods' own. Empty unless the data were
        `Spectra`.
        """
        if not (experiment := self._experiment):
            return {}
        questions, trajectory = questions_of(experiment), self._valid_trajectory
        if not (trajectory and self.converged.any()):
            return without_a_fit(questions, experiment.scans)
        with collected_notices(repeat=False):
            answers = self._fitted_quotes(experiment) | self._fitted_percentiles(questions)
            quotes = witnessed(questions, answers, experiment.scans, trajectory)
            return quotes | self._predicted_quotes() | self._quoted_rates(experiment)

    def _fitted_percentiles(self, questions: Mapping[str, Question]) -> dict[str, Interval]:
        wanted = {name: x.percentile for name, x in questions.items() if x.percentile}
        times = sorted({t for _, t in wanted.values()})
        rows = self.answers.statistics(times, names=list(PERCENTILES)) if times else []
        return {name: rows[times.index(t)][percentile] for name, (percentile, t) in wanted.items()}

    def _predicted_quotes(self) -> dict[str, Quote]:
        """Of a calibration's prediction: the product, at the last time that all runs reached."""
        if not (regression := RegressedSizes.in_fields(self.fields)):
            return {}
        t, unit, quotes = float(regression.times[-1]), size_unit_of(self.spectra), {}
        for name, fit in self.answers.statistics([t], names=list(PERCENTILES))[0].items():
            question = Question(f"{name.upper()} after {t:.4g} s", unit)
            quotes[f"final {name}"] = regression.quote(question, PERCENTILES[name], t, fit)
        return quotes

    def _quoted_rates(self, experiment: ScannedExperiment) -> dict[str, Quote]:
        """A mill or a tank is run for its rates too. No short method gives them."""
        quotes = {}
        for name, fit in self.parameters.items() if experiment.is_powder else ():
            question = Question(name, self.rates[name].unit, is_headline=False)
            if self.rates[name].verdict == FIXED and (quote := judged(question, fit, None)):
                quotes[name] = quote
        return quotes

    def _fitted_quotes(self, experiment: ScannedExperiment) -> dict[str, Interval]:
        """The fit's answers, by the names of the `quotes`."""
        return {} if experiment.is_powder else self.answers.statistics([0.0])[0]

    @cached_property
    def _budget(self) -> Budget:
        return Budget(self.answers)

    def mass_balance(self) -> MassBalance:
        """The mass in the air, the mass lost so far, and their sum, against time."""
        return self._budget.mass_balance()

    def budget(self, quantity: str = "mass") -> dict[str, Interval]:
        """Where the particles came from and went, over the record and the measured sizes.

        `lost` counts against, and all other lines towards: they lead from `initial` to `final`.

        Args:
            quantity: "mass" in ug/m^3, or "number" per cm^3.
        """
        return self._budget.lines(quantity, self._emitted(quantity))

    def _emitted(self, quantity: str) -> Interval | None:
        """The line of the budget for a source, if that is known by itself."""
        return None

    @cached_property
    def prediction(self) -> dict[str, float] | None:
        """What the verdict on spectra rests on; None for other data.

        The record is cut into "parts", and each is predicted from the rest. The relative "error"
        and the share that the band "covered" are those of the worst part.
        """
        each = self.best.each
        if "predicted_error" not in each:
            return None
        return worst_block(each["predicted_error"][0], each["predicted_covered"][0])

    def forecast(
        self,
        times: Tensor | Sequence[float],
        sensors: Sequence[Sensor | str] = BOUNDARY,
        **options: Any,
    ) -> Evolution:
        if trajectory := self._valid_trajectory:
            return evolution(trajectory, times, sensors, **options)
        model = self._known_model()
        placed = [Sensor.named(x) if isinstance(x, str) else x for x in sensors]
        return evolve(
            replace(model, length=float(self.sizes[-1])),
            lambda v: interpolate_density(self.sizes, self.initial_density, v),
            times,
            sensors=[x.at_length(model.length) for x in placed],
            **options,
        )

    def _density(self, t: float, sizes: Tensor) -> Tensor:
        if not ((trajectory := self._valid_trajectory) and t >= 0):
            return super()._density(t, sizes)
        nodal = self.answers.view.smoothed(trajectory.densities(sizes.new_tensor([t]))[0])
        logs = sizes.clamp(min=1e-300).log()
        inside = (sizes >= self.sizes[0] * (1 - 1e-9)) & (sizes <= self.sizes[-1] * (1 + 1e-9))
        values = interpolate(self.sizes.log(), nodal * self.sizes, logs, 6) / logs.exp()
        return values.clamp(min=0).where(inside, 0.0)
