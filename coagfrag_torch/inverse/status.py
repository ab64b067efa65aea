"""How the solution of one realization ended."""

from enum import IntEnum


class Status(IntEnum):
    """The numbers are stored in result files, so they never change."""

    CONVERGED = 0
    STALLED = 1
    DIVERGED = 2
    BOUND_ACTIVE = 3
    GRADIENT_CHECK_FAILED = 4
    REFINEMENT_STALLED = 5
    REFINEMENT_DIVERGED = 6
    UNPHYSICAL = 7
    TOO_FEW_SAMPLES = 8

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def advice(self) -> str:
        return _ADVICE[self]

    @property
    def cause(self) -> str:
        """The `advice` without its remedy."""
        return self.advice.partition(";")[0]


_ADVICE = {
    Status.CONVERGED: "the iteration converged",
    Status.STALLED: "the Picard iteration did not reach solver.tolerance; set "
    "solver.acceleration=true, flatten the weight with a lower solver.lam, or raise "
    "solver.max_iterations",
    Status.DIVERGED: "the Picard iteration overflowed; flatten the weight with a lower "
    "solver.lam, set solver.bound=5 and solver.acceleration=true, and check the kernels' units",
    Status.BOUND_ACTIVE: "the Picard iteration ended on the admissible bound; flatten the "
    "weight with a lower solver.lam, or use solver=refined; and check the units of the kernels",
    Status.GRADIENT_CHECK_FAILED: "the autograd gradient of J exceeds solver.gradient_tolerance at "
    "a minimizer; raise solver.epsilon, or flatten the weight with a more negative solver.v0",
    Status.REFINEMENT_STALLED: "the fit did not settle; check the model and its units, or "
    "raise solver.refinement.max_iterations",
    Status.REFINEMENT_DIVERGED: "the forward model overflowed during the fit, or one of its "
    "matrices could not be factorised; check the units of the rates and of the data",
    Status.UNPHYSICAL: "the Picard iteration settled on a density that is largely negative, as it "
    "does for very dense populations; check the units of the kernels, or use solver=refined",
    Status.TOO_FEW_SAMPLES: "a row is empty, or lacks a sensor or a long stretch of time that the "
    "other rows have; run that row by itself",
}
