"""task=benchmark: speed against rivals and the machine's ceiling, and growth with size."""

from coagfrag_torch.app.run import Run
from coagfrag_torch.app.study import require_passed, run_sections
from coagfrag_torch.studies.batches import batches
from coagfrag_torch.studies.calibrations import many_runs
from coagfrag_torch.studies.forward_speed import forward_speed
from coagfrag_torch.studies.scale import (
    breakage_runs,
    chamber_run,
    default_run,
    long_record,
    scale,
    two_at_once,
)
from coagfrag_torch.studies.speed import race, refined_batch, trajectory_batches, unknown_rates

SECTIONS = {
    "many_runs": many_runs,  # first, since it reads the peak memory of this process
    "batches": batches,
    "forward": forward_speed,
    "race": race,
    "refined_batch": refined_batch,
    "course_batches": trajectory_batches,
    "unknown_rates": unknown_rates,
    "scale": scale,
    "default_run": default_run,
    "chamber_run": chamber_run,
    "long_record": long_record,
    "breakage_runs": breakage_runs,
    "two_at_once": two_at_once,
}


def perform(run: Run) -> None:
    """On a GPU the other sections run only on request, since their limits are for a CPU."""
    usual = SECTIONS if run.device.type == "cpu" else ["batches"]
    require_passed(run_sections(run, SECTIONS, usual))
