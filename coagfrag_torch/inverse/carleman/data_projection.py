"""From samples at any times to the time modes of the boundary data."""

import math

import torch
from torch import Tensor, nn

from coagfrag_torch.data.observations import CHANNELS
from coagfrag_torch.errors import notify
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.model.stencils import stencils

SAMPLES_PER_MODE = 3
_WELL_RESOLVED = 0.1
_WIDE_GAP = 0.1


def supported_order(times: Tensor, present: Tensor) -> int:
    """The highest N that the sparsest of the series [..., time] can carry."""
    fewest = min(len(times[row].unique()) for row in present.flatten(0, -2).unique(dim=0))
    return max(4, fewest // SAMPLES_PER_MODE)


def _bridged_fit(basis: Basis, times: Tensor, channel: int) -> Tensor:
    """The map [mode, time] from samples to modes, tamed where the samples leave holes.

    Polynomials swing wildly in a hole, so it is filled by straight lines first. The two series
    at L start from zero, since f0 vanishes beyond L; psi_0 holds its first value.
    """
    fit, least = basis.fit(times)
    if least >= _WELL_RESOLVED:
        return fit
    ends = torch.cat([times.new_zeros(1), times, times.new_full((1,), basis.horizon)])
    widest = float(ends.diff().max()) / basis.horizon
    if widest > _WIDE_GAP:
        notify(
            f"{CHANNELS[channel]} has no samples over {widest:.0%} of the time span. The Carleman "
            "stage bridges the gap with a straight line; the refinement uses measured samples only."
        )
    marks = basis.quadrature(2 * len(basis))[0]
    extra = marks[torch.searchsorted(times, marks).diff(prepend=torch.zeros(1).long()) == 0]
    merged, order = torch.cat([times, extra]).sort(stable=True)
    fit = basis.fit(merged)[0][:, order.argsort()]
    # The tiny ramp separates repeated times, between which no line could be drawn.
    apart = times + 1e-14 * torch.arange(len(times))
    index, shares = stencils(apart, extra.clamp(apart[0], apart[-1]), 2)
    if CHANNELS[channel] != "psi_0":
        shares = shares * (extra / times[0].clamp(min=math.ulp(0.0))).clamp(max=1)[:, None]
    spread = (fit[:, len(times) :, None] * shares).flatten(1)
    return fit[:, : len(times)].index_add(1, index.flatten(), spread)


class DataProjection(nn.Module):
    """Series [realization, 3, time] to modes [realization, mode, channel in use]."""

    maps: Tensor

    def __init__(self, basis: Basis, times: Tensor, present: Tensor, channels: list[int]) -> None:
        """`present` [replicate, 3, time] marks the samples that were measured."""
        super().__init__()
        self.channels = channels
        patterns, pattern_of = present.unique(dim=0, return_inverse=True)
        self.pattern_of = pattern_of if len(patterns) > 1 else None
        maps = times.new_zeros(len(patterns), len(channels), len(basis), len(times))
        for pattern, rows in zip(patterns, maps, strict=True):
            for channel, row in zip(channels, rows, strict=True):
                row[:, pattern[channel]] = _bridged_fit(basis, times[pattern[channel]], channel)
        self.register_buffer("maps", maps)

    def forward(self, series: Tensor, start: int = 0) -> Tensor:
        """`start` is the number of the first realization, which tells each one's replicate."""
        samples = series[:, self.channels].nan_to_num(0.0)
        if self.pattern_of is None:
            return torch.einsum("cmt,bct->bmc", self.maps[0], samples)
        replicate = torch.arange(start, start + len(series)) % len(self.pattern_of)
        maps = self.maps[self.pattern_of[replicate].to(series.device)]
        return torch.einsum("bcmt,bct->bmc", maps, samples)
