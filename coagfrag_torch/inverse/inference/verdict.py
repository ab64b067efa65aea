"""Whether the model explains the data."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.inverse.inference.samples import Data, Samples

SIGNIFICANT_GAIN = 15.0
"""In -2 log evidence: odds of about 2000 to 1."""

DIRECT_MISFIT = 0.1
"""The systematic misfit that is tolerated where the sensors see f0 directly."""

_GROSS = 0.25  # of an instrument's signal: no noise excuses a smooth misfit this large
_NOTICEABLE_SHIFT = 0.02  # of f0, by the release of a rate
_INVISIBLE = 1e-4  # of the strongest instrument's squared signal: the others' rounding
# Residuals are smooth if neighbours correlate by this much, and by so many standard errors.
_SMOOTH, _SMOOTH_ERRORS = 0.5, 1.5
_WHITE_WITHIN = 6.0  # standard errors of that correlation, within which residuals count as noise


@dataclass(frozen=True)
class Misfits:
    """What a verdict rests on, each [batch].

    Attributes:
        chi_square: the mean squared residual, in units of the noise.
        systematic: the part of the residual that is not white, over the signal; the worst
            instrument's.
        correlation: between neighbouring residuals, in standard errors.
        samples: how many there are.
        gross: the share of an instrument's signal that the fit misses, where that share is smooth.
        evidence_gain: the fall in -2 log evidence that allowing for a model error brings.
        release_gain, release_shift: that fall for the best release of held rates, and how far
            the release would move f0.
    """

    chi_square: Tensor
    systematic: Tensor
    correlation: Tensor
    samples: Tensor
    gross: Tensor
    evidence_gain: Tensor
    release_gain: Tensor
    release_shift: Tensor

    def with_evidence(self, of_error: Tensor, of_release: Tensor, shift: Tensor) -> "Misfits":
        return replace(self, evidence_gain=of_error, release_gain=of_release, release_shift=shift)


def residual_misfits(
    samples: Samples, data: Data, predicted: Tensor, error: Tensor, variance: Tensor
) -> Misfits:
    """The misfits that the residuals alone show; the three of the evidence are left at zero.

    `predicted` is the model without its estimated `error`, and `variance` is that of the noise.
    """
    residual = (data.values - predicted) * data.present
    scaled, linked = residual * variance.rsqrt(), samples.linked(data.present)
    count, squares = data.present.sum(1), scaled.square().sum(1)
    signal = samples.by_instrument(data.values**2).clamp(min=1e-300)
    strongest = signal.amax(1, keepdim=True)

    # White noise drops out of the product of neighbouring residuals, and what is smooth stays.
    lagged = samples.by_instrument(residual * residual.roll(1, -1) * linked)
    smooth = torch.maximum(lagged, samples.by_instrument(error**2 * data.present))
    systematic = (smooth / (signal + _INVISIBLE * strongest)).sqrt().amax(1)

    neighbours = lagged / samples.by_instrument(residual**2).clamp(min=1e-300)
    standard_errors = neighbours * samples.by_instrument(linked).sqrt()
    is_smooth = (neighbours > _SMOOTH) & (standard_errors > _SMOOTH_ERRORS)
    is_read = signal > 1e-24 * strongest
    gross = ((lagged.clamp(min=0) / signal).sqrt() * (is_smooth & is_read)).amax(1)

    correlation = (scaled * scaled.roll(1, -1) * linked).sum(1) / squares.clamp(min=1e-300)
    zero = torch.zeros_like(gross)
    return Misfits(
        chi_square=squares / count,
        systematic=torch.maximum(systematic, gross.where(gross > _GROSS, 0.0)),
        correlation=correlation * count.to(squares.dtype).sqrt(),
        samples=count,
        gross=gross,
        evidence_gain=zero,
        release_gain=zero,
        release_shift=zero,
    )


def exceeds_stated_noise(misfits: Misfits) -> Tensor:
    """[batch]: residuals that are white, and yet far larger than the noise."""
    most = 2 + 5 * (2 / misfits.samples).sqrt()
    return (misfits.chi_square > most) & (misfits.correlation < _WHITE_WITHIN)


def explains(misfits: Misfits, tolerated: float, *, indirect: bool) -> Tensor:
    """[batch]. With `indirect` sensors, a misfit must be significant, and a wrong rate counts.

    Noise cannot buy the verdict: correlated noise is in the evidence, and a gross misfit needs
    no evidence.
    """
    too_large = misfits.systematic > tolerated
    wrong_rate = torch.zeros_like(too_large)
    if indirect:
        too_large &= misfits.evidence_gain > SIGNIFICANT_GAIN
        would_help = misfits.release_gain > SIGNIFICANT_GAIN
        wrong_rate = would_help & (misfits.release_shift > _NOTICEABLE_SHIFT)
    return ~(too_large | wrong_rate | (misfits.gross > _GROSS) | exceeds_stated_noise(misfits))
