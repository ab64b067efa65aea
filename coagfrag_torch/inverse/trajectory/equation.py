"""The right-hand side at fixed times, for a batch of x: the terms, plus the process noise.

All that does not depend on f is prepared for all those times at once, on the device.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from coagfrag_torch.inverse.trajectory.setting import Setting
from coagfrag_torch.inverse.trajectory.unknowns import NUDGE, Unknowns, Values, nudged
from coagfrag_torch.model.coagulation import LogCoagulation, times_matrix
from coagfrag_torch.model.equation import COEFFICIENTS
from coagfrag_torch.processes.formula_terms import evaluated, formula_terms
from coagfrag_torch.processes.terms import Operator, Term


def terms_of(setting: Setting) -> list[Term]:
    """The process's operators, and those that its formulas stand for."""
    physics, terms = setting.physics, list(setting.physics.terms)
    process_rates = {rate.name for rate in physics.rates}
    for model in physics.models:
        # A name such as "sink" means a term of the last model, unless the process has such a rate.
        factors = COEFFICIENTS.keys() - process_rates if model is physics.models[-1] else set()
        meant = {*factors, *model.parameters, "fractal_dimension"}
        fitted = [rate.name for rate in setting.rates if rate.name in meant]
        terms += formula_terms(model, fitted, setting.summary.horizon)
    return terms


def _at_stage(table: Tensor, stage: int) -> Tensor:
    """One stage of a table [batch, stage, n, m]. Leading axes of length 1 may be absent."""
    if table.ndim > 2:
        table = table[..., min(stage, table.shape[-3] - 1), :, :]
    return table[0] if table.ndim > 2 and len(table) == 1 else table


class _InTime(Mapping[str, Tensor]):
    """Values as a `Term.pace` takes them: [batch, time]."""

    def __init__(self, values: Values) -> None:
        self.values_ = values

    def __getitem__(self, name: str) -> Tensor:
        return self.values_[name][..., 0]

    def __iter__(self) -> Iterator[str]:
        return iter(self.values_)

    def __len__(self) -> int:
        return len(self.values_)


@dataclass(frozen=True)
class EvaluatedTerms:
    """Attributes:
    operators, paces: of each term. A pace is [batch, stage, node], or has 1 in place of the nodes.
    gain, source: [batch, stage, node], the sums of all parts gain x f + source.
    matrices, mergers: for each stage, the other parts, each with its pace.
    """

    operators: list[Operator]
    paces: list[Tensor]
    gain: Tensor
    source: Tensor
    matrices: list[list[tuple[Tensor, Tensor]]]
    mergers: list[list[tuple[LogCoagulation, Tensor]]]

    def rate(self, stage: int, density: Tensor) -> Tensor:
        rate = torch.addcmul(self.source[:, stage], self.gain[:, stage], density)
        for matrix, pace in self.matrices[stage]:
            rate = rate + times_matrix(pace * density, matrix)
        for merging, pace in self.mergers[stage]:
            rate = torch.addcmul(rate, pace, merging.forward(density))
        return rate

    def jacobian(self, stage: int, density: Tensor) -> Tensor:
        jacobian = torch.diag_embed(self.gain[:, stage])
        for matrix, pace in self.matrices[stage]:
            jacobian = torch.addcmul(jacobian, pace[..., None], matrix)
        for merging, pace in self.mergers[stage]:
            jacobian = torch.addcmul(jacobian, pace[..., None], merging.jacobian(density))
        return jacobian

    def jacobians(self, densities: Tensor) -> Tensor:
        """[stage, node, node] for one x, at the `densities` [stage, node] of its stages."""
        jacobians = torch.diag_embed(self.gain)
        for operator, pace in zip(self.operators, self.paces, strict=True):
            if operator.matrix is not None:
                jacobians.addcmul_(pace[..., None], operator.matrix)
            if operator.merging is not None:
                jacobians.addcmul_(pace[..., None], operator.merging.jacobian(densities))
        return jacobians[0]


class RightSide:
    """Builds the `EvaluatedTerms` at the `times`, which are called its stages."""

    def __init__(self, unknowns: Unknowns, terms: list[Term], times: Tensor) -> None:
        self.unknowns, self.terms, device = unknowns, terms, unknowns.device
        self.times, self.walk = times.to(device), unknowns.timeline.walk(times).to(device)
        wander = unknowns.timeline.wander(times).to(device)
        self.bases = {
            name: _intervals(field.knots, times).to(device) if field.knots else wander
            for name, field in unknowns.fields.items()
        }
        self._one = self.times.new_ones(1, len(times), 1)
        self._places: dict[tuple[str, int], Tensor] = {}
        self._fixed: dict[int, Operator] = {}

    def _note(self, part: str, index: int, values: Values) -> bool:
        """Whether this part of a term reads any unknown."""
        if (part, index) not in self._places:
            places = sorted(i for name in values.read for i in self.unknowns.places_read(name))
            self._places[part, index] = torch.tensor(places).long().to(self.unknowns.device)
        return bool(len(self._places[part, index]))

    def _operator(self, index: int, x: Tensor) -> Operator:
        """One that reads no unknown is built only once."""
        if index in self._fixed:
            return self._fixed[index]
        term, values = self.terms[index], Values(self.unknowns, x, self.bases)
        if term.operator:
            operator = term.operator(values, self.unknowns.mesh)
        else:
            assert term.at_times is not None
            operator = term.at_times(values, self.unknowns.mesh, self.times)
        if not self._note("operator", index, values):
            self._fixed[index] = operator
        return operator

    def _pace(self, index: int, x: Tensor) -> Tensor:
        term, values = self.terms[index], Values(self.unknowns, x, self.bases)
        if term.pace_by_size:
            pace = term.pace_by_size(values, self.unknowns.mesh, self.times)
        else:
            pace = term.pace(_InTime(values), self.times)[..., None]
        self._note("pace", index, values)
        return (pace * self._one).expand(len(x), -1, -1)

    def noise_rates(self, x: Tensor) -> Tensor:
        """[batch, stage, node]: the equation's error, as a rate of change of ln f."""
        shapes = self.unknowns.noise_shapes
        process_noise = x[:, self.unknowns.at["process noise"]].unflatten(1, (-1, len(shapes)))
        return self.walk[: process_noise.shape[1]].T @ process_noise @ shapes

    def __call__(self, x: Tensor) -> EvaluatedTerms:
        operators = [self._operator(index, x) for index in range(len(self.terms))]
        paces = [self._pace(index, x) for index in range(len(self.terms))]
        gain = self.noise_rates(x)
        source = torch.zeros_like(gain)
        matrices: list[list[tuple[Tensor, Tensor]]] = [[] for _ in range(len(self.times))]
        mergers: list[list[tuple[LogCoagulation, Tensor]]] = [[] for _ in range(len(self.times))]
        for term, operator, pace in zip(self.terms, operators, paces, strict=True):
            if operator.sink is not None:
                gain = gain - pace * operator.sink
            if operator.source is not None:
                source = source + pace * operator.source
            matrix, merging = operator.matrix, operator.merging
            if matrix is None and merging is None:
                continue
            for stage, stage_pace in enumerate(pace.unbind(1)):
                if stage == 0 or term.at_times:
                    pick = partial(_at_stage, stage=stage)
                    matrix = None if operator.matrix is None else pick(operator.matrix)
                    merging = operator.merging and operator.merging.picked(pick)
                if matrix is not None:
                    matrices[stage].append((matrix, stage_pace))
                if merging is not None:
                    mergers[stage].append((merging, stage_pace))
        return EvaluatedTerms(operators, paces, gain, source, matrices, mergers)

    def forcing(self, x: Tensor, equation: EvaluatedTerms, densities: Tensor) -> Tensor:
        """[stage, rate or field, node]: the derivative of f' at fixed `densities`, for one x."""
        driving, everywhere = self.unknowns.driving, nudged(x)[1:]
        forcing = densities.new_zeros(driving.stop - driving.start, *densities.shape)
        for index, (operator, pace) in enumerate(
            zip(equation.operators, equation.paces, strict=True)
        ):
            if len(places := self._places["pace", index]):
                change = operator(densities, self._pace(index, everywhere[places]) - pace)
                forcing.index_add_(0, places - driving.start, change, alpha=1 / NUDGE)
            if len(places := self._places["operator", index]):
                moved = self._operator(index, everywhere[places])
                change = moved(densities.expand(len(places), -1, -1), pace) - operator(
                    densities, pace
                )
                forcing.index_add_(0, places - driving.start, change, alpha=1 / NUDGE)
        return forcing.transpose(0, 1)

    def sinks(self, x: Tensor) -> Tensor | None:
        """[batch, stage, node]: the rate at which the terms remove f; None if none does."""
        total = None
        for index in range(len(self.terms)):
            if self._operator(index, x[:1]).sink is not None:
                sink = self._pace(index, x) * self._operator(index, x).sink  # type: ignore[operator]
                total = sink if total is None else total + sink
        return None if total is None else total.expand(-1, -1, len(self.unknowns.mesh.sizes))

    def speeds(self, x: Tensor) -> Tensor:
        """[batch, stage, node]: the growth of v."""
        total = self._one.new_zeros(len(x), len(self.times), len(self.unknowns.mesh.sizes))
        for index, term in enumerate(self.terms):
            if sign := {"growth": 1, "shrinkage": -1}.get(term.kind):
                total = total + sign * self._pace(index, x)
        return total

    def formula(self, text: str, x: Tensor) -> Tensor:
        """[batch, stage, node]: one of the process's formulas."""
        formula, values = (
            self.unknowns.setting.physics.formula(text),
            Values(self.unknowns, x, self.bases),
        )
        return evaluated(formula, values, self.unknowns.mesh.sizes, self.times) * self._one


def _intervals(knots: tuple[float, ...], times: Tensor) -> Tensor:
    """[interval, time], 1 where the time lies between those knots."""
    ends = times.new_tensor(knots)[:, None]
    return ((ends[:-1] <= times) & (times < ends[1:])).double()
