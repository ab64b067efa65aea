"""What a user has written in a file or a module, named as FILE.py:Name or module:Name."""

import functools
import importlib
import itertools
import re
import runpy
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from coagfrag_torch.errors import InputError

_MAY_RUN = ContextVar("may_run", default=True)
_NOT_THE_USERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parent),
    "<",
)


def is_reference(name: object) -> bool:
    return isinstance(name, str) and ":" in name


def names_function(definition: object) -> bool:
    """Whether what stands for a formula is FILE.py:name instead. No formula holds a colon."""
    return isinstance(definition, str) and bool(re.fullmatch(r".+\.py:\w+", definition))


@contextmanager
def without_running() -> Iterator[None]:
    """While a stored file is opened, a name in it must not run any code."""
    token = _MAY_RUN.set(False)
    try:
        yield
    finally:
        _MAY_RUN.reset(token)


def users_fault(error: BaseException) -> str | None:
    """The `error` with its place, if it arose in the user's own code that the package called."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [i for i, x in enumerate(frames) if x.filename.startswith(str(Path(__file__).parent))]
    later = frames[ours[-1] + 1 :] if ours else []
    theirs = [frame for frame in later if not frame.filename.startswith(_NOT_THE_USERS)]
    if not theirs:
        return None
    place = f"{Path(theirs[-1].filename).name}, line {theirs[-1].lineno}, in {theirs[-1].name}"
    return f"your own code raised {type(error).__name__} ({error}) at {place}"


class WithTensors(nn.Module):
    """A module that runs with these `tensors` in place of its own."""

    def __init__(self, module: nn.Module, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.module = module

        @functools.wraps(module.forward)  # its signature tells whether it takes the time
        def forward(*arguments: Tensor, **keywords: Tensor) -> Tensor:
            return torch.func.functional_call(module, tensors, arguments, keywords)

        self.forward = forward


def first_tensor(function: object) -> Tensor | None:
    """The first real parameter or buffer of a module; None for any other function."""
    if not isinstance(function, nn.Module):
        return None
    tensors = itertools.chain(function.parameters(), function.buffers())
    return next((x for x in tensors if x.is_floating_point()), None)


def called(function: Any, *arguments: Tensor, **keywords: Tensor) -> Tensor:
    """Its values in float64 on the CPU. A module gets its arguments in its own dtype and device."""
    if (like := first_tensor(function)) is not None:
        arguments = tuple(x.to(like) for x in arguments)
        keywords = {name: x.to(like) for name, x in keywords.items()}
    return torch.as_tensor(function(*arguments, **keywords), dtype=torch.float64).cpu()


def loaded(reference: str, setting: str) -> Any:
    """This runs the file. None if that lacks the name. `setting` is the key, for errors."""
    place, _, title = reference.rpartition(":")
    if not _MAY_RUN.get():
        raise InputError(f"a stored file names code to run as {setting}; it is damaged.")
    try:
        if place.endswith(".py"):
            return runpy.run_path(place).get(title)
        return getattr(importlib.import_module(place), title, None)
    except (OSError, ImportError) as error:
        raise InputError(
            f"{setting} is {reference!r}, but {error}; check the path or the module."
        ) from None
    except SyntaxError as error:
        raise InputError(f"{setting} is {reference!r}, but that has a fault: {error}.") from None


def ingredient(given: Any, setting: str) -> Any:
    """A callable as it is, or what a reference names. A class is built without arguments."""
    named = loaded(given, setting) if isinstance(given, str) else given
    if named is None:
        raise InputError(f"{setting} is {given!r}, but that name is not there; check its spelling.")
    return named() if isinstance(named, type) else named
