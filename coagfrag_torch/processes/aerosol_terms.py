"""A chamber's terms for an event: a source, condensation, and a step of the loss."""

import math
from typing import NamedTuple

import numpy as np

from coagfrag_torch.data.events import Condensation, Emission, Regime
from coagfrag_torch.data.modes import modes_with_their_mass
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.priors import ChamberPriors
from coagfrag_torch.processes.physics import Field
from coagfrag_torch.processes.rates import Rate

HOUR = 3600.0
_BELOW = 1.5  # widths of the new particles' mode
_PARTS_A_SCAN = 3  # the sizes of new particles tell when they formed, more finely than the scans do


class Part(NamedTuple):
    """A `formula`, with the random `fields` and the `rates` that it brings."""

    formula: str
    fields: tuple[Field, ...] = ()
    rates: tuple[Rate, ...] = ()


def total(parts: list[Part]) -> str:
    return " + ".join(part.formula for part in parts)


def _during(on: float, off: float) -> str:
    if math.isinf(on) or math.isinf(off):
        return f"(t < {off!r})" if math.isinf(on) else f"(t >= {on!r})"
    return f"({on!r} <= t < {off!r})"


def _own_rate(name: str, centre: float, spread: float, unit: str) -> Rate:
    """One that belongs to this record alone."""
    return Rate(name, centre, spread, unit=unit, shared=False)


def emission_part(emission: Emission, number: int, *, is_given: bool, is_detailed: bool) -> Part:
    """A source with one shape in size, whose strength may change from scan to scan.

    If it `is_detailed`, that shape may bend more finely, and tilt from scan to scan.
    """
    on, off, added = emission.knots[0], emission.knots[-1], emission.added
    modes = tuple(
        mode._replace(height=mode.height / (off - on)) for mode in modes_with_their_mass(added)
    )
    main = max(modes, key=lambda mode: mode.height)
    length = ChamberPriors.length_of_an_emission_shape * main.width
    rank = 16 if is_detailed else 4
    shape = Field(
        f"emission_{number}", "size", ChamberPriors.shape_of_an_emission, length, rank, modes
    )
    strength = Field(
        f"strength_{number}",
        "time",
        ChamberPriors.strength_of_an_emission,
        knots=emission.knots,
        loose=(0, 0) if is_given else (1, 1),
    )
    fields, logarithm = [shape, strength], f"{shape.name}(v) + {strength.name}(t)"
    if is_detailed:
        tilt = strength._replace(
            name=f"tilt_{number}", amplitude=ChamberPriors.tilt_of_an_emission, loose=(0, 0)
        )
        fields.append(tilt)
        logarithm += f" + {tilt.name}(t) * tanh((log(v) - {main.centre!r}) / {2 * main.width!r})"
    return Part(f"{_during(on, off)} * exp({logarithm}) / v**{1 + added.weight}", tuple(fields))


def growth_part(episode: Condensation, number: int, summary: DataSummary) -> Part:
    """The growth of the diameter in nm/h. It fades with its vapour, unless it is sustained.

    It may differ with size, and depart from that course from scan to scan.
    """
    on, off = episode.knots[0], episode.knots[-1]
    shape = Field(f"growth_shape_{number}", "size", ChamberPriors.condensation_against_size, 6.0, 5)
    spread = ChamberPriors.spread_of_an_episode
    if episode.is_sustained:
        pace = Field(
            f"growth_pace_{number}",
            "time",
            ChamberPriors.strength_of_an_emission,
            knots=episode.knots,
            loose=(0, 0),
        )
        speed = float(np.median(episode.speeds))
        rate = _own_rate(f"growth_rate_{number}", HOUR * speed, spread, "nm/h")
        formula = f"{_during(on, off)} * {rate.name} * exp({pace.name}(t)) * exp({shape.name}(v))"
        return Part(formula, (pace, shape), (rate,))
    knots, (speed, lasts) = np.array(episode.knots), episode.fading
    middles = (knots[1:] + knots[:-1]) / 2 - on
    departures = np.log(np.array(episode.speeds) / speed) + middles / lasts
    is_under_way = on <= summary.start
    pace = Field(
        f"growth_pace_{number}",
        "time",
        ChamberPriors.pace_of_condensation,
        knots=episode.knots,
        loose=(2, 0),
        start=tuple(departures.tolist()),
    )
    rates = (
        _own_rate(f"growth_rate_{number}", HOUR * speed, spread, "nm/h"),
        _own_rate(f"growth_time_{number}", lasts, spread, "s"),
    )
    fading = f"{pace.name}(t) * {_during(on, off)} - (t - {on!r}) / {rates[1].name}"
    since = "" if is_under_way else f"(t >= {on!r}) * "
    fading = fading if is_under_way else fading.replace(f"(t - {on!r})", f"abs(t - {on!r})")
    return Part(
        f"{since}{rates[0].name} * exp({fading}) * exp({shape.name}(v))", (pace, shape), rates
    )


def formation_part(episode: Condensation, number: int, summary: DataSummary) -> Part:
    """New particles, which enter at the smallest size measured and carry next to no mass."""
    ends = episode.knots[: len(episode.formed) + 1]
    parts = 1 if episode.is_sustained else _PARTS_A_SCAN
    places = np.arange(parts * len(episode.formed) + 1) / parts
    knots = tuple(np.interp(places, np.arange(len(ends)), ends).tolist())
    logs = np.log(episode.formed).repeat(parts)
    pace = Field(
        f"formation_{number}",
        "time",
        ChamberPriors.pace_of_formation,
        knots=knots,
        loose=(0, 0),
        start=tuple((logs - logs.mean()).tolist()),
    )
    width = ChamberPriors.width_of_new_particles
    height = math.exp(logs.mean()) / width / math.sqrt(math.tau)
    # A steady stream must have entered in full before the first channel, which it would else miss.
    entry = math.log(summary.smallest) - _BELOW * width * episode.is_sustained
    bell = f"exp(-((log(v) - {entry!r}) / {width!r})**2 / 2) / v"
    return Part(
        f"{_during(knots[0], knots[-1])} * {height!r} * exp({pace.name}(t)) * {bell}", (pace,)
    )


def extra_loss_part(regime: Regime, number: int) -> tuple[Part, str]:
    """What a cleaner, a fan or a window adds to the loss; and that formula for any time."""
    shape = Field(f"extra_shape_{number}", "size", ChamberPriors.extra_loss_against_size, rank=10)
    rate = _own_rate(
        f"extra_loss_{number}", regime.extra, ChamberPriors.spread_of_an_extra_loss, "1/s"
    )
    steady = f"{rate.name} * exp({shape.name}(v))"
    return Part(f"{_during(regime.on, regime.off)} * {steady}", (shape,), (rate,)), steady
