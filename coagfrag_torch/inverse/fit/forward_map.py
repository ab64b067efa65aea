"""The forward model as the refinement sees it: nodal f0 to the three series, with its Jacobian."""

import torch
from torch import Tensor, nn

from coagfrag_torch.forward.discretisation import Discretisation
from coagfrag_torch.forward.solver import Level, extrapolate
from coagfrag_torch.model.equation import SCALED_LENGTH, Model

NODES = 65
"""f0 is piecewise linear on this many even nodes."""

_LAG = 0.05


def profile_nodes() -> Tensor:
    return torch.linspace(0, SCALED_LENGTH, NODES, dtype=torch.float64)


class ForwardMap(nn.Module):
    coarse_lift: Tensor
    fine_lift: Tensor
    hessian: Tensor
    lag_sampler: Tensor
    correction: Tensor

    def __init__(self, model: Model, discretisation: Discretisation, times: Tensor) -> None:
        super().__init__()
        self.coarse = Level(model, discretisation, times)
        self.fine = Level(model, discretisation.refined(2), times)
        nodes = profile_nodes()

        def hats(sizes: Tensor) -> Tensor:
            return (1 - (sizes - nodes[:, None]).abs() / nodes[1]).clamp(min=0)

        linear = []
        for name, level in (("coarse_lift", self.coarse), ("fine_lift", self.fine)):
            lift = level.grid.project(hats, SCALED_LENGTH)
            self.register_buffer(name, lift)
            states = list(level.stepper.states(lift, torch.zeros_like))
            linear.append(level.series(torch.stack(states, dim=1)))
        # The coarse Jacobian errs mostly through diffusion, which is linear and corrected here.
        self.register_buffer("correction", extrapolate(*linear) - linear[0])
        self.register_buffer("hessian", self.coarse.stepper.collision.coagulation.hessian())
        earlier = discretisation.schedule.sampler((1 - _LAG) * times)
        self.register_buffer("lag_sampler", (self.coarse.sampler - earlier) / _LAG)

    def forward(self, density: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For f0 [batch, node]: series y, fine minus coarse y, and t y', each [batch, 3, time]."""
        states = self.coarse.stepper(density @ self.coarse_lift)
        coarse = self.coarse.series(states)
        fine = self.fine.series(self.fine.stepper(density @ self.fine_lift))
        slope = (states @ self.coarse.sensors).mT @ self.lag_sampler.T
        return extrapolate(coarse, fine), fine - coarse, slope

    def jacobian(self, density: Tensor) -> Tensor:
        """dy / df0 as [batch, 3, node, time], by carrying all tangents along with the solution."""
        start = density @ self.coarse_lift
        bundle = torch.cat([start[:, None], self.coarse_lift.expand(len(start), -1, -1)], dim=1)

        def source(bundle: Tensor) -> Tensor:
            derivative = (bundle[:, 0] @ self.hessian.flatten(1)).unflatten(
                1, self.hessian.shape[1:]
            )
            rates = bundle @ derivative
            rates[:, 0] /= 2  # Q(f) = Q'(f) f / 2, as Q is quadratic
            return rates

        level = self.coarse
        seen = [state @ level.sensors for state in level.stepper.states(bundle, source)]
        by_step = torch.stack(seen, dim=-1)[:, 1:].transpose(1, 2).contiguous()
        return (by_step @ level.sampler.T).add_(self.correction.transpose(0, 1))
