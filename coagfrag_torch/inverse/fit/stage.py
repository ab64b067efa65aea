"""The refinement stage: set up on the first realization, then applied to batches."""

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError, collected_notices, notify
from coagfrag_torch.forward.discretisation import Discretisation, choose_discretisation
from coagfrag_torch.inverse.ensemble.batch import Batch, join_batches
from coagfrag_torch.inverse.fit.forward_map import profile_nodes
from coagfrag_torch.inverse.fit.gauss_newton import GaussNewton
from coagfrag_torch.inverse.history import RefinementHistory
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.stencils import interpolate

_SERIES = ("predicted", "noise_deviation")
_ROUNDS = 3


class RefinementStage:
    """Attributes: the `first` realization's estimate, fitted series included, and its `history`."""

    def __init__(
        self,
        problem: ScaledProblem,
        settings: Refinement,
        device: torch.device,
        start: Tensor,
        together: int,
    ) -> None:
        """`start` [1, node] is the first realization's Carleman estimate; zero if that failed."""
        self.problem, self.device, self.together = problem, device, together
        self.sizes = profile_nodes()
        start = self._on_nodes(start)
        self.history = RefinementHistory(start)
        # The grid must suit the answer, which a poor start only hints at: check it afterwards.
        discretisation, notices = self._discretise(start)
        for _ in range(_ROUNDS):
            self.iteration = GaussNewton(problem, settings, discretisation).to(device)
            self.first = self._refine(problem.series(0, 1).to(device), 0, start, self.history)
            if not self.first["density"].isfinite().all():
                break
            try:
                needed, notices = self._discretise(self.first["density"])
            except SolverError:  # no grid resolves this estimate, but the others may be sound
                self.first["status"][0] = Status.REFINEMENT_DIVERGED
                break
            if (
                needed.grid.reach <= discretisation.grid.reach
                and needed.schedule.coarsest <= discretisation.schedule.coarsest
            ):
                break
            discretisation = needed
            if self.first["status"][0] == Status.CONVERGED:
                start = self.first["density"]
        for message in notices:
            notify(message)

    def _on_nodes(self, density: Tensor) -> Tensor:
        sizes = self.sizes.to(density)
        own = torch.linspace(0, 1, density.shape[1], dtype=sizes.dtype, device=sizes.device)
        return interpolate(own * sizes[-1], density, sizes).clamp(min=0)

    def _discretise(self, density: Tensor) -> tuple[Discretisation, list[str]]:
        shape = density[0].cpu() + 1e-6
        with collected_notices(repeat=False) as notices:
            chosen = choose_discretisation(
                self.problem.model, lambda sizes: interpolate(self.sizes, shape, sizes)
            )
        return chosen, notices

    def _refine(
        self, series: Tensor, start: int, guess: Tensor, history: RefinementHistory | None = None
    ) -> Batch:
        stated = self.problem.deviations(start, start + len(series))
        stated = torch.full_like(series, torch.nan) if stated is None else stated.to(series)
        return self.iteration(series, stated, guess, history)

    def solve(self, series: Tensor, start: int, guesses: Tensor) -> Batch:
        """Estimates for the realizations from number `start` on."""
        guesses = self._on_nodes(guesses)
        parts = [self.first] if start == 0 else []
        for row in range(len(parts), len(series), self.together):
            rows = slice(row, row + self.together)
            parts.append(self._refine(series[rows], start + row, guesses[rows]))
        return join_batches([{k: v for k, v in part.items() if k not in _SERIES} for part in parts])
