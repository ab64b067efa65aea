"""What one would answer without a model. A fit is only worth its errors if it beats these."""

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra

_NEAREST_SHARE, _LEAST_SCANS = 0.3, 4
_FLOOR = 0.01  # of the nearest scan's peak; it keeps empty bins from ruling their logarithms
_FINE = 40  # bins from which on a sizer's neighbouring channels are averaged


def at_another_time(spectra: Spectra, time: float) -> Tensor:
    """[bin]: each bin's own exponential through the nearest scans; of fractions, the nearest."""
    order = (spectra.times - time).abs().argsort(stable=True)
    values = spectra.values.nan_to_num(0.0).clamp(min=0)
    if spectra.relative:
        return values[order[0]]
    near = order[: max(_LEAST_SCANS, round(_NEAREST_SHARE * len(order)))]
    scans, floor = values[near], _FLOOR * values[near[0]].max()
    if scans.shape[1] >= _FINE:
        longer = torch.cat([scans[:, :1], scans, scans[:, -1:]], dim=1)
        scans = longer.unfold(1, 3, 1) @ scans.new_tensor([0.25, 0.5, 0.25])
    lags, logs = spectra.times[near] - time, (scans + floor).log()
    centred = lags - lags.mean()
    slopes = centred @ logs / (centred @ centred)
    return ((logs.mean(0) - slopes * lags.mean()).exp() - floor).clamp(min=0)


def below_the_sizes(spectra: Spectra, first: int) -> Tensor:
    """[bin]: the first scan from bin `first` on, and below it a power law that holds the rest."""
    scan, widths = spectra.values[0].nan_to_num(0.0), spectra.log_widths[:first]
    edge = scan[first : first + (3 if len(scan) >= _FINE else 1)].mean()
    powers = torch.arange(-13, 26, 0.005, dtype=scan.dtype)[:, None]
    tails = edge * (spectra.diameters[:first] / spectra.diameters[first]) ** powers
    return torch.cat([tails[(tails @ widths - scan[:first] @ widths).abs().argmin()], scan[first:]])
