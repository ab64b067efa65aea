"""The posterior under each hypothesis of a prior: its mode, curvature and evidence."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.inverse.series.priors.family import PriorFamily
from coagfrag_torch.linear import cholesky_or_nan

# A length of 2 would mirror every direction that has settled, and so amplify rounding errors.
_STEP_LENGTHS = (0.0, 1.0, 1.5, 0.4, 0.1)
_DAMPING_FACTORS = (30.0, 0.2, 0.1, 1.0, 4.0)
_LEAST_DAMPING = 1.0


@dataclass(frozen=True)
class Misfit:
    """chi^2(f) = d A d - 2 g . d + c with d = f - centre; batched. `form` is [[A, g], [g, c]]."""

    form: Tensor
    centre: Tensor

    def at(self, density: Tensor) -> tuple[Tensor, Tensor]:
        """chi^2 and half its gradient, for densities [batch, ..., node]."""
        flat = density.flatten(1, -2) - self.centre[:, None]
        lean = self.form[:, -1:, :-1]
        pull = flat @ self.form[:, :-1, :-1] - lean
        value = ((pull - lean) * flat).sum(-1) + self.form[:, -1:, -1]
        return value.view(density.shape[:-1]), pull.view(density.shape)

    def in_units_of(self, peak: Tensor) -> "Misfit":
        units = torch.cat([peak.expand_as(self.centre), torch.ones_like(peak)], dim=1)
        return Misfit(self.form * units[:, None] * units[:, :, None], self.centre / peak)


@dataclass(frozen=True)
class Modes:
    """One posterior mode a hypothesis; tensors are [batch, hypothesis, ...].

    Attributes:
        jacobian: dF / dz at the mode.
        cholesky: of the posterior precision of z.
        score: -2 log of prior probability times evidence, in Laplace's approximation.
        progress: what the last Newton step still gained.
    """

    z: Tensor
    density: Tensor
    jacobian: Tensor
    cholesky: Tensor
    score: Tensor
    progress: Tensor

    @property
    def total_score(self) -> Tensor:
        return -2 * torch.logsumexp(-self.score / 2, dim=1)

    @property
    def weights(self) -> Tensor:
        return torch.softmax(-self.score / 2, dim=1)

    def average(self, values: Tensor) -> Tensor:
        return (self.weights[:, None] @ values)[:, 0]

    def scatter(self, centre: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """[batch, node, node] each: the mean covariance, and the modes' scatter about `centre`."""
        root = weights.sqrt()[..., None]
        spread = torch.linalg.solve_triangular(self.cholesky, self.jacobian, upper=False)
        rows = (spread.nan_to_num(0.0) * root[..., None]).flatten(1, 2)
        offsets = (self.density - centre[:, None]) * root
        return rows.mT @ rows, offsets.mT @ offsets

    def tangent_prior(self, width: int) -> Tensor:
        """The likeliest hypothesis as a Gaussian: `width` rows of its factor, then its mean."""
        best = torch.arange(len(self.z), device=self.z.device), self.score.argmin(1)
        factor = self.jacobian[best]
        mean = self.density[best][:, None] - self.z[best][:, None] @ factor
        padded = torch.nn.functional.pad(factor, (0, 0, 0, width - factor.shape[1]))
        return torch.cat([padded, mean], dim=1)


def find_modes(prior: PriorFamily, misfit: Misfit, z: Tensor, steps: int) -> Modes:
    """Minimize chi^2(F(z)) + |z|^2 by damped Newton steps, whose line search steers the damping.

    The step count is fixed, so no realization depends on the others in its batch.
    """
    lengths = z.new_tensor(_STEP_LENGTHS)[:, None, None]
    progress = torch.zeros_like(z[..., 0])
    factors = z.new_tensor(_DAMPING_FACTORS)
    damping = prior.damping * torch.ones_like(progress)
    for step in range(steps + 1):
        density = prior(z)
        value, pull = misfit.at(density)
        jacobian, precision = prior.derivatives(z, pull)
        weighted = (jacobian.flatten(1, 2) @ misfit.form[:, :-1, :-1]).view(jacobian.shape)
        precision = precision + weighted @ jacobian.mT
        precision.diagonal(dim1=-2, dim2=-1).add_(1.0)
        if step == steps:
            break
        gradient = (jacobian @ pull[..., None]) + z[..., None]
        precision.diagonal(dim1=-2, dim2=-1).add_(damping[..., None])
        cholesky = cholesky_or_nan(precision)
        trials = z[:, None] - lengths * torch.cholesky_solve(gradient, cholesky)[:, None, ..., 0]
        objective = (misfit.at(prior(trials))[0] + trials.square().sum(-1)).nan_to_num(torch.inf)
        lowest, best = objective.min(1)
        progress = objective[:, 0] - lowest
        z = trials.take_along_dim(best[:, None, :, None], dim=1)[:, 0]
        damping = (damping + (best == 0) * _LEAST_DAMPING) * factors[best]
    cholesky = cholesky_or_nan(precision)
    volume = 2 * cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    score = (value + z.square().sum(-1) + volume + prior.penalty).nan_to_num(torch.inf)
    return Modes(z, density.nan_to_num(0.0, 0.0, 0.0), jacobian, cholesky, score, progress)
