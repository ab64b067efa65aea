"""Several ways to the same minimizer of the stacked system, all by orthogonal factors."""

from typing import Any

import torch
from torch import Tensor, nn

from coagfrag_torch.errors import SolverError
from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.least_squares import StackedSystem
from coagfrag_torch.inverse.carleman.positivity import NonnegativeProjection
from coagfrag_torch.inverse.settings import Solver

_DENSE_UNKNOWNS = 2600
_MOST_AMPLIFICATION = 1e13


def checked_lstsq(matrix: Tensor, columns: Tensor) -> Tensor:
    """`lstsq` by `gels`, the one driver that CUDA has, which does not notice a lost rank.

    So two more columns are solved: a known solution must come back, and a generic right side
    must not be amplified as only a singular matrix would.
    """
    rows, unknowns = matrix.shape
    generic = torch.arange(max(rows, unknowns), dtype=matrix.dtype, device=matrix.device)
    generic = (generic * generic).cos()
    known = generic[:unknowns]
    probes = torch.stack([matrix @ known, generic[:rows]], dim=1)
    sides = torch.cat([columns.T, probes.T]).T  # stored by columns, as LAPACK wants them
    try:
        solved = torch.linalg.lstsq(matrix, sides, driver="gels").solution
    except torch.linalg.LinAlgError:
        raise _rank_error() from None
    recovered = (solved[:, -2] - known).abs().max() < 1e-4
    if not (recovered & (solved[:, -1].abs().max() * matrix.abs().max() < _MOST_AMPLIFICATION)):
        raise _rank_error()
    return solved[:, :-2]


def _rank_error() -> SolverError:
    return SolverError(
        "the stacked Carleman system is numerically rank deficient; raise solver.epsilon, or "
        "flatten the weight with a more negative solver.v0.",
        "rank_deficient",
    )


class Minimizer(nn.Module):
    """(frozen Q_m at inner nodes, data modes) to the modes that minimize J; one `lstsq` a call."""

    at_start: Tensor

    def __init__(self, system: StackedSystem, basis: Basis) -> None:
        super().__init__()
        self.system = system
        self.register_buffer("at_start", basis.at_start.to(system.lift))

    def solve(self, columns: Tensor) -> Tensor:
        return checked_lstsq(self.system.block(), columns)

    def forward(self, source: Tensor, data: Tensor) -> Tensor:
        return self.system.modes(self.solve(self.system.right_side(source, data)), data)

    def without_source(self, data: Tensor) -> Tensor:
        return self(data.new_zeros(*data.shape[:2], len(self.system.source_weight)), data)

    def _probe_solutions(self) -> Tensor:
        return self.solve(self.system.start_probes(self.at_start))

    @property
    def compliance(self) -> Tensor:
        """C [node, node]: the least rise of J that moves f0 by x is x^T C^-1 x."""
        lift = self.system.lift
        return (
            lift.T @ (self.at_start @ self._probe_solutions().unflatten(0, (len(lift), -1))) @ lift
        )

    def nonnegative(self, density: Tensor) -> Tensor:
        """The step to f0 >= 0. It is set up at its first use, as a part that `to` moves."""
        if not hasattr(self, "positivity"):
            self.positivity = NonnegativeProjection(self.compliance)
        return self.positivity(density)


class ReusedMinimizer(Minimizer):
    """One `lstsq` call, with unit right sides, gives the minimizer as a linear map for good."""

    source_map: Tensor
    data_map: Tensor
    probed: Tensor

    def __init__(self, system: StackedSystem, basis: Basis) -> None:
        super().__init__(system, basis)
        modes, inner, channels = len(basis), len(system.source_weight), len(system.offset)
        unit = torch.eye(modes * channels, dtype=torch.float64, device=system.lift.device)
        data = unit.unflatten(1, (modes, channels))
        sides = [
            system.unit_sources(),
            system.right_side(data.new_zeros(len(data), modes, inner), data),
            system.start_probes(self.at_start),
        ]
        solved = self.solve(torch.cat([side.T for side in sides]).T)
        by_source, by_data, probed = solved.split([side.shape[1] for side in sides], dim=1)
        self.register_buffer("source_map", system.lifted(by_source).flatten(1))
        self.register_buffer("data_map", system.modes(by_data, data).flatten(1))
        self.register_buffer("probed", probed.clone())

    def forward(self, source: Tensor, data: Tensor) -> Tensor:
        flat = torch.addmm(data.flatten(1) @ self.data_map, source.flatten(1), self.source_map)
        return flat.unflatten(1, (data.shape[1], -1))

    def without_source(self, data: Tensor) -> Tensor:
        return (data.flatten(1) @ self.data_map).unflatten(1, (data.shape[1], -1))

    def _probe_solutions(self) -> Tensor:
        return self.probed


class _Sweep(nn.Module):
    """One node of the banded QR: the `rows` that begin there, and the factors that it leaves."""

    rows: Tensor
    rotation: Tensor
    triangle: Tensor

    def __init__(self, **parts: Tensor) -> None:
        super().__init__()
        for name, part in parts.items():
            self.register_buffer(name, part)


class BandedMinimizer(Minimizer):
    """Householder QR that sweeps over the nodes, at a cost linear in their number."""

    def __init__(self, system: StackedSystem, basis: Basis) -> None:
        super().__init__(system, basis)
        self.size = size = len(basis)
        filled = (system.same_mode != 0) | (system.cross_mode != 0)
        first = filled.int().argmax(1)
        self.steps: Any = nn.ModuleList()
        width = system.band + 1
        carried = system.lift.new_zeros(0, 0)
        for node in range(len(system.lift)):
            rows = (first == node).nonzero()[:, 0]
            new = system.block(rows, slice(node, node + width))
            carried = nn.functional.pad(carried, (0, new.shape[1] - carried.shape[1]))
            rotation, triangle = torch.linalg.qr(torch.cat([carried, new]))
            self.steps.append(
                _Sweep(rows=rows, rotation=rotation.T, triangle=triangle[:size].clone())
            )
            carried = triangle[size:, size:]
        pivots = torch.cat([x.get_buffer("triangle").diagonal() for x in self.steps]).abs()
        if not pivots.max() < _MOST_AMPLIFICATION * pivots.min():
            raise _rank_error()

    def solve(self, columns: Tensor) -> Tensor:
        size = self.size
        blocks = columns.unflatten(0, (-1, size))
        solution = columns.new_empty(size * len(self.steps), columns.shape[1])
        carried = columns[:0]
        for node, step in enumerate(self.steps):
            rotated = step.rotation @ torch.cat([carried, blocks[step.rows].flatten(0, 1)])
            solution[node * size : (node + 1) * size], carried = rotated[:size], rotated[size:]
        for node, step in reversed(list(enumerate(self.steps))):
            triangle = step.triangle
            window = solution[node * size : node * size + triangle.shape[1]]
            rest = torch.addmm(window[:size], triangle[:, size:], window[size:], alpha=-1)
            window[:size] = torch.linalg.solve_triangular(triangle[:, :size], rest, upper=True)
        return solution


class ReusedBandedMinimizer(ReusedMinimizer):
    """The same linear map, from the banded QR. That takes a sixth of the time of `lstsq`."""

    def __init__(self, system: StackedSystem, basis: Basis) -> None:
        self.basis = basis
        super().__init__(system, basis)

    def solve(self, columns: Tensor) -> Tensor:
        return BandedMinimizer(self.system, self.basis).solve(columns.contiguous())


def minimizer_type(solver: Solver, modes: int) -> type[Minimizer]:
    kind = solver.minimizer
    if kind == "auto":
        kind = "reused" if solver.nodes * modes <= _DENSE_UNKNOWNS else "banded"
    return {
        "each_step": Minimizer,
        "reused": ReusedMinimizer,
        "banded": BandedMinimizer,
        "reused_banded": ReusedBandedMinimizer,
    }[kind]
