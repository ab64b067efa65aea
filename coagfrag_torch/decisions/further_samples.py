"""A fit of spectra as it would be with further samples, whatever their values turn out to be.

With their Jacobian H and their covariance R, the posterior's C loses C H' (H C H' + R)^-1 H C.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.inverse.inference.identifiability import rate_intervals
from coagfrag_torch.inverse.inference.samples import Samples
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.trajectory.dynamics import STEP_TOLERANCE
from coagfrag_torch.inverse.trajectory.readings import Readings
from coagfrag_torch.inverse.trajectory.trajectory import Extended, Trajectory
from coagfrag_torch.inverse.trajectory.unknowns import NUDGE, nudged

_MOST_MOMENTS = 6  # further scans are gathered into so many
_NOISE_ROUNDS = 200


def updated(covariance: Tensor, jacobian: Tensor, noise: Tensor) -> Tensor:
    """`jacobian` is [unknown, sample]."""
    together = covariance @ jacobian
    return covariance - together @ torch.linalg.solve(jacobian.T @ together + noise, together.T)


@dataclass(frozen=True)
class _Remembering(Extended):
    """Every choice has the same tangents, so they are kept."""

    known: dict[tuple[float, ...], Tensor] = field(default_factory=dict)

    def tangents(self, times: Tensor) -> Tensor:
        key = (self.unknowns.count, len(self.dynamics.steps), *times.tolist())
        if key not in self.known:
            self.known[key] = super().tangents(times)
        return self.known[key]


class FurtherSamples:
    """The choices of one plan: `times`, each the time of a sample or the end of further scans."""

    def __init__(self, result: SpectraResult, times: list[float]) -> None:
        self.result, self.fitted = result, result.answers.required_trajectory()
        self.until, self.tangents = max(times), dict[tuple[float, ...], Tensor]()
        observations = self.fitted.setting.observations
        self.samples = Samples(observations)
        self.readings = Readings(self.fitted.unknowns, self.samples)
        main = [i for i, sensor in enumerate(observations.sensors) if not sensor.is_total]
        of_sizer = torch.isin(self.samples.sensor, torch.tensor(main))
        self.last = of_sizer & (self.samples.column == self.samples.column[of_sizer].max())
        self.present = self.samples.flat(observations.series[:1]).isfinite()
        self.of_sizer, self.rows = of_sizer & self.present[0], main

    def extended(self, until: float, *options: float) -> Extended:
        plain = self.fitted.extended(until, *options)  # type: ignore[arg-type]
        return _Remembering(
            plain.unknowns, plain.dynamics, plain.run, plain.covariance, self.tangents
        )

    def _read(self, densities: Tensor, x: Tensor) -> Tensor:
        """[batch, channel]: what the sizer reads of `densities` [batch, 1, node]."""
        every_time = densities.expand(-1, len(self.readings.times), -1)
        return self.readings(every_time, x, self.present.expand(len(x), -1))[:, self.last]

    @staticmethod
    def _noise_terms(values: Tensor, peaks: Tensor) -> Tensor:
        values = values.abs()
        return torch.stack(
            [torch.ones_like(values), values, values**2, values * peaks, peaks**2], 1
        )

    @cached_property
    def _noise_law(self) -> Tensor:
        """Weights >= 0 of the `_noise_terms`, that match the variances which the fit found."""
        values, deviations = (self.result.fields[x] for x in ("predicted", "noise_deviation"))
        peaks = values[self.rows].nan_to_num(0.0).amax(0).expand_as(values)
        values, deviations, peaks = (
            self.samples.flat(x)[self.of_sizer] for x in (values, deviations, peaks)
        )
        terms = self._noise_terms(values, peaks) / deviations[:, None] ** 2
        weights = 1 / terms.amax(0)
        for _ in range(_NOISE_ROUNDS):
            weights = weights * terms.sum(0) / (terms.T @ (terms @ weights))
        return weights

    def _moments(self, t: float) -> tuple[Tensor, float]:
        """When the further samples are taken, and how many each moment stands for."""
        setting = self.fitted.setting
        last = float(setting.times[-1])
        if setting.conventions.keeps_mass or t <= last:
            return setting.times.new_tensor([t]), 1.0
        scans = max(1, round((t - last) / float(setting.times.diff().median())))
        count = min(scans, _MOST_MOMENTS)
        moments = torch.linspace(last, t, count + 1, dtype=torch.float64)[1:]
        return moments, scans / count

    def covariance(self, trajectory: Extended, t: float) -> Tensor:
        """Of the unknowns of a `trajectory` that reaches `t`."""
        moments, repeats = self._moments(t)
        unknowns, amplitudes = self.fitted.unknowns, self.fitted.amplitudes
        x = nudged(trajectory.run.x)[:, trajectory.unknowns.places_of(unknowns)]
        own_gains = [name for name in unknowns.at if name.startswith("scan gains")]
        for name in own_gains:
            x[:, unknowns.at[name]] = 0.0
        gain = max((amplitudes[name] for name in own_gains), default=0.0)
        moved = trajectory.moved(trajectory.densities(moments), trajectory.tangents(moments))
        covariance = trajectory.covariance
        for moment, densities in zip(moments[:, None], moved.split(1, dim=1), strict=True):
            values = self._read(densities, x)
            centre = values[0]
            earlier = self._read(trajectory.densities(moment * (1 - NUDGE))[None], x[:1])[0]
            scatter = amplitudes.get("scatter", 0.0) * (centre - earlier) / NUDGE
            noise = self._noise_terms(centre, centre.max().expand_as(centre)) @ self._noise_law
            shared = torch.stack([scatter, gain * centre])
            noise = (torch.diag(noise) + shared.T @ shared) / repeats
            covariance = updated(covariance, (values[1:] - centre) / NUDGE, noise)
        return covariance

    def with_sample(self, t: float) -> SpectraResult:
        values = {x.name: getattr(self.fitted, x.name) for x in fields(Trajectory) if x.init}
        planned = _Planned(**values, further=self, t=t)
        covariance = planned.extended().covariance
        places, setting = self.fitted.unknowns.rate_places(), self.fitted.setting
        rates = rate_intervals(
            setting.rates, self.fitted.x[:, places], covariance[places][:, places][None]
        )
        return replace(
            self.result.best,
            trajectory=replace(planned, covariance=covariance),
            each={
                **self.result.best.each,
                "parameters": rates.expand_as(self.result.best.each["parameters"]),
            },
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Planned(Trajectory):
    further: FurtherSamples
    t: float
    covariances: dict[int, Tensor] = field(default_factory=dict)

    def extended(
        self, until: float = -torch.inf, tolerance: float = STEP_TOLERANCE, refinement: int = 1
    ) -> Extended:
        wanted = self.further.extended(until, tolerance, refinement)
        longer = self.further.extended(max(until, self.further.until))
        if (key := longer.unknowns.count) not in self.covariances:
            self.covariances[key] = self.further.covariance(longer, self.t)
        places = longer.unknowns.places_of(wanted.unknowns)
        return replace(wanted, covariance=self.covariances[key][places][:, places])
