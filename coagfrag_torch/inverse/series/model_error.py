"""Model error on the readings, as smooth random functions of two kinds.

The first kind is transient: it decays with time, as the error of a coarse grid does. The second
lasts, as that of a wrong kernel does. The evidence chooses the size of each from a ladder.
"""

import itertools

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.inference.samples import Samples
from coagfrag_torch.inverse.series.forward_map import ModelSeries
from coagfrag_torch.inverse.series.state import ErrorSizes

_TIME_BUMPS, _SCAN_BUMPS, _SIZE_BUMPS = 10, 4, 10
_TRANSIENT = (0.0, 0.01, 0.03, 0.1, 0.3)
_LASTING = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
_CAUTION = 3.0  # a wrong f0 absorbs part of an error, so more is there than the residuals show
# The studies `accuracy`, `coverage` and `verdicts` set the next three.
_FADE_TIME = 0.02  # in scaled units, for D = 1
_LASTING_FLOOR = 0.1  # of a series' peak: a lasting error does not vanish where the series does
_HIDDEN_FACTOR, _HIDDEN_UP_TO, _HIDDEN_MOST = 10.0, 0.028, 0.1


def _bumps(places: Tensor, count: int) -> Tensor:
    """[bump, sample]: Gaussians over the span of `places`, whose squares add up to one."""
    low, high = places.aminmax()
    centres = torch.linspace(0, 1, count, dtype=places.dtype)[:, None]
    offsets = ((places - low) / (high - low).clamp(min=1e-300) - centres) * (count - 1)
    bumps = torch.exp(-(offsets**2) / 2)
    return bumps / bumps.norm(dim=0)


def _patterns(samples: Samples, clock: Tensor) -> Tensor:
    """[shape, sample]: for each instrument bumps in time, and for a sizer in size too."""
    sized = (_bumps(clock, _SCAN_BUMPS)[:, None] * _bumps(samples.place, _SIZE_BUMPS)).flatten(0, 1)
    return torch.cat(
        [
            (sized if kind.has_channels else _bumps(clock, _TIME_BUMPS)) * member
            for kind, member in zip(samples.kinds, samples.member.T, strict=True)
            if member.any()
        ]
    )


class ModelError(nn.Module):
    """Its covariance is sum over shapes of a^2 (u p) (u p)^T.

    p is one of the `patterns` [shape, sample], a is the amplitude of its `kind`, and u is what an
    amplitude of 1 means for that kind: about the signal itself.
    """

    patterns: Tensor
    kind: Tensor
    ladder: Tensor

    def __init__(self, samples: Samples, diffusion: float, allowed: bool) -> None:
        """Unless it is `allowed`, every amplitude is zero."""
        super().__init__()
        times, pace = samples.times, max(diffusion, 1.0)
        first = max(float(times[times > 0].min()), 1e-3 * float(times.max()) / pace)
        lasting = _patterns(samples, times.clamp(min=first).log())
        fading = (1 + pace * times / _FADE_TIME) ** -0.5
        self.allowed = allowed
        self.root_of_repeats = max(1.0, float(samples.repeats.median())) ** 0.5
        self.register_buffer("patterns", torch.cat([lasting * fading, lasting]))
        self.register_buffer("kind", torch.arange(2).repeat_interleave(len(lasting)))
        self.register_buffer("ladder", times.new_tensor([*itertools.product(_TRANSIENT, _LASTING)]))

    def units(self, now: ModelSeries, peaks: Tensor) -> Tensor:
        """[batch, kind, sample]. The transient kind may be an error of timing too."""
        size = now.values.abs()
        return torch.stack([torch.hypot(size, now.slope), size + _LASTING_FLOOR * peaks], dim=1)

    def rungs(self, noise: Tensor) -> Tensor:
        """[batch, rung, kind]: the amplitudes to try, the least first, for a relative `noise`.

        Diffusion turns a small early error into ringing. So a transient error that the noise could
        hide is always allowed for: ten times the noise up to 2.8 %, and from there the noise
        itself, up to 10 %. Pooled replicates hide less, by the root of their number.
        """
        single = noise * self.root_of_repeats
        hidden = (_HIDDEN_FACTOR * single).clamp(max=_HIDDEN_UP_TO)
        hidden = torch.maximum(hidden, single.clamp(max=_HIDDEN_MOST)) / self.root_of_repeats
        return torch.maximum(self.ladder, nn.functional.pad(hidden[:, None, None], (0, 1)))

    def sizes(self, chosen: Tensor, least: Tensor, held: Tensor, gain: Tensor) -> ErrorSizes:
        """From the amplitudes [batch, kind] that the evidence chose, and the `least` on offer."""
        if not self.allowed:
            chosen = torch.zeros_like(chosen)
        detected = torch.maximum(_CAUTION * chosen.where(chosen > least, 0.0), held)
        return ErrorSizes(
            allowed=torch.maximum(chosen, detected),
            detected=detected,
            carried=detected,
            rough=_CAUTION * detected,
            gain=gain,
        )

    def shapes(self, now: ModelSeries, peaks: Tensor) -> Tensor:
        """[batch, shape, sample]."""
        return self.units(now, peaks)[:, self.kind] * self.patterns

    def variance(self, amplitudes: Tensor, now: ModelSeries, peaks: Tensor) -> Tensor:
        """[batch, sample], for `amplitudes` [batch, kind]."""
        squares = self.patterns.new_zeros(2, self.patterns.shape[1])
        squares = squares.index_add(0, self.kind, self.patterns**2)
        return ((amplitudes[..., None] * self.units(now, peaks)) ** 2 * squares).sum(1)
