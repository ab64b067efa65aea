"""The priors of the fits of spectra: one table for each process. docs/priors.md is made from these.

A spread is a standard deviation. Tolerances and counts of steps are no priors, and stand beside
their algorithms.
"""

from typing import Any, NamedTuple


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


class Prior(NamedTuple):
    name: str
    value: Any
    unit: str
    reason: str


class PriorTable:
    """Gives a prior's value by its name."""

    def __init__(self, title: str, *priors: Prior) -> None:
        self.title, self.priors = title, {prior.name: prior for prior in priors}

    def __getitem__(self, name: str) -> Any:
        return self.priors[name].value


# fmt: off
_DECAYS = "chosen on the measured decays (study `decays`)"
_GRINDINGS = "chosen on the measured grindings (study `grindings`)"
_FLOCS = "chosen on the measured flocs (study `flocs`)"
_EMISSIONS = "chosen on the measured emissions of stoves and a candle"
_BROAD = "broad, so that the data decide"

ANY_PROCESS = PriorTable(
    "Every process",
    Prior("smooth factor of f0", Amplitude(1.0, 0.3, 4.0), "ln f",
          "real modes are only roughly lognormal"),
    Prior("its length", 8.0, "widths of the main mode", "it bends a mode, and adds none"),
    Prior("its longest length", 9.0, "ln v", "a factor 20 in diameter"),
    Prior("edges of f0", Amplitude(0.1, 0.01, 2.0), "ln f", "a sieved feed ends sharply"),
    Prior("their length", 1.5, "widths of the main mode", "the finest that the grid resolves"),
    Prior("spreads of a mode", (3.0, 1.5, 0.4), "ln height, widths, ln width", _BROAD),
    Prior("spread of a lesser mode", 1.2, "ln height over the highest", _DECAYS),
    Prior("straight tails from", 4.0, "widths", "a lognormal tail could never be fitted back up"),
    Prior("memory of a wandering rate", 0.7, "lengths of the record", _DECAYS),
    Prior("process noise", Amplitude(0.1, 0.01, 2.0, 0.1), "ln f over the record",
          "for a process that states none"),
    Prior("length of the process noise", 1.5, "ln v", _DECAYS),
    Prior("rate that may vanish", Amplitude(0.02, 0.005, 1.0, weight=1), "widths of its prior",
          "it shrinks to nothing where the data show none"),
    Prior("one-sided rate", Amplitude(0.04, 0.01, 3.0, unseen=0.1, weight=1),
          "widths of its prior", "outside air is absent unless the data show it; " + _DECAYS),
    Prior("spread of an instrument's gain", 0.3, "ln gain", "two counters often differ by 20 %"),
)

INSTRUMENTS = PriorTable(
    "Instruments",
    Prior("gain of a channel", Amplitude(0.02, 0.01, 0.3), "ln gain", _DECAYS),
    Prior("gain of a scan", Amplitude(0.01, 0.002, 0.2), "ln gain", "flows vary by about 1 %"),
    Prior("false counts", Amplitude(0.3, 0.3, 0.3), "of the larger half of a scan",
          "seen in the first channels of an SMPS"),
    Prior("their steepness", (3.0, 0.3), "power of v, and its spread in ln", "likewise"),
    Prior("least noise of a sizer", (0.03, 0.003), "of a bin, of a scan's peak",
          "errors that repeat do not show as scatter; " + _DECAYS),
    Prior("least noise of fractions", (0.06, 0.06), "of a class, of a sample's peak",
          "each sample is another small part of the whole; " + _GRINDINGS),
)

CHAMBER = PriorTable(
    "Chamber",
    Prior("spread of coagulation_factor", 0.6, "ln",
          "charge and van der Waals forces change the kernel by a factor near 2"),
    Prior("shares of the losses", {"dilution": 0.4, "wall_loss": 0.1, "settling": 0.05},
          "of the decay rate seen", "coagulation takes the rest"),
    Prior("spread of each loss", 2.0, "ln", _BROAD),
    Prior("fractal_dimension", (3.0, 0.35), "centre, spread; cut off at 2 and 3",
          "most aerosols are compact, and soot is not"),
    Prior("range of wall_exponent", (0.5, 0.8), "",
          "1 - 1/n, for an eddy diffusivity that grows as the n-th power of the distance"),
    Prior("wall_exponent beside a given wall_loss", 0.74, "",
          "the barrel of Tian et al. (2017), from the chamber scenario of PartMC"),
    Prior("loss where no decay is seen", (1.4e-4, 0.8), "1/s, and the spread of each loss in ln",
          "half a change of air an hour, as in a closed room"),
    Prior("loss against size", Amplitude(0.4, 0.12, 0.7), "ln",
          "charged walls and filters have a peak or a dip that diffusion and settling lack"),
    Prior("wander of the loss", Amplitude(0.1, 0.01, 1.0, unseen=0.15), "ln", _DECAYS),
    Prior("its wander beside condensation", Amplitude(0.03, 0.01, 0.03, unseen=0.1), "ln",
          "while particles form and grow, the record cannot tell the loss; walls do not change"),
    Prior("spread of an extra loss", 1.0, "ln", "about the step of the total's slope"),
    Prior("extra loss against size", Amplitude(0.3, 0.03, 2.0), "ln",
          "a filter has a size that it catches least"),
    Prior("fastest steady growth", 10.0, "nm/h",
          "slow growth in air is of this order; faster growth shows in the volume, as an episode"),
    Prior("wander of the growth", Amplitude(0.02, 0.003, 0.15, weight=3),
          "typical diameters a record", _DECAYS),
    Prior("spread of an episode's speed and length", 1.0, "ln",
          "about what the measured volume gains"),
    Prior("pace of condensation", Amplitude(0.3, 0.03, 1.5, unseen=2.0, tails=3), "ln",
          "about an exponential, as for a vapour that is used up at first order"),
    Prior("condensation against size", Amplitude(0.3, 0.1, 1.0), "ln",
          "the diameter grows alike below the mean free path, and as 1/d far above it"),
    Prior("blur of a grown mode", (0.2, 0.01), "of the second difference in size, of the peak",
          "growth narrows a mode, which the grid and the sizer both blur"),
    Prior("pace of formation", Amplitude(2.0, 2.0, 2.0), "ln", _BROAD),
    Prior("width of new particles", 0.5, "ln v", "the narrowest that the grid resolves"),
    Prior("shape of outside air", Amplitude(0.5, 0.5, 0.5), "ln f", _DECAYS),
    Prior("process noise", Amplitude(0.03, 0.003, 2.0, 0.1, tails=4), "ln f over the record",
          _DECAYS),
    Prior("that beside condensation", Amplitude(0.01, 0.003, 0.02, 0.15, tails=8),
          "ln f over the record", "the decay after it is all that tells the loss"),
    Prior("unseen sizes after the record", 2.0, "times those before it", _DECAYS),
    Prior("early speed-up", 0.25, "of the change before the record",
          "fresh particles change fastest; " + _DECAYS),
    Prior("shape of an emission", Amplitude(0.5, 0.2, 3.0), "ln", _EMISSIONS),
    Prior("its length", 4.0, "widths of its main mode", _EMISSIONS),
    Prior("strength of an emission", Amplitude(0.1, 0.01, 1.0, unseen=1.5, tails=2), "ln",
          "larger in its outer intervals, within which it was switched"),
    Prior("tilt of an emission", Amplitude(0.05, 0.005, 1.0), "ln", _EMISSIONS),
)

BREAKAGE = PriorTable(
    "Mill and tank",
    Prior("breaks of a typical particle", (3.0, 3.0), "in the record, and the spread in ln",
          _BROAD),
    Prior("spread of size_exponent", 0.35, "ln", _GRINDINGS),
    Prior("spread of the daughters' parameters", 0.6, "ln", _GRINDINGS),
    Prior("stable_size", (10.0, 1.0), "times below the finest median, and the spread in ln",
          "it has no effect unless the data level off"),
    Prior("wander of a rate", Amplitude(0.15, 0.01, 1.0, unseen=0.15, weight=2), "ln", _GRINDINGS),
    Prior("noise of the selection", Amplitude(0.15, 0.02, 1.0, unseen=0.15, weight=4),
          "ln, in size and time", _GRINDINGS),
    Prior("least noise of a careful test", 0.02, "of the usual least noise",
          "the residuals then set the noise"),
    Prior("what a careful test leaves", (0.08, 0.25, 15),
          "most misfit in L2, most correlation of neighbouring classes, fewest degrees of freedom",
          "else the misfit is no noise, or there is too little of it to tell; " + _GRINDINGS),
    Prior("out of reach from", 3.0, "times below the finest median, or above the feed's",
          "a stable or a roll-over size then changes the rate at that median by under 4 %"),
    Prior("early speed-up", 0.55, "of the change before the record", _GRINDINGS),
)

MILL = PriorTable(
    "Mill",
    Prior("size_exponent", 1.3, "", _GRINDINGS),
    Prior("slowing_time", (0.5, 1.5), "lengths of the record, and the spread in ln", _BROAD),
    Prior("slowing_exponent", (0.5, 0.5), "centre, spread", _GRINDINGS),
    Prior("rollover_size", (10.0, 1.2), "times the feed's median, and the spread in ln",
          "it has no effect unless the coarsest classes linger"),
    Prior("errors of a careful test", Amplitude(0.003, 0.003, 0.003, unseen=0.005),
          "ln of the rate", "no law is exact"),
    Prior("gains of a careful test", Amplitude(0.005, 0.003, 0.05), "ln gain",
          "sieves are within a few percent of their apertures"),
    Prior("scatter of a careful test", Amplitude(0.02, 0.005, 0.4, weight=1),
          "ln of the time ground", "one batch that is sampled again has next to none"),
    Prior("scatter between samples", Amplitude(0.15, 0.05, 0.4, weight=4), "ln of the time ground",
          "each sample may be a batch by itself; " + _GRINDINGS),
)

TANK = PriorTable(
    "Tank",
    Prior("size_exponent", 2.0, "", _FLOCS),
    Prior("shear_exponent", (1.6, 0.7), "centre, spread", _FLOCS),
    Prior("mergers", (5.0, 2.5), "merging x G x the record's length, and the spread in ln", _BROAD),
    Prior("sticking against size", Amplitude(0.3, 0.01, 2.0), "ln",
          "large flocs deflect each other, and stick far less often"),
    Prior("wander of a rate", Amplitude(0.1, 0.01, 0.15, unseen=0.1, weight=2),
          "ln", "more would let it stand in for the response to shear"),
    Prior("outlying samples", 2.0, "degrees of freedom",
          "at low shear, large flocs settle out of view"),
    Prior("detection_width", (0.2, 0.4), "ln d, and the spread in ln", _FLOCS),
)

CALIBRATION = PriorTable(
    "Calibration",
    Prior("spread between runs", 0.12, "ln of a rate", "chosen on the measured chambers"),
    Prior("effect of a number", (3.0, 0.7), "exponent; at least this ln over the runs' spread",
          "a stirrer's power goes as its speed cubed; conditions are varied so that they matter"),
    Prior("effect of a label", 1.5, "widths of the rate's prior", _BROAD),
    Prior("odds of no, a small and a full effect", (0.7, 0.15, 0.15), "",
          "most conditions leave most rates alone"),
    Prior("outlying run", (15.0, 0.1), "times the usual spread, and its odds",
          "one bad run must not move the rest"),
)
# fmt: on

TABLES = (ANY_PROCESS, INSTRUMENTS, CHAMBER, BREAKAGE, MILL, TANK, CALIBRATION)
