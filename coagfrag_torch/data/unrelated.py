"""Rows that are unrelated experiments: which one the stages are set up on, and which cannot run."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.data.gaps import widest_gap
from coagfrag_torch.data.instruments import instrument_of
from coagfrag_torch.data.observations import LEAST_SAMPLES, Observations

_WIDE_GAP = 0.1  # of the time span, beyond the widest gap of the anchor


@dataclass(frozen=True)
class Unrelated:
    """Attributes:
    anchor: a row of middling size, among those that have at least the usual samples.
    lacking: [row], true where a row lacks too much of what the anchor's sensors read.
    """

    anchor: int
    lacking: Tensor

    @staticmethod
    def of(observations: Observations) -> "Unrelated":
        peaks = observations.peaks
        may_be_empty = torch.tensor([[instrument_of(x).has_channels] for x in observations.sensors])
        is_silent = (peaks == 0).all(1, keepdim=True)
        present = observations.series.isfinite() & ((peaks > 0) | may_be_empty) & ~is_silent
        counts, sizes = present.sum(2), peaks.amax((1, 2))
        totals = counts.sum(1).double()
        is_full = ~(totals < totals.where(totals > 0, torch.nan).nanmedian())
        anchor = int(sizes.where(is_full, torch.nan).nanmedian(0).indices)

        too_few = counts < counts[anchor].clamp(max=LEAST_SAMPLES)
        gaps = widest_gap(observations.times, present)
        too_wide = gaps > gaps[anchor] + _WIDE_GAP * observations.horizon
        return Unrelated(anchor, (too_few | too_wide).any(1))

    def patched(self, observations: Observations) -> Observations:
        """With the anchor in the place of each row that is `lacking`, lest one stop the rest."""
        if not self.lacking.any():
            return observations
        rows = torch.arange(len(self.lacking)).masked_fill(self.lacking, self.anchor)
        deviations = None if observations.deviations is None else observations.deviations[rows]
        return replace(observations, series=observations.series[rows], deviations=deviations)
