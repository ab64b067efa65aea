"""An aerosol chamber: Brownian coagulation, dilution, wall loss and settling."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from coagfrag_torch.errors import InputError, require_positive
from coagfrag_torch.model.coefficient import Definition, is_plain_number
from coagfrag_torch.model.equation import Model

ROOM_TEMPERATURE, SEA_LEVEL_PRESSURE = 293.15, 101.325

RATES = {
    "coagulation_factor": (1.0, 0.7),
    "dilution": (1e-4, 3.0),
    "wall_loss": (1e-5, 3.0),
    "settling": (1e-5, 3.0),
}
"""The prior of a rate that is not given: its centre, and the spread of its logarithm. The losses
span lifetimes from minutes to days. Charge and van der Waals forces change K by a factor near 2."""

FRACTAL_DIMENSIONS = (2.0, 3.0)

TYPICAL_RATES = {
    "coagulation_factor": 1.2,
    "dilution": 4e-5,
    "wall_loss": 2e-5,
    "settling": 5e-6,
    "fractal_dimension": 2.7,
}
"""Of a small drum. The app simulates with these where no rate is given; no fit sees them."""

_AIR = "temperature, pressure"
# The exponent is 1 - 1/n for a wall layer whose eddy diffusivity grows as the n-th power of the
# distance; 0.74 is n = 3.8.
_SINK = (
    f"dilution + wall_loss * (diffusivity(d, {_AIR}) / diffusivity(100, {_AIR}))**0.74"
    f" + settling * (d / 500)**2 * slip(d, {_AIR}) / slip(500, {_AIR})"
)
_LARGEST_VOLUME = 5e14  # a sphere of about 100 um


@dataclass(frozen=True)
class Chamber:
    """Sizes are volumes in nm^3, times are in s, and numbers are per cm^3. None is unknown.

    Attributes:
        temperature: in K. By default that in the data file, or else 293.15.
        pressure: in kPa. By default that in the data file, or else 101.325.
        density: of the particles, in g/cm^3.
        coagulation_factor: multiplies Fuchs's kernel.
        dilution: the loss rate that all sizes share, in 1/s.
        wall_loss: the rate of loss by diffusion to the walls at 100 nm, in 1/s.
        settling: the rate of loss by settling at 500 nm, in 1/s.
        fractal_dimension: Df; d^Df adds when two particles merge. Spheres have 3.
        sink, source, growth: further terms, as in `Model`.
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

    def __post_init__(self) -> None:
        limits = {
            "temperature": (150, 2500, "K"),
            "pressure": (0.1, 5000, "kPa"),
            "density": (0.01, 30, "g/cm^3"),
        }
        for name, (low, high, unit) in limits.items():
            value = getattr(self, name)
            if value is not None and not (is_plain_number(value) and low <= value <= high):
                raise InputError(f"model.{name} is {value!r}; give {low} to {high}, in {unit}.")
        for name in RATES:
            if getattr(self, name) is not None:
                require_positive(f"model.{name}", getattr(self, name), or_zero=True)
        if not (is_plain_number(self.sink) or isinstance(self.sink, str)):
            raise InputError("a chamber's model.sink is added to its losses; give a formula.")
        self.model()

    @property
    def unknown(self) -> list[str]:
        """The rates that are not given. Without coagulation the fractal dimension does nothing."""
        names = [*RATES, *["fractal_dimension"] * (self.coagulation_factor != 0)]
        return [name for name in names if getattr(self, name) is None]

    def model(self, temperature: float | None = None, pressure: float | None = None) -> Model:
        """The equation, with each unknown rate at the centre of its prior.

        The arguments are a data file's conditions; those given to the chamber come first.
        """
        parameters = {
            "temperature": self.temperature or temperature or ROOM_TEMPERATURE,
            "pressure": self.pressure or pressure or SEA_LEVEL_PRESSURE,
            "density": self.density,
            **self.parameters,
        }
        for name, (centre, _) in RATES.items():
            parameters[name] = centre if getattr(self, name) is None else getattr(self, name)
        unknown = sum(FRACTAL_DIMENSIONS) / 2 if self.coagulation_factor != 0 else 3.0
        return Model(
            coagulation=f"coagulation_factor * fuchs(dv, dw, {_AIR}, density)",
            fragmentation=0.0,
            drift=0.0,
            diffusion=0.0,
            length=_LARGEST_VOLUME,
            parameters=parameters,
            sink=f"{_SINK} + ({self.sink})" if self.sink else _SINK,
            source=self.source,
            growth=self.growth,
            fractal_dimension=unknown if self.fractal_dimension is None else self.fractal_dimension,
        )

    def given(self) -> Model:
        """The equation, for a simulation: every rate must be given."""
        if self.unknown:
            raise InputError(
                "a simulated chamber needs all of its rates; set "
                f"{', '.join(f'model.{name}' for name in self.unknown)}."
            )
        return self.model()
