"""Drift, kernels and profiles that are given as tables, usable wherever a formula is."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError, notify
from coagfrag_torch.model.stencils import interpolate, stencils


@dataclass(frozen=True, eq=False)
class TabulatedCoefficient:
    """Drift values [size] or kernel values [size, size]: linear between sizes, constant beyond."""

    sizes: Tensor
    values: Tensor

    def __call__(self, v: Tensor, w: Tensor | None = None) -> Tensor:
        if v.max() > self.sizes[-1] * (1 + 1e-9):
            notify(
                f"The {'drift' if w is None else 'kernel'} table ends at v = {self.sizes[-1]:.4g}, "
                "and its last values are used beyond. Extend it if particles grow larger."
            )
        if w is None:
            return interpolate(self.sizes, self.values, v)
        (rows, down), (columns, across) = (
            stencils(self.sizes, x.clamp(self.sizes[0], self.sizes[-1]), 2) for x in (v, w)
        )
        corners = self.values[rows[..., :, None], columns[..., None, :]]
        return (corners * down[..., :, None] * across[..., None, :]).sum((-1, -2))


@dataclass(frozen=True, eq=False)
class TabulatedProfile:
    """dN/dx, linear from `left` to `right` on each interval of `edges` and zero outside them.

    x is v, or log10 of the sphere diameter with `by_diameter`. Calling it gives dN/dv.
    """

    edges: Tensor
    left: Tensor
    right: Tensor
    by_diameter: bool = False

    @property
    def number(self) -> float:
        return float((self.left + self.right) @ self.edges.diff()) / 2

    def _locate(self, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each size's interval, its place in it from 0 to 1, and whether it is in the table."""
        x = (6 * sizes.clamp(min=1e-300) / math.pi).log10() / 3 if self.by_diameter else sizes
        held = x.clamp(self.edges[0], self.edges[-1])
        index, shares = stencils(self.edges, held, 2)
        return index[..., 0], shares[..., 1], (x - held).abs() <= 1e-12 * held.abs()

    def __call__(self, sizes: Tensor) -> Tensor:
        cell, place, inside = self._locate(sizes)
        values = torch.lerp(self.left[cell], self.right[cell], place)
        if self.by_diameter:
            values = values / (3 * math.log(10) * sizes)
        return torch.where(inside, values, 0.0)

    def cumulative(self, sizes: Tensor) -> Tensor:
        """The number of particles smaller than each size."""
        cell, place, _ = self._locate(sizes)
        widths = self.edges.diff()
        counts = (self.left + self.right) * widths / 2
        mean = torch.lerp(self.left[cell], self.right[cell], place / 2)
        return (counts.cumsum(0) - counts)[cell] + mean * place * widths[cell]

    def require_within(self, length: float, *, absorbing: bool = True) -> None:
        marks = self.edges.new_tensor([length / 200, length])
        tiny, inside = (self.cumulative(marks) / self.number).tolist()
        if inside < 0.999:
            raise InputError(
                f"{1 - inside:.1%} of the profile's particles are larger than L = {length:.4g}; "
                "raise model.length, or check the table's units."
            )
        if absorbing and tiny > 0.05:
            notify(
                f"{tiny:.0%} of the profile's particles are smaller than L / 200, where the "
                "boundary at v = 0 absorbs them at once. Check model.length and the table's units."
            )
