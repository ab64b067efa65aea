"""Tensors by name, with one realization a row."""

from collections.abc import Sequence

import torch
from torch import Tensor

Batch = dict[str, Tensor]


def join_batches(parts: Sequence[Batch]) -> Batch:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def take_rows(batch: Batch, rows: Tensor | slice) -> Batch:
    return {name: values[rows] for name, values in batch.items()}


def with_prefix(prefix: str, batch: Batch) -> Batch:
    return {f"{prefix}.{name}": values for name, values in batch.items()}


def under_prefix(prefix: str, batch: Batch) -> Batch:
    start = f"{prefix}."
    return {name.removeprefix(start): x for name, x in batch.items() if name.startswith(start)}
