"""task=verify: the evidence that the numerics are right, as a pass/fail table."""

from coagfrag_torch.app.run import Run
from coagfrag_torch.app.study import require_passed, run_sections
from coagfrag_torch.report.canvas import save_figure
from coagfrag_torch.studies import forward_checks, picard_checks, reduced_checks
from coagfrag_torch.studies.accuracy import accuracy, coverage
from coagfrag_torch.studies.carry_over import carry_over
from coagfrag_torch.studies.figures import bias_figure, contraction_figure

USUAL = {
    "collision": forward_checks.collision,
    "forward": forward_checks.forward,
    "basis": reduced_checks.basis,
    "manufactured": reduced_checks.manufactured,
    "autograd": reduced_checks.autograd,
    "global_convergence": picard_checks.global_convergence,
    "contraction": picard_checks.contraction,
    "bias": picard_checks.bias,
    "dense": picard_checks.dense,
}
SECTIONS = USUAL | {"accuracy": accuracy, "carry_over": carry_over, "coverage": coverage}
"""The last three take minutes, and run only when `study.only` names them."""


def perform(run: Run) -> None:
    findings = run_sections(run, SECTIONS, USUAL)
    for name, draw in (("contraction", contraction_figure), ("bias", bias_figure)):
        if name in findings.tables:
            save_figure(run.folder / f"{name}.png", draw(findings.tables[name]))
    require_passed(findings)
