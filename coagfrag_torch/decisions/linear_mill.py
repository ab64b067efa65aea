"""A fitted mill as a matrix, at the estimate and with each unknown nudged."""

from collections.abc import Iterator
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

    @property
    def _moving(self) -> Tensor:
        """Of the points of `nudged`, the estimate and those at which a rate differs from it."""
        driving = self.trajectory.unknowns.driving
        return torch.tensor([0, *range(1 + driving.start, 1 + driving.stop)])

    def _rates_at(self, times: Tensor) -> Iterator[Tensor]:
        """[moving, from, to] for each time: how fast mass moves between nodes."""
        trajectory = self.trajectory
        right_side = RightSide(trajectory.unknowns, trajectory.dynamics.right_side.terms, times)
        equation = right_side(nudged(trajectory.run.x)[self._moving])
        for stage in range(len(times)):
            yield equation.jacobian(stage, self.sizes) * self.masses / self.masses[:, None]

    def _at_all_points(self, values: Tensor) -> Tensor:
        everywhere = values[:1].repeat(1 + self.trajectory.unknowns.count, 1, 1)
        return everywhere.index_copy(0, self._moving, values)

    def rates(self, times: Tensor, weights: Tensor) -> Tensor:
        """[1 + unknown, from, to]: how fast mass moves between nodes, summed over the `times`.

        `weights` are [time, from].
        """
        total = sum(
            x[:, None] * rates for x, rates in zip(weights, self._rates_at(times), strict=True)
        )
        assert isinstance(total, Tensor)
        return self._at_all_points(total)

    def mean_batch(self, times: Tensor, shares: Tensor) -> Tensor:
        """[1 + unknown, from, to]: where mass ends, if `shares` of it are ground for `times`."""
        steps = times.diff(prepend=times.new_zeros(1))
        so_far = torch.eye(len(self.sizes), dtype=times.dtype)
        mean = times.new_zeros(len(self._moving), *so_far.shape)
        for step, share, rates in zip(
            steps, shares, self._rates_at(times - steps / 2), strict=True
        ):
            so_far = so_far @ torch.linalg.matrix_exp(step * rates)
            mean += share * so_far
        return self._at_all_points(mean)

    def below(self, volumes: Tensor) -> Tensor:
        """[node, size]: the share of each node's cell that lies below each of these sizes."""
        step = float((self.sizes[1] / self.sizes[0]).log())
        return ((volumes / self.sizes[:, None]).log() / step + 0.5).clamp(0, 1)
