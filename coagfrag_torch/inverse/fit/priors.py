"""Priors on f0 / peak, each a family of hypotheses f = F(z) >= 0 with z standard normal.

Parameters are [..., hypothesis, parameter], and densities [..., hypothesis, node].
"""

import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from coagfrag_torch.inverse.fit.forward_map import NODES, profile_nodes
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.model.equation import SCALED_LENGTH

RANK = 28
_LENGTHS = (0.125, 0.25, 0.5)
_KNEES_AND_AMPLITUDES = ((0.04, 0.8), (0.04, 2.0), (0.3, 1.5), (0.6, 4.0))
_ONSET = 0.3
_JUMPS = (1, 2, 3, 4, 6)
_STEP_KNEE = 0.05
_OVERSPILL = 0.12
_POSITION_SPREAD = 0.7


def matern_factor(correlation_length: float) -> Tensor:
    """U [parameter, node] with U^T U the Matern-5/2 covariance; the length is a share of L."""
    nodes = profile_nodes()
    x = math.sqrt(5) * (nodes[:, None] - nodes).abs() / (correlation_length * SCALED_LENGTH)
    variances, shapes = torch.linalg.eigh((1 + x + x**2 / 3) * torch.exp(-x))
    return (shapes[:, -RANK:] * variances[-RANK:].clamp(min=0).sqrt()).T


def _rectify(x: Tensor, knee: Tensor | float) -> Tensor:
    return knee * softplus((x / knee).clamp(min=-60), threshold=40)


def _unrectify(y: Tensor, knee: Tensor | float) -> Tensor:
    y = y.clamp(min=0.01)
    return y + knee * torch.log(-torch.expm1(-y / knee))


class SmoothPrior(nn.Module):
    """A Gaussian process bent into positive values by a softplus.

    Hypotheses differ in correlation length, amplitude, the softness of the bend, and in whether
    f0 rises from zero at v = 0.
    """

    factor: Tensor
    knee: Tensor
    envelope: Tensor
    penalty: Tensor
    scale: Tensor
    fitter: Tensor
    damping = 1.0

    def __init__(self, settings: Refinement) -> None:
        super().__init__()
        lengths = [settings.correlation_length] if settings.correlation_length else list(_LENGTHS)
        bends = sorted({(k, settings.amplitude or a) for k, a in _KNEES_AND_AMPLITUDES})
        nodes = profile_nodes()
        envelopes = [torch.ones_like(nodes), torch.tanh(nodes / _ONSET)]
        cases = list(itertools.product(lengths, bends, envelopes))
        factors = {length: matern_factor(length) for length in lengths}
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

    def start(self, density: Tensor) -> Tensor:
        target = _unrectify(density[:, None] / self.envelope.clamp(min=0.2), self.knee)
        return torch.einsum("bhp,hdp->bhd", target, self.fitter)

    def forward(self, z: Tensor) -> Tensor:
        return self.envelope * _rectify(self._field(z), self.knee)

    def derivatives(self, z: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """dF / dz [..., parameter, node], and the convex part of the Hessian of pull . F."""
        gate = torch.sigmoid((self._field(z) / self.knee).clamp(min=-60))
        slope = self.envelope * gate
        bend = pull.clamp(min=0) * slope * (1 - gate) / self.knee
        curvature = torch.einsum("bhdp,hep->bhde", self.factor * bend[..., None, :], self.factor)
        return self.factor * slope[..., None, :], curvature


class EdgePrior(nn.Module):
    """A step function with free jump positions and heights; hypotheses differ in the jump count."""

    nodes: Tensor
    used: Tensor
    penalty: Tensor
    scale: Tensor
    damping = 1000.0  # a jump's effect is linear over a few cells only

    def __init__(self, settings: Refinement) -> None:
        super().__init__()
        self.counts = [settings.jumps] if settings.jumps else list(_JUMPS)
        self.most = max(self.counts)
        self.amplitude = settings.amplitude or 1.0
        counts = torch.tensor(self.counts, dtype=torch.float64)
        self.register_buffer("nodes", profile_nodes())
        self.register_buffer("used", torch.arange(self.most) < counts[:, None])
        # The count is Poisson with mean 1, whose 1 / K! cancels the K! orderings of the positions.
        self.register_buffer("penalty", torch.full_like(counts, 2.0))
        self.register_buffer("scale", counts)

    def start(self, density: Tensor) -> Tensor:
        """The best step approximations of `density`, by dynamic programming."""
        sums = nn.functional.pad(density.cumsum(1), (1, 0))
        cuts = torch.arange(NODES + 1, device=density.device)
        widths = cuts - cuts[:, None]
        gain = (sums[:, None] - sums[:, :, None]) ** 2 / widths.clamp(min=1)
        gain = gain.masked_fill(widths < 2, -torch.inf)
        best, origins = gain[:, 0], []
        for _ in range(self.most):
            best, origin = (best[:, :, None] + gain).max(1)
            origins.append(origin)
        z = density.new_zeros(len(density), len(self.counts), 2 * self.most + 1)
        for row, count in enumerate(self.counts):
            ends = [torch.full_like(origins[0][:, :1], NODES)]
            for origin in reversed(origins[:count]):
                ends.append(origin.gather(1, ends[-1]))
            marks = torch.cat([torch.zeros_like(ends[0]), *reversed(ends)], dim=1)
            positions = (marks[:, 1:-1].to(density.dtype) - 0.5) * self.nodes[1]
            means = sums.gather(1, marks).diff() / marks.diff()
            # A low plateau is mostly the smooth estimate's overspill; let the data raise it.
            heights = torch.where(means < _OVERSPILL, -6 * _STEP_KNEE, means)
            z[:, row, :count] = (positions - SCALED_LENGTH / 2) / _POSITION_SPREAD
            z[:, row, self.most : self.most + count + 1] = heights / self.amplitude
        return z

    def _parts(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Offsets of the nodes from the sorted jumps in cells, the order, plateaus and heights."""
        positions = SCALED_LENGTH / 2 + _POSITION_SPREAD * z[..., : self.most]
        positions, order = positions.masked_fill(~self.used, 1e3).sort(dim=-1, stable=True)
        x = ((self.nodes - positions[..., None]) / self.nodes[1]).clamp(-1, 1)
        # A jump averaged against the hat functions is smooth in its position.
        passed = 0.5 + x - x * x.abs() / 2
        ones = torch.ones_like(passed[..., :1, :])
        plateaus = -passed.diff(dim=-2, prepend=ones, append=0 * ones)
        return x, order, plateaus, _rectify(self.amplitude * z[..., self.most :], _STEP_KNEE)

    def forward(self, z: Tensor) -> Tensor:
        *_, plateaus, heights = self._parts(z)
        return (plateaus * heights[..., None]).sum(-2)

    def derivatives(self, z: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        x, order, plateaus, heights = self._parts(z)
        moving = heights.diff()[..., None] * (x.abs() - 1) * _POSITION_SPREAD / self.nodes[1]
        moving = torch.zeros_like(moving).scatter(-2, order[..., None].expand_as(x), moving)
        gate = torch.sigmoid((self.amplitude * z[..., self.most :] / _STEP_KNEE).clamp(min=-60))
        rising = plateaus * (self.amplitude * gate)[..., None]
        bend = (rising * pull[..., None, :]).sum(-1).clamp(min=0)
        bend = nn.functional.pad(bend * (1 - gate) * self.amplitude / _STEP_KNEE, (self.most, 0))
        return torch.cat([moving, rising], dim=-2), torch.diag_embed(bend)


Prior = SmoothPrior | EdgePrior
