"""The result of a fit on a logarithmic grid: spectra at any moment, and the field's numbers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, require_positive
from coagfrag_torch.forward.sensors import BOUNDARY, Sensor
from coagfrag_torch.forward.solver import Evolution, evolve
from coagfrag_torch.inverse.inference.prediction import worst_block
from coagfrag_torch.inverse.results.answers import (
    Answers,
    Arrival,
    Curve,
    Interval,
    intervals,
)
from coagfrag_torch.inverse.results.budget import Budget, MassBalance
from coagfrag_torch.inverse.results.distributions import SizeView, Spectrum, level_of
from coagfrag_torch.inverse.results.result import MOMENTS, Result
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace, factor_band
from coagfrag_torch.inverse.trajectory.forecast import evolution
from coagfrag_torch.inverse.trajectory.trajectory import Trajectory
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
