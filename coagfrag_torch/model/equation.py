"""The population balance equation, its coefficients and its units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, notify, require_choice, require_positive
from coagfrag_torch.model.coefficient import Coefficient, Definition, is_plain_number
from coagfrag_torch.model.daughters import Daughters
from coagfrag_torch.model.formula import Formula, Named, Number
from coagfrag_torch.model.spline import Spline
from coagfrag_torch.model.tabulated import TabulatedCoefficient
from coagfrag_torch.plugins import ingredient, names_function

LOSSES = ("conservative", "printed")

# Solvers work in units where L and T take the paper's values, so its parameters keep their meaning.
SCALED_LENGTH = 2.0
SCALED_HORIZON = 0.5


class _Kind(NamedTuple):
    """A coefficient's section of the config, its variables, and its unit per unit of time."""

    section: str
    variables: tuple[str, ...]
    size_power: int
    density_power: int = 0
    signed: bool = False

    @property
    def sizes(self) -> int:
        """How many sizes it is called with. One without variables is spread over one."""
        return max(1, len(self.variables))


COEFFICIENTS = {
    "coagulation": _Kind("kernel", ("v", "w"), -1, -1),
    "fragmentation": _Kind("kernel", ("v", "w"), -1),
    "drift": _Kind("model", ("v",), 1, signed=True),
    "diffusion": _Kind("model", (), 2),
    "sink": _Kind("model", ("v",), 0),
    "source": _Kind("model", ("v",), 0, 1),
    "growth": _Kind("model", ("v",), 1, signed=True),
    "selection": _Kind("kernel", ("v",), 0),
}


@dataclass(frozen=True)
class Scales:
    """The solver's units of size, time and density, expressed in the user's."""

    size: float
    time: float
    density: float

    @staticmethod
    def of(length: float, horizon: float, density: float) -> "Scales":
        return Scales(length / SCALED_LENGTH, horizon / SCALED_HORIZON, density)


class MeanTransport(NamedTuple):
    """The local terms averaged over time, as D f_vv - velocity f_v - decay f at inner nodes."""

    diffusion: float
    velocity: Tensor
    decay: Tensor


@dataclass(frozen=True)
class Model:
    """The equation of the particles: their kernels, their transport in size, and the range L.

    f_t = -b f_v - (g f)_v + D f_vv - k f + s + Q_coag(f) + Q_frag(f), for sizes v > 0.

    Any coefficient may depend on the time t. With diffusion, f(0, t) = 0.

    Attributes:
        coagulation: K(v, w), the rate at which sizes v and w merge.
        fragmentation: V(v, w), the rate at which size v + w breaks into v and w.
        drift: b(v), the paper's term. Unless it is constant it changes the number of particles.
        diffusion: D, the diffusivity in size.
        length: L; the initial density vanishes beyond it, and phi_L and psi_L are read there.
        loss: fragmentation loss integrates V(v - w, w) ("conservative") or V(v - w, v) ("printed").
        parameters: named numbers that the formulas may use.
        sink: k(v), the rate at which a particle is removed.
        source: s(v), the density that is added in unit time.
        growth: g(v), the rate at which a particle's size grows. It keeps the number.
        fractal_dimension: an effective exponent Df: d^Df adds when two particles merge, for
            v = pi d^3 / 6. Unless it is 3, the "mass", the sum of v, is not conserved.
        selection: S(v), the rate at which a particle breaks into `daughters`. It adds to V.
        daughters: the law of those fragments: "uniform(count)", "power(exponent)",
            "austin(share, fine, coarse)", "bell(spread)" or "erosion(chip)".
        curves: tables that the formulas may call by name, such as a fitted `sticking(v)`.

    Examples:
        >>> from coagfrag_torch import Model
        >>> model = Model(coagulation="k * (v + w)", fragmentation=0, parameters={"k": 2.0})
        >>> model.has("coagulation"), model.has("fragmentation")
        (True, False)
    """

    coagulation: Definition = "v + w"
    fragmentation: Definition = "v + w"
    drift: Definition = 1.0
    diffusion: Definition = 1.0
    length: float = 2.0
    loss: str = "conservative"
    parameters: Mapping[str, Number] = field(default_factory=dict)
    sink: Definition = 0.0
    source: Definition = 0.0
    growth: Definition = 0.0
    fractal_dimension: Number = 3.0
    selection: Definition = 0.0
    daughters: str = "uniform"
    curves: Mapping[str, Spline] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, kind in COEFFICIENTS.items():
            if names_function(definition := getattr(self, name)):
                object.__setattr__(self, name, ingredient(definition, f"{kind.section}.{name}"))
        require_positive("model.length", self.length)
        if is_plain_number(self.diffusion):
            require_positive("model.diffusion", self.diffusion, or_zero=True)
        require_choice("kernel.loss", self.loss, LOSSES)
        for name, value in self.parameters.items():
            if name in ("v", "w") or not _within(value, -math.inf, math.inf):
                raise InputError(
                    f"parameter {name} = {value!r}: give a finite number, under a name other "
                    "than v and w."
                )
        if not _within(self.fractal_dimension, 1, 3):
            raise InputError(f"model.fractal_dimension is {self.fractal_dimension!r}; give 1 to 3.")
        self.daughter_law.values()
        probe = self.length * torch.arange(1, 65, dtype=torch.float64) / 16
        for name, coefficient in self.coefficients.items():
            if not coefficient.is_zero:
                (coefficient.table if len(COEFFICIENTS[name].variables) == 2 else coefficient)(
                    probe
                )

    @property
    def named(self) -> Named:
        """All that its formulas may use by name."""
        return {**self.parameters, **self.curves}

    @cached_property
    def coefficients(self) -> dict[str, Coefficient]:
        return {
            name: Coefficient.define(
                f"{kind.section}.{name}",
                getattr(self, name),
                kind.variables,
                self.named,
                signed=kind.signed,
            )
            for name, kind in COEFFICIENTS.items()
        }

    @cached_property
    def daughter_law(self) -> Daughters:
        return Daughters.parse(self.daughters, self.parameters)

    @property
    def coagulation_kernel(self) -> Coefficient:
        return self.coefficients["coagulation"]

    @property
    def fragmentation_kernel(self) -> Coefficient:
        return self.coefficients["fragmentation"]

    @property
    def growth_rate(self) -> Coefficient:
        """The drift b; `coefficients["growth"]` is g."""
        return self.coefficients["drift"]

    def has(self, *names: str) -> bool:
        """Whether any of these terms is in the equation."""
        return not all(self.coefficients[name].is_zero for name in names)

    def varies_in_time(self, *names: str) -> bool:
        return any(self.coefficients[name].uses_time for name in names or COEFFICIENTS)

    @property
    def merges_spheres(self) -> bool:
        return not isinstance(self.fractal_dimension, Tensor) and self.fractal_dimension == 3

    @property
    def formulas(self) -> list[Formula]:
        functions = (coefficient.function for coefficient in self.coefficients.values())
        return [x for x in (*functions, *self.daughter_law.arguments) if isinstance(x, Formula)]

    def _derived(self, **changes: Any) -> "Model":
        """Like `replace`, without probing again what was probed when this model was built."""
        model = object.__new__(Model)
        vars(model).update({item.name: getattr(self, item.name) for item in fields(self)} | changes)
        return model

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Its terms and parameters that are tensors, by the names that `with_values` takes."""
        terms = {name: getattr(self, name) for name in (*COEFFICIENTS, "fractal_dimension")}
        return {
            name: x for name, x in {**terms, **self.parameters}.items() if isinstance(x, Tensor)
        }

    def with_terms(self, **terms: Definition) -> "Model":
        """With these in place of its own. They are checked only when they are used."""
        return self._derived(**terms)

    def without(self, name: str) -> "Model":
        return self._derived(**{name: 0.0})

    def plus(self, other: "Model") -> "Model":
        """With the terms of an `other` model added. At most one of the two may break particles."""
        changes: dict[str, Any] = {"parameters": {**other.parameters, **self.parameters}}
        for name in filter(other.has, COEFFICIENTS):
            first, second = getattr(self, name), getattr(other, name)
            if not self.has(name):
                changes[name] = second
            elif callable(first) or callable(second):
                changes[name] = self.coefficients[name].plus(other.coefficients[name])
            else:
                changes[name] = f"{first} + ({second})"
        if other.has("selection"):
            changes["daughters"] = other.daughters
        return self._derived(**changes)

    def scaled(self, scales: Scales) -> "Model":
        """The same equation for f / density as a function of v / size and t / time."""
        size, time = scales.size, scales.time
        scaled = {
            name: self.coefficients[name].rescaled(
                size, time / size**kind.size_power / scales.density**kind.density_power, time
            )
            for name, kind in COEFFICIENTS.items()
        }
        return self._derived(**scaled, length=self.length / size)

    def value_of(self, name: str) -> float:
        """A parameter or a plain setting; for a formula, table or callable, its factor 1."""
        value = self.parameters[name] if name in self.parameters else getattr(self, name)
        value = value.detach() if isinstance(value, Tensor) else value
        return float(value) if is_plain_number(value) or isinstance(value, Tensor) else 1.0

    def with_values(self, values: Mapping[str, Number]) -> "Model":
        """The model in which `value_of` gives these; tensors make it a batch of models."""
        parameters = {name: values.get(name, value) for name, value in self.parameters.items()}
        model = self._derived(parameters=parameters)
        changes: dict[str, Any] = {}
        for name in values.keys() - parameters.keys():
            old, value = getattr(self, name), values[name]
            if is_plain_number(old) or isinstance(old, Tensor):
                changes[name] = value
            elif isinstance(old, str) and isinstance(value, float):
                changes[name] = f"{value!r} * ({old})"
            elif isinstance(old, TabulatedCoefficient) and isinstance(value, float):
                changes[name] = replace(old, values=value * old.values)
            else:
                changes[name] = model.coefficients[name].rescaled(1.0, value)
        return model._derived(**changes) if changes else model

    def _mean(self, name: str, sizes: Tensor, horizon: float) -> Tensor:
        """Over time, and over any batch of models."""
        coefficient = self.coefficients[name]
        moments = mean_times(horizon).tolist() if coefficient.uses_time else [0.0]
        values = torch.stack([coefficient(sizes, t=t) for t in moments])
        return values.reshape(-1, len(sizes)).mean(0)

    def mean_diffusion(self, horizon: float = SCALED_HORIZON) -> float:
        if not self.has("diffusion"):
            return 0.0
        return float(self._mean("diffusion", torch.ones(1, dtype=torch.float64), horizon).detach())

    def mean_transport(self, sizes: Tensor, horizon: float = SCALED_HORIZON) -> MeanTransport:
        drift, growth, sink = (self._mean(x, sizes, horizon) for x in ("drift", "growth", "sink"))
        spreading = (growth[2:] - growth[:-2]) / (sizes[2:] - sizes[:-2])
        mean: Any = self._mean("diffusion", sizes.new_ones(1), horizon)[0]
        return MeanTransport(
            mean if mean.requires_grad else float(mean),
            (drift + growth)[1:-1],
            sink[1:-1] + spreading,
        )

    def peclet_number(self, horizon: float = SCALED_HORIZON) -> float:
        """max |b + g| L / D on [0, L]: how far transport dominates diffusion."""
        sizes = torch.linspace(0, self.length, 129, dtype=torch.float64)
        _, velocity, _ = self.mean_transport(sizes, horizon)
        speed, diffusion = float(velocity.detach().abs().max()), self.mean_diffusion(horizon)
        if not diffusion:
            return math.inf if speed else 0.0
        return speed * self.length / diffusion

    def diffusion_number(self, horizon: float) -> float:
        """D T / L^2: how far diffusion carries information in the time observed."""
        return self.mean_diffusion(horizon) * horizon / self.length**2

    def check_drift(self) -> None:
        if not self.has("drift"):
            return
        drift = self.growth_rate(self.length * torch.arange(1, 17, dtype=torch.float64) / 8)
        if (drift - drift[..., :1]).abs().max() > 1e-9 * drift.abs().max():
            notify(
                "model.drift varies with size, so its term -b f_v changes the number of "
                "particles. For particles that grow at this rate, use model.growth instead."
            )


def mean_times(horizon: float) -> Tensor:
    """The times over which a coefficient is averaged."""
    return horizon * (torch.arange(32, dtype=torch.float64) + 0.5) / 32


def _within(value: object, low: float, high: float) -> bool:
    if not (is_plain_number(value) or isinstance(value, Tensor)):
        return False
    values = torch.as_tensor(value, dtype=torch.float64)
    return bool((values.isfinite() & (values >= low) & (values <= high)).all())
