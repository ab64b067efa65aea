"""Gauss-Newton on the samples themselves, with f0 averaged over several priors.

An iteration has five jobs, each a method of `GaussNewton`:

1. `_linearise`: the forward model becomes a matrix, and the evidence sizes the model error.
2. `_estimate`: f0 and the rates are found on that linear model.
3. `_renewed_noise`: the noise is estimated from what is left.
4. `_moved`: the estimate is taken, or a part of the way to it, and the true model is run there.
5. `_settled`: it ends when the linear model held, and nothing moves any more.

Only the first and the fourth run the forward model. The others work in the few dozen heights of f0.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.batch import take_rows
from coagfrag_torch.inverse.inference.evidence import scores
from coagfrag_torch.inverse.inference.noise import NoiseLaw, NoiseModel
from coagfrag_torch.inverse.inference.samples import Data
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.series.forward_map import ForwardMap, ModelSeries
from coagfrag_torch.inverse.series.likelihood import (
    Likelihood,
    gaussian_estimate,
    without_f0,
)
from coagfrag_torch.inverse.series.model_error import ModelError
from coagfrag_torch.inverse.series.priors.mixture import Mixture
from coagfrag_torch.inverse.series.state import ErrorSizes, FitState
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.status import Status

WARM_UP = 2
"""Iterations under a wide Gaussian prior, which bring a rough start near the data."""

REUSE_JACOBIAN_AT = (1, 3)
"""With known rates the Jacobian changes slowly, so these iterations take that of the one before."""

_FORWARD_ACCURACY = 2e-4  # of a series' peak: what the forward map's time steps leave
_NEAR = 0.01  # a linearisation that misses less than this share of the variance is near the data
_DAMPED_FROM = 7  # a fit that is still going by this iteration may be circling
_RATE_UNIT = 10.0  # in judging whether a fit turned back, z counts a tenth as much as f0's size
_LONGEST_LEAP = 0.4  # of a rate's z in one iteration

# A fit has settled when all of these are small.
_LEAST_REMAINDER = 1e-3  # of the variance
_STEADY_NOISE = 0.05  # relative change
_STEADY_PRIOR = 0.05  # in -2 log probability
_LAST_MOVE = 0.5  # over the posterior's spread

Observer = Callable[[FitState], object]


@dataclass(frozen=True)
class Ended:
    """Realizations that stopped in the same iteration."""

    state: FitState
    status: Tensor
    iterations: int


@dataclass(frozen=True)
class _Linear:
    """The problem, linearised about a state.

    Attributes:
        variance: of the noise, as this linearisation takes it.
        sizes, shapes, amplitudes: of the model error.
        middle, spreads: the rates' prior as a Gaussian, which keeps its curvature.
        constant: the part of -2 log evidence that the noise and that prior make up.
    """

    jacobian: Tensor
    likelihood: Likelihood
    variance: Tensor
    sizes: ErrorSizes
    shapes: Tensor
    amplitudes: Tensor
    middle: Tensor
    spreads: Tensor
    constant: Tensor

    def values(self, state: FitState, heights: Tensor, rates: Tensor) -> Tensor:
        """The samples that it predicts for these heights and rates."""
        change = torch.cat([heights - state.heights, rates - state.rates], dim=1)
        return state.now.values + (change[:, None] @ self.jacobian)[:, 0]


@dataclass(frozen=True)
class _Estimate:
    """The linear model's best heights and rates, its model `error`, and the samples `fitted`."""

    heights: Tensor
    rates: Tensor
    error: Tensor
    fitted: Tensor


def _mean(values: Tensor, present: Tensor) -> Tensor:
    return (values * present).sum(1) / present.sum(1)


class GaussNewton(nn.Module):
    """Fits a batch of realizations. Each stops by itself, so none depends on the others."""

    def __init__(self, problem: ScaledProblem, settings: Refinement, predict: ForwardMap) -> None:
        super().__init__()
        self.settings, self.predict, self.unknowns = settings, predict, predict.unknowns
        self.noise = NoiseModel(problem.observations, predict.samples, settings, problem.scales)
        diffusion = problem.model.mean_diffusion()
        self.model_error = ModelError(predict.samples, diffusion, settings.model_error)
        self.mixture = Mixture(predict.unknowns.sizes, settings)

    def floor(self, data: Data, now: ModelSeries) -> Tensor:
        """The variance of the forward solver's own error."""
        return (_FORWARD_ACCURACY * data.peaks) ** 2 + now.gap**2

    def begin(self, data: Data, heights: Tensor, rates: Tensor) -> FitState:
        """The state at a start. Its residuals are mostly misfit, so they show no correlation."""
        now = self.predict(heights, rates)
        law = self.noise.estimate(data, now.values, self.floor(data, now))
        law = replace(law, correlation=torch.zeros_like(law.correlation))
        return FitState.at(data, heights, rates, now, law)

    def _gaussian_prior(self, state: FitState) -> Tensor:
        """The likeliest prior so far, as a Gaussian; before there is one, a wide one."""
        if state.posterior is not None:
            return state.posterior.tangent
        return self.mixture.wide_prior(state.heights, state.data.peaks.amax(1) / 4)

    def _error_sizes(
        self, state: FitState, gram: Tensor, spreads: Tensor, noise: Tensor
    ) -> ErrorSizes:
        """The rung of the model error's ladder that has the most evidence."""
        data, samples = state.data, self.predict.samples
        signal = samples.by_instrument(data.values**2)
        relative = (samples.by_instrument(noise * data.present) / signal).nan_to_num(torch.inf)
        rungs = self.model_error.rungs(relative.sqrt().amin(1))
        of_rates = spreads[:, None].expand(-1, rungs.shape[1], -1)
        options = torch.cat([of_rates, rungs[..., self.model_error.kind]], dim=-1)
        reduced = without_f0(gram, state.heights, self._gaussian_prior(state))
        raised_kinds = (rungs > rungs[:, :1]).sum(-1)  # each is one more parameter to pay for
        score = scores(reduced, options) + raised_kinds
        lowest, rung = score.min(1)
        rung = rung.masked_fill(state.far, 0)  # while the fit is far off, the model is not blamed
        chosen = rungs.take_along_dim(rung[:, None, None], dim=1)[:, 0]
        return self.model_error.sizes(chosen, rungs[:, 0], state.held, score[:, 0] - lowest)

    def _linearise(self, state: FitState, iteration: int) -> _Linear:
        data, now, centre = state.data, state.now, state.heights
        floor, noise = self.floor(data, now), self.noise.variance(state.law, data, state.fitted)
        understated = self.noise.understatement(data, state.fitted, noise + floor)
        variance = understated * (noise + floor)

        jacobian = state.jacobian
        if jacobian is None or self.unknowns.rates or iteration not in REUSE_JACOBIAN_AT:
            jacobian = self.predict.jacobian(centre, state.rates)[1]
        jacobian = jacobian.expand(len(centre), -1, -1)
        by_height, by_rate = jacobian.tensor_split([centre.shape[1]], dim=1)
        curvatures = self.unknowns.curvatures(state.rates)
        spreads, middle = (1 + curvatures).rsqrt(), state.rates * curvatures / (1 + curvatures)
        residual = (data.values - now.values)[:, None] + (state.rates - middle)[:, None] @ by_rate
        shapes = self.model_error.shapes(now, data.peaks)
        rows = torch.cat([by_height, residual, by_rate, shapes], dim=1)

        white, volume = self.noise.whiten(rows, data, variance, state.law)
        gram = white @ white.mT
        sizes = self._error_sizes(state, gram, spreads, understated * noise)
        if sizes.rough.any():
            rough = self.model_error.variance(sizes.rough, now, data.peaks)
            white, volume = self.noise.whiten(rows, data, variance + rough, state.law)
            gram = white @ white.mT

        amplitudes = sizes.allowed[:, self.model_error.kind]
        likelihood = Likelihood.of(gram, centre, torch.cat([spreads, amplitudes], dim=1))
        prior = (state.rates * middle + (1 + curvatures).log()).sum(1)
        constant = volume + prior + data.present.sum(1) * math.log(math.tau)
        return _Linear(
            jacobian, likelihood, variance, sizes, shapes, amplitudes, middle, spreads, constant
        )

    def _with_posterior(self, state: FitState, linear: _Linear) -> FitState:
        """With f0's posterior under all priors, the covariances and the evidence."""
        likelihood, sizes, count = linear.likelihood, linear.sizes, len(self.unknowns.rates)
        posterior = self.mixture(likelihood.misfit, state.posterior)
        actual = (sizes.carried / sizes.allowed).nan_to_num(1.0)[:, self.model_error.kind]
        actual = nn.functional.pad(actual, (count, 0), value=1.0)
        of_f0, of_rates = likelihood.covariances(posterior.within, posterior.between, count, actual)
        return replace(
            state,
            posterior=posterior,
            covariance=of_f0,
            rate_covariance=of_rates * linear.spreads[:, None] * linear.spreads[..., None],
            log_evidence=-(posterior.score + likelihood.volume + linear.constant) / 2,
        )

    def _estimate(self, state: FitState, linear: _Linear, *, warming_up: bool) -> _Estimate:
        if warming_up:
            heights = gaussian_estimate(linear.likelihood.misfit, self._gaussian_prior(state))
        else:
            assert state.posterior is not None
            heights = state.posterior.estimate
        of_rates, of_error = linear.likelihood.nuisances(heights).tensor_split(
            [len(self.unknowns.rates)], dim=1
        )
        error = ((of_error * linear.amplitudes)[:, None] @ linear.shapes)[:, 0]
        rates = linear.middle + linear.spreads * of_rates
        return _Estimate(heights, rates, error, linear.values(state, heights, rates) + error)

    def _renewed_noise(
        self, state: FitState, fitted: Tensor, iteration: int
    ) -> tuple[NoiseLaw, Tensor]:
        """The law, and the variance that it gives."""
        floor = self.floor(state.data, state.now)
        law = self.noise.estimate(state.data, fitted, floor, state.law if iteration else None)
        return law, self.noise.variance(law, state.data, fitted) + floor

    def _share_taken(self, state: FitState, move: Tensor, iteration: int) -> Tensor:
        """[batch, 1]: less than the whole `move` once the fit turns back, or a rate would leap."""
        nodes, share = state.heights.shape[1], torch.ones_like(state.share)
        if iteration >= _DAMPED_FROM:
            size = state.heights.norm(dim=1, keepdim=True).expand(-1, nodes)
            units = torch.cat([size, torch.full_like(state.rates, _RATE_UNIT)], dim=1)
            turned_back = (move * state.move / units**2).sum(1, keepdim=True) < 0
            share = torch.where(turned_back, state.share / 2, (1.5 * state.share).clamp(max=1.0))
        if self.unknowns.rates:
            leap = move[:, nodes:].abs().amax(1, keepdim=True)
            share = torch.minimum(share, _LONGEST_LEAP / leap)
        return share

    def _moved(self, state: FitState, estimate: _Estimate, iteration: int) -> FitState:
        here = torch.cat([state.heights, state.rates], dim=1)
        move = torch.cat([estimate.heights.clamp(min=0), estimate.rates], dim=1) - here
        share = self._share_taken(state, move, iteration)
        heights, rates = (here + share * move).tensor_split([state.heights.shape[1]], dim=1)
        now = self.predict(heights, rates)
        return replace(state, heights=heights, rates=rates, now=now, move=move, share=share)

    @staticmethod
    def _held_error(state: FitState, sizes: ErrorSizes, iteration: int) -> Tensor:
        """A model error that shows only once f0 has bent to imitate it is kept.

        Else it would hide again as soon as f0 relaxed, and so on for ever.
        """
        was_explained = ~(state.sizes.detected.any(1) | state.was_far)[:, None]
        appeared_late = was_explained & (iteration > WARM_UP)
        return torch.where(appeared_late | (iteration >= _DAMPED_FROM), sizes.detected, state.held)

    def step(self, state: FitState, iteration: int) -> FitState:
        """One iteration; they count from 0."""
        data, warming_up = state.data, iteration < WARM_UP
        if not warming_up:
            state = replace(state, far=state.far & (state.remainder > _NEAR))
        linear = self._linearise(state, iteration)
        if not warming_up:
            state = self._with_posterior(state, linear)
        estimate = self._estimate(state, linear, warming_up=warming_up)
        law, variance = self._renewed_noise(state, estimate.fitted, iteration)
        later = self._moved(state, estimate, iteration)

        trusted = variance * self.noise.understatement(data, estimate.fitted, variance)
        total = trusted + self.model_error.variance(linear.sizes.allowed, state.now, data.peaks)
        missed = later.now.values - linear.values(state, later.heights, later.rates)
        noise_change = (trusted / linear.variance).log() / 2
        is_shared = linear.jacobian.stride(0) == 0  # then it costs nothing to have again
        keeps_jacobian = iteration + 1 in REUSE_JACOBIAN_AT and not is_shared
        return replace(
            later,
            law=law,
            fitted=estimate.fitted,
            error=estimate.error,
            variance=variance,
            sizes=linear.sizes,
            held=self._held_error(state, linear.sizes, iteration),
            was_far=state.far,
            jacobian=linear.jacobian if keeps_jacobian else None,
            remainder=_mean(missed**2 / total, data.present),
            noise_change=_mean(noise_change**2, data.present).sqrt(),
        )

    @staticmethod
    def _settled(state: FitState) -> Tensor:
        assert state.posterior is not None
        share = state.share[:, 0]
        of_f0, of_rates = (state.share * state.move).tensor_split([state.heights.shape[1]], dim=1)
        spread = state.covariance.diagonal(dim1=1, dim2=2).sum(1).sqrt()
        rate_spreads = state.rate_covariance.diagonal(dim1=1, dim2=2).sqrt()

        is_linear = (state.remainder < _LEAST_REMAINDER) & ~state.far
        noise_is_steady = state.noise_change * share < _STEADY_NOISE
        priors_are_steady = state.posterior.progress * share < _STEADY_PRIOR
        f0_is_still = of_f0.norm(dim=1) < _LAST_MOVE * spread
        rates_are_still = (of_rates.abs() < _LAST_MOVE * rate_spreads).all(1)
        return is_linear & noise_is_steady & priors_are_steady & f0_is_still & rates_are_still

    def forward(
        self, state: FitState, skipped: int = 0, observer: Observer | None = None
    ) -> list[Ended]:
        """Iterate until each realization has stopped. A good start has `skipped` iterations."""
        ended = []
        for count in range(1, self.settings.max_iterations + 1):
            state = self.step(state, skipped + count - 1)
            if observer:
                observer(state)
            broken = ~(state.now.values.isfinite().all(1) & state.rates.isfinite().all(1))
            has_two_posteriors = skipped + count > WARM_UP + 1
            settled = self._settled(state) if has_two_posteriors else torch.zeros_like(broken)
            done = settled | broken | (count == self.settings.max_iterations)
            if not done.any():
                continue
            status = torch.where(settled, Status.CONVERGED, Status.REFINEMENT_STALLED)
            status = status.masked_fill(broken, Status.REFINEMENT_DIVERGED)
            ended.append(Ended(take_rows(state, done), status[done], count))
            if done.all():
                break
            state = take_rows(state, ~done)
        return ended
