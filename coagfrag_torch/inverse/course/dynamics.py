"""From the unknowns x to the density at every time step, with its derivatives.

f' = sum over terms of pace x operator(f) + slips x f. The steps are fixed during an iteration, so
all that does not depend on f is prepared for all stages at once, on the device.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from coagfrag_torch.forward.stepper import Schedule, Stepper, stage_times, step_inverse, take_step
from coagfrag_torch.inverse.course.unknowns import NUDGE, Unknowns, nudged, slopes_of
from coagfrag_torch.model.coagulation import LogCoagulation, times_matrix
from coagfrag_torch.processes.terms import Operator, Term, formula_term

STEP_TOLERANCE = 3e-3
"""For a step's error estimate, in L1. That is of order 2, and the step itself is far better."""
_MOST_SPLITS, _MOST_PASSES, _MOST_STEPS = 4, 6, 160
_STAGES = 4


class _Noting(dict[str, Tensor]):
    """Values that remember which of them were read."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Tensor:
        self.read.add(name)
        return super().__getitem__(name)


def _at_stage(table: Tensor, stage: int) -> Tensor:
    """One stage of a table [batch, stage, n, m]. Leading axes of length 1 may be absent."""
    if table.ndim > 2:
        table = table[..., min(stage, table.shape[-3] - 1), :, :]
    return table[0] if table.ndim > 2 and len(table) == 1 else table


@dataclass(frozen=True)
class Equation:
    """The equation for a batch of x, at every stage.

    Attributes:
        operators, paces: of each term. A pace is [batch, stage, 1].
        gain, source: [batch, stage, node], the sums of all parts gain x f + source.
        matrices, mergers: for each stage, the other parts, each with its pace [batch, 1].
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
            rate = torch.addcmul(rate, pace, times_matrix(density, matrix))
        for merging, pace in self.mergers[stage]:
            rate = torch.addcmul(rate, pace, merging.forward(density))
        return rate

    def jacobian(self, stage: int, density: Tensor) -> Tensor:
        matrix = torch.diag_embed(self.gain[:, stage])
        for own, pace in self.matrices[stage]:
            matrix = torch.addcmul(matrix, pace[..., None], own)
        for merging, pace in self.mergers[stage]:
            matrix = torch.addcmul(matrix, pace[..., None], merging.jacobian(density))
        return matrix

    def jacobians(self, densities: Tensor) -> Tensor:
        """[stage, node, node] for one x, at the `densities` [stage, node] of its stages."""
        matrix = torch.diag_embed(self.gain)
        for operator, pace in zip(self.operators, self.paces, strict=True):
            if operator.matrix is not None:
                matrix.addcmul_(pace[..., None], operator.matrix)
            if operator.merging is not None:
                matrix.addcmul_(pace[..., None], operator.merging.jacobian(densities))
        return matrix[0]


@dataclass(frozen=True)
class Run:
    """Attributes:
    rows: [batch, row, node], the record from which `Schedule.sampling_matrix` gives any time.
    trials: [batch, stage, node], where each stage took its rate.
    inverses: each step's matrix.
    """

    x: Tensor
    equation: Equation
    rows: Tensor
    trials: Tensor
    inverses: list[Tensor]


class Dynamics:
    """Solves the equation on the time steps between `marks`."""

    def __init__(self, unknowns: Unknowns, marks: Tensor) -> None:
        self.unknowns, self.marks, device = unknowns, marks, unknowns.device
        self.schedule = Schedule(tuple(marks.tolist()), (True,) * (len(marks) - 1))
        self.steps = marks.diff().tolist()
        pairs = zip(self.schedule.marks, self.steps, strict=False)
        times = marks.new_tensor([t for start, step in pairs for t in stage_times(start, step)])
        self.times = times.to(device)
        self.wander = unknowns.timeline.wander(times).to(device)
        self.walk = unknowns.timeline.walk(times).to(device)
        self.terms = _terms_of(unknowns)
        self.amounts = unknowns.mesh.sizes ** (1 + unknowns.setting.outline.first.weight)
        self._scale = self.amounts / self.amounts[:, None]
        self._places: dict[int, list[int]] = {}
        self._fixed: dict[int, Operator] = {}

    def _operator(self, index: int, values: dict[str, Tensor]) -> Operator:
        """One that reads no unknown is built only once."""
        if index in self._fixed:
            return self._fixed[index]
        term, noting = self.terms[index], _Noting(values)
        if term.operator:
            operator = term.operator(noting, self.unknowns.mesh)
        else:
            assert term.at_times is not None
            operator = term.at_times(noting, self.unknowns.mesh, self.times)
        self._places[index] = sorted(i for x in noting.read for i in self.unknowns.places_read(x))
        if not self._places[index]:
            self._fixed[index] = operator
        return operator

    def _paces(self, x: Tensor) -> Tensor:
        """[batch, stage, term]."""
        values, shape = self.unknowns.for_paces(x, self.wander), (len(x), len(self.times))
        paces = [term.pace(values, self.times).expand(shape) for term in self.terms]
        return torch.stack(paces, dim=-1)

    def equation(self, x: Tensor) -> Equation:
        values, stages = self.unknowns.for_operators(x), range(len(self.times))
        operators = [self._operator(index, values) for index in range(len(self.terms))]
        paces = list(self._paces(x).split(1, dim=-1))
        gain = self.unknowns.slip_rates(x, self.walk)
        source = torch.zeros_like(gain)
        matrices: list[list[tuple[Tensor, Tensor]]] = [[] for _ in stages]
        mergers: list[list[tuple[LogCoagulation, Tensor]]] = [[] for _ in stages]
        for term, operator, pace in zip(self.terms, operators, paces, strict=True):
            if operator.sink is not None:
                gain = gain - pace * operator.sink
            if operator.source is not None:
                source = source + pace * operator.source
            matrix, merging = operator.matrix, operator.merging
            for stage, own in enumerate(pace.unbind(1)):
                if stage == 0 or term.at_times:
                    pick = partial(_at_stage, stage=stage)
                    matrix = None if operator.matrix is None else pick(operator.matrix)
                    merging = operator.merging and operator.merging.picked(pick)
                if matrix is not None:
                    matrices[stage].append((matrix, own))
                if merging is not None:
                    mergers[stage].append((merging, own))
        return Equation(operators, paces, gain, source, matrices, mergers)

    def run(self, x: Tensor, like: Run | None = None) -> Run:
        """For x [batch, unknown]. A run `like` it lends its matrices, as a W-method allows."""
        equation, state = self.equation(x), self.unknowns.initial_density(x)
        rows, trials, inverses = [], [], []

        def rate(first: int, stage: int, trial: Tensor) -> Tensor:
            trials.append(trial)
            return equation.rate(first + stage, trial)

        for index, step in enumerate(self.steps):
            if like:
                inverse = like.inverses[index]
            else:
                jacobian = equation.jacobian(_STAGES * index, state)
                inverse = step_inverse(jacobian[0] if len(x) == 1 else jacobian, step, self._scale)
            solve = partial(times_matrix, matrix=inverse)
            later, stages = take_step(partial(rate, _STAGES * index), solve, step, state)
            rows += [state, *stages]
            inverses.append(inverse)
            state = later
        return Run(x, equation, torch.stack(rows, dim=1), torch.stack(trials, dim=1), inverses)

    def _forcing(self, run: Run) -> Tensor:
        """[stage, rate or field, node]: the derivative of f' at a fixed f."""
        unknowns, densities, driving = self.unknowns, run.trials[0], self.unknowns.driving
        rates = [
            operator(densities).reshape(densities.shape) for operator in run.equation.operators
        ]
        by_pace = slopes_of(self._paces, run.x, driving)
        forcing = by_pace.transpose(0, 1) @ torch.stack(rates, dim=1)
        everywhere = nudged(run.x)[1:]
        for index, pace in enumerate(run.equation.paces):
            if places := self._places[index]:
                operator = self._operator(index, unknowns.for_operators(everywhere[places]))
                change = (operator(densities.expand(len(places), -1, -1)) - rates[index]) / NUDGE
                forcing[:, [i - driving.start for i in places]] += (pace * change).transpose(0, 1)
        return forcing

    def tangents(self, run: Run, sampler: Tensor) -> Tensor:
        """[unknown, time, node]: the derivatives of a single run, for the unknowns that move f.

        They take the same steps as the run. `sampler` is a `Schedule.sampling_matrix`.
        """
        unknowns, densities = self.unknowns, run.trials[0]
        jacobians, forcing = run.equation.jacobians(densities), self._forcing(run)
        driving, slips = unknowns.driving, unknowns.at["slips"]
        # A slip acts in one interval only, and has no derivative before it.
        rank = len(unknowns.slip_shapes) if slips.stop > slips.start else 0
        speeds, intervals = self.walk.max(0)
        slipping = speeds[:, None, None] * unknowns.slip_shapes[:rank] * densities[:, None]
        ends = (slips.start + rank * (intervals[::_STAGES] + 1)).tolist()

        def rate(first: int, stage: int, trial: Tensor) -> Tensor:
            change = trial @ jacobians[first + stage]
            change[driving] += forcing[first + stage]
            change[len(trial) - rank :] += slipping[first + stage]
            return change

        state = slopes_of(unknowns.initial_density, run.x, slice(0, driving.start))
        found = state.new_zeros(len(sampler), unknowns.moving, state.shape[1])
        for index, (step, inverse) in enumerate(zip(self.steps, run.inverses, strict=True)):
            state = torch.nn.functional.pad(state, (0, 0, 0, ends[index] - len(state)))
            solve = partial(times_matrix, matrix=inverse)
            later, stages = take_step(partial(rate, _STAGES * index), solve, step, state)
            weights = sampler[:, 5 * index : 5 * index + 5]
            found.flatten(1)[:, : state.numel()].addmm_(
                weights, torch.stack([state, *stages]).flatten(1)
            )
            state = later
        return found.transpose(0, 1)

    def step_errors(self, run: Run) -> Tensor:
        """[step]: the estimated error of each step of a single run, relative and in L1."""
        rows = run.rows[0].unflatten(0, (-1, 5))
        errors = Stepper.error(list(rows[:, 1:].unbind(1))).abs() @ self.amounts
        return (errors / (rows[:, 0].abs() @ self.amounts)).nan_to_num(torch.inf, torch.inf).cpu()

    def refined(self, run: Run, tolerance: float = STEP_TOLERANCE) -> tuple["Dynamics", Run]:
        """With each step that errs too much split, and the same `run` on those steps."""
        dynamics = self
        for _ in range(_MOST_PASSES):
            errors = dynamics.step_errors(run)
            splits = (errors / tolerance).pow(1 / 3).ceil().clamp(1, _MOST_SPLITS).long()
            overflowed = errors.isinf().cumsum(0) > 1  # these only follow from the first of them
            splits[overflowed] = 1
            if splits.max() == 1 or splits.sum() > _MOST_STEPS + len(self.unknowns.timeline.knots):
                break
            ends = zip(dynamics.marks[:-1], dynamics.marks[1:], splits.tolist(), strict=True)
            parts = [torch.linspace(a, b, count + 1, dtype=a.dtype)[:-1] for a, b, count in ends]
            dynamics = Dynamics(self.unknowns, torch.cat([*parts, self.marks[-1:]]))
            run = dynamics.run(run.x)
        return dynamics, run

    def sinks(self, x: Tensor, run: Run) -> Tensor:
        """[batch, stage, node]: the rate at which the terms that have a sink in `run` remove f."""
        values, paces = self.unknowns.for_operators(x), self._paces(x)
        total = x.new_zeros(len(x), len(self.times), len(self.amounts))
        for index, operator in enumerate(run.equation.operators):
            if operator.sink is not None:
                sink = self._operator(index, values).sink
                assert sink is not None
                total += paces[..., index, None] * sink
        return total


def _terms_of(unknowns: Unknowns) -> list[Term]:
    """The process's own terms, and one more for whatever it gives as formulas."""
    physics = unknowns.setting.physics
    equation = physics.equation
    own = {rate.name for rate in physics.rates}
    offered = physics.offered(unknowns.setting.outline)
    used = {name for formula in equation.formulas for name in formula.names}
    fitted = [
        rate.name
        for rate in unknowns.setting.rates
        if rate.name in offered and (rate.name in used or rate.name not in own)
    ]
    if fitted or equation.has(*equation.coefficients) or not physics.terms:
        return [*physics.terms, formula_term(equation, fitted)]
    return list(physics.terms)
