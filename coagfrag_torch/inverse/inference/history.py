"""What happened at each iteration of the first realization."""

from collections.abc import Callable

import torch
from torch import Tensor

from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.model.equation import Scales

Listener = Callable[[str, int, Tensor, Batch], None]
"""Hears each iteration as it ends: the stage, the step from 1, the sizes, and the row."""


class History:
    """Rows of named values in the user's units. "density" is f0 after the iteration."""

    def __init__(
        self, stage: str, sizes: Tensor, scales: Scales, listener: Listener | None
    ) -> None:
        self.stage, self.sizes, self.listener = stage, scales.size * sizes, listener
        self.unit = scales.density
        self.rows: list[Batch] = []

    def add(
        self, density: Tensor, change: Tensor, values: Batch, weights: Tensor | float = 1.0
    ) -> None:
        """The relative change is that of f0 times `weights`, which make a spectrum of it."""
        row = {
            "density": self.unit * density,
            "consecutive_linf": self.unit * change.abs().max(),
            "relative_change": (weights * change).abs().max() / (weights * density).abs().max(),
        }
        # One transfer from the device serves the whole row.
        row |= values
        parts = (
            torch.cat([x.flatten() for x in row.values()])
            .cpu()
            .split([x.numel() for x in row.values()])
        )
        self.rows.append(
            {name: part.view(x.shape) for (name, x), part in zip(row.items(), parts, strict=True)}
        )
        if self.listener:
            self.listener(self.stage, len(self.rows), self.sizes, self.rows[-1])

    def columns(self) -> Batch:
        names = self.rows[0] if self.rows else ()
        return {name: torch.stack([row[name] for row in self.rows]) for name in names}
