"""Instruments: what stands between the sensors' linear readings and the numbers in a file.

An instrument owns its noise, its gains and the step after the linear reading. To add one, write a
subclass, and give its name in lower case as the `apparatus` of its sensors.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.errors import require_choice
from coagfrag_torch.forward.sensors import Sensor
from coagfrag_torch.priors import InstrumentPriors


class NoisePart(NamedTuple):
    """One term of a sample's variance: an unknown factor, times `profile`, times |y|^`power`.

    Attributes:
        averages: whether it shrinks as repeated readings are averaged.
        of_peak: whether y is the peak of the sample's scan, and not the sample itself.
        least: the factor's lower limit, as a standard deviation.
    """

    power: int
    profile: Tensor | float = 1.0
    averages: bool = True
    of_peak: bool = False
    least: float = 0.0


class Instrument:
    """Attributes:
    has_channels: its sensors are neighbouring classes of size, read together as a scan.
    integrates: it sums over sizes, so it sees f0 directly, and its readings can be averaged.
    is_relative: it gives the shape of the distribution, and not its amount.
    tolerated_misfit: the systematic misfit that still leaves f0 trustworthy.
    """

    known: ClassVar[dict[str, "Instrument"]] = {}
    has_channels: ClassVar[bool] = False
    integrates: ClassVar[bool] = True
    is_relative: ClassVar[bool] = False
    tolerated_misfit: ClassVar[float] = 0.1

    def __init_subclass__(cls) -> None:
        Instrument.known[cls.__name__.lower()] = cls()

    def respond(self, readings: Tensor, present: Tensor) -> Tensor:
        """What it reports for linear `readings` [..., sensor, time], where `present`."""
        return readings

    def noise_parts(self, places: Tensor) -> list[NoisePart]:
        """The relative and the absolute part come first. `places` are its sizes, from 0 to 1."""
        return [NoisePart(2), NoisePart(0)]


class Probe(Instrument):
    """Reads f or its slope at one size, as the paper's three sensors do."""

    integrates = False
    tolerated_misfit = 0.01  # through diffusion, an error grows some twenty times on the way back


class Counter(Instrument):
    """Counts all particles in a range of sizes, or sums their volume."""


class Sizer(Instrument):
    """Counts particles in channels of size."""

    has_channels = True
    _KNOTS = 5
    LEAST_RELATIVE, LEAST_OF_PEAK = InstrumentPriors.least_noise_of_a_sizer

    def noise_parts(self, places: Tensor) -> list[NoisePart]:
        """Counting noise and a background vary smoothly with size, as a sizer's efficiency does."""
        knots = torch.linspace(0, 1, self._KNOTS, dtype=torch.float64)
        apart = (places - knots[:, None]).abs() / knots[1]
        return [
            *super().noise_parts(places),
            *(NoisePart(1, bell) for bell in torch.exp(-2 * apart**2)),
            *(NoisePart(0, hat) for hat in (1 - apart).clamp(min=0)),
            NoisePart(2, averages=False, least=self.LEAST_RELATIVE),
            NoisePart(2, averages=False, of_peak=True, least=self.LEAST_OF_PEAK),
        ]


class Fractions(Sizer):
    """Gives each class's share of a sample, as sieves, laser diffraction and cameras do."""

    is_relative = True
    LEAST_RELATIVE, LEAST_OF_PEAK = InstrumentPriors.least_noise_of_fractions

    def respond(self, readings: Tensor, present: Tensor) -> Tensor:
        totals = readings.where(present, 0.0).sum(-2, keepdim=True)
        return readings / totals.where(totals != 0, 1.0)


_USUAL = {"value": "probe", "slope": "probe", "bin": "sizer", "number": "counter"}


def instrument_of(sensor: Sensor) -> Instrument:
    name = sensor.apparatus or _USUAL.get(sensor.kind, "counter")
    require_choice(f"the apparatus of {sensor.name}", name, Instrument.known)
    return Instrument.known[name]


class Channels(NamedTuple):
    """An `instrument`, and the `rows` that its sensors have among all."""

    instrument: Instrument
    rows: list[int]


def grouped(sensors: Sequence[Sensor]) -> dict[str, Channels]:
    """The sensors by the name of their instrument."""
    groups: dict[str, Channels] = {}
    for row, sensor in enumerate(sensors):
        groups.setdefault(sensor.instrument, Channels(instrument_of(sensor), [])).rows.append(row)
    return groups
