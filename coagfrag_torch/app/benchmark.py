"""task=benchmark: speed against two rivals and the machine's ceiling, and growth with size."""

from coagfrag_torch.app.run import Run
from coagfrag_torch.app.study import require_passed, run_sections
from coagfrag_torch.studies.scale import default_run, scale
from coagfrag_torch.studies.speed import race, refined_batch

SECTIONS = {
    "race": race,
    "refined_batch": refined_batch,
    "scale": scale,
    "default_run": default_run,
}


def perform(run: Run) -> None:
    require_passed(run_sections(run, SECTIONS, SECTIONS))
