"""The most probable course for one set of samples, and how large each kind of error is.

Each iteration linearises the whole course once. On that linear model it renews the noise and the
amplitude of every random function by their evidence (MacKay, 1992). It then takes a damped step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.forward.switches import time_marks
from coagfrag_torch.inverse.course.dynamics import Dynamics, Run
from coagfrag_torch.inverse.course.readings import Readings
from coagfrag_torch.inverse.course.unknowns import Setting, Unknowns, slopes_of
from coagfrag_torch.inverse.fit.descent import Quadratic, damped_step, objective_of
from coagfrag_torch.inverse.fit.laplace import cholesky_or_nan
from coagfrag_torch.inverse.fit.noise import NoiseLaw, NoiseModel
from coagfrag_torch.inverse.fit.samples import Data, Samples
from coagfrag_torch.inverse.status import Status

# Until a start has come near the data, samples are trusted to these shares of themselves and of
# their scan's peak, and nothing is renewed.
_ROUGH_RELATIVE, _ROUGH_OF_PEAK = 0.2, 0.02
_ROUGH_STEPS, _ROUGH_STEP_TOLERANCE = 4, 0.03
_FIRST_SCAN_STEPS = 12
_RENEWALS = 3  # of the noise and the amplitudes, on each linearisation
_SETTLED = 0.3  # in -2 log evidence, and in the objective
_SOLVER_ERROR = 1e-3  # of a scan's peak
_MOST_LOST_BEFORE = 3.0  # e-foldings by which the first guess is raised for a late first scan
_TRIES, _LONGEST_MOVE = 8, 3.0


@dataclass(frozen=True)
class Point:
    """One state of the fit.

    Attributes:
        run: the solution, on the steps of `dynamics`; `values` are the samples that it predicts.
        amplitudes: of each block of unknowns.
        law, variance: of the noise. There is no law while the noise is the rough one.
        gained: how much the last step lowered the objective.
    """

    dynamics: Dynamics
    run: Run
    values: Tensor
    amplitudes: dict[str, float]
    variance: Tensor
    damping: Tensor
    law: NoiseLaw | None = None
    gained: float = math.inf

    @property
    def x(self) -> Tensor:
        return self.run.x


@dataclass(frozen=True)
class Posterior:
    """The Gaussian about a point.

    Attributes:
        slopes: [unknown, sample], of the samples.
        covariance: of x.
        x, fitted: the linear model's own minimum, and the samples there.
        used: [unknown], from 0 where only the prior speaks to 1 where only the data do.
        score: -2 log evidence.
    """

    slopes: Tensor
    quadratic: Quadratic
    spreads: Tensor
    covariance: Tensor
    x: Tensor
    fitted: Tensor
    used: Tensor
    score: float


@dataclass(frozen=True)
class Estimate:
    point: Point
    posterior: Posterior
    status: Status
    iterations: int


Observer = Callable[["Estimator", Point], object]


def first_marks(unknowns: Unknowns) -> Tensor:
    """Time steps end at every knot, and wherever a rate of the process changes fast."""
    setting, knots = unknowns.setting, unknowns.timeline.knots
    guesses = setting.physics.given | {rate.name: rate.guess for rate in setting.rates}
    offered = setting.physics.offered(setting.outline)
    model = setting.process.fitted_model(
        setting.outline, {name: x for name, x in guesses.items() if name in offered}
    )
    changes = knots.new_tensor(time_marks(model, setting.space.sizes, float(knots[-1]), sharp=True))
    apart = (changes[:, None] - knots).abs().amin(1) > 1e-9 * knots[-1]
    return torch.cat([knots, changes[apart]]).sort().values


class Estimator:
    """Fits the `data` of one realization."""

    def __init__(self, setting: Setting, samples: Samples, data: Data) -> None:
        self.setting, self.samples, self.data = setting, samples, data
        self.unknowns = Unknowns(setting, data.values.device)
        self.readings = Readings(self.unknowns, samples)
        self.noise = NoiseModel(setting.observations, samples, setting.settings)
        self.noise.to(data.values.device)
        rough = torch.hypot(_ROUGH_RELATIVE * data.values, _ROUGH_OF_PEAK * data.peaks)
        self.rough_variance = torch.fmax(rough, data.stated) ** 2
        self.floor = (_SOLVER_ERROR * data.peaks) ** 2
        self._samplers: dict[Dynamics, Tensor] = {}

    def sampler(self, dynamics: Dynamics) -> Tensor:
        if dynamics not in self._samplers:
            matrix = dynamics.schedule.sampling_matrix(self.setting.observations.times)
            self._samplers[dynamics] = matrix.to(self.unknowns.device)
        return self._samplers[dynamics]

    def predicted(self, dynamics: Dynamics, run: Run) -> Tensor:
        """The samples [batch, sample] of a run."""
        return self.readings(self.sampler(dynamics) @ run.rows, run.x, self.data.present)

    def slopes(self, point: Point) -> Tensor:
        """[unknown, sample]."""
        sampler = self.sampler(point.dynamics)
        tangents = point.dynamics.tangents(point.run, sampler)
        return self.readings.slopes(sampler @ point.run.rows, tangents, point.x, self.data.present)

    def _first_guess(self) -> Tensor:
        """f0 is fitted to each instrument's first reading, as if nothing had happened before."""
        unknowns, samples, data = self.unknowns, self.samples, self.data
        times = samples.times.where(data.present[0], torch.inf)[:, None]
        firsts = samples.by_sample(times.where(samples.member > 0, torch.inf).amin(0).nan_to_num())
        weights = (times[:, 0] == firsts) * (self.rough_variance / 16).rsqrt()
        spreads = unknowns.spreads(unknowns.first_amplitudes())
        shaping = slice(0, unknowns.driving.start)
        x = torch.zeros_like(spreads)[None]
        x[0, unknowns.rate_places()] = x.new_tensor([rate.start for rate in self.setting.rates])

        def residual(x: Tensor) -> Tensor:
            densities = unknowns.initial_density(x)[:, None].expand(-1, samples.shape[1], -1)
            return (self.readings(densities, x, data.present) - data.values) * weights

        def whole(z: Tensor) -> Tensor:
            return torch.cat([z * spreads[shaping], x[:, shaping.stop :]], dim=1)

        if not self.setting.outline.is_relative:  # the priors may come from another replicate
            read = (residual(x) + data.values * weights).sum() / (data.values * weights).sum()
            x[0, unknowns.at["modes"]] = unknowns.shape.scaled_by(1 / float(read.clamp(1e-9, 1e9)))
        z, damping = x[:, shaping] / spreads[shaping], x.new_ones(1)
        for _ in range(_FIRST_SCAN_STEPS):
            slopes = slopes_of(residual, whole(z), shaping) * spreads[shaping, None]
            here = Quadratic.of(z, residual(whole(z)), slopes[None])
            step = damped_step(
                here, damping, lambda z: objective_of(z, residual(whole(z))), _TRIES, 1
            )
            z, damping = step.z, step.damping
            if step.gained < _SETTLED:
                break
        x, outline = whole(z), self.setting.outline
        lost = min(outline.decay_rate * (outline.start - self.setting.start), _MOST_LOST_BEFORE)
        x[0, unknowns.at["modes"]] += unknowns.shape.scaled_by(
            math.exp(lost * (not outline.is_relative))
        )
        return x

    def _starts(self) -> list[Tensor]:
        starts = [self._first_guess()]
        for changes in self.setting.physics.starts:
            x = starts[0].clone()
            for name, z in changes.items():
                x[0, self.unknowns.places_read(name)] = z
            if not any(torch.equal(x, other) for other in starts):
                starts.append(x)
        return starts

    def begin(self, x: Tensor, marks: Tensor | None = None) -> Point:
        """A point at x, under the rough noise and the first amplitudes; with steps to `marks`."""
        dynamics = Dynamics(self.unknowns, first_marks(self.unknowns) if marks is None else marks)
        dynamics, run = dynamics.refined(dynamics.run(x), _ROUGH_STEP_TOLERANCE)
        amplitudes = self.unknowns.first_amplitudes()
        for rate, place in zip(self.setting.rates, self.unknowns.rate_places(), strict=True):
            if rate.may_vanish:
                name = f"rate {rate.name}"
                amplitudes[name] = max(amplitudes[name], abs(float(x[0, place])))
        values = self.predicted(dynamics, run)
        return Point(dynamics, run, values, amplitudes, self.rough_variance, x.new_ones(1))

    def _residual(self, values: Tensor, variance: Tensor) -> Tensor:
        return (values - self.data.values) * self.data.present * variance.rsqrt()

    def posterior(self, point: Point, slopes: Tensor) -> Posterior:
        spreads, present = self.unknowns.spreads(point.amplitudes), self.data.present
        z, bends = point.x / spreads, torch.zeros_like(point.x)
        for rate, place in zip(self.setting.rates, self.unknowns.rate_places(), strict=True):
            bends[:, place] = rate.bend(z[:, place])
        white = slopes * spreads[:, None] * (present * point.variance.rsqrt())
        here = Quadratic.of(z, self._residual(point.values, point.variance), white[None], bends)
        cholesky = cholesky_or_nan(here.precision[0])
        inverse = torch.cholesky_inverse(cholesky)
        move = -here.gradient @ inverse
        volume = (
            2 * cholesky.diagonal().log().sum() + (math.tau * point.variance).log()[present].sum()
        )
        return Posterior(
            slopes=slopes,
            quadratic=here,
            spreads=spreads,
            covariance=inverse * spreads * spreads[:, None],
            x=(z + move) * spreads,
            fitted=point.values + (move * spreads) @ slopes,
            used=(1 - inverse.diagonal() * (1 + bends[0])).clamp(min=0),
            score=float(here.objective + (move * here.gradient).sum() + volume),
        )

    def _renewed(self, point: Point, posterior: Posterior) -> Point:
        """With the noise and the amplitudes that the linear model makes most probable."""
        data, amplitudes = self.data, dict(point.amplitudes)
        squares, used = torch.stack([posterior.x[0] ** 2, posterior.used]).cpu()
        spreads = posterior.spreads.cpu()
        for name, (count, limits, _) in self.unknowns.blocks.items():
            own, now = self.unknowns.at[name], amplitudes[name]
            free = spreads[own] <= now  # the rest stand on the floor for unseen times
            if count and limits.least < limits.most:
                # Half an unknown of the present size steadies the update, and moves no fixed point.
                variance = (squares[own][free].sum() + now**2 / 2) / (used[own][free].sum() + 0.5)
                amplitudes[name] = min(max(float(variance.sqrt()), limits.least), limits.most)
        doubt = self.unknowns.doubt(amplitudes)
        for name, block in self.unknowns.blocks.items():
            amplitudes[name] = max(amplitudes[name], doubt * block.amplitude.in_doubt)
        share = used.sum() / data.present.sum().cpu()
        law = self.noise.estimate(
            data, posterior.fitted, self.floor, point.law, float(share), doubt
        )
        variance = self.noise.variance(law, data, posterior.fitted) + self.floor
        variance = variance * self.noise.understatement(data, posterior.fitted, variance)
        return replace(point, amplitudes=amplitudes, law=law, variance=variance)

    def _moved(self, point: Point, posterior: Posterior) -> Point:
        tried = [point]

        def objective_at(z: Tensor) -> Tensor:
            run = point.dynamics.run(z * posterior.spreads)
            tried.append(replace(point, run=run, values=self.predicted(point.dynamics, run)))
            return objective_of(z, self._residual(tried[-1].values, point.variance))

        step = damped_step(posterior.quadratic, point.damping, objective_at, _TRIES, _LONGEST_MOVE)
        gained = float(step.gained)
        if not gained:
            return replace(point, gained=0.0)
        return replace(tried[-1], damping=step.damping, gained=gained)

    def _on_finer_steps(self, point: Point) -> Point:
        dynamics, run = point.dynamics.refined(point.run)
        if dynamics is point.dynamics:
            return point
        return replace(point, dynamics=dynamics, run=run, values=self.predicted(dynamics, run))

    def _search(self, observer: Observer) -> Point:
        """A few steps from each start, under the rough noise. The best of them goes on."""
        ends = []
        for x in self._starts():
            point, score = self.begin(x), math.inf
            for _ in range(_ROUGH_STEPS):
                posterior = self.posterior(point, self.slopes(point))
                if not math.isfinite(posterior.score):
                    break
                point = self._moved(point, posterior)
                score = float(posterior.quadratic.objective) - point.gained
                observer(self, point)
                if point.gained < 0.1 * score:
                    break
            ends.append((score, point))
        return min(ends, key=lambda end: end[0])[1]

    def fit(self, observer: Observer = lambda *_: None) -> Estimate:
        """`observer` hears every step, those of the search too.

        The amplitudes creep, so after `max_iterations` they are held, and x alone may take as many
        steps again.
        """
        most = self.setting.settings.max_iterations
        point, score, status = self._search(observer), math.inf, Status.REFINEMENT_STALLED
        for count in range(1, 2 * most + 1):
            point = self._on_finer_steps(point)
            slopes = self.slopes(point)
            posterior = self.posterior(point, slopes)
            for _ in range(_RENEWALS if count <= most else 0):
                if math.isfinite(posterior.score):
                    point = self._renewed(point, posterior)
                    posterior = self.posterior(point, slopes)
            if not math.isfinite(posterior.score):
                status = Status.REFINEMENT_DIVERGED
                break
            steady = abs(posterior.score - score) < _SETTLED or count > most > _ROUGH_STEPS
            if steady and point.gained < _SETTLED:
                status = Status.CONVERGED
                break
            point, score = self._moved(point, posterior), posterior.score
            observer(self, point)
        return Estimate(point, posterior, status, count)
