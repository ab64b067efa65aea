"""A stirred tank, in which shear both merges flocs and breaks them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.errors import InputError
from coagfrag_torch.model.coefficient import Coefficient, is_plain_number
from coagfrag_torch.priors import TankPriors
from coagfrag_torch.processes.breaking import Breaking, UsualLaw
from coagfrag_torch.processes.process import Field, Physics, Process
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.readers.sources import names_table
from coagfrag_torch.readers.steps import read_steps

_USUAL_SHEAR_EXPONENT, _SHEAR_SPREAD = TankPriors.shear_exponent
_MERGERS, _MERGERS_SPREAD = TankPriors.mergers
_WIDTH, _WIDTH_SPREAD = TankPriors.detection_width

_QUICK = {"breakage_rate": 1.0, "merging": 0.8}  # flocs that keep up with each change of shear

DETECTED = "1 / (1 + exp(min(log(detection_limit / d) / detection_width, 300)))"


@dataclass(frozen=True)
class Tank(Breaking):
    """Shear coagulation with breakage. A rate that is None is fitted.

    K = merging G (d + d')^3 / (6 V), where V is the volume of all particles, and
    S = breakage_rate (d / reference_size)^size_exponent (G / G0)^shear_exponent, where G0 is the
    `reference_shear`.

    Attributes:
        breakage_rate: S at the reference size, in 1/s.
        size_exponent: the power of the size in S.
        daughters, reference_size, density, selection, parameters, stable_size, pivots:
            see `Breaking`.
        shear_rate: G in 1/s: a number, a formula in t, or the file of a table `t, G`, in which
            each G holds until the next. Times are on the clock of the data's file. If G is
            steady and unknown, leave it at 1; `merging` then holds it.
        merging: the share of collisions that stick, times the particles' volume fraction.
        shear_exponent: the power of G in S. Only a change of G can tell it.
        detection_limit: the diameter in nm at which the instrument sees half of the particles.
            0 is an instrument that misses none.
        detection_width: in ln d, of the logistic curve by which it comes to see them all.
        reference_shear: G0 in 1/s; by default the first shear rate that is not zero.

    Examples:
        >>> from coagfrag_torch import Tank
        >>> tank = Tank(shear_rate="20 + 30 * (t > 4800)")  # the stirrer is turned up after 80 min
        >>> tank.merging is None  # so it is fitted
        True
    """

    daughters: str = UsualLaw("bell")
    shear_rate: float | str = 1.0
    merging: float | None = None
    shear_exponent: float | None = None
    detection_limit: float | None = None
    detection_width: float | None = None
    reference_shear: float | None = None

    advice = "Check model.shear_rate and its times, or try another law in kernel.daughters."
    typical: ClassVar[dict[str, Any]] = {
        "breakage_rate": 1e-3,
        "size_exponent": 2.5,
        "reference_size": 6e4,
        "merging": 1e-3,
        "shear_exponent": _USUAL_SHEAR_EXPONENT,
    }
    plain: ClassVar[dict[str, float]] = Breaking.plain | {"shear_exponent": _USUAL_SHEAR_EXPONENT}
    sampled_by = "volume"
    wander = TankPriors.wander_of_a_rate

    def __post_init__(self) -> None:
        super().__post_init__()
        if names_table(self.shear_rate):
            formula, has_unit = read_steps(self.shear_rate, "G")
            object.__setattr__(self, "_table_without_unit", None if has_unit else self.shear_rate)
            object.__setattr__(self, "shear_rate", formula)
        if not (is_plain_number(self.shear_rate) or isinstance(self.shear_rate, str)):
            raise InputError("model.shear_rate must be a number in 1/s, a formula in t, or a file.")
        self._shear(0.0)(torch.ones(1, dtype=torch.float64))

    def prepared(self, spectra: Spectra) -> Spectra:
        table = getattr(self, "_table_without_unit", None)
        if table and not spectra.in_seconds:
            raise InputError(
                f"{table} gives no unit for t, and the data are not in s; head that column "
                "'t [min]' or 't [s]'."
            )
        return super().prepared(spectra)

    def _shear_formula(self, origin: float) -> str:
        """In the time since the origin, which is at `origin` on the file's clock."""
        text = str(self.shear_rate)
        return re.sub(r"\bt\b", f"(t + {origin!r})", text) if origin else text

    def _shear(self, origin: float) -> Coefficient:
        return Coefficient.define("model.shear_rate", self._shear_formula(origin), ())

    def _shear_at(self, summary: DataSummary, times: Tensor) -> Tensor:
        point = torch.ones(1, dtype=torch.float64)
        return self._shear(summary.origin)(point, t=times.cpu())[..., 0].expand(len(times))

    def _usual_shear(self, summary: DataSummary) -> tuple[float, bool]:
        """G0, and whether G changes within the record."""
        shear = self._shear_at(summary, torch.linspace(0, summary.horizon, 1000).double())
        if not shear.any():
            raise InputError("model.shear_rate is 0 throughout the record; give G in 1/s.")
        return float(shear[shear > 0][0]), bool(shear.max() > shear.min())

    def _shears(self, summary: DataSummary) -> tuple[float, float]:
        """The pivot of G, and G0."""
        pivot = self.pivots.get("shear") or self._usual_shear(summary)[0]
        return pivot, self.reference_shear or pivot

    def _ties(self, summary: DataSummary) -> dict[str, float]:
        pivot, reference = self._shears(summary)
        return super()._ties(summary) | {"shear_exponent": math.log(reference / pivot)}

    def for_runs(self, summaries: Sequence[DataSummary]) -> "Tank":
        pinned = cast(Tank, super().for_runs(summaries))
        shear = self._usual_shear(summaries[0])[0]
        return replace(
            pinned,
            reference_shear=self.reference_shear or shear,
            pivots={**pinned.pivots, "shear": shear},
        )

    def as_calibrated(self, calibrated: Process) -> "Tank":
        assert isinstance(calibrated, Tank)
        pinned = cast(Tank, super().as_calibrated(calibrated))
        return replace(pinned, reference_shear=self.reference_shear or calibrated.reference_shear)

    def physics(self, summary: DataSummary) -> Physics:
        usual, reference = self._shears(summary)
        # Other runs may have other shear rates.
        changes = self._usual_shear(summary)[1] or "shear" in self.pivots
        smallest = summary.size_of(summary.smallest)
        exponent = _USUAL_SHEAR_EXPONENT if self.shear_exponent is None else self.shear_exponent
        detection = Rate(
            "detection_limit",
            self.detection_limit or smallest,
            TankPriors.spread_of_detection_limit,
            unit="nm",
        )
        if self.detection_limit is None:  # above the median, it would hide most of the flocs
            median = max(summary.size_of(summary.typical_size), 2 * smallest)
            detection = detection.between(smallest / 10, median, smallest)
        rates = [
            Rate("merging", self.merging or _MERGERS / usual / summary.horizon, _MERGERS_SPREAD),
            *self._breakage_rates(summary, TankPriors.size_exponent),
            Rate("shear_exponent", exponent, _SHEAR_SPREAD, linear=True, limits=(0.0, 8.0)),
            detection,
            Rate("detection_width", self.detection_width or _WIDTH, _WIDTH_SPREAD),
        ]
        held = {} if changes else {"shear_exponent": _USUAL_SHEAR_EXPONENT}
        shear = f"({self._shear_formula(summary.origin)})"
        kernel, fields = f"merging * {shear} * (dv + dw)**3 / {6 * summary.volume!r}", []
        if self.merging is None:  # large flocs deflect each other, and stick far less often
            fields = [
                Field("merging_wander", "time", self.wander),
                Field("sticking", "size", TankPriors.sticking_against_size),
            ]
            kernel += " * exp(merging_wander(t)) * exp((sticking(v) + sticking(w)) / 2)"
        by_shear = f"({shear} / {reference!r})**shear_exponent"
        physics = self._breakage(summary, rates, by_shear, fields, held, coagulation=kernel)
        return replace(
            physics,
            sample_tails=TankPriors.outlying_samples,
            detected="" if self.detection_limit == 0 else DETECTED,
            other_minima=(_QUICK,),
            starts=(
                _QUICK,
                {"breakage_rate": -1.0},
                {"breakage_rate": -0.5, "detection_limit": 0.8},
            ),
        )
