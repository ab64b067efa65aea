"""A fitted mill as a matrix, at the estimate and with each unknown nudged."""

from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.results.spectra import SpectraResult
from coagfrag_torch.inverse.trajectory.equation import RightSide
from coagfrag_torch.inverse.trajectory.trajectory import Extended
from coagfrag_torch.inverse.trajectory.unknowns import nudged


@dataclass(frozen=True)
class LinearMill:
    trajectory: Extended

    @staticmethod
    def of(result: SpectraResult, until: float, refinement: int = 1) -> "LinearMill":
        trajectory = result.answers.required_trajectory().extended(until, refinement=refinement)
        operators = trajectory.run.equation.operators
        others = (part for x in operators for part in (x.merging, x.sink, x.source))
        if not result.answers.view.keeps_fines or any(part is not None for part in others):
            raise InputError("this needs a process in which particles only break; fit a Mill.")
        return LinearMill(trajectory)

    @property
    def sizes(self) -> Tensor:
        return self.trajectory.unknowns.mesh.sizes

    @property
    def masses(self) -> Tensor:
        """[node]: the mass at each node, for f = 1."""
        return self.trajectory.unknowns.mesh.grid.weights * self.sizes

    def rates(self, times: Tensor, weights: Tensor) -> Tensor:
        """[1 + unknown, from, to]: how fast mass moves between nodes, summed over the `times`.

        `weights` are [time, from], or [time, 1].
        """
        trajectory = self.trajectory
        unknowns, x = trajectory.unknowns, nudged(trajectory.run.x)
        moving = torch.tensor([0, *range(1 + unknowns.driving.start, 1 + unknowns.driving.stop)])
        equation = RightSide(unknowns, trajectory.dynamics.right_side.terms, times)(x[moving])
        total = sum(
            weights[stage, :, None] * equation.jacobian(stage, self.sizes)
            for stage in range(len(times))
        )
        assert isinstance(total, Tensor)
        rates = total[:1].repeat(len(x), 1, 1).index_copy(0, moving, total)
        return rates * self.masses / self.masses[:, None]

    def below(self, volumes: Tensor) -> Tensor:
        """[node, size]: the share of each node's cell that lies below each of these sizes."""
        step = float((self.sizes[1] / self.sizes[0]).log())
        return ((volumes / self.sizes[:, None]).log() / step + 0.5).clamp(0, 1)
