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
IN_THE_SYSTEM = ("drift", "diffusion", "growth", "sink")
"""The terms that stand in the matrix of J, and are not frozen."""
LINEAR_TERMS = (*IN_THE_SYSTEM, "fragmentation", "selection")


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


def _over_time(matrices: Tensor) -> Tensor:
    """The mean of [..., time, node, node]; a single matrix as it is."""
    return matrices if matrices.ndim == 2 else matrices.mean(-3)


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
        strength: Tensor | None = None,
        kind: type[Minimizer] | None = None,
    ) -> None:
        """Tensors [row, 1] in the model's collisions or its source give each row its own.

        Args:
            like: a step that lends its tail, if that is the same.
            strength: multiplies the coagulation kernel.
            kind: of the minimizer, in place of the solver's; unless `like` has one for the same J.
        """
        super().__init__()
        self.model, self.solver, self.basis, self.nodes = model, solver, basis, solver.nodes
        cells = solver.nodes - 1
        self.grid = grid = SizeGrid.reaching(SCALED_LENGTH / cells, cells, reach, _TAIL_RATIO)
        times, analysis = basis.quadrature(math.ceil(solver.quadrature * len(basis)))
        collision = Collision(model.without("fragmentation").without("selection"), grid, times)
        self.collision = ProjectedCollision(collision, basis, solver.quadrature, strength)
        # J holds the local terms as their means over time; what varies about those is frozen.
        local = model.without("coagulation")
        mean = Terms(local, grid, mean_times(SCALED_HORIZON))
        terms = Terms(local, grid, times) if local.varies_in_time() else mean
        generator, varying = _over_time(mean.linear()), None
        if local.varies_in_time(*LINEAR_TERMS):
            varying = terms.linear() - generator[..., None, :, :]
        self.register_buffer("varying", varying)
        supply = None if terms.source is None else analysis @ (terms.source + 0 * times[:, None])
        self.register_buffer("supply", supply)
        # Within L breakage is frozen. Beyond L the closure treats it, with one matrix for all rows
        # and without gradients; what that matrix lacks is frozen too.
        is_inside = torch.arange(len(grid)) < cells
        frozen = 0 * generator if mean.fragmentation is None else _over_time(mean.fragmentation)
        frozen = frozen * is_inside
        self.tail: ExteriorTail | ExponentialTail
        if solver.tail == "exterior":
            rows = generator.detach().reshape(-1, len(grid), len(grid))
            stiffest = rows[rows.diagonal(dim1=1, dim2=2).sum(1).argmin()]
            self.tail = ExteriorTail(grid, basis, stiffest, device, like and like.tail)
            is_far = torch.arange(len(grid)) > cells
            frozen = frozen + (generator - stiffest) * (~is_inside[:, None] & is_far)
        else:
            self.tail = ExponentialTail(grid, solver)
        self.register_buffer("breakage", frozen)
        self.channels = channels
        self._set_functional(device, like, kind)
        self.to(device)

    def with_epsilon(self, epsilon: float) -> "PicardMap":
        """The same step for another J. Its collision module and its tail are shared."""
        step = self._copied()
        step.solver = replace(self.solver, epsilon=epsilon)
        step._set_functional(self.breakage.device)
        return step

    def with_minimizer(self, minimizer: Minimizer) -> "PicardMap":
        step = self._copied()
        step.minimizer = minimizer
        return step

    def _copied(self) -> "PicardMap":
        step = copy.copy(self)
        step._modules = dict(self._modules)
        return step

    def _set_functional(
        self,
        device: torch.device | str,
        like: "PicardMap | None" = None,
        kind: type[Minimizer] | None = None,
    ) -> None:
        parts = self.model, self.solver, self.basis, self.channels
        system = StackedSystem(*parts).to(device)
        if kind and like and system.equals(like.minimizer.system):
            self.minimizer: Minimizer = like.minimizer
        else:
            kind = kind or minimizer_type(self.solver, len(self.basis))
            self.minimizer = kind(system, self.basis)
        with torch.no_grad():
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


def _within_ball(step: PicardMap, state: Tensor, bounds: Tensor) -> Tensor:
    """The `state`, scaled down in the rows whose norms exceed their `bounds`."""
    if state.requires_grad or bounds.requires_grad:  # the norm of zero has no gradient
        outside = step.admissible_norm(state) > bounds
        if not outside.any():
            return state
    return state * (bounds / step.admissible_norm(state)).clamp(max=1.0)[:, None, None]


def traced(step: PicardMap, data: Tensor, guess: Tensor, steps: int) -> Tensor:
    """f0 [step, batch, node] after each of so many steps, none of which is checked."""
    state = _first_state(step, guess, len(data))
    bounds, mixer, densities = step.bounds(data), step.mixer(), []
    for _ in range(steps):
        state = _within_ball(step, state, bounds)
        new = step(state, data).state
        densities.append(step.minimizer.at_start @ new[..., : step.nodes])
        state = mixer.next(state, new) if mixer else new
    return torch.stack(densities)


def iterate(
    step: PicardMap,
    data: Tensor,
    guess: Tensor,
    observer: Observer | None = None,
    *,
    keep_rows: bool = False,
) -> FixedPoints:
    """Iterate from `guess` [1 or batch, mode, node], tail or not; each row stops by itself.

    Gradients reach the `data` and the step's own tensors, by implicit differentiation. A step with
    terms for each row must `keep_rows`: those that have stopped then stay in the batch.
    """
    with torch.no_grad():
        fixed = _fixed_points(step, data, guess, observer, keep_rows)
    learned = {name: x for name, x in step.named_buffers() if x.requires_grad}
    if not (torch.is_grad_enabled() and (learned or data.requires_grad)):
        return fixed

    def stepped(state: Tensor, data: Tensor, *buffers: Tensor) -> Tensor:
        replaced = dict(zip(learned, buffers, strict=True))
        return torch.func.functional_call(step, replaced, (state, data)).state

    return replace(fixed, state=with_gradients(stepped, fixed.state, data, *learned.values()))


def _fixed_points(
    step: PicardMap, data: Tensor, guess: Tensor, observer: Observer | None, keep_rows: bool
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
    mixer, is_open = step.mixer(), torch.ones_like(active, dtype=torch.bool)
    for count in range(1, solver.max_iterations + 1):
        state = _within_ball(step, state, bounds)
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
        done = (done | (status == Status.DIVERGED)) & is_open
        if solver.check_every_step or done.any():
            checked = (done | solver.check_every_step) & is_open
            gradient = torch.zeros_like(change)
            gradient[checked] = step.gradient(take_rows(taken, checked), data[checked])
            failed = ~(gradient <= solver.gradient_tolerance) & (status != Status.DIVERGED)
            status[failed] = Status.GRADIENT_CHECK_FAILED
            done |= failed
            status[(status == Status.CONVERGED) & step.is_unphysical(new)] = Status.UNPHYSICAL
            finished = active[done]
            fixed.state[finished], fixed.status[finished] = new[done], status[done]
            fixed.iterations[finished], fixed.gradient[finished] = count, gradient[done]
            is_open &= ~done
            if not is_open.any():
                break
            if not keep_rows and done.any():
                going = is_open.nonzero()[:, 0]
                active, state, new, data, bounds, is_open = (
                    x[going] for x in (active, state, new, data, bounds, is_open)
                )
                if mixer:
                    mixer.keep(going)
        state = mixer.next(state, new) if mixer else new
    return fixed
