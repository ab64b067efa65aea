"""From the last state of a fit to the numbers that a result keeps."""

import torch
from torch import Tensor

from coagfrag_torch.errors import CoagfragError, collected_notices
from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.ensemble.batch import Batch
from coagfrag_torch.inverse.fit.forward_map import ForwardMap
from coagfrag_torch.inverse.fit.gauss_newton import Ended, GaussNewton
from coagfrag_torch.inverse.fit.likelihood import Likelihood, gaussian_estimate
from coagfrag_torch.inverse.fit.rates import releasable_rates
from coagfrag_torch.inverse.fit.state import FitState
from coagfrag_torch.inverse.fit.unknowns import Unknowns, moment_estimates, moment_weights
from coagfrag_torch.inverse.fit.verdict import (
    SIGNIFICANT_GAIN,
    explains,
    fit_statistics,
    release_gains,
)
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import PRIOR_FAMILIES
from coagfrag_torch.inverse.status import Status

BAND_QUANTILE = 1.6448536269514722
"""Half the width of a 90 % band, in standard deviations."""


class Summary:
    """Attributes: `jacobian` at the anchor's estimate, for its rates and the `held` ones."""

    def __init__(self, problem: ScaledProblem, method: GaussNewton, anchor: FitState) -> None:
        self.method, self.unknowns, self.samples = method, method.unknowns, method.predict.samples
        unknowns, device = self.unknowns, anchor.heights.device
        self.per_height = unknowns.density_per_height.to(device)
        self.weights = moment_weights(unknowns.sizes).to(device) * self.per_height
        units = sensor_units(problem.observations.sensors, problem.scales)[:, 0].to(device)
        self.log_units = units.log()[self.samples.sensor]
        self.through_diffusion = method.through_diffusion and not self.samples.has_bins
        names = [rate.name for rate in unknowns.rates]
        self.held = releasable_rates(problem.given, problem.scales, names)
        # A rate that is zero now is probed just beside zero, as if it were linear.
        z = [0.0 if problem.given.value_of(x.name) or x.linear else -4.0 for x in self.held]
        z = [x.start if x.bounded else place for x, place in zip(self.held, z, strict=True)]
        boost = torch.tensor([1.0 if x.linear else x.width for x in self.held]).to(anchor.heights)
        places = anchor.heights.new_tensor([z])
        probe = Unknowns(unknowns.grid, unknowns.rates + self.held)
        try:
            with collected_notices(repeat=False):
                predict = ForwardMap(problem, probe, method.predict.plan, exact=False).to(device)
                rates = torch.cat([anchor.rates.nan_to_num(0.0), places], dim=1)
                self.jacobian = predict.jacobian(anchor.heights.nan_to_num(0.0), rates)[
                    1
                ].nan_to_num(0.0)
        except CoagfragError:  # a formula that is invalid right beside its given values
            self.held, boost, places = (), boost[:0], places[:, :0]
            self.jacobian = method.predict.jacobian(anchor.heights, anchor.rates)[1]
        self.jacobian[:, self.jacobian.shape[1] - len(self.held) :] *= (
            -boost * places * (places == -4)
        ).exp()[..., None]
        self.suggestion: list[str] = []

    def _release(self, state: FitState) -> Batch:
        """How much better the best one or two held rates would fit, and how far f0 would move."""
        method, nodes, count = self.method, state.heights.shape[1], state.rates.shape[1]
        jacobian = self.jacobian.expand(len(state.row), -1, -1)
        residual = (state.data.values - state.now.values)[:, None]
        residual = residual + state.rates[:, None] @ jacobian[:, nodes : nodes + count]
        rows = torch.cat([jacobian[:, :nodes], residual, jacobian[:, nodes:]], dim=1)
        variance = state.variance * method.noise.understatement(
            state.data, state.fitted, state.variance
        )
        white = method.noise.whiten(rows, state.data, variance, state.law)[0]
        gram, prior = white @ white.mT, method.mixture.wide_prior(state.heights)
        gains, options = release_gains(gram, state.heights, prior, count)
        # A second rate must be significant beside the first.
        fair = gains - gains.new_tensor([SIGNIFICANT_GAIN * (len(x) == 2) for x in options])
        gain, best = fair.nan_to_num(-torch.inf).max(1)
        if not self.suggestion:
            self.suggestion = [
                self.held[i].name for i in options[int(best[0])] if gain[0] > SIGNIFICANT_GAIN
            ]
        released = gram.new_tensor(
            [[1.0] * count + [i in x for i in range(len(self.held))] for x in options]
        )
        held, freed = (
            gaussian_estimate(Likelihood.of(gram, state.heights, released[x]).misfit, prior)
            for x in (0 * best, best)
        )
        return {
            "release_gain": gain,
            "release_shift": (freed - held).norm(dim=1) / held.norm(dim=1),
        }

    def __call__(self, ended: Ended) -> Batch:
        state, posterior = ended.state, ended.state.posterior
        blank, covariance = torch.zeros_like(state.remainder), state.covariance
        variance = covariance.diagonal(dim1=1, dim2=2)
        if self.unknowns.grid is None:
            # Between its nodes f0 is a straight line, which misses by about a twelfth of its bend.
            bends = state.heights.diff(2)
            variance = variance + torch.nn.functional.pad(bends / 12, (1, 1)) ** 2
            # Those misses cancel in a moment, but not in the first cell, which no sensor resolves.
            covariance = covariance.clone()
            covariance[:, 0, 0] += (bends[:, 0] / 2) ** 2
        spreads = state.rate_covariance.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()
        ends = state.rates[:, None] + BAND_QUANTILE * spreads[:, None] * spreads.new_tensor(
            [[0], [-1], [1]]
        )
        values = torch.cat(
            [ends[..., :0], *(x[..., None] for x in self.unknowns.values(ends).values())], -1
        ).mT
        family = blank.long() if posterior is None else posterior.family
        fit = fit_statistics(self.samples, state) | self._release(state)
        fit["evidence_gain"] = state.sizes.gain
        finished = ended.status != Status.REFINEMENT_DIVERGED
        return fit | {
            "explains": explains(fit, through_diffusion=self.through_diffusion) & finished,
            "density": state.heights * self.per_height,
            "deviation": variance.clamp(min=0).sqrt() * self.per_height,
            "moments": moment_estimates(self.weights, state.heights, covariance),
            "parameters": torch.cat([values[..., :1], values[..., 1:].sort(-1).values], dim=-1),
            "noise": self.method.noise.levels(state.law),
            "noise_correlation": state.law.correlation,
            "model_error": state.sizes.allowed,
            "prior": family,
            "edges": family == PRIOR_FAMILIES.index("edges"),
            "prior_scale": blank if posterior is None else posterior.scale,
            "log_evidence": state.log_evidence
            - state.data.present.to(blank.dtype) @ self.log_units,
            "status": ended.status,
            "iterations": torch.full_like(ended.status, ended.iterations),
        }

    def series(self, state: FitState) -> dict[str, Tensor]:
        """The anchor's predicted series and noise, [sensor, time] each."""
        values = {"predicted": state.now.values, "noise_deviation": state.variance.sqrt()}
        return {name: self.samples.spread(x)[0].cpu() for name, x in values.items()}
