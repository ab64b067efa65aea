"""A batch mill, or any process in which particles or chains only break."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.priors import MILL
from coagfrag_torch.processes.breaking import Breaking
from coagfrag_torch.processes.process import Physics
from coagfrag_torch.processes.rates import Rate

_GROUND_FAR = 2.0  # the fall of the median in ln v, from which a faster start is tried too


@dataclass(frozen=True)
class Mill(Breaking):
    """Breakage alone, at a rate that is a power of size and may slow down in time.

    S = breakage_rate (d / reference_size)^size_exponent (1 + t / slowing_time)^-slowing_exponent.

    A rate that is None is fitted. The first attributes are those of `Breaking`.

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

    def physics(self, summary: DataSummary) -> Physics:
        (records, time_spread), (slowing, spread) = MILL["slowing_time"], MILL["slowing_exponent"]
        if self.slowing_exponent is not None:
            slowing = self.slowing_exponent
        rates = [
            *self._breakage_rates(summary, MILL["size_exponent"]),
            Rate(
                "slowing_time",
                self.slowing_time or records * summary.horizon,
                time_spread,
                unit="s",
            ),
            Rate("slowing_exponent", slowing, spread, linear=True),
        ]
        held = {"slowing_time": summary.horizon} if self.slowing_exponent == 0 else {}
        slowing_law = "(1 + t / slowing_time)**-slowing_exponent"
        physics = self._breakage(summary, rates, slowing_law, held=held)
        # From too slow a start, a fit explains a fast mill by shattering, and stays there.
        starts = ({"breakage_rate": 1.0},) if -summary.shift > _GROUND_FAR else ()
        return replace(physics, scatter=MILL["scatter between samples"], starts=starts)

    def clock(self, summary: DataSummary, elapsed: Tensor) -> Tensor:
        """Sizes fall as a power of time, so each doubling of it brings as much change."""
        return (elapsed / summary.first_step).log1p()
