"""How well a fit predicts scans that it was not given, found without a second fit.

This is block cross-validation. In the linearised fit, leaving out a block of samples changes their
residuals r to (1 - H)^-1 r, with the covariance (1 - H)^-1. H is that block of the hat matrix. The
check is somewhat optimistic, since the sizes of the errors were chosen with the block in view.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from coagfrag_torch import linear
from coagfrag_torch.inverse.inference.samples import Data, Samples
from coagfrag_torch.inverse.spaces.space import BAND_QUANTILE

BLOCKS = 4
_NOTICEABLE, _HELD = 0.05, 0.7
MAIN = 0.05
"""Of a scan's peak: a band is judged where the scan is above this."""


class Prediction(NamedTuple):
    """Each [batch, block], in order of time; NaN where there is no such block.

    Attributes:
        error: the relative L2 error beyond the noise. Each scan is taken over its own peak.
        covered: the share of the samples that the 90 % band held.
    """

    error: Tensor
    covered: Tensor


def predicted_blocks(
    samples: Samples,
    data: Data,
    fitted: Tensor,
    variance: Tensor,
    jacobian: Tensor,
    covariance: Tensor,
    judged: Tensor,
) -> Prediction:
    """`jacobian` [unknown, sample], `covariance` and the noise's `variance` serve the whole batch.

    Only the samples that are `judged` are left out and predicted.
    """
    times = samples.times.cpu()
    moments = times[judged].unique()
    blocks = torch.searchsorted(moments, times) * min(BLOCKS, len(moments)) // max(len(moments), 1)
    blocks = blocks.where(judged, -1)
    error, covered = fitted.new_full((2, len(fitted), BLOCKS), torch.nan)
    for block in range(min(BLOCKS, len(moments)) if len(moments) > 1 else 0):
        rows = (blocks == block).nonzero()[:, 0].to(fitted.device)
        present, noise = data.present[:, rows], variance[:, rows].sqrt()
        white = jacobian[:, rows] * present[:1] / noise
        hat = white.T @ covariance @ white
        spread = linear.inverse(torch.eye(len(rows), dtype=hat.dtype, device=hat.device) - hat)
        missed = ((data.values - fitted)[:, rows] * present / noise) @ spread
        values, peaks = data.values[:, rows], data.peaks[:, rows]
        main = present & (values > MAIN * peaks)
        held = missed.square() <= BAND_QUANTILE**2 * spread.diagonal()
        covered[:, block] = (held & main).sum(1) / main.sum(1)
        excess = ((missed.square() - 1) * (noise / peaks).square() * present).sum(1).clamp(min=0)
        error[:, block] = (excess / (values / peaks).square().sum(1)).sqrt()
    return Prediction(error, covered)


def is_missed(error: Any, covered: Any) -> Any:
    """Whether something hidden is missed by much, though its band did not say so."""
    return (error > _NOTICEABLE) & (covered < _HELD)


def predicts(prediction: Prediction) -> Tensor:
    """[batch]: no block `is_missed`."""
    return ~is_missed(*prediction).any(1)


def worst_block(error: Tensor, covered: Tensor) -> dict[str, float] | None:
    """Of the blocks of one fit: a missed one, or else that with the largest error."""
    if not (error + covered).isfinite().any():
        return None
    worst = (error + 0 * covered + 1e3 * is_missed(error, covered)).nan_to_num(-1.0).argmax()
    parts = int(error.isfinite().sum())
    return {"parts": parts, "error": float(error[worst]), "covered": float(covered[worst])}
