"""Tensors by name, with one realization a row."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Batch = dict[str, Tensor]
T = TypeVar("T")

SHORTCUT_FROM = 128
"""From this many realizations on, each stage linearises about the anchor's solution."""


def join_batches(parts: Sequence[Batch]) -> Batch:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def take_rows(batch: T, rows: Tensor | slice) -> T:
    """These rows of every tensor in a batch, a dataclass or a tuple, however nested."""
    part: Any = batch
    if isinstance(part, Tensor):
        part = part[rows]
    elif isinstance(part, dict):
        part = {name: take_rows(values, rows) for name, values in part.items()}
    elif isinstance(part, tuple):
        part = tuple(take_rows(values, rows) for values in part)
    elif is_dataclass(part) and not isinstance(part, type):
        part = replace(
            part, **{x.name: take_rows(getattr(part, x.name), rows) for x in fields(part)}
        )
    return part


def with_prefix(prefix: str, batch: Batch) -> Batch:
    return {f"{prefix}.{name}": values for name, values in batch.items()}


def under_prefix(prefix: str, batch: Batch) -> Batch:
    start = f"{prefix}."
    return {name.removeprefix(start): x for name, x in batch.items() if name.startswith(start)}
