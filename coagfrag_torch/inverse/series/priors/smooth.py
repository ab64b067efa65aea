"""Smooth shapes of any kind, on even nodes."""

import itertools
import math

import torch
from torch import Tensor

from coagfrag_torch.inverse.series.priors.family import RANK, PriorFamily, matern_factor, rectify
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.model.equation import SCALED_LENGTH

_LENGTHS = (0.125, 0.25, 0.5)
_KNEES_AND_AMPLITUDES = ((0.04, 0.8), (0.04, 2.0), (0.3, 1.5), (0.6, 4.0))
_ONSET = 0.3


def _unrectify(y: Tensor, knee: Tensor | float) -> Tensor:
    y = y.clamp(min=0.01)
    return y + knee * torch.log(-torch.expm1(-y / knee))


class SmoothPrior(PriorFamily):
    """A Gaussian process bent into positive values by a softplus.

    Hypotheses differ in correlation length, amplitude, the softness of the bend, and in whether
    f0 rises from zero at v = 0.
    """

    factor: Tensor
    knee: Tensor
    envelope: Tensor
    fitter: Tensor
    by_hypothesis = ("factor", "knee", "envelope", "fitter")

    def __init__(self, nodes: Tensor, settings: Refinement) -> None:
        super().__init__()
        lengths = [settings.correlation_length] if settings.correlation_length else list(_LENGTHS)
        bends = sorted({(k, settings.amplitude or a) for k, a in _KNEES_AND_AMPLITUDES})
        envelopes = [torch.ones_like(nodes), torch.tanh(nodes / _ONSET)]
        cases = list(itertools.product(lengths, bends, envelopes))
        factors = {length: matern_factor(nodes, length * SCALED_LENGTH) for length in lengths}
        factor = torch.stack([amplitude * factors[length] for length, (_, amplitude), _ in cases])
        self.register_buffer("factor", factor)
        self.register_buffer("knee", nodes.new_tensor([[knee] for _, (knee, _), _ in cases]))
        self.register_buffer("envelope", torch.stack([envelope for *_, envelope in cases]))
        self.register_buffer("penalty", nodes.new_full((len(cases),), 2 * math.log(len(cases))))
        self.register_buffer("scale", nodes.new_tensor([length for length, *_ in cases]))
        ridge = 0.01 * torch.eye(RANK, dtype=nodes.dtype)
        self.register_buffer("fitter", torch.linalg.solve(factor @ factor.mT + ridge, factor))

    def _field(self, z: Tensor) -> Tensor:
        return torch.einsum("...hd,hdp->...hp", z, self.factor)

    def start(self, heights: Tensor) -> Tensor:
        target = _unrectify(heights[:, None] / self.envelope.clamp(min=0.2), self.knee)
        return torch.einsum("bhp,hdp->bhd", target, self.fitter)

    def forward(self, z: Tensor) -> Tensor:
        return self.envelope * rectify(self._field(z), self.knee)

    def derivatives(self, z: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        gate = torch.sigmoid((self._field(z) / self.knee).clamp(min=-60))
        slope = self.envelope * gate
        bend = pull.clamp(min=0) * slope * (1 - gate) / self.knee
        curvature = torch.einsum("bhdp,hep->bhde", self.factor * bend[..., None, :], self.factor)
        return self.factor * slope[..., None, :], curvature
