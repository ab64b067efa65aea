"""A condition that is named after a setting of the process sets that, and has no effect to fit."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import TypeVar

from coagfrag_torch.processes.process import Process

T = TypeVar("T")


def split_settings(process: Process, given: Mapping[str, T]) -> tuple[dict[str, T], dict[str, T]]:
    """The conditions proper, and the settings."""
    names: set[str] = {item.name for item in fields(process)} if is_dataclass(process) else set()
    settings = {name: value for name, value in given.items() if name in names}
    return {name: value for name, value in given.items() if name not in names}, settings


def with_settings(process: Process, settings: Mapping[str, object]) -> Process:
    return replace(process, **settings) if settings else process  # type: ignore[type-var]
