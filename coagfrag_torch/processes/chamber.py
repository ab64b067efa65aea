"""An aerosol in a chamber or a room: Brownian coagulation, losses, growth and outside air."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from coagfrag_torch.data.modes import separate_modes
from coagfrag_torch.data.periods import periods_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.summary import DataSummary, Emission
from coagfrag_torch.errors import InputError, notify, require_positive
from coagfrag_torch.ignored import report_ignored
from coagfrag_torch.model.coefficient import Definition, is_plain_number
from coagfrag_torch.model.equation import Model
from coagfrag_torch.priors import CHAMBER
from coagfrag_torch.processes.formula_rates import fractal_dimension
from coagfrag_torch.processes.process import NO_TERMS, Field, Physics, Process
from coagfrag_torch.processes.rates import Rate

ROOM_TEMPERATURE, SEA_LEVEL_PRESSURE = 293.15, 101.325
RATES = ("coagulation_factor", "dilution", "wall_loss", "settling")
TYPICAL_RATES = {
    "coagulation_factor": 1.2,
    "dilution": 4e-5,
    "wall_loss": 2e-5,
    "settling": 5e-6,
    "fractal_dimension": 2.7,
}
"""Of a small drum."""

BARREL_WALL_EXPONENT = CHAMBER["wall_exponent beside a given wall_loss"]

# In 1/s: a change of air every 10 s; and ten times the wall loss of a small, stirred vessel.
_PLAUSIBLE_LOSSES = {"dilution": 0.1, "wall_loss": 0.003}
_HOUR = 3600.0
_USUAL_PRESSURE = 500.0  # in kPa, at most
_GROWING_FROM = 0.6  # a shift of the mode in ln v, from which growth is worth a start of its own

_AIR = "temperature, pressure"
KERNEL = f"coagulation_factor * fuchs(dv, dw, {_AIR}, density)"
LOSS_LAWS = {
    "dilution": "dilution",
    "wall_loss": f"wall_loss * (diffusivity(d, {_AIR}) / diffusivity(100, {_AIR}))**wall_exponent",
    "settling": f"settling * (d / 500)**2 * slip(d, {_AIR}) / slip(500, {_AIR})",
}


@dataclass(frozen=True)
class Chamber(Process):
    """Sizes are volumes in nm^3, times are in s, and numbers are per cm^3.

    A rate that is None is fitted, and a fitted loss or growth may wander. A given one is held.

    Attributes:
        temperature: in K. By default that in the data file, or else 293.15.
        pressure: in kPa. By default that in the data file, or else 101.325.
        density: of the particles, in g/cm^3.
        coagulation_factor: multiplies Fuchs's kernel.
        dilution: the loss rate that all sizes share, in 1/s.
        wall_loss: the rate of loss by diffusion to the walls at 100 nm, in 1/s.
        settling: the rate of loss by settling at 500 nm, in 1/s.
        fractal_dimension: an effective exponent Df: d^Df adds when two particles merge. Spheres
            have 3, and only then is the sum of d^3 conserved.
        sink: a further loss rate, as in `Model`.
        source: a further source, as in `Model`.
        growth: a further growth in volume, as in `Model`.
        parameters: named numbers for the formulas.
        condensation: the growth of every diameter, in nm/h.
        wall_exponent: the power of the diffusivity in the wall loss. It is fitted with the wall
            loss, and is 0.74 where that is given.
        outside_air: the level that air from outside would sustain, over that of the last scan.
            0 is a closed chamber.
        selection, daughters: breakage, as in `Model`. It needs a fractal dimension of 3.
        emission: when a source was on: (from, to) in s on the file's own clock, or a list of such
            pairs. By default that is found from the data. False says that there was none.
        volume: of the room, in m^3. It turns concentrations into totals, and loss rates into flows.
    """

    temperature: float | None = None
    pressure: float | None = None
    density: float = 1.0
    coagulation_factor: float | None = None
    dilution: float | None = None
    wall_loss: float | None = None
    settling: float | None = None
    fractal_dimension: float | None = None
    sink: Definition = 0.0
    source: Definition = 0.0
    growth: Definition = 0.0
    parameters: Mapping[str, float] = field(default_factory=dict)
    condensation: float | None = None
    wall_exponent: float | None = None
    outside_air: float | None = None
    selection: Definition = 0.0
    daughters: str = "uniform"
    emission: Any = None
    volume: float | None = None

    advice = "Check model.emission, the units and any given rate, or fit a shorter stretch of time."
    typical: ClassVar[dict[str, Any]] = TYPICAL_RATES
    plain: ClassVar[dict[str, float]] = {
        "wall_exponent": BARREL_WALL_EXPONENT,
        "condensation": 0.0,
        "outside_air": 0.0,
    }

    def __post_init__(self) -> None:
        limits = {
            "temperature": (150, 2500, ", in K"),
            "pressure": (0.1, 5000, ", in kPa"),
            "density": (0.01, 30, ", in g/cm^3"),
            "condensation": (-1e6, 1e6, ", in nm/h"),
            "wall_exponent": (0, 1, ""),
        }
        for name, (low, high, unit) in limits.items():
            value = getattr(self, name)
            if value is not None and not (is_plain_number(value) and low <= value <= high):
                raise InputError(f"model.{name} is {value!r}; give {low:g} to {high:g}{unit}.")
        for name in (*RATES, "outside_air"):
            if getattr(self, name) is not None:
                require_positive(f"model.{name}", getattr(self, name), or_zero=True)
        if self.pressure is not None and self.pressure > _USUAL_PRESSURE:
            notify(
                f"model.pressure is {self.pressure:g} kPa, or {self.pressure / 101.325:.0f} "
                f"atmospheres. If that is in hPa or mbar, give {self.pressure / 10:g}.",
                grave=True,
            )
        if self.volume is not None:
            require_positive("model.volume", self.volume)
        if self.emission is not None and self.emission is not False:
            object.__setattr__(self, "emission", periods_of(self.emission))
        if not (is_plain_number(self.sink) or isinstance(self.sink, str)):
            raise InputError("a chamber's model.sink is added to its losses; give a formula.")
        self.model()

    @property
    def _may_be_fractal(self) -> bool:
        """The dimension acts through mergers alone, and breakage conserves the sum of d^3."""
        return self.coagulation_factor != 0 and not self.selection

    def with_typical_rates(self) -> tuple["Chamber", dict[str, Any]]:
        missing: dict[str, Any] = {name: self.typical[name] for name in self.unknown}
        return replace(self, **missing), missing

    @property
    def unknown(self) -> list[str]:
        """Those of the five rates of a simulation that are not given."""
        names = list(RATES)
        if self._may_be_fractal:
            names.append("fractal_dimension")
        return [name for name in names if getattr(self, name) is None]

    @property
    def particle_density(self) -> float:
        return self.density

    def _conditions(self, temperature: float | None, pressure: float | None) -> dict[str, float]:
        return {
            "temperature": self.temperature or temperature or ROOM_TEMPERATURE,
            "pressure": self.pressure or pressure or SEA_LEVEL_PRESSURE,
            "density": self.density,
        }

    def model(self, temperature: float | None = None, pressure: float | None = None) -> Model:
        """The equation, with a rough value for each rate that is not given.

        Args:
            temperature: a data file's, in K. The chamber's own comes first.
            pressure: likewise, in kPa.
        """
        rough = {"dilution": 1e-4, "wall_loss": 1e-5, "settling": 1e-5}
        physics = self.physics(DataSummary(temperature=temperature, pressure=pressure))
        return physics.model_with(rough | self.plain | physics.given | {"outside_air": 0.0}, {})

    def given(self) -> Model:
        """The equation, for a simulation: its five rates must be given."""
        sources = [f"model.{name}" for name in ("outside_air", "emission") if getattr(self, name)]
        report_ignored(sources, "a simulation takes all that enters from model.source")
        return Process.given(replace(self, outside_air=0.0))

    def _rates(self, summary: DataSummary) -> tuple[Rate, ...]:
        conditions = self._conditions(summary.temperature, summary.pressure)
        least, most = CHAMBER["range of wall_exponent"]
        wall = Rate("wall_exponent", 0.0, 1.0, linear=True, limits=(0.0, 1.0))
        losses = [
            Rate(
                name,
                getattr(self, name) or share * summary.decay_rate,
                CHAMBER["spread of each loss"],
                unit="1/s",
                plausible=_PLAUSIBLE_LOSSES.get(name),
            )
            for name, share in CHAMBER["shares of the losses"].items()
        ]
        level = 0.5 if _has_background(summary) else 0.05
        outside = Rate("outside_air", 0.0, 1.0, linear=True, start=level, may_vanish=True)
        outside = replace(outside, one_sided=True, shared=False)
        if self.outside_air:
            outside = outside.with_prior(1.5)
            outside = replace(outside, centre=self.outside_air)
        return (
            Rate(
                "coagulation_factor",
                self.coagulation_factor or 1.0,
                CHAMBER["spread of coagulation_factor"],
            ),
            *losses,
            fractal_dimension(self.fractal_dimension or 2.5),
            Rate(
                "condensation",
                self.condensation or 0.0,
                _crossing_speed(summary),
                linear=True,
                unit="nm/h",
                may_vanish=True,
                shared=False,
            ),
            wall.between(least, most, self.wall_exponent or 2 / 3),
            outside,
            Rate("temperature", conditions["temperature"], 0.05, unit="K"),
            Rate("pressure", conditions["pressure"], 0.1, unit="kPa"),
            Rate("density", self.density, 0.5, unit="g/cm3"),
        )

    def _loss(self) -> str:
        """The losses that are fitted wander together."""
        held = [law for name, law in LOSS_LAWS.items() if getattr(self, name) is not None]
        fitted = [law for law in LOSS_LAWS.values() if law not in held]
        if fitted:
            held.append(f"exp(loss_wander(t)) * ({' + '.join(fitted)})")
        return " + ".join(held)

    def physics(self, summary: DataSummary) -> Physics:
        held = self._conditions(summary.temperature, summary.pressure)
        if not self._may_be_fractal:
            held["fractal_dimension"] = 3.0
        if self.wall_loss is not None:
            held["wall_exponent"] = BARREL_WALL_EXPONENT
        fields, loss, speed = [], self._loss(), "condensation"
        if "loss_wander" in loss:
            fields.append(Field("loss_wander", "time", CHAMBER["wander of the loss"]))
        starts: tuple[dict[str, float], ...] = ()
        if self.condensation is None:
            fields.append(Field("growth_wander", "time", CHAMBER["wander of the growth"]))
            speed = f"(condensation + {_crossing_speed(summary)!r} * growth_wander(t))"
            if summary.shift > _GROWING_FROM:
                starts = ({"condensation": summary.shift / 3},)

        # Air from outside makes up for the losses of a steady background.
        steady, sources = "", []
        if self.outside_air != 0:
            modes = tuple(
                separate_modes(summary.first if _has_background(summary) else summary.last)
            )
            fields.append(
                Field(
                    "outside",
                    "size",
                    CHAMBER["shape of outside air"],
                    modes=modes,
                    keeps_total=True,
                )
            )
            steady = f"outside_air * exp(outside(v)) / v**{1 + summary.last.weight}"
            sources.append(f"{steady} * ({loss})")
        is_wanted = self.emission or (self.emission is None and not self.source)
        emitted = []
        for number, emission in enumerate(summary.emissions if is_wanted else (), 1):
            formula, its_fields = _emission(emission, number)
            emitted.append(formula)
            fields += its_fields
        physics = self.stated(
            self._rates(summary),
            fields,
            held,
            coagulation=KERNEL,
            sink=loss,
            source=" + ".join(sources + emitted) or 0.0,
            growth=f"{speed} * pi / 2 * d**2 / {_HOUR:g}",
        )
        further = replace(
            NO_TERMS,
            length=summary.typical_size,
            parameters={**self.parameters, **physics.equation.parameters},
            sink=self.sink,
            source=self.source,
            growth=self.growth,
            selection=self.selection,
            daughters=self.daughters,
        )
        return replace(
            physics,
            further=further,
            steady=steady,
            emitted=" + ".join(emitted),
            volume=self.volume,
            starts=starts,
            process_noise=CHAMBER["process noise"],
            has_edges=False,
            early_speedup=CHAMBER["early speed-up"],
        )

    def prepared(self, spectra: Spectra) -> Spectra:
        if spectra.relative or spectra.kind in ("length", "molar mass"):
            raise InputError(
                "model=chamber needs concentrations by diameter, since coagulation depends on "
                "them. State the volume of air with data.per, or use model=mill or model=tank."
            )
        if spectra.density:
            notify(
                f"The file has masses. Its particles have {self.density:g} g/cm^3 (model.density)."
            )
            spectra = spectra.with_density(self.density)
        if spectra.kind == "aerodynamic":
            air = self._conditions(spectra.temperature, spectra.pressure)
            notify(
                "The file has aerodynamic diameters. They are turned into those of spheres of "
                f"{self.density:g} g/cm^3 (model.density), and all results are in those."
            )
            spectra = spectra.as_mobility(self.density, air["temperature"], air["pressure"])
        return spectra

    def emission_setting(self) -> Any:
        return self.emission


def _has_background(summary: DataSummary) -> bool:
    """Whether the air was scanned before any source was on."""
    return bool(summary.emissions) and summary.emissions[0].knots[0] >= summary.start


def _emission(emission: Emission, number: int) -> tuple[str, list[Field]]:
    """A source with one shape in size. Its strength and a tilt may change from scan to scan."""
    on, off, added = emission.knots[0], emission.knots[-1], emission.added
    modes = tuple(mode._replace(height=mode.height / (off - on)) for mode in separate_modes(added))
    main = max(modes, key=lambda mode: mode.height)
    shape = Field(
        f"emission_{number}",
        "size",
        CHAMBER["shape of an emission"],
        CHAMBER["its length"] * main.width,
        16,
        modes,
    )
    strength = Field(
        f"strength_{number}", "time", CHAMBER["strength of an emission"], knots=emission.knots
    )
    tilt = Field(f"tilt_{number}", "time", CHAMBER["tilt of an emission"], knots=emission.knots)
    side = f"tanh((log(v) - {main.centre!r}) / {2 * main.width!r})"
    logarithm = f"{shape.name}(v) + {strength.name}(t) + {tilt.name}(t) * {side}"
    formula = f"({on!r} <= t < {off!r}) * exp({logarithm}) / v**{1 + added.weight}"
    return formula, [shape, strength, tilt]


def _crossing_speed(summary: DataSummary) -> float:
    """The growth in nm/h that adds a typical diameter within the record."""
    return (6 / math.pi * summary.typical_size) ** (1 / 3) * _HOUR / summary.horizon
