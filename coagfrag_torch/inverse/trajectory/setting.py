"""All that defines a trajectory, as plain data. With it, a stored result stands by itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.instruments import Fractions
from coagfrag_torch.data.modes import Mode, modes_with_their_mass, separate_modes
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.spaces.logarithmic import LogSpace
from coagfrag_torch.inverse.trajectory.accounting import Accounting, accounting_of
from coagfrag_torch.priors import CommonPriors, InstrumentPriors
from coagfrag_torch.processes.physics import Amplitude, Field, Physics, Rung
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Rate

_CLOCK_STEP, _CLOCK_POINTS = 11 / 3999, 7000  # in decades, from 1e-7 to 1e12 lengths of the record


@dataclass(frozen=True)
class Conventions:
    """The priors that no process states. A stored result keeps those that it was fitted under.

    Attributes:
        mode_spreads: of a mode's ln height, of its centre in widths, and of its ln width.
        lesser_spread: of a lesser mode's ln height over that of the highest; None leaves it free.
        straight_from: widths from its centre, past which a mode falls off as a power law.
        knots_within, knots_before: intervals in the record, and at most in the gap before it.
        stretch: each interval after the record is so much longer than the one before.
        memory: in lengths of the record, the time over which a wandering rate forgets its past.
        noise_length, noise_rank: of the random loss or gain, as for a `Field`.
        vanishing, one_sided: the amplitudes of rates that may be absent.
        channel_gain, scan_gain: of a sizer, for each channel and for each scan.
        background: of false counts in a sizer's first channel, over its larger half; or None.
        keeps_mass: whether answers from fractions count the mass below the grid, and keep it.
    """

    mode_spreads: tuple[float, float, float] = CommonPriors.spreads_of_a_mode
    lesser_spread: float | None = CommonPriors.spread_of_a_lesser_mode
    straight_from: float = CommonPriors.straight_tails_from
    knots_within: int = 12
    knots_before: int = 6
    stretch: float = 1.3
    memory: float = CommonPriors.memory_of_a_wandering_rate
    noise_length: float = CommonPriors.length_of_the_process_noise
    noise_rank: int = 12
    vanishing: Amplitude = CommonPriors.rate_that_may_vanish
    one_sided: Amplitude = CommonPriors.one_sided_rate
    channel_gain: Amplitude = InstrumentPriors.gain_of_a_channel
    scan_gain: Amplitude = InstrumentPriors.gain_of_a_scan
    background: Amplitude | None = InstrumentPriors.false_counts
    keeps_mass: bool = True


class Message(NamedTuple):
    """Another prior of the rates' z [rate], as from other runs.

    z `precision` z - 2 `shift` z + `constant` is added to the objective.
    """

    precision: Tensor
    shift: Tensor
    constant: float = 0.0


@dataclass(frozen=True, eq=False)
class Setting:
    """Attributes:
    process: only for its `detected`; a stored trajectory opens without it.
    observations: averaged, in the data's own units.
    summary: of the data before averaging.
    rates: those that are fitted.
    f0: the fields whose sum is ln f0, per unit of ln v and in the data's own weighting.
    clock: the process's clock, at the times `elapsed`.
    particle_density: in g/cm^3, if it is known.
    start: the moment of f0. It is the origin, unless an earlier moment is asked for.
    message, amplitudes, reach: from a calibration: what it says of the rates, the sizes of the
        random functions that are held, and the length of record that those refer to.
    rung: the plainer model that is fitted, if not the process's usual one.
    """

    process: Process | None
    physics: Physics
    observations: Observations
    summary: DataSummary
    space: LogSpace
    rates: tuple[Rate, ...]
    settings: Refinement
    f0: tuple[Field, ...]
    clock: Tensor
    particle_density: float | None
    conventions: Conventions = field(default_factory=Conventions)
    start: float = 0.0
    message: Message | None = None
    amplitudes: Mapping[str, float] = field(default_factory=dict)
    reach: float = 0.0
    rung: Rung | None = None

    @staticmethod
    def of(
        process: Process,
        physics: Physics,
        observations: Observations,
        summary: DataSummary,
        space: LogSpace,
        rates: tuple[Rate, ...],
        settings: Refinement,
    ) -> "Setting":
        span = float((space.sizes[-1] / space.sizes[0]).log())
        return Setting(
            process,
            physics,
            observations,
            summary,
            space,
            rates,
            settings,
            _fields_of_f0(summary, span, settings)[: 1 + physics.has_edges],
            process.clock(summary, clock_times(observations)),
            physics.given.get("density") or process.particle_density,
        )

    @property
    def accounting(self) -> Accounting:
        return accounting_of(self.physics)

    @property
    def elapsed(self) -> Tensor:
        return clock_times(self.observations)

    @property
    def times(self) -> Tensor:
        """At which anything was read."""
        return self.observations.times[self.observations.series.isfinite().any(0).any(0)]

    def releasing(self, more: list[Rate]) -> "Setting":
        return replace(self, rates=(*self.rates, *more), message=None)


def clock_times(observations: Observations) -> Tensor:
    """At which a process's clock is tabulated."""
    decades = -7 + _CLOCK_STEP * torch.arange(_CLOCK_POINTS, dtype=torch.float64)
    return observations.horizon * torch.cat([decades.new_zeros(1), 10**decades])


def _fields_of_f0(summary: DataSummary, span: float, settings: Refinement) -> tuple[Field, Field]:
    """Lognormal modes times a smooth factor; and a finer factor, which follows sharp edges."""
    modes_of = separate_modes if summary.is_relative else modes_with_their_mass
    modes, amplitude = modes_of(summary.first, summary.below), CommonPriors.smooth_factor_of_f0
    if summary.is_relative and not summary.first.weight:
        # The samples could not refute a mode below their noise, yet it would rule the volume.
        highest = max(mode.height for mode in modes)
        modes = [mode for mode in modes if mode.height > Fractions.LEAST_OF_PEAK * highest]
    length = min(
        CommonPriors.length_of_the_smooth_factor * max(modes, key=lambda mode: mode.height).width,
        CommonPriors.longest_length_of_the_smooth_factor,
    )
    if settings.prior == "smooth":  # one mode as broad as the grid leaves all to the factor
        modes = [Mode(float(summary.first.heights.mean()), summary.first.median, span)]
        amplitude = Amplitude(4.0, 1.0, 20.0)
    if settings.amplitude:
        amplitude = Amplitude(*[settings.amplitude] * 3)
    if settings.correlation_length:
        length = settings.correlation_length * span
    return (
        Field("f0", "size", amplitude, length, 24, tuple(modes)),
        Field(
            "edges of f0",
            "size",
            CommonPriors.edges_of_f0,
            length * CommonPriors.length_of_the_edges / CommonPriors.length_of_the_smooth_factor,
            28,
        ),
    )
