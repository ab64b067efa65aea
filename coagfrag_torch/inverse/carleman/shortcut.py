"""Many realizations at once, by folding everything linear about one of them into the solution map.

With x = x* + d near a fixed point x*, the Picard map P is exactly P(x*) + P'd + C(d) W plus the
response to the change in data, where C is coagulation. Solving for d once and for all leaves
d = d_linear + C(d) Z. Its last term is of second order in the noise, so it contracts at once and
float32 serves for it. The fixed points are the same as P's.
"""

import copy

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.carleman.minimizers import ReusedMinimizer
from coagfrag_torch.inverse.carleman.picard import PicardMap

_MOST_STEPS = 15


class Shortcut(nn.Module):
    centre: Tensor
    centre_data: Tensor
    shift: Tensor
    data_map: Tensor
    source_map: Tensor

    def __init__(self, step: PicardMap, state: Tensor, data: Tensor) -> None:
        """Linearise `step` about `state` [1, mode, node], near the fixed point for `data`."""
        super().__init__()
        assert isinstance(step.minimizer, ReusedMinimizer)
        modes, nodes = state.shape[1:]
        size = modes * nodes
        unit = torch.eye(size, dtype=state.dtype, device=state.device)
        within = state.new_zeros(modes, nodes, modes * step.nodes)
        within[:, 1 : step.nodes - 1] = step.minimizer.source_map.unflatten(0, (modes, -1))
        response = step.close(within.view(size, modes, -1), unit.view(size, modes, nodes))
        response = response.view(modes, nodes, size)

        derivative = step.source_jacobian(state[0]).reshape(size, size) @ response.view(size, size)
        factors, pivots, _ = torch.linalg.lu_factor_ex((unit - derivative.view(size, size)).T)

        to_data = step.close(step.minimizer.data_map.unflatten(1, (modes, -1))).flatten(1)
        rows = torch.cat([(step(state, data).state - state).flatten(1), to_data])
        solved = torch.linalg.lu_solve(factors, pivots, rows.T).T
        source_map = torch.linalg.lu_solve(
            factors.float(), pivots, response.flatten(0, 1).float().T
        )
        self.register_buffer("centre", state.clone())
        self.register_buffer("centre_data", data.clone())
        self.register_buffer("shift", solved[:1])
        self.register_buffer("data_map", solved[1:].contiguous())
        self.register_buffer("source_map", source_map.T.contiguous())
        self.collision = copy.deepcopy(step.collision).float()
        self.tolerance = step.solver.tolerance * float(state.norm())

    def linear_part(self, data: Tensor) -> Tensor:
        moved = torch.addmm(self.shift, (data - self.centre_data).flatten(1), self.data_map)
        return moved.view(-1, *self.centre.shape[1:])

    def quadratic_part(self, offset: Tensor) -> Tensor:
        return (self.collision.coagulation(offset).flatten(1) @ self.source_map).view(offset.shape)

    def forward(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """Fixed points, and the steps that each took; 0 steps marks one that was not reached."""
        linear = self.linear_part(data)
        base = linear.float()
        solved = torch.zeros_like(base)
        active = torch.arange(len(data), device=data.device)
        steps = torch.zeros_like(active)
        correction = self.quadratic_part(base)
        before = correction.norm(dim=(1, 2))
        for count in range(2, _MOST_STEPS + 1):
            new = self.quadratic_part(base + correction)
            change = (new - correction).norm(dim=(1, 2))
            # The error that is left is the rest of a geometric series.
            done = change.square() <= self.tolerance * (before - change)
            correction, before = new, change
            if done.any():
                solved[active[done]], steps[active[done]] = new[done], count
                active, base, correction, before = (x[~done] for x in (active, base, new, change))
            if not len(active):
                break
        return linear.add_(self.centre).add_(solved), steps
