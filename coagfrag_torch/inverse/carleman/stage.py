"""The Carleman-Picard stage: set up on one realization, then applied to batches."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.errors import collected_notices, notify
from coagfrag_torch.forward.grid_choice import report_lost_mass
from coagfrag_torch.inverse.batch import SHORTCUT_FROM, Batch
from coagfrag_torch.inverse.carleman.contraction import spectral_radius
from coagfrag_torch.inverse.carleman.minimizers import ReusedMinimizer
from coagfrag_torch.inverse.carleman.normal_equations import NormalMinimizer
from coagfrag_torch.inverse.carleman.picard import (
    FixedPoints,
    PicardMap,
    Step,
    iterate,
    relative_change,
    traced,
)
from coagfrag_torch.inverse.carleman.shortcut import Shortcut
from coagfrag_torch.inverse.carleman.trials import (
    MOST_REACH,
    forward_misfits,
    is_dense,
    may_linearise,
    run_trials,
    spills,
    useful_share,
)
from coagfrag_torch.inverse.carleman.tuning import Choice, choose_order
from coagfrag_torch.inverse.carleman.window import Window
from coagfrag_torch.inverse.inference.history import History, Listener
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.stencils import interpolate

ITERATED_TOGETHER = {"cpu": 64}
_AUDITED_EVERY = 256  # realizations, by their numbers, so that no device or chunk changes which
_ARNOLDI_STEPS = 10
_TRACED = 16  # draws whose every iteration is kept
_POOR_MISFIT = 0.08  # twice what a sound estimate leaves of the smoothed data, at 20 % noise
_MOST_LINEARISED_STEPS = 60


def _observer(history: History, step: PicardMap, data: Tensor) -> Callable[[Tensor, Step], None]:
    def observe(state: Tensor, taken: Step) -> None:
        functional, at_start = step.functional, step.minimizer.at_start
        modes = taken.state[0, :, : step.nodes]
        change = modes - state[0, :, : step.nodes]
        terms = functional.terms(modes, step.inner(taken.source[0]), data[0])
        values = {
            "consecutive_carleman": functional.carleman_norm(change),
            "J": torch.stack(list(terms.values())).sum(),
            **{f"J_{name}": value for name, value in terms.items()},
            "gradient": step.gradient(taken, data)[0],
        }
        history.add(step.initial_density(modes[None])[0], at_start @ change, values)

    return observe


class CarlemanStage:
    """Attributes:
    solver, choices: with "auto" resolved, and how that was done.
    history, misfit: of the anchor. The second is that of its f0, run forward, if that was done.
    """

    def __init__(
        self,
        problem: ScaledProblem,
        solver: Solver,
        device: torch.device,
        listener: Listener | None = None,
    ) -> None:
        self.problem, self.device, self._asked = problem, device, solver
        self.choices: dict[str, Choice] = {}
        self.misfit: float | None = None
        self._shortcut_holds: bool | None = None  # until its first audit
        window = Window(
            problem, useful_share(problem) if solver.window == "auto" else float(solver.window)
        )
        solver = replace(solver, basis=replace(solver.basis, order=self._order(window, solver)))
        trial = run_trials(window, solver)
        self.window, self.solver = trial.window, trial.solver
        if trial.choice:
            self.choices["epsilon"] = trial.choice
        self._check_grid()
        settings = self.solver
        if settings.linearise is True:  # its steps converge by themselves, and from near the answer
            settings = replace(
                settings,
                acceleration=False,
                bound=None,
                max_iterations=min(settings.max_iterations, _MOST_LINEARISED_STEPS),
            )
        self.step = step = self.window.step(settings, trial.reach, device, trial.step)
        self.projection = self.window.projection(settings).to(device)
        self.data = self.window.first_modes(self.projection)
        if trial.state is not None and trial.sizes is not None:
            self.guess = interpolate(trial.sizes, trial.state, step.grid.sizes).to(device)
        else:
            self.guess = self._initial_guess().to(device)
        self.history = History("carleman", step.grid.sizes[: step.nodes], problem.scales, listener)
        self.first = iterate(step, self.data, self.guess, _observer(self.history, step, self.data))
        if self.first.status[0] == Status.CONVERGED:
            if settings.linearise is True:
                self.guess = self.first.state
            if trial.misfit or trial.choice or not solver.refine:
                self.misfit = trial.misfit or self._forward_misfit()
            self._check_first(self.misfit or 0.0)

    def _order(self, window: Window, solver: Solver) -> int:
        if solver.basis.order == "auto":
            series = window.cut(self.problem.first)[0]
            choice = choose_order(solver.basis.name, window.times, series, window.highest)
            self.choices["order"] = choice
            return int(choice.chosen)
        if int(solver.basis.order) > window.highest and window.share == 1 and window.highest < 30:
            notify(
                f"There are too few samples for N = {solver.basis.order}, since each mode needs "
                f"three; N is lowered to {window.highest}."
            )
        return min(int(solver.basis.order), window.highest)

    def _check_grid(self) -> None:
        peclet = self.window.model.peclet_number()
        if peclet > self.solver.nodes - 1:
            notify(
                "Drift outruns the Carleman grid, which is too coarse for it: |b| L / D = "
                f"{peclet:.3g} on "
                f"{self.solver.nodes - 1} cells. Set solver.nodes={math.ceil(peclet) + 1} or more."
            )

    def _forward_misfit(self) -> float:
        """Of the anchor's f0. Steps that have settled do not vouch for it."""
        with collected_notices(repeat=False):
            density = self.step.initial_density(self.first.state).cpu().clamp(min=0)
            return float(
                forward_misfits(self.window, density, torch.ones(1, dtype=torch.bool)).sqrt()
            )

    def findings(self) -> Batch:
        """The anchor's "misfit", and the "contraction" of plain Picard at its last state."""
        step, found = self.step, {}
        if not isinstance(step.minimizer, ReusedMinimizer):
            step = step.with_minimizer(NormalMinimizer(step.minimizer.system, step.basis))
        found["contraction"] = spectral_radius(step, self.first.state, _ARNOLDI_STEPS)[0].cpu()
        if self.misfit is not None:
            found["misfit"] = torch.tensor(self.misfit, dtype=torch.float64)
        return found

    def batch_history(self) -> Batch:
        """f0 [iteration, draw, node] of the first draws, in the user's units and before f0 >= 0."""
        count, problem = min(self.problem.count, _TRACED), self.problem
        if count < 2 or self.solver.linearise is True or problem.unrelated:
            return {}
        densities = traced(self.step, self._first_data(count), self.guess, len(self.history.rows))
        return {"batch_density": problem.scales.density * densities.cpu()}

    def _check_first(self, misfit: float) -> None:
        step = self.step
        if step.grid.reach >= MOST_REACH and spills(step, self.first.state):
            report_lost_mass(step.model, step.grid.reach)
        if misfit > _POOR_MISFIT and not self.solver.refine:
            notify(
                f"The Carleman estimate misses the data by {misfit:.0%} when it is run forward. "
                "Distrust it: check the rates and their units, and use solver=refined.",
                grave=True,
            )
        elif self.solver.linearise is True and not self.solver.refine:
            notify(
                "The population is dense, so linearised (Newton) steps were taken in place of "
                "Picard's. Mergers erase the detail of f0 before the series see it, and the "
                "estimate may blur neighbouring peaks into one, with an error of 0.2 or more. "
                "solver=refined does far better there, and gives a band."
            )

    def _initial_guess(self) -> Tensor:
        scales, basis, sizes = self.window.scales, self.step.basis, self.step.grid.sizes
        guess = Coefficient.define(
            "solver.initial_guess", self.solver.initial_guess, ("v", "t"), signed=True
        )
        times, analysis = basis.quadrature(2 * len(basis))
        values = guess(scales.size * sizes[: self.step.nodes], scales.time * times[:, None])
        return (analysis @ values)[None] / scales.density

    @cached_property
    def shortcut(self) -> Shortcut | None:
        solver = self.solver
        pays = (
            self.problem.count >= SHORTCUT_FROM
            and not self.problem.unrelated
            and isinstance(self.step.minimizer, ReusedMinimizer)
            and solver.acceleration
            and solver.stop == "tolerance"
            and not solver.check_every_step
            and not self.step.model.varies_in_time("coagulation")
            and self.first.status[0] == Status.CONVERGED
        )
        if not pays:
            return None
        return Shortcut(self.step, self.first.state, self.data, self._first_data(SHORTCUT_FROM))

    def _first_data(self, count: int) -> Tensor:
        series = self.window.cut(self.problem.series(0, count, self.device))
        return self.projection(series, torch.arange(count, device=self.device))

    def _audit(self, fixed: FixedPoints, data: Tensor, numbers: Tensor) -> None:
        """One true Picard step on some of the shortcut's answers. If it objects, none is kept."""
        reached = fixed.iterations > 0
        rows = (reached & (numbers % _AUDITED_EVERY == 0)).nonzero()[:, 0]
        if not len(rows) and self._shortcut_holds is None:
            rows = reached.nonzero()[:1, 0]
        if not len(rows):
            return
        taken = self.step(fixed.state[rows], data[rows])
        fixed.gradient[rows] = gradient = self.step.gradient(taken, data[rows])
        moved = relative_change(taken.state, fixed.state[rows]) / self.solver.tolerance
        is_sound = (moved <= 30) & (gradient <= self.solver.gradient_tolerance)
        self._shortcut_holds = bool(is_sound.all())
        fixed.iterations.mul_(int(self._shortcut_holds))

    def fixed_points(self, data: Tensor, numbers: Tensor) -> FixedPoints:
        step, shortcut = self.step, None if self._shortcut_holds is False else self.shortcut
        if shortcut is None:
            state = data.new_zeros(len(data), *self.first.state.shape[1:])
            steps = torch.zeros_like(numbers)
        else:
            state, steps = shortcut(data)
            steps *= step.admissible_norm(state) <= step.bounds(data)
        fixed = FixedPoints(state, torch.zeros_like(steps), steps, torch.nan * state[:, 0, 0])
        self._audit(fixed, data, numbers)
        together = (
            4
            if self.solver.linearise is True
            else ITERATED_TOGETHER.get(data.device.type, len(data))
        )
        for rows in (steps == 0).nonzero()[:, 0].split(together):
            if len(rows):
                for name, values in vars(iterate(step, data[rows], self.guess)).items():
                    getattr(fixed, name)[rows] = values
        return fixed

    def solve(self, series: Tensor, numbers: Tensor) -> Batch:
        """Estimates for the realizations with these `numbers`."""
        numbers = numbers.to(self.device)
        if len(numbers) == 1 and numbers == self.problem.anchor:
            return self.estimates(self.first)
        data = self.projection(self.window.cut(series), numbers)
        return self.estimates(self.fixed_points(data, numbers))

    def estimates(self, fixed: FixedPoints) -> Batch:
        """f0 of each fixed point, zero where the iteration failed, and the sum of their modes.

        Unrelated rows have no such sum. They tell whether the anchor's set-up has "suited" them.
        """
        good = fixed.status == Status.CONVERGED
        modes = torch.where(good[:, None, None], fixed.state[..., : self.solver.nodes], 0.0)
        estimates = {
            "density": self.step.initial_density(modes),
            "status": fixed.status,
            "iterations": fixed.iterations,
            "gradient": fixed.gradient,
        }
        if not self.problem.unrelated:
            return estimates | {"mode_sum": modes.sum(0, keepdim=True)}
        outgrown = spills(self.step, fixed.state) & (self.step.grid.reach < MOST_REACH)
        if may_linearise(self.step.model, self._asked) and self.solver.linearise is not True:
            outgrown |= is_dense(self.step, fixed.state)
        return estimates | {"suited": good & ~outgrown}
