"""Sums of a few peaks, such as lognormal modes, times a smooth random factor."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from coagfrag_torch.data.modes import basins
from coagfrag_torch.inverse.series.priors.family import PriorFamily, matern_factor

_ROUND, _POINTED, _FLAT = 2.0, 1.2, 10.0
_EVEN_SHAPES = (
    (_ROUND,),
    (_POINTED,),
    (_ROUND, _ROUND),
    (_FLAT, _ROUND),
    (_ROUND, _FLAT),
    (_ROUND, _ROUND, _ROUND),
)
# A peak of any skew, and a lognormal, which mostly lies at small sizes.
_ANY_PEAK = ((math.log(0.7), 0.8), (math.log(0.3), 0.8), (-0.2, 0.7), (0.5, 0.6), (0.0, 0.15))
_LOGNORMAL = ((math.log(0.25), 1.0), (math.log(0.5), 0.5), (-0.2, 0.7), (0.0, 0.0), (0.0, 0.0))
# Of the smooth factor's logarithm. Its length is in scaled units.
_EVEN_AMPLITUDE, _EVEN_LENGTH, _EVEN_RANK = 0.5, 0.4, 12


class Hypothesis(NamedTuple):
    """A number of peaks, and what is expected of them.

    Attributes:
        exponents: p of each peak.
        priors: the mean and spread of each parameter of a peak.
        factor: [parameter, node], the smooth factor's logarithm for each unit of its parameters.
    """

    exponents: tuple[float, ...]
    priors: Sequence[tuple[float, float]]
    factor: Tensor


class PeakPrior(PriorFamily):
    """Each peak is h exp(-|u|^p / 2), with u = ((v / c)^s - 1) / (s w).

    c is its centre, w its relative width, and h its height. The skew s is 0 for a lognormal and 1
    for a Gaussian. The exponent p is 2 for both, less for a pointed top and more for a flat one.
    A peak's parameters are log c, log w, log h, s and log p.
    """

    logs: Tensor
    means: Tensor
    spreads: Tensor
    used: Tensor
    factor: Tensor
    by_hypothesis = ("means", "spreads", "used", "factor")
    damping = 30.0

    def __init__(self, logs: Tensor, hypotheses: Sequence[Hypothesis], faintest: float) -> None:
        """`logs` are the nodes' log v. A bump of `faintest` times the highest can start a peak."""
        super().__init__()
        self.faintest = faintest
        self.most = most = max(len(case.exponents) for case in hypotheses)
        centre, spreads = logs.new_tensor([[case.priors] for case in hypotheses]).unbind(-1)
        means = centre.repeat(1, most, 1)
        for row, case in zip(means, hypotheses, strict=True):
            row[: len(case.exponents), 4] = logs.new_tensor(case.exponents).log()
        counts = logs.new_tensor([len(case.exponents) for case in hypotheses])
        orders = torch.lgamma(counts + 1)  # the peaks can be listed in so many orders
        flat = logs.new_tensor([_FLAT in x.exponents for x in hypotheses])  # a step is simpler
        for name, value in {
            "logs": logs,
            "means": means,
            "spreads": spreads.clone(),
            "used": torch.arange(most) < counts[:, None],
            "factor": torch.stack([case.factor for case in hypotheses]),
            "penalty": 2 * (math.log(len(hypotheses)) + (counts - 1) + flat - orders),
            "scale": counts,
        }.items():
            self.register_buffer(name, value)

    @staticmethod
    def on_even(nodes: Tensor) -> "PeakPrior":
        """The sensors at L see a lognormal's far tail, so one variant lets that tail deviate."""
        factor = _EVEN_AMPLITUDE * matern_factor(nodes, _EVEN_LENGTH, _EVEN_RANK)
        hypotheses = [Hypothesis(shape, _ANY_PEAK, 0 * factor) for shape in _EVEN_SHAPES]
        hypotheses += [
            Hypothesis((_ROUND,), _LOGNORMAL, strength) for strength in (0 * factor, factor)
        ]
        return PeakPrior(nodes.clamp(min=float(nodes[1]) / 4).log(), hypotheses, 0.1)

    def _peaks(self, z: Tensor) -> tuple[Tensor, ...]:
        """Each peak [..., peak, node], with the pieces that its derivatives need."""
        of_peaks = z[..., : 5 * self.most].unflatten(-1, (self.most, 5))
        centre, width, height, skew, exponent = (self.means + self.spreads * of_peaks)[
            ..., None
        ].unbind(-2)
        skew, exponent = skew + 1e-6, exponent.clamp(-1, 4).exp()
        offset, scale = self.logs - centre, (-width).exp()
        u = torch.expm1(skew * offset) / skew * scale
        logged = u.abs().clamp(1e-12, 1e12).log()
        depth = (exponent * logged).clamp(max=5).exp() / 2
        return (
            (height - depth).exp() * self.used[..., None],
            depth * exponent,
            u,
            logged,
            offset,
            skew,
            scale,
        )

    def _smooth_factor(self, z: Tensor) -> Tensor:
        return torch.einsum("...hd,hdp->...hp", z[..., 5 * self.most :], self.factor).exp()

    def forward(self, z: Tensor) -> Tensor:
        return self._peaks(z)[0].sum(-2) * self._smooth_factor(z)

    def derivatives(self, z: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        peaks, steep, u, logged, offset, skew, scale = self._peaks(z)
        peaks = peaks * self._smooth_factor(z)[..., None, :]
        falling = peaks * steep
        by_u, stretch = -falling * u.sign() * (-logged).exp(), skew * u + scale
        slopes = [
            -by_u * stretch,
            falling,
            peaks,
            by_u * (offset * stretch - u) / skew,
            -falling * logged,
        ]
        heights = peaks.sum(-2, keepdim=True)
        by_peak = (torch.stack(slopes, dim=-2) * self.spreads[..., None]).flatten(-3, -2)
        jacobian = torch.cat([by_peak, self.factor * heights], dim=-2)
        bend = pull.clamp(min=0)[..., None, :] / heights.clamp(min=1e-30)
        return jacobian, (jacobian * bend) @ jacobian.mT

    def start(self, heights: Tensor) -> Tensor:
        """A peak in each basin of `heights`; they then share the particles out among themselves."""
        heights = heights.clamp(min=1e-9)
        steps = self.logs.diff(append=2 * self.logs[-1:] - self.logs[-2])
        counts = (heights**2)[:, None, None]
        basin = basins(heights, self.most, self.faintest)[:, self.scale.long() - 1]
        order = torch.arange(self.most, device=heights.device)[:, None]
        shares = (basin[:, :, None] == order).to(heights.dtype)
        for _ in range(12):
            by_peak = counts * shares + 1e-30
            total = by_peak.sum(-1, keepdim=True)
            centre = by_peak @ self.logs[:, None] / total
            squares = (self.logs - centre) ** 2
            variance = ((by_peak * (squares + steps**2 / 6)).sum(-1, keepdim=True) / total).clamp(
                min=1e-4
            )
            bells = torch.exp(-squares / variance / 2) * self.used[..., None]
            shares = bells * total / bells.sum(-1, keepdim=True).clamp(min=1e-30)
            shares = shares / shares.sum(-2, keepdim=True).clamp(min=1e-300)
        # The squares of a peak are narrower than the peak by the root of 2.
        height = (total / bells.sum(-1, keepdim=True).clamp(min=1e-30)).log() / 2
        guesses = torch.cat([centre, (2 * variance).log() / 2, height], dim=-1)
        by_peak = ((guesses - self.means[..., :3]) / self.spreads[..., :3]).clamp(-4, 4)
        by_peak = pad(by_peak * self.used[..., None], (0, 2)).flatten(-2)
        return torch.cat([by_peak, self._factor_start(by_peak, heights)], dim=-1)

    def _factor_start(self, peaks: Tensor, heights: Tensor) -> Tensor:
        """The smooth factor that takes the peaks with these parameters nearest to `heights`."""
        gap = ((heights[:, None] + 1e-4) / (self._peaks(peaks)[0].sum(-2) + 1e-4)).log()
        weight = 30 * (heights / (heights + 0.01))[:, None, None]
        rows = self.factor * weight
        system = rows @ rows.mT
        system.diagonal(dim1=-2, dim2=-1).add_(1.0)
        return torch.linalg.solve_ex(system, rows @ (gap[..., None, :] * weight).mT).result[..., 0]
