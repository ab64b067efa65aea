"""Whether the model explains the data, and which rates to release if it does not."""

import itertools
from collections.abc import Mapping

import torch
from torch import Tensor

from coagfrag_torch.inverse.fit.likelihood import scores, without_f0
from coagfrag_torch.inverse.fit.samples import Samples
from coagfrag_torch.inverse.fit.state import FitState

SIGNIFICANT_GAIN = 15.0
"""In -2 log evidence: odds of about 2000 to 1."""

# The misfit that leaves f0 trustworthy. Boundary series see f0 through diffusion, which magnifies
# an error some twenty times; bins see it directly, and their band carries a few per cent.
_TOLERATED = {True: 0.01, False: 0.1}
_GROSS = 0.25


def fit_statistics(samples: Samples, state: FitState) -> dict[str, Tensor]:
    """For each realization:

    chi_square: the mean squared residual, in units of the noise.
    systematic: the part of the residual that is not white, over the signal; the worst instrument's.
    correlation: between neighbouring residuals, in standard errors.
    gross: the share of an instrument's signal that the fit misses, where that share is smooth.
    """
    data = state.data
    residual = (data.values - state.now.values) * data.present
    scaled, linked = residual * state.variance.rsqrt(), samples.linked(data.present)
    count, squares = data.present.sum(1), scaled.square().sum(1)
    lagged = samples.by_instrument(residual * residual.roll(1, -1) * linked)
    smooth = torch.maximum(lagged, samples.by_instrument(state.error**2 * data.present))
    signal = samples.by_instrument(data.values**2).clamp(min=1e-300)
    # A series that never rises above the others' rounding has no relative error to speak of.
    visible = signal + 1e-4 * signal.amax(1, keepdim=True)
    neighbours = lagged / samples.by_instrument(residual**2).clamp(min=1e-300)
    structured = neighbours * samples.by_instrument(linked).sqrt() > 1.5
    own = (lagged.clamp(min=0) / signal).sqrt() * (structured & (neighbours > 0.5))
    gross = (own * (signal > 1e-24 * signal.amax(1, keepdim=True))).amax(1)
    correlation = (scaled * scaled.roll(1, -1) * linked).sum(1) / squares.clamp(min=1e-300)
    return {
        "chi_square": squares / count,
        "systematic": torch.maximum((smooth / visible).sqrt().amax(1), gross * (gross > _GROSS)),
        "correlation": correlation * count.to(squares.dtype).sqrt(),
        "samples": count,
        "gross": gross,
    }


def release_gains(
    gram: Tensor, centre: Tensor, prior: Tensor, fitted: int
) -> tuple[Tensor, list[tuple[int, ...]]]:
    """The fall in -2 log evidence [batch, option] from releasing each held rate, and each pair.

    The rows of `gram` are f0, the residual, the `fitted` rates and then the held ones.
    """
    held = gram.shape[-1] - centre.shape[1] - 1 - fitted
    options = [x for size in (0, 1, 2) for x in itertools.combinations(range(held), size)]
    spreads = gram.new_tensor([[1.0] * fitted + [i in x for i in range(held)] for x in options])
    found = scores(without_f0(gram, centre, prior), spreads[None])
    return found[:, :1] - found, options


def explains(fit: Mapping[str, Tensor], *, through_diffusion: bool) -> Tensor:
    """False for a misfit that is significant and too large, or gross, or far above a stated noise.

    Noise cannot buy it: correlated noise is in the evidence, and a gross misfit needs none.
    """
    significant = fit["evidence_gain"] > SIGNIFICANT_GAIN
    large = significant & (fit["systematic"] > _TOLERATED[through_diffusion])
    wrong_rate = (fit["release_gain"] > SIGNIFICANT_GAIN) & (fit["release_shift"] > 0.02)
    understated = fit["chi_square"] > 2 + 5 * (2 / fit["samples"]).sqrt()
    understated &= fit["correlation"] < 6
    return ~(large | (wrong_rate & through_diffusion) | (fit["gross"] > _GROSS) | understated)
