"""Start and fit, applied to any range of realizations, and the way back to the user's units."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import InputError
from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.batch import Batch, under_prefix, with_prefix
from coagfrag_torch.inverse.carleman.stage import CarlemanStage
from coagfrag_torch.inverse.gathering import gathered
from coagfrag_torch.inverse.inference.history import Listener
from coagfrag_torch.inverse.memory import Splitter, plan_chunks
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.results.kinds import result_class
from coagfrag_torch.inverse.results.result import Result
from coagfrag_torch.inverse.results.series import SeriesResult
from coagfrag_torch.inverse.series.search import SearchResult
from coagfrag_torch.inverse.series.stage import FitStage, find_start
from coagfrag_torch.inverse.series.tikhonov import TikhonovStage
from coagfrag_torch.inverse.series.unknowns import UnknownRates
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.inverse.trajectory.cavity_prior import CavityPrior
from coagfrag_torch.inverse.trajectory.stage import TrajectoryStage
from coagfrag_torch.model.stencils import interpolate
from coagfrag_torch.processes.process import Process
from coagfrag_torch.processes.rates import Priors
from coagfrag_torch.threads import THREADED_FROM, threads


@dataclass(frozen=True)
class Request:
    """All that determines the answer, in the user's units.

    Attributes:
        anchor: a typical replicate.
        constant_start: a scaled f0 from which the fit of series begins, in place of Carleman's.
        lacking: given if the rows are unrelated experiments: which of them cannot be solved.
    """

    process: Process
    observations: Observations
    solver: Solver
    noise: Noise = field(default_factory=Noise)
    unknown: Sequence[str] = ()
    priors: Priors = field(default_factory=dict)
    anchor: int = 0
    cavity_prior: CavityPrior | None = None
    constant_start: float | None = None
    lacking: Tensor | None = None


class Pipeline:
    """Set-up sees only the anchor, so every job of a split ensemble makes the same choices."""

    def __init__(
        self,
        request: Request,
        device: torch.device,
        chunk: int | None = None,
        listener: Listener | None = None,
        tick: Callable[[], object] | None = None,
    ) -> None:
        """`tick` is called after each step of a search or a fit."""
        self.request, self.device, solver = request, device, request.solver
        self.problem = problem = ScaledProblem.of(
            request.process,
            request.observations,
            request.noise,
            solver.refinement.grid,
            request.anchor,
            request.lacking is not None,
        )
        self.rates = problem.unknown_rates(request.unknown, request.priors)
        if not solver.refine and (self.rates or not problem.channels):
            raise InputError(
                "Carleman-Picard alone needs boundary series and known rates; use solver=refined."
            )
        self.chunks = plan_chunks(problem, solver, device, chunk)
        self._splitter = Splitter(self.chunks, device)
        self.carleman: CarlemanStage | None = None
        self.baseline: TikhonovStage | None = None
        self.fit: FitStage | TrajectoryStage | None = None
        set_up = {"even": self._set_up_even, "log": self._set_up_trajectory}[problem.space.name]
        set_up(listener, tick or (lambda: None))

    def _set_up_trajectory(self, listener: Listener | None, tick: Callable[[], object]) -> None:
        settings = self.request.solver.refinement
        self.fit = TrajectoryStage(
            self.problem,
            self.rates,
            settings,
            self.device,
            listener,
            tick,
            self.request.cavity_prior,
        )

    def _set_up_even(self, listener: Listener | None, tick: Callable[[], object]) -> None:
        """The start is Carleman-Picard if the rates are known and it succeeds, else a search."""
        problem, solver, device = self.problem, self.request.solver, self.device
        unknowns, start, constant = UnknownRates(self.rates), None, self.request.constant_start
        if solver.method == "tikhonov":
            self.baseline = TikhonovStage(problem, solver, listener)
            return
        if self.rates or not problem.channels:
            start = find_start(problem, unknowns, device, listener, tick, constant)
        if problem.channels:
            known = problem
            if start:
                known = problem.with_model(unknowns.model(problem.given, start.rates[0]))
            known.check_time_span()
            with threads(pay=True):
                self.carleman = CarlemanStage(known, solver, device, listener)
        if not solver.refine:
            return
        begin: SearchResult | Tensor | None = start
        if begin is None:
            assert self.carleman is not None
            guess = self._guesses(self.carleman.estimates(self.carleman.first))
            begin = (
                guess
                if guess.any()
                else find_start(problem, unknowns, device, listener, tick, constant)
            )
        self.fit = FitStage(problem, unknowns, solver.refinement, device, begin, listener, tick)

    @property
    def solver(self) -> Solver:
        """With every "auto" of the Carleman stage resolved."""
        return self.carleman.solver if self.carleman else self.request.solver

    def _guesses(self, estimates: Batch) -> Tensor:
        density, sizes = estimates["density"], self.problem.space.sizes.to(self.device)
        if self.request.constant_start is not None:
            return density.new_full((len(density), len(sizes)), self.request.constant_start)
        nodes = torch.linspace(0, 1, density.shape[1], dtype=sizes.dtype, device=sizes.device)
        return interpolate(nodes * sizes[-1], density, sizes).clamp(min=0)

    def solve(self, start: int, stop: int) -> Batch:
        """Realizations `start` to `stop`, in scaled units and on the device."""
        with threads(pay=stop - start >= THREADED_FROM):
            numbers = torch.arange(start, stop, device=self.device)
            return self.solve_rows(numbers, self.problem.series(start, stop, self.device))

    def solve_rows(self, numbers: Tensor, series: Tensor) -> Batch:
        """`numbers` tell each realization's replicate, and which is the anchor."""
        solved: Batch = {}
        carleman, fit, guesses = self.carleman, self.fit, None
        if self.baseline:
            solved = with_prefix("tikhonov", self.baseline.solve(series, numbers))
        if carleman:
            first = self._splitter.run(
                "carleman", lambda rows: carleman.solve(series[rows], numbers[rows]), len(series)
            )
            solved, guesses = with_prefix("carleman", first), self._guesses(first)
        if fit:

            def refine(rows: slice) -> Batch:
                return fit.solve(
                    series[rows], numbers[rows], None if guesses is None else guesses[rows]
                )

            solved |= with_prefix("refined", self._splitter.run("refined", refine, len(series)))
        return _without_false_success(solved)

    def result(self, parts: Iterable[Batch], count: int = 1, first_number: int = 0) -> Result:
        """Join consecutive outputs of `solve`: `count` realizations, from `first_number` on."""
        joined, resident = gathered(map(self._in_user_units, parts), count)
        problem, scales = self.problem, self.problem.scales
        rows: Batch = {}
        if problem.unrelated:
            rows["row"] = (first_number + torch.arange(count)) % len(problem.raw.series)
        given, scaled = self.request.observations, problem.observations
        units = sensor_units(scaled.sensors, scales)
        observations = Observations(
            given.times if len(given.times) == len(scaled.times) else scales.time * scaled.times,
            problem.first * units,
            units=given.units,
            sensors=problem.averaging.sensors_of(given.sensors),
            context=given.context,
        )
        if baseline := self.baseline:
            each, history = under_prefix("tikhonov", joined) | rows, baseline.history
            return SeriesResult(
                problem.given, self.solver, observations, history.sizes, each, history.columns(), {}
            )
        first = None
        if carleman := self.carleman:
            each, mean_modes = under_prefix("carleman", joined) | rows, {}
            if "mode_sum" in each:
                converged = int((each["status"] == Status.CONVERGED).sum())
                mean_modes["modes"] = each.pop("mode_sum")[0] / max(converged, 1)
            first = SeriesResult(
                carleman.window.problem.given,
                self.solver,
                observations,
                carleman.history.sizes,
                each,
                carleman.history.columns() | carleman.batch_history(),
                mean_modes | carleman.findings(),
                carleman.choices,
                resident=resident.get("carleman.density"),
            )
        if not (fit := self.fit):
            assert first is not None
            return first
        each = under_prefix("refined", joined) | rows
        account = fit.account(each)
        has_trajectory = isinstance(fit, TrajectoryStage) and not problem.unrelated
        trajectory = fit.trajectory(each) if has_trajectory else None  # type: ignore[union-attr]
        fields = {
            name: values if name == "correlations" else units * values
            for name, values in account.fields.items()
        }
        model = trajectory.model if trajectory else account.model
        return result_class(fit.history.sizes, observations, model, trajectory)(
            problem.given if problem.unrelated else model,
            self.solver,
            observations,
            fit.history.sizes,
            each,
            fit.history.columns(),
            fields,
            first.choices if first else {},
            carleman=first,
            rates=account.rates,
            rivals=tuple(account.rivals),
            trajectory=trajectory,
            resident=resident.get("refined.density"),
        )

    def factors(self) -> Batch:
        """What turns each quantity of a batch into the user's units."""
        scales, sensors = self.problem.scales, self.problem.observations.sensors
        number, units = (
            scales.density * scales.size,
            {x.instrument: x.unit(scales) for x in sensors},
        )
        factors = {
            "density": scales.density,
            "deviation": scales.density,
            "mode_sum": scales.density,
            "moments": [[number], [number * scales.size], [scales.size]],
            "noise": [[1.0, unit] for unit in units.values()],
        }
        return {name: torch.tensor(x, dtype=torch.float64) for name, x in factors.items()}

    def _in_user_units(self, batch: Batch) -> Batch:
        return rescaled(batch, self.factors())


def _without_false_success(solved: Batch) -> Batch:
    """An f0 that is not finite has diverged, whatever its stage says."""
    checked = dict(solved)
    for stage in {name.partition(".")[0] for name in solved}:
        status, is_finite = solved[f"{stage}.status"], solved[f"{stage}.density"].isfinite().all(1)
        failure = Status.DIVERGED if stage == "carleman" else Status.REFINEMENT_DIVERGED
        checked[f"{stage}.status"] = status.masked_fill(
            (status == Status.CONVERGED) & ~is_finite, failure
        )
    return checked


def rescaled(batch: Batch, factors: Mapping[str, Tensor]) -> Batch:
    """Each stage's quantities times the `factors` of their names."""
    scaled = dict(batch)
    for name, values in batch.items():
        if (factor := factors.get(name.partition(".")[2])) is not None:
            scaled[name] = values * (factor.to(values) if factor.ndim else float(factor))
    return scaled
