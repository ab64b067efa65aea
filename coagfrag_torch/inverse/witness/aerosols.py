"""The numbers that people quote of an aerosol, each with the field's short method."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from coagfrag_torch.data.decays import FEWEST_SCANS, Decay, decay_of, levels_off
from coagfrag_torch.data.regression import exponential_of
from coagfrag_torch.data.rises import Period
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.interval import Interval
from coagfrag_torch.inverse.witness import totals
from coagfrag_torch.inverse.witness.experiment import ScannedExperiment
from coagfrag_torch.inverse.witness.powders import at_the_origin
from coagfrag_torch.inverse.witness.quotes import Question, SimpleMethod
from coagfrag_torch.inverse.witness.totals import Total, summed

HOUR, CUBIC_CENTIMETRES_A_M3 = 3600.0, 1e6

_FAINTEST = 2e-3  # of the highest total of a stretch: below it a sensor's own floor begins
_TAIL = 0.3  # of the scans: the usual correction takes the loss of mass from the last ones
_MERGING = {"coagulation": "it does not correct for coagulation"}
_LOSSES = {"sink": "it assumes that nothing is lost"}
_MERGING_OR_INFLOW = _MERGING | {"source": "it does not correct for air from outside"}


def stretch_name(quantity: str, experiment: ScannedExperiment, start: float) -> str:
    """For the stretch between two steps of the loss that begins at `start`."""
    if math.isinf(start):
        return f"{quantity} until {experiment.moment(experiment.changes[0])}"
    return f"{quantity} from {experiment.moment(start)}"


def _difference(first: Interval | None, second: Interval | None) -> Interval | None:
    if first is None or second is None:
        return None
    return Interval.around(first.value - second.value, math.hypot(first.reach, second.reach))


class _Chamber:
    """Chooses on the measured scans which of them each method reads, and which form it takes."""

    def __init__(self, experiment: ScannedExperiment) -> None:
        self.experiment, self.times = experiment, experiment.times
        self.numbers = summed(experiment.scans)
        self.busy = sorted([*experiment.emissions, *experiment.episodes])
        self.spans = list(pairwise([-math.inf, *experiment.changes, math.inf]))
        self.quiet = [self._quiet_rows(span) for span in self.spans]
        self.levels_off = [levels_off(self.times[x], self.numbers[x]) for x in self.quiet]
        for index, rows in enumerate(self.quiet):
            if len(rows) and not self.levels_off[index]:
                self.quiet[index] = rows[self.numbers[rows] >= _FAINTEST * self.numbers[rows].max()]

    def _quiet_rows(self, span: Period) -> np.ndarray:
        """The longest part of a `span` that follows a busy period, or all of it if it has none."""
        inside = [(on, off) for on, off in self.busy if on < span[1] and off > span[0]]
        ends = [*(on for on, _ in inside[1:]), span[1]]
        parts = [(off, end) for (_, off), end in zip(inside, ends, strict=False)] or [span]
        rows = (np.flatnonzero((self.times >= a) & (self.times <= b)) for a, b in parts)
        return max(rows, key=len)

    def decay(self, scans: Spectra, stretch: int, total: Total = summed) -> Decay | None:
        rows = self.quiet[stretch]
        return decay_of(self.times[rows], total(scans)[rows], background=self.levels_off[stretch])

    @cached_property
    def rates(self) -> dict[int, float]:
        """Of the stretches in which the measured total does not clearly rise."""
        decays = {i: self.decay(self.experiment.scans, i) for i in range(len(self.spans))}
        return {i: x.rate.value for i, x in decays.items() if x and x.rate.ends[1] >= 0}

    @cached_property
    def natural(self) -> int:
        return min(self.rates, key=self.rates.__getitem__, default=0)

    def loss(self, stretch: int) -> SimpleMethod | None:
        """In 1/h."""
        if stretch not in self.rates:
            return None

        def apply(scans: Spectra) -> Interval | None:
            decay = self.decay(scans, stretch)
            return decay and decay.rate.times(HOUR)

        words = "an exponential through the total"
        if self.levels_off[stretch]:
            return SimpleMethod(f"{words}, plus a background", apply, _MERGING)
        return SimpleMethod(words, apply, _MERGING if self.busy else _MERGING_OR_INFLOW)

    def delivery(self, stretch: int) -> SimpleMethod | None:
        """In m^3/h."""
        cleaned, natural = self.loss(stretch), self.loss(self.natural)
        if not (cleaned and natural and self.experiment.volume) or stretch == self.natural:
            return None
        return SimpleMethod(
            "the difference of two slopes of the total",
            lambda scans: _difference(cleaned.apply(scans), natural.apply(scans)),
            _MERGING,
        ).times(self.experiment.volume)

    def _loss_and_background(self, scans: Spectra, total: Total) -> tuple[float, float]:
        decay = self.decay(scans, self.natural, total) if self.rates else None
        return (max(decay.rate.value, 0.0), decay.background) if decay else (0.0, 0.0)

    def _added(self, scans: Spectra, total: Total) -> Interval | None:
        loss = self._loss_and_background(scans, total)
        return totals.added_in(self.times, total(scans), self.experiment.emissions, *loss)

    def _of_emission(self, words: str, apply: Callable[[Spectra], Interval | None]) -> SimpleMethod:
        words += ", with the loss put back" if self.rates else ""
        return SimpleMethod(words, apply, _MERGING if self.rates else _LOSSES)

    def emitted(self, total: Total) -> SimpleMethod:
        return self._of_emission("the rise of the total", partial(self._added, total=total))

    def _emitted_mean(self, scans: Spectra, weights: np.ndarray) -> Interval | None:
        """Of `weights` [bin], over the particles that were added."""
        loss, _ = self._loss_and_background(scans, summed)

        def added(weights: np.ndarray | float) -> Interval | None:
            periods = self.experiment.emissions
            return totals.added_in(self.times, summed(scans, weights), periods, loss, 0.0)

        number, whole = added(1.0), added(weights)
        if not (number and whole and number.ends[0] > 0):
            return None
        mean = whole.value / number.value
        rest = added(weights - mean)
        return rest and Interval.around(mean, rest.reach / number.value)

    def emitted_size(self, name: str) -> SimpleMethod:
        """The "gmd" or the "gsd"."""

        def apply(scans: Spectra) -> Interval | None:
            logs = scans.diameters.log().numpy()
            centre = self._emitted_mean(scans, logs)
            if name == "gmd" or not centre:
                return centre and exponential_of(centre)
            variance = self._emitted_mean(scans, (logs - centre.value) ** 2)
            if not variance:
                return None
            return exponential_of(Interval(*np.sqrt(np.clip(np.array(variance), 0, None))))

        return self._of_emission("the rise of each channel", apply)

    def _corrected_volume(self, scans: Spectra) -> Interval | None:
        """The last volume, plus what its own late rate of loss has taken all along."""
        volumes = totals.volumes(scans)
        late = slice(-max(FEWEST_SCANS, round(_TAIL * len(volumes))), None)
        level = totals.level_at(self.times[late], volumes[late], self.times[-1])
        decay = decay_of(self.times[late], volumes[late])
        if not (level and decay):
            return None
        held = totals.held_so_far(self.times, volumes)[-1]
        value = level.value + max(decay.rate.value, 0.0) * held
        return Interval.around(value, math.hypot(level.reach, decay.rate.reach * held))

    @property
    def corrected_volume(self) -> SimpleMethod:
        words = "the last mass, plus what its late rate of loss has taken all along"
        return SimpleMethod(words, self._corrected_volume, _MERGING)

    @property
    def gained_volume(self) -> SimpleMethod:
        first = self.level(totals.volumes)

        def apply(scans: Spectra) -> Interval | None:
            gained = _difference(self._corrected_volume(scans), first.apply(scans))
            if not self.experiment.emissions:
                return gained
            return _difference(gained, self._added(scans, totals.volumes))

        return SimpleMethod("the corrected mass, less the first", apply, _MERGING)

    def _growth(self, scans: Spectra) -> Interval | None:
        """A layer of thickness x adds the volume x S, and twice x to the diameter."""
        episodes, volumes = self.experiment.episodes, totals.volumes(scans)
        loss, _ = self._loss_and_background(scans, totals.volumes)
        surfaces = summed(scans, 1e-9 * math.pi * scans.diameters.numpy() ** 2)
        gains = np.diff(volumes + loss * totals.held_so_far(self.times, volumes))
        layers = gains / ((surfaces[1:] + surfaces[:-1]) / 2).clip(1e-300)
        middles = (self.times[1:] + self.times[:-1]) / 2
        layers = layers[np.any([(middles > on) & (middles < off) for on, off in episodes], 0)]
        if len(layers) < FEWEST_SCANS:
            return None
        reach = 1.645 * math.sqrt(np.sum(np.diff(layers) ** 2) / 2)
        per_hour = 2 * HOUR / sum(off - on for on, off in episodes)
        return Interval.around(layers.sum(), reach).times(per_hour)

    @property
    def growth(self) -> SimpleMethod:
        return SimpleMethod("the gain of volume, spread over the surface", self._growth, _MERGING)

    def level(self, total: Total, *, is_size: bool = False) -> SimpleMethod:
        """At the origin, from the scans before anything happens. An empty scan has no size."""
        until = min([*self.experiment.changes, *(on for on, _ in self.busy), math.inf])
        is_early = self.times <= max(until, self.times[0])
        early = np.flatnonzero(is_early & (self.numbers > 0) if is_size else is_early)
        rows = totals.nearest_rows(self.times, total(self.experiment.scans), early, 0.0)
        return SimpleMethod(
            "an exponential through the nearest scans",
            lambda scans: totals.level_at(self.times[rows], total(scans)[rows], 0.0),
            _MERGING,
        )


def _times(method: SimpleMethod | None, factor: float) -> SimpleMethod | None:
    return method and method.times(factor)


def _of_condensation(chamber: _Chamber) -> dict[str, Question]:
    experiment, questions = chamber.experiment, {}
    if (density := experiment.density) and experiment.reacted:
        method = chamber.gained_volume.times(density / experiment.reacted)
        questions["yield"] = Question("mass yield", "", method)
    if density and (experiment.reacted or experiment.episodes):
        method = chamber.corrected_volume.times(density)
        questions["corrected mass"] = Question("corrected mass", "ug/m3", method)
    if experiment.episodes:
        questions["growth rate"] = Question("mean growth rate", "nm/h", chamber.growth)
    return questions


def _of_losses(chamber: _Chamber) -> dict[str, Question]:
    experiment, questions = chamber.experiment, {}
    loss, has_steps = chamber.loss(chamber.natural), bool(experiment.changes)
    if has_steps and experiment.volume:
        fastest = max(chamber.rates, key=chamber.rates.__getitem__, default=0)
        name = "clean air delivery rate"
        questions[name] = Question(name, "m3/h", chamber.delivery(fastest))
        for index, (start, _) in enumerate(chamber.spans):
            if len(chamber.spans) > 2 and (method := chamber.delivery(index)):
                each = stretch_name(name, experiment, start)
                questions[each] = Question(each, "m3/h", method)
    label = "natural loss rate" if has_steps else "total loss rate"
    questions["loss rate"] = Question(label, "1/h", loss, is_headline=not has_steps)
    for index, (start, _) in enumerate(chamber.spans if has_steps else ()):
        name = stretch_name("loss rate", experiment, start)
        questions[name] = Question(name, "1/h", chamber.loss(index))
    if experiment.volume and not has_steps:
        questions["loss flow"] = Question("as a flow", "m3/h", _times(loss, experiment.volume))
    return questions


def _of_emissions(chamber: _Chamber) -> dict[str, Question]:
    experiment, questions = chamber.experiment, {}
    if not experiment.emissions:
        return {}
    lasts = sum(off - on for on, off in experiment.emissions)
    number, mass = chamber.emitted(summed), chamber.emitted(totals.volumes)
    mass = mass.times(experiment.density or 1.0)
    if volume := experiment.volume:
        in_room = number.times(volume * CUBIC_CENTIMETRES_A_M3)
        questions["emission rate"] = Question("emission rate", "1/s", in_room.times(1 / lasts))
    questions["emitted number"] = Question("emitted number", "1/cm3", number)
    questions["emitted mass"] = Question("emitted mass", "ug/m3", mass)
    questions["emitted gmd"] = Question("emitted GMD", "nm", chamber.emitted_size("gmd"))
    questions["emitted gsd"] = Question("emitted GSD", "", chamber.emitted_size("gsd"))
    if volume:
        for name, unit, method in (("number", "", in_room), ("mass", "ug", mass.times(volume))):
            for suffix, factor in (("", 1.0), (" per minute", 60 / lasts)):
                label = f"total {name}{suffix}"
                questions[label] = Question(label, unit, method.times(factor))
    return questions


def _of_the_origin(chamber: _Chamber) -> dict[str, Question]:
    experiment = chamber.experiment
    is_plain, by_number = (
        not (chamber.busy or experiment.changes),
        experiment.scans.weight == "number",
    )

    def question(label: str, unit: str, method: SimpleMethod, shown: bool) -> Question:
        # The air before a source holds too few large particles for its scans to tell their mass.
        is_told = label == "number" or not experiment.emissions
        return Question(
            f"{label} at the origin", unit, method if is_told else None, is_plain and shown
        )

    volume = chamber.level(totals.volumes)
    questions = {"number": question("number", "1/cm3", chamber.level(summed), by_number)}
    if experiment.density:
        questions["mass"] = question("mass", "ug/m3", volume.times(experiment.density), by_number)
    if is_plain and by_number:
        questions["gmd"] = question(
            "GMD", "nm", chamber.level(totals.geometric_means, is_size=True), True
        )
        questions["gsd"] = question(
            "GSD", "", chamber.level(totals.geometric_deviations, is_size=True), True
        )
    elif is_plain:
        questions["volume"] = question("volume", "um3/cm3", volume, True)
        questions |= at_the_origin(experiment)
    return questions


def aerosol_questions(experiment: ScannedExperiment) -> dict[str, Question]:
    """By name. What the experiment was most likely made for comes first."""
    chamber = _Chamber(experiment)
    losses, emissions = _of_losses(chamber), _of_emissions(chamber)
    events = losses | emissions if "clean air delivery rate" in losses else emissions | losses
    return _of_condensation(chamber) | events | _of_the_origin(chamber)
