"""From a table's sizes and values to classes with edges, and the amount in each."""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from coagfrag_torch.data.spectra import bin_edges, touches_zero
from coagfrag_torch.errors import InputError
from coagfrag_torch.readers.quantities import CUMULATIVE, Quantity

_ROUNDING = 0.02  # of a sample: a running sum may fall by this much, and no more


@dataclass(frozen=True)
class Classes:
    """Attributes:
    centres, edges: [class] and [class, 2]. The outer edge of an open class is nominal.
    amounts: [sample, class].
    open_ends: whether the first class holds all that is smaller, and the last all that is larger.
    """

    centres: Tensor
    edges: Tensor
    amounts: Tensor
    open_ends: tuple[bool, bool] = (False, False)

    def with_ends(self, below: Tensor | None, above: Tensor | None) -> "Classes":
        """With open classes that hold these amounts [sample], each as wide as its neighbour."""
        centres, edges, amounts = [self.centres], [self.edges], [self.amounts]
        for side, amount in ((0, below), (-1, above)):
            if amount is not None:
                inner, outer = self.edges[side] if side else self.edges[side].flip(0)
                end_class = torch.stack([outer, outer**2 / inner]).sort().values[None]
                place = len(edges) if side else 0
                edges.insert(place, end_class)
                centres.insert(place, end_class.prod(1).sqrt())
                amounts.insert(place, amount[:, None])
        ends = (self.open_ends[0] or below is not None, self.open_ends[1] or above is not None)
        return Classes(torch.cat(centres), torch.cat(edges), torch.cat(amounts, dim=1), ends)


def from_centres(centres: Tensor, values: Tensor, quantity: Quantity) -> Classes:
    """Classes that reach halfway to their neighbours."""
    edges = bin_edges(centres)
    return _filled(centres, edges, values, quantity, from_zero=touches_zero(centres))


def from_edges(path: Path, edges: Tensor, values: Tensor, quantity: Quantity) -> Classes:
    """Classes whose `edges` [class, 2] the table gives, in order of size."""
    if (edges[:, 1] <= edges[:, 0]).any() or (edges[1:, 0] < 0.999 * edges[:-1, 1]).any():
        raise InputError(f"{path}: bins overlap, or have no width; correct their edges.")
    if quantity.per in CUMULATIVE:
        sizes = edges[:, 1] if quantity.per == "passing" else edges[:, 0]
        return from_sieves(path, sizes[sizes > 0], values[:, sizes > 0], quantity)
    edges, from_zero = edges.clone(), bool(edges[0, 0] == 0)
    if from_zero:
        edges[0, 0] = edges[0, 1] / 4
    return _filled(edges.prod(1).sqrt(), edges, values, quantity, from_zero=from_zero)


def _filled(
    centres: Tensor, edges: Tensor, values: Tensor, quantity: Quantity, *, from_zero: bool
) -> Classes:
    true_edges = edges.clone()
    if from_zero and quantity.per in ("diameter", "radius"):
        true_edges[0, 0] = 0.0
    return Classes(centres, edges, quantity.amounts(values, true_edges), (from_zero, False))


def from_sieves(
    path: Path, sizes: Tensor, values: Tensor, quantity: Quantity, pan: Tensor | None = None
) -> Classes:
    """Classes between the rising `sizes`: of sieves, or of the points of a running sum."""
    edges = sizes.unfold(0, 2, 1).clone()
    if quantity.per not in CUMULATIVE:
        inner = Classes(edges.prod(1).sqrt(), edges, values[:, :-1])
        return inner.with_ends(pan, values[:, -1])
    largest = float(values.nan_to_num(0.0).max())
    whole = 1.0 if largest <= 1 + _ROUNDING else 100.0
    passing = values if quantity.per == "passing" else whole - values
    if largest > whole * (1 + _ROUNDING) or (passing.diff() < -_ROUNDING * whole).any():
        raise InputError(
            f"{path} is titled as a running sum, but its values do not "
            f"{'rise' if quantity.per == 'passing' else 'fall'} with size within 0 to 100 %. "
            "Correct the title: 'Cumulative passing (%)', 'Cumulative retained (%)' or "
            "'Volume (%)'."
        )
    inner = Classes(edges.prod(1).sqrt(), edges, passing.diff())
    return inner.with_ends(passing[:, 0], whole - passing[:, -1])
