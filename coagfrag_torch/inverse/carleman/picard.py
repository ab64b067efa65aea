"""Algorithm 1 of Le, Tran and Nguyen: freeze Q, minimize J, repeat."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.inverse.batch import take_rows
from coagfrag_torch.inverse.carleman.anderson import Anderson
from coagfrag_torch.inverse.carleman.basis import Basis, ProjectedCollision
from coagfrag_torch.inverse.carleman.functional import CarlemanFunctional
from coagfrag_torch.inverse.carleman.implicit import with_gradients
from coagfrag_torch.inverse.carleman.least_squares import StackedSystem
from coagfrag_torch.inverse.carleman.minimizers import Minimizer, minimizer_type
from coagfrag_torch.inverse.carleman.relaxation import Relaxation
from coagfrag_torch.inverse.carleman.tails import ExponentialTail, ExteriorTail
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.coagulation import times_matrix
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.equation import SCALED_HORIZON, SCALED_LENGTH, Model, mean_times
from coagfrag_torch.model.grid import SizeGrid

_TAIL_RATIO = 1.25
_MOST_NEGATIVE_SHARE = 0.35


@dataclass(frozen=True)
class Step:
    """The minimizers of J, and the Q_m in it; its `slope` in f if it was linearised, not frozen.

    `force` [batch, mode, node] is the push of the constraint f0 >= 0, if the step had it.
    """

    state: Tensor
    source: Tensor
    slope: Tensor | None = None
    force: Tensor | None = None


Observer = Callable[[Tensor, Step], None]
"""Called after each step, with the states that went in."""


@dataclass(frozen=True)
class FixedPoints:
    """States [batch, mode, node], with each one's status, step count and gradient check."""

    state: Tensor
    status: Tensor
    iterations: Tensor
    gradient: Tensor


class PicardMap(nn.Module):
    """One Carleman-Picard step on states [batch, mode, node], whose nodes run past L to R."""

    breakage: Tensor
    varying: Tensor | None
    supply: Tensor | None

    def __init__(
        self,
        model: Model,
        solver: Solver,
        basis: Basis,
        channels: list[int],
        reach: float,
        device: torch.device | str = "cpu",
        like: "PicardMap | None" = None,
    ) -> None:
        """A step that is `like` it lends its minimizer, if their stacked systems are the same."""
        super().__init__()
        self.model, self.solver, self.basis, self.nodes = model, solver, basis, solver.nodes
        cells = solver.nodes - 1
        self.grid = grid = SizeGrid.reaching(SCALED_LENGTH / cells, cells, reach, _TAIL_RATIO)
        times, analysis = basis.quadrature(math.ceil(solver.quadrature * len(basis)))
        self.collision = ProjectedCollision(Collision(model, grid, times), basis, solver.quadrature)
        # J holds the local terms as their means over time; what varies about those is frozen.
        local = model.without("coagulation")
        terms, mean = Terms(local, grid, times), Terms(local, grid, mean_times(SCALED_HORIZON))
        generator = mean.linear().reshape(-1, len(grid), len(grid)).mean(0)
        varying = terms.linear() - generator
        self.register_buffer("varying", varying if varying.ndim == 3 else None)
        supply = None if terms.source is None else analysis @ terms.source.expand(len(times), -1)
        self.register_buffer("supply", supply)
        exterior = solver.tail == "exterior"
        self.tail = (
            ExteriorTail(grid, basis, generator) if exterior else ExponentialTail(grid, solver)
        )
        # Beyond L the closure treats fragmentation itself.
        breakage = 0 * generator if mean.fragmentation is None else mean.fragmentation
        breakage = breakage.reshape(-1, len(grid), len(grid)).mean(0)
        self.register_buffer("breakage", breakage * (torch.arange(len(grid)) < cells))
        self.channels = channels
        self._set_functional(device, like)
        self.to(device)

    def with_epsilon(self, epsilon: float) -> "PicardMap":
        """The same step for another J. Its collision module and its tail are shared."""
        step = copy.copy(self)
        step._modules, device = dict(self._modules), self.breakage.device
        step.solver = replace(self.solver, epsilon=epsilon)
        step._set_functional(device)
        return step

    def _set_functional(self, device: torch.device | str, like: "PicardMap | None" = None) -> None:
        parts = self.model, self.solver, self.basis, self.channels
        system = StackedSystem(*parts).to(device)
        pairs = zip(system.buffers(), like.minimizer.system.buffers(), strict=True) if like else ()
        if like and all(not x.requires_grad and torch.equal(x, y) for x, y in pairs):
            self.minimizer: Minimizer = like.minimizer
        else:
            self.minimizer = minimizer_type(self.solver, len(self.basis))(system, self.basis)
        self.functional = CarlemanFunctional(*parts).to(device)

    def source(self, state: Tensor) -> Tensor:
        """The terms that a step freezes."""
        source = self.collision.coagulation(state) + state @ self.breakage
        if self.varying is not None:
            values = self.collision.synthesis @ state
            source = source + self.collision.analysis @ times_matrix(values, self.varying)
        return source if self.supply is None else source + self.supply

    def slopes(self, state: Tensor) -> Tensor:
        """[time, node, node]: the derivative of the frozen terms but breakage, at one state."""
        collision = self.collision
        slopes = collision.collision.coagulation.jacobian(collision.synthesis @ state)
        return slopes if self.varying is None else slopes + self.varying

    def source_jacobian(self, state: Tensor) -> Tensor:
        """[mode, node, mode, node]: the derivative of `source` at one state, the argument first."""
        collision = self.collision
        mixing = collision.synthesis[:, :, None] * collision.analysis.T[:, None]
        whole = torch.tensordot(mixing, self.slopes(state), ([0], [0]))
        whole.diagonal(dim1=0, dim2=1).add_(self.breakage[..., None])
        return whole.transpose(1, 2)

    def inner(self, source: Tensor) -> Tensor:
        return source[..., 1 : self.nodes - 1]

    def close(self, modes: Tensor, source: Tensor | None = None) -> Tensor:
        """The state of modes on [0, L]: those modes, and their tail."""
        if source is None:
            source = modes.new_zeros(*modes.shape[:-1], len(self.grid))
        return torch.cat([modes, self.tail(modes[..., -1:], source[..., self.nodes :])], dim=-1)

    def respond(self, source: Tensor, data: Tensor) -> Tensor:
        return self.close(self.minimizer(self.inner(source), data), source)

    def forward(self, state: Tensor, data: Tensor) -> Step:
        source = self.source(state)
        return Step(self.respond(source, data), source)

    def mixer(self) -> Anderson | Relaxation | None:
        """What makes the next iterate from the last steps, unless that is the minimizer itself."""
        return Anderson() if self.solver.acceleration else None

    def admissible_norm(self, state: Tensor) -> Tensor:
        """|f|_L2 + |f|_Linf of the vector of modes; the tail counts, as it could overflow alone."""
        squares = state.square().sum(-2)
        return (self.grid.spacing * squares.sum(-1)).sqrt() + squares.amax(-1).sqrt()

    def is_unphysical(self, state: Tensor) -> Tensor:
        """The equation is quadratic, and its other fixed points are negative over wide regions."""
        values = self.collision.synthesis @ state
        negative = values.clamp(max=0).norm(dim=(-1, -2))
        return negative > _MOST_NEGATIVE_SHARE * values.norm(dim=(-1, -2))

    def bounds(self, data: Tensor) -> Tensor:
        """M: `solver.bound` times the norm of the minimizer without collisions."""
        if self.solver.bound is None:
            return torch.full_like(data[:, 0, 0], torch.inf)
        return self.solver.bound * self.admissible_norm(self.minimizer.without_source(data))

    def gradient(self, step: Step, data: Tensor) -> Tensor:
        modes, source = step.state[..., : self.nodes], self.inner(step.source)
        return self.functional.relative_gradient(modes, source, data, step.slope, step.force)

    def initial_density(self, state: Tensor) -> Tensor:
        """f0 [batch, node] of states."""
        density = self.minimizer.at_start @ state[..., : self.nodes]
        return self.minimizer.nonnegative(density) if self.solver.nonnegative else density


def relative_change(new: Tensor, old: Tensor) -> Tensor:
    return (new - old).norm(dim=(-1, -2)) / new.norm(dim=(-1, -2))


def _first_state(step: PicardMap, guess: Tensor, count: int) -> Tensor:
    """The `guess` for `count` rows, with a tail if it has none."""
    closed = step.close(guess) if guess.shape[-1] == step.nodes else guess
    return closed.expand(count, -1, -1)


def traced(step: PicardMap, data: Tensor, guess: Tensor, steps: int) -> Tensor:
    """f0 [step, batch, node] after each of so many steps, none of which is checked."""
    state = _first_state(step, guess, len(data))
    bounds, mixer, densities = step.bounds(data), step.mixer(), []
    for _ in range(steps):
        state = state * (bounds / step.admissible_norm(state)).clamp(max=1.0)[:, None, None]
        new = step(state, data).state
        densities.append(step.minimizer.at_start @ new[..., : step.nodes])
        state = mixer.next(state, new) if mixer else new
    return torch.stack(densities)


def iterate(
    step: PicardMap, data: Tensor, guess: Tensor, observer: Observer | None = None
) -> FixedPoints:
    """Iterate from `guess` [1 or batch, mode, node], tail or not; each row stops by itself.

    Gradients reach the `data` and the step's own tensors, by implicit differentiation.
    """
    with torch.no_grad():
        fixed = _fixed_points(step, data, guess, observer)
    if torch.is_grad_enabled() and any(x.requires_grad for x in (data, *step.buffers())):
        state = with_gradients(lambda state: step(state, data).state, fixed.state)
        return replace(fixed, state=state)
    return fixed


def _fixed_points(
    step: PicardMap, data: Tensor, guess: Tensor, observer: Observer | None
) -> FixedPoints:
    solver = step.solver
    state = _first_state(step, guess, len(data))
    bounds = step.bounds(data)
    active = torch.arange(len(data), device=data.device)
    fixed = FixedPoints(
        torch.zeros_like(state),
        torch.zeros_like(active),
        torch.zeros_like(active),
        torch.zeros_like(bounds),
    )
    mixer = step.mixer()
    for count in range(1, solver.max_iterations + 1):
        shrink = (bounds / step.admissible_norm(state)).clamp(max=1.0)
        state = state * shrink[:, None, None]
        taken = step(state, data)
        new = taken.state
        if observer:
            observer(state, taken)

        change = relative_change(new, state)
        last = count == solver.max_iterations
        status = torch.where(change <= solver.tolerance, Status.CONVERGED, Status.STALLED)
        done = last | ((status == Status.CONVERGED) & (solver.stop == "tolerance"))
        status[step.admissible_norm(new) > bounds] = Status.BOUND_ACTIVE
        status[~change.isfinite()] = Status.DIVERGED
        done |= status == Status.DIVERGED
        if solver.check_every_step or done.any():
            checked = done | solver.check_every_step
            gradient = torch.zeros_like(change)
            gradient[checked] = step.gradient(take_rows(taken, checked), data[checked])
            failed = ~(gradient <= solver.gradient_tolerance) & (status != Status.DIVERGED)
            status[failed] = Status.GRADIENT_CHECK_FAILED
            done |= failed
            status[(status == Status.CONVERGED) & step.is_unphysical(new)] = Status.UNPHYSICAL
            finished = active[done]
            fixed.state[finished], fixed.status[finished] = new[done], status[done]
            fixed.iterations[finished], fixed.gradient[finished] = count, gradient[done]
            if done.all():
                break
            active, state, new, data, bounds = (
                x[~done] for x in (active, state, new, data, bounds)
            )
            if mixer:
                mixer.keep(~done)
        state = mixer.next(state, new) if mixer else new
    return fixed
