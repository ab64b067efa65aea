"""Replicates are evidence about one f0: which of them agree, and their pooled series."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.data.gaps import bridged, packed
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import notify

_WINDOWS = 4
_SIGNIFICANT, _NOTICEABLE = 6.0, 0.05


@dataclass(frozen=True)
class Agreement:
    """Attributes: replicates that `agree` with the `anchor`, a typical one; their `weights`."""

    anchor: int
    agree: Tensor
    weights: Tensor

    @property
    def has_majority(self) -> bool:
        return 2 * int(self.agree.sum()) > len(self.agree)

    @staticmethod
    def of(observations: Observations) -> "Agreement":
        """Compared without any model, and in a way that their order does not enter."""
        count = len(observations.series)
        if count == 1:
            return Agreement(0, torch.ones(1, dtype=torch.bool), torch.ones(1).double())
        series = bridged(observations.times, observations.series)
        measured = observations.series.isfinite()
        middle = series.nanmedian(0).values
        scale = middle.nan_to_num(0.0).abs().amax(-1, keepdim=True).clamp(min=1e-300)
        distance = ((series - middle) / scale).square().nanmean((1, 2))
        # Of two, the median is neither; the smaller is taken.
        nearest = distance <= distance.min() * (1 + 1e-9) if count > 2 else distance >= 0
        anchor = int(series.nansum((1, 2)).abs().masked_fill(~nearest, torch.inf).argmin())
        reference = middle if count > 2 else series[anchor]

        gaps = (series - reference).where(measured, torch.nan)
        agree = torch.ones(count, dtype=torch.bool)
        for window in torch.arange(series.shape[-1]).tensor_split(_WINDOWS):
            part = gaps[..., window]
            offset, samples = part.nanmean(-1), part.isfinite().sum(-1)
            scatter = (part - offset[..., None]).square().nanmean(-1).sqrt()
            # A wrong gain leaves a trend as well as an offset, and a trend is no noise.
            steps = (series - reference)[..., window].diff().square().nanmean(-1).sqrt()
            error = torch.fmin(scatter, 2 * steps) / samples.sqrt()
            size = reference[..., window].abs().nanmean(-1) + 0.1 * scale[:, 0]
            # The median of a few is noisy too; the typical replicate shows what is ordinary.
            usual = offset.abs().nanmedian(0).values if count > 4 else 0.0
            far = offset.abs() > torch.fmax(_SIGNIFICANT * error, _NOTICEABLE * size + 4 * usual)
            agree &= ~(far & (samples >= 3)).any(1)
        agree[anchor] = True

        rough = _roughness(observations.series / scale)
        usual = rough[agree].median()
        weights = ((usual / rough.clamp(min=1e-300)) ** 2).nan_to_num(1.0).clamp(1e-4, 100)
        # Estimates of equal noise scatter by some per cent, and that should weigh nothing.
        return Agreement(
            anchor,
            agree,
            weights.where(weights.log().abs() > 0.7, 1.0) if usual > 0 else torch.ones_like(rough),
        )

    def report(self) -> None:
        strays = [str(int(row) + 1) for row in (~self.agree).nonzero()[:, 0]]
        if not strays:
            return
        names = ", ".join(strays[:8]) + ", ..." * (len(strays) > 8)
        if self.has_majority:
            notify(
                f"Replicate {names} (counting from 1) disagrees with the others, and is left out "
                "of f0 and its band. Check its units and calibration; its own result is kept."
            )
        else:
            notify(
                "The replicates disagree, and no majority of them agrees, so they are not pooled: "
                "f0 is only the mean of their results. Run each by itself, or check their units.",
                grave=True,
            )

    def pooled(self, observations: Observations) -> Observations:
        """The weighted mean of the agreeing replicates, as one."""
        kept = observations.replicates(self.agree.nonzero()[:, 0].tolist())
        present = kept.series.isfinite()
        weights, deviations = self.weights[self.agree, None, None] * present, None
        repeats = weights.sum(0)
        if kept.deviations is not None:
            stated = ((kept.deviations > 0) | ~present).all(0) & present.any(0)
            weights = torch.where(stated & present, kept.deviations**-2, weights)
            deviations = weights.sum(0).rsqrt().where(stated, torch.nan)
        mean = (weights * kept.series.nan_to_num(0.0)).sum(0) / weights.sum(0)
        return replace(kept, series=mean, deviations=deviations, repeats=repeats)


def _roughness(series: Tensor) -> Tensor:
    """[replicate]: the size of the noise in series [replicate, sensor, time], from their bends."""
    if series.shape[-1] < 3:
        return series.new_ones(len(series))
    return packed(series).diff(2).abs().nanmedian(-1).values.nanmean(1).nan_to_num(1.0)
