"""A config that notes which of its keys a task reads, so that none is ignored in silence."""

from collections.abc import Iterator, Sequence
from typing import Any


class Noted(dict[str, Any]):
    """A section of the config. Going through all of it counts as reading all of it."""

    def __init__(self, section: dict[str, Any], read: set[str], prefix: str = "") -> None:
        super().__init__(
            {
                key: Noted(value, read, f"{prefix}{key}.") if isinstance(value, dict) else value
                for key, value in section.items()
            }
        )
        self.read, self.prefix = read, prefix

    def __getitem__(self, key: str) -> Any:
        self.read.add(self.prefix + key)
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[str]:
        self.read.update(self.prefix + key for key in self.keys())
        return super().__iter__()

    def items(self) -> Any:
        return [(key, self[key]) for key in self.keys()]


def typed_keys(overrides: Sequence[str]) -> list[str]:
    """The keys that the command line sets."""
    return [text.lstrip("+~").partition("=")[0] for text in overrides]


def unread(overrides: Sequence[str], read: set[str]) -> list[str]:
    """Of the keys that were typed. Those that Hydra itself acts on count as read."""
    hydra_keys = ("experiment", "cluster", "hydra")
    return [
        key
        for key in typed_keys(overrides)
        if ".".join(key.split(".")[:2]) not in read and not key.startswith(hydra_keys)
    ]
