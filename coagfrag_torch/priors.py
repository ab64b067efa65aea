"""The priors of the fits of spectra: one table for each process. docs/priors.md is made from these.

A spread is a standard deviation. Tolerances and counts of steps are no priors, and stand beside
their algorithms.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class Amplitude(NamedTuple):
    """The standard deviation of a random function, which the evidence chooses within limits.

    Attributes:
        unseen: its least value at times that no sample saw, since the record cannot vouch for them.
        weight: `first` counts for as much as so many measured values of that size. Without it, a
            short record would take an error that it happens not to show for absent.
        tails: if not 0, each interval in time has its own factor on the size, such that it follows
            Student's t with so many degrees of freedom. One jump then leaves the rest small.
    """

    first: float
    least: float
    most: float
    unseen: float = 0.0
    weight: float = 0.0
    tails: float = 0.0


@dataclass(frozen=True)
class Prior(Generic[Value]):
    """As an attribute of a table, it reads as its `value`."""

    value: Value
    unit: str
    reason: str

    def __get__(self, instance: object, table: type) -> Value:
        return self.value


class PriorTable:
    """A subclass lists its priors as attributes."""

    title: ClassVar[str]

    @classmethod
    def priors(cls) -> dict[str, Prior[Any]]:
        return {name: prior for name, prior in vars(cls).items() if isinstance(prior, Prior)}


_DECAYS = "chosen on the measured decays (study `decays`)"
_GRINDINGS = "chosen on the measured grindings (study `grindings`)"
_RELEASED = "it applies only if `unknown` names that setting"
_EMISSIONS = "chosen on the measured emissions of stoves and a candle"
_BROAD = "broad, so that the data decide"


class CommonPriors(PriorTable):
    title = "Every process"

    smooth_factor_of_f0 = Prior(
        Amplitude(1.0, 0.3, 4.0), "ln f", "real modes are only roughly lognormal"
    )
    length_of_the_smooth_factor = Prior(
        8.0, "widths of the main mode", "it bends a mode, and adds none"
    )
    longest_length_of_the_smooth_factor = Prior(9.0, "ln v", "a factor 20 in diameter")
    edges_of_f0 = Prior(Amplitude(0.1, 0.01, 2.0), "ln f", "a sieved feed ends sharply")
    length_of_the_edges = Prior(1.5, "widths of the main mode", "the finest that the grid resolves")
    spreads_of_a_mode = Prior((3.0, 1.5, 0.4), "ln height, widths, ln width", _BROAD)
    spread_of_a_lesser_mode = Prior(1.2, "ln height over the highest", _DECAYS)
    straight_tails_from = Prior(4.0, "widths", "a lognormal tail could never be fitted back up")
    memory_of_a_wandering_rate = Prior(0.7, "lengths of the record", _DECAYS)
    process_noise = Prior(
        Amplitude(0.1, 0.01, 2.0, 0.1), "ln f over the record", "for a process that states none"
    )
    length_of_the_process_noise = Prior(1.5, "ln v", _DECAYS)
    rate_that_may_vanish = Prior(
        Amplitude(0.02, 0.005, 1.0, weight=1),
        "widths of its prior",
        "it shrinks to nothing where the data show none",
    )
    one_sided_rate = Prior(
        Amplitude(0.04, 0.01, 3.0, unseen=0.1, weight=1),
        "widths of its prior",
        "outside air is absent unless the data show it; " + _DECAYS,
    )
    spread_of_a_gain = Prior(0.3, "ln gain", "two counters often differ by 20 %")


class InstrumentPriors(PriorTable):
    title = "Instruments"

    gain_of_a_channel = Prior(Amplitude(0.02, 0.01, 0.3), "ln gain", _DECAYS)
    gain_of_a_scan = Prior(Amplitude(0.01, 0.002, 0.2), "ln gain", "flows vary by about 1 %")
    false_counts = Prior(
        Amplitude(0.3, 0.3, 0.3),
        "of the larger half of a scan",
        "seen in the first channels of an SMPS",
    )
    steepness_of_false_counts = Prior((3.0, 0.3), "power of v, and its spread in ln", "likewise")
    least_noise_of_a_sizer = Prior(
        (0.03, 0.003),
        "of a bin, of a scan's peak",
        "errors that repeat do not show as scatter; " + _DECAYS,
    )
    least_noise_of_fractions = Prior(
        (0.06, 0.06),
        "of a class, of a sample's peak",
        "each sample is another small part of the whole; " + _GRINDINGS,
    )


class ChamberPriors(PriorTable):
    title = "Chamber"

    spread_of_coagulation_factor = Prior(
        0.6, "ln", "charge and van der Waals forces change the kernel by a factor near 2"
    )
    shares_of_the_losses = Prior(
        {"dilution": 0.4, "wall_loss": 0.1, "settling": 0.05},
        "of the decay rate seen",
        "coagulation takes the rest",
    )
    spread_of_each_loss = Prior(2.0, "ln", _BROAD)
    fractal_dimension = Prior(
        (3.0, 0.35),
        "centre, spread; cut off at 2 and 3",
        "most aerosols are compact, and soot is not",
    )
    range_of_wall_exponent = Prior(
        (0.5, 0.8),
        "",
        "1 - 1/n, for an eddy diffusivity that grows as the n-th power of the distance",
    )
    first_level_of_outside_air = Prior(
        (0.5, 0.25),
        "of a background that was scanned; else of the last scan",
        "only where the fit starts; its prior is that of a one-sided rate",
    )
    spread_of_given_outside_air = Prior(1.5, "ln", _RELEASED)
    spread_of_temperature = Prior(0.05, "ln", "15 K in a room; " + _RELEASED)
    spread_of_pressure = Prior(0.1, "ln", "about 800 m of altitude; " + _RELEASED)
    spread_of_density = Prior(0.5, "ln", "from loose soot to salts; " + _RELEASED)
    loss_where_no_decay_is_seen = Prior(
        (1.4e-4, 0.8),
        "1/s, and the spread of each loss in ln",
        "half a change of air an hour, as in a closed room",
    )
    loss_against_size = Prior(
        Amplitude(0.4, 0.12, 0.7),
        "ln",
        "charged walls and filters have a peak or a dip that diffusion and settling lack",
    )
    wander_of_the_loss = Prior(Amplitude(0.1, 0.01, 1.0, unseen=0.15), "ln", _DECAYS)
    wander_of_the_loss_beside_condensation = Prior(
        Amplitude(0.03, 0.01, 0.03, unseen=0.1),
        "ln",
        "while particles form and grow, the record cannot tell the loss; walls do not change",
    )
    spread_of_an_extra_loss = Prior(1.0, "ln", "about the step of the total's slope")
    extra_loss_against_size = Prior(
        Amplitude(0.3, 0.03, 2.0), "ln", "a filter has a size that it catches least"
    )
    fastest_steady_growth = Prior(
        10.0,
        "nm/h",
        "slow growth in air is of this order; faster growth shows in the volume, as an episode",
    )
    wander_of_the_growth = Prior(
        Amplitude(0.02, 0.003, 0.15, weight=3), "typical diameters a record", _DECAYS
    )
    spread_of_an_episode = Prior(1.0, "ln", "about what the measured volume gains")
    pace_of_condensation = Prior(
        Amplitude(0.3, 0.03, 1.5, unseen=2.0, tails=3),
        "ln",
        "about an exponential, as for a vapour that is used up at first order",
    )
    condensation_against_size = Prior(
        Amplitude(0.3, 0.1, 1.0),
        "ln",
        "the diameter grows alike below the mean free path, and as 1/d far above it",
    )
    blur_of_a_grown_mode = Prior(
        (0.2, 0.01),
        "of the second difference in size, of the peak",
        "growth narrows a mode, which the grid and the sizer both blur",
    )
    pace_of_formation = Prior(Amplitude(2.0, 2.0, 2.0), "ln", _BROAD)
    width_of_new_particles = Prior(0.5, "ln v", "the narrowest that the grid resolves")
    shape_of_outside_air = Prior(Amplitude(0.5, 0.5, 0.5), "ln f", _DECAYS)
    process_noise = Prior(
        Amplitude(0.03, 0.003, 2.0, 0.1, tails=4), "ln f over the record", _DECAYS
    )
    process_noise_beside_condensation = Prior(
        Amplitude(0.01, 0.003, 0.02, 0.15, tails=8),
        "ln f over the record",
        "the decay after it is all that tells the loss",
    )
    unseen_sizes_after_the_record = Prior(2.0, "times those before it", _DECAYS)
    early_speedup = Prior(
        0.25, "of the change before the record", "fresh particles change fastest; " + _DECAYS
    )
    shape_of_an_emission = Prior(Amplitude(0.5, 0.2, 3.0), "ln", _EMISSIONS)
    length_of_an_emission_shape = Prior(4.0, "widths of its main mode", _EMISSIONS)
    strength_of_an_emission = Prior(
        Amplitude(0.1, 0.01, 1.0, unseen=1.5, tails=2),
        "ln",
        "larger in its outer intervals, within which it was switched",
    )
    steady_rates = Prior(
        (0.03, 0.01), "ln of a source or a loss; ln f over the record", "too little to be seen"
    )
    head_start_of_steady_rates = Prior(
        2.0, "ln of the evidence", "a rate may wander only if that is clearly more probable"
    )
    tilt_of_an_emission = Prior(Amplitude(0.05, 0.005, 1.0), "ln", _EMISSIONS)


class BreakagePriors(PriorTable):
    title = "Mill and tank"

    breaks_of_a_typical_particle = Prior((3.0, 3.0), "in the record, and the spread in ln", _BROAD)
    spread_of_given_size_exponent = Prior(1.0, "", _RELEASED)
    spread_of_daughter_parameters = Prior(0.6, "ln", _GRINDINGS)
    stable_size = Prior(
        (10.0, 1.0),
        "times below the finest median, and the spread in ln",
        "it has no effect unless the data level off",
    )
    wander_of_a_rate = Prior(Amplitude(0.15, 0.01, 1.0, unseen=0.15, weight=2), "ln", _GRINDINGS)
    noise_of_the_selection = Prior(
        Amplitude(0.15, 0.02, 1.0, unseen=0.15, weight=4), "ln, in size and time", _GRINDINGS
    )
    least_noise_of_a_careful_test = Prior(
        0.02, "of the usual least noise", "the residuals then set the noise"
    )
    residuals_of_a_careful_test = Prior(
        (0.08, 0.25, 15),
        "most misfit in L2, most correlation of neighbouring classes, fewest degrees of freedom",
        "else the misfit is no noise, or there is too little of it to tell; " + _GRINDINGS,
    )
    out_of_reach_from = Prior(
        3.0,
        "times below the finest median, or above the feed's",
        "a stable or a roll-over size then changes the rate at that median by under 4 %",
    )
    early_speedup = Prior(0.55, "of the change before the record", _GRINDINGS)


class MillPriors(PriorTable):
    title = "Mill"

    size_exponent = Prior((1.3, 0.35), "centre, and the spread in ln", _GRINDINGS)
    slowing_time = Prior((0.5, 1.5), "lengths of the record, and the spread in ln", _BROAD)
    slowing_exponent = Prior((0.5, 0.5), "centre, spread", _GRINDINGS)
    rollover_size = Prior(
        (10.0, 1.2),
        "times the feed's median, and the spread in ln",
        "it has no effect unless the coarsest classes linger",
    )
    errors_of_a_careful_test = Prior(
        Amplitude(0.003, 0.003, 0.003, unseen=0.005), "ln of the rate", "no law is exact"
    )
    gains_of_a_careful_test = Prior(
        Amplitude(0.005, 0.003, 0.05),
        "ln gain",
        "sieves are within a few percent of their apertures",
    )
    scatter_of_a_careful_test = Prior(
        Amplitude(0.02, 0.005, 0.4, weight=1),
        "ln of the time ground",
        "one batch that is sampled again has next to none",
    )
    scatter_between_samples = Prior(
        Amplitude(0.15, 0.05, 0.4, weight=4),
        "ln of the time ground",
        "each sample may be a batch by itself; " + _GRINDINGS,
    )


class TankPriors(PriorTable):
    title = "Tank"

    size_exponent = Prior(
        (2.0, 0.55),
        "centre, and the spread in ln",
        "it spans a rate that goes as the diameter, as the volume, and more steeply",
    )
    shear_exponent = Prior(
        (1.6, 1.2),
        "centre, spread",
        "it spans a rate that goes as G, as the power G^2, and as G^4",
    )
    mergers = Prior((5.0, 2.5), "merging x G x the record's length, and the spread in ln", _BROAD)
    sticking_against_size = Prior(
        Amplitude(0.3, 0.01, 2.0), "ln", "large flocs deflect each other, and stick far less often"
    )
    wander_of_a_rate = Prior(
        Amplitude(0.1, 0.01, 0.15, unseen=0.1, weight=2),
        "ln",
        "more would let it stand in for the response to shear",
    )
    outlying_samples = Prior(
        2.0, "degrees of freedom", "at low shear, large flocs settle out of view"
    )
    spread_of_detection_limit = Prior(1.0, "ln", _RELEASED)
    detection_width = Prior(
        (0.2, 1.0),
        "ln d, and the spread in ln",
        "from a sharp threshold to a fading over a factor 3",
    )


class CalibrationPriors(PriorTable):
    title = "Calibration"

    spread_between_runs = Prior(0.12, "ln of a rate", "chosen on the measured chambers")
    effect_of_a_number = Prior(
        (3.0, 0.7),
        "exponent; at least this ln over the runs' spread",
        "a stirrer's power goes as its speed cubed; conditions are varied so that they matter",
    )
    effect_of_a_label = Prior(1.5, "widths of the rate's prior", _BROAD)
    odds_of_no_small_and_full_effect = Prior(
        (0.7, 0.15, 0.15), "", "most conditions leave most rates alone"
    )
    outlying_run = Prior(
        (15.0, 0.1), "times the usual spread, and its odds", "one bad run must not move the rest"
    )


TABLES = (
    CommonPriors,
    InstrumentPriors,
    ChamberPriors,
    BreakagePriors,
    MillPriors,
    TankPriors,
    CalibrationPriors,
)
