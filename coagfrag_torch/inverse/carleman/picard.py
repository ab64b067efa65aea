"""Algorithm 1 of Le, Tran and Nguyen: freeze Q, minimize J, repeat."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.carleman.anderson import Anderson
from coagfrag_torch.inverse.carleman.basis import Basis, ProjectedCollision
from coagfrag_torch.inverse.carleman.functional import CarlemanFunctional
from coagfrag_torch.inverse.carleman.least_squares import StackedSystem
from coagfrag_torch.inverse.carleman.minimizers import Minimizer, minimizer_type
from coagfrag_torch.inverse.carleman.tails import ExponentialTail, ExteriorTail
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.collision import Collision
from coagfrag_torch.model.equation import SCALED_LENGTH, Model
from coagfrag_torch.model.grid import SizeGrid

_TAIL_RATIO = 1.25
_MOST_NEGATIVE_SHARE = 0.35

Observer = Callable[[Tensor, Tensor, Tensor], None]
"""Called after each step with the states that went in, their frozen sources, and the minimizers."""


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

    def __init__(
        self,
        model: Model,
        solver: Solver,
        basis: Basis,
        channels: list[int],
        reach: float,
        device: torch.device | str = "cpu",
        minimizer: Minimizer | None = None,
    ) -> None:
        super().__init__()
        self.model, self.solver, self.basis, self.nodes = model, solver, basis, solver.nodes
        cells = solver.nodes - 1
        self.grid = grid = SizeGrid.reaching(SCALED_LENGTH / cells, cells, reach, _TAIL_RATIO)
        collision = Collision(model, grid)
        self.collision = ProjectedCollision(collision, basis, solver.quadrature)
        self.tail = (
            ExteriorTail(model, grid, basis, collision.fragmentation)
            if solver.tail == "exterior"
            else ExponentialTail(grid)
        )
        # Beyond L the closure treats fragmentation itself.
        self.register_buffer(
            "breakage", collision.fragmentation * (torch.arange(len(grid)) < cells)
        )
        self.minimizer = minimizer or minimizer_type(solver, len(basis))(
            StackedSystem(model, solver, basis, channels).to(device), basis
        )
        self.functional = CarlemanFunctional(model, solver, basis, channels)
        self.to(device)

    def source(self, state: Tensor) -> Tensor:
        """The terms that a step freezes."""
        return self.collision.coagulation(state) + state @ self.breakage

    def inner(self, source: Tensor) -> Tensor:
        return source[..., 1 : self.nodes - 1]

    def close(self, modes: Tensor, source: Tensor | None = None) -> Tensor:
        """The state of modes on [0, L]: those modes, and their tail."""
        if source is None:
            source = modes.new_zeros(*modes.shape[:-1], len(self.grid))
        return torch.cat([modes, self.tail(modes[..., -1:], source[..., self.nodes :])], dim=-1)

    def respond(self, source: Tensor, data: Tensor) -> Tensor:
        return self.close(self.minimizer(self.inner(source), data), source)

    def forward(self, state: Tensor, data: Tensor) -> Tensor:
        return self.respond(self.source(state), data)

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

    def gradient(self, state: Tensor, source: Tensor, data: Tensor) -> Tensor:
        return self.functional.relative_gradient(state[..., : self.nodes], self.inner(source), data)


def relative_change(new: Tensor, old: Tensor) -> Tensor:
    return (new - old).norm(dim=(-1, -2)) / new.norm(dim=(-1, -2))


def iterate(
    step: PicardMap, data: Tensor, guess: Tensor, observer: Observer | None = None
) -> FixedPoints:
    """Iterate from `guess` [1 or batch, mode, node <= L]; each realization stops by itself."""
    solver = step.solver
    state = step.close(guess).expand(len(data), -1, -1)
    bounds = step.bounds(data)
    active = torch.arange(len(data), device=data.device)
    found = FixedPoints(
        torch.zeros_like(state),
        torch.zeros_like(active),
        torch.zeros_like(active),
        torch.zeros_like(bounds),
    )
    mixer = Anderson() if solver.acceleration else None
    for count in range(1, solver.max_iterations + 1):
        shrink = (bounds / step.admissible_norm(state)).clamp(max=1.0)
        state = state * shrink[:, None, None]
        source = step.source(state)
        new = step.respond(source, data)
        if observer:
            observer(state, source, new)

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
            gradient[checked] = step.gradient(new[checked], source[checked], data[checked])
            failed = ~(gradient <= solver.gradient_tolerance) & (status != Status.DIVERGED)
            status[failed] = Status.GRADIENT_CHECK_FAILED
            done |= failed
            status[(status == Status.CONVERGED) & step.is_unphysical(new)] = Status.UNPHYSICAL
            finished = active[done]
            found.state[finished], found.status[finished] = new[done], status[done]
            found.iterations[finished], found.gradient[finished] = count, gradient[done]
            if done.all():
                break
            active, state, new, data, bounds = (
                x[~done] for x in (active, state, new, data, bounds)
            )
            if mixer:
                mixer.keep(~done)
        state = mixer.next(state, new) if mixer else new
    return found
