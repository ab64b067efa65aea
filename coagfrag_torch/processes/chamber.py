"""An aerosol in a chamber or a room: Brownian coagulation, losses, growth and outside air."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from coagfrag_torch.data.background import without_background
from coagfrag_torch.data.disturbances import filling_advice
from coagfrag_torch.data.modes import separate_modes
from coagfrag_torch.data.outline import Outline
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError, notify, require_positive
from coagfrag_torch.model import laws
from coagfrag_torch.model.coefficient import Definition, is_plain_number
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.formula_rates import fractal_dimension
from coagfrag_torch.processes.process import NO_TERMS, Amplitude, Field, Physics, Process
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Mesh, Operator, Term, Values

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

BARREL_WALL_EXPONENT = 0.74
"""Wall loss goes as the diffusivity to the power 1 - 1/n, where the eddy diffusivity grows as the
n-th power of the distance from the wall. n = 2 gives 0.5. The 0.74 is that of the barrel of Tian
et al. (2017), from the chamber scenario of PartMC."""

_LOSSES = {"dilution": 0.4, "wall_loss": 0.1, "settling": 0.05}  # prior shares of the decay seen
_LOSS_SPREAD = 2.0
# In 1/s: a change of air every 20 s; and ten times the wall loss of a small, stirred vessel.
_PLAUSIBLE_LOSSES = {"dilution": 0.05, "wall_loss": 0.003}
_COAGULATION_SPREAD = 0.6  # charge and van der Waals forces change the kernel by a factor near 2
_WALL_AT, _SETTLING_AT = 100.0, 500.0  # nm
_LARGEST_VOLUME = 5e14  # a sphere of about 100 um
_HOUR = 3600.0

# The study `decays` sets the sizes of these random functions.
_LOSS_WANDER = Amplitude(0.4, 0.05, 1.0, unseen=0.4, in_doubt=0.4)
_GROWTH_WANDER = Amplitude(0.05, 0.003, 0.15)
_OUTSIDE_SHAPE = Amplitude(1.0, 1.0, 1.0)
_OUTSIDE_SHARE, _OUTSIDE_SPREAD = 0.02, 1.5
_SLIPS = Amplitude(0.1, 0.02, 2.0, 0.1)
_GROWING_FROM = 0.6  # a shift of the mode in ln v, from which growth is worth a start of its own

_FURTHER = ("sink", "source", "growth", "selection")
_AIR = "temperature, pressure"
_KERNEL = f"coagulation_factor * fuchs(dv, dw, {_AIR}, density)"
_SINK = (
    f"dilution + wall_loss * (diffusivity(d, {_AIR}) / diffusivity({_WALL_AT:g}, {_AIR}))"
    f"**wall_exponent + settling * (d / {_SETTLING_AT:g})**2 * slip(d, {_AIR})"
    f" / slip({_SETTLING_AT:g}, {_AIR})"
)
_CONDENSATION = f"condensation * pi / 2 * d**2 / {_HOUR:g}"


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

    advice = (
        "Choose a stretch of plain decay with data.times, and check the units and any given rate."
    )
    typical: ClassVar[dict[str, Any]] = TYPICAL_RATES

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
        rough = {
            "coagulation_factor": 1.0,
            "dilution": 1e-4,
            "wall_loss": 1e-5,
            "settling": 1e-5,
            "wall_exponent": BARREL_WALL_EXPONENT,
            "condensation": 0.0,
            "fractal_dimension": 2.5 if self._may_be_fractal else 3.0,
        }
        rates = {x: rough[x] if getattr(self, x) is None else getattr(self, x) for x in rough}
        dimension, growth = rates.pop("fractal_dimension"), self.growth
        if self.condensation:
            growth = _with_condensation(growth, self.condensation)
        return Model(
            coagulation=0.0 if self.coagulation_factor == 0 else _KERNEL,
            fragmentation=0.0,
            drift=0.0,
            diffusion=0.0,
            length=_LARGEST_VOLUME,
            parameters={**self._conditions(temperature, pressure), **self.parameters, **rates},
            sink=f"{_SINK} + ({self.sink})" if self.sink else _SINK,
            source=self.source,
            growth=growth,
            fractal_dimension=dimension,
            selection=self.selection,
            daughters=self.daughters,
        )

    def given(self) -> Model:
        """The equation, for a simulation: its five rates must be given."""
        if self.unknown:
            raise InputError(
                "a simulated chamber needs all of its rates; set "
                f"{', '.join(f'model.{name}' for name in self.unknown)}."
            )
        return self.model()

    def _further_terms(self, outline: Outline) -> Model:
        conditions = self._conditions(outline.temperature, outline.pressure)
        rates = self.model().parameters
        return replace(
            NO_TERMS,
            length=outline.typical_size,
            parameters={**rates, **conditions},
            sink=self.sink,
            source=self.source,
            growth=self.growth,
            selection=self.selection,
            daughters=self.daughters,
        )

    def fitted_model(self, outline: Outline, values: dict[str, float]) -> Model:
        further = self._further_terms(outline)
        written = {x: value for x, value in values.items() if x in _FURTHER}
        further = further.with_values(written)
        own: dict[str, Any] = {x: value for x, value in values.items() if x in vars(self)}
        own |= {name: getattr(further, name) for name in _FURTHER}
        parameters = {name: values.get(name, value) for name, value in self.parameters.items()}
        return replace(self, **own, parameters=parameters).model()

    def _rates(self, outline: Outline) -> tuple[Rate, ...]:
        conditions = self._conditions(outline.temperature, outline.pressure)
        wall = Rate("wall_exponent", 0.0, 1.0, linear=True, limits=(0.0, 1.0))
        losses = [
            Rate(name, getattr(self, name) or share * outline.decay_rate, _LOSS_SPREAD, unit="1/s")
            for name, share in _LOSSES.items()
        ]
        return (
            Rate("coagulation_factor", self.coagulation_factor or 1.0, _COAGULATION_SPREAD),
            *losses,
            fractal_dimension(self.fractal_dimension or 2.5),
            Rate(
                "condensation",
                self.condensation or 0.0,
                _crossing_speed(outline),
                linear=True,
                unit="nm/h",
                may_vanish=True,
            ),
            wall.between(0.5, 0.8, self.wall_exponent or 2 / 3),
            Rate("outside_air", self.outside_air or _OUTSIDE_SHARE, _OUTSIDE_SPREAD),
            Rate("temperature", conditions["temperature"], 0.05, unit="K"),
            Rate("pressure", conditions["pressure"], 0.1, unit="kPa"),
            Rate("density", self.density, 0.5, unit="g/cm3"),
        )

    def physics(self, outline: Outline) -> Physics:
        rates = self._rates(outline)
        given = {x.name: getattr(self, x.name) for x in rates if getattr(self, x.name) is not None}
        given |= self._conditions(outline.temperature, outline.pressure)
        if not self._may_be_fractal:
            given.setdefault("fractal_dimension", 3.0)
        if self.wall_loss is not None:
            given.setdefault("wall_exponent", BARREL_WALL_EXPONENT)
        free = [name for name in _LOSSES if name not in given]
        held = [name for name in _LOSSES if name in given]

        terms = [Term(_merging, lambda x, t: x["coagulation_factor"])]
        fields = []
        if held:
            terms.append(Term(lambda x, mesh: Operator(sink=_loss(held, x, mesh))))
        if free:
            fields.append(Field("loss_wander", "time", _LOSS_WANDER))
            terms.append(
                Term(
                    lambda x, mesh: Operator(sink=_loss(free, x, mesh)),
                    lambda x, t: x["loss_wander"].exp(),
                )
            )
        if self.outside_air != 0:
            fields.append(Field("outside_shape", "size", _OUTSIDE_SHAPE))
            terms.append(_outside_air(outline))
        starts: tuple[dict[str, float], ...] = ()
        if self.condensation is None:
            fields.append(Field("growth_wander", "time", _GROWTH_WANDER))
            if outline.shift > _GROWING_FROM:
                starts = ({"condensation": outline.shift / 3},)
        terms += _growth(outline, wanders=self.condensation is None)
        return Physics(
            equation=self._further_terms(outline),
            rates=rates,
            given=given,
            terms=tuple(terms),
            fields=tuple(fields),
            starts=starts,
            slips=_SLIPS,
            has_edges=False,
        )

    def prepared(self, spectra: Spectra) -> Spectra:
        if spectra.relative or spectra.kind in ("length", "molar mass"):
            raise InputError(
                "model=chamber needs concentrations by diameter, since coagulation depends on "
                "them. State the volume of air with data.per, or use model=mill or model=tank."
            )
        if spectra.kind == "aerodynamic":
            air = self._conditions(spectra.temperature, spectra.pressure)
            notify(
                "The file has aerodynamic diameters. They are turned into those of spheres of "
                f"{self.density:g} g/cm^3 (model.density), and all results are in those."
            )
            spectra = spectra.as_mobility(self.density, air["temperature"], air["pressure"])
        return spectra if self.source else without_background(spectra)

    def doubts(self, lowest: Mapping[str, float]) -> list[str]:
        """The losses' priors follow the decay that is seen, so they cannot show a wrong unit."""
        return [
            f"{name} comes out as {lowest[name]:.2g} /s or more, far outside what chambers and "
            f"rooms have (up to {most:g}). Are the units of time, size and concentration right?"
            for name, most in _PLAUSIBLE_LOSSES.items()
            if lowest.get(name, 0.0) > most
        ]

    def objections(self, spectra: Spectra) -> list[str]:
        advice = None if self.source else filling_advice(spectra)
        return [advice] if advice else []


def _with_condensation(growth: Definition, speed: float) -> Definition:
    if callable(growth):
        further = growth
        return lambda v: further(v) + speed * _swelling(laws.sphere_diameter(v))
    return f"{_CONDENSATION} + ({growth})" if growth else _CONDENSATION


def _swelling(diameters: Tensor) -> Tensor:
    """dv/dt in nm^3/s, for a growth of 1 nm/h."""
    return math.pi / 2 * diameters**2 / _HOUR


def _crossing_speed(outline: Outline) -> float:
    """The growth in nm/h that adds a typical diameter within the record."""
    return (6 / math.pi * outline.typical_size) ** (1 / 3) * _HOUR / outline.horizon


def _merging(x: Values, mesh: Mesh) -> Operator:
    air = (x[name][..., None] for name in ("temperature", "pressure", "density"))
    kernel = laws.fuchs(mesh.diameters[:, None], mesh.diameters, *air)
    return mesh.merging(kernel, x["fractal_dimension"])


def _loss(names: list[str], x: Values, mesh: Mesh) -> Tensor:
    """The sum of these losses, in 1/s."""
    d, air = mesh.diameters, (x["temperature"], x["pressure"])
    wall_at, settling_at = (torch.full_like(d[:1], size) for size in (_WALL_AT, _SETTLING_AT))
    total = torch.zeros_like(d)
    if "dilution" in names:
        total = total + x["dilution"]
    if "wall_loss" in names:
        ratio = laws.diffusivity(d, *air) / laws.diffusivity(wall_at, *air)
        total = total + x["wall_loss"] * ratio ** x["wall_exponent"]
    if "settling" in names:
        ratio = (d / settling_at) ** 2 * laws.slip(d, *air) / laws.slip(settling_at, *air)
        total = total + x["settling"] * ratio
    return total


def _outside_air(outline: Outline) -> Term:
    """A steady source, which alone would hold the chamber at the last scan's lognormal modes.

    With that scan's own detail, the source would be a way to fit it, and every record would seem
    to level off at its end.
    """
    modes = separate_modes(outline.last)

    def source(x: Values, mesh: Mesh) -> Operator:
        logs = mesh.sizes.log()
        heights = sum(
            m.height * torch.exp(-(((logs - m.centre) / m.width) ** 2) / 2) for m in modes
        )
        density = heights / mesh.sizes ** (1 + outline.last.weight)
        level = x["outside_air"] * x["outside_shape"].exp() * density
        return Operator(source=level * _loss(list(_LOSSES), x, mesh))

    return Term(source)


def _growth(outline: Outline, *, wanders: bool) -> list[Term]:
    """Growth and shrinkage need stencils that lean opposite ways, so each is a term."""
    unit = _crossing_speed(outline)

    def towards(sign: int) -> Term:
        def pace(x: Values, times: Tensor) -> Tensor:
            speed = x["condensation"] + (unit * x["growth_wander"] if wanders else 0.0)
            # The rounded corner keeps the fit's derivatives continuous at zero.
            return (sign * speed + (speed**2 + (1e-3 * unit) ** 2).sqrt()) / 2

        def operator(x: Values, mesh: Mesh) -> Operator:
            return mesh.moving(sign * _swelling(laws.sphere_diameter(mesh.grid.sizes)))

        return Term(operator, pace)

    return [towards(1), towards(-1)]
