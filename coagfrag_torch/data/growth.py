"""When vapour condensed. Growth adds volume and keeps the number, so all sizes move up together."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data.decays import COAGULATION
from coagfrag_torch.data.rises import LEVEL, SIGNIFICANT, Period, floored_logs, rises_in, shortened
from coagfrag_torch.data.screen import noise_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.model.stencils import crossing

_LEAST_GAIN = math.log(1.15)  # of the volume; slower growth is left to the steady rate
_MOVES_UP = 0.5  # of the growth that the gain of volume stands for
_SEEDS = 0.02  # of the final volume: what comes before that may have been injected
_FEWEST_SCANS = 6
_BEGUN, _GROWN = 0.2, math.log(2)  # of the most that a rise adds; the gain in ln v from then on
_FASTEST_MERGING = 5.0  # times the usual rate, as between very unlike sizes
_SMALL = 0.15  # the share of the particles below the size that must move up with the rest


class Episode(NamedTuple):
    """Condensation from `on`, until the volume peaks at `off`.

    New particles appear from `on` to `formed_until`, which is `on` if none do.
    """

    on: float
    off: float
    formed_until: float


def _small_sizes(spectra: Spectra, counts: Tensor) -> Tensor:
    """[scan], in ln d."""
    below = torch.nn.functional.pad(counts.cumsum(1), (1, 0))
    edges = torch.cat([spectra.edges[:1, 0], spectra.edges[:, 1]]).log()
    return crossing(below / below[:, -1:].clamp(min=1e-300), edges, _SMALL).nan_to_num(0.0)


def _slowest_fall(times: Tensor, logs: Tensor) -> float:
    """The rate at which `logs` falls at the start or at the end, whichever is less."""
    parts = slice(max(len(times) // 10, 4)), slice(-max(len(times) // 3, 4), None)
    return max(0.0, min(-np.polyfit(times[x] - times[0], logs[x], 1)[0] for x in parts))


def _volume_noise(spectra: Spectra, counts: Tensor) -> Tensor:
    """[scan]: the variance of the volume by counting."""
    one = spectra.one_count
    return one * (counts + one / counts.shape[1] * (counts.sum(0) > 0)) @ spectra.diameters**6


def episodes_in(spectra: Spectra) -> list[Episode]:
    """The rises of the volume that go on after the number has peaked, and carry small sizes up.

    A source stops adding volume when it stops adding particles, and leaves the small ones small.
    """
    if spectra.relative or len(spectra.times) < _FEWEST_SCANS:
        return []
    counts = spectra.counts.nan_to_num(0.0).clamp(min=0)
    totals = counts.sum(1), counts @ spectra.diameters**3, _volume_noise(spectra, counts)
    times, number, volume, variance, small = shortened(
        spectra.times, *totals, _small_sizes(spectra, counts)
    )
    numbers, volumes = floored_logs(number), floored_logs(volume)
    volumes = volumes + _slowest_fall(times, volumes) * (times - times[0])
    noise, number_level = float(noise_of(volumes)), max(LEVEL, 4 * float(noise_of(numbers)))
    least, level, episodes = max(_LEAST_GAIN, SIGNIFICANT * noise), max(LEVEL, 3 * noise), []
    for trough, top in rises_in(volumes, least):
        low = (volumes[trough:top] <= volumes[trough] + level) | (
            volume[trough:top] < _SEEDS * volume[top]
        )
        begin = trough + int(low.nonzero().max())
        peak = (
            begin + 1 + int((volumes[begin + 1 : top + 1] > volumes[top] - level).nonzero().min())
        )
        first = max(begin - 1, 0)  # a slow start hides in the noise
        added = numbers[first : peak + 1] - numbers[first : peak + 1].cummin(0).values
        most = first + int((added >= added.max() - LEVEL).nonzero().min())
        since = max(most, begin) if (forms := added.max() > number_level) else begin
        gained = float(volumes[peak] - volumes[since])
        counted = math.sqrt(variance[since] + variance[peak]) / float(volume[peak])
        goes_on = (
            gained > max(least / 2 if forms else least, SIGNIFICANT * counted)
            and peak - since >= since - begin
        )
        if goes_on and small[peak] - small[since] > _MOVES_UP * gained / 3:
            formed_until = times[min(most + 1, peak) if forms else first]
            episodes.append(Episode(float(times[first]), float(times[peak]), float(formed_until)))
    return episodes


def grows(spectra: Spectra, rise: Period) -> bool:
    """Whether the particles that appear in a `rise` get larger, by more than merging could do.

    New particles that form without pause keep the small sizes filled, so `episodes_in` misses them.
    A source keeps the size of what it has added.
    """
    rows = (spectra.times >= rise[0]).nonzero()[0, 0] - 1, (spectra.times <= rise[1]).sum()
    scans = spectra.scans(torch.arange(max(int(rows[0]), 0), int(rows[1])))
    if len(scans.times) < _FEWEST_SCANS:
        return False
    counts = scans.counts.nan_to_num(0.0)
    added = (counts - counts[0]).clamp(min=0)
    numbers = added.sum(1)
    sizes = added @ scans.volumes(scans.diameters).log() / numbers.clamp(min=1e-300)
    sizes = sizes[int((numbers > _BEGUN * numbers.max()).nonzero()[0]) :]
    mergers = _FASTEST_MERGING * COAGULATION * float(torch.trapezoid(scans.number, scans.times))
    doubt = SIGNIFICANT * float(noise_of(sizes)) if len(sizes) > 3 else math.inf
    return bool(sizes[-3:].median() - sizes[0] > max(_GROWN, doubt) + math.log1p(mergers))
