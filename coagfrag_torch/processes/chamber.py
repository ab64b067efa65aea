"""An aerosol in a chamber or a room: Brownian coagulation, losses, growth and outside air."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from coagfrag_torch.data.loss_steps import listed_steps
from coagfrag_torch.data.modes import modes_with_their_mass
from coagfrag_torch.data.periods import periods_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.errors import InputError, notify, require_positive
from coagfrag_torch.ignored import report_ignored
from coagfrag_torch.model.coefficient import Definition, is_plain_number
from coagfrag_torch.model.equation import Model
from coagfrag_torch.priors import Amplitude, ChamberPriors
from coagfrag_torch.processes.aerosol_terms import (
    HOUR,
    Part,
    emission_part,
    extra_loss_part,
    formation_part,
    growth_part,
    total,
)
from coagfrag_torch.processes.formula_rates import fractal_dimension
from coagfrag_torch.processes.physics import Rung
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

SIMULATED_WALL_EXPONENT = 0.74
"""That of the barrel of Tian et al. (2017). No fit assumes it."""

# In 1/s: a change of air every 10 s; and ten times the wall loss of a small, stirred vessel.
_PLAUSIBLE_LOSSES = {"dilution": 0.1, "wall_loss": 0.003}
_MOST_USUAL = {"wall_loss": 3e-4}  # a decay that is faster still is that of a flow or a cleaner
_FEW_EMISSIONS = 3  # more get fewer unknowns each, so that the cost grows only with their number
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
    """An aerosol in a chamber or a room, where particles coagulate, grow and are lost.

    Sizes are volumes in nm^3, times are in s, and numbers are per cm^3.

    A rate that is None is fitted, and a fitted loss or growth may wander. A given one is held.

    Attributes:
        temperature: in K. By default that in the data file, or else 293.15.
        pressure: in kPa. By default that in the data file, or else 101.325.
        density: of the particles, in g/cm^3. By default that in the data file, or else 1.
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
        wall_exponent: the power of the diffusivity in the wall loss. It is fitted unless it
            is given too.
        outside_air: the level that air from outside would sustain, over that of the last scan.
            0 is a closed chamber.
        selection, daughters: breakage, as in `Model`. It needs a fractal dimension of 3.
        emission: when a source was on: (from, to) in s on the file's own clock, or a list of such
            pairs. By default that is found from the data. False says that there was none.
        volume: of the room, in m^3. It turns concentrations into totals, and loss rates into flows.
        changes: when the losses stepped, in s on the file's own clock. By default that is found
            from the data. False says that they did not.
        reacted: the precursor that was used up, in ug/m^3, for the mass yield.
        scan_time: how long the sizer takes from its smallest size to its largest, in s. A scan's
            time is its start. By default that in the data file, or else 0.

    Examples:
        >>> from coagfrag_torch import Chamber, read_spectra, reconstruct
        >>> result = reconstruct(Chamber(volume=30), read_spectra("example:cleaner"))
        >>> quote = result.quotes["clean air delivery rate"]
        >>> round(quote.value, -1), quote.unit, quote.verdict
        (150.0, 'm3/h', 'confirmed')
    """

    temperature: float | None = None
    pressure: float | None = None
    density: float | None = None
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
    changes: Any = None
    reacted: float | None = None
    scan_time: float | None = None

    material = "aerosol"
    advice = "Check model.emission, the units and any given rate, or fit a shorter stretch of time."
    typical: ClassVar[dict[str, Any]] = TYPICAL_RATES
    plain: ClassVar[dict[str, float]] = {
        "wall_exponent": SIMULATED_WALL_EXPONENT,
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
        for name in (*RATES, "outside_air", "scan_time"):
            if getattr(self, name) is not None:
                require_positive(f"model.{name}", getattr(self, name), or_zero=True)
        if self.pressure is not None and self.pressure > _USUAL_PRESSURE:
            notify(
                f"model.pressure is {self.pressure:g} kPa, or {self.pressure / 101.325:.0f} "
                f"atmospheres. If that is in hPa or mbar, give {self.pressure / 10:g}.",
                grave=True,
            )
        for name in ("volume", "reacted"):
            if getattr(self, name) is not None:
                require_positive(f"model.{name}", getattr(self, name))
        if self.changes is not None and self.changes is not False:
            object.__setattr__(self, "changes", listed_steps(self.changes) or False)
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
        return self.density or 1.0

    @property
    def may_condense(self) -> bool:
        return self.condensation is None and not self.growth

    def _conditions(self, summary: DataSummary) -> dict[str, float]:
        return {
            "temperature": self.temperature or summary.temperature or ROOM_TEMPERATURE,
            "pressure": self.pressure or summary.pressure or SEA_LEVEL_PRESSURE,
            "density": self.density or summary.density or 1.0,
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
        sources = [
            f"model.{name}"
            for name in ("outside_air", "emission", "changes")
            if getattr(self, name)
        ]
        report_ignored(sources, "a simulation takes those from model.source and model.sink")
        return Process.given(replace(self, outside_air=0.0))

    def _rates(self, summary: DataSummary) -> tuple[Rate, ...]:
        conditions = self._conditions(summary)
        least, most = ChamberPriors.range_of_wall_exponent
        compact, looser = ChamberPriors.fractal_dimension
        wall = Rate("wall_exponent", 0.0, 1.0, linear=True, limits=(0.0, 1.0))
        spread = ChamberPriors.spread_of_each_loss
        if not summary.shows_decay:
            spread = ChamberPriors.loss_where_no_decay_is_seen[1]
        losses = [
            Rate(
                name,
                getattr(self, name)
                or min(share * summary.decay_rate, _MOST_USUAL.get(name, math.inf)),
                spread,
                unit="1/s",
                plausible=_PLAUSIBLE_LOSSES.get(name),
            )
            for name, share in ChamberPriors.shares_of_the_losses.items()
        ]
        of_background, of_last_scan = ChamberPriors.first_level_of_outside_air
        level = of_background if _has_background(summary) else of_last_scan
        outside = Rate(
            "outside_air", 0.0, summary.sustained, linear=True, start=level, may_vanish=True
        )
        outside = replace(outside, one_sided=True, shared=False)
        if self.outside_air:
            outside = outside.with_prior(ChamberPriors.spread_of_given_outside_air)
            outside = replace(outside, centre=self.outside_air)
        return (
            Rate(
                "coagulation_factor",
                self.coagulation_factor or 1.0,
                ChamberPriors.spread_of_coagulation_factor,
            ),
            *losses,
            fractal_dimension(self.fractal_dimension)
            if self.fractal_dimension
            else Rate("fractal_dimension", compact, looser, linear=True, limits=(2.0, 3.0)),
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
            Rate(
                "temperature",
                conditions["temperature"],
                ChamberPriors.spread_of_temperature,
                unit="K",
            ),
            Rate("pressure", conditions["pressure"], ChamberPriors.spread_of_pressure, unit="kPa"),
            Rate("density", conditions["density"], ChamberPriors.spread_of_density, unit="g/cm3"),
        )

    def _loss(self) -> str:
        """The losses that are fitted wander together, and share a smooth factor in size."""
        held = [law for name, law in LOSS_LAWS.items() if getattr(self, name) is not None]
        fitted = [law for law in LOSS_LAWS.values() if law not in held]
        if fitted:
            held.append(f"exp(loss_wander(t)) * exp(loss_shape(v)) * ({' + '.join(fitted)})")
        return " + ".join(held)

    def physics(self, summary: DataSummary) -> Physics:
        held = self._conditions(summary)
        condenses = bool(summary.episodes) and self.may_condense
        if condenses or not self._may_be_fractal:  # what has condensed coalesces
            held["fractal_dimension"] = 3.0
        if condenses:  # beside it, these could only trade mass with the loss
            held |= {"condensation": 0.0, "outside_air": 0.0}
        if self.wall_loss == 0:  # the exponent then has no effect
            held["wall_exponent"] = SIMULATED_WALL_EXPONENT
        fields, loss, speed = [], self._loss(), "condensation"
        if "loss_wander" in loss:
            wander = (
                ChamberPriors.wander_of_the_loss_beside_condensation
                if condenses
                else ChamberPriors.wander_of_the_loss
            )
            fields.append(Field("loss_wander", "time", wander))
            fields.append(Field("loss_shape", "size", ChamberPriors.loss_against_size, rank=10))
        starts: tuple[dict[str, float], ...] = ()
        if self.condensation is None and not condenses:
            fields.append(Field("growth_wander", "time", ChamberPriors.wander_of_the_growth))
            speed = f"(condensation + {_crossing_speed(summary)!r} * growth_wander(t))"
            if summary.shift > _GROWING_FROM:
                starts = ({"condensation": summary.shift / 3},)

        # Air from outside makes up for the losses of a steady background.
        steady, sources = "", []
        if self.outside_air or (self.outside_air is None and not condenses):
            modes = tuple(
                modes_with_their_mass(summary.first if _has_background(summary) else summary.last)
            )
            fields.append(
                Field(
                    "outside",
                    "size",
                    ChamberPriors.shape_of_outside_air,
                    modes=modes,
                    keeps_total=True,
                )
            )
            steady = f"outside_air * exp(outside(v)) / v**{1 + summary.last.weight}"
            sources.append(f"{steady} * ({loss})")
        is_wanted = self.emission or (self.emission is None and not self.source)
        are_few = len(summary.emissions) <= _FEW_EMISSIONS
        emitted = [
            emission_part(emission, number, is_given=bool(self.emission), is_detailed=are_few)
            for number, emission in enumerate(summary.emissions if is_wanted else (), 1)
        ]
        episodes = list(enumerate(summary.episodes if self.may_condense else (), 1))
        grown = [growth_part(episode, number, summary) for number, episode in episodes]
        formed = [formation_part(x, number, summary) for number, x in episodes if x.formed]
        extras = [extra_loss_part(x, number) for number, x in enumerate(summary.regimes, 1)]
        stepped = [part for part, _ in extras]
        parts = [*emitted, *grown, *formed, *stepped]
        physics = self.stated(
            [*self._rates(summary), *(rate for part in parts for rate in part.rates)],
            [*fields, *(item for part in parts for item in part.fields)],
            held,
            coagulation=KERNEL,
            sink=total([Part(loss), *stepped]),
            source=total([*map(Part, sources), *emitted, *formed]) or 0.0,
            growth=f"({total([Part(speed), *grown])}) * pi / 2 * d**2 / {HOUR:g}",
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
            emitted=total(emitted),
            formed=total(formed),
            corners=_corners(summary),
            extra_losses=_extra_losses(summary, [formula for _, formula in extras]),
            scan_time=(summary.scan_time or 0.0) if self.scan_time is None else self.scan_time,
            noise_is_loss=False,
            ahead=ChamberPriors.unseen_sizes_after_the_record,
            volume=self.volume,
            starts=starts,
            process_noise=ChamberPriors.process_noise_beside_condensation
            if condenses
            else ChamberPriors.process_noise,
            has_edges=False,
            has_plumes=bool(emitted),
            has_knots_at_corners=are_few,
            early_speedup=ChamberPriors.early_speedup,
            rungs=()
            if condenses
            else (_steady([*fields, *(x for e in emitted for x in e.fields)]),),
        )

    def prepared(self, spectra: Spectra) -> Spectra:
        if spectra.relative or spectra.kind in ("length", "molar mass"):
            raise InputError(
                "model=chamber needs concentrations by diameter, since coagulation depends on "
                "them. State the volume of air with data.per, or use model=mill or model=tank."
            )
        stated = DataSummary(
            temperature=spectra.temperature,
            pressure=spectra.pressure,
            density=spectra.particle_density,
        )
        air = self._conditions(stated)
        density = air["density"]
        if self.density is None and density != 1:
            notify(
                f"The particles have {density:g} g/cm^3, as the file says. To use another "
                "density, set model.density."
            )
        if spectra.density:
            notify(f"The file has masses. Its particles have {density:g} g/cm^3 (model.density).")
            spectra = spectra.with_density(density)
        if spectra.kind == "aerodynamic":
            notify(
                "The file has aerodynamic diameters. They are turned into those of spheres of "
                f"{density:g} g/cm^3 (model.density), and all results refer to those spheres."
            )
            spectra = spectra.as_mobility(density, air["temperature"], air["pressure"])
        sweep = spectra.scan_time if self.scan_time is None else self.scan_time
        if sweep and len(spectra.times) > 1 and sweep > 1.05 * spectra.times.diff().median():
            raise InputError(
                f"a scan would take {sweep:g} s, but one begins every "
                f"{spectra.times.diff().median():g} s; correct model.scan_time."
            )
        return spectra

    def change_setting(self) -> Any:
        is_held = None not in (self.dilution, self.wall_loss, self.settling)
        return False if self.changes is None and (is_held or self.sink) else self.changes

    def emission_setting(self) -> Any:
        return self.emission


def _steady(fields: list[Field]) -> Rung:
    """The model with constant rates. Outside the record they may wander as much as ever."""

    def held(amplitude: Amplitude, size: float) -> Amplitude:
        return Amplitude(size, size, size, amplitude.unseen)

    of_rates, of_noise = ChamberPriors.steady_rates
    amplitudes = [
        (f"field {x.name}", held(x.amplitude, of_rates))
        for x in fields
        if x.over == "time" and x.name != "growth_wander"
    ]
    amplitudes.append(("process noise", held(ChamberPriors.process_noise, of_noise)))
    head_start = ChamberPriors.head_start_of_steady_rates
    return Rung("steady rates", tuple(amplitudes), is_precise=False, head_start=head_start)


def _corners(summary: DataSummary) -> tuple[float, ...]:
    periods = [x.knots for x in summary.emissions] + [x.knots for x in summary.episodes]
    ends = [t for knots in periods for t in (knots[0], knots[-1])]
    return tuple(sorted({*ends, *_steps(summary)}))


def _steps(summary: DataSummary) -> list[float]:
    return sorted({t for regime in summary.regimes for t in regime[:2] if math.isfinite(t)})


def _extra_losses(summary: DataSummary, formulas: list[str]) -> tuple[tuple[float, str], ...]:
    by_start = dict(zip((regime.on for regime in summary.regimes), formulas, strict=True))
    starts = (-math.inf, *_steps(summary)) if formulas else ()
    return tuple((t, by_start.get(t, "0")) for t in starts)


def _has_background(summary: DataSummary) -> bool:
    """Whether the air was scanned before any source was on."""
    return bool(summary.emissions) and summary.emissions[0].knots[0] >= summary.start


def _crossing_speed(summary: DataSummary) -> float:
    """The growth in nm/h that adds a typical diameter within the record, if that is slow."""
    speed = (6 / math.pi * summary.typical_size) ** (1 / 3) * HOUR / summary.horizon
    return min(speed, ChamberPriors.fastest_steady_growth)
