"""A process as it applies to one record: one equation, and the priors of what is unknown in it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from coagfrag_torch.data.modes import Mode
from coagfrag_torch.data.summary import DataSummary
from coagfrag_torch.model.algebra import simplified
from coagfrag_torch.model.equation import COEFFICIENTS, Model
from coagfrag_torch.model.formula import Formula
from coagfrag_torch.model.spline import Spline
from coagfrag_torch.priors import Amplitude, CommonPriors
from coagfrag_torch.processes.formula_rates import formula_rates, held_rate_names
from coagfrag_torch.processes.rates import Rate
from coagfrag_torch.processes.terms import Term

NO_TERMS = Model(coagulation=0.0, fragmentation=0.0, drift=0.0, diffusion=0.0)


USUAL_PROCESS_NOISE = CommonPriors.process_noise


class Field(NamedTuple):
    """A random function, which formulas call as name(t), name(v) or name(v, t).

    One over size is smooth, and part of the fitted model. One over time wanders about a mean of
    zero within the record, and counts as a random error, as does one over both.

    Attributes:
        length, rank: its correlation length in ln v, and how many shapes in size it is made of.
        modes: over size, it is the logarithm of a distribution about these, per unit of ln v.
        keeps_total: whether that distribution always holds as much as those `modes`.
        knots: over time, it is constant between these, and is then part of the fitted model.
        loose: how many of those first and last intervals have the amplitude's `unseen` size, since
            it began and ended somewhere within them.
        start: its values in those intervals at which the fit begins; by default zero.
    """

    name: str
    over: Literal["time", "size", "both"]
    amplitude: Amplitude
    length: float = 4.5
    rank: int = 7
    modes: tuple[Mode, ...] = ()
    keeps_total: bool = False
    knots: tuple[float, ...] = ()
    loose: tuple[int, int] = (1, 1)
    start: tuple[float, ...] = ()

    @property
    def is_error(self) -> bool:
        return self.over != "size" and not self.knots


class Rung(NamedTuple):
    """A plainer model than the process's usual one, which the evidence may prefer.

    Attributes:
        amplitudes: in place of those of the blocks of unknowns with these names.
        pinned: rates that it does without, each with the z at which it has no effect.
        is_precise: whether it also takes the samples to be more precise than usual.
        head_start: the logarithm of the evidence by which the usual model must beat it.
    """

    name: str
    amplitudes: tuple[tuple[str, Amplitude], ...]
    pinned: tuple[tuple[str, float], ...] = ()
    is_precise: bool = True
    head_start: float = 0.0


@dataclass(frozen=True)
class Physics:
    """Sizes are volumes, in the units of the data. `Process.stated` builds one.

    Attributes:
        equation: the `Model`. Its formulas use the rates and the fields by name.
        rates: the process's own, with their priors. A given one has its value as the centre.
        given: the values of those that are held, unless `unknown` names them.
        terms: operators that add to the equation, for what no formula can say.
        fields: its random functions.
        starts: further places from which to start the fit, each as z of some rates.
        process_noise: the size of a random loss or gain of particles: the standard deviation that
            ln f gathers over the length of the record. None for a process that keeps its mass.
        has_edges: whether f0 may have sharp edges, as a sieved feed does. Where the process
            smooths f, such freedom mostly magnifies noise on the way back.
        further: terms that the user adds. Names such as "sink" in `unknown` then mean these.
        steady: a formula for the density that is there besides the modes of f0.
        emitted: a formula for that part of the source which is reported as an emission.
        detected: a formula for the share of particles that an instrument sees.
        scatter: the spread of ln(time that a sample was treated for, over its stated time).
        early_speedup: before the record, change may have been faster. This is the spread of that
            further change, over the change that the equation has there.
        volume: of the room in m^3, if it is known.
        formed: a formula for that part of the source which is new particles, formed by a vapour.
        corners: times at which a rate jumps, and at which the random functions get a knot.
        extra_losses: from each of these times on, a formula for the loss beyond the slowest.
        scan_time: a sizer reads its largest size so much later than its smallest.
        noise_is_loss: whether the process noise counts as part of the loss rate. If not, it is
            reported as unexplained.
        ahead: after the record, the `unseen` sizes of the random errors are so many times larger.
        other_minima: z of some rates, which lead from the best fit towards another minimum.
        rungs: plainer models, which the evidence may prefer.
        sample_tails: if not 0, whole samples may be far off, as by Student's t with so many degrees
            of freedom.
        has_knots_at_corners: false if the `corners` are too many for each to get a knot.
        has_plumes: whether the sizer may draw unmixed air while a source is on. That makes the
            scans scatter, and shifts them all by about as much, as a share of what is emitted.
    """

    equation: Model = NO_TERMS
    rates: tuple[Rate, ...] = ()
    given: dict[str, float] = field(default_factory=dict)
    terms: tuple[Term, ...] = ()
    fields: tuple[Field, ...] = ()
    starts: tuple[dict[str, float], ...] = ()
    process_noise: Amplitude | None = USUAL_PROCESS_NOISE
    has_edges: bool = True
    further: Model | None = None
    steady: str = ""
    emitted: str = ""
    detected: str = ""
    scatter: Amplitude | None = None
    early_speedup: float = 0.0
    volume: float | None = None
    formed: str = ""
    corners: tuple[float, ...] = ()
    extra_losses: tuple[tuple[float, str], ...] = ()
    scan_time: float = 0.0
    noise_is_loss: bool = True
    ahead: float = 1.0
    other_minima: tuple[dict[str, float], ...] = ()
    rungs: tuple[Rung, ...] = ()
    sample_tails: float = 0.0
    has_plumes: bool = False
    has_knots_at_corners: bool = True

    @property
    def models(self) -> list[Model]:
        """The equation, and any further terms."""
        return [self.equation, self.further] if self.further else [self.equation]

    def formula(self, text: str) -> Formula:
        """One in v that may use all that the equation's own may."""
        return Formula(text, ("v",), self.equation.named)

    @cached_property
    def used_names(self) -> set[str]:
        """Of all that has any effect. What `terms` read cannot be known, so all rates count."""
        formulas = [formula for model in self.models for formula in model.formulas]
        formulas += [self.formula(text) for text in (self.steady, self.detected) if text]
        names = {name for formula in formulas for name in formula.names}
        if self.equation.has("coagulation"):
            names.add("fractal_dimension")
        return names | {rate.name for rate in self.rates if self.terms}

    @property
    def unknown(self) -> list[str]:
        """The rates that are fitted unasked."""
        names = (rate.name for rate in self.rates if rate.name in self.used_names)
        return [name for name in names if name not in self.given]

    @property
    def emission_knots(self) -> list[tuple[float, ...]]:
        """For each emission, the times at which its source may change."""
        names = self.formula(self.emitted).names if self.emitted else set()
        return list(dict.fromkeys(x.knots for x in self.fields if x.knots and x.name in names))

    @property
    def natural_stretch(self) -> int:
        """Which of the `extra_losses` is none."""
        return next((i for i, (_, text) in enumerate(self.extra_losses) if text == "0"), 0)

    def offered(self, summary: DataSummary) -> dict[str, Rate]:
        """Every rate that could be fitted, with its default prior."""
        named = {rate.name: rate for rate in self.rates if rate.name in self.used_names}
        written = formula_rates(self.models[-1], summary.horizon)
        return named | {name: rate for name, rate in written.items() if name not in named}

    def releasable(self, summary: DataSummary) -> list[Rate]:
        """The rates to probe, should the model not explain the data."""
        offered = self.offered(summary)
        names = [rate.name for rate in self.rates if rate.name in offered]
        if self.further or not self.rates:
            names += held_rate_names(self.models[-1])
        rates = [offered[name] for name in dict.fromkeys(names)]
        return [rate for rate in rates if rate.centre or rate.linear]

    def model_with(self, values: Mapping[str, float], curves: Mapping[str, Spline]) -> Model:
        """The whole equation, with these `values` of its rates and `curves` for its fields.

        A field without a curve is zero.
        """
        equation = self.equation
        if self.further is None:
            model = _with_values(equation, values, COEFFICIENTS)
            return _pruned(model, curves) if self.rates or model.curves else model
        model = _pruned(_with_values(equation, values, ()), curves)
        return model.plus(_with_values(self.further, values, COEFFICIENTS))


def _with_values(model: Model, values: Mapping[str, float], terms: Iterable[str]) -> Model:
    """With those of the `values` that are its parameters, or one of these `terms`."""
    names = {*model.parameters, *terms, "fractal_dimension"}
    return model.with_values({name: value for name, value in values.items() if name in names})


def _pruned(model: Model, curves: Mapping[str, Spline]) -> Model:
    """Without the fields that are zero, and without terms and changes in time that are."""
    absent = model.curves.keys() - curves.keys()
    zeros = absent | {name for name, value in model.parameters.items() if value == 0}
    changes: dict[str, Any] = {}
    for name, coefficient in model.coefficients.items():
        formula = coefficient.function
        if not (isinstance(formula, Formula) and isinstance(getattr(model, name), str)):
            continue
        whole, least = (simplified(formula.text, names) for names in (absent, zeros))
        varies = [Formula(x, formula.variables, model.named).uses_time for x in (whole, least)]
        changes[name] = 0.0 if least == "0" else whole if varies[0] == varies[1] else least
    return replace(model, curves=dict(curves), **changes)
