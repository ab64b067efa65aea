"""A counter at its ceiling, whose readings stand still at their highest value."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import notify

AT_CEILING = "counter at its ceiling"
_LEVEL = 1e-4  # no counter repeats itself so well, but sums of rounded values differ so much
_CORNER = 0.01  # a smooth maximum leaves its level by less than this in one step
_FEWEST = 3
_FEW_COUNTS = 1000  # smaller whole counts repeat by chance


def at_ceiling(values: Tensor) -> Tensor:
    """[time]: whether each reading is one of a flat stretch at the top, with a corner beside it."""
    values = values.nan_to_num(0.0)
    top = values >= (1 - _LEVEL) * values.max()
    if len(values) <= _FEWEST or not top.unfold(0, _FEWEST, 1).all(1).any():
        return torch.zeros_like(top)
    gaps = values.unique().diff()
    beside = values[1:].minimum(values[:-1])[top[1:] != top[:-1]]
    has_corner = ((beside > 0) & (beside < (1 - _CORNER) * values.max())).any()
    whole = values / gaps.min() if len(gaps) else values
    is_coarse = whole.max() < _FEW_COUNTS and torch.allclose(whole, whole.round(), atol=1e-2)
    return top & has_corner & (not is_coarse)


def without_ceiling(spectra: Spectra, path: object) -> Spectra:
    """Scans whose total is at a ceiling are flagged. Single channels at one become gaps."""
    if spectra.relative:
        return spectra
    if (scans := at_ceiling(spectra.number)).any():
        notify(
            f"{path}: the total stands still at {spectra.number.max():.4g} per cm3 in "
            f"{int(scans.sum())} scans. The counter was at its ceiling, so no fit uses them."
        )
        flags = dict(spectra.flags)
        for t in spectra.times[scans].tolist():
            flags[t] = "; ".join(filter(None, (flags.get(t), AT_CEILING)))
        return replace(spectra, flags=flags)
    cells = torch.stack([at_ceiling(channel) for channel in spectra.values.T], dim=1)
    # A ceiling is the same in all channels: in their counts, or in the values that are written.
    highest = [x.nan_to_num(0.0) for x in (spectra.values, spectra.counts)]
    cells &= torch.stack([x >= (1 - _LEVEL) * x.max() for x in highest]).any(0)
    if not cells.any():
        return spectra
    notify(
        f"{path}: {int(cells.sum())} values stand still at the top of their channel. The counter "
        "was at its ceiling, so they are taken as gaps."
    )
    return replace(spectra, values=spectra.values.masked_fill(cells, torch.nan))
