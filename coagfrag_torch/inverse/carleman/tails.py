"""Closures: the modes beyond L, which the collision integrals need."""

import torch
from torch import Tensor, nn

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import SCALED_LENGTH
from coagfrag_torch.model.grid import SizeGrid
from coagfrag_torch.plugins import called, ingredient


class ExponentialTail(nn.Module):
    """f(v) = f(L) e^-(rate (v - L)), the closure of Le, Tran and Nguyen; or a user's factor."""

    decay: Tensor

    def __init__(self, grid: SizeGrid, solver: Solver | None = None) -> None:
        super().__init__()
        solver, sizes = solver or Solver(tail="exponential"), grid.sizes[grid.even + 1 :]
        if solver.tail == "exponential":
            decay = torch.exp(solver.tail_rate * (SCALED_LENGTH - sizes))
        else:
            decay = called(ingredient(solver.tail, "tail.name"), sizes - SCALED_LENGTH)
        if decay.shape not in ((), sizes.shape) or not decay.isfinite().all():
            raise InputError("a tail must be finite at each distance beyond L; correct it.")
        self.register_buffer("decay", decay * (sizes <= (solver.tail_cut or torch.inf)))

    def forward(self, at_length: Tensor, coagulation: Tensor) -> Tensor:
        return at_length * self.decay


class ExteriorTail(nn.Module):
    """The solution of the forward problem on (L, R), from f(L, t) and a zero initial value.

    The initial value is imposed weakly, by S + Psi(0) Psi(0)^T in place of S. The linear terms,
    whose matrix is the `generator`, are implicit; the rest is frozen.
    """

    inflow: Tensor
    operator: Tensor
    inverse: Tensor

    def __init__(
        self,
        grid: SizeGrid,
        basis: Basis,
        generator: Tensor,
        device: torch.device | str = "cpu",
        like: nn.Module | None = None,
    ) -> None:
        """A tail that is `like` it lends its inverse, if that belongs to the same operator."""
        super().__init__()
        far = slice(grid.even + 1, len(grid) - 1)
        in_time = basis.stiffness + torch.outer(basis.at_start, basis.at_start)
        in_time, in_size = in_time.to(device), generator[far, far].to(device).contiguous()
        operator = torch.kron(in_time.T.contiguous(), torch.diag(torch.ones_like(in_size[0])))
        operator -= torch.kron(torch.diag(torch.ones_like(in_time[0])), in_size)
        self.register_buffer("inflow", generator[grid.even, far].to(device, copy=True))
        self.register_buffer("operator", operator)
        if isinstance(like, ExteriorTail) and torch.equal(like.operator.to(device), operator):
            self.register_buffer("inverse", like.inverse.to(device))
        else:
            self.register_buffer("inverse", torch.linalg.inv(operator))

    def forward(self, at_length: Tensor, coagulation: Tensor) -> Tensor:
        """Modes [..., mode, far node], from f_m(L) [..., mode, 1] and Q_coag at the far nodes."""
        source = torch.addcmul(coagulation[..., :-1], at_length, self.inflow)
        tail = (source.flatten(-2) @ self.inverse).view(source.shape)
        return nn.functional.pad(tail, (0, 1))
