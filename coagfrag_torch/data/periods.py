"""When a source was on, and which scans a fit is given. Inspection and fit both ask here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from coagfrag_torch.data import disturbances
from coagfrag_torch.data.growth import Episode, episodes_in
from coagfrag_torch.data.loss_steps import given_steps, steps_in
from coagfrag_torch.data.rises import (
    LEVEL,
    RISE,
    SIGNIFICANT,
    Period,
    floored_logs,
    rises_in,
    shortened,
)
from coagfrag_torch.data.screen import noise_of, what_is_done
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.spikes import spikes_in
from coagfrag_torch.errors import InputError, notify

_ABRUPT = 5.0  # times the fall from scan to scan in the decay that follows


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
    """

    spectra: Spectra
    emissions: tuple[Period, ...]
    disturbed: Tensor
    unmixed: Tensor
    episodes: tuple[Episode, ...] = ()
    changes: tuple[float, ...] = ()

    def used(self, *, drop: bool) -> Tensor:
        """[scan]: those to fit."""
        return ~((self.disturbed | self.unmixed) & drop)

    def named(self) -> str:
        """The emissions in words."""
        moment = self.spectra.moment
        return "; ".join(f"from {moment(on)} to {moment(off)}" for on, off in self.emissions)


def _settled(logs: Tensor, first: int, level: float, usual: Tensor) -> int:
    """The first point from `first` on after which `logs` falls no faster than the `usual` falls."""
    limit = max(_ABRUPT * float(usual.quantile(0.5)), level) if len(usual) > 5 else math.inf
    while first + 1 < len(logs) and logs[first] - logs[first + 1] > limit:
        first += 1
    return first


def _emissions_in(
    times: Tensor, number: Tensor, length: Tensor
) -> tuple[list[Period], list[Period]]:
    """The emissions, and the open stretches of time whose scans are not mixed.

    A rise of the number shows an emission. Coagulation may turn the number down while the source
    is still on, and growth raises the mass after it. The sum of the diameters tells when it ends.
    """
    numbers, lengths = floored_logs(number), floored_logs(length)
    noise, last = float(noise_of(numbers)), len(times) - 1
    level, falls = max(LEVEL, 3 * float(noise_of(lengths))), -lengths.diff()
    rises = rises_in(numbers, max(RISE, SIGNIFICANT * noise))
    emissions: list[Period] = []
    unmixed: list[Period] = []
    for (trough, peak), (later, _) in zip(rises, [*rises[1:], (last, last)], strict=False):
        low = numbers[trough:peak] <= numbers[trough] + max(LEVEL, 3 * noise)
        begin = trough + int(low.nonzero().max())
        after = lengths[peak : later + 1]
        end = peak + int((after >= after.max() - level).nonzero().max())
        clean = _settled(lengths, end, level, falls[end:later][:15])
        if clean > end:  # the mixing dies away gradually, so one more scan is not trusted
            clean = min(clean + 1, last)
            unmixed.append((float(times[begin]), float(times[clean])))
        if not emissions and (flushed := _settled(lengths[: begin + 1], 0, RISE, falls[end:later])):
            unmixed.append((-math.inf, float(times[flushed])))
        on, off = float(times[begin]), float(times[min(max(clean, end + 1), last)])
        if emissions and on <= emissions[-1][1]:
            on = emissions.pop()[0]
        emissions.append((on, off))
    return emissions, unmixed


def _passing(disturbed: Tensor, totals: Tensor) -> Tensor:
    """The `disturbed` readings after which the total is back where it was, or the record ends."""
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
    if emission:
        emissions, unsettled = _given(spectra, emission), []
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
        emissions, unsettled = (_before(x, episodes) for x in (emissions, unsettled))
    busy = sorted([*emissions, *(episode[:2] for episode in episodes)])

    unmixed = torch.zeros_like(times, dtype=torch.bool)
    for after, before in unsettled:
        unmixed |= (times > after) & (times < before)
    steps = given_steps(spectra, changes) if changes else []
    if changes is None:
        steps = steps_in(calm, [*busy, *unsettled])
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
    return Record(spectra, tuple(emissions), disturbed, unmixed, tuple(episodes), tuple(steps))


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
