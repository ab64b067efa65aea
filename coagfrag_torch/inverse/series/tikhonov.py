"""The baseline: Gauss-Newton on the heights of f0 >= 0, with Tikhonov's penalty on their curvature.

It minimizes |(G(f0) - y) / sigma|^2 + alpha |f0''|^2 from a guess. Each step takes the alpha that
generalised cross-validation prefers on its linear model (Golub, Heath and Wahba, 1979).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError, collected_notices
from coagfrag_torch.inverse.batch import Batch, join_batches
from coagfrag_torch.inverse.inference.history import History, Listener
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.series.forward_map import Discretisation, ForwardMap
from coagfrag_torch.inverse.series.unknowns import UnknownRates
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.model.coefficient import Coefficient

_ALPHAS = torch.logspace(-9, 0, 28, dtype=torch.float64)  # over the data's own curvature
_FLOOR = 0.05  # of a series' peak: no sample is trusted more than one of this size
_SHARES = 0.5 ** torch.arange(8, dtype=torch.float64)  # of a step, in the line search
_CAUTION = 1.4  # on the degrees of freedom; plain cross-validation now and then undersmooths
_POOR_MISFIT = 0.3  # in the root mean square of the relative residuals


def cross_validated(matrix: Tensor, sides: Tensor, penalty: Tensor) -> float:
    """alpha, for |`matrix` z - `sides`|^2 + alpha |`penalty` z|^2 with an invertible `penalty`."""
    left, singular, _ = torch.linalg.svd(matrix @ torch.linalg.inv(penalty), full_matrices=False)
    alphas = _ALPHAS * matrix.square().sum() / penalty.square().sum() * 1e4
    kept, parts = singular**2 / (singular**2 + alphas[:, None]), sides @ left
    squares = ((1 - kept) * parts).square().sum(1) + (sides - left @ parts).square().sum()
    return float(
        alphas[(squares / (len(sides) - _CAUTION * kept.sum(1)).clamp(min=1) ** 2).argmin()]
    )


class TikhonovStage:
    """Each realization is solved by itself, on the CPU. Attributes: the anchor's `history`."""

    def __init__(self, problem: ScaledProblem, solver: Solver, listener: Listener | None) -> None:
        self.problem, self.solver, self.unknowns = problem, solver, UnknownRates()
        sizes, scales = self.unknowns.sizes, problem.scales
        guess = Coefficient.define(
            "solver.initial_guess", solver.initial_guess, ("v", "t"), signed=True
        )
        self.guess = (
            (guess(scales.size * sizes, sizes.new_zeros(1)) / scales.density)
            .expand_as(sizes)
            .clamp(min=0)
        )
        # f0 is taken to go on as zero past both ends, which makes the penalty invertible.
        self.penalty = torch.eye(len(sizes) + 2, dtype=torch.float64).diff(2, 0)[:, 1:-1]
        self.history = History("tikhonov", sizes, scales, listener)
        self.first = self._solved(problem.first, self.history.add)

    def _step(self, heights: Tensor, series: Tensor) -> tuple[Tensor, float]:
        """The next heights, and their misfit."""
        from scipy.optimize import nnls  # slow to import

        none = heights.new_zeros(1, 0)
        plan = Discretisation.suiting(self.problem, self.unknowns, heights[None], none[0])
        predict = ForwardMap(self.problem, self.unknowns, plan)
        data = predict.samples.data(series, torch.nan * series)
        values = predict(heights[None], none).values
        size = torch.minimum(values.abs(), 2 * data.values.abs()).where(
            heights.any(), data.values.abs()
        )
        weights = (data.present / torch.hypot(size, _FLOOR * data.peaks))[0]
        matrix = (predict.jacobian(heights[None], none)[1][0] * weights).T
        sides = (data.values - values)[0] * weights + matrix @ heights
        if not (matrix.isfinite().all() and sides.isfinite().all()):
            raise SolverError("the forward model overflowed.")
        root = cross_validated(matrix, sides, self.penalty) ** 0.5
        stacked = torch.cat([matrix, root * self.penalty])
        aim = heights.new_tensor(nnls(stacked, torch.cat([sides, 0 * heights]), maxiter=5000)[0])
        trials = torch.lerp(heights, aim, _SHARES[:, None])
        squares = (
            ((predict(trials, none.expand(len(trials), 0)).values - data.values) * weights)
            .square()
            .sum(1)
        )
        best = (
            (squares + (root * trials @ self.penalty.T).square().sum(1))
            .nan_to_num(torch.inf)
            .argmin()
        )
        return trials[best], float((squares[best] / data.present.sum()).sqrt())

    def _solved(self, series: Tensor, record: Callable[[Tensor, Tensor, Batch], None]) -> Batch:
        heights, status, misfit = self.guess, Status.REFINEMENT_STALLED, torch.inf
        for count in range(1, self.solver.max_iterations + 1):  # noqa: B007
            try:
                with collected_notices(repeat=False):
                    new, misfit = self._step(heights, series)
            except SolverError:
                status = Status.REFINEMENT_DIVERGED
                break
            record(new, new - heights, {"misfit": new.new_tensor(misfit)})
            change, heights = (new - heights).norm() / new.norm(), new
            if change <= self.solver.tolerance:
                status = Status.CONVERGED if misfit < _POOR_MISFIT else status
                break
        return {
            "density": heights[None],
            "status": torch.tensor([int(status)]),
            "iterations": torch.tensor([count]),
        }

    def solve(self, series: Tensor, numbers: Tensor) -> Batch:
        rows = zip(series.cpu(), numbers.tolist(), strict=True)
        return join_batches(
            [
                self.first if x == self.problem.anchor else self._solved(row[None], lambda *_: None)
                for row, x in rows
            ]
        )
