"""From samples at any times to the time modes of the boundary data."""

import math

import torch
from torch import Tensor, nn

from coagfrag_torch.data.gaps import bridged
from coagfrag_torch.data.observations import CHANNELS
from coagfrag_torch.errors import notify
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.smoothing import log_time_shapes, smoothed, smoother
from coagfrag_torch.model.stencils import stencils

SAMPLES_PER_MODE = 3
_WELL_RESOLVED = 0.1
_WIDE_GAP = 0.1


def supported_order(times: Tensor, present: Tensor) -> int:
    """The highest N that the sparsest of the series [..., time] can carry."""
    fewest = min(len(times[row].unique()) for row in present.flatten(0, -2).unique(dim=0))
    return max(4, fewest // SAMPLES_PER_MODE)


def _bridged_fit(basis: Basis, times: Tensor, trust: Tensor, channel: int) -> Tensor:
    """The map [mode, time] from samples to modes, tamed where the samples leave holes.

    Polynomials swing wildly in a hole, so it is filled by straight lines first. The two series
    at L start from zero, since f0 vanishes beyond L; psi_0 holds its first value.
    """
    fit, least = basis.fit(times, trust)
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
    fit = basis.fit(merged, torch.cat([trust, torch.ones_like(extra)])[order])[0][
        :, order.argsort()
    ]
    # The tiny ramp separates repeated times, between which no line could be drawn.
    apart = times + 1e-14 * torch.arange(len(times))
    index, shares = stencils(apart, extra.clamp(apart[0], apart[-1]), 2)
    if CHANNELS[channel] != "psi_0":
        shares = shares * (extra / times[0].clamp(min=math.ulp(0.0))).clamp(max=1)[:, None]
    spread = (fit[:, len(times) :, None] * shares).flatten(1)
    return fit[:, : len(times)].index_add(1, index.flatten(), spread)


def sample_trust(series: Tensor, stated: Tensor | None) -> Tensor:
    """Weights from 0 to 1 for series [..., time]: 0 in a gap, and less for a large stated error.

    The error is taken relative to the signal, lest the expansion neglect where the signal is large.
    """
    present = series.isfinite().double()
    if stated is None:
        return present
    size = series.nan_to_num(0.0).abs()
    relative = (stated / (size + 0.3 * size.amax(-1, keepdim=True))).where(present > 0, torch.nan)
    good = relative.nanquantile(0.25, dim=-1, keepdim=True)
    return present * (good / relative).square().nan_to_num(1.0).clamp(1e-8, 1)


class DataProjection(nn.Module):
    """Series [realization, channel in use, time] to modes [realization, mode, channel in use]."""

    maps: Tensor
    pattern_of: Tensor | None

    def __init__(
        self,
        basis: Basis,
        times: Tensor,
        trust: Tensor,
        channels: list[int],
        typical: Tensor | None = None,
        anchor: int = 0,
    ) -> None:
        """`trust` [replicate, channel in use, time] is from `sample_trust`.

        With `typical` series of the same shape, the noise is smoothed out first. The `anchor`
        stands for all the replicates that share its samples.
        """
        super().__init__()
        patterns, pattern_of = trust.unique(dim=0, return_inverse=True)
        self.register_buffer("pattern_of", pattern_of if len(patterns) > 1 else None, False)
        maps = times.new_zeros(len(patterns), len(channels), len(basis), len(times))
        for index, (pattern, rows) in enumerate(zip(patterns, maps, strict=True)):
            replicate = (
                anchor if pattern_of[anchor] == index else int((pattern_of == index).nonzero()[0])
            )
            for place, (channel, weights, row) in enumerate(
                zip(channels, pattern, rows, strict=True)
            ):
                kept = weights > 0
                fit = _bridged_fit(basis, times[kept], weights[kept], channel)
                if typical is not None:
                    shapes, values = log_time_shapes(times[kept]), typical[replicate, place, kept]
                    covariance, precision = smoother(shapes, values, weights[kept])
                    fit = fit @ shapes @ (covariance @ (shapes.T * precision))
                row[:, kept] = fit
        self.register_buffer("maps", maps)

    def forward(self, series: Tensor, numbers: Tensor) -> Tensor:
        """The realizations' `numbers` tell each one's replicate."""
        samples = series.nan_to_num(0.0)
        if self.pattern_of is None:
            return torch.einsum("cmt,bct->bmc", self.maps[0], samples)
        maps = self.maps[self.pattern_of[numbers % len(self.pattern_of)]]
        return torch.einsum("bcmt,bct->bmc", maps, samples)


class RowProjection(nn.Module):
    """The same for unrelated experiments. Each row is smoothed as its own samples call for.

    Smoothing fills a row's gaps, and without it straight lines do. So all rows share one fit.
    """

    times: Tensor
    maps: Tensor
    shapes: Tensor | None
    stated: Tensor | None

    def __init__(
        self, basis: Basis, times: Tensor, stated: Tensor | None, channels: list[int], smooth: bool
    ) -> None:
        """`stated` are the deviations [row, channel in use, time], if there are any."""
        super().__init__()
        fits = [_bridged_fit(basis, times, torch.ones_like(times), x) for x in channels]
        self.register_buffer("times", times)
        self.register_buffer("maps", torch.stack(fits))
        self.register_buffer("shapes", log_time_shapes(times) if smooth else None)
        self.register_buffer("stated", stated)

    def forward(self, series: Tensor, numbers: Tensor) -> Tensor:
        samples = bridged(self.times, series, hold_ends=True)
        if self.shapes is not None:
            stated = None if self.stated is None else self.stated[numbers % len(self.stated)]
            samples = smoothed(self.shapes, samples, sample_trust(series, stated))
        return torch.einsum("cmt,bct->bmc", self.maps, samples)


Projection = DataProjection | RowProjection
