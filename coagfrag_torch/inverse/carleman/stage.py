"""The Carleman-Picard stage: set up on the first realization, then applied to batches."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.errors import collected_notices, notify
from coagfrag_torch.forward.discretisation import (
    OUTER_MASS_TOLERANCE,
    REACHES,
    outer_mass,
    report_lost_mass,
)
from coagfrag_torch.forward.solver import evolve
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.data_projection import DataProjection, supported_order
from coagfrag_torch.inverse.carleman.linearised import LinearisedMap
from coagfrag_torch.inverse.carleman.minimizers import ReusedMinimizer
from coagfrag_torch.inverse.carleman.picard import FixedPoints, PicardMap, iterate, relative_change
from coagfrag_torch.inverse.carleman.tuning import Choice, choose_epsilon, choose_order
from coagfrag_torch.inverse.ensemble.batch import Batch
from coagfrag_torch.inverse.history import CarlemanHistory
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.equation import SCALED_HORIZON, SCALED_LENGTH

LINEARISED_FROM = 128
"""From this many realizations on, linearising about the first one pays for itself."""

_MOST_CELL_PECLET = 1.0
_DENSE_MERGES, _DENSE_MISFIT = 4.0, 0.06


class CarlemanStage:
    """Attributes: `solver` with "auto" resolved, the `choices` made, and the first `history`."""

    def __init__(
        self, problem: ScaledProblem, solver: Solver, device: torch.device, together: int
    ) -> None:
        self.problem, self.device, self.together = problem, device, together
        self.choices: dict[str, Choice] = {}
        first = problem.series(0, 1)
        self.basis = Basis(solver.basis.name, self._order(solver, first))
        self.solver = replace(solver, basis=replace(solver.basis, order=self.basis.order))
        self.sizes = torch.linspace(0, SCALED_LENGTH, solver.nodes, dtype=torch.float64)
        self._check_grid()
        times = problem.observations.times
        self.projection = DataProjection(self.basis, times, problem.present, problem.channels)
        self.projection.to(device)
        self.guess = self._initial_guess().to(device)
        self.data = self.projection(first.to(device))
        if solver.epsilon == "auto":
            self.choices["epsilon"] = choose_epsilon(self._misfit_at)
            self.solver = replace(self.solver, epsilon=self.choices["epsilon"].chosen)
        self._solve_first()
        if not solver.refine and self.first.status[0] == Status.CONVERGED:
            self._check_if_dense()

    def _order(self, solver: Solver, first: Tensor) -> int:
        times, channels = self.problem.observations.times, self.problem.channels
        highest = supported_order(times, self.problem.present[:, channels])
        if solver.basis.order == "auto":
            self.choices["order"] = choose_order(
                solver.basis.name, times, first[0, channels], highest
            )
            return int(self.choices["order"].chosen)
        if int(solver.basis.order) > highest:
            notify(
                f"There are too few samples for N = {solver.basis.order}, which takes three a "
                f"mode; N is lowered to {highest}."
            )
        return min(int(solver.basis.order), highest)

    def _check_grid(self) -> None:
        peclet, cells = self.problem.model.peclet_number(), self.solver.nodes - 1
        if peclet > _MOST_CELL_PECLET * cells:
            notify(
                f"Drift outruns the Carleman grid: |b| L / D = {peclet:.3g} on {cells} cells. "
                f"Set solver.nodes={math.ceil(peclet / _MOST_CELL_PECLET) + 1} or more."
            )

    def _initial_guess(self) -> Tensor:
        scales = self.problem.scales
        guess = Coefficient.define(
            "solver.initial_guess", self.solver.initial_guess, ("v", "t"), signed=True
        )
        times, analysis = self.basis.quadrature(2 * len(self.basis))
        values = guess(scales.size * self.sizes, scales.time * times[:, None])
        return (analysis @ values)[None] / scales.density

    def picard_map(self, solver: Solver, reach: float, like: PicardMap | None = None) -> PicardMap:
        """The step for other settings; `like` lends its minimizer, if J is the same."""
        problem = self.problem
        minimizer = like.minimizer if like else None
        return PicardMap(
            problem.model, solver, self.basis, problem.channels, reach, self.device, minimizer
        )

    def _misfit_at(self, epsilon: float) -> float:
        step = self.picard_map(
            replace(self.solver, epsilon=epsilon, minimizer="banded"), REACHES[1]
        )
        found = iterate(step, self.data, self.guess)
        if found.status[0] != Status.CONVERGED:
            return math.inf
        return self.misfit(self.density(step, found.state))

    def misfit(self, density: Tensor) -> float:
        """How far the forward model, started from `density` [1, node], is from the first data.

        It is taken on the modes, which average the noise away, and relative to each channel.
        """
        if not density.max() > 0:
            return 1.0
        with collected_notices(repeat=False):
            times = self.problem.observations.times
            series = evolve(self.problem.model, density, times, refinement=1).series
        gap = self.projection(series.to(self.device)) - self.data
        return float((gap.norm(dim=1) / self.data.norm(dim=1)).square().mean().sqrt())

    def density(self, step: PicardMap, state: Tensor) -> Tensor:
        """f0 [batch, node] of states."""
        density = step.minimizer.at_start @ state[..., : step.nodes]
        return step.minimizer.nonnegative(density) if self.solver.nonnegative else density

    def _solve_first(self) -> None:
        """Solve the first realization, with R doubled until its tail holds all the mass."""
        step = None
        for reach in REACHES:
            self.step = step = self.picard_map(self.solver, reach, step)
            self.history = CarlemanHistory(step, self.data)
            self.first = iterate(step, self.data, self.guess, self.history)
            late = step.collision.synthesis[len(step.collision.synthesis) // 2 :]
            share = outer_mass(step.grid, late @ self.first.state[0])
            if share <= OUTER_MASS_TOLERANCE:
                return
        if self.first.status[0] == Status.CONVERGED:
            report_lost_mass(self.problem.model, self.step.grid.reach, share)

    def _check_if_dense(self) -> None:
        """Fast coagulation lets a second fixed point come close, and pull the true one aside."""
        collision = self.step.collision
        rates = (collision.synthesis @ self.first.state[0]) @ collision.collision.coagulation.loss
        merges = SCALED_HORIZON * float(rates[:, : self.solver.nodes].mean())
        if merges > _DENSE_MERGES:
            misfit = self.misfit(self.density(self.step, self.first.state))
            if misfit > _DENSE_MISFIT:
                notify(
                    f"The population is dense (about {merges:.0f} mergers a particle), and the "
                    f"Carleman estimate misses the data by {misfit:.0%} when run forward. "
                    "Distrust it, and use solver=refined."
                )

    @cached_property
    def linearised(self) -> LinearisedMap | None:
        solver = self.solver
        pays = (
            self.problem.count >= LINEARISED_FROM
            and isinstance(self.step.minimizer, ReusedMinimizer)
            and solver.acceleration
            and solver.stop == "tolerance"
            and not solver.check_every_step
            and self.first.status[0] == Status.CONVERGED
        )
        return LinearisedMap(self.step, self.first.state, self.data) if pays else None

    def _fixed_points(self, data: Tensor) -> FixedPoints:
        step = self.step
        if self.linearised is None:
            state = data.new_zeros(len(data), *self.first.state.shape[1:])
            steps = torch.zeros(len(data), dtype=torch.long, device=data.device)
        else:
            state, steps = self.linearised(data)
            steps *= step.admissible_norm(state) <= step.bounds(data)
        found = FixedPoints(state, torch.zeros_like(steps), steps, torch.zeros_like(state[:, 0, 0]))
        # One true Picard step audits the shortcut; if it objects, the batch goes the long way.
        for row in steps.nonzero()[:1]:
            source = step.source(state[row])
            image = step.respond(source, data[row])
            found.gradient[row] = gradient = step.gradient(image, source, data[row])
            moved = relative_change(image, state[row]) / self.solver.tolerance
            steps *= (moved <= 30) & (gradient <= self.solver.gradient_tolerance)
        for rows in (steps == 0).nonzero()[:, 0].split(self.together):
            if len(rows):
                rest = iterate(step, data[rows], self.guess)
                for name, values in vars(rest).items():
                    getattr(found, name)[rows] = values
        return found

    def solve(self, series: Tensor, start: int) -> Batch:
        """Estimates for the realizations from number `start` on."""
        if self.problem.count == 1:
            return self.estimates(self.first)
        return self.estimates(self._fixed_points(self.projection(series, start)))

    def estimates(self, found: FixedPoints) -> Batch:
        """f0 of each fixed point, zero where the iteration failed, and the sum of their modes."""
        good = found.status == Status.CONVERGED
        modes = torch.where(good[:, None, None], found.state[..., : self.solver.nodes], 0.0)
        return {
            "density": self.density(self.step, modes),
            "status": found.status,
            "iterations": found.iterations,
            "gradient": found.gradient,
            "mode_sum": modes.sum(0, keepdim=True),
        }
