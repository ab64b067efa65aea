"""What Gauss-Newton hands from one iteration to the next."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from coagfrag_torch.inverse.inference.noise import NoiseLaw
from coagfrag_torch.inverse.inference.samples import Data
from coagfrag_torch.inverse.series.forward_map import ModelSeries
from coagfrag_torch.inverse.series.priors.mixture import MixturePosterior


@dataclass(frozen=True)
class ErrorSizes:
    """Relative sizes of the model error.

    Attributes:
        allowed: what the fit allows for.
        detected: what the data show; zero if they show none.
        carried: what the band and the intervals carry.
        rough: what is added to the noise, for the part of the error that is not smooth.
        gain: the fall in -2 log evidence that the error brings over the least allowance.
    """

    allowed: Float[Tensor, "batch kind"]
    detected: Float[Tensor, "batch kind"]
    carried: Float[Tensor, "batch kind"]
    rough: Float[Tensor, "batch kind"]
    gain: Float[Tensor, " batch"]


@dataclass(frozen=True)
class FitState:
    """One row a realization.

    Attributes:
        row: its place in the batch that the fit was given.
        heights, rates: the estimate; `now` is what it predicts.
        fitted: the samples that the last linearisation predicted, its model `error` included.
        variance: of the noise.
        held: model error that counts as detected, whatever the evidence is now.
        far: too far from the data for the misfit to be put down to the model.
        move, share: the last step in heights and rates, and the share of it that was taken.
        remainder: what the last linearisation missed, as a mean square over the variance.
        noise_change: the relative change of the noise in the last iteration.
        jacobian: the last one, if the next iteration is to use it again.
    """

    row: Int[Tensor, " batch"]
    data: Data
    heights: Float[Tensor, "batch node"]
    rates: Float[Tensor, "batch rate"]
    now: ModelSeries
    law: NoiseLaw
    fitted: Float[Tensor, "batch sample"]
    error: Float[Tensor, "batch sample"]
    variance: Float[Tensor, "batch sample"]
    sizes: ErrorSizes
    held: Float[Tensor, "batch kind"]
    far: Bool[Tensor, " batch"]
    was_far: Bool[Tensor, " batch"]
    move: Float[Tensor, "batch node+rate"]
    share: Float[Tensor, "batch 1"]
    remainder: Float[Tensor, " batch"]
    noise_change: Float[Tensor, " batch"]
    covariance: Float[Tensor, "batch node node"]
    rate_covariance: Float[Tensor, "batch rate rate"]
    log_evidence: Float[Tensor, " batch"]
    posterior: MixturePosterior | None = None
    jacobian: Float[Tensor, "batch node+rate sample"] | None = None

    @staticmethod
    def at(
        data: Data, heights: Tensor, rates: Tensor, now: ModelSeries, law: NoiseLaw
    ) -> "FitState":
        batch, zero = len(heights), torch.zeros_like(heights[:, 0])
        kinds, far = heights.new_zeros(batch, 2), torch.ones_like(zero, dtype=torch.bool)
        return FitState(
            row=torch.arange(batch, device=heights.device),
            data=data,
            heights=heights,
            rates=rates,
            now=now,
            law=law,
            fitted=now.values,
            error=torch.zeros_like(now.values),
            variance=torch.ones_like(now.values),
            sizes=ErrorSizes(kinds, kinds, kinds, kinds, zero),
            held=kinds,
            far=far,
            was_far=far,
            move=torch.zeros_like(torch.cat([heights, rates], dim=1)),
            share=torch.ones_like(heights[:, :1]),
            remainder=zero,
            noise_change=zero,
            covariance=torch.diag_embed(torch.zeros_like(heights)),
            rate_covariance=torch.diag_embed(torch.zeros_like(rates)),
            log_evidence=torch.full_like(zero, torch.nan),
        )
