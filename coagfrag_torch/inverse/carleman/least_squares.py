"""The Carleman functional as one weighted least-squares system, |A z - b|^2."""

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.regularisers import regulariser_matrix
from coagfrag_torch.inverse.carleman.weights import as_number, carleman_weight
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import SCALED_LENGTH, Model

_FAINT = 1e-6  # of R's largest entry: what is added to a regulariser that leaves something free


def _compressed(matrix: Tensor, lift: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
    """A triangle and a shift with the sum of squares of the `matrix` R, and as narrow a band."""
    rows, shifts, count = matrix @ lift, matrix @ offset, lift.shape[1]
    if len(rows) < count or torch.linalg.matrix_rank(rows.detach(), rtol=1e-11) < count:
        faint = _FAINT * float(rows.detach().abs().max())
        rows = torch.cat([rows, faint * torch.eye(count, dtype=rows.dtype)])
        shifts = nn.functional.pad(shifts, (0, 0, 0, count))
    rotation, triangle = torch.linalg.qr(rows)
    return triangle.tril(count if rows.requires_grad else band_of(rows)), rotation.T @ shifts


def band_of(rows: Tensor) -> int:
    """The most by which the first and the last entry of one of the `rows` lie apart."""
    columns = torch.arange(rows.shape[1], device=rows.device)
    last, first = (
        columns.where(rows != 0, 0).amax(1),
        columns.where(rows != 0, len(columns)).amin(1),
    )
    return max(int((last - first).max()), 1)


class StackedSystem(nn.Module):
    """Rows: the weighted equation at inner nodes, boundary penalties if any, then the regulariser.

    A = kron(same_mode, I) + kron(cross_mode, S), with unknowns ordered by node and then mode.
    Constraints are eliminated, f = z @ lift + data @ offset, in a way that keeps A banded.
    Tensors of modes are [..., mode, node]; data are [..., mode, channel in use].
    """

    stiffness: Tensor
    same_mode: Tensor
    cross_mode: Tensor
    data_same: Tensor
    data_cross: Tensor
    source_weight: Tensor
    lift: Tensor
    offset: Tensor
    picks: Tensor

    def __init__(self, model: Model, solver: Solver, basis: Basis, channels: list[int]) -> None:
        super().__init__()
        n = solver.nodes
        h = SCALED_LENGTH / (n - 1)
        sizes = torch.linspace(0, SCALED_LENGTH, n, dtype=torch.float64)
        unit = torch.eye(n, dtype=torch.float64)
        weight = carleman_weight(sizes, solver)

        root = (h * weight[1:-1, None]).sqrt()
        diffusion, velocity, decay = model.mean_transport(sizes)
        local = velocity[:, None] * (unit[2:] - unit[:-2]) / (2 * h) + decay[:, None] * unit[1:-1]
        same = root * (local / diffusion - unit.diff(2, 0) / h**2)
        cross = root * unit[1:-1] / diffusion

        used = [0, *(1 + channel for channel in channels)]
        one_sided = sizes.new_tensor([-1.5, 2.0, -0.5]) / h
        slopes = one_sided @ unit[:3], -one_sided.flip(0) @ unit[-3:]
        traces = torch.stack([unit[0], unit[-1], *slopes])[used]
        targets = torch.eye(len(used), dtype=torch.float64)[:, 1:]
        target = sizes.new_zeros(n - 2, len(channels))
        free = list(range(n))
        lift, offset = unit, sizes.new_zeros(n, len(channels))
        if solver.boundary == "penalty":
            penalty = as_number(solver.lam) ** 2 * weight[[0, -1, 0, -1]][used, None].sqrt()
            same = torch.cat([same, penalty * traces])
            cross = torch.cat([cross, torch.zeros_like(traces)])
            target = torch.cat([target, penalty * targets])
        else:
            pivots = [[0, n - 1, 1, n - 2][row] for row in used]
            solved = unit[:, pivots] @ torch.linalg.inv(traces[:, pivots])
            free = [node for node in range(n) if node not in pivots]
            lift, offset = (unit - solved @ traces)[:, free], solved @ targets

        triangle, shift = _compressed(regulariser_matrix(sizes, solver), lift, offset)
        triangle, shift = (as_number(solver.epsilon).sqrt() * x for x in (triangle, shift))
        for name, value in {
            "stiffness": basis.stiffness,
            "same_mode": torch.cat([same @ lift, triangle]),
            "cross_mode": torch.cat([cross @ lift, torch.zeros_like(triangle)]),
            "data_same": torch.cat([target - same @ offset, -shift]).T,
            "data_cross": torch.cat([-cross @ offset, torch.zeros_like(shift)]).T,
            "source_weight": root[:, 0] / diffusion,
            "lift": lift.T,
            "offset": offset.T,
            "picks": unit[free],
        }.items():
            self.register_buffer(name, value.contiguous())

    @property
    def band(self) -> int:
        """No row of A joins unknown nodes that lie further apart."""
        return band_of(self.same_mode.detach().abs() + self.cross_mode.detach().abs())

    def equals(self, other: "StackedSystem") -> bool:
        """In value; and never if gradients flow through this one."""
        pairs = zip(self.buffers(), other.buffers(), strict=True)
        return all(not x.requires_grad and torch.equal(x, y) for x, y in pairs)

    def block(self, rows: Tensor | slice = slice(None), nodes: slice = slice(None)) -> Tensor:
        """The dense part of A for these row blocks and unknown nodes; by default all of it."""
        cross = self.cross_mode[rows][:, nodes]
        dense = cross[:, None, :, None] * self.stiffness[:, None, :]
        dense.diagonal(dim1=1, dim2=3).add_(self.same_mode[rows][:, nodes, None])
        return dense.flatten(2).flatten(0, 1)

    def right_side(self, source: Tensor, data: Tensor) -> Tensor:
        """b as columns, for frozen Q_m [batch, mode, inner node] and data."""
        both = torch.cat([data, self.stiffness @ data], dim=-1)
        rows = both @ torch.cat([self.data_same, self.data_cross])
        rows = rows + nn.functional.pad(
            source * self.source_weight, (0, rows.shape[-1] - source.shape[-1])
        )
        return rows.permute(2, 1, 0).flatten(0, 1)

    def unit_sources(self) -> Tensor:
        """`right_side` for no data, and a frozen Q_m of 1 at each mode and inner node in turn."""
        modes, inner = len(self.stiffness), len(self.source_weight)
        sides = self.lift.new_zeros(modes, inner, len(self.same_mode), modes)
        sides.diagonal(dim1=0, dim2=3).diagonal().copy_(self.source_weight)
        return sides.flatten(2).flatten(0, 1).T

    def lifted(self, solution: Tensor) -> Tensor:
        """f_m at all nodes for no data, from solutions z as columns."""
        return solution.unflatten(0, (len(self.lift), -1)).permute(2, 1, 0) @ self.lift

    def modes(self, solution: Tensor, data: Tensor) -> Tensor:
        return self.lifted(solution) + data @ self.offset

    def start_probes(self, at_start: Tensor) -> Tensor:
        """Right sides with the solutions (A^T A)^-1 e, for each e that reads f0 at a free node."""
        free = len(self.lift)
        unit = torch.eye(free, dtype=self.lift.dtype, device=self.lift.device)
        rows = torch.zeros_like(self.same_mode)
        rows[-free:] = torch.linalg.solve_triangular(self.same_mode[-free:].T, unit, upper=False)
        return (rows[:, None, :] * at_start[:, None]).flatten(0, 1)
