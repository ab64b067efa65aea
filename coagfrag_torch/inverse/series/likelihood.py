"""The linearised likelihood of f0, with the rates and the model error integrated out.

Both are Gaussian a priori and enter linearly, so each is a set of nuisance columns in one Gram
matrix. Its rows are: the nodes of f0, the residual, the rates, and the shapes of model error.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coagfrag_torch import linear
from coagfrag_torch.inverse.inference.evidence import integrate_out
from coagfrag_torch.inverse.series.laplace import Misfit


@dataclass(frozen=True)
class Likelihood:
    """Attributes:

    misfit: chi^2 as a function of f0 alone.
    volume: [batch], the log determinant that integrating the nuisances out leaves.
    regression: [batch, nuisance, node + 1]; it gives their means, in units of their priors.
    cholesky: [batch, nuisance, nuisance], of their precision at a given f0.
    """

    misfit: Misfit
    volume: Tensor
    regression: Tensor
    cholesky: Tensor

    @staticmethod
    def of(gram: Tensor, centre: Tensor, spreads: Tensor) -> "Likelihood":
        """`spreads` [batch, nuisance] are the priors' standard deviations."""
        form, volume, cholesky, half = integrate_out(gram, spreads)
        regression = torch.linalg.solve_triangular(cholesky.mT, half, upper=True)
        return Likelihood(Misfit(form, centre), volume, regression, cholesky)

    def nuisances(self, heights: Tensor) -> Tensor:
        lever = nn.functional.pad(self.misfit.centre - heights, (0, 1), value=1.0)
        return (self.regression @ lever[..., None])[..., 0]

    def covariances(
        self, within: Tensor, between: Tensor, rates: int, actual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Of f0 and of the first `rates` nuisances, from f0's scatter in and between hypotheses.

        A nuisance need not have the size that the fit allowed for. `actual` [batch, nuisance] is
        its size over that, and the error that it passes on to the estimate is scaled to match.
        """
        slope = -self.regression[..., :-1]
        with_f0, among_rates = slope @ within, torch.cholesky_inverse(self.cholesky)[:, :rates]
        with_rates = among_rates + with_f0[:, :rates] @ slope.mT
        of_rates = with_rates[..., :rates] + slope[:, :rates] @ between @ slope[:, :rates].mT
        excess = actual[:, None] ** 2 - 1
        of_f0 = within + between + with_f0.mT * excess @ with_f0
        return of_f0, of_rates + with_rates * excess @ with_rates.mT


def without_f0(gram: Tensor, centre: Tensor, prior: Tensor) -> Tensor:
    """The Gram matrix of residual and nuisances, once f0 is integrated out.

    `prior` [batch, rank + 1, node] is Gaussian: its factor, and then its mean.
    """
    nodes, rank = centre.shape[1], prior.shape[1] - 1
    rest = gram.shape[-1] - nodes
    change = gram.new_zeros(len(gram), rest + rank, gram.shape[-1])
    change[:, :rest, nodes:].diagonal(dim1=-2, dim2=-1).fill_(1.0)
    change[:, 0, :nodes], change[:, rest:, :nodes] = centre - prior[:, rank], prior[:, :rank]
    return integrate_out(change @ gram @ change.mT, torch.ones_like(prior[:, :rank, 0]))[0]


def gaussian_estimate(misfit: Misfit, prior: Tensor) -> Tensor:
    """The posterior mean of f0 under a Gaussian prior, given as for `without_f0`."""
    factor, mean = prior[:, :-1], prior[:, -1]
    precision = factor @ misfit.form[:, :-1, :-1] @ factor.mT
    precision.diagonal(dim1=-2, dim2=-1).add_(1.0)
    z = linear.solve(precision, -factor @ misfit.at(mean[:, None])[1].mT)
    return mean + (z.mT @ factor)[:, 0]
