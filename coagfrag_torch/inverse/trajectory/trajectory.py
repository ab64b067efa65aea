"""A fitted trajectory: the distribution at any moment, and what follows, with its spread."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError, collected_notices, notify
from coagfrag_torch.forward.grid_choice import outer_mass
from coagfrag_torch.forward.stepper import ROWS_A_STEP
from coagfrag_torch.inverse.inference.samples import Samples
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.dynamics import (
    STEP_TOLERANCE,
    Dynamics,
    Integration,
    first_breakpoints,
)
from coagfrag_torch.inverse.trajectory.estimator import Estimate, Estimator
from coagfrag_torch.inverse.trajectory.gains import ChannelGains
from coagfrag_torch.inverse.trajectory.measured import Measured
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.unknowns import NUDGE, Unknowns, nudged
from coagfrag_torch.model.equation import Model
from coagfrag_torch.threads import threads

_CPU = torch.device("cpu")
_TIMES_AT_ONCE = 4  # more would no longer fit in the cache
_SPILL = 0.03  # of the mass, by which a forecast may crowd the end of the grid more than f0 did

Seen = Callable[[Tensor], Tensor]
"""From sizes to the factors [..., size] by which the sizer's view of them differs from f."""

Measure = Callable[[Tensor, Seen], Tensor]
"""From densities [..., node], and how they are seen, to any numbers [..., quantity]."""


@dataclass(frozen=True)
class Extended:
    """The trajectory with its random functions carried on past the record."""

    unknowns: Unknowns
    dynamics: Dynamics
    run: Integration
    covariance: Tensor

    def densities(self, times: Tensor) -> Tensor:
        """[time, node]."""
        return self.dynamics.sampler(times) @ self.run.rows[0]

    def with_gains(self, times: Tensor) -> Tensor:
        """[time, node], with the sizer's gains."""
        densities, sizes, setting = (
            self.densities(times),
            self.unknowns.mesh.sizes,
            self.unknowns.setting,
        )
        gained = densities * ChannelGains(self.unknowns).factors(self.run.x, sizes)
        if setting.summary.is_relative and setting.conventions.keeps_mass:
            gained = gained * (densities @ sizes**2 / (gained @ sizes**2))[:, None]
        return gained

    def tangents(self, times: Tensor) -> Tensor:
        """[unknown, time, node], for the unknowns that move f."""
        return self.dynamics.tangents(self.run, self.dynamics.sampler(times))

    def moved(self, densities: Tensor, tangents: Tensor) -> Tensor:
        """[1 + unknown, time, node]: the `densities` at each point of `nudged`."""
        moved = densities.repeat(1 + self.unknowns.count, 1, 1)
        moved[1 : 1 + len(tangents)] += NUDGE * tangents
        return moved

    def measured(self, values: Tensor) -> Measured:
        """Of positive quantities with these `values` [1 + unknown, ...] at the points of `nudged`.

        A one-sided rate can fall to zero and no further, and a quantity is linear in it.
        """
        centre, jacobian = (
            values[0].flatten(),
            (values[1:] - values[:1]).reshape(len(values) - 1, -1) / NUDGE,
        )
        together = self.covariance @ jacobian
        variances = (together * jacobian).sum(0).repeat(2, 1)
        for place in self.unknowns.places(lambda block: block.one_sided):
            if place >= self.unknowns.moving:
                continue
            spread = self.covariance[place, place].sqrt()
            moves = BAND_QUANTILE * spread * centre.new_tensor([[-1.0], [1.0]])
            moves = moves.maximum(-self.run.x[0, place])
            direct = jacobian[place] * moves / centre
            through_others = together[place] / spread**2 * moves / centre - direct
            logs = (direct.clamp(min=-0.99).log1p() + through_others).nan_to_num(0.0, 0.0, 0.0)
            reaches = torch.stack([logs.amin(0).clamp(max=0), logs.amax(0).clamp(min=0)])
            others = (variances - (together[place] / spread) ** 2).clamp(min=0)
            others = self.unknowns.setting.accounting.beside_vanishing(others, reaches[0])
            variances = others + (centre * reaches / BAND_QUANTILE) ** 2
        return Measured(values[0], variances.clamp(min=0).sqrt().view(2, *values.shape[1:]))


def fitted_model(unknowns: Unknowns, x: Tensor) -> Model:
    """All that was fitted at this x, but the random errors."""
    setting = unknowns.setting
    offered = setting.physics.offered(setting.summary).keys() | setting.physics.given.keys()
    values = {name: float(value) for name, value in unknowns.rates(x).items() if name in offered}
    if setting.process and setting.process.has_own_fitted_model:
        return setting.process.fitted_model(setting.summary, values)
    return setting.physics.model_with(values, unknowns.curves(x))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The posterior of a fit, on the CPU.

    Attributes:
        x, covariance: of the unknowns; see `Unknowns`.
        amplitudes: of their blocks.
        breakpoints: the ends of the time steps.
        lasting: the sizer's error that no averaging removes, over a value and over a scan's peak.
        model: the equation without its random errors.
    """

    setting: Setting
    x: Tensor
    covariance: Tensor
    amplitudes: dict[str, float]
    breakpoints: Tensor
    lasting: tuple[float, float]
    model: Model | None
    _earlier: dict[float, "Trajectory"] = field(default_factory=dict, init=False, repr=False)
    _extensions: dict[tuple[float, ...], Extended] = field(
        default_factory=dict, init=False, repr=False
    )

    @staticmethod
    def of(estimator: Estimator, estimate: Estimate, x: Tensor | None = None) -> "Trajectory":
        """About the `estimate`, or about an `x` near it."""
        point, lasting = estimate.point, [0.0, 0.0]
        if point.law is not None:
            lasting = estimator.noise.lasting_levels(point.law)[0].tolist()
        x = point.x if x is None else x.to(point.x)
        return Trajectory(
            replace(estimator.setting, message=estimator.message),
            x.cpu(),
            estimate.posterior.covariance.cpu(),
            point.amplitudes,
            point.dynamics.breakpoints,
            (lasting[0], lasting[1]),
            fitted_model(estimator.unknowns, x),
        )

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.setting, _CPU)

    def from_earlier(self, start: float) -> "Trajectory":
        """The trajectory of a new fit to the same samples, whose f0 lies at the moment `start`."""
        if start not in self._earlier:
            setting, observations = replace(self.setting, start=start), self.setting.observations
            samples, stated = Samples(observations), observations.deviations
            stated = torch.full_like(observations.series, torch.nan) if stated is None else stated
            estimator = Estimator(
                setting, samples, samples.data(observations.series[:1], stated[:1])
            )
            with torch.no_grad(), collected_notices(repeat=False):
                estimate = estimator.fit()
            if estimate.status != Status.CONVERGED:
                raise SolverError(
                    f"no distribution at t = {start:.6g} leads to these data; ask for a later "
                    "moment.",
                    estimate.status.label,
                )
            self._earlier[start] = Trajectory.of(estimator, estimate)
        return self._earlier[start]

    def extended(
        self, until: float = -math.inf, tolerance: float = STEP_TOLERANCE, refinement: int = 1
    ) -> Extended:
        """On to the moment `until`. `refinement` splits each cell of the grid."""
        unknowns = self.unknowns
        if until > unknowns.timeline.knots[-1] or refinement > 1:
            unknowns = Unknowns(self.setting, _CPU, until, refinement)
        key = (float(unknowns.timeline.knots[-1]), tolerance, refinement)
        if key not in self._extensions:
            places = unknowns.places_of(self.unknowns)
            x = self.x.new_zeros(1, unknowns.count).index_copy(1, places, self.x)
            covariance = torch.diag(unknowns.spreads(self.amplitudes) ** 2)
            covariance[places[:, None], places] = self.covariance
            later = (
                self.breakpoints[:0] if unknowns is self.unknowns else first_breakpoints(unknowns)
            )
            later = later[later > self.breakpoints[-1] + 1e-6 * self.breakpoints[-1].abs()]
            dynamics = Dynamics(unknowns, torch.cat([self.breakpoints, later]))
            dynamics, run = dynamics.refined(dynamics.run(x), tolerance)
            self._extensions[key] = Extended(unknowns, dynamics, run, covariance)
        return self._extensions[key]

    @torch.no_grad()
    @threads(pay=False)
    def densities(
        self, times: Tensor, tolerance: float = STEP_TOLERANCE, refinement: int = 1
    ) -> Tensor:
        """f [time, node], at `times` from the start of the fit on, with the sizer's gains."""
        trajectory = self.extended(float(times.max()), tolerance, refinement)
        self._check_reach(trajectory, trajectory.densities(times))
        return trajectory.with_gains(times)

    def _check_reach(self, trajectory: Extended, densities: Tensor) -> None:
        grid, fitted = trajectory.unknowns.mesh.grid, ROWS_A_STEP * (len(self.breakpoints) - 1)
        within = outer_mass(grid, trajectory.run.rows[0, :fitted:ROWS_A_STEP])
        if not densities.isfinite().all() or outer_mass(grid, densities) > within + _SPILL:
            notify(
                "By the time of this forecast, particles outgrow the sizes that were fitted, and "
                "are lost from the "
                "forecast. Distrust its large sizes and its totals, or ask for an earlier time.",
                grave=True,
            )

    @torch.no_grad()
    @threads(pay=False)
    def measured(
        self, times: Tensor, measure: Measure, *, as_seen: bool = True, of_sample: bool = False
    ) -> Measured:
        """A `measure` of f at each of the `times`: [time, quantity].

        With `as_seen`, f carries the sizer's gains and any detection limit. With `of_sample`, the
        deviations include those of a single sample from the whole.
        """
        options = {"as_seen": as_seen, "of_sample": of_sample}
        if (early := times < self.setting.start).any():
            # Each early moment has its fit, so that no answer depends on what else is asked.
            parts = [
                self.from_earlier(float(t)).measured(t[None], measure, **options)
                for t in times[early]
            ]
            if not early.all():
                parts.append(self.measured(times[~early], measure, **options))
            order = (~early).long().argsort(stable=True).argsort()
            return Measured(
                torch.cat([part.values for part in parts])[order],
                torch.cat([part.deviations for part in parts], dim=1)[:, order],
            )
        trajectory = self.extended(float(times.max()))
        densities, tangents = trajectory.densities(times), trajectory.tangents(times)
        self._check_reach(trajectory, densities)
        unknowns, x = trajectory.unknowns, nudged(trajectory.run.x)

        @cache
        def seen(sizes: Tensor) -> Tensor:
            shares = unknowns.detected(x, sizes) * ChannelGains(unknowns).factors(x, sizes)
            return shares[:, None] if as_seen else torch.ones_like(shares[:1, None])

        nudged_values = [
            measure(trajectory.moved(densities[rows], tangents[:, rows]), seen)
            for rows in torch.arange(len(times)).split(_TIMES_AT_ONCE)
        ]
        values, deviations = trajectory.measured(torch.cat(nudged_values, dim=1))

        def effects(changes: Tensor) -> Tensor:
            return (measure(densities + NUDGE * changes, lambda v: seen(v)[:1]) - values) / NUDGE

        earlier_effects = effects(self._earlier_changes(trajectory, times, densities))
        either_way = torch.stack([earlier_effects.clamp(max=0), earlier_effects.clamp(min=0)])
        variances = deviations**2 + either_way.square().sum(1)
        if of_sample and "scatter" in self.amplitudes:
            by_log_time = (densities - trajectory.densities(times * (1 - NUDGE))) / NUDGE
            variances = variances + (self.amplitudes["scatter"] * effects(by_log_time[None])) ** 2
        return Measured(values, variances.sqrt())

    @cached_property
    def origin_spread(self) -> Tensor:
        """[2, node]: the relative deviations of f0, with the sizer's gains and lasting error."""
        sizes = self.unknowns.mesh.sizes
        unknowns = self.extended().unknowns
        detected = unknowns.detected(nudged(self.x), sizes).expand(1 + unknowns.count, -1)

        def measure(densities: Tensor, seen: Seen) -> Tensor:
            factors = seen(sizes)
            return densities * factors / detected[: len(factors), None].clamp(min=1e-300)

        values, deviations = self.measured(sizes.new_zeros(1), measure)
        relative = (deviations[:, 0] / values[0]).abs().nan_to_num(0.0, 0.0)
        return relative.hypot(sizes.new_tensor(self.lasting[0]))

    def _earlier_changes(self, trajectory: Extended, times: Tensor, densities: Tensor) -> Tensor:
        """[change, time, node]: one standard deviation of each further change before the record.

        Fresh particles change fastest, so these errors have one side only. The shape may have
        gone further along its way, and an aerosol may have lost more of all sizes.
        """
        setting, first = self.setting, self.setting.times[:1]
        if setting.summary.emissions:  # what is there before a source is not fresh
            return torch.zeros_like(densities)[None]
        at_first, amounts = trajectory.densities(first), trajectory.dynamics.amounts
        changes = [densities - at_first]
        if not setting.summary.is_relative:
            excess = (densities @ amounts / (at_first @ amounts))[:, None]
            lost = densities * excess.log().abs()
            if (
                usual := setting.physics.process_noise
            ):  # a record that leaves its equation did so before
                lost = lost * (
                    1 + self.amplitudes["process noise"] / max(usual.first, usual.unseen)
                )
            changes = [densities - excess * at_first, lost]
        return setting.physics.early_speedup * torch.stack(changes) * (times < first)[:, None]

    @cached_property
    @torch.no_grad()
    def model_gap(self) -> float:
        """The largest relative L2 distance of the spectrum from that without the random errors."""
        trajectory, times = self.extended(), self.setting.times
        x = trajectory.run.x.clone()
        x[:, trajectory.unknowns.places(lambda block: block.is_error)] = 0.0
        plain = trajectory.dynamics.sampler(times) @ trajectory.dynamics.run(x).rows[0]
        whole, amounts = trajectory.densities(times), trajectory.dynamics.amounts
        return float(
            (((plain - whole) * amounts).norm(dim=1) / (whole * amounts).norm(dim=1)).max()
        )
