"""Both stages, applied to any range of realizations, and the way back to the user's units."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.errors import notify
from coagfrag_torch.inverse.carleman.stage import CarlemanStage
from coagfrag_torch.inverse.ensemble.batch import Batch, join_batches, under_prefix, with_prefix
from coagfrag_torch.inverse.ensemble.memory import plan_chunks
from coagfrag_torch.inverse.fit.stage import RefinementStage
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.equation import Model


class Pipeline:
    """Set-up sees only realization 0, so every job of a split ensemble makes the same choices."""

    def __init__(
        self,
        model: Model,
        observations: Observations,
        solver: Solver,
        noise: Noise,
        device: torch.device,
        chunk: int | None = None,
    ) -> None:
        self.model, self.observations, self.device = model, observations, device
        self.problem = problem = ScaledProblem.of(model, observations, noise)
        self.chunks = plan_chunks(problem, solver, device, chunk)
        self.carleman = CarlemanStage(problem, solver, device, self.chunks.iterated)
        self.refinement = None
        if solver.refine:
            start = self.carleman.estimates(self.carleman.first)["density"]
            self.refinement = RefinementStage(
                problem, solver.refinement, device, start, self.chunks.refined
            )

    def solve(self, start: int, stop: int) -> Batch:
        """Realizations `start` to `stop`, in scaled units and on the CPU."""
        series = self.problem.series(start, stop).to(self.device)
        first = self.carleman.solve(series, start)
        found = with_prefix("carleman", first)
        if self.refinement:
            found |= with_prefix("refined", self.refinement.solve(series, start, first["density"]))
        return {name: values.cpu() for name, values in found.items()}

    def result(self, parts: Sequence[Batch]) -> Result:
        """Join consecutive outputs of `solve`."""
        joined, scales = join_batches(parts), self.problem.scales
        each = under_prefix("carleman", joined)
        converged = int((each["status"] == Status.CONVERGED).sum())
        modes = each.pop("mode_sum").sum(0) / max(converged, 1)
        units = modes.new_tensor(scales.channels)[:, None]
        result = Result(
            self.model,
            self.carleman.solver,
            Observations(
                self.observations.times,
                self.problem.series(0, 1) * units,
                units=self.observations.units,
            ),
            scales.size * self.carleman.sizes,
            self._in_user_units(each),
            self._in_user_units(self.carleman.history.columns()),
            {"modes": scales.density * modes},
            self.carleman.choices,
        )
        if self.refinement is None:
            return result
        first = self.refinement.first
        refined = replace(
            result,
            sizes=scales.size * self.refinement.sizes,
            each=self._in_user_units(under_prefix("refined", joined)),
            history=self._in_user_units(self.refinement.history.columns()),
            fields={
                name: units * first[name][0].cpu() for name in ("predicted", "noise_deviation")
            },
            carleman=result,
        )
        _report_on(refined, result)
        return refined

    def _in_user_units(self, batch: Batch) -> Batch:
        scales = self.problem.scales
        number = scales.density * scales.size
        factors: dict[str, object] = {
            "density": scales.density,
            "deviation": scales.density,
            "consecutive_linf": scales.density,
            "moments": [[number], [number * scales.size], [scales.size]],
            "noise": [[1.0, unit] for unit in scales.channels],
        }

        def converted(name: str, values: Tensor) -> Tensor:
            return values * values.new_tensor(factors[name]) if name in factors else values

        return {name: converted(name, values) for name, values in batch.items()}


def _report_on(refined: Result, carleman: Result) -> None:
    failed = int((~carleman.converged).sum())
    if failed:
        notify(
            f"The Carleman stage did not converge for {failed} of {len(carleman.converged)} "
            "realization(s); their refinement started from zero instead. Such a fit can stop "
            "short, and f0 be wrong by more than its band: distrust it if chi-square is above 1.05."
        )
    if not refined.explains_data and (refined.each["status"] != Status.REFINEMENT_DIVERGED).any():
        notify(
            "The model does not explain the data: the residuals hold a systematic part of "
            f"{refined.each['systematic'].nanmedian():.1%} of the signal, with chi-square "
            f"{refined.each['chi_square'].nanmedian():.3g} a sample. Check the kernels, drift, "
            "diffusion, units and any stated noise; f0 may be wrong by more than its band."
        )
