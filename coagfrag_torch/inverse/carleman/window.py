"""The first part of a record, as a Carleman problem of its own."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.data_projection import (
    DataProjection,
    Projection,
    RowProjection,
    sample_trust,
    supported_order,
)
from coagfrag_torch.inverse.carleman.newton import NewtonMap
from coagfrag_torch.inverse.carleman.picard import PicardMap
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import SCALED_HORIZON


def share_holding(problem: ScaledProblem, samples: int) -> float:
    """The shortest window in which every channel of the anchor has so many distinct times."""
    times = problem.observations.times
    read_times = [times[row.isfinite()].unique() for row in problem.boundary(problem.first)[0]]
    return max(float(t[min(samples, len(t)) - 1]) for t in read_times) / SCALED_HORIZON


class Window:
    """The samples up to `share` of the record's length, with time rescaled to end at T = 0.5.

    Attributes:
        highest: the largest N that its samples can carry.
    """

    def __init__(self, problem: ScaledProblem, share: float = 1.0) -> None:
        observations = problem.observations
        self.count = int((observations.times <= share * SCALED_HORIZON * (1 + 1e-9)).sum())
        self.problem, self.share = problem, share
        self.times = observations.times[: self.count] / share
        self.scales = replace(problem.scales, time=share * problem.scales.time)
        self.model = problem.given.scaled(self.scales)
        self.stated = None if problem.stated is None else self.cut(problem.stated)
        rows = problem.guiding_rows
        stated = None if self.stated is None else self.stated[rows]
        self.trust = sample_trust(self.cut(observations.series[rows]), stated)
        self.highest = supported_order(self.times, self.trust > 0)

    def cut(self, series: Tensor) -> Tensor:
        """[..., channel in use, time] of series [..., sensor, time]."""
        return self.problem.boundary(series)[..., : self.count]

    @staticmethod
    def basis(solver: Solver) -> Basis:
        return Basis(solver.basis.name, int(solver.basis.order))

    def projection(self, solver: Solver) -> Projection:
        """A rate that changes in time may put kinks in the series, so those are not smoothed."""
        problem, basis = self.problem, self.basis(solver)
        smooth = solver.smooth and not self.model.varies_in_time()
        if problem.unrelated:
            return RowProjection(basis, self.times, self.stated, problem.channels, smooth)
        typical = self.cut(problem.series(0, len(self.trust))) if smooth else None
        return DataProjection(
            basis, self.times, self.trust, problem.channels, typical, problem.anchor
        )

    def first_modes(self, projection: Projection) -> Tensor:
        series = self.cut(self.problem.first).to(projection.maps)
        return projection(series, torch.tensor([self.problem.anchor]))

    def step(
        self, solver: Solver, reach: float, device: torch.device, like: PicardMap | None = None
    ) -> PicardMap:
        """For settings in which nothing is "auto" any more."""
        basis, kind = self.basis(solver), PicardMap
        if solver.linearise is True:
            kind, solver = NewtonMap, replace(solver, minimizer="each_step")
        return kind(self.model, solver, basis, self.problem.channels, reach, device, like)
