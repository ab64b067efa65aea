"""What mills and tanks share: a selection function that is a power of size, and its daughters."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

from coagfrag_torch.data.amounts import seconds_of, size_of
from coagfrag_torch.data.spectra import Spectra
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.errors import InputError, notify, require_positive
from coagfrag_torch.model.coefficient import is_plain_number
from coagfrag_torch.model.daughters import LAWS, Daughters
from coagfrag_torch.model.equation import Model
from coagfrag_torch.priors import Amplitude, BreakagePriors
from coagfrag_torch.processes.process import NO_TERMS, Field, Physics, Process
from coagfrag_torch.processes.rates import Rate

_BREAKS, _BREAKS_SPREAD = BreakagePriors.breaks_of_a_typical_particle
_STABLE_BELOW, _STABLE_SPREAD = BreakagePriors.stable_size
_LENGTH_OVER_REFERENCE = 1e6  # in volume: no feed is a hundred times coarser than its median
_FAR_FROM_DATA = 3.0  # a reference size that lies so many times outside the classes is questioned
SIZE_SETTINGS = ("reference_size", "stable_size", "rollover_size", "detection_limit")
TIME_SETTINGS = ("slowing_time",)
_NEVER_ZERO = ("reference_size", "reference_shear", "rollover_size", "density", "slowing_time")
_NO_RATES = ("daughters", "shear_rate", "selection", "parameters", "pivots")


class UsualLaw(str):
    """The name of a law of fragments that the user has not chosen."""

    __slots__ = ()


@dataclass(frozen=True)
class Breaking(Process):
    """Breakage at the rate S = breakage_rate (d / reference_size)^size_exponent. None is fitted.

    Attributes:
        breakage_rate: S at the reference size, in 1/s.
        size_exponent: the power of the size in S.
        daughters: a law of fragments. The parameters of a bare name such as "austin" are fitted,
            and those of "austin(0.4, 1, 4)" are held. If none is named and the usual law misses
            a measured percentile, the other laws are tried, and the most probable is taken.
        reference_size: a diameter in nm, or a length or molar mass like the data's. By default
            it is the median size of the first sample. It changes no prediction of a fitted rate.
        density: of the particles, in g/cm^3. It only turns volumes into masses.
        selection: a formula S(v) of your own, as in `Model`, in place of the power law.
        parameters: named numbers for that formula and for `daughters`. `unknown` may name them.
        stable_size: S is multiplied by 1 / (1 + (stable_size / d)^4), so that next to nothing
            breaks below this size. 0 for none.
        pivots: what the prior of the breakage rate refers to. A calibration sets these, so that
            the rate means the same in every run.
    """

    breakage_rate: float | None = None
    size_exponent: float | None = None
    daughters: str = UsualLaw("power")
    reference_size: float | None = None
    density: float | None = None
    selection: str | float = 0.0
    parameters: Mapping[str, float] = field(default_factory=dict)
    stable_size: float | None = field(default=None, kw_only=True)
    pivots: Mapping[str, float] = field(default_factory=dict, kw_only=True, repr=False)

    material = "powder"
    wander: ClassVar[Amplitude] = BreakagePriors.wander_of_a_rate
    selection_noise: ClassVar[Amplitude] = BreakagePriors.noise_of_the_selection
    plain: ClassVar[dict[str, float]] = {
        "stable_size": 0.0,
        "slowing_exponent": 0.0,
        **{x.name: x.usual for law in LAWS.values() for x in law.parameters},
    }

    def __post_init__(self) -> None:
        for names, convert in ((SIZE_SETTINGS, size_of), (TIME_SETTINGS, seconds_of)):
            for name in names:
                if isinstance(text := getattr(self, name, None), str):
                    value = math.inf if text == "inf" else convert(text, f"model.{name}")
                    object.__setattr__(self, name, value)
        for name, value in vars(self).items():
            signed = name.endswith("exponent") and is_plain_number(value) and math.isfinite(value)
            is_absent = name == "rollover_size" and value == math.inf
            if value is not None and not (signed or is_absent) and name not in _NO_RATES:
                may_be_zero = name not in _NEVER_ZERO
                require_positive(f"model.{name}", value, or_zero=may_be_zero)
        self.law.values()
        replace(NO_TERMS, selection=self.selection, parameters=self.parameters)  # checks it

    @property
    def law(self) -> Daughters:
        return Daughters.parse(self.daughters, self.parameters)

    @property
    def particle_density(self) -> float | None:
        return self.density

    def _pivot(self, summary: DataSummary) -> float:
        """As a volume."""
        return self.pivots.get("volume", summary.typical_size)

    def _reference(self, summary: DataSummary) -> float:
        """As a volume."""
        if self.reference_size is None:
            return self._pivot(summary)
        return summary.volume_of(self.reference_size)

    def _ties(self, summary: DataSummary) -> dict[str, float]:
        """For each exponent, ln of what the breakage rate refers to over its pivot."""
        ratio = self._reference(summary) / self._pivot(summary)
        return {"size_exponent": math.log(ratio) / summary.dimension}

    def prepared(self, spectra: Spectra) -> Spectra:
        """Masses count as the shares of each sample, which need no density."""
        low, high = spectra.edges[[0, -1], [0, 1]].tolist()
        size = self.reference_size
        if size is not None and not low / _FAR_FROM_DATA < size < high * _FAR_FROM_DATA:
            notify(
                f"model.reference_size is {size:g}, far from the data's {low:.3g} to {high:.3g}. "
                "A bare diameter is in nm; give its unit, as in 500um.",
                grave=True,
            )
        return spectra.as_shares() if spectra.density else spectra

    def alternatives(self) -> list[Process]:
        if not isinstance(self.daughters, UsualLaw):
            return []
        return [replace(self, daughters=name) for name in LAWS if name != self.daughters]

    def with_law_of(self, other: Process) -> "Breaking":
        assert isinstance(other, Breaking)
        return replace(self, daughters=other.daughters)

    def law_remark(self) -> str:
        return (
            "The usual law of fragments misses a measured percentile, so the other laws were "
            f"tried. The most probable is {self.daughters}, and is used. "
            "To choose one, set kernel.daughters."
        )

    def for_runs(self, summaries: Sequence[DataSummary]) -> "Breaking":
        pivots = {"volume": statistics.median(summary.typical_size for summary in summaries)}
        reference = self.reference_size or summaries[0].size_of(pivots["volume"])
        return replace(self, reference_size=reference, pivots=pivots)

    def as_calibrated(self, calibrated: Process) -> "Breaking":
        assert isinstance(calibrated, Breaking)
        reference = self.reference_size or calibrated.reference_size
        named = self.with_law_of(calibrated) if isinstance(self.daughters, UsualLaw) else self
        return replace(named, reference_size=reference, pivots=calibrated.pivots)

    def given(self) -> Model:
        """The equation, for a simulation. It has no stable size and does not slow, unless given."""
        if self.reference_size is None and not self.selection:
            raise InputError(
                f"a simulated {type(self).__name__.lower()} needs its rates; set "
                "model.breakage_rate, model.size_exponent and model.reference_size."
            )
        return super().given()

    def _breakage_rates(
        self, summary: DataSummary, exponent_prior: tuple[float, float]
    ) -> list[Rate]:
        size, unit = summary.size_of(self._reference(summary)), " nm" * (summary.dimension == 3)
        where = f"{size / 1000:.4g} um" if unit and size >= 1000 else f"{size:.4g}{unit}"
        centre, ties = self.breakage_rate, {}
        if not centre:
            centre, ties = _BREAKS / summary.horizon, self._ties(summary)
        rates = [
            Rate(
                "breakage_rate",
                centre,
                _BREAKS_SPREAD,
                unit="1/s",
                note=f"at a reference_size of {where}",
                tied=tuple((name, x) for name, x in ties.items() if x),
            ),
            Rate("size_exponent", *exponent_prior)
            if self.size_exponent is None
            else Rate(
                "size_exponent",
                self.size_exponent,
                BreakagePriors.spread_of_given_size_exponent,
                linear=True,
                limits=(-1.0, 12.0),
            ),
        ]
        finest = summary.size_of(math.exp(min(summary.first.median, summary.last.median)))
        stable = self.stable_size or finest / _STABLE_BELOW
        fades = finest / BreakagePriors.out_of_reach_from, 4
        rates.append(Rate("stable_size", stable, _STABLE_SPREAD, unit=unit.strip(), fades=fades))
        for value, parameter in zip(self.law.values(), self.law.law.parameters, strict=True):
            limits = (parameter.lowest, parameter.highest)
            rates.append(
                Rate(
                    parameter.name,
                    float(value),
                    BreakagePriors.spread_of_daughter_parameters,
                    limits=limits,
                )
            )
        return rates

    def _daughters(self, summary: DataSummary) -> tuple[str, dict[str, float]]:
        """The law as a formula, and the values of its parameters that are held.

        The laws' exponents refer to diameters. Here they refer to the data's own size.
        """
        law, texts, held = self.law, [], {}
        for index, (name, *_) in enumerate(law.law.parameters):
            text = name
            if law.arguments and law.arguments[index].names & self.parameters.keys():
                text = f"({law.arguments[index].text})"
            elif law.arguments:
                held[name] = float(law.values()[index])
            is_scaled = name.endswith("exponent") and summary.dimension != 3
            texts.append(f"3 * {text}" if is_scaled else text)
        return f"{law.name}({', '.join(texts)})", held

    def _breakage(
        self,
        summary: DataSummary,
        rates: list[Rate],
        factor: str,
        fields: Sequence[Field] = (),
        held: Mapping[str, float] | None = None,
        **more_terms: str,
    ) -> Physics:
        """The whole statement, in which the power law is multiplied by the formula `factor`.

        The errors change the rate of breaking, and never f itself. So mass is kept.
        """
        reference, size = self._reference(summary), "d" if summary.dimension == 3 else "v"
        fields = [
            *fields,
            Field("breakage_noise", "both", self.selection_noise, length=3.0, rank=6),
        ]
        selection = (
            str(self.selection)
            if self.selection
            else (
                f"breakage_rate * (v / {reference!r})**(size_exponent / {summary.dimension})"
                f" * {factor} / (1 + (stable_size / {size})**4)"
            )
        )
        errors = "breakage_noise(v, t)"
        if self.breakage_rate is None and not self.selection:
            fields.append(Field("breakage_wander", "time", self.wander))
            errors += " + breakage_wander(t)"
        daughters, of_law = self._daughters(summary)
        physics = self.stated(
            rates,
            fields,
            {**of_law, **(held or {})},
            length=_LENGTH_OVER_REFERENCE
            * (reference if self.breakage_rate else self._pivot(summary)),
            parameters={**self.parameters, "reference_size": summary.size_of(reference)},
            selection=f"({selection}) * exp({errors})",
            daughters=daughters,
            **more_terms,
        )
        return replace(physics, process_noise=None, early_speedup=BreakagePriors.early_speedup)


del Process.known["breaking"]  # it is only a base, and no value of model.name
