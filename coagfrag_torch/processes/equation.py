"""Any `Model` as a process: the user writes the equation, and names what is unknown in it."""

import math
from dataclasses import dataclass

import torch

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.errors import InputError
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.process import Physics, Process

_MOST_EVENTS = 1e6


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
