"""Settings that were given and have no effect. They are named, and never passed over in silence."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any

from coagfrag_torch.errors import notify


def report_ignored(names: Iterable[str], reason: str) -> None:
    """One notice for all these `names`; none if there are none."""
    if listed := list(dict.fromkeys(names)):
        verb = "has" if len(listed) == 1 else "have"
        notify(f"{', '.join(listed)} {verb} no effect here: {reason}.")


def changed(settings: Any, usual: Any, prefix: str) -> Iterator[str]:
    """The names of the plain fields in which two dataclasses differ."""
    for item in fields(settings):
        value = getattr(settings, item.name)
        if not is_dataclass(value) and value != getattr(usual, item.name):
            yield f"{prefix}.{item.name}"
