"""The most probable trajectory for one set of samples, and how large each kind of error is.

Each iteration linearises the whole trajectory once. On that linear model it renews the noise and
the amplitude of every random function by their evidence (MacKay, 1992). It then takes a damped
step. The posterior is Laplace's approximation, with the Gauss-Newton Hessian.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch import linear
from coagfrag_torch.inverse.inference.descent import AT_ZERO, Quadratic, damped_step, objective_of
from coagfrag_torch.inverse.inference.noise import NoiseLaw, NoiseModel
from coagfrag_torch.inverse.inference.samples import Data, Samples
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.amplitudes import renewed_amplitudes
from coagfrag_torch.inverse.trajectory.dynamics import Dynamics, Integration, first_breakpoints
from coagfrag_torch.inverse.trajectory.readings import Readings
from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.starts import starts
from coagfrag_torch.inverse.trajectory.unknowns import Unknowns
from coagfrag_torch.priors import BreakagePriors, ChamberPriors

# Until a start has come near the data, samples are trusted to these shares of themselves and of
# their scan's peak, and nothing is renewed.
_ROUGH_RELATIVE, _ROUGH_OF_PEAK = 0.2, 0.02
_ROUGH_STEPS, _ROUGH_STEP_TOLERANCE = 4, 0.03
_RENEWALS = 3  # of the noise and the amplitudes, on each linearisation
_CREEPING = 0.1  # in the objective: a step that gains less has reached the floor of a valley
_ERRORS_SETTLED = 0.1  # what one more renewal of the amplitudes gains in -2 log evidence
_WITHIN_REACH = 1.0  # in the objective: the minimum lies within one standard deviation
_NEAR = 9.0  # likewise, within three
_SWING = 3  # iterations
_HELD = 1e8  # the curvature that holds a one-sided unknown at zero
_SOLVER_ERROR = 1e-3  # of a scan's peak
_TRIES, LONGEST_MOVE = 8, 3.0


@dataclass(frozen=True)
class Point:
    """One state of the fit.

    Attributes:
        run: the solution, on the steps of `dynamics`; `values` are the samples that it predicts.
        amplitudes: of each block of unknowns.
        law, variance: of the noise. There is no law while the noise is the rough one.
        gained: how much the last step lowered the objective.
        renewal: how much the last renewal of the amplitudes lowered -2 log evidence.
        excess: the part of the `variance` that outlying samples have beyond the law's.
    """

    dynamics: Dynamics
    run: Integration
    values: Tensor
    amplitudes: dict[str, float]
    variance: Tensor
    damping: Tensor
    law: NoiseLaw | None = None
    gained: float = math.inf
    renewal: float = math.inf
    excess: Tensor | float = 0.0

    @property
    def x(self) -> Tensor:
        return self.run.x


@dataclass(frozen=True)
class Posterior:
    """The Gaussian about a point.

    Attributes:
        jacobian: [unknown, sample], of the samples.
        covariance: of x.
        x, fitted: the linear model's own minimum, and the samples there.
        used: [unknown], from 0 where only the prior speaks to 1 where only the data do.
        score: -2 log evidence.
        promised: how much lower the objective is at that minimum.
    """

    jacobian: Tensor
    quadratic: Quadratic
    spreads: Tensor
    covariance: Tensor
    x: Tensor
    fitted: Tensor
    used: Tensor
    score: float
    promised: float

    @cached_property
    def held_covariance(self) -> Tensor:
        """With the one-sided unknowns held that stand at zero."""
        inverse = torch.cholesky_inverse(linear.cholesky_or_nan(self.quadratic.precision[0]))
        return inverse * self.spreads * self.spreads[:, None]


@dataclass(frozen=True)
class Estimate:
    point: Point
    posterior: Posterior
    status: Status
    iterations: int


def _has_levelled(recent: Sequence[tuple[float, float]]) -> bool:
    """Whether the last scores and promises only swing near the minimum.

    The noise follows the fit, and may take back what each step gains.
    """
    if len(recent) < 2 * _SWING:
        return False
    scores, promised = torch.tensor(recent).T
    earlier, later = scores.view(2, _SWING).mean(1)
    return bool(later > earlier - _WITHIN_REACH and promised[_SWING:].min() < _NEAR)


def _blur(samples: Samples, data: Data) -> Tensor:
    """[batch, sample]: what a blur in size changes, which goes as the spectrum's curvature."""
    series = samples.spread(data.values, 0.0)
    bends = torch.nn.functional.pad(series.diff(2, -2).abs(), (0, 0, 1, 1))
    has_channels = data.values.new_tensor([kind.has_channels for kind in samples.kinds])
    of_bends, of_peak = ChamberPriors.blur_of_a_grown_mode
    blur = torch.hypot(of_bends * samples.flat(bends), of_peak * data.peaks)
    return blur * samples.by_sample(has_channels)


def _half_a_count(samples: Samples, data: Data) -> Tensor:
    """[batch, sample]. A reading of zero is known no better, however many there are of it."""
    counts = data.present & (samples.volume > 0)
    least = (data.values * samples.repeats).where(counts & (data.values > 0), torch.inf).amin()
    has_zeros = (counts & (data.values == 0)).any()
    return least.nan_to_num(posinf=0.0) * has_zeros * counts / samples.repeats / 2


Observer = Callable[["Estimator", Point], object]


class Estimator:
    """Fits the `data` of one realization."""

    def __init__(self, setting: Setting, samples: Samples, data: Data) -> None:
        self.setting, self.samples, self.data = setting, samples, data
        self.unknowns = Unknowns(setting, data.values.device)
        self.readings = Readings(self.unknowns, samples)
        self.noise = NoiseModel(setting.observations, samples, setting.settings)
        if setting.rung and setting.rung.is_precise:
            self.noise.least *= BreakagePriors.least_noise_of_a_careful_test**2
        self.noise.to(data.values.device)
        rough = torch.hypot(_ROUGH_RELATIVE * data.values, _ROUGH_OF_PEAK * data.scales)
        self.rough_variance = torch.fmax(rough, data.stated) ** 2
        self.floor = (_SOLVER_ERROR * data.scales) ** 2 + _half_a_count(samples, data) ** 2
        if episodes := setting.summary.episodes:
            self.floor = self.floor + _blur(samples, data) ** 2 * (
                samples.times > episodes[0].knots[0]
            )
        unknowns, places = self.unknowns, data.values.new_zeros(1, self.unknowns.count).bool()
        places[0, unknowns.places(lambda block: block.one_sided)] = True
        self._one_sided, self._bounded = places, places[0].nonzero()[:, 0]
        self._rates = torch.tensor(unknowns.rate_places()).long().to(unknowns.device)
        self.message = setting.message

    def predicted(self, dynamics: Dynamics, run: Integration) -> Tensor:
        """The samples [batch, sample] of a run."""
        return self.readings.of_run(dynamics, run, self.data.present)

    def jacobian(self, point: Point) -> Tensor:
        """[unknown, sample]."""
        return self.readings.jacobian(point.dynamics, point.run, self.data.present)

    def allowed(self, x: Tensor) -> Tensor:
        """With no one-sided unknown below zero."""
        return x.where(~self._one_sided, x.clamp(min=0))

    def begin(self, x: Tensor, breakpoints: Tensor | None = None) -> Point:
        """A point at x, under the rough noise and the first amplitudes; with steps to
        `breakpoints`.
        """
        dynamics = Dynamics(
            self.unknowns, first_breakpoints(self.unknowns) if breakpoints is None else breakpoints
        )
        dynamics, run = dynamics.refined(dynamics.run(x), _ROUGH_STEP_TOLERANCE)
        amplitudes = self.unknowns.first_amplitudes()
        for rate, place in zip(self.setting.rates, self.unknowns.rate_places(), strict=True):
            if rate.may_vanish:
                name = f"rate {rate.name}"
                amplitudes[name] = max(amplitudes[name], abs(float(x[0, place])))
        for item in self.setting.physics.fields:
            if item.start:  # else its prior would pull it off its start before the data are heard
                name = f"field {item.name}"
                inner = torch.tensor(item.start[item.loose[0] :] or [0.0])
                amplitudes[name] = max(amplitudes[name], float(inner.square().mean().sqrt()))
        values = self.predicted(dynamics, run)
        return Point(dynamics, run, values, amplitudes, self.rough_variance, x.new_ones(1))

    def _residual(self, values: Tensor, variance: Tensor) -> Tensor:
        return (values - self.data.values) * self.data.present * variance.rsqrt()

    def _from_other_runs(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What the message adds to the objective, to half its gradient and to its precision."""
        assert self.message is not None
        precision, shift = self.message.precision.to(z), self.message.shift.to(z)
        rates = z[:, self._rates]
        return (
            (rates * (rates @ precision - 2 * shift)).sum(1) + self.message.constant,
            rates @ precision - shift,
            precision,
        )

    def _quadratic(
        self, point: Point, jacobian: Tensor, spreads: Tensor
    ) -> tuple[Quadratic, Tensor]:
        """The objective near the `point`, and the curvature that the rates' priors add to it."""
        z, curvatures = point.x / spreads, torch.zeros_like(point.x)
        has_other_prior = self.message.precision.diagonal().bool().tolist() if self.message else []
        for index, place in enumerate(self.unknowns.rate_places()):
            rate = self.setting.rates[index]
            if not (
                has_other_prior and has_other_prior[index]
            ):  # a bend belongs to the standard prior
                curvatures[:, place] = rate.curvature(z[:, place])
        white = jacobian * spreads[:, None] * (self.data.present * point.variance.rsqrt())
        here = Quadratic.of(
            z, self._residual(point.values, point.variance), white[None], curvatures
        )
        if self.message:
            value, gradient, precision = self._from_other_runs(z)
            here.objective.add_(value)
            here.gradient[:, self._rates] += gradient
            here.precision[0, self._rates[:, None], self._rates] += precision
        return here, curvatures

    def _at_bounds(self, here: Quadratic, inverse: Tensor) -> tuple[Quadratic, Tensor]:
        """The way to the minimum, where one-sided unknowns stop at zero; `here`, held likewise."""
        move, bounded = -here.gradient @ inverse, self._bounded
        if not len(bounded):
            return here, move
        # On a GPU, index_select does not wait for the device as indexing does.
        now, rows = here.z.index_select(1, bounded), inverse.index_select(0, bounded)
        beyond = (now + move.index_select(1, bounded))[0]
        held = (beyond < 0).to(move)
        among = rows.index_select(1, bounded) * held * held[:, None] + torch.diag(1 - held)
        move = move - linear.solve(among, (held * beyond)[:, None]).T @ rows
        stiff = torch.zeros_like(move).index_copy(1, bounded, _HELD * held * (now < AT_ZERO))
        gradient, precision = (
            here.gradient + stiff * here.z,
            here.precision + torch.diag_embed(stiff),
        )
        return replace(here, gradient=gradient, precision=precision), move

    def posterior(self, point: Point, jacobian: Tensor) -> Posterior:
        spreads, present = self.unknowns.spreads(point.amplitudes), self.data.present
        here, curvatures = self._quadratic(point, jacobian, spreads)
        cholesky = linear.cholesky_or_nan(here.precision[0])
        inverse = torch.cholesky_inverse(cholesky)
        held, move = self._at_bounds(here, inverse)
        promised = -(move * (2 * here.gradient + move @ here.precision[0])).sum()
        noise_volume = ((math.tau * point.variance).log() * present).sum()
        score = here.objective[0] - promised + 2 * cholesky.diagonal().log().sum() + noise_volume
        score = score + self.unknowns.surprise(point.amplitudes)
        if tails := self.setting.physics.sample_tails:  # the prior of each scan's factor
            ratios = 1 - point.excess / point.variance
            counts = self.samples.spread(present.to(ratios), 0.0).sum(-2)[:, self.samples.column]
            score = (
                score + tails * ((ratios - ratios.log() - 1) * present / counts.clamp(min=1)).sum()
            )
        return Posterior(
            jacobian,
            held,
            spreads,
            inverse * spreads * spreads[:, None],
            (here.z + move) * spreads,
            point.values + (move * spreads) @ jacobian,
            (1 - inverse.diagonal() * (1 + curvatures[0])).clamp(min=0),
            *torch.stack([score, promised]).tolist(),
        )

    def _renewed(self, point: Point, posterior: Posterior) -> Point:
        """With the noise and the amplitudes that the linear model makes most probable."""
        data = self.data
        squares, used = torch.stack([posterior.x[0] ** 2, posterior.used]).cpu()
        amplitudes, renewal = renewed_amplitudes(self.unknowns, point.amplitudes, squares, used)
        share = used.sum() / data.present.sum().cpu()
        law = self.noise.estimate(
            data, posterior.fitted, self.floor + point.excess, point.law, float(share)
        )
        variance = self.noise.variance(law, data, posterior.fitted) + self.floor
        variance = variance * self.noise.understatement(data, posterior.fitted, variance)
        excess: Tensor | float = 0.0
        if tails := self.setting.physics.sample_tails:
            excess = variance * (self.noise.outlying(data, posterior.fitted, variance, tails) - 1)
            variance = variance + excess
        if point.law is not None:  # the noise follows the fit, and whole steps would swing
            halfway = (variance * point.variance).sqrt()
            variance, excess = halfway, excess * halfway / variance if tails else 0.0
        return replace(
            point, amplitudes=amplitudes, law=law, variance=variance, renewal=renewal, excess=excess
        )

    def _moved(self, point: Point, posterior: Posterior) -> Point:
        tried = [point]

        def objective_at(z: Tensor) -> Tensor:
            z = self.allowed(z)
            run = point.dynamics.run(z * posterior.spreads)
            tried.append(replace(point, run=run, values=self.predicted(point.dynamics, run)))
            objective = objective_of(z, self._residual(tried[-1].values, point.variance))
            return objective + self._from_other_runs(z)[0] if self.message else objective

        step = damped_step(
            posterior.quadratic, point.damping, objective_at, _TRIES, LONGEST_MOVE, self._one_sided
        )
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
        for x in starts(self.readings, self.data, self.rough_variance.sqrt() / 4):
            point, score = self.begin(x), math.inf
            for _ in range(_ROUGH_STEPS):
                posterior = self.posterior(point, self.jacobian(point))
                if not math.isfinite(posterior.score):
                    break
                point = self._moved(point, posterior)
                score = float(posterior.quadratic.objective) - point.gained
                observer(self, point)
                if point.gained < 0.1 * abs(score):
                    break
            ends.append((score, point))
        return min(ends, key=lambda end: end[0])[1]

    def fit_from(self, x: Tensor, like: Point, observer: Observer) -> Estimate:
        """From a point x, with the time steps and at first the noise of a fit that is `like` it."""
        point = replace(self.begin(x, like.dynamics.breakpoints), variance=like.variance)
        for _ in range(_ROUGH_STEPS):
            posterior = self.posterior(point, self.jacobian(point))
            if not math.isfinite(posterior.score) or posterior.promised < _NEAR:
                break
            point = self._moved(point, posterior)
            observer(self, point)
        return self._descend(point, observer, None)

    def fit(self, observer: Observer = lambda *_: None, begun: Estimate | None = None) -> Estimate:
        """`observer` hears every step, those of the search too. A fit that has `begun` needs none.

        It has converged once the sizes of the errors have settled, and the minimum is reached.
        """
        point = replace(begun.point, gained=math.inf) if begun else self._search(observer)
        return self._descend(point, observer, begun)

    def _descend(self, point: Point, observer: Observer, begun: Estimate | None) -> Estimate:
        status = Status.REFINEMENT_STALLED
        recent: deque[tuple[float, float]] = deque(maxlen=2 * _SWING)
        for count in range(1, 2 * self.setting.settings.max_iterations + 1):  # noqa: B007
            point = self._on_finer_steps(point)
            if begun and begun.status == Status.CONVERGED and point.run is begun.point.run:
                jacobian = begun.posterior.jacobian
            else:
                jacobian = self.jacobian(point)
            posterior = self.posterior(point, jacobian)
            for _ in range(_RENEWALS):
                if math.isfinite(posterior.score):
                    point = self._renewed(point, posterior)
                    posterior = self.posterior(point, jacobian)
            if not math.isfinite(posterior.score):
                status = Status.REFINEMENT_DIVERGED
                break
            errors_settled = point.renewal < _ERRORS_SETTLED
            # In a curved valley the linear model promises more than any step can gain.
            is_creeping = 0 < point.gained < _CREEPING
            recent.append((posterior.score, posterior.promised))
            at_minimum = posterior.promised < _WITHIN_REACH or is_creeping
            if (errors_settled and at_minimum) or _has_levelled(recent):
                status = Status.CONVERGED
                break
            point = self._moved(point, posterior)
            observer(self, point)
        return Estimate(point, self._allowing_for_absent_rates(posterior), status, count)

    def _allowing_for_absent_rates(self, posterior: Posterior) -> Posterior:
        """A rate that the evidence has switched off may yet be there, at its `unseen` size.

        So the intervals are those under that wider prior, by the Sherman-Morrison formula.
        """
        covariance = posterior.covariance
        for rate, place in zip(self.setting.rates, self.unknowns.rate_places(), strict=True):
            if wider := self.unknowns.blocks[f"rate {rate.name}"].amplitude.unseen:
                freed = (posterior.spreads[place] ** -2 - wider**-2).clamp(min=0)
                column = covariance[place]
                covariance = covariance + freed * column * column[:, None] / (
                    1 - freed * column[place]
                )
        return replace(posterior, covariance=covariance)
