"""The one screen for outliers: samples that stand out from their neighbours. No model is used.

Times are [record, sample] and values [record, sample, band]. Each record is judged by itself.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

_NEAR, _FAR = 2, 15  # neighbours on each side
_SIGNIFICANT = 6.0  # standard deviations of the noise
_LEAST_SAMPLES = 8
_ROUNDS = 3  # once the worst samples are out, the lesser ones beside them show
_SLOW = 0.005  # of the typical value: a trend whose bend over the far neighbours is less
_BLOCK = 4000  # samples that are judged at a time, so that memory does not grow with the record
_AT_ONCE = {"cpu": 2**14}  # samples of all records together; a GPU takes `_MOST_AT_ONCE`
_MOST_AT_ONCE = 2**19
_MEDIAN_BEND = 0.6745 * 6**0.5  # the median second difference of unit noise

Matters = Callable[[Tensor, Tensor], Tensor]
"""Whether the gap between values and what was expected of them matters."""


def _windows(count: int, side: int, device: torch.device) -> Tensor:
    """[sample, neighbour]: the nearest samples, without the sample itself."""
    width, samples = min(2 * side + 1, count), torch.arange(count, device=device)[:, None]
    index = (samples - side).clamp(0, count - width) + torch.arange(width - 1, device=device)
    return index + (index >= samples)


def _lines(times: Tensor, values: Tensor, side: int) -> Tensor:
    """[2, record, sample, band]: robust lines through the neighbours, and through their logs."""
    index = _windows(times.shape[1], side, times.device)
    lags, half = (times[:, index] - times[..., None])[..., None], index.shape[1] // 2
    run = (lags[:, :, -half:] - lags[:, :, :half]).clamp(min=1e-300)

    def line(series: Tensor) -> Tensor:
        near = series[:, index]
        slope = ((near[:, :, -half:] - near[:, :, :half]) / run).median(2, keepdim=True).values
        return (near - slope * lags).median(2).values

    least = values.amin(1, keepdim=True).clamp(max=0)
    floor = 1e-3 * values.abs().amax(1, keepdim=True) - least + 1e-300
    return torch.stack([line(values), line((values + floor).log()).exp() - floor])


def _expected(times: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most that each sample's neighbours lead one to expect.

    A trajectory bends, so one straight line would be wrong wherever it is fast. The range is
    spanned by the two next samples, and by lines through the near and the far neighbours. People
    sample faster where change is fast, so a line over the samples' numbers counts as well as one in
    time.
    """
    numbers = torch.arange(times.shape[1], dtype=times.dtype, device=times.device)
    beside = values[:, _windows(len(numbers), 1, times.device)].movedim(2, 0)
    near = torch.cat([_lines(times, values, _NEAR), _lines(numbers[None], values, _NEAR), beside])
    far = _lines(times, values, _FAR)
    # Inside a burst the near neighbours are disturbed too; where the trend is slow, trust the far.
    typical = values[..., :1].abs().median(1, keepdim=True).values
    slow = (far[0] - far[1]).abs() < _SLOW * typical
    inner = torch.minimum(numbers, numbers.flip(0)) >= _FAR
    before, after = values.roll(_FAR, 1), values.roll(-_FAR, 1)
    no_step = (far[0] - (before + after) / 2).abs() < (far[0] - values).abs() / 2
    guesses = torch.cat([torch.where(slow & no_step & inner[:, None], far[0], near), far])
    return guesses.amin(0), guesses.amax(0)


def _stand_out(times: Tensor, values: Tensor, least_noise: Tensor, matters: Matters) -> Tensor:
    """[record, sample]. The noise is from all second differences, or the nearby if more."""
    expected = values.clamp(*_expected(times, values))
    gaps = (values - expected).abs() / _SIGNIFICANT
    bends = values.diff(2, 1).abs() / _MEDIAN_BEND
    bends = torch.cat([bends[:, :1], bends, bends[:, -1:]], dim=1)
    noise = bends.median(1, keepdim=True).values.fmax(least_noise)
    suspects = (gaps > noise) & matters(values, expected)
    record, sample, band = suspects.nonzero().T
    neighbours = _windows(times.shape[1], 2 * _FAR, times.device)[sample]
    nearby = bends[record[:, None], neighbours, band[:, None]].median(1).values
    suspects[record, sample, band] = gaps[record, sample, band] > nearby
    return suspects.any(2)


def noise_of(values: Tensor) -> Tensor:
    """The standard deviation of the noise on a smooth series, from its second differences."""
    return values.diff(2, 0).abs().median(0).values / _MEDIAN_BEND


def outliers(
    times: Tensor, values: Tensor, least_noise: Tensor, matters: Matters, fewest: int = 0
) -> Tensor:
    """[record, sample], true where a band of `values` is off by far more than the noise.

    Args:
        times: [sample], the same for all records.
        values: [record, sample, band], with NaN in gaps.
        least_noise: a standard deviation that is known to be there; it broadcasts with `values`.
        matters: a gap that is significant must also be large enough to matter.
        fewest: a record with fewer samples is not judged.
    """
    present, least_noise = values.isfinite().all(2), least_noise.expand_as(values)
    counts, flagged = present.sum(1), torch.zeros_like(present)
    for rows, kept in _by_length(present & (counts >= fewest)[:, None]):
        for start in range(0, kept.shape[1], _BLOCK):
            first = max(0, start - 2 * _FAR)
            block = kept[:, first : start + _BLOCK + 2 * _FAR]
            found = _outliers_among(
                times[block], values[rows, block], least_noise[rows, block], matters
            )
            own = slice(start - first, start - first + _BLOCK)
            flagged[rows, block[:, own]] = found[:, own]
    return flagged


def _by_length(kept: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Records [record, 1] that have equally many `kept` samples, and those [record, sample]."""
    counts, most = kept.sum(1), _AT_ONCE.get(kept.device.type, _MOST_AT_ONCE)
    for count in counts.unique().tolist():
        if count >= _LEAST_SAMPLES:
            for rows in (counts == count).nonzero().split(max(1, most // count)):
                yield rows, kept[rows[:, 0]].nonzero()[:, 1].view(len(rows), count)


def _outliers_among(times: Tensor, values: Tensor, least_noise: Tensor, matters: Matters) -> Tensor:
    flagged = torch.zeros_like(times, dtype=torch.bool)
    has_changed = torch.ones_like(flagged[:, :1])
    for _ in range(_ROUNDS):
        more = torch.zeros_like(flagged)
        for rows, kept in _by_length(has_changed & ~flagged):
            more[rows, kept] = _stand_out(
                times[rows, kept], values[rows, kept], least_noise[rows, kept], matters
            )
        flagged, has_changed = flagged | more, more.any(1, keepdim=True)
    return flagged


def what_is_done(*, drop: bool) -> str:
    """The end of a notice on outliers."""
    if drop:
        return "They are left out; set data.drop_spikes=false to keep them."
    return "They are kept; set data.drop_spikes=true to leave them out."
