"""Scans that a fit should not be given: those that the instrument flagged, and disturbed ones."""

from collections import Counter
from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, notify

_BANDS, _SIDE = 8, 15
_SIGNIFICANT, _NOTICEABLE = 6.0, 0.05
_LEAST_SCANS = 8
_FILLED_FROM = 0.7  # a record that starts below this share of its peak is still being filled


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


def _windows(count: int, side: int) -> Tensor:
    """[scan, neighbour]: the nearest scans, without the scan itself."""
    width, scans = min(2 * side + 1, count), torch.arange(count)[:, None]
    index = (scans - side).clamp(0, count - width) + torch.arange(width - 1)
    return index + (index >= scans)


def _expected(times: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most that each scan's neighbours lead one to expect.

    A decay bends, so one straight line would be wrong wherever it is fast. The range is spanned
    by robust lines through the near and the far neighbours, in the values and in their logarithms.
    """
    floor = 1e-3 * values.amax(0) + 1e-300
    guesses = []
    for side in (2, _SIDE):
        index = _windows(len(times), side)
        lags = (times[index] - times[:, None])[..., None]
        half = index.shape[1] // 2
        for logarithmic in (False, True):
            near = (values + floor).log()[index] if logarithmic else values[index]
            rise, run = near[:, -half:] - near[:, :half], lags[:, -half:] - lags[:, :half]
            slope = (rise / run.clamp(min=1e-300)).median(1, keepdim=True).values
            guess = (near - slope * lags).median(1).values
            guesses.append(guess.exp() - floor if logarithmic else guess)
    near, far = torch.stack(guesses[:2]), torch.stack(guesses[2:])
    # Inside a burst the near neighbours are disturbed too; where the trend is slow, trust the far.
    slow = (far[0] - far[1]).abs() < 0.005 * values[:, :1].median()
    inner = torch.minimum(torch.arange(len(times)), torch.arange(len(times)).flip(0)) >= _SIDE
    stacked = torch.cat([torch.where(slow & inner[:, None], far, near), far])
    return stacked.amin(0), stacked.amax(0)


def _outlying(excess: Tensor, noise: Tensor, total: Tensor) -> Tensor:
    """Scans with a band that is off by far more than the noise, and by a share of all particles."""
    return ((excess[0] > _SIGNIFICANT * noise) & (excess[1] > _NOTICEABLE * total)).any(1)


def _noise(residuals: Tensor) -> Tensor:
    """[scan, band], from second differences: over the whole record or nearby, whichever is more."""
    bends = torch.nn.functional.pad(residuals.diff(2, 0).abs().T[None], (1, 1), "replicate")[0].T
    nearby = bends[_windows(len(bends), 2 * _SIDE)].median(1).values
    return torch.maximum(nearby, bends.median(0).values) / (0.6745 * 6**0.5)


def disturbed_scans(spectra: Spectra) -> Tensor:
    """[scan], true where a scan stands out from its neighbours. No model is used."""
    disturbed = torch.zeros(len(spectra.times), dtype=torch.bool)
    bands = _bands(spectra)
    # Once the worst scans are out, the lesser ones beside them show.
    for _ in range(3):
        kept = (~disturbed).nonzero()[:, 0]
        if len(kept) < _LEAST_SCANS:
            break
        values = bands[kept]
        low, high = _expected(spectra.times[kept], values)
        expected = values.clamp(low.clamp(min=0), high.clamp(min=0))
        excess = torch.stack([values - expected, values**2 - expected**2]).abs()
        total = torch.maximum(expected[:, :1] ** 2, 0.01 * (bands[:, 0] ** 2).quantile(0.9))
        found = _outlying(excess, _noise(values).maximum(_counting_noise(spectra)), total)
        found[[0, -1]] &= excess[1, [0, -1], 0] > 0.3 * total[[0, -1], 0]  # they are extrapolated
        if not found.any():
            break
        disturbed[kept[found]] = True
    return disturbed


def misfitting_scans(spectra: Spectra, fitted: Tensor) -> Tensor:
    """[scan], true where `fitted` values miss a scan by far more than they miss most."""
    if len(spectra.times) < _LEAST_SCANS:
        return torch.zeros(len(spectra.times), dtype=torch.bool)
    gaps = fitted.where(spectra.values.isfinite(), torch.nan)
    values, expected = _bands(spectra), _bands(replace(spectra, values=gaps))
    excess = torch.stack([values - expected, values**2 - expected**2]).abs()
    usual = excess[0][_windows(len(values), 4 * _SIDE)].median(1).values / 0.6745
    total = torch.maximum(expected[:, :1], 0.1 * expected[:, 0].max()) ** 2
    return _outlying(
        excess, usual.maximum(_noise(values)).maximum(_counting_noise(spectra)), 3 * total
    )


def scan_names(times: Tensor, chosen: Tensor) -> str:
    """The chosen scans by their times, with runs drawn together."""
    edges = torch.nn.functional.pad(chosen.int(), (1, 1)).diff()
    runs = zip(times[edges[:-1] > 0].tolist(), times[edges[1:] < 0].tolist(), strict=True)
    names = [f"{a:.7g}" if a == b else f"{a:.7g} to {b:.7g}" for a, b in runs]
    return f"t = {', '.join(names[:12])}{', ...' * (len(names) > 12)} s"


def flagged_scans(spectra: Spectra) -> Tensor:
    """[scan], with notices. A flag on most scans describes the set-up, and leaves none out."""
    flags = [
        {text.strip() for text in spectra.flags.get(t, "").split(";")} - {""}
        for t in spectra.times.tolist()
    ]
    flagged = torch.zeros(len(flags), dtype=torch.bool)
    for text, count in sorted(Counter(text for own in flags for text in own).items()):
        having = torch.tensor([text in own for own in flags])
        if 2 * count > len(flags):
            notify(
                f"The instrument marks {count} of {len(flags)} scans {text!r}. That is most of "
                "them, so they are used; check that it does not spoil the counts."
            )
        else:
            flagged |= having
            notify(
                f"The instrument flagged {count} scan(s) as {text!r}, at "
                f"{scan_names(spectra.times, having)}. They are left out."
            )
    return flagged


def report_disturbed(
    spectra: Spectra, disturbed: Tensor, *, drop: bool, how: str = "look disturbed"
) -> None:
    if disturbed.any():
        action = (
            "They are left out; set data.drop_spikes=false to keep them."
            if drop
            else "They are kept; set data.drop_spikes=true to leave them out."
        )
        where = scan_names(spectra.times, disturbed)
        notify(f"{int(disturbed.sum())} scan(s) {how}, at {where}. {action}")


def usable(spectra: Spectra) -> Spectra:
    """Without flagged and empty scans, open bins, and what lies before the origin."""
    if spectra.open_bins:
        spectra = spectra.bins(torch.arange(len(spectra.diameters)) >= spectra.open_bins)
    kept = ~flagged_scans(spectra) & spectra.values.isfinite().any(1)
    if spectra.origin is not None and (early := spectra.times < spectra.origin).any():
        kept &= ~early
        notify(f"{int(early.sum())} scan(s) lie before data.origin, and are left out.")
    if len(spectra.times[kept].unique()) < 2:
        raise InputError(
            "fewer than two scans are left to fit; widen data.times, or move data.origin earlier."
        )
    return spectra.scans(kept)


def filling_advice(spectra: Spectra) -> str | None:
    """If the record opens with a rise in the total, a sentence that says where the decay begins."""
    number = spectra.number
    if len(number) >= 5:  # a median of three, so that one disturbed scan is no peak
        number = torch.cat([number[:1], number.unfold(0, 3, 1).median(1).values, number[-1:]])
    peak = int(number.argmax())
    if not (peak and number[: max(1, peak // 4)].mean() < _FILLED_FROM * number[peak]):
        return None
    near = slice(peak - 1, peak + 2)
    end = float(spectra.times[near][spectra.number[near].argmax()])
    if end == spectra.times[-1]:
        return (
            "The total rises to the last scan, as in a filling, and there is no decay to fit. Give "
            "later scans with data.times, or describe the filling with model.source."
        )
    return (
        f"The record begins with a filling: the total rises until {spectra.moment(end)}. No decay "
        f"explains that; use 'data.times=[{end:.7g},null]' data.origin={end:.7g}."
    )


def scans_to_fit(spectra: Spectra, *, drop: bool) -> tuple[Spectra, Tensor]:
    """The usable `spectra` with their origin resolved, and which of their scans to fit."""
    spectra = usable(spectra)
    disturbed = disturbed_scans(spectra)
    report_disturbed(spectra, disturbed, drop=drop)
    used = ~disturbed if drop else torch.ones_like(disturbed)
    return replace(spectra, origin=spectra.scans(used).zero), used
