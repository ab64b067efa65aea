"""The budget of the number and of the mass, over the record and the measured sizes."""

from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, require_choice
from coagfrag_torch.inverse.results.answers import Answers, Curve, Interval
from coagfrag_torch.inverse.spaces.logarithmic import factor_band
from coagfrag_torch.inverse.trajectory.measured import Measured, either_sign, widened

QUANTITIES = ("number", "mass")
_ALWAYS = ("emitted", "condensed", "lost")
_ONE_SIGN = {"emitted": 1, "formed": 1, "from outside": 1, "other sources": 1, "lost": -1}
# What no term explains could be any of these.
_COULD_BE = ("condensed", "lost")


class MassBalance(NamedTuple):
    """In ug/m3, over the measured sizes, against the time from the origin.

    Attributes:
        airborne: what is in the air.
        lost: what the walls and the ventilation have taken since the origin.
        corrected: their sum.
    """

    airborne: Curve
    lost: Curve
    corrected: Curve


class Budget:
    """All numbers that follow from what the terms add and remove."""

    def __init__(self, answers: Answers) -> None:
        if "mass" not in answers.view.statistic_units():
            raise InputError("a budget needs concentrations and a density, as model=chamber has.")
        self.answers, self.flows = answers, answers.flows
        setting = answers.required_trajectory().setting
        self.physics, self.accounting = setting.physics, setting.accounting
        self.added = dict(self.flows.added)
        nothing = torch.zeros_like(self.flows.airborne)
        for line in _ALWAYS:
            self.added.setdefault(line, nothing)

    def _measured(self, values: Tensor, unexplained: Tensor | float = 0.0) -> Measured:
        measured = self.flows.extended.measured(values)
        return widened(measured, unexplained * torch.ones_like(measured.values))

    def _curve(self, values: Tensor, unexplained: Tensor | float = 0.0) -> Curve:
        measured = self._measured(values, unexplained)
        ends = self.accounting.ends(measured)[1:]
        lower, upper = ends.nan_to_num(0.0).clamp(min=0)
        return Curve(self.flows.times, measured.values, lower, upper)

    def mass_balance(self) -> MassBalance:
        """See `SpectraResult.mass_balance`."""
        airborne, lost = self.flows.airborne[..., 1], -self.added["lost"][..., 1]
        vanished = -self.added["unexplained"][0, :, 1]
        return MassBalance(
            self._curve(airborne),
            self._curve(lost, vanished),
            self._curve(airborne + lost, vanished),
        )

    def mass_gained(self) -> Interval:
        """The corrected mass at the end, less that at the origin and all that was emitted since.

        Merging adds none, though the sum of d^3 rises if the agglomerates are not compact.
        """
        added = {line: values[:, -1, 1] for line, values in self.added.items()}
        airborne = self.flows.airborne[..., 1]
        gained = airborne[:, -1] - airborne[:, 0] - added["lost"]
        for line in added.keys() & {"emitted", "from outside", "other sources", "coagulated"}:
            gained = gained - added[line]
        return Interval(*either_sign(self._measured(gained, -added["unexplained"][0])).tolist())

    def lines(self, quantity: str, emitted: Interval | None) -> dict[str, Interval]:
        """See `SpectraResult.budget`. What a source `emitted` is known already."""
        require_choice("the quantity of a budget", quantity, QUANTITIES)
        added = {line: x[:, -1, QUANTITIES.index(quantity)] for line, x in self.added.items()}
        noise = added.pop("unexplained")
        initial, final = (
            self.answers.statistics([t], names=[quantity])[0][quantity]
            for t in self.flows.times[[0, -1]].tolist()
        )
        lines = {"initial": initial}
        for line in sorted(added, key=lambda line: line == "lost"):
            sign = _ONE_SIGN.get(line, 1)
            measured = self._measured(sign * added[line], sign * noise[0] * (line in _COULD_BE))
            ends = either_sign(measured)
            if line in _ONE_SIGN:
                ends = torch.cat([ends[:1], factor_band(*measured).nan_to_num(0.0)]).clamp(min=0)
            lines[line] = Interval(*ends.tolist())
        lines["emitted"] = emitted or lines["emitted"]
        named = sum(_ONE_SIGN.get(line, 1) * x.value for line, x in lines.items())
        # The rounding of the quadrature stays here too, so that the lines add up exactly.
        rest = either_sign(self._measured(noise)) - noise[0] + final.value - named
        return lines | {"unexplained": Interval(*rest.tolist()), "final": final}
