"""Carleman-Picard as a layer: from boundary series to f0, with gradients."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError, SolverError
from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.carleman.picard import PicardMap, iterate
from coagfrag_torch.inverse.carleman.stage import CarlemanStage
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.equation import COEFFICIENTS, Model

_TOLERANCE = 1e-11  # a derivative needs a fixed point that is far more exact than f0 does


def _tensors(model: Model) -> dict[str, Tensor]:
    values = {**{name: getattr(model, name) for name in COEFFICIENTS}, **model.parameters}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


class CarlemanPicard(nn.Module):
    """It is set up on the `observations`, and then takes any series with their times and sensors.

    All that "auto" chooses, the smoothing and the scales are settled then, and are held fixed in
    the gradients. A tensor in the `model` may change between calls. One with an axis gives each row
    of the batch its own value.

    Attributes:
        sizes: the nodes of f0.
        solver: with every "auto" resolved.
    """

    sizes: Tensor
    units: Tensor
    guess: Tensor

    def __init__(
        self, model: Model, observations: Observations, solver: Solver | str = "carleman"
    ) -> None:
        super().__init__()
        solver = Solver.named(solver) if isinstance(solver, str) else solver
        if solver.method != "carleman" or solver.linearise is True:
            raise InputError("only frozen Picard steps have gradients; use solver=carleman.")
        self.model = model
        parameters = {name: x for name, x in _tensors(model).items() if isinstance(x, nn.Parameter)}
        self.learned = nn.ParameterDict(parameters)
        with torch.no_grad():
            problem = ScaledProblem.of(self._of_row(0), observations, Noise())
            if not problem.channels:
                raise InputError("Carleman-Picard needs boundary series: phi_L, psi_0 and psi_L.")
            problem.check_time_span()
            settings = replace(solver, refine=False, linearise=False, minimizer="reused")
            stage = CarlemanStage(problem, settings, torch.device("cpu"))
        self.window, self.projection, self.step = stage.window, stage.projection, stage.step
        self.solver = replace(
            stage.solver,
            stop="tolerance",
            acceleration=True,
            tolerance=_TOLERANCE,
            max_iterations=max(solver.max_iterations, Solver.max_iterations),
        )
        self.register_buffer("sizes", stage.history.sizes)
        self.register_buffer("units", sensor_units(observations.sensors, problem.scales))
        self.register_buffer("guess", stage.first.state.nan_to_num(0.0, 0.0, 0.0))

    def _of_row(self, row: int) -> Model:
        batched = {name: x[row] for name, x in _tensors(self.model).items() if x.ndim}
        return self.model.with_values(batched) if batched else self.model

    def _solved(self, model: Model, data: Tensor) -> Tensor:
        like, scales = self.step, self.window.scales
        parts = like.basis, like.channels, like.grid.reach * (1 - 1e-9), data.device
        step = PicardMap(model.scaled(scales), self.solver, *parts, like)
        fixed = iterate(step, data, self.guess)
        for code in fixed.status[fixed.status != Status.CONVERGED].tolist():
            raise SolverError(f"{Status(code).advice}.", Status(code).label)
        return scales.density * step.initial_density(fixed.state)

    def forward(self, series: Tensor) -> Tensor:
        """f0 [batch, node], from `series` [batch, sensor, time] in the user's units."""
        problem = self.window.problem
        if series.ndim != 3 or series.shape[1:] != problem.raw.series.shape[1:]:
            raise InputError(
                f"the series have the shape {list(series.shape)}; give [batch, sensor, time], with "
                f"the {list(problem.raw.series.shape[1:])} of the observations."
            )
        scaled = problem.averaging(series.to(self.units) / self.units)
        data = self.projection(self.window.cut(scaled), torch.zeros(len(series), dtype=torch.long))
        lengths = {len(x) for x in _tensors(self.model).values() if x.ndim}
        if not lengths:
            return self._solved(self.model, data)
        if lengths != {len(series)}:
            raise InputError(
                f"the model has {max(lengths)} values for {len(series)} rows of series; give one "
                "value for each row."
            )
        return torch.cat([self._solved(self._of_row(i), row[None]) for i, row in enumerate(data)])
