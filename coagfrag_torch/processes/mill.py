"""A batch mill, or any process in which particles or chains only break."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor

from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.priors import BreakagePriors, MillPriors
from coagfrag_torch.processes.breaking import Breaking
from coagfrag_torch.processes.physics import Rung
from coagfrag_torch.processes.process import Physics
from coagfrag_torch.processes.rates import Rate

_IN_REACH = 0.8  # of the finest median: where a stable size is tried
_GROUND_FAR = 2.0  # the fall of the median in ln v, from which a faster start is tried too


@dataclass(frozen=True)
class Mill(Breaking):
    """Breakage alone, at a rate that is a power of size and may slow down in time.

    S = breakage_rate (d / reference_size)^size_exponent (1 + t / slowing_time)^-slowing_exponent
    / (1 + (d / rollover_size)^3) / (1 + (stable_size / d)^4).

    A rate that is None is fitted.

    Attributes:
        breakage_rate: S at the reference size, in 1/s.
        size_exponent: the power of the size in S.
        daughters, reference_size, density, selection, parameters, stable_size, pivots:
            see `Breaking`.
        slowing_time: in s. Grinding slows as fines cushion the rest, and as flaws are used up.
        slowing_exponent: 0 is a mill that does not slow.
        rollover_size: above it breakage slows, as balls fail to nip the particles (Austin, Klimpel
            and Luckie, 1984). Infinite for none.

    Examples:
        >>> from coagfrag_torch import Mill, read_spectra, reconstruct
        >>> result = reconstruct(Mill(), read_spectra("example:mill"))
        >>> round(result.percentile("d50", 0).value / 1000, -2)  # the feed, in um
        500.0
    """

    slowing_time: float | None = None
    slowing_exponent: float | None = None
    rollover_size: float | None = None

    advice = "Try another law in kernel.daughters, and check the times and any given rate."
    typical: ClassVar[dict[str, Any]] = {
        "breakage_rate": 0.02,
        "size_exponent": 1.3,
        "reference_size": 5e5,
        "slowing_time": 120.0,
        "slowing_exponent": 0.5,
    }
    plain: ClassVar[dict[str, float]] = Breaking.plain | {"rollover_size": 1e30}
    sampled_by = "volume"

    def physics(self, summary: DataSummary) -> Physics:
        (records, time_spread), (slowing, spread) = (
            MillPriors.slowing_time,
            MillPriors.slowing_exponent,
        )
        if self.slowing_exponent is not None:
            slowing = self.slowing_exponent
        rates = [
            *self._breakage_rates(summary, MillPriors.size_exponent),
            Rate(
                "slowing_time",
                self.slowing_time or records * summary.horizon,
                time_spread,
                unit="s",
            ),
            Rate("slowing_exponent", slowing, spread, linear=True),
        ]
        held = {"slowing_time": summary.horizon} if self.slowing_exponent == 0 else {}
        factor = "(1 + t / slowing_time)**-slowing_exponent"
        above, rollover_spread = MillPriors.rollover_size
        if self.rollover_size != math.inf:
            size, unit = ("d", "nm") if summary.dimension == 3 else ("v", "")
            median = summary.size_of(self._pivot(summary))
            centre, fades = self.rollover_size or above * median, BreakagePriors.out_of_reach_from
            rates.append(
                Rate(
                    "rollover_size", centre, rollover_spread, unit=unit, fades=(fades * median, -3)
                )
            )
            factor += f" / (1 + ({size} / rollover_size)**3)"
        physics = self._breakage(summary, rates, factor, held=held)
        # From too slow a start, a fit explains a fast mill by shattering, and stays there.
        starts = ({"breakage_rate": 1.0},) if -summary.shift > _GROUND_FAR else ()
        # A size that has no effect on the fit has no gradient either, so each is tried in reach.
        below, stable_spread = BreakagePriors.stable_size
        steady = {"slowing_exponent": -slowing / spread}
        other_minima = (
            {"stable_size": math.log(_IN_REACH * below) / stable_spread, **steady},
            {"rollover_size": -math.log(above) / rollover_spread},
        )
        errors = (
            ("field breakage_noise", MillPriors.errors_of_a_careful_test),
            ("field breakage_wander", MillPriors.errors_of_a_careful_test),
            ("channel gains fractions", MillPriors.gains_of_a_careful_test),
            ("scatter", MillPriors.scatter_of_a_careful_test),
        )
        rungs = (
            Rung("precise samples", errors),
            Rung("precise samples, no slowing", errors, tuple(steady.items())),
        )
        scatter = MillPriors.scatter_between_samples
        return replace(
            physics, scatter=scatter, starts=starts, other_minima=other_minima, rungs=rungs
        )

    def clock(self, summary: DataSummary, elapsed: Tensor) -> Tensor:
        """Sizes fall as a power of time, so each doubling of it brings as much change."""
        return (elapsed / summary.first_step).log1p()
