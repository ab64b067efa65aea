"""A fitted course: the distribution at any moment, and what follows from it, with its spread."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError, collected_notices, notify
from coagfrag_torch.forward.grid_choice import outer_mass
from coagfrag_torch.inverse.course.dynamics import STEP_TOLERANCE, Dynamics, Run
from coagfrag_torch.inverse.course.estimator import Estimate, Estimator, first_marks
from coagfrag_torch.inverse.course.readings import seen_shares
from coagfrag_torch.inverse.course.unknowns import NUDGE, Setting, Unknowns, nudged
from coagfrag_torch.inverse.fit.samples import Samples
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.threads import threads

_CPU = torch.device("cpu")
_TIMES_AT_ONCE = 4  # more would no longer fit in the cache
_SPILL = 0.03  # of the mass, by which a forecast may crowd the end of the grid more than f0 did

Seen = Callable[[Tensor], Tensor]
"""From sizes to the factors [..., size] by which the sizer's view of them differs from f."""

Measure = Callable[[Tensor, Seen], Tensor]
"""From densities [..., node], and how they are seen, to any numbers [..., quantity]."""


@dataclass(frozen=True)
class _Extended:
    """The course with its random functions carried on past the record, where they are unknown."""

    unknowns: Unknowns
    dynamics: Dynamics
    run: Run
    covariance: Tensor

    def deviations(self, slopes: Tensor) -> Tensor:
        """Of quantities with these `slopes` [unknown, ...]."""
        flat = slopes.flatten(1)
        return (self.covariance @ flat * flat).sum(0).clamp(min=0).sqrt().view(slopes.shape[1:])


@dataclass(frozen=True, eq=False)
class Course:
    """The posterior of a fit, on the CPU.

    Attributes:
        x, covariance: of the unknowns; see `Unknowns`.
        amplitudes: of their blocks.
        marks: the ends of the time steps.
        lasting: the sizer's error that no averaging removes, over a value and over a scan's peak.
    """

    setting: Setting
    x: Tensor
    covariance: Tensor
    amplitudes: dict[str, float]
    marks: Tensor
    lasting: tuple[float, float]
    _known: dict[tuple[str, float], object] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def of(estimator: Estimator, estimate: Estimate) -> "Course":
        point, lasting = estimate.point, [0.0, 0.0]
        if point.law is not None:
            lasting = estimator.noise.lasting_levels(point.law)[0].tolist()
        return Course(
            estimator.setting,
            point.x.cpu(),
            estimate.posterior.covariance.cpu(),
            point.amplitudes,
            point.dynamics.marks,
            (lasting[0], lasting[1]),
        )

    def from_earlier(self, start: float) -> "Course":
        """The course of a new fit to the same samples, whose f0 lies at the moment `start`."""
        if ("from", start) not in self._known:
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
            self._known["from", start] = Course.of(estimator, estimate)
        found = self._known["from", start]
        assert isinstance(found, Course)
        return found

    def _extended(self, until: float, tolerance: float = STEP_TOLERANCE) -> _Extended:
        unknowns = Unknowns(self.setting, _CPU, until)
        key = (f"until {tolerance}", float(unknowns.timeline.knots[-1]))
        if key not in self._known:
            places = unknowns.places_of(Unknowns(self.setting, _CPU))
            x = self.x.new_zeros(1, unknowns.count).index_copy(1, places, self.x)
            covariance = torch.diag(unknowns.spreads(self.amplitudes) ** 2)
            covariance[places[:, None], places] = self.covariance
            later = first_marks(unknowns)
            later = later[later > self.marks[-1] + 1e-9 * self.marks[-1].abs()]
            dynamics = Dynamics(unknowns, torch.cat([self.marks, later]))
            dynamics, run = dynamics.refined(dynamics.run(x), tolerance)
            self._known[key] = _Extended(unknowns, dynamics, run, covariance)
        found = self._known[key]
        assert isinstance(found, _Extended)
        return found

    @torch.no_grad()
    @threads(pay=False)
    def densities(
        self, times: Tensor, *, as_seen: bool = True, tolerance: float = STEP_TOLERANCE
    ) -> Tensor:
        """f [time, node], at `times` from the start of the fit on; see `measured`."""
        course = self._extended(float(times.max()), tolerance)
        densities = course.dynamics.schedule.sampling_matrix(times) @ course.run.rows[0]
        self._check_reach(course, densities)
        seen = seen_shares(course.unknowns, course.run.x, course.unknowns.mesh.sizes)
        return (densities * seen if as_seen else densities).clamp(min=0)

    def _check_reach(self, course: _Extended, densities: Tensor) -> None:
        grid, fitted = course.unknowns.mesh.grid, 5 * (len(self.marks) - 1)
        within = outer_mass(grid, course.run.rows[0, :fitted:5])
        if not densities.isfinite().all() or outer_mass(grid, densities) > within + _SPILL:
            notify(
                "So far ahead, particles outgrow the sizes that were fitted, and are lost from the "
                "forecast. Distrust its large sizes and its totals, or ask for an earlier time.",
                grave=True,
            )

    @torch.no_grad()
    @threads(pay=False)
    def measured(
        self, times: Tensor, measure: Measure, *, as_seen: bool = True
    ) -> tuple[Tensor, Tensor]:
        """The values [time, quantity] of a `measure` of f, and their standard deviations.

        With `as_seen`, f carries the sizer's gains and any detection limit.
        """
        if (early := times < self.setting.start).any():
            found = list(
                self.from_earlier(float(times.min())).measured(times, measure, as_seen=as_seen)
            )
            if not early.all():
                found[0][~early], found[1][~early] = self.measured(
                    times[~early], measure, as_seen=as_seen
                )
            return found[0], found[1]
        course = self._extended(float(times.max()))
        unknowns, sampler = course.unknowns, course.dynamics.schedule.sampling_matrix(times)
        densities = sampler @ course.run.rows[0]
        self._check_reach(course, densities)
        tangents, x = course.dynamics.tangents(course.run, sampler), nudged(course.run.x)

        @cache
        def seen(sizes: Tensor) -> Tensor:
            return seen_shares(unknowns, x, sizes)[:, None]

        parts = []
        for rows in torch.arange(len(times)).split(_TIMES_AT_ONCE):
            moved = densities[rows].repeat(len(x), 1, 1)
            moved[1 : 1 + unknowns.moving] += NUDGE * tangents[:, rows]
            parts.append(measure(moved, seen if as_seen else torch.ones_like))
        values = torch.cat(parts, dim=1)
        return values[0], course.deviations((values[1:] - values[:1]) / NUDGE)

    @torch.no_grad()
    @threads(pay=False)
    def losses(self) -> "Losses | None":
        """The rate at which particles are lost within the record; None if no term removes any."""
        course = self._extended(-math.inf)
        dynamics, timeline = course.dynamics, course.unknowns.timeline
        if all(operator.sink is None for operator in course.run.equation.operators):
            return None
        # The first stage of each step stands for its start.
        starts, lengths = dynamics.marks[:-1], dynamics.marks.diff()
        seen = starts >= timeline.knots[timeline.first] - 1e-9 * lengths
        shares = (lengths * seen / (lengths @ seen.double())).repeat_interleave(4) / 4
        numbers = (course.run.trials[0] * course.unknowns.mesh.sizes).clamp(min=0)
        typical = shares @ (numbers / numbers.sum(1, keepdim=True))
        by_size, by_time = [], []
        for x in nudged(course.run.x).split(32):
            sinks = dynamics.sinks(x, course.run)
            # A slip that lasts through the record is a loss that the process's laws do not have.
            by_size.append(shares @ (sinks - course.unknowns.slip_rates(x, dynamics.walk)))
            by_time.append(sinks[:, ::4][:, seen] @ typical)

        def with_deviations(parts: list[Tensor]) -> tuple[Tensor, Tensor]:
            values = torch.cat(parts)
            return values[0], course.deviations((values[1:] - values[:1]) / NUDGE)

        wanders = bool(by_time[0][0].std() > 1e-6 * by_time[0][0].mean())
        in_time = (starts[seen], *with_deviations(by_time)) if wanders else None
        return Losses(*with_deviations(by_size), in_time)


@dataclass(frozen=True)
class Losses:
    """Attributes:
    rates, deviations: [node], the mean over the record.
    in_time: times, with the rate of a typical particle and its deviation; None if it is steady.
    """

    rates: Tensor
    deviations: Tensor
    in_time: tuple[Tensor, Tensor, Tensor] | None
