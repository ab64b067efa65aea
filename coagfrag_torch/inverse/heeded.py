"""Which of the settings that were given the stages of a run have no use for."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass

from coagfrag_torch.ignored import changed, report_ignored
from coagfrag_torch.inverse.pipeline import Pipeline
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.processes.equation import Equation

_OF_BASELINE = ("solver.initial_guess", "solver.tolerance", "solver.max_iterations")
_REFINEMENT = "solver.refinement"


def _of_solver(pipeline: Pipeline) -> None:
    solver = pipeline.request.solver
    usual = Solver.named("refined" if solver.refine else "carleman")
    if pipeline.baseline:
        usual = Solver.named("tikhonov")
    if solver.weight != "power":
        idle = ["solver.beta", "solver.v0", *["solver.lam"] * (solver.boundary != "penalty")]
        of_power = [x for x in changed(solver, usual, "solver") if x in idle]
        report_ignored(of_power, "they belong to the paper's weight")
    if not pipeline.carleman:
        names = [*changed(solver, usual, "solver"), *changed(solver.basis, usual.basis, "basis")]
        names = [x for x in names if not (pipeline.baseline and x in _OF_BASELINE)]
        report_ignored(names, "the Carleman stage runs only on boundary series")
    refinement = solver.refinement
    if not pipeline.fit:
        names = [x for x in changed(refinement, usual.refinement, _REFINEMENT) if "grid" not in x]
        report_ignored(names, "no fit follows the Carleman stage")
    elif pipeline.problem.space.name == "log":
        of_even_grid = {
            "prior": refinement.prior in ("peaks", "edges"),
            "jumps": refinement.jumps,
            "grid": refinement.grid == "even",
        }
        names = [f"{_REFINEMENT}.{name}" for name, is_set in of_even_grid.items() if is_set]
        report_ignored(names, "these data and this model are fitted on a logarithmic grid")


def _of_process(pipeline: Pipeline) -> None:
    process, physics = pipeline.problem.process, pipeline.problem.physics
    used = physics.used_names
    parameters = getattr(
        process.model if isinstance(process, Equation) else process, "parameters", {}
    )
    # A kernel preset has its parameters even where the user has replaced its formulas.
    is_preset = isinstance(process, Equation) and pipeline.problem.space.name == "even"
    if isinstance(parameters, Mapping) and not is_preset:
        names = [f"kernel.parameters.{name}" for name in parameters if name not in used]
        report_ignored(names, "no formula uses that name")
    if is_dataclass(process):
        given = {item.name for item in fields(process) if getattr(process, item.name) is not None}
        idle = [x.name for x in physics.rates if x.name in given and x.name not in used]
        report_ignored([f"model.{name}" for name in idle], "the equation has no term for it")


def report_unheeded(pipeline: Pipeline) -> None:
    _of_solver(pipeline)
    _of_process(pipeline)
