"""What a process is. docs/architecture.md shows how to write one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.data.outline import Outline
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.errors import InputError
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.formula_rates import formula_rates, held_rate_names
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Term, Values

NO_TERMS = Model(coagulation=0.0, fragmentation=0.0, drift=0.0, diffusion=0.0)


class Amplitude(NamedTuple):
    """The standard deviation of a random function, which the evidence chooses within limits.

    Attributes:
        unseen: its least value at times that no sample saw, since the record cannot vouch for them.
        in_doubt: its least value in a record that clearly departs from the model in other ways.
    """

    first: float
    least: float
    most: float
    unseen: float = 0.0
    in_doubt: float = 0.0


_USUAL_SLIPS = Amplitude(0.1, 0.01, 2.0, 0.1)


class Field(NamedTuple):
    """A random function that a term may read beside the rates.

    Over time it wanders about a mean of zero within the record. Over size it is smooth.
    """

    name: str
    over: Literal["time", "size"]
    amplitude: Amplitude


@dataclass(frozen=True)
class Physics:
    """A process as it applies to one record. Sizes are volumes, in the units of the data.

    Attributes:
        equation: terms that are given as formulas. `unknown` may name their parameters.
        rates: the process's own, with their priors. A given one has its value as the centre.
        given: the values of those that are held, unless `unknown` names them.
        terms: the terms that read those rates.
        fields: the random functions that the terms read.
        starts: further places from which to start the fit, each as z of some rates.
        slips: the size of the error in the equation: the standard deviation that ln f gathers
            over the length of the record.
        has_edges: whether f0 may have sharp edges, as a sieved feed does. Where the process
            smooths f, such freedom mostly magnifies noise on the way back.
    """

    equation: Model = NO_TERMS
    rates: tuple[Rate, ...] = ()
    given: dict[str, float] = field(default_factory=dict)
    terms: tuple[Term, ...] = ()
    fields: tuple[Field, ...] = ()
    starts: tuple[dict[str, float], ...] = ()
    slips: Amplitude = _USUAL_SLIPS
    has_edges: bool = True

    @property
    def unknown(self) -> list[str]:
        """The rates that are fitted unasked."""
        return [rate.name for rate in self.rates if rate.name not in self.given]

    def offered(self, outline: Outline) -> dict[str, Rate]:
        """Every rate that could be fitted, with its default prior."""
        own = {rate.name: rate for rate in self.rates}
        written = formula_rates(self.equation, outline.horizon)
        return own | {name: rate for name, rate in written.items() if name not in own}

    def releasable(self, outline: Outline) -> list[Rate]:
        """The rates to probe, should the model not explain the data."""
        offered = self.offered(outline)
        names = dict.fromkeys([*(x.name for x in self.rates), *held_rate_names(self.equation)])
        return [offered[name] for name in names if offered[name].centre or offered[name].linear]


class Process:
    """What happens to the particles. A subclass is a frozen dataclass of the user's settings.

    It must define `physics` and `fitted_model`.

    Attributes:
        known: all subclasses, by their names in lower case, which are the values of model.name.
        grid: the grid of f0 that it needs: "log", or "auto" for whichever suits the sensors.
        advice: what to check if it does not explain the data.
        typical: values to simulate with, for rates that are not given. No fit sees them.
        sampled_by: the weighting of simulated samples, if they are fractions and not counts.
    """

    known: ClassVar[dict[str, type["Process"]]] = {}
    grid: ClassVar[str] = "log"
    advice: ClassVar[str] = "Check the given rates, the units and any stated noise."
    typical: ClassVar[dict[str, Any]] = {}
    sampled_by: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        Process.known[cls.__name__.lower()] = cls

    def physics(self, outline: Outline) -> Physics:
        """Its rates and terms. `outline` is what the data show without any fit."""
        raise NotImplementedError

    def fitted_model(self, outline: Outline, values: dict[str, float]) -> Model:
        """The equation with these `values` of all rates, and without any random function."""
        raise NotImplementedError

    def given(self) -> Model:
        """The equation, for a simulation."""
        raise InputError(f"{type(self).__name__} cannot be simulated; give it a method `given`.")

    def with_typical_rates(self) -> tuple["Process", dict[str, Any]]:
        """The process to simulate, and the `typical` values that it has been given for that."""
        missing = {name: x for name, x in self.typical.items() if getattr(self, name) is None}
        return replace(self, **missing), missing  # type: ignore[type-var]

    def clock(self, outline: Outline, elapsed: Tensor) -> Tensor:
        """The time by which errors gather, in any unit; `elapsed` counts from the fit's start."""
        return elapsed

    def detected(self, values: Values, sizes: Tensor) -> Tensor:
        """The share of particles of these `sizes` that an instrument sees."""
        return torch.ones_like(sizes)

    def prepared(self, spectra: Spectra) -> Spectra:
        """The `spectra` in the kind of size that the equation means."""
        return spectra

    def objections(self, spectra: Spectra) -> list[str]:
        """What in the `spectra` this process cannot have caused, each with a remedy."""
        return []

    def doubts(self, lowest: Mapping[str, float]) -> list[str]:
        """What is implausible in the fitted rates, whose intervals begin at `lowest`."""
        return []

    @property
    def particle_density(self) -> float | None:
        """In g/cm^3, if it is known."""
        return None
