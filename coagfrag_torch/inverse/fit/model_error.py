"""Model error as smooth random functions of log t, integrated out of the likelihood.

Each channel has two: one that fades as diffusion smooths the solution, as discretisation and
sensor errors do, and one that lasts, as a wrong kernel or drift does. Their relative amplitudes
are chosen by evidence.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.fit.laplace import Misfit

BUMPS = 10
_FADING = (0.0, 0.01, 0.03, 0.1, 0.3)
_LASTING = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
_FADE_TIME = 0.02
_LASTING_FLOOR = 0.1
_THRIFT = 1.0
_CAUTION = 3.0
_HIDDEN = 0.028


def _variance(amplitudes: Tensor, shapes: Tensor) -> Tensor:
    return (amplitudes.repeat_interleave(BUMPS, dim=-1)[:, None, :, None] * shapes).square().sum(-2)


def _integrate_out(gram: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor, tuple[Tensor, ...]]:
    """Remove the last 2 BUMPS rows of `gram` [..., 3, n, n], given their `amplitudes` [..., 2].

    Returns the rest summed over channels, the log determinant, and the factors that give the
    posterior mean of the bumps.
    """
    prior = amplitudes.repeat_interleave(BUMPS, dim=-1)[..., None, :, None]
    rest = gram.shape[-1] - 2 * BUMPS
    precision = prior * gram[..., rest:, rest:] * prior.mT
    precision.diagonal(dim1=-2, dim2=-1).add_(1.0)
    cholesky = torch.linalg.cholesky_ex(precision).L
    half = torch.linalg.solve_triangular(cholesky, prior * gram[..., rest:, :rest], upper=False)
    stacked = half.flatten(-3, -2)
    form = gram[..., :rest, :rest].sum(-3) - stacked.mT @ stacked
    volume = 2 * cholesky.diagonal(dim1=-2, dim2=-1).log().sum((-1, -2))
    return form, volume, (cholesky, half, prior)


@dataclass(frozen=True)
class Likelihood:
    """The linearised misfit in f0, with the model error integrated out.

    Attributes:
        amplitudes: [batch, 2], of the fading and the lasting error.
        detected: the same, but zero where an amplitude is only the least that is allowed for.
        gain: the fall in -2 log evidence that they bring over the least amplitudes.
        linear_estimate: the posterior mean of f0 under the Gaussian prior that chose them.
    """

    misfit: Misfit
    amplitudes: Tensor
    detected: Tensor
    gain: Tensor
    linear_estimate: Tensor
    shapes: Tensor
    regression: Tensor

    def error(self, density: Tensor) -> Tensor:
        """The likeliest model error [batch, 3, time], were f0 this density."""
        lever = nn.functional.pad(self.misfit.centre - density, (0, 1), value=1.0)
        return ((self.regression @ lever[:, None, :, None]).mT @ self.shapes)[:, :, 0]

    @property
    def variance(self) -> Tensor:
        return _variance(self.amplitudes, self.shapes)


class ModelError(nn.Module):
    bumps: Tensor
    fading: Tensor
    ladder: Tensor

    def __init__(self, times: Tensor, diffusion: float, *, allowed: bool) -> None:
        super().__init__()
        first = max(float(times[times > 0][0]), 1e-3 * float(times[-1]) / max(diffusion, 1.0))
        logs = times.clamp(min=first).log()
        centres = torch.linspace(float(logs[0]), float(logs[-1]), BUMPS, dtype=times.dtype)
        bumps = torch.exp(-(((logs - centres[:, None]) / (centres[1] - centres[0])) ** 2) / 2)
        self.register_buffer("bumps", bumps / bumps.norm(dim=0))
        self.register_buffer("fading", (1 + max(diffusion, 1.0) * times / _FADE_TIME) ** -0.5)
        rungs = list(itertools.product(_FADING, _LASTING))
        self.register_buffer("ladder", times.new_tensor(rungs))
        self.allowed = allowed

    def shapes(self, signal: Tensor, slope: Tensor, peaks: Tensor) -> Tensor:
        """[batch, 3, 2 BUMPS, time]. `slope` is t y', by which a small error in timing shows."""
        size = torch.hypot(signal, slope)
        lasting = signal.abs() + _LASTING_FLOOR * peaks
        return (
            torch.stack([size * self.fading, lasting], dim=2)[..., None, :] * self.bumps
        ).flatten(2, 3)

    def likelihood(
        self,
        rows: Tensor,
        shapes: Tensor,
        weights: Tensor,
        centre: Tensor,
        prior: Tensor,
        noise: Tensor,
        held: Tensor,
        far: Tensor,
    ) -> Likelihood:
        """Choose the amplitudes, and integrate the error out.

        Args:
            rows: [batch, 3, node + 1, time], the Jacobian at `centre` and then the residual.
            weights: [batch, 3, time], one over the noise's standard deviation.
            prior: [batch, rank + 1, node], the factor and then the mean of a Gaussian prior on f0.
            noise: [batch], the relative noise. An error that it hides would still ring in f0, so
                a fading one of that size is always allowed for.
            held: [batch, 2], amplitudes that count as detected whatever the evidence is now.
            far: [batch, 1], true where `centre` is too far off for its misfit to be put down to
                the model.
        """
        whitened = torch.cat([rows, shapes], dim=2).mul_(weights[:, :, None])
        gram = whitened @ whitened.mT
        batch, rank, nodes = len(prior), prior.shape[1] - 1, prior.shape[2]
        to_prior = gram.new_zeros(batch, 1, rank + 1 + 2 * BUMPS, gram.shape[-1])
        to_prior[:, 0, :rank, :nodes] = prior[:, :rank]
        to_prior[:, 0, rank, :nodes] = centre - prior[:, rank]
        to_prior[:, 0, rank:, nodes:].diagonal(dim1=-2, dim2=-1).fill_(1.0)

        least = torch.maximum(noise.clamp(max=0.1), (10 * noise).clamp(max=_HIDDEN))
        ladder = torch.maximum(self.ladder, nn.functional.pad(least[:, None, None], (0, 1)))
        form, volume, _ = _integrate_out((to_prior @ gram @ to_prior.mT)[:, None], ladder)
        form.diagonal(dim1=-2, dim2=-1).add_(1.0)
        # The last pivot is the misfit that remains once f0 is integrated out too.
        pivots = torch.linalg.cholesky_ex(form).L.diagonal(dim1=-2, dim2=-1)
        score = pivots[..., -1] ** 2 + 2 * pivots[..., :-1].log().sum(-1) + volume
        score = (score + _THRIFT * (ladder > ladder[:, :1]).sum(-1)).nan_to_num(torch.inf)
        lowest, rung = score.min(1)
        rung = rung * ~far[:, 0]
        amplitudes = ladder.take_along_dim(rung[:, None, None], dim=1)[:, 0] * self.allowed
        # Only the part of an error that no f0 can imitate shows in the evidence. So one that does
        # show is taken to be larger, and to have a rough part that the bumps miss.
        detected = torch.maximum(_CAUTION * amplitudes * (amplitudes > ladder[:, 0]), held)
        amplitudes = torch.maximum(amplitudes, detected)
        if detected.any():
            rough = _variance(_CAUTION * detected, shapes)
            whitened.mul_((1 + rough * weights.square()).rsqrt()[:, :, None])
            gram = whitened @ whitened.mT

        form, _, (cholesky, half, scale) = _integrate_out(gram, amplitudes)
        regression = scale * torch.linalg.solve_triangular(cholesky.mT, half, upper=True)
        lever = to_prior[:, 0, : rank + 1, : nodes + 1]
        reduced = lever @ form @ lever.mT
        reduced.diagonal(dim1=-2, dim2=-1).add_(1.0)
        z = torch.linalg.solve_ex(reduced[:, :-1, :-1], reduced[:, :-1, -1:]).result
        estimate = prior[:, rank] + (z.mT @ prior[:, :rank])[:, 0]
        misfit, gain = Misfit(form, centre), score[:, 0] - lowest
        return Likelihood(misfit, amplitudes, detected, gain, estimate, shapes, regression)
