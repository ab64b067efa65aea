"""What a decision rests on. It is no better than its fit, and says so."""

import math

from coagfrag_torch.calibration.calibration import Calibration
from coagfrag_torch.data.amounts import seconds_of, size_of
from coagfrag_torch.errors import InputError, notify, require_positive
from coagfrag_torch.inverse.results.result import Result


def verdict_on(fit: Result | Calibration) -> tuple[bool, str]:
    """Whether the model explains the data of this `fit`, and the same in words."""
    if isinstance(fit, Calibration):
        failed = [
            name for name, run in zip(fit.names, fit.runs, strict=True) if not run.explains_data
        ]
        what = f"the runs {', '.join(failed)}" if failed else "its runs"
        is_sound, kind = not failed, "calibration"
    else:
        is_sound, kind, what = fit.explains_data is not False, "fit", "its data"
    if is_sound:
        return True, f"This rests on a {kind} that explains {what}."
    return False, (
        f"This rests on a {kind} that DOES NOT explain {what}, so it may be wrong by more than its "
        f"interval. The notices of that {kind} say why."
    )


def report_verdict(fit: Result | Calibration) -> bool:
    """Warn if the model does not explain the data, and return whether it does."""
    is_sound, text = verdict_on(fit)
    if not is_sound:
        notify(text, grave=True)
    return is_sound


def positive_time(time: object, name: str) -> float:
    """In s, from a number or from text such as "2min"."""
    seconds = seconds_of(time, name) if isinstance(time, str) else time
    require_positive(name, seconds)
    return float(seconds)  # type: ignore[arg-type]


def positive_size(size: object, name: str) -> float:
    """In nm, from a number or from text such as "75um"."""
    nanometres = size_of(size, name) if isinstance(size, str) else size
    require_positive(name, nanometres)
    return float(nanometres)  # type: ignore[arg-type]


def listed(values: object, name: str, most: float = math.inf) -> list[object]:
    """Text is no list, though it can be walked through."""
    if isinstance(values, str | dict) or not hasattr(values, "__iter__"):
        raise InputError(f"{name} is {values!r}; give a list.")
    items = values.tolist() if hasattr(values, "tolist") else list(values)
    if len(items) > most:
        raise InputError(f"{name} has {len(items)} entries; give at most {most:g}.")
    return list(items)
