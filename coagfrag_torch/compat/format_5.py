"""What release 0.5.0 stored, in the terms of format 6."""

from dataclasses import replace
from typing import TypeVar

from coagfrag_torch.processes.chamber import Chamber

AnyProcess = TypeVar("AnyProcess")

SOLVER_OF_FORMAT_5 = {"normalise_weight": False, "regulariser": "h3"}
"""Settings that did not exist then, at the values that its solver had."""


def with_held_wall_exponent(process: AnyProcess) -> AnyProcess:
    """Up to this format, a chamber with a given wall loss had the wall exponent 0.74."""
    if isinstance(process, Chamber) and process.wall_loss and process.wall_exponent is None:
        return replace(process, wall_exponent=0.74)
    return process
