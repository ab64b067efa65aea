"""What a reconstruction returns, in the user's units."""

import html
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.door import shown
from coagfrag_torch.errors import InputError, SolverError, require_positive
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor
from coagfrag_torch.forward.solver import Evolution, evolve
from coagfrag_torch.inverse.answers import Answers, Arrival, Curve, Interval, Sizes
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.tuning import Choice
from coagfrag_torch.inverse.course.course import Course
from coagfrag_torch.inverse.course.forecast import evolution
from coagfrag_torch.inverse.distributions import Lens, Spectrum, level_of
from coagfrag_torch.inverse.emissions import Emissions, MassBalance, mass_balance
from coagfrag_torch.inverse.inference.identifiability import RateFinding
from coagfrag_torch.inverse.inference.prediction import worst_block
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.spaces.choice import space_with
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.inverse.spaces.space import Space
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.equation import SCALED_HORIZON, Model
from coagfrag_torch.model.stencils import interpolate, interpolate_density

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOMENTS = ("number", "mass", "mean_size")


def quantiles(values: Tensor, levels: Sequence[float]) -> Tensor:
    """Along the first axis, which may be longer than `torch.quantile` allows."""
    return torch.from_numpy(np.quantile(values.double().numpy(), levels, axis=0))


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The estimate of f0 from one stage, for one or many realizations.

    Realizations that did not converge are left out of every estimate. If none converged, asking
    for an estimate raises `SolverError`.

    Attributes:
        model: all that was fitted but the random errors.
            None if it held a callable and was stored.
        solver: the settings used, with every "auto" resolved.
        observations: the first realization, as it was inverted.
        sizes: even steps from 0 to L, or in log v over all sizes that matter.
        each: tensors with one row a realization; docs/api.md lists them.
        history: tensors with one row an iteration, for the first realization.
        fields: "modes" [mode, node] of the mean Carleman solution. Of the first realization's fit,
            the "predicted" series and "noise_deviation", each [sensor, time]; the rates'
            "correlations"; and from spectra, the "fitted_spectra" and which scans were "used".
        choices: the curves behind `basis.order=auto` and `epsilon=auto`.
        notices: the warnings that were given.
        carleman: for a refined result, the Carleman-Picard result, if there were boundary series.
        rates: for each unknown rate, its prior and whether the data determine it.
        rivals: the rates of other minima that fit as well.
        spectra: the scans that were given, if the data were spectra.
        pooled: the result of the agreeing replicates together. f0, its band, its moments and the
            rates then come from it, while `each` and `densities` keep one row a replicate.
        course: from a fit on a logarithmic grid, the posterior of the whole course in time.
    """

    model: Model | None
    solver: Solver
    observations: Observations
    sizes: Float[Tensor, " node"]
    each: Mapping[str, Tensor]
    history: Mapping[str, Tensor]
    fields: Mapping[str, Tensor]
    choices: Mapping[str, Choice] = field(default_factory=dict)
    notices: tuple[str, ...] = ()
    carleman: "Result | None" = None
    rates: Mapping[str, RateFinding] = field(default_factory=dict)
    rivals: tuple[Mapping[str, float], ...] = ()
    spectra: Spectra | None = None
    pooled: "Result | None" = None
    course: Course | None = None

    def __repr__(self) -> str:
        return f"Result({self.stage}, {self.status}, {len(self.converged)} realization(s))"

    def summary(self) -> str:
        """The verdict, the statistics and the rates, as text with units."""
        return shown("summaries", "result_summary", self)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def plot(self) -> "Figure":
        """A Matplotlib figure of f0 with its band."""
        return shown("gallery", "main_figure", self, None)

    def to_xarray(self, times: Sequence[float] | Tensor | None = None) -> Any:
        """A Dataset with units, over `time` and `diameter` (or `size`).

        Args:
            times: from the origin; by default the origin and the times of the fitted samples.
        """
        return shown("datasets", "result_dataset", self, times)

    @property
    def refined(self) -> bool:
        return "deviation" in self.each

    @property
    def stage(self) -> str:
        return "refined" if self.refined else "carleman"

    @property
    def logarithmic(self) -> bool:
        """Whether `sizes` are even in ln v."""
        return self.space.axis == "log"

    @cached_property
    def space(self) -> Space:
        """The space in which f0 was sought."""
        return space_with(self.sizes)

    @property
    def best(self) -> "Result":
        """The pooled result if there is one, else this one."""
        return self.pooled or self

    @cached_property
    def converged(self) -> Tensor:
        """[realization], true where the estimate can be used."""
        return self.each["status"] == Status.CONVERGED

    @cached_property
    def statuses(self) -> list[str]:
        labels = {int(status): status.label for status in Status}
        return [labels[code] for code in self.each["status"].tolist()]

    @cached_property
    def _commonest_failure(self) -> Status | None:
        failures = Counter(self.each["status"][~self.converged].tolist())
        return Status(failures.most_common(1)[0][0]) if failures else None

    @property
    def status(self) -> str:
        """One of "converged", "partly_converged", or the reason why no realization converged."""
        if self._commonest_failure is None:
            return Status.CONVERGED.label
        return "partly_converged" if self.converged.any() else self._commonest_failure.label

    def raise_for_status(self) -> None:
        """Raise `SolverError`, with the cause and a remedy, unless all realizations converged."""
        if self._commonest_failure is not None:
            failed, count = int((~self.converged).sum()), len(self.converged)
            share = f"in {failed} of {count} realizations, " if count > 1 else ""
            raise SolverError(f"{share}{self._commonest_failure.advice}.", self.status)

    def usable(self, name: str) -> Tensor:
        """The rows of `each[name]` whose realizations converged."""
        if not self.converged.any():
            self.raise_for_status()
        return self.each[name][self.converged]

    @cached_property
    def densities(self) -> Float[Tensor, "realization node"]:
        """f0 of each converged realization."""
        return self.usable("density")

    @cached_property
    def initial_density(self) -> Float[Tensor, " node"]:
        """f0 at `sizes`; the mean, if there are many realizations."""
        return self.best.densities.mean(0)

    def ends(self, values: Tensor, deviations: Tensor) -> Tensor:
        """[2, ...]: the 90 % intervals of `values` with these standard `deviations`."""
        return self.space.ends(values, deviations)

    def _band(self, values: Tensor, deviations: Tensor | None) -> Tensor | None:
        if deviations is not None:
            return self.ends(values, deviations).mean(1)
        return quantiles(values, (0.05, 0.95)) if len(values) > 1 else None

    @cached_property
    def band(self) -> Tensor | None:
        """Lower and upper ends [2, node].

        Refined: the pointwise 90 % band, averaged over realizations. The Carleman stage has no
        such band. It gives the 5 to 95 % range of its realizations, which shows the noise but not
        the bias, and None for a single one.
        """
        if self.refined:
            return self._band(self.best.densities, self.best.usable("deviation"))
        return self._band(self.densities, None)

    @property
    def lower(self) -> Tensor | None:
        return None if self.band is None else self.band[0]

    @property
    def upper(self) -> Tensor | None:
        return None if self.band is None else self.band[1]

    @property
    def _valid_course(self) -> Course | None:
        """A result that is given another model no longer follows its course."""
        if self.course is None or (
            self.model is not self.course.model and self.model != self.course.model
        ):
            return None
        return self.course

    @cached_property
    def answers(self) -> Answers:
        """What the methods for spectra rest on; it takes many times at once."""
        if not self.converged.any():
            self.raise_for_status()
        if not (isinstance(self.space, LogSpace) and self.band is not None and self.refined):
            raise InputError(
                "only a result on a logarithmic grid has spectra and their statistics; use `band`, "
                "`moments` and `density`."
            )
        setting = self.course.setting if self.course else None
        stored = self.model.parameters.get("density") if self.model else None
        relative = bool(setting and setting.outline.is_relative)
        lens = Lens.of(
            self.space.grid,
            self.observations,
            self.spectra,
            relative,
            setting.particle_density if setting else float(stored) if stored else None,
            relative and bool(setting and setting.conventions.keeps_mass),
        )
        initial, data = torch.cat([self.initial_density[None], self.band]), self.observations
        return Answers(
            lens, self._valid_course, self.density, initial, data.horizon, data.sensors[0].weight
        )

    @property
    def model_gap(self) -> float | None:
        """How far the random errors take the result from `model`; None without a course.

        It is the relative L2 distance of the two spectra, at the sample where that is largest.
        """
        return self.course.model_gap if self.course else None

    @cached_property
    def spectrum(self) -> Spectrum:
        """f0 as a sizer would show it: `spectrum_at` the origin, by number."""
        return self.spectrum_at(0.0)

    def spectrum_at(self, t: float, weight: str = "number", *, as_seen: bool = True) -> Spectrum:
        """The distribution at any moment, with its 90 % band.

        Args:
            t: counts from the origin. A moment before the origin takes a new fit.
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
        (nm), `gsd`, and by volume `d10`, `d50` and `d90` (nm). Fractions give no totals, and `mass`
        needs a density. The percentiles of fractions count all that lies below the measured sizes.

        Args:
            t: counts from the origin.
            sizes: "measured", "all", or diameters (from, to) in nm, with None for an open end.
                Whatever lies outside the measured sizes is an extrapolation.
        """
        statistics = self.answers.statistics([t], sizes)[0]
        self.answers.report_extrapolated(statistics)
        return statistics

    def percentile(self, name: str, t: float = 0.0) -> Interval:
        """Any percentile by volume, in nm.

        Args:
            name: such as "d50" or "p80".
            t: counts from the origin.
        """
        level_of(name)
        statistics = self.answers.statistics([t], names=[name])[0]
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
        return self.answers.time_to(name, size, float(stable))

    @cached_property
    def _losses(self) -> tuple[Curve | None, Curve | None, Interval | None]:
        return self.answers.losses() or (None, None, None)

    def total_loss_rate(self) -> Interval | None:
        """That of a typical particle in 1/s, without coagulation; its mean over the record."""
        return self._losses[2]

    def loss_rate(self) -> Curve | None:
        """The rate of loss in 1/s against diameter, without coagulation; its mean over the record.

        None if the process removes no particles.
        """
        return self._losses[0]

    def loss_history(self) -> Curve | None:
        """A typical particle's rate of loss in 1/s against time; None unless that wanders."""
        return self._losses[1]

    @property
    def emission_periods(self) -> list[tuple[float, float]]:
        """When a source was on, from the origin."""
        emissions = self.course.setting.physics.emission_knots if self.course else []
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

        "number per minute" and "mass per minute" are their means while the source was on.
        """
        return self._emissions.totals(period)

    def emission_spectrum(self, weight: str = "number", period: int | None = None) -> Spectrum:
        """What `emitted` sums up, against size. `weight` is as for `spectrum_at`."""
        return self._emissions.spectrum(weight, period)

    def emission_history(self) -> Curve:
        """The number that enters each cm^3 in a second, against the time from the origin."""
        return self._emissions.history()

    def mass_balance(self) -> MassBalance:
        """The mass in the air, the mass lost so far, and their sum, against time."""
        return mass_balance(self.answers)

    @cached_property
    def moments(self) -> dict[str, Interval]:
        """Total "number", total "mass" and "mean_size" of f0, with intervals like `band`."""
        if self.refined:
            values, deviations = self.best.usable("moments").unbind(-1)
            band = self._band(values, deviations)
        else:
            band = self._band(self.space.moments(self.densities)[..., 0], None)
            values = self.space.moments(self.best.densities)[..., 0]
        ends = [(None, None)] * len(MOMENTS) if band is None else band.T.tolist()
        rows = zip(MOMENTS, values.mean(0).tolist(), ends, strict=True)
        return {name: Interval(value, lower, upper) for name, value, (lower, upper) in rows}

    @cached_property
    def parameters(self) -> dict[str, Interval]:
        """Each unknown rate with its 90 % interval; medians, if there are many realizations."""
        if not self.rates:
            return {}
        rows = quantiles(self.best.usable("parameters"), [0.5])[0].tolist()
        return {name: Interval(*row) for name, row in zip(self.rates, rows, strict=True)}

    @property
    def log_evidence(self) -> float | None:
        """The log probability density of the data under this model. Higher is better."""
        if "log_evidence" not in self.each:
            return None
        return float(quantiles(self.best.usable("log_evidence"), [0.5]))

    @cached_property
    def explains_data(self) -> bool | None:
        """Whether the model fits most realizations well enough to trust f0; None without a fit."""
        if not self.refined:
            return None
        each = self.best.each
        finished = each["status"] != Status.REFINEMENT_DIVERGED
        return bool(finished.any() and each["explains"][finished].double().mean() > 0.5)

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
        """Run the model forward from `initial_density`, to any times and to any sizes.

        Args:
            times: from the origin on.
            sensors: what `series` holds.
            options: those of `evolve`. A fitted `course` has its own grid, and heeds `tolerance`.
        """
        if course := self._valid_course:
            return evolution(course, times, sensors, **options)
        if self.model is None:
            raise InputError(
                "this result's model held a Python callable, which was not stored; "
                "pass it with load_result(path, model=...)."
            )
        if not self.logarithmic:
            return evolve(self.model, self.initial_density, times, sensors=sensors, **options)
        length = self.model.length
        placed = [Sensor.named(x) if isinstance(x, str) else x for x in sensors]
        return evolve(
            replace(self.model, length=float(self.sizes[-1])),
            lambda v: interpolate_density(self.sizes, self.initial_density, v),
            times,
            sensors=[x.at_length(length) for x in placed],
            **options,
        )

    def density(self, t: float, v: Any = None) -> Tensor:
        """f(v, t), by default at `sizes`.

        A Carleman result sums its own modes where it has them, for v <= L and within its window
        of time. Everywhere else this is the forecast.
        """
        sizes = self.sizes if v is None else torch.as_tensor(v, dtype=torch.float64)
        if not (sizes.isfinite().all() and (sizes >= 0).all()):
            raise InputError("sizes v must be finite and >= 0.")
        initial = self.initial_density
        if (course := self._valid_course) and t >= 0:
            nodal = self.answers.lens.smoothed(course.densities(sizes.new_tensor([t]))[0])
            logs = sizes.clamp(min=1e-300).log()
            inside = (sizes >= self.sizes[0] * (1 - 1e-9)) & (sizes <= self.sizes[-1] * (1 + 1e-9))
            values = interpolate(self.sizes.log(), nodal * self.sizes, logs, 6) / logs.exp()
            return values.clamp(min=0).where(inside, 0.0)
        if t == 0:
            return interpolate_density(self.sizes, initial, sizes)
        if 0 < t <= self.modes_until and (sizes <= self.sizes[-1] * (1 + 1e-12)).all():
            basis = Basis(self.solver.basis.name, int(self.solver.basis.order))
            at_time = basis.values(sizes.new_tensor([SCALED_HORIZON * t / self.modes_until]))[0]
            return interpolate(self.sizes, at_time @ self.fields["modes"], sizes)
        later = self.forecast([t])
        inside = sizes <= later.sizes[-1]
        return interpolate(later.sizes, later.density[0], sizes, 4).clamp(min=0) * inside

    @property
    def modes_until(self) -> float:
        """The end of the Carleman stage's window; 0 where there are no modes to sum."""
        if "modes" not in self.fields:
            return 0.0
        return float(self.solver.window) * self.observations.horizon
