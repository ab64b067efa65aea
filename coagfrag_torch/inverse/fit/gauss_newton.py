"""Gauss-Newton on the samples themselves.

Each iteration linearises the forward model once. All else then happens in the few dozen heights of
f0, where a solve is cheap enough to renew the model error, the prior and the noise every time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.ensemble.batch import take_rows
from coagfrag_torch.inverse.fit.forward_map import ForwardMap, Prediction
from coagfrag_torch.inverse.fit.likelihood import Likelihood, gaussian_estimate, scores, without_f0
from coagfrag_torch.inverse.fit.model_error import DiffusiveError, ModelError, ScanError
from coagfrag_torch.inverse.fit.noise import NoiseModel, background
from coagfrag_torch.inverse.fit.priors.mixture import Mixture
from coagfrag_torch.inverse.fit.samples import Data
from coagfrag_torch.inverse.fit.state import ErrorSizes, FitState
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.status import Status

WARM_UP = 2
"""Iterations under a wide Gaussian prior, which bring a rough start near the data."""

_FORWARD_ACCURACY = 2e-4
_DAMPED_FROM = 7
_NEAR = 0.01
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
        shapes, amplitudes: of the model error.
        middle, spreads: the rates' prior as a Gaussian, which keeps its curvature.
        constant: the part of -2 log evidence that the noise and that prior make up.
    """

    jacobian: Tensor
    likelihood: Likelihood
    sizes: ErrorSizes
    shapes: Tensor
    amplitudes: Tensor
    middle: Tensor
    spreads: Tensor
    constant: Tensor

    def values(self, state: FitState, heights: Tensor, rates: Tensor) -> Tensor:
        change = torch.cat([heights - state.heights, rates - state.rates], dim=1)
        return state.now.values + (change[:, None] @ self.jacobian)[:, 0]


def _mean(values: Tensor, present: Tensor) -> Tensor:
    return (values * present).sum(1) / present.sum(1)


class GaussNewton(nn.Module):
    def __init__(
        self, problem: ScaledProblem, settings: Refinement, predict: ForwardMap, modes: int = 1
    ) -> None:
        super().__init__()
        self.settings, self.predict, self.unknowns = settings, predict, predict.unknowns
        diffusion = problem.model.mean_diffusion() if problem.grid is None else 0.0
        self.noise = NoiseModel(problem, predict.samples, settings)
        self.through_diffusion = diffusion > 0
        self.model_error: ModelError = (
            DiffusiveError(predict.samples, diffusion, settings.model_error)
            if self.through_diffusion
            else ScanError(predict.samples, settings.model_error)
        )
        self.mixture = Mixture(predict.unknowns, settings, modes)

    def floor(self, data: Data, now: Prediction) -> Tensor:
        """Variance beside the noise: the solver's own error, and a sizer's background."""
        floor = (_FORWARD_ACCURACY * data.peaks) ** 2 + now.gap**2
        return floor + background(self.predict.samples, data, now.values) ** 2

    def begin(self, data: Data, heights: Tensor, rates: Tensor) -> FitState:
        now = self.predict(heights, rates)
        law = self.noise.estimate(data, now.values, self.floor(data, now))
        return FitState.at(data, heights, rates, now, replace(law, correlation=0 * law.correlation))

    def _error_sizes(
        self, state: FitState, gram: Tensor, spreads: Tensor, noise: Tensor
    ) -> ErrorSizes:
        """The rung with the most evidence; while the fit is far off, the model is not blamed."""
        data, samples = state.data, self.predict.samples
        signal = samples.by_instrument(data.values**2)
        relative = (samples.by_instrument(noise * data.present) / signal).nan_to_num(torch.inf)
        rungs = self.model_error.rungs(relative.sqrt().amin(1))
        options = torch.cat(
            [spreads[:, None].expand(-1, rungs.shape[1], -1), rungs[..., self.model_error.kind]], -1
        )
        reduced = without_f0(gram, state.heights, self._gaussian_prior(state))
        score = scores(reduced, options) + (rungs > rungs[:, :1]).sum(-1)
        lowest, rung = score.min(1)
        chosen = rungs.take_along_dim((rung * ~state.far)[:, None, None], dim=1)[:, 0]
        return self.model_error.sizes(chosen, rungs[:, 0], state.held, score[:, 0] - lowest)

    def _gaussian_prior(self, state: FitState) -> Tensor:
        if state.posterior is not None:
            return state.posterior.tangent
        return self.mixture.wide_prior(state.heights, state.data.peaks.amax(1) / 4)

    def _linearise(
        self, state: FitState, iteration: int, noise: Tensor, variance: Tensor
    ) -> _Linear:
        data, now, centre = state.data, state.now, state.heights
        # With known rates the Jacobian changes slowly, and at first each serves two iterations.
        jacobian = state.jacobian
        if jacobian is None or state.rates.shape[1] or iteration not in (1, 3):
            jacobian = self.predict.jacobian(centre, state.rates)[1]
        jacobian = jacobian.expand(len(centre), -1, -1)
        by_height, by_rate = jacobian.tensor_split([centre.shape[1]], dim=1)
        bends = self.unknowns.bends(state.rates)
        spreads, middle = (1 + bends).rsqrt(), state.rates * bends / (1 + bends)
        residual = (data.values - now.values)[:, None] + (state.rates - middle)[:, None] @ by_rate
        shapes = self.model_error.shapes(now, data.peaks)
        rows = torch.cat([by_height, residual, by_rate, shapes], dim=1)
        white, volume = self.noise.whiten(rows, data, variance, state.law)
        gram = white @ white.mT
        sizes = self._error_sizes(state, gram, spreads, noise)
        if sizes.rough.any():
            rough = self.model_error.roughness(sizes, now, data.peaks)
            white, volume = self.noise.whiten(rows, data, variance + rough, state.law)
            gram = white @ white.mT
        amplitudes = sizes.allowed[:, self.model_error.kind]
        likelihood = Likelihood.of(gram, centre, torch.cat([spreads, amplitudes], dim=1))
        prior = (state.rates * middle + (1 + bends).log()).sum(1)
        constant = volume + prior + data.present.sum(1) * math.log(math.tau)
        return _Linear(jacobian, likelihood, sizes, shapes, amplitudes, middle, spreads, constant)

    def _with_posterior(self, state: FitState, linear: _Linear) -> tuple[Tensor, FitState]:
        """f0's estimate under all priors, and the state with its covariances and evidence."""
        likelihood, sizes, count = linear.likelihood, linear.sizes, state.rates.shape[1]
        posterior = self.mixture(likelihood.misfit, state.posterior)
        actual = (sizes.carried / sizes.allowed).nan_to_num(1.0)[:, self.model_error.kind]
        actual = nn.functional.pad(actual, (count, 0), value=1.0)
        of_f0, of_rates = likelihood.covariances(posterior.within, posterior.between, count, actual)
        return posterior.estimate, replace(
            state,
            posterior=posterior,
            covariance=of_f0,
            rate_covariance=of_rates * linear.spreads[:, None] * linear.spreads[..., None],
            log_evidence=-(posterior.score + likelihood.volume + linear.constant) / 2,
        )

    def step(self, state: FitState, iteration: int) -> FitState:
        """Linearise, estimate f0 and the rates, renew the noise, and move."""
        data, now, count = state.data, state.now, state.rates.shape[1]
        floor, noise = self.floor(data, now), self.noise.variance(state.law, data, state.fitted)
        understated = self.noise.understatement(data, state.fitted, noise + floor)
        variance = understated * (noise + floor)
        if iteration >= WARM_UP:
            state = replace(state, far=state.far & (state.remainder > _NEAR))
        linear = self._linearise(state, iteration, understated * noise, variance)
        sizes, jacobian = linear.sizes, linear.jacobian

        if iteration < WARM_UP:
            estimate = gaussian_estimate(linear.likelihood.misfit, self._gaussian_prior(state))
        else:
            estimate, state = self._with_posterior(state, linear)
        nuisances = linear.likelihood.nuisances(estimate)
        error = ((nuisances[:, count:] * linear.amplitudes)[:, None] @ linear.shapes)[:, 0]
        rates = linear.middle + linear.spreads * nuisances[:, :count]

        fitted = linear.values(state, estimate, rates) + error
        law = self.noise.estimate(data, fitted, floor, state.law if iteration else None)
        renewed = self.noise.variance(law, data, fitted) + floor
        trusted = renewed * self.noise.understatement(data, fitted, renewed)

        here = torch.cat([state.heights, state.rates], dim=1)
        move = torch.cat([estimate.clamp(min=0), rates], dim=1) - here
        reach = self._reach(state, move, iteration)
        heights, rates = (here + reach * move).tensor_split([state.heights.shape[1]], dim=1)
        later = self.predict(heights, rates)
        missed = later.values - linear.values(state, heights, rates)
        total = trusted + self.model_error.variance(sizes.allowed, now, data.peaks)
        # A model error that shows only once f0 has bent to imitate it would hide again as soon
        # as f0 relaxed, and so on for ever. It is kept.
        fresh = ~(state.sizes.detected.any(1) | state.was_far)[:, None] & (iteration > WARM_UP)
        return replace(
            state,
            heights=heights,
            rates=rates,
            now=later,
            move=move,
            reach=reach,
            law=law,
            fitted=fitted,
            error=error,
            variance=renewed,
            sizes=sizes,
            held=torch.where(fresh | (iteration >= _DAMPED_FROM), sizes.detected, state.held),
            was_far=state.far,
            jacobian=jacobian if iteration in (0, 2) and jacobian.stride(0) else None,
            remainder=_mean(missed**2 / total, data.present),
            noise_change=_mean((trusted / variance).log().square(), data.present).sqrt() / 2,
        )

    def _reach(self, state: FitState, move: Tensor, iteration: int) -> Tensor:
        """The share of a move that is taken: less once the fit turns back, or a rate would leap."""
        reach, nodes = state.reach, state.heights.shape[1]
        if iteration >= _DAMPED_FROM:
            units = torch.cat(
                [state.heights.norm(dim=1, keepdim=True).expand(-1, nodes), 10 + 0 * state.rates], 1
            )
            turned = (move * state.move / units**2).sum(1, keepdim=True) < 0
            reach = torch.where(turned, reach / 2, (1.5 * reach).clamp(max=1.0))
        else:
            reach = torch.ones_like(reach)
        leap = nn.functional.pad(move[:, nodes:].abs(), (0, 1), value=1e-9).amax(1, keepdim=True)
        return torch.minimum(reach, 0.4 / leap)

    @staticmethod
    def _settled(state: FitState) -> Tensor:
        """The linearisation held at the new estimate, and it and the noise have stopped moving."""
        assert state.posterior is not None
        nodes, reach = state.heights.shape[1], state.reach[:, 0]
        spread = state.covariance.diagonal(dim1=1, dim2=2).sum(1).sqrt()
        rate_spreads = state.rate_covariance.diagonal(dim1=1, dim2=2).sqrt()
        return (
            (state.remainder < 1e-3)
            & ~state.far
            & (state.noise_change < 0.05 / reach)
            & (state.posterior.progress < 0.05 / reach)
            & (state.move[:, :nodes].norm(dim=1) * reach < _LAST_MOVE * spread)
            & (state.move[:, nodes:].abs() * state.reach < _LAST_MOVE * rate_spreads).all(1)
        )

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
            judged = skipped + count > WARM_UP + 1
            settled = self._settled(state) if judged else torch.zeros_like(broken)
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
