"""The number that a job returns to Hydra's optimising sweepers."""

import math
from collections.abc import Mapping
from typing import Any

from coagfrag_torch.errors import InputError, require_choice

SUCCESS = "converged"
OBJECTIVES = ("rel_l2", "neg_log_evidence", "misfit", "held_out_error", "rel_linf", "seconds")
"""With objective=auto, the first of these that a job has."""
DECIDING_KEYS = (
    *("objective", "task", "pool", "data", "data.source", "data.truth", "model", "model.name"),
    *("solver", "solver.refine", "solver.method"),
)
"""Whether a job can have an objective depends on these."""

_NEEDS = {
    "rel_l2": "task=reconstruct and a truth: simulated data, or data.truth",
    "neg_log_evidence": "task=reconstruct with solver=refined",
    "misfit": "boundary series, and either solver=carleman or solver.epsilon=auto",
    "held_out_error": "task=check",
}
_NEEDS["rel_linf"] = _NEEDS["rel_l2"]


def _possible(settings: Mapping[str, Any]) -> list[str]:
    solver, data, fits = settings["solver"], settings["data"], settings["task"] == "reconstruct"
    has_truth = fits and (data["source"] != "file" or data["truth"] is not None)
    has_carleman = (
        fits and solver["method"] == "carleman" and settings["model"]["name"] == "equation"
    )
    is_there = {
        "rel_l2": has_truth,
        "rel_linf": has_truth,
        "neg_log_evidence": fits and solver["refine"] and settings["pool"],
        "misfit": has_carleman and (not solver["refine"] or solver["epsilon"] == "auto"),
        "held_out_error": settings["task"] == "check",
    }
    return [name for name in OBJECTIVES if is_there.get(name, True)]


def require_objective(settings: Mapping[str, Any]) -> None:
    """Refuse one that a job with these settings cannot have."""
    require_choice("objective", name := settings["objective"], ("auto", *OBJECTIVES))
    if name != "auto" and name not in (possible := _possible(settings)):
        raise InputError(
            f"objective={name} needs {_NEEDS[name]}. These jobs can have: {', '.join(possible)}."
        )


def objective(metrics: Mapping[str, Any], name: str) -> float:
    """What an optimising sweeper minimizes; infinite for a job that failed."""
    values = {key: metrics.get(key) for key in OBJECTIVES}
    if metrics.get("log_evidence") is not None:
        values["neg_log_evidence"] = -metrics["log_evidence"]
    matches = [x for key, x in values.items() if x is not None and name in ("auto", key)]
    return float(matches[0]) if matches and metrics.get("status") == SUCCESS else math.inf
