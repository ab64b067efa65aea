"""The evidence of a linear model, from the Gram matrix of its whitened residual and columns."""

import torch
from torch import Tensor

from coagfrag_torch.linear import cholesky_or_nan


def integrate_out(gram: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Remove the last rows of `gram`, whose priors have the `spreads` [..., row].

    Returns the rest, the log determinant, the Cholesky factor C, and C^-1 times the cross terms.
    """
    prior, rest = spreads[..., None], gram.shape[-1] - spreads.shape[-1]
    precision = prior * gram[..., rest:, rest:] * prior.mT
    precision.diagonal(dim1=-2, dim2=-1).add_(1.0)
    cholesky = cholesky_or_nan(precision)
    half = torch.linalg.solve_triangular(cholesky, prior * gram[..., rest:, :rest], upper=False)
    volume = 2 * cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return gram[..., :rest, :rest] - half.mT @ half, volume, cholesky, half


def scores(reduced: Tensor, spreads: Tensor) -> Tensor:
    """-2 log evidence [batch, option], up to a constant, for spreads [batch, option, nuisance]."""
    form, volume, *_ = integrate_out(reduced[:, None], spreads)
    return (form[..., 0, 0] + volume).nan_to_num(torch.inf)


def release_gains(reduced: Tensor, spreads: Tensor) -> Tensor:
    """[batch, option]: the fall in -2 log evidence from the first option to each, as for `scores`.

    A rate is held where its spread is zero. Both fits judge the release of a rate by this.
    """
    by_option = scores(reduced, spreads)
    return by_option[:, :1] - by_option
