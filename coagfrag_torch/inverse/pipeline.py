"""Start and fit, applied to any range of realizations, and the way back to the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError
from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.carleman.stage import CarlemanStage
from coagfrag_torch.inverse.ensemble.batch import Batch, join_batches, under_prefix, with_prefix
from coagfrag_torch.inverse.ensemble.memory import Splitter, plan_chunks
from coagfrag_torch.inverse.fit.identifiability import correlations, rate_findings
from coagfrag_torch.inverse.fit.rates import Priors, unknown_rates
from coagfrag_torch.inverse.fit.stage import FitStage, find_start
from coagfrag_torch.inverse.fit.unknowns import Unknowns
from coagfrag_torch.inverse.history import Listener
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.stencils import interpolate


@dataclass(frozen=True)
class Request:
    """All that determines the answer, in the user's units. `anchor` is a typical replicate."""

    model: Model
    observations: Observations
    solver: Solver
    noise: Noise = field(default_factory=Noise)
    unknown: Sequence[str] = ()
    priors: Priors = field(default_factory=dict)
    anchor: int = 0


class Pipeline:
    """Set-up sees only the anchor, so every job of a split ensemble makes the same choices."""

    def __init__(
        self,
        request: Request,
        device: torch.device,
        chunk: int | None = None,
        listener: Listener | None = None,
        tick: Callable[[], object] = int,
    ) -> None:
        """`tick` is called after each step of a search or a fit."""
        self.request, self.device, solver = request, device, request.solver
        self.problem = problem = ScaledProblem.of(
            request.model,
            request.observations,
            request.noise,
            solver.refinement.grid,
            request.anchor,
        )
        rates = unknown_rates(
            request.unknown,
            request.priors,
            request.model,
            problem.scales,
            request.observations.instruments,
        )
        self.unknowns = unknowns = Unknowns(problem.grid, rates)
        has_carleman = bool(problem.channels) and problem.grid is None
        if not solver.refine and (rates or not has_carleman):
            raise InputError(
                "Carleman-Picard alone needs boundary series and known rates; use solver=refined."
            )
        problem.check_rates()
        self.chunks = plan_chunks(problem, solver, device, chunk)
        self.found = (
            find_start(problem, unknowns, device, tick) if rates or not has_carleman else None
        )
        self.carleman, self.fit = None, None
        if has_carleman:
            known = problem
            if self.found:
                known = replace(problem, given=unknowns.model(problem.given, self.found.rates[0]))
            known.check_time_span()
            self.carleman = CarlemanStage(known, solver, device, listener)
        if solver.refine:
            start = None
            if self.carleman and not self.found:
                start = self._guesses(self.carleman.estimates(self.carleman.first))
                if not start.any():
                    self.found = find_start(problem, unknowns, device, tick)
            begin = self.found or start
            assert begin is not None
            self.fit = FitStage(problem, unknowns, solver.refinement, device, begin, listener, tick)
        self._splitter = Splitter(self.chunks, device)

    @property
    def solver(self) -> Solver:
        """With every "auto" of the Carleman stage resolved."""
        return self.carleman.solver if self.carleman else self.request.solver

    def _guesses(self, estimates: Batch) -> Tensor:
        density, sizes = estimates["density"], self.unknowns.sizes.to(self.device)
        own = torch.linspace(0, 1, density.shape[1], dtype=sizes.dtype, device=sizes.device)
        return interpolate(own * sizes[-1], density, sizes).clamp(min=0)

    def solve(self, start: int, stop: int) -> Batch:
        """Realizations `start` to `stop`, in scaled units and on the CPU."""
        return self.solve_rows(torch.arange(start, stop), self.problem.series(start, stop))

    def solve_rows(self, numbers: Tensor, series: Tensor) -> Batch:
        """`numbers` tell each realization's replicate, and which is the anchor."""
        series, found = series.to(self.device), {}
        carleman, fit, guesses = self.carleman, self.fit, None
        if carleman:
            first = self._splitter.run(
                "carleman", lambda rows: carleman.solve(series[rows], numbers[rows]), len(series)
            )
            found, guesses = with_prefix("carleman", first), self._guesses(first)
        if fit:

            def refine(rows: slice) -> Batch:
                return fit.solve(
                    series[rows], numbers[rows], None if guesses is None else guesses[rows]
                )

            found |= with_prefix("refined", self._splitter.run("refined", refine, len(series)))
        return {name: values.cpu() for name, values in found.items()}

    def result(self, parts: Sequence[Batch]) -> Result:
        """Join consecutive outputs of `solve`."""
        joined, problem, scales = join_batches(parts), self.problem, self.problem.scales
        given, scaled = self.request.observations, problem.observations
        units = sensor_units(scaled.sensors, scales)
        observations = Observations(
            given.times if len(given.times) == len(scaled.times) else scales.time * scaled.times,
            problem.first * units,
            units=given.units,
            sensors=problem.averaging.sensors_of(given.sensors),
        )
        first = None
        if carleman := self.carleman:
            each = under_prefix("carleman", joined)
            converged = int((each["status"] == Status.CONVERGED).sum())
            first = Result(
                carleman.window.problem.given,
                self.solver,
                observations,
                carleman.history.sizes,
                self._in_user_units({name: x for name, x in each.items() if name != "mode_sum"}),
                carleman.history.columns(),
                {"modes": scales.density * each["mode_sum"].sum(0) / max(converged, 1)},
                carleman.choices,
            )
        if not (fit := self.fit):
            assert first is not None
            return first
        each, unknowns = self._in_user_units(under_prefix("refined", joined)), self.unknowns
        covariance, rivals = (
            fit.state.rate_covariance[0].cpu(),
            self.found.rivals if self.found else fit.state.rates[:0],
        )
        fields = {name: units * x for name, x in fit.summary.series(fit.state).items()}
        return Result(
            unknowns.model(problem.given, fit.state.rates[0].nan_to_num(0.0)),
            self.solver,
            observations,
            fit.history.sizes,
            each,
            fit.history.columns(),
            fields | {"correlations": correlations(covariance)},
            first.choices if first else {},
            carleman=first,
            rates=rate_findings(unknowns.rates, covariance),
            rivals=tuple(
                {name: float(x) for name, x in unknowns.values(z).items()} for z in rivals
            ),
        )

    def factors(self) -> dict[str, object]:
        """What turns each quantity of a batch into the user's units."""
        scales, sensors = self.problem.scales, self.problem.observations.sensors
        number, units = (
            scales.density * scales.size,
            {x.instrument: x.unit(scales) for x in sensors},
        )
        return {
            "density": scales.density,
            "deviation": scales.density,
            "mode_sum": scales.density,
            "moments": [[number], [number * scales.size], [scales.size]],
            "noise": [[1.0, unit] for unit in units.values()],
        }

    def _in_user_units(self, batch: Batch) -> Batch:
        factors = self.factors()
        return {
            name: x * x.new_tensor(factors[name]) if name in factors else x
            for name, x in batch.items()
        }
