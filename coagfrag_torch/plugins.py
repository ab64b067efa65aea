"""What a user has written in a file or a module, named as FILE.py:Name or module:Name."""

import importlib
import runpy
from typing import Any

from coagfrag_torch.errors import InputError


def is_reference(name: object) -> bool:
    return isinstance(name, str) and ":" in name


def loaded(reference: str, setting: str) -> Any:
    """This runs the file. None if that lacks the name. `setting` is the key, for errors."""
    place, _, title = reference.rpartition(":")
    try:
        if place.endswith(".py"):
            return runpy.run_path(place).get(title)
        return getattr(importlib.import_module(place), title, None)
    except (OSError, ImportError) as error:
        raise InputError(
            f"{setting} is {reference!r}, but {error}; check the path or the module."
        ) from None


def ingredient(given: Any, setting: str) -> Any:
    """A callable as it is, or what a reference names. A class is built without arguments."""
    named = loaded(given, setting) if isinstance(given, str) else given
    if named is None:
        raise InputError(f"{setting} is {given!r}, but that name is not there; check its spelling.")
    return named() if isinstance(named, type) else named
