"""What all priors on f0 share."""

import copy
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

RANK = 28


class PriorFamily(nn.Module):
    """Hypotheses heights / peak = F(z) >= 0, with z standard normal.

    z is [..., hypothesis, parameter], and heights are [..., hypothesis, node].

    Attributes:
        penalty: -2 log of each hypothesis's prior probability within the family.
        scale: what tells the hypotheses apart for the user: a length, or a count.
        by_hypothesis: the buffers whose first axis is the hypothesis.
        damping: what Newton's method starts with.
    """

    penalty: Tensor
    scale: Tensor
    by_hypothesis: tuple[str, ...] = ()
    damping = 1.0

    def start(self, heights: Tensor) -> Tensor:
        """z [batch, hypothesis, parameter] with F(z) near heights [batch, node]."""
        raise NotImplementedError

    def derivatives(self, z: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """dF / dz [..., parameter, node], and the convex part of the Hessian of pull . F."""
        raise NotImplementedError

    def only(self, hypotheses: Tensor) -> "PriorFamily":
        family = copy.deepcopy(self)
        for name in ("penalty", "scale", *self.by_hypothesis):
            setattr(family, name, getattr(self, name)[hypotheses])
        return family


def matern_factor(places: Tensor, length: float, rank: int = RANK) -> Tensor:
    """U [parameter, node] with U^T U the Matern-5/2 covariance of this correlation length."""
    x = math.sqrt(5) * (places[:, None] - places).abs() / length
    variances, shapes = torch.linalg.eigh((1 + x + x**2 / 3) * torch.exp(-x))
    return (shapes[:, -rank:] * variances[-rank:].clamp(min=0).sqrt()).T


def rectify(x: Tensor, knee: Tensor | float) -> Tensor:
    return knee * softplus((x / knee).clamp(min=-60), threshold=40)
