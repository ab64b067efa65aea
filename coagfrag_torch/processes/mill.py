"""A batch mill, or any process in which particles or chains only break."""

from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from coagfrag_torch.data.outline import Outline
from coagfrag_torch.model.equation import Model
from coagfrag_torch.processes.breaking import Breaking
from coagfrag_torch.processes.process import Amplitude, Field, Physics
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Term, Values

_USUAL_EXPONENT = 1.5

# The study `grindings` sets the sizes of these random functions.
_WANDER = Amplitude(0.2, 0.01, 1.0, 0.3)
_SLIPS = Amplitude(0.2, 0.005, 2.0, 0.2)


@dataclass(frozen=True)
class Mill(Breaking):
    """Breakage alone, at a rate that is a power of size and may slow down in time.

    S = breakage_rate (d / reference_size)^size_exponent (1 + t / slowing_time)^-slowing_exponent.

    A rate that is None is fitted. The first seven attributes are those of `Breaking`.

    Attributes:
        slowing_time: in s. Grinding slows as fines cushion the rest, and as flaws are used up.
        slowing_exponent: 0 is a mill that does not slow.
    """

    slowing_time: float | None = None
    slowing_exponent: float | None = None

    advice = "Try another law in kernel.daughters, and check the times and any given rate."
    typical: ClassVar[dict[str, Any]] = {
        "breakage_rate": 0.02,
        "size_exponent": 1.3,
        "reference_size": 5e5,
        "slowing_time": 120.0,
        "slowing_exponent": 0.5,
    }
    sampled_by = "volume"

    def physics(self, outline: Outline) -> Physics:
        slowing = 0.5 if self.slowing_exponent is None else self.slowing_exponent
        rates = [
            *self._breakage_rates(outline, _USUAL_EXPONENT),
            Rate("slowing_time", self.slowing_time or 0.1 * outline.horizon, 2.0, unit="s"),
            Rate("slowing_exponent", slowing, 0.5, linear=True),
        ]
        given = self._given(rates)
        if self.slowing_exponent == 0:
            given.setdefault("slowing_time", outline.horizon)
        wanders = "breakage_rate" not in given

        def pace(x: Values, times: Tensor) -> Tensor:
            slowed = (1 + times.clamp(min=0) / x["slowing_time"]) ** -x["slowing_exponent"]
            return x["breakage_rate"] * slowed * (x["breakage_wander"].exp() if wanders else 1.0)

        return Physics(
            equation=self._own_breakage(outline),
            rates=tuple(rates),
            given=given,
            terms=(Term(lambda x, mesh: self._breakage(outline, x, mesh), pace),),
            fields=(Field("breakage_wander", "time", _WANDER),) if wanders else (),
            slips=_SLIPS,
        )

    def clock(self, outline: Outline, elapsed: Tensor) -> Tensor:
        """Sizes fall as a power of time, so each doubling of it brings as much change."""
        return (elapsed / outline.first_step).log1p()

    def fitted_model(self, outline: Outline, values: dict[str, float]) -> Model:
        slowing = " * (1 + t / slowing_time)**-slowing_exponent"
        return self._as_model(outline, values, slowing if values["slowing_exponent"] else "")

    def given(self) -> Model:
        """The equation, for a simulation. It does not slow unless `slowing_exponent` is given."""
        names = ["breakage_rate", "size_exponent", "reference_size"]
        if self.slowing_exponent:
            names += ["slowing_time", "slowing_exponent"]
        return self.fitted_model(
            Outline(), {"slowing_exponent": 0.0} | self._simulated_values(names)
        )
