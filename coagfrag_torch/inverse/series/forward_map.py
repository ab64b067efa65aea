"""The forward model as the fit sees it: from heights and rates to samples, with its Jacobian."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from coagfrag_torch.forward.grid_choice import FIRST_REACH, cover, even_grid
from coagfrag_torch.forward.sensors import sensor_matrix
from coagfrag_torch.forward.solver import extrapolate
from coagfrag_torch.forward.step_control import Care
from coagfrag_torch.forward.stepper import Sampler, Schedule, Stepper
from coagfrag_torch.forward.terms import Terms
from coagfrag_torch.inverse.inference.samples import Samples
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.series.unknowns import UnknownRates
from coagfrag_torch.model.algebra import shifts_in_time
from coagfrag_torch.model.equation import SCALED_LENGTH
from coagfrag_torch.model.grid import Grid, SizeGrid
from coagfrag_torch.processes.rates import GAIN

_STEP_TOLERANCE, _STEPS_PER_OCTAVE = 1.5e-3, 2
_ROUGH_GRID = SizeGrid.reaching(SCALED_LENGTH / 32, 34, 2 * FIRST_REACH, 1.35)
_LAG = 0.05  # the share of t over which t dy/dt is taken
_NUDGE = 1e-6


@dataclass(frozen=True)
class Discretisation:
    """A grid and time steps. They stay fixed during a fit, so the map is smooth."""

    grid: Grid
    schedule: Schedule

    @staticmethod
    def suiting(
        problem: ScaledProblem,
        unknowns: UnknownRates,
        heights: Tensor,
        z: Tensor,
        *,
        rough: bool = False,
    ) -> "Discretisation":
        """For heights [1, node] and z [rate]."""
        accuracy = (10 * _STEP_TOLERANCE, 1) if rough else (_STEP_TOLERANCE, _STEPS_PER_OCTAVE)
        model = unknowns.model(problem.given, z).scaled(problem.scales)
        heights = heights.cpu().clamp(min=0)

        def initial(grid: Grid) -> Tensor:
            return (heights + 1e-6 * heights.amax() + 1e-12) @ unknowns.space.lift(grid)

        names = [rate.name for rate in unknowns.rates]
        care = Care(for_gradients=any(shifts_in_time(x, names) for x in problem.given.formulas))
        grid = _ROUGH_GRID if rough else even_grid(model)
        covered = cover(model, grid, initial, *accuracy, care=care)
        return Discretisation(covered.grid, covered.run.schedule)

    @staticmethod
    def rough(
        problem: ScaledProblem, unknowns: UnknownRates, heights: Tensor, z: Tensor
    ) -> "Discretisation":
        """For a search: cheap, and stable for rates and densities far from these."""
        plan = Discretisation.suiting(problem, unknowns, heights, z[0], rough=True)
        return replace(plan, schedule=replace(plan.schedule, stiff=(True,) * len(plan.schedule)))

    def serves_for(self, needed: "Discretisation") -> bool:
        grid, steps = self.grid, self.schedule
        return (
            grid.reach >= needed.grid.reach
            and bool(grid.sizes[1] <= needed.grid.sizes[1])
            and 1.2 * len(steps) >= len(needed.schedule)
            and sum(steps.stiff) + 1 >= sum(needed.schedule.stiff) * 0.7
        )


@dataclass(frozen=True)
class ModelSeries:
    """Tensors [batch, sample].

    Attributes:
        gap: between two grids, which bounds the error of `values`.
        slope: t dy/dt, by which a small error in timing shows.
    """

    values: Tensor
    gap: Tensor
    slope: Tensor


class _Level(nn.Module):
    """One grid, with the sensors on it."""

    lift: Tensor
    readers: Tensor

    def __init__(self, problem: ScaledProblem, unknowns: UnknownRates, grid: Grid) -> None:
        super().__init__()
        self.problem, self.unknowns, self.grid = problem, unknowns, grid
        readers = sensor_matrix(problem.observations.sensors, grid)
        self.register_buffer("lift", unknowns.space.lift(grid))
        self.register_buffer("readers", readers)
        self._stepper: Stepper | None = None

    def terms(self, z: Tensor) -> Terms:
        model = self.unknowns.model(self.problem.given, z.nan_to_num(0.0).clamp(-6, 6)).scaled(
            self.problem.scales
        )
        return Terms(model, self.grid).to(self.lift.device)

    def stepper(self, z: Tensor) -> Stepper:
        if self._stepper is None or z.shape[-1]:
            self._stepper = Stepper(self.terms(z[0] if len(z) == 1 else z))
        return self._stepper

    def record(self, rows: Iterable[Tensor]) -> Tensor:
        """[..., reading, row] of a run."""
        return torch.stack([row @ self.readers for row in rows], dim=-1)


class ForwardMap(nn.Module):
    """With `exact`, the grid is paired with one twice as fine, and both are extrapolated."""

    sampler: Tensor
    lag_sampler: Tensor
    correction: Tensor | None

    def __init__(
        self,
        problem: ScaledProblem,
        unknowns: UnknownRates,
        plan: Discretisation,
        *,
        exact: bool = True,
    ) -> None:
        super().__init__()
        self.unknowns, self.plan = unknowns, plan
        self.samples = Samples(problem.observations, diffuses=problem.model.has("diffusion"))
        self.coarse = _Level(problem, unknowns, plan.grid)
        self.fine = _Level(problem, unknowns, plan.grid.refined(2)) if exact else None
        times = problem.observations.times
        sampling = Sampler(times.new_tensor(plan.schedule.breakpoints), times.device)
        sampler, earlier = (sampling(x * times) for x in (1, 1 - _LAG))
        self.register_buffer("sampler", sampler.T.contiguous())
        self.register_buffer("lag_sampler", ((sampler - earlier) / _LAG).T.contiguous())
        self.register_buffer("correction", None)

    def _read(self, record: Tensor, sampler: Tensor) -> Tensor:
        return self.samples.flat(record @ sampler)

    def _gains(self, z: Tensor) -> Tensor:
        values, ones = self.unknowns.values(z), z.new_ones(z.shape[:-1])
        gains = [values.get(GAIN + name, ones) for name in self.samples.instruments]
        return self.samples.by_sample(torch.stack(gains, dim=-1))

    def _run(self, level: _Level, heights: Tensor, z: Tensor) -> Tensor:
        rows = level.stepper(z).rows(heights @ level.lift, self.plan.schedule)
        return level.record(rows)

    def forward(self, heights: Tensor, z: Tensor) -> ModelSeries:
        record, gains = self._run(self.coarse, heights, z), self._gains(z)
        values = self._read(record, self.sampler)
        gap = torch.zeros_like(values)
        if self.fine is not None:
            fine = self._read(self._run(self.fine, heights, z), self.sampler)
            values, gap = extrapolate(values, fine), fine - values
        slope = self._read(record, self.lag_sampler)
        return ModelSeries(gains * values, gains * gap, gains * slope)

    def _linear_response(self, level: _Level, z: Tensor) -> Tensor:
        terms = level.terms(z[0])
        terms.coagulation = terms.source = None
        rows = Stepper(terms).rows(level.lift, self.plan.schedule)
        return self._read(level.record(rows), self.sampler)

    def jacobian(self, heights: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Coarse samples [batch, sample], and their derivatives [batch, node + rate, sample].

        All tangents are carried along with the solution. That of a rate is driven by the change
        that a nudge of the rate makes to the terms.
        """
        level, nodes, count = self.coarse, heights.shape[1], z.shape[1]
        nudged = z + _NUDGE * torch.eye(count, dtype=z.dtype, device=z.device)[:, None]
        shifted = level.terms(nudged) if count else None
        start = heights @ level.lift
        tangents = nn.functional.pad(level.lift, (0, 0, 0, count)).expand(len(start), -1, -1)

        def rates(terms: Terms, t: float, bundle: Tensor) -> Tensor:
            state = bundle[:, 0]
            change = bundle @ terms.jacobian(state)
            change[:, 0] = direct = terms.from_jacobian(state, change[:, 0])
            if shifted is not None:
                moved = shifted.at(t)(state.expand(count, -1, -1))
                change[:, 1 + nodes :] += (moved - direct).transpose(0, 1) / _NUDGE
            return change

        bundle = torch.cat([start[:, None], tangents], dim=1)
        rows = level.stepper(z).rows(bundle, self.plan.schedule, rates)
        read = self._read(level.record(rows), self.sampler)
        if self.fine is not None:
            # The coarse Jacobian errs mostly through diffusion, which is linear and mended here.
            if self.correction is None:
                coarse, fine = (self._linear_response(x, z) for x in (level, self.fine))
                self.correction = torch.stack([extrapolate(coarse, fine) - coarse, coarse])
            # Where coagulation damps the response, it damps that error alike.
            direct, (error, linear) = read[:, 1 : 1 + nodes], self.correction
            damped = direct.norm(dim=1, keepdim=True) / linear.norm(dim=0).clamp(min=1e-300)
            direct.addcmul_(error, damped.clamp(max=1.0))
        gains = self._gains(z)
        by_gain = (self._gains(nudged) - gains).transpose(0, 1) / _NUDGE * read[:, :1]
        read *= gains[:, None]
        read[:, 1 + nodes :] += by_gain
        return read[:, 0], read[:, 1:]
