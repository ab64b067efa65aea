"""Any `Model` as a process: the user writes the equation, and names what is unknown in it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.model.algebra import compared_with, softened
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.formula import Formula
from coagfrag_torch.processes.process import Physics, Process

_MOST_EVENTS = 1e6
_RAMP = 0.06  # of the record, which is two of the time steps that such a fit takes


@dataclass(frozen=True)
class Equation(Process):
    """Attributes: the `model`, whose values are the first guesses of any unknown rates."""

    model: Model

    grid = "auto"
    advice = "Check the kernels, drift, diffusion, units and any stated noise."

    def physics(self, summary: DataSummary) -> Physics:
        return Physics(self.model)

    def given(self) -> Model:
        return self.model

    def for_fitting(self, unknown: Sequence[str], horizon: float) -> "Equation":
        """A sharp switch has no derivative in its place. One in time becomes a short ramp."""
        changes: dict[str, Any] = {}
        for name, coefficient in self.model.coefficients.items():
            if not isinstance(formula := coefficient.function, Formula):
                continue
            if formula.uses_time and compared_with(formula, unknown, "t"):
                changes[name] = softened(formula, unknown, _RAMP * horizon)
                notify(
                    f"The time of a switch in {coefficient.name} is unknown, so the fit takes the "
                    f"switch for a ramp over {_RAMP * horizon:.3g} about that time."
                )
            elif cuts := sorted(compared_with(formula, unknown, formula.size_names)):
                notify(
                    f"{cuts[0]} sets the size at which {coefficient.name} switches. If that is a "
                    "jump, the fit cannot move it, whatever the data say; smooth the switch, as in "
                    f"(1 + tanh((v - {cuts[0]}) / width)) / 2.",
                    grave=True,
                )
        return Equation(replace(self.model, **changes)) if changes else self

    def prepared(self, spectra: Spectra) -> Spectra:
        """Rates in the wrong units would otherwise end, slowly, in an overflow."""
        middle = spectra.volumes(spectra.diameters)[len(spectra.diameters) // 2, None]
        number = 0.0 if spectra.relative else float(spectra.number.max())
        rates = {
            "fragmentation": self.model.fragmentation_kernel(middle, middle) * middle,
            "selection": self.model.coefficients["selection"](middle),
            "coagulation": self.model.coagulation_kernel(middle, middle) * number,
        }
        for name, rate in rates.items():
            events = float(torch.as_tensor(rate).max() * (spectra.times[-1] - spectra.zero))
            if events > _MOST_EVENTS or math.isnan(events):
                raise InputError(
                    f"kernel.{name} gives each particle about {events:.0e} events in the time "
                    "observed. For an aerosol use model=chamber, and for breakage model=mill or "
                    "model=tank; or give rates for volumes in nm^3, times in s and numbers "
                    "per cm^3."
                )
        return spectra


def as_process(model: Model | Process) -> Process:
    """A plain `model` is the process `Equation`."""
    return Equation(model) if isinstance(model, Model) else model
