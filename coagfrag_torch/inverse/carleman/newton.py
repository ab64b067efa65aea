"""The Carleman step for dense populations: Q is linearised about the iterate, and not frozen.

J stays a quadratic functional, and `lstsq` minimizes it. But the step now knows how Q answers a
change of f, so it converges however strong coagulation is. The price is a new matrix each time.
The step also keeps f0 >= 0, without which a dense solution can hide particles in negative lobes.
"""

import torch
from torch import Tensor

from coagfrag_torch import linear
from coagfrag_torch.inverse.carleman.minimizers import checked_lstsq
from coagfrag_torch.inverse.carleman.picard import PicardMap, Step
from coagfrag_torch.inverse.carleman.positivity import nonnegative_force
from coagfrag_torch.inverse.carleman.relaxation import Relaxation
from coagfrag_torch.inverse.carleman.tails import ExteriorTail


class NewtonMap(PicardMap):
    def _one(self, state: Tensor, source: Tensor, data: Tensor) -> tuple[Tensor, ...]:
        assert isinstance(self.tail, ExteriorTail)
        modes, n, system = len(state), self.nodes, self.minimizer.system
        at_start = self.minimizer.at_start
        jacobian = self.source_jacobian(state)
        constant = source - torch.tensordot(state, jacobian)
        near, inner, far = slice(n), slice(1, n - 1), slice(n, -1)

        def block(rows: slice, columns: slice) -> Tensor:
            return jacobian[:, rows, :, columns].flatten(2).flatten(0, 1)

        # The tail obeys a linear equation too, so it is an affine function of the modes on [0, L].
        feed = jacobian[:, near, :, far].clone()
        feed[:, -1].diagonal(dim1=0, dim2=1).add_(self.tail.inflow[:, None])
        sides = torch.cat([feed.flatten(2).flatten(0, 1), constant[:, far].reshape(1, -1)])
        tail = linear.solve((self.tail.operator - block(far, far)).mT, sides.mT).mT
        affine = tail @ block(far, inner)
        slope, offset = affine[:-1] + block(near, inner), affine[-1] + constant[:, inner].flatten()

        by_unknown = torch.einsum("aj,mjki->ikam", system.lift, slope.view(modes, n, modes, -1))
        matrix = system.block()
        matrix[: (n - 2) * modes] -= (
            (system.source_weight[:, None, None, None] * by_unknown).flatten(2).flatten(0, 1)
        )
        known = ((data @ system.offset).flatten() @ slope + offset).view(1, modes, -1)
        sides = torch.cat([system.right_side(known, data[None]), system.start_probes(at_start)], 1)
        solved = (
            checked_lstsq(matrix, sides)
            if matrix.isfinite().all()
            else torch.nan * sides[: matrix.shape[1]]
        )
        force = torch.zeros_like(solved[0, 1:])
        if self.solver.nonnegative and solved.isfinite().all():
            f0 = at_start @ solved.unflatten(0, (len(system.lift), modes))
            force = nonnegative_force(f0[:, 1:], f0[:, 0])
        minimizer = system.modes(solved[:, :1] + solved[:, 1:] @ force[:, None], data[None])[0]
        beyond = (minimizer.flatten() @ tail[:-1] + tail[-1]).view(modes, -1)
        new = torch.cat([minimizer, beyond, 0 * beyond[:, :1]], dim=1)
        return (
            new,
            constant + torch.tensordot(new, jacobian),
            slope,
            torch.outer(at_start, system.picks.T @ force),
        )

    def forward(self, state: Tensor, data: Tensor) -> Step:
        rows = [self._one(*row) for row in zip(state, self.source(state), data, strict=True)]
        return Step(*(torch.stack(parts) for parts in zip(*rows, strict=True)))

    def mixer(self) -> Relaxation:
        return Relaxation()

    def initial_density(self, state: Tensor) -> Tensor:
        density = self.minimizer.at_start @ state[..., : self.nodes]
        return density.clamp(min=0) if self.solver.nonnegative else density
