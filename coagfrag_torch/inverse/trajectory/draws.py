"""Noise draws of spectra, fitted together from the anchor's estimate.

Every step runs the true model for all draws at once. They share the anchor's noise and amplitudes.
At first they share its Jacobian too. A draw for which that overshoots goes on with damped steps,
and corrects a Jacobian of its own from what each step did (Broyden, 1965).
"""

from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch import linear
from coagfrag_torch.inverse.inference.descent import Quadratic, damped_step
from coagfrag_torch.inverse.trajectory.estimator import LONGEST_MOVE, Estimate, Estimator

_SHARED_STEPS, _DAMPED_STEPS = 7, 40
_WHOLE_STEPS = 3  # a draw that needs more shared steps overshoots, and takes halves
_SETTLED = 1.0  # in chi-square: the move that is left lies within one standard deviation
_SETTLED_WHEN_DAMPED = 0.3  # less, since a corrected Jacobian understates that move


class Draws:
    """Its methods take samples [draw, sample], and give x, its samples, and which have settled."""

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self.point, self.posterior = estimator, estimate.point, estimate.posterior
        self.whitening = estimator.data.present * self.point.variance.rsqrt()

    @cached_property
    def _gain(self) -> Tensor:
        """[sample, unknown]: the anchor's answer to a change in the samples."""
        return (self.posterior.jacobian * self.whitening**2).T @ self.posterior.held_covariance

    def _predicted(self, x: Tensor) -> Tensor:
        dynamics = self.point.dynamics
        return self.estimator.predicted(dynamics, dynamics.run(x, like=self.point.run))

    def _at_anchor(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        x, values = (row.repeat(count, 1) for row in (self.point.x, self.point.values))
        return x, values, torch.zeros(count, dtype=torch.bool, device=x.device)

    def with_shared_jacobian(self, measured: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        point, posterior = self.point, self.posterior
        x, values, settled = self._at_anchor(len(measured))
        prior_pull = posterior.held_covariance / posterior.spreads[:, None] ** 2
        # What holds the anchor in its place besides its priors, as other runs do, holds all.
        residual = self.estimator.data.values - point.values
        pull_at_anchor = point.x @ prior_pull - residual @ self._gain + posterior.x - point.x
        for step in range(_SHARED_STEPS + 1):
            move = (measured - values) @ self._gain - x @ prior_pull + pull_at_anchor
            move = self.estimator.allowed(x + move) - x
            z = move / posterior.spreads
            length = (z @ posterior.quadratic.precision[0] * z).sum(1)
            settled = settled | ((length < _SETTLED) & (step > 0))
            # No sound move is longer than the noise of all samples together.
            is_sound = (length < measured.shape[1]) | (step == 0)
            rows = (is_sound & ~settled).nonzero()[:, 0]
            if not len(rows) or step == _SHARED_STEPS:
                break
            x[rows] += move[rows] * (1.0 if step < _WHOLE_STEPS else 0.5)
            values[rows] = self._predicted(x[rows])
        return x, values, settled

    def with_own_jacobians(self, measured: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        spreads, anchor = self.posterior.spreads, self.posterior.quadratic
        x, values, settled = self._at_anchor(len(measured))
        shared = self.posterior.jacobian * spreads[:, None] * self.whitening
        jacobians, damping = shared.repeat(len(x), 1, 1), torch.ones_like(x[:, 0])
        # All that is not the samples: the priors, other runs, and unknowns that are held at zero.
        prior_precision = anchor.precision[0] - shared @ shared.T
        at_anchor = (self.point.values - self.estimator.data.values) * self.whitening
        prior_gradient = anchor.gradient - at_anchor @ shared.T

        def objective(z: Tensor, samples: Tensor) -> Tensor:
            away, residual = z - anchor.z, (samples - measured) * self.whitening
            prior = (away * (away @ prior_precision + 2 * prior_gradient)).sum(1)
            return (residual.square().sum(1) + prior).nan_to_num(torch.inf, torch.inf)

        tried: list[Tensor] = []

        def objective_at(z: Tensor) -> Tensor:
            z = self.estimator.allowed(z)
            tried[:] = z, self._predicted(z * spreads)
            return objective(*tried)

        z, has_moved = x / spreads, settled
        for _ in range(_DAMPED_STEPS):
            residual = (values - measured) * self.whitening
            gradient = (jacobians @ residual[..., None])[..., 0] + prior_gradient
            gradient = gradient + (z - anchor.z) @ prior_precision
            precision = jacobians @ jacobians.mT + prior_precision
            gradient = gradient * (self.estimator.allowed(z - gradient) != z)  # at a bound
            promised = (gradient[:, None] @ linear.solve(precision, gradient[..., None]))[:, 0, 0]
            settled = settled | (has_moved & (promised < _SETTLED_WHEN_DAMPED))
            if settled.all():
                break
            here = Quadratic(z, objective(z, values), gradient, precision)
            step = damped_step(here, damping, objective_at, 1, LONGEST_MOVE)
            move, change = tried[0] - z, (tried[1] - values) * self.whitening
            missed = change - (move[:, None] @ jacobians)[:, 0]
            # A trial that lands far uphill says little about the slope where it began.
            is_near = objective(*tried) < here.objective + measured.shape[1]
            along = (move / move.square().sum(1, keepdim=True)).nan_to_num(0.0)
            jacobians += along[..., None] * missed.where(is_near[:, None], 0.0)[:, None]
            has_moved, damping = (step.gained > 0) & ~settled, step.damping
            z = tried[0].where(has_moved[:, None], z)
            values = tried[1].where(has_moved[:, None], values)
        return z * spreads, values, settled

    def __call__(self, measured: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, values, settled = self.with_shared_jacobian(measured)
        rows = (~settled).nonzero()[:, 0]
        if len(rows):
            x[rows], values[rows], settled[rows] = self.with_own_jacobians(measured[rows])
        return x, values, settled
