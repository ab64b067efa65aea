"""What a process is. docs/architecture.md shows how to write one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.errors import InputError
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.spline import Spline
from coagfrag_torch.processes.physics import NO_TERMS, Amplitude, Field, Physics
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Values

__all__ = ["NO_TERMS", "Amplitude", "Field", "Physics", "Process"]

_BUILT_IN = ("chamber", "equation", "mill", "tank")
_LARGEST_VOLUME = 5e14  # in nm^3: a sphere of about 100 um


class Process:
    """What happens to the particles. A subclass is a frozen dataclass of the user's settings.

    It must define `physics`. All else is derived from that.

    Attributes:
        known: all subclasses, by their names in lower case, which are the values of model.name.
        grid: the grid of f0 that it needs: "log", or "auto" for whichever suits the sensors.
        material: whether it gives an `AerosolResult` or a `PowderResult`. None leaves that to the
            data and the equation.
        advice: what to check if it does not explain the data.
        typical: values to simulate with, for rates that are not given. No fit sees them.
        plain: values of the rates that a simulation does without, unless they are given.
        sampled_by: the weighting of simulated samples, if they are fractions and not counts.
    """

    known: ClassVar[dict[str, type["Process"]]] = {}
    grid: ClassVar[str] = "log"
    material: ClassVar[Literal["aerosol", "powder"] | None] = None
    advice: ClassVar[str] = "Check the given rates, the units and any stated noise."
    typical: ClassVar[dict[str, Any]] = {}
    plain: ClassVar[dict[str, float]] = {}
    sampled_by: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        Process.known[cls.registered_name()] = cls

    @classmethod
    def registered_name(cls) -> str:
        """Its key in `known`. A user's class never takes the place of a built-in one."""
        name = cls.__name__.lower()
        is_built_in = cls.__module__.startswith("coagfrag_torch.processes.")
        return f"user.{name}" if name in _BUILT_IN and not is_built_in else name

    def physics(self, summary: DataSummary) -> Physics:
        """Its equation and its priors. `summary` is what the data show without any fit."""
        raise NotImplementedError

    def stated(
        self,
        rates: Sequence[Rate],
        fields: Sequence[Field] = (),
        held: Mapping[str, float] | None = None,
        **terms: Any,
    ) -> Physics:
        """The `Physics` of one equation. A rate is held if this process has a value for it.

        Args:
            rates: the priors of the names that the formulas use.
            fields: the random functions that they call.
            held: values of further rates that are not fitted.
            terms: arguments of `Model`. A term that is left out is absent.
        """
        settings = {rate.name: getattr(self, rate.name, None) for rate in rates}
        given = {**(held or {}), **{name: x for name, x in settings.items() if x is not None}}
        values = {rate.name: rate.guess for rate in rates} | given
        terms = {
            "length": _LARGEST_VOLUME,
            "fractal_dimension": values.pop("fractal_dimension", 3.0),
            **terms,
            "parameters": {**terms.get("parameters", {}), **values},
            "curves": {field.name: Spline() for field in fields},
        }
        return Physics(replace(NO_TERMS, **terms), tuple(rates), given, fields=tuple(fields))

    def fitted_model(self, summary: DataSummary, values: dict[str, float]) -> Model:
        """The equation with these `values` of all rates, and without any random function.

        Only a process that is written in operators must define this. The fit checks it.
        """
        physics = self.physics(summary)
        if physics.terms:
            raise InputError(
                f"{type(self).__name__} has operators among its terms, so it needs a method "
                "`fitted_model`. Or state it in formulas, with `Process.stated`."
            )
        return physics.model_with(values, {})

    @property
    def has_own_fitted_model(self) -> bool:
        return type(self).fitted_model is not Process.fitted_model

    def given(self) -> Model:
        """The equation, for a simulation: its rates must be given."""
        physics = self.physics(DataSummary())
        values = self.plain | physics.given
        model = self.fitted_model(DataSummary(), values)
        needed = Physics(model, terms=physics.terms, rates=physics.rates).used_names
        if missing := [x for x in physics.unknown if x in needed and x not in values]:
            raise InputError(
                f"a simulated {type(self).__name__.lower()} needs all of its rates; set "
                f"{', '.join(f'model.{name}' for name in missing)}."
            )
        return model

    def with_typical_rates(self) -> tuple["Process", dict[str, Any]]:
        """The process to simulate, and the `typical` values that it has been given for that."""
        missing = {name: x for name, x in self.typical.items() if getattr(self, name) is None}
        return replace(self, **missing), missing  # type: ignore[type-var]

    def for_runs(self, summaries: Sequence[DataSummary]) -> "Process":
        """With every setting fixed that would else give a rate another meaning in each run."""
        return self

    def as_calibrated(self, calibrated: "Process") -> "Process":
        """With what `for_runs` fixed in a `calibrated` process of this kind."""
        return self

    def alternatives(self) -> list["Process"]:
        """The same with other laws, to try if it misses a measured percentile."""
        return []

    def with_law_of(self, other: "Process") -> "Process":
        """With the law of one of the `alternatives`."""
        return self

    def law_remark(self) -> str:
        """What to tell the user, if this was chosen among the `alternatives`."""
        return ""

    def clock(self, summary: DataSummary, elapsed: Tensor) -> Tensor:
        """The time by which errors gather, in any unit; `elapsed` counts from the fit's start."""
        return elapsed

    def detected(self, values: Values, sizes: Tensor) -> Tensor:
        """The share of particles of these `sizes` that an instrument sees, if no formula says."""
        return torch.ones_like(sizes)

    def prepared(self, spectra: Spectra) -> Spectra:
        """The `spectra` in the kind of size that the equation means."""
        return spectra

    def emission_setting(self) -> Any:
        """When a source was on, as `Chamber.emission` says it; False if there can be none."""
        return False

    def change_setting(self) -> Any:
        """When the losses stepped, as `Chamber.changes` says it; False if they cannot."""
        return False

    @property
    def may_condense(self) -> bool:
        """Whether episodes of condensation are looked for, and handed to it in the summary."""
        return False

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
