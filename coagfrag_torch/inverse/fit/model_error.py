"""Model error as smooth random functions, of two kinds whose sizes the evidence chooses.

The first kind passes. With diffusion it fades as the solution smooths, as errors of discretisation
do; without, it is a factor on each scan, as a wavering flow gives. The second kind lasts, as a
wrong kernel does. Without diffusion it grows with the change that the model predicts since t = 0.
"""

import itertools
from dataclasses import replace

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.fit.forward_map import Prediction
from coagfrag_torch.inverse.fit.samples import Samples
from coagfrag_torch.inverse.fit.state import ErrorSizes

_TIME_BUMPS, _SCAN_BUMPS, _SIZE_BUMPS = 10, 4, 10
_PASSING = (0.0, 0.01, 0.03, 0.1, 0.3)
_LASTING = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
_CAUTION = 3.0  # a wrong f0 absorbs part of an error, so more is there than the residuals show


def _bumps(places: Tensor, count: int) -> Tensor:
    """[bump, sample]: Gaussians over the span of `places`, whose squares add up to one."""
    low, high = places.aminmax()
    centres = torch.linspace(0, 1, count, dtype=places.dtype)[:, None]
    offsets = ((places - low) / (high - low).clamp(min=1e-300) - centres) * (count - 1)
    bumps = torch.exp(-(offsets**2) / 2)
    return bumps / bumps.norm(dim=0)


class ModelError(nn.Module):
    """Attributes: `patterns` [shape, sample], the `kind` of each, and a `ladder` of amplitudes."""

    patterns: Tensor
    kind: Tensor
    ladder: Tensor

    def __init__(
        self, samples: Samples, passing: list[Tensor], lasting: list[Tensor], allowed: bool
    ) -> None:
        super().__init__()
        self.allowed, count = allowed, sum(map(len, passing))
        self.register_buffer("patterns", torch.cat(passing + lasting))
        self.register_buffer("kind", (torch.arange(len(self.patterns)) >= count).long())
        self.register_buffer(
            "ladder", samples.times.new_tensor([*itertools.product(_PASSING, _LASTING)])
        )

    def units(self, now: Prediction, peaks: Tensor) -> Tensor:
        """[batch, kind, sample]: what an amplitude of 1 means."""
        raise NotImplementedError

    def rungs(self, noise: Tensor) -> Tensor:
        """[batch, rung, kind]: the amplitudes to try, the least first, for a relative noise."""
        return self.ladder.expand(len(noise), -1, -1)

    def sizes(self, chosen: Tensor, least: Tensor, held: Tensor, gain: Tensor) -> ErrorSizes:
        """From the amplitudes [batch, kind] that the evidence chose."""
        raise NotImplementedError

    def roughness(self, sizes: ErrorSizes, now: Prediction, peaks: Tensor) -> Tensor:
        """The variance [batch, sample] that is added to the noise."""
        return self.variance(sizes.rough, now, peaks)

    def shapes(self, now: Prediction, peaks: Tensor) -> Tensor:
        """[batch, shape, sample]."""
        return self.units(now, peaks)[:, self.kind] * self.patterns

    def variance(self, amplitudes: Tensor, now: Prediction, peaks: Tensor) -> Tensor:
        """[batch, sample], for amplitudes [batch, kind]."""
        reach = self.patterns.new_zeros(2, self.patterns.shape[1])
        reach = reach.index_add(0, self.kind, self.patterns**2)
        return ((amplitudes[..., None] * self.units(now, peaks)) ** 2 * reach).sum(1)


def _patterns(samples: Samples, clock: Tensor, count: int) -> list[Tensor]:
    """For each instrument: bumps in time, and for bins in size too."""
    sized = (_bumps(clock, _SCAN_BUMPS)[:, None] * _bumps(samples.place, _SIZE_BUMPS)).flatten(0, 1)
    members = zip(samples.instruments, samples.member.T, strict=True)
    return [
        (sized if name == "bins" else _bumps(clock, count)) * own
        for name, own in members
        if own.any()
    ]


class DiffusiveError(ModelError):
    """For series that see f0 through diffusion, which turns a small early error into ringing."""

    _FADE_TIME, _FLOOR, _HIDDEN = 0.02, 0.1, 0.028

    def __init__(self, samples: Samples, diffusion: float, allowed: bool) -> None:
        times, pace = samples.times, max(diffusion, 1.0)
        first = max(float(times[times > 0].min()), 1e-3 * float(times.max()) / pace)
        lasting = _patterns(samples, times.clamp(min=first).log(), _TIME_BUMPS)
        fading = (1 + pace * times / self._FADE_TIME) ** -0.5
        super().__init__(samples, [shapes * fading for shapes in lasting], lasting, allowed)
        self.averaged = max(1.0, float(samples.repeats.median())) ** 0.5

    def units(self, now: Prediction, peaks: Tensor) -> Tensor:
        size = now.values.abs()
        return torch.stack([torch.hypot(size, now.slope), size + self._FLOOR * peaks], dim=1)

    def rungs(self, noise: Tensor) -> Tensor:
        """A fading error that the noise could hide is always allowed for.

        That is ten times the noise up to 2.8 %, and from there the noise itself, up to 10 %.
        Pooled replicates hide less, by the root of their number.
        """
        noise = noise * self.averaged
        hidden = torch.maximum(noise.clamp(max=0.1), (10 * noise).clamp(max=self._HIDDEN))
        return torch.maximum(
            self.ladder, nn.functional.pad(hidden[:, None, None] / self.averaged, (0, 1))
        )

    def sizes(self, chosen: Tensor, least: Tensor, held: Tensor, gain: Tensor) -> ErrorSizes:
        chosen = chosen * self.allowed
        detected = torch.maximum(_CAUTION * chosen * (chosen > least), held)
        return ErrorSizes(
            torch.maximum(chosen, detected), detected, detected, _CAUTION * detected, gain
        )


class ScanError(ModelError):
    """For scans, which see f itself. No chamber follows its model exactly, and the time before
    the first scan cannot be checked, so the band always carries some error.

    Given much freedom, the smooth error would take over the decay from the rates. So the fit
    allows for little of it, and counts the rest as noise. That noise has a floor, a share of the
    scan's peak, because a sizer is least true in the tails. The sections `chambers` and `measured`
    of task=verify show the effect of these sizes; they were chosen on those cases.
    """

    first: Tensor
    _UNCHANGED, _FLOOR, _ROUGH_FLOOR = 0.3, 0.03, 0.25
    _ALLOWED, _STANDING, _MOST_ROUGH = (0.01, 0.03), 0.05, 0.055

    def __init__(self, samples: Samples, allowed: bool) -> None:
        scans = samples.column[samples.is_bin].unique()[:, None]
        wavering = (samples.column == scans) * samples.is_bin * samples.repeats.rsqrt()
        super().__init__(
            samples, [wavering], _patterns(samples, samples.times.sqrt(), _SCAN_BUMPS), allowed
        )
        self.register_buffer("first", torch.searchsorted(samples.sensor, samples.sensor))

    def units(self, now: Prediction, peaks: Tensor) -> Tensor:
        size, change = now.values.abs(), (now.change**2 + self._UNCHANGED**2).sqrt()
        return torch.stack([size, size * change + self._FLOOR * peaks], dim=1)

    def roughness(self, sizes: ErrorSizes, now: Prediction, peaks: Tensor) -> Tensor:
        """It shows in the residuals, so it grows from the first scan on, wherever the origin is."""
        since = replace(now, change=now.change - now.change[:, self.first])
        return self.variance(sizes.rough, since, peaks * self._ROUGH_FLOOR / self._FLOOR)

    def sizes(self, chosen: Tensor, least: Tensor, held: Tensor, gain: Tensor) -> ErrorSizes:
        detected = torch.maximum(chosen, held) * self.allowed
        wavering, lasting = detected.unbind(1)
        allowed, carried, rough = (
            torch.stack(pair, dim=1) * self.allowed
            for pair in (
                (wavering, lasting.clamp(*self._ALLOWED)),
                (wavering, lasting.clamp(min=self._STANDING)),
                (
                    0 * wavering,
                    torch.maximum(lasting, (_CAUTION * lasting).clamp(max=self._MOST_ROUGH)),
                ),
            )
        )
        return ErrorSizes(allowed, detected, carried, rough, gain)
