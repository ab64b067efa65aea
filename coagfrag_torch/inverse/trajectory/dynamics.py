"""From the unknowns x to the density at every time step, with its derivatives."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from coagfrag_torch.forward.stepper import (
    ROWS_A_STEP,
    STAGES,
    Sampler,
    Stepper,
    stage_times,
    step_inverse,
    take_step,
)
from coagfrag_torch.forward.switches import even_breakpoints, time_breakpoints
from coagfrag_torch.inverse.trajectory.equation import EvaluatedTerms, RightSide, terms_of
from coagfrag_torch.inverse.trajectory.unknowns import Unknowns, jacobian_of
from coagfrag_torch.model.algebra import shifts_in_time
from coagfrag_torch.model.coagulation import times_matrix
from coagfrag_torch.processes.terms import Term

STEP_TOLERANCE = 3e-3
"""For a step's error estimate, in L1. That is of order 2, and the step itself is far better."""
_MOST_SPLITS, _MOST_PASSES, _MOST_STEPS = 4, 6, 160


@dataclass(frozen=True)
class Integration:
    """Attributes:
    rows: [batch, row, node], the record from which a `Sampler` gives any time.
    trials: [batch, stage, node], where each stage took its rate.
    inverses: each step's matrix.
    """

    x: Tensor
    equation: EvaluatedTerms
    rows: Tensor
    trials: Tensor
    inverses: list[Tensor]


def first_breakpoints(unknowns: Unknowns) -> Tensor:
    """Time steps end at every knot, and wherever a rate of the process changes fast."""
    setting, knots = unknowns.setting, unknowns.timeline.knots
    end, changes = float(knots[-1]), [t for field in setting.physics.fields for t in field.knots]
    models = setting.physics.models
    if setting.physics.terms and setting.process:  # only its own formulas tell of its operators
        guesses = setting.physics.given | {rate.name: rate.guess for rate in setting.rates}
        models = [setting.process.fitted_model(setting.summary, guesses)]
    for model in models:
        changes += time_breakpoints(model, setting.space.sizes, end, sharp=True)
    names = [rate.name for rate in setting.rates]
    if any(shifts_in_time(formula, names) for formula in setting.physics.equation.formulas):
        changes += even_breakpoints(setting.start, end).tolist()
    inner = [t for t in changes if setting.start < t < end]
    breakpoints = torch.cat([knots, knots.new_tensor(inner)]).sort().values
    return breakpoints[
        breakpoints.diff(prepend=breakpoints[:1] - end) > 1e-9 * setting.summary.horizon
    ]


class Dynamics:
    """Solves the equation on the time steps between `breakpoints`."""

    def __init__(
        self, unknowns: Unknowns, breakpoints: Tensor, terms: list[Term] | None = None
    ) -> None:
        self.unknowns, self.breakpoints, self.steps = (
            unknowns,
            breakpoints,
            breakpoints.diff().tolist(),
        )
        self.sampler = Sampler(breakpoints, unknowns.device)
        pairs = zip(breakpoints.tolist(), self.steps, strict=False)
        times = breakpoints.new_tensor(
            [t for start, step in pairs for t in stage_times(start, step)]
        )
        self.right_side = RightSide(unknowns, terms or terms_of(unknowns.setting), times)
        self.amounts = unknowns.mesh.sizes ** (1 + unknowns.setting.summary.first.weight)
        self._scale = self.amounts / self.amounts[:, None]

    def run(
        self, x: Tensor, like: Integration | None = None, equation: EvaluatedTerms | None = None
    ) -> Integration:
        """For x [batch, unknown], under its own `equation` unless another is given.

        A run `like` it lends its matrices, as a W-method allows.
        """
        equation, state = equation or self.right_side(x), self.unknowns.initial_density(x)
        rows, trials, inverses = [], [], []

        def rate(first: int, stage: int, trial: Tensor) -> Tensor:
            trials.append(trial)
            return equation.rate(first + stage, trial)

        for index, step in enumerate(self.steps):
            if like:
                inverse = like.inverses[index]
            else:
                jacobian = equation.jacobian(STAGES * index, state)
                inverse = step_inverse(jacobian[0] if len(x) == 1 else jacobian, step, self._scale)
            solve = partial(times_matrix, matrix=inverse)
            later, stages = take_step(partial(rate, STAGES * index), solve, step, state)
            rows += [state, *stages]
            inverses.append(inverse)
            state = later
        return Integration(
            x, equation, torch.stack(rows, dim=1), torch.stack(trials, dim=1), inverses
        )

    def tangents(self, run: Integration, sampling: Tensor) -> Tensor:
        """[unknown, time, node]: the derivatives of a single run, for the unknowns that move f.

        They take the same steps as the run. `sampling` [time, row] is from the `sampler`.
        """
        unknowns, densities = self.unknowns, run.trials[0]
        jacobians = run.equation.jacobians(densities)
        forcing = self.right_side.forcing(run.x, run.equation, densities)
        driving, process_noise = unknowns.driving, unknowns.at["process noise"]
        # Process noise acts in one interval only, and has no derivative before it.
        rank = len(unknowns.noise_shapes) if process_noise.stop > process_noise.start else 0
        speeds, intervals = self.right_side.walk.max(0)
        noise_forcing = speeds[:, None, None] * unknowns.noise_shapes[:rank] * densities[:, None]
        ends = (process_noise.start + rank * (intervals[::STAGES] + 1)).tolist()

        def rate(first: int, stage: int, trial: Tensor) -> Tensor:
            change = trial @ jacobians[first + stage]
            change[driving] += forcing[first + stage]
            change[len(trial) - rank :] += noise_forcing[first + stage]
            return change

        state = jacobian_of(unknowns.initial_density, run.x, slice(0, driving.stop))
        tangents = state.new_zeros(len(sampling), unknowns.moving, state.shape[1])
        by_step = zip(self.steps, run.inverses, sampling.split(ROWS_A_STEP, dim=1), strict=True)
        for index, (step, inverse, weights) in enumerate(by_step):
            state = torch.nn.functional.pad(state, (0, 0, 0, ends[index] - len(state)))
            solve = partial(times_matrix, matrix=inverse)
            later, stages = take_step(partial(rate, STAGES * index), solve, step, state)
            record = torch.stack([state, *stages]).flatten(1)
            tangents.flatten(1)[:, : state.numel()].addmm_(weights, record)
            state = later
        return tangents.transpose(0, 1)

    def step_errors(self, run: Integration) -> Tensor:
        """[step]: the estimated error of each step of a single run, relative and in L1."""
        state, *stages = run.rows[0].unflatten(0, (-1, ROWS_A_STEP)).unbind(1)
        errors = Stepper.error(stages).abs() @ self.amounts
        totals = state.abs() @ self.amounts
        totals = totals.maximum(
            torch.cat([totals[1:], totals[-1:]])
        )  # a source may start from nothing
        return (errors / totals).nan_to_num(torch.inf, torch.inf).cpu()

    def refined(
        self, run: Integration, tolerance: float = STEP_TOLERANCE
    ) -> tuple["Dynamics", Integration]:
        """With each step that errs too much split, and the same `run` on those steps."""
        dynamics = self
        for _ in range(_MOST_PASSES):
            errors = dynamics.step_errors(run)
            splits = (errors / tolerance).pow(1 / 3).ceil().clamp(1, _MOST_SPLITS).long()
            overflowed = errors.isinf().cumsum(0) > 1  # these only follow from the first of them
            splits[overflowed] = 1
            if splits.max() == 1 or splits.sum() > _MOST_STEPS + len(self.unknowns.timeline.knots):
                break
            ends = zip(
                dynamics.breakpoints[:-1], dynamics.breakpoints[1:], splits.tolist(), strict=True
            )
            parts = [torch.linspace(a, b, count + 1, dtype=a.dtype)[:-1] for a, b, count in ends]
            breakpoints = torch.cat([*parts, self.breakpoints[-1:]])
            dynamics = Dynamics(self.unknowns, breakpoints, self.right_side.terms)
            run = dynamics.run(run.x)
        return dynamics, run
