"""What mills and tanks share: a selection function that is a power of size, and its daughters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor

from coagfrag_torch.data.outline import Outline
from coagfrag_torch.errors import InputError, require_positive
from coagfrag_torch.model.breakage import unit_breakage
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.daughters import Daughters
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.process import NO_TERMS, Process
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Mesh, Operator, Values

_BREAKS, _BREAKS_SPREAD = 3.0, 3.0  # of a typical particle within the record, a priori
_LAW_SPREAD = 1.0
_LENGTH_OVER_REFERENCE = 1e6  # in volume: no feed is a hundred times coarser than its median
_NO_RATES = ("daughters", "shear_rate", "selection", "parameters")
_OF_POWER_LAW = ("size_exponent", "slowing_time", "slowing_exponent", "shear_exponent")
_FASTEST = 1e6  # over the rate at the reference size; whatever breaks faster is gone at once


@dataclass(frozen=True)
class Breaking(Process):
    """Breakage at the rate S = breakage_rate (d / reference_size)^size_exponent. None is fitted.

    Attributes:
        breakage_rate: S at the reference size, in 1/s.
        size_exponent: the power of the size in S.
        daughters: a law of fragments. The parameters of a bare name such as "austin" are fitted,
            and those of "austin(0.4, 1, 4)" are held.
        reference_size: a diameter in nm, or a length or molar mass like the data's. By default
            it is the median size of the first sample.
        density: of the particles, in g/cm^3. It only turns volumes into masses.
        selection: a formula S(v) of your own, as in `Model`, in place of the power law.
        parameters: named numbers for that formula and for `daughters`. `unknown` may name them.
    """

    breakage_rate: float | None = None
    size_exponent: float | None = None
    daughters: str = "power"
    reference_size: float | None = None
    density: float | None = None
    selection: str | float = 0.0
    parameters: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            signed = name.endswith("exponent") and is_plain_number(value) and math.isfinite(value)
            if value is not None and not signed and name not in _NO_RATES:
                may_be_zero = name not in ("reference_size", "density", "slowing_time")
                require_positive(f"model.{name}", value, or_zero=may_be_zero)
        if (
            any(argument.names & self.parameters.keys() for argument in self.law.arguments)
            and not self.selection
        ):
            raise InputError(
                "kernel.daughters names parameters, which only a kernel.selection of your own can "
                "take; give numbers, or the law's bare name to have them fitted."
            )
        self._own_breakage(Outline())
        self.law.values()

    @property
    def law(self) -> Daughters:
        return Daughters.parse(self.daughters, self.parameters)

    @property
    def particle_density(self) -> float | None:
        return self.density

    def _reference(self, outline: Outline) -> float:
        """As a volume."""
        if self.reference_size is None:
            return outline.typical_size
        return outline.volume_of(self.reference_size)

    def _own_breakage(self, outline: Outline, values: Mapping[str, float] | None = None) -> Model:
        """The user's `selection` with the law of daughters, at these `values` of any parameters."""
        if not self.selection:
            return NO_TERMS
        model = replace(
            NO_TERMS,
            length=outline.typical_size,
            parameters=self.parameters,
            selection=self.selection,
            daughters=self.daughters,
        )
        names = (*self.parameters, "selection")
        return model.with_values({x: value for x, value in (values or {}).items() if x in names})

    def _breakage_rates(self, outline: Outline, usual_exponent: float) -> list[Rate]:
        size, unit = outline.size_of(self._reference(outline)), " nm" * (outline.dimension == 3)
        rates = [
            Rate(
                "breakage_rate",
                self.breakage_rate or _BREAKS / outline.horizon,
                _BREAKS_SPREAD,
                unit="1/s",
                note=f"at a reference_size of {size:.4g}{unit}",
            ),
            Rate(
                "size_exponent",
                usual_exponent if self.size_exponent is None else self.size_exponent,
                1.0,
                linear=True,
                limits=(-1.0, 12.0),
            ),
        ]
        for value, parameter in zip(self.law.values(), self.law.law.parameters, strict=True):
            limits = (parameter.lowest, parameter.highest)
            rates.append(Rate(parameter.name, float(value), _LAW_SPREAD, limits=limits))
        return rates

    def _given(self, rates: list[Rate]) -> dict[str, float]:
        given = {x.name: getattr(self, x.name, None) for x in rates}
        if self.selection:  # the power law is switched off, and so its rates do nothing
            given |= {x.name: x.guess for x in rates if x.name in _OF_POWER_LAW}
            given["breakage_rate"] = 0.0
        if self.law.arguments or self.selection:
            names = (parameter.name for parameter in self.law.law.parameters)
            given |= dict(zip(names, map(float, self.law.values()), strict=True))
        return {name: value for name, value in given.items() if value is not None}

    def _law_values(self, outline: Outline, values: Values | dict[str, float]) -> list:
        """The laws' exponents refer to diameters. Here they refer to the data's own size."""
        return [
            values[name] * (3 / outline.dimension if name.endswith("exponent") else 1)
            for name, *_ in self.law.law.parameters
        ]

    def _breakage(self, outline: Outline, x: Values, mesh: Mesh) -> Operator:
        """At a rate of 1 for the reference size."""
        ratios = mesh.sizes / self._reference(outline)
        selection: Tensor = (ratios ** (x["size_exponent"] / outline.dimension)).clamp(max=_FASTEST)
        arguments = (value[..., 0] for value in self._law_values(outline, x))
        pieces = self.law.law.pieces(mesh.ruler, *arguments)
        return Operator(
            matrix=selection[..., None] * unit_breakage(mesh.grid, pieces, keep_dust=True)
        )

    def _as_model(self, outline: Outline, values: dict[str, float], in_time: str) -> Model:
        """The breakage, with the power law times the formula `in_time`."""
        length = _LENGTH_OVER_REFERENCE * self._reference(outline)
        if self.selection:
            own = self._own_breakage(outline, values)
            return replace(own, length=length, parameters={**values, **own.parameters})
        power = f"size_exponent / {outline.dimension}"
        arguments = ", ".join(map(repr, self._law_values(outline, values)))
        return replace(
            NO_TERMS,
            length=length,
            parameters={**values, "reference_size": outline.size_of(self._reference(outline))},
            selection=f"breakage_rate * (v / {self._reference(outline)!r})**({power}){in_time}",
            daughters=f"{self.law.name}({arguments})",
        )

    def _simulated_values(self, names: list[str]) -> dict[str, float]:
        if missing := [name for name in names if getattr(self, name) is None]:
            raise InputError(
                f"a simulated {type(self).__name__.lower()} needs its rates; set "
                f"{', '.join(f'model.{name}' for name in missing)}."
            )
        law = zip(self.law.law.parameters, self.law.values(), strict=True)
        return {x: getattr(self, x) for x in names} | {x.name: float(value) for x, value in law}


del Process.known["breaking"]  # it is only a base, and no value of model.name
