"""The one screen for outliers: samples that stand out from their neighbours. No model is used."""

from collections.abc import Callable

import torch
from torch import Tensor

_NEAR, _FAR = 2, 15  # neighbours on each side
_SIGNIFICANT = 6.0  # standard deviations of the noise
_LEAST_SAMPLES = 8
_ROUNDS = 3  # once the worst samples are out, the lesser ones beside them show
_SLOW = 0.005  # of the typical value: a trend whose bend over the far neighbours is less
_BLOCK = 4000  # samples that are judged at a time, so that memory does not grow with the record
_MEDIAN_BEND = 0.6745 * 6**0.5  # the median second difference of unit noise

Matters = Callable[[Tensor, Tensor], Tensor]
"""Whether the gap between values and what was expected of them, [sample, band] each, matters."""


def _windows(count: int, side: int) -> Tensor:
    """[sample, neighbour]: the nearest samples, without the sample itself."""
    width, samples = min(2 * side + 1, count), torch.arange(count)[:, None]
    index = (samples - side).clamp(0, count - width) + torch.arange(width - 1)
    return index + (index >= samples)


def _lines(times: Tensor, values: Tensor, side: int) -> Tensor:
    """[2, sample, band]: robust lines through the neighbours, in the values and in their logs."""
    index = _windows(len(times), side)
    lags, half = (times[index] - times[:, None])[..., None], index.shape[1] // 2

    def line(series: Tensor) -> Tensor:
        near = series[index]
        rise, run = near[:, -half:] - near[:, :half], lags[:, -half:] - lags[:, :half]
        slope = (rise / run.clamp(min=1e-300)).median(1, keepdim=True).values
        return (near - slope * lags).median(1).values

    floor = 1e-3 * values.abs().amax(0) - values.amin(0).clamp(max=0) + 1e-300
    return torch.stack([line(values), line((values + floor).log()).exp() - floor])


def _expected(times: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the most that each sample's neighbours lead one to expect.

    A trajectory bends, so one straight line would be wrong wherever it is fast. The range is
    spanned by the two next samples, and by lines through the near and the far neighbours. People
    sample faster where change is fast, so a line over the samples' numbers counts as well as one in
    time.
    """
    numbers = torch.arange(len(times), dtype=times.dtype)
    beside = values[_windows(len(times), 1)].transpose(0, 1)
    near = torch.cat([_lines(times, values, _NEAR), _lines(numbers, values, _NEAR), beside])
    far = _lines(times, values, _FAR)
    # Inside a burst the near neighbours are disturbed too; where the trend is slow, trust the far.
    slow = (far[0] - far[1]).abs() < _SLOW * values[:, :1].abs().median()
    inner = torch.minimum(numbers, numbers.flip(0)) >= _FAR
    before, after = values.roll(_FAR, 0), values.roll(-_FAR, 0)
    no_step = (far[0] - (before + after) / 2).abs() < (far[0] - values).abs() / 2
    guesses = torch.cat([torch.where(slow & no_step & inner[:, None], far[0], near), far])
    return guesses.amin(0), guesses.amax(0)


def _noise(values: Tensor) -> Tensor:
    """[sample, band], from second differences: of all samples or nearby, whichever is more."""
    bends = torch.nn.functional.pad(values.diff(2, 0).abs().T[None], (1, 1), "replicate")[0].T
    nearby = bends[_windows(len(bends), 2 * _FAR)].median(1).values
    return torch.maximum(nearby, bends.median(0).values) / _MEDIAN_BEND


def noise_of(values: Tensor) -> Tensor:
    """The standard deviation of the noise on a smooth series, from its second differences."""
    return values.diff(2, 0).abs().median(0).values / _MEDIAN_BEND


def outliers(times: Tensor, values: Tensor, least_noise: Tensor, matters: Matters) -> Tensor:
    """[sample], true where a band of `values` [sample, band] is off by far more than the noise.

    Args:
        least_noise: a standard deviation that is known to be there; it broadcasts with `values`.
        matters: a gap that is significant must also be large enough to matter.
    """
    least_noise, parts = least_noise.expand_as(values), []
    for start in range(0, len(times), _BLOCK):
        first = max(0, start - 2 * _FAR)
        rows = slice(first, start + _BLOCK + 2 * _FAR)
        flagged = _outliers_among(times[rows], values[rows], least_noise[rows], matters)
        parts.append(flagged[start - first :][:_BLOCK])
    return torch.cat(parts)


def _outliers_among(times: Tensor, values: Tensor, least_noise: Tensor, matters: Matters) -> Tensor:
    flagged = torch.zeros(len(times), dtype=torch.bool)
    for _ in range(_ROUNDS):
        kept = (~flagged).nonzero()[:, 0]
        if len(kept) < _LEAST_SAMPLES:
            break
        kept_values = values[kept]
        expected = kept_values.clamp(*_expected(times[kept], kept_values))
        noise = _noise(kept_values).fmax(least_noise[kept])
        more = (
            ((kept_values - expected).abs() > _SIGNIFICANT * noise) & matters(kept_values, expected)
        ).any(1)
        if not more.any():
            break
        flagged[kept[more]] = True
    return flagged


def what_is_done(*, drop: bool) -> str:
    """The end of a notice on outliers."""
    if drop:
        return "They are left out; set data.drop_spikes=false to keep them."
    return "They are kept; set data.drop_spikes=true to leave them out."
