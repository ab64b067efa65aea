"""What the package raises and warns of. Every message names a cause and a remedy."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from coagfrag_torch.python_terms import in_python_terms

_INNER = ("coagfrag_torch", "torch", "contextlib", "functools")


class CoagfragError(Exception):
    """Base of the failures that a user can act on."""


class InputError(CoagfragError, ValueError):
    """A setting, formula or file cannot be used."""


class SolverError(CoagfragError, RuntimeError):
    """A computation ended without an answer that can be trusted; `status` is the short reason."""

    def __init__(self, message: str, status: str = "failed") -> None:
        super().__init__(message)
        self.status = status


class Notice(UserWarning):
    """The computation went on, but the user should know this.

    Its text gives advice for Python, and `as_written` the same for the command line.
    """

    as_written: str | None = None


class GraveNotice(Notice):
    """The result may be wrong by more than its band. These are listed first."""


class Grave(str):
    """The text of a `GraveNotice`, as `collected_notices` lists it."""

    __slots__ = ()


def notify(message: str, *, grave: bool = False) -> None:
    """Warn at the line of the user's own program from which the package was called."""
    notice = (GraveNotice if grave else Notice)(in_python_terms(message))
    notice.as_written = message
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER:
        frame, level = frame.f_back, level + 1
    warnings.warn(notice, stacklevel=level)


@contextmanager
def collected_notices(*, repeat: bool = True) -> Iterator[list[str]]:
    """Gather the distinct notices of a block; with `repeat` the caller is still warned of them."""
    messages: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Notice)
            yield messages
    finally:
        grave: dict[str, bool] = {}
        for item in sorted(caught, key=lambda item: item.category is not GraveNotice):
            if issubclass(item.category, Notice):
                grave.setdefault(
                    getattr(item.message, "as_written", None) or str(item.message),
                    item.category is GraveNotice,
                )
            else:
                warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)
        messages += [Grave(text) if is_grave else text for text, is_grave in grave.items()]
        for message in messages if repeat else ():
            notify(message, grave=grave[message])


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of: {', '.join(choices)}.")


def suggestion(word: str, known: Collection[str]) -> str:
    """A question that names the nearest of the `known` words; empty if none is near."""
    nearest = difflib.get_close_matches(word, known, 1, 0.7)
    return f" Did you mean {nearest[0]}?" if nearest else ""


def require_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return
    raise InputError(f"{name} is {value!r}; give a finite number {'>=' if or_zero else '>'} 0.")


def require_count(name: str, value: object, low: int, high: int) -> None:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= int(value) <= high):  # type: ignore[call-overload]
        raise InputError(f"{name} is {value!r}; give a whole number from {low} to {high}.")
