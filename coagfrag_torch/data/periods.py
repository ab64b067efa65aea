"""When a source was on, and which scans a fit is given. Inspection and fit both ask here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coagfrag_torch.data import disturbances
from coagfrag_torch.data.decays import decay_of, levels_off
from coagfrag_torch.data.growth import Episode, episodes_in, grows
from coagfrag_torch.data.loss_steps import given_steps, steps_in, unlisted
from coagfrag_torch.data.rises import (
    LEVEL,
    RISE,
    SIGNIFICANT,
    Period,
    blocks_of,
    dispersion_of,
    floored_logs,
    lasting_rises,
    shortened,
)
from coagfrag_torch.data.screen import noise_of, what_is_done
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.spikes import spikes_in
from coagfrag_torch.errors import InputError, notify

_ABRUPT = 5.0  # times the fall from scan to scan in the decay that follows
_FULLY_ON, _LEAST_FILLED = 0.9, 0.25  # shares of the interval in which a source was switched
_NOISIEST = 0.5  # in the logarithm: a block without counts is still told from a full one
_MOST_DISTURBED = 0.25  # of the scans; more than that are the course of the record itself
_INFLOW = 2.0  # a rise is outside air's, if no more than so many times what that brought before


@dataclass(frozen=True, eq=False)
class Record:
    """A sizer's scans, sorted out.

    Attributes:
        spectra: those that can be used at all, with their origin resolved.
        emissions: when a source was on, on the clock of `spectra.times`.
        disturbed: [scan], those that stand out from their neighbours.
        unmixed: [scan], those after which the total falls abruptly, as when a filling mixes.
        episodes: of condensation.
        changes: when the losses stepped.
        unlisted_rises, unlisted_steps: what the scans show, but the given periods and changes lack.
    """

    spectra: Spectra
    emissions: tuple[Period, ...]
    disturbed: Tensor
    unmixed: Tensor
    episodes: tuple[Episode, ...] = ()
    changes: tuple[float, ...] = ()
    unlisted_rises: tuple[Period, ...] = ()
    unlisted_steps: tuple[float, ...] = ()

    def used(self, *, drop: bool) -> Tensor:
        """[scan]: those to fit."""
        return ~((self.disturbed | self.unmixed) & drop)

    def named(self) -> str:
        """The emissions in words."""
        moment = self.spectra.rough_moment
        return "; ".join(f"from {moment(on)} to {moment(off)}" for on, off in self.emissions)


def _settled(logs: Tensor, first: int, level: float, usual: Tensor) -> int:
    """The first point from `first` on after which `logs` falls no faster than the `usual` falls."""
    limit = max(_ABRUPT * float(usual.quantile(0.5)), level) if len(usual) > 5 else math.inf
    while first + 1 < len(logs) and logs[first] - logs[first + 1] > limit:
        first += 1
    return first


def _foot(times: Tensor, number: Tensor, rows: Tensor) -> float:
    """The time from which a level total rises in a straight line, fitted to these `rows`."""
    times, number = times[rows], number[rows]
    ramps = (times - times[:-1, None]).clamp(min=0)
    ramps = ramps - ramps.mean(1, keepdim=True)
    return float(times[(ramps @ number / ramps.norm(dim=1)).argmax()])


def _switched(times: Tensor, number: Tensor, begin: int, end: int) -> Period:
    """When a source began and ended, within the first and the last of these intervals.

    The share of an interval that it filled is what was added in it, over that in the next one in.
    """
    spans, loss = times.diff(), 0.0
    if end - begin < 4:
        return float(times[begin]), float(times[end])
    if (later := min(end + 3, len(times) - 1)) > end and number[later] > 0:
        loss = max(float((number[end] / number[later]).log() / (times[later] - times[end])), 0.0)
    rates = number.diff() / spans + loss * (number[1:] + number[:-1]) / 2
    shares = rates[[begin, end - 1]] / rates[[begin + 1, end - 2]].clamp(min=1e-300)
    first, last = (1 - shares.where(shares < _FULLY_ON, 1.0).clamp(min=_LEAST_FILLED)).tolist()
    # At either end of the record, no scan shows the source off.
    first, last = first * (begin > 0), last * (end < len(times) - 1)
    return float(times[begin] + first * spans[begin]), float(times[end] - last * spans[end - 1])


def _emissions_in(
    times: Tensor, number: Tensor, length: Tensor
) -> tuple[list[Period], list[Period]]:
    """The emissions, and the open stretches of time whose scans are not mixed.

    A rise of the number shows an emission. Coagulation may turn the number down while the source
    is still on, and growth raises the mass after it. The sum of the diameters tells when it ends.
    """
    dispersion = dispersion_of(number)
    blocks = blocks_of(number, dispersion)
    counted = blocks.bincount(number.clamp(min=0))
    if len(counted) < 3:
        return [], []
    scans, alone = (times, number), (blocks.bincount() == 1)[blocks]
    scatter = [
        float(noise_of(floored_logs(x)[alone])) if alone.sum() > 2 else 0.0
        for x in (number, length)
    ]
    times = times[blocks.bincount().cumsum(0) - 1]
    number, length = (blocks.bincount(x) / blocks.bincount() for x in (number, length))
    numbers, lengths, last = floored_logs(number), floored_logs(length), len(times) - 1
    by_counting = (dispersion / counted).nan_to_num(0.0).clamp(max=_NOISIEST**2).sqrt()
    noise = by_counting.clamp(min=scatter[0])
    falls = -lengths.diff()
    rises = lasting_rises(numbers, (SIGNIFICANT * noise).clamp(min=RISE))
    emissions: list[Period] = []
    unmixed: list[Period] = []
    for (trough, peak), (later, _) in zip(rises, [*rises[1:], (last, last)], strict=False):
        low = numbers[trough:peak] <= numbers[trough] + max(LEVEL, 3 * float(noise[trough]))
        begin = trough + int(low.nonzero().max())
        after = lengths[peak : max(later, peak) + 1]
        level = max(LEVEL, 3 * scatter[1], 3 * float(by_counting[peak]))
        end = peak + int((after >= after.max() - level).nonzero().max())
        clean = _settled(lengths, end, level, falls[end:later][:15])
        if clean > end:  # the mixing dies away gradually, so one more scan is not trusted
            clean = min(clean + 1, last)
            unmixed.append((float(times[begin]), float(times[clean])))
        if not emissions and (flushed := _settled(lengths[: begin + 1], 0, RISE, falls[end:later])):
            unmixed.append((-math.inf, float(times[flushed])))
        on, off = float(times[begin]), float(times[clean])
        if (blocks == begin).sum() > 1:
            half = begin + int((number[begin : peak + 1] >= number[peak] / 2).nonzero()[0])
            on = min(on, _foot(*scans, (blocks >= trough) & (blocks <= max(half, begin + 1))))
        elif clean == end:
            on, off = _switched(times, number, begin, min(end + 1, last))
        if emissions and on <= emissions[-1][1]:
            on = emissions.pop()[0]
        emissions.append((on, off))
    return emissions, unmixed


def _passing(disturbed: Tensor, totals: Tensor) -> Tensor:
    """The `disturbed` readings after which the total is back where it was, or the record ends."""
    if disturbed.double().mean() > _MOST_DISTURBED:
        return torch.zeros_like(disturbed)
    numbers = floored_logs(totals)
    calm, scans = (~disturbed).nonzero()[:, 0], torch.arange(len(disturbed))
    following = torch.searchsorted(calm, scans)
    before, after = (calm[(following + shift).clamp(0, len(calm) - 1)] for shift in (-1, 0))
    level = numbers[before].minimum(numbers[(before - 1).clamp(min=0)])  # a rise may have begun
    return disturbed & (following > 0) & (numbers[after] < level + RISE)


def _in_scans(spectra: Spectra) -> tuple[list[Period], list[Period]]:
    if spectra.relative or len(spectra.times) < 3:
        return [], []
    spectra = spectra.scans(~_passing(disturbances.disturbed_scans(spectra), spectra.number))
    counts = spectra.counts.nan_to_num(0.0)
    times, number, length = spectra.times, counts.sum(1), counts @ spectra.diameters
    counter = spectra.totals  # it tells whether particles only grow into the sizer's range
    if counter and (read := counter.values.isfinite() & (counter.times >= times[0])).sum() > 2:
        times, number = counter.times[read], counter.values[read]
        calm = ~_passing(spikes_in(times, number, torch.zeros_like(number)), number)
        times, number, length = times[calm], number[calm], number[calm]
    return _emissions_in(*shortened(times, number, length))


def periods_of(emission: Any) -> tuple[tuple[Any, Any], ...]:
    """From a pair of times, or a list of such pairs."""
    listed = (
        list(emission) if isinstance(emission, Sequence) and not isinstance(emission, str) else []
    )
    if listed and not isinstance(listed[0], list | tuple):
        listed = [listed]
    if not listed or any(not isinstance(x, list | tuple) or len(x) != 2 for x in listed):
        raise InputError(
            f"model.emission is {emission!r}; give [from,to], a list of such pairs, or false."
        )
    return tuple((on, off) for on, off in listed)


def _given(spectra: Spectra, emission: Any) -> list[Period]:
    """They are on the file's own clock."""
    periods = sorted(
        (
            spectra.seconds(on, "model.emission", in_file=True),
            spectra.seconds(off, "model.emission", in_file=True),
        )
        for on, off in periods_of(emission)
    )
    ends = [t for period in periods for t in period]
    if ends != sorted(ends) or any(on == off for on, off in periods):
        raise InputError(
            "model.emission has a period that ends before it begins, or two that overlap."
        )
    first, last = spectra.zero, float(spectra.times[-1])
    for on, off in periods:
        if off <= first or on >= last:
            raise InputError(
                f"model.emission has {spectra.moment(on)} to {spectra.moment(off)}, but the "
                f"fit runs from {spectra.moment(first)} to {spectra.moment(last)}; correct it."
            )
    return [(max(on, first), off) for on, off in periods]


def sorted_out(
    spectra: Spectra, emission: Any = None, changes: Any = False, *, condenses: bool = False
) -> Record:
    """With notices of the scans that cannot be used.

    Args:
        emission: as `Chamber.emission`. With None or False the emissions are looked for.
        changes: as `Chamber.changes`.
        condenses: whether to look for condensation.
    """
    spectra = disturbances.readable(spectra)
    empty = disturbances.empty_scans(spectra)
    disturbances.require_scans(spectra, ~empty, 1)
    emissions, unsettled = _in_scans(spectra.scans(~empty))
    rises = []
    if emission:
        rises, emissions, unsettled = emissions, _given(spectra, emission), []
    # Nothing at all is a reading like any other, if a source is about to fill the air.
    if emissions and (leading := empty.cumprod(0).bool()).any():
        first_full = int(leading.sum())
        if emissions[0][0] <= spectra.times[first_full]:
            empty &= ~leading
            if not emission:
                emissions[0] = (float(spectra.times[first_full - 1]), emissions[0][1])
    disturbances.report_empty(spectra, empty)
    spectra = spectra.scans(~empty)
    times = spectra.times

    odd, volumes = (
        disturbances.disturbed_scans(spectra),
        spectra.counts.nan_to_num(0.0) @ spectra.diameters**3,
    )
    calm = spectra.scans(~(_passing(odd, spectra.number) & _passing(odd, volumes)))
    episodes = episodes_in(calm) if condenses else []
    if emission:
        episodes = [
            x for x in episodes if not any(on <= x.on and x.off <= off for on, off in emissions)
        ]
        episodes = [
            x._replace(formed_until=x.on) if _meets(x[:2], emissions) else x for x in episodes
        ]
    else:  # the particles that appear are then formed by the vapour
        if condenses:
            others = [x for x in emissions if not _meets(x, [y[:2] for y in episodes])]
            episodes = sorted([*episodes, *(Episode(*x, x[1]) for x in others if grows(calm, x))])
        emissions, unsettled = (_before(x, episodes) for x in (emissions, unsettled))
    busy = sorted([*emissions, *(episode[:2] for episode in episodes)])

    unmixed = torch.zeros_like(times, dtype=torch.bool)
    for after, before in unsettled:
        unmixed |= (times > after) & (times < before)
    found = [] if changes is False else steps_in(calm, [*busy, *unsettled])
    for period in [x for x in emissions if not emission and _is_recovery(calm, x, found)]:
        emissions.remove(period)
        busy.remove(period)
        found = sorted([*found, period[0]])
    steps = given_steps(spectra, changes) if changes else found
    # Each quiet stretch is screened by itself, since the trajectory has corners at its ends.
    stretch = torch.searchsorted(
        times.new_tensor(sorted([*sum(busy, ()), *steps])), times.contiguous()
    )
    quiet, disturbed = ~unmixed, torch.zeros_like(unmixed)
    for on, off in busy:
        quiet &= (times <= on) | (times > off)
    for index in stretch[quiet].unique():
        rows = (stretch == index) & quiet
        disturbed[rows] = disturbances.disturbed_scans(spectra.scans(rows))
    return Record(
        spectra,
        tuple(emissions),
        disturbed,
        unmixed,
        tuple(episodes),
        tuple(steps),
        tuple(x for x in rises if not (_meets(x, busy) or _is_recovery(calm, x, steps))),
        tuple(unlisted(found, steps, times)),
    )


def _is_recovery(spectra: Spectra, rise: Period, steps: Sequence[float]) -> bool:
    """Whether a `rise` is only outside air coming back, once a cleaner is off.

    The level on which the cleaner held the total tells how fast that air comes in.
    """
    times, numbers = spectra.times.numpy(), spectra.number.numpy()
    cleaned = (times >= max((t for t in steps if t < rise[0]), default=math.inf)) & (
        times <= rise[0]
    )
    during = (times >= rise[0]) & (times <= rise[1])
    if during.sum() < 2 or not levels_off(times[cleaned], numbers[cleaned]):
        return False
    decay = decay_of(times[cleaned], numbers[cleaned], background=True)
    assert decay is not None
    slope = np.polyfit(times[during] - rise[0], numbers[during], 1)[0]
    return bool(slope < _INFLOW * decay.rate.value * decay.background)


def _meets(period: Period, others: Sequence[Period]) -> bool:
    return any(on < period[1] and period[0] < off for on, off in others)


def _before(periods: list[Period], episodes: list[Episode]) -> list[Period]:
    """What is left of the `periods`, if each ends where it meets an episode of condensation."""
    for episode in episodes:
        periods = [
            (on, episode.on if _meets(episode[:2], [(on, off)]) else off) for on, off in periods
        ]
    return [(on, off) for on, off in periods if on < off]


def scans_to_fit(
    spectra: Spectra,
    emission: Any = None,
    changes: Any = False,
    *,
    drop: bool,
    least: int = 2,
    condenses: bool = False,
) -> tuple[Record, Tensor]:
    """The record with its origin resolved, and which of its scans to fit; with notices."""
    record = sorted_out(spectra, emission, changes, condenses=condenses)
    disturbances.report_disturbed(record.spectra, record.disturbed, drop=drop)
    if record.unmixed.any():
        notify(
            f"The total falls abruptly after the scans at "
            f"{disturbances.named_scans(record.spectra, record.unmixed)}, as when air is flushed "
            f"or a filling has yet to mix. {what_is_done(drop=drop)}"
        )
    used = record.used(drop=drop)
    disturbances.require_scans(record.spectra, used, least)
    spectra = replace(record.spectra, origin=record.spectra.scans(used).zero)
    return replace(record, spectra=spectra), used
