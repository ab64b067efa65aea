"""Scans that a fit should not be given: those that the instrument flagged, and disturbed ones."""

from collections import Counter
from collections.abc import Callable

import torch
from torch import Tensor

from coagfrag_torch.data.ceiling import AT_CEILING
from coagfrag_torch.data.rises import dispersion_of
from coagfrag_torch.data.screen import outliers, what_is_done
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.model.stencils import nearest

_BANDS = 8
_NOTICEABLE = 0.05  # of a scan's particles
# What is expected of the first and the last scan is extrapolated, and change is fastest at first.
_NOTICEABLE_AT_THE_ENDS = (0.3, 0.2)
_EMPTY = 1e-3  # of the nearest scans that hold particles: the instrument was off, or on a filter
_FEW_COUNTS = 20


def _bands(spectra: Spectra) -> Tensor:
    """[scan, band]: the total, and counts in a few wide bands. Roots even out counting noise."""
    counts = spectra.counts.nan_to_num(0.0).clamp(min=0)
    parts = [counts, *counts.tensor_split(min(_BANDS, counts.shape[1]), dim=1)]
    return torch.stack([part.sum(1) for part in parts], dim=1).sqrt()


def _counting_noise(spectra: Spectra) -> Tensor:
    """[band]: the root of Poisson counts scatters by half the root of one count, however few."""
    least = spectra.counts.where(spectra.counts > 0, torch.inf).amin(0).nan_to_num(posinf=0.0)
    parts = [least, *least.tensor_split(min(_BANDS, len(least)))]
    zeros = (spectra.counts == 0).any()
    return torch.stack([part.median() for part in parts]).sqrt() / 2 * zeros


def _matters(roots: Tensor, expected: Tensor) -> Tensor:
    gaps = (roots**2 - expected.clamp(min=0) ** 2).abs()
    usual = (roots[..., :1] ** 2).quantile(0.9, dim=1, keepdim=True)
    total = torch.maximum(expected[..., :1] ** 2, 0.01 * usual)
    matters = gaps > _NOTICEABLE * total
    for end, share in zip((0, -1), _NOTICEABLE_AT_THE_ENDS, strict=True):
        matters[:, end] &= gaps[:, end, :1] > share * total[:, end]
    return matters


def disturbed_scans(spectra: Spectra) -> Tensor:
    """[scan], true where a scan stands out from its neighbours. No model is used."""
    return outliers(spectra.times, _bands(spectra)[None], _counting_noise(spectra), _matters)[0]


def _fall_to_nothing(totals: Tensor) -> Tensor:
    """[scan], true where a total is next to nothing beside the last one that was not."""
    fallen, last_full = [], 0.0
    for total in totals.tolist():
        fallen.append(total < _EMPTY * last_full)
        if total > 0 and not fallen[-1]:
            last_full = total
    return torch.tensor(fallen)


def empty_scans(spectra: Spectra) -> Tensor:
    """[scan], true for each run of scans that drop at once to nothing, or rise from nothing."""
    totals = spectra.counts.nan_to_num(0.0).clamp(min=0).sum(1)
    empty, smallest_count = totals == 0, totals.new_zeros(())
    if (spectra.counts == 0).any() and not empty.all():
        smallest_count = spectra.counts[spectra.counts > 0].min()
        # Channels may sample different volumes, so the scatter of the total may tell of more.
        smallest_count = smallest_count.clamp(min=dispersion_of(totals))
    empty |= _fall_to_nothing(totals) | _fall_to_nothing(totals.flip(0)).flip(0)
    # Where a scan holds only a few counts, none at all is a reading like any other.
    full = (~empty).nonzero()[:, 0]
    if not len(full):
        return empty
    beside = full[nearest(full.double(), torch.arange(len(totals)))]
    return empty & (totals[beside] > _FEW_COUNTS * smallest_count) | (empty & spectra.relative)


def scan_names(times: Tensor, chosen: Tensor) -> str:
    """The chosen scans by their `times`, with runs drawn together."""
    return f"t = {_runs(chosen, lambda scan: f'{times[scan]:.7g}')} s"


def _runs(chosen: Tensor, name: Callable[[int], str]) -> str:
    edges = torch.nn.functional.pad(chosen.int(), (1, 1)).diff()
    starts, stops = ((x).nonzero()[:, 0].tolist() for x in (edges[:-1] > 0, edges[1:] < 0))
    runs = zip(starts[:12], stops, strict=False)
    names = [name(a) if a == b else f"{name(a)} to {name(b)}" for a, b in runs]
    return ", ".join(names) + ", ..." * (len(starts) > 12)


def named_scans(spectra: Spectra, chosen: Tensor) -> str:
    """The chosen scans on the file's own clock."""
    if spectra.clock.start is None:
        return scan_names(spectra.times + spectra.offset, chosen)
    by_time = _runs(chosen, lambda scan: f"{spectra.date(float(spectra.times[scan])):%H:%M:%S}")
    return f"{by_time} ({scan_names(spectra.times, chosen)} from the file's first scan)"


def flagged_scans(spectra: Spectra) -> Tensor:
    """[scan], with notices. A flag on most scans describes the set-up, and leaves none out."""
    flags = [
        {text.strip() for text in spectra.flags.get(t, "").split(";")} - {""}
        for t in spectra.times.tolist()
    ]
    flagged = torch.zeros(len(flags), dtype=torch.bool)
    for text, count in sorted(Counter(text for of_scan in flags for text in of_scan).items()):
        having = torch.tensor([text in of_scan for of_scan in flags])
        if 2 * count > len(flags) and text != AT_CEILING:
            notify(
                f"The instrument marks {count} of {len(flags)} scans {text!r}. That is most of "
                "them, so they are used; check that it does not spoil the counts."
            )
        else:
            flagged |= having
            notify(
                f"The instrument flagged {count} scan(s) as {text!r}, at "
                f"{named_scans(spectra, having)}. They are left out."
            )
    return flagged


def report_disturbed(spectra: Spectra, disturbed: Tensor, *, drop: bool) -> None:
    if disturbed.any():
        notify(
            f"{int(disturbed.sum())} scan(s) look disturbed, at {named_scans(spectra, disturbed)}. "
            + what_is_done(drop=drop)
        )


def report_empty(spectra: Spectra, empty: Tensor) -> None:
    if empty.any():
        notify(
            f"{int(empty.sum())} scan(s) are empty, at {named_scans(spectra, empty)}. They are "
            "left out."
        )


def require_scans(spectra: Spectra, kept: Tensor, least: int = 2) -> None:
    if len(spectra.times[kept].unique()) < least:
        raise InputError(
            f"fewer than {'two scans are' if least > 1 else 'one scan is'} left to fit; widen "
            "data.times, or move data.origin earlier."
        )


def readable(spectra: Spectra) -> Spectra:
    """Without flagged scans, open bins, and what lies before the origin; with notices."""
    if spectra.open_bins:
        spectra = spectra.bins(torch.arange(len(spectra.diameters)) >= spectra.open_bins)
    kept = ~flagged_scans(spectra) & spectra.values.isfinite().any(1)
    if spectra.origin is not None and (early := spectra.times < spectra.origin).any():
        kept &= ~early
        notify(f"{int(early.sum())} scan(s) lie before data.origin, and are left out.")
    require_scans(spectra, kept, 1)
    return spectra.scans(kept)
