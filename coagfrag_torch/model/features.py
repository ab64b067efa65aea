"""Where a coefficient is narrow, and integrals that miss none of it.

Whatever is only sampled can be missed. A formula tells where it switches or peaks, by the zeros
of its parts. A callable can only be surveyed, though far more finely than any grid.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from coagfrag_torch.errors import notify
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.formula import Formula, Number
from coagfrag_torch.model.grid import cell_quadrature

Along = Callable[[Tensor, Tensor], Tensor]
"""A function on several paths: from the `rows` of the paths and places on them, to its values."""
Path = Callable[[Tensor, Tensor], tuple[list[Tensor], Number]]
"""From rows and places, to the sizes and the time at which a coefficient is taken there."""

_DIGITS = 50  # binary ones; a bracket that has shrunk by so many is at the rounding of a number
_FEW_BRACKETS = 4  # for so few, a thousand points cost little more than thirty
_GRADES = 4.0 ** -torch.arange(1, 19, dtype=torch.float64)
_SURVEYED, _BLOCK = 2**18, 8
_AT_ONCE = 2**13  # points; a callable may give a whole batch for each, which should fit the cache
_MOST_FEATURES = 400  # on each path
_ROUNDS, _MOST_CELLS = 40, 2 * 10**6


class Places(NamedTuple):
    """Points `at` which something happens, on the paths with these `rows`."""

    rows: Tensor
    at: Tensor

    def graded(self) -> "Places":
        """Each with ever closer points on both sides, so that a peak of any width is met."""
        factors = 1 + torch.cat([-_GRADES, _GRADES.new_zeros(1), _GRADES])
        return Places(
            self.rows.repeat_interleave(len(factors)), (self.at[:, None] * factors).flatten()
        )


class Cells(NamedTuple):
    """Stretches from `lower` to `upper`, on the paths with these `rows`."""

    rows: Tensor
    lower: Tensor
    upper: Tensor

    @staticmethod
    def between(*marks: Places) -> "Cells":
        rows, at = (torch.cat(column) for column in zip(*marks, strict=True))
        order = at.argsort()
        if rows.any():
            order = order[rows[order].argsort(stable=True)]
        rows, at = rows[order], at[order]
        return Cells(rows[1:], at[:-1], at[1:]).where((rows.diff() == 0) & (at.diff() > 0))

    @staticmethod
    def along(table: Tensor) -> "Cells":
        """Between the rising places [path, place]."""
        rows, lower = on_each(table[:, :-1])
        return Cells(rows, lower, table[:, 1:].flatten())

    def picked(self, numbers: Tensor) -> "Cells":
        return Cells(*(column.index_select(0, numbers) for column in self))

    def where(self, kept: Tensor) -> "Cells":
        return self.picked(kept.nonzero()[:, 0])

    def halves(self) -> "Cells":
        middle = (self.lower + self.upper) / 2
        return Cells(
            self.rows.repeat(2), torch.cat([self.lower, middle]), torch.cat([middle, self.upper])
        )

    def quadrature(self, order: int) -> tuple[Places, Tensor]:
        """Gauss points, `order` in each cell, and their weights."""
        shares, weights = cell_quadrature(self.lower.new_tensor([0.0, 1.0]), order)
        widths = (self.upper - self.lower)[:, None]
        at = self.lower[:, None] + widths * shares
        return Places(self.rows.repeat_interleave(order), at.flatten()), (
            widths * weights
        ).flatten()


def on_each(table: Tensor) -> Places:
    """From places [path, place]."""
    return Places(torch.arange(len(table))[:, None].expand_as(table).flatten(), table.flatten())


def _zeros(function: Along, cells: Cells) -> Places:
    """In each of the `cells` over which the `function` changes its sign."""
    before, after = (function(cells.rows, end) > 0 for end in cells[1:])
    changes = (before != after).nonzero()[: _MOST_FEATURES * (int(cells.rows.max()) + 1), 0]
    (rows, lower, upper), before = cells.picked(changes), before[changes, None]
    if not len(rows):
        return Places(rows, upper)
    digits_a_round = 10 if len(rows) <= _FEW_BRACKETS else 5
    shares = torch.linspace(0, 1, 2**digits_a_round + 1, dtype=torch.float64)
    paths = rows.repeat_interleave(len(shares))
    for _ in range(_DIGITS // digits_a_round):
        at = torch.lerp(lower[:, None], upper[:, None], shares)
        signs = function(paths, at.flatten()).view_as(at) > 0
        first = (signs != before).int().argmax(1, keepdim=True).clamp(min=1)
        lower, upper = at.gather(1, first - 1)[:, 0], at.gather(1, first)[:, 0]
    return Places(rows, upper)


def _surveyed(function: Along, samples: Tensor) -> Places:
    """The sharpest point of each stretch where a line through the samples misses a survey."""
    split = max(_BLOCK, _SURVEYED // samples.numel())
    shares = torch.arange(split + 1, dtype=torch.float64) / split
    at = torch.lerp(samples[:, :-1, None], samples[:, 1:, None], shares)
    blocks = zip(*(x.split(_AT_ONCE) for x in on_each(at.flatten(1))), strict=True)
    values = torch.cat([function(*block).clone() for block in blocks]).view_as(at)
    bends = values.diff(2).abs()
    sharpest, where = bends.max(-1)
    stands_out = sharpest > 30 * bends.median(-1).values + 1e-9 * values.abs().amax(-1)
    curved = (values - torch.lerp(values[..., :1], values[..., -1:], shares)).abs().amax(-1)
    stands_out |= curved > 0.3 * values.abs().amax(-1)
    weight = curved * samples.diff()
    whole = (values.abs().mean(-1) * samples.diff()).sum(1, keepdim=True)
    rows, cells = (stands_out & (weight > 1e-7 * whole)).nonzero()[: _MOST_FEATURES * len(at)].T
    return Places(rows, at[rows, cells, where[rows, cells] + 1])


def features(
    coefficient: Coefficient, path: Path, samples: Tensor, *, in_time: bool = False
) -> Places:
    """Where a `coefficient` may jump or peak along a `path`, within rising `samples` [path, place].

    Of a batch of parameters, the first stands for all. A path `in_time` gives one size for each
    path, and one time for each place.
    """
    located, definition = (
        Places(samples.new_zeros(0).long(), samples.new_zeros(0)),
        coefficient.function,
    )
    if coefficient.is_constant:
        return located

    def along(function: Callable[..., Tensor], size: float = 1.0, time: float = 1.0) -> Along:
        def values(rows: Tensor, at: Tensor) -> Tensor:
            sizes, t = path(rows, at)
            located = function(*(size * x for x in sizes), t=time * t).detach()
            if in_time:  # the times are a batch, and each has all of the path's sizes
                return located.reshape(len(at), -1)[torch.arange(len(at)), rows % located.shape[-1]]
            return located.expand(*located.shape[:-1], len(at)).reshape(-1, len(at))[0]

        return values

    if not isinstance(definition, Formula):
        return _surveyed(along(coefficient), samples)
    switches = [x.function for x in definition.switches if (x.of_time if in_time else x.of_size)]
    if not switches:
        return located
    cells = Cells.along(samples)
    # The second pass finds the zeros that lie close about those of the first: abs(t - 5) < 0.001.
    for _ in range(2):
        if not len(cells.rows):
            break
        parts = [
            located,
            *(
                _zeros(along(switch, coefficient.size, coefficient.time), cells)
                for switch in switches
            ),
        ]
        located = Places(*(torch.cat(definition) for definition in zip(*parts, strict=True)))
        cells = Cells.between(_within(located.graded(), samples))
    pairs = (
        torch.stack([located.rows.double(), located.at]).unique(dim=1) if len(located.at) else None
    )
    return located if pairs is None else Places(pairs[0].long(), pairs[1])


def _within(places: Places, samples: Tensor) -> Places:
    inside = (places.at > samples[places.rows, 0]) & (places.at < samples[places.rows, -1])
    return Places(places.rows[inside], places.at[inside])


def resolved(
    function: Along, edges: Tensor, seeds: Places, order: int, tolerance: float, name: str
) -> Cells:
    """Cells within `edges` [path, edge], on which Gauss's rule of this `order` integrates well.

    A cell is halved for as long as that changes its path's integral, or that of the place times
    the `function`, by more than `tolerance` of it. `seeds` are the function's `features`.
    """
    cells = Cells.between(on_each(edges), _within(seeds.graded(), edges))
    done: list[Cells] = []
    totals = edges.new_zeros(len(edges), 2)

    def integrals(part: Cells) -> Tensor:
        places, weights = part.quadrature(order)
        values = function(*places).abs() * weights
        return torch.stack([values, values * places.at]).view(2, -1, order).sum(2).T

    whole = integrals(cells)
    for _ in range(_ROUNDS):
        halves = cells.halves()
        parts = integrals(halves)
        finer = parts[: len(whole)] + parts[len(whole) :]
        allowed = tolerance * totals.index_add(0, cells.rows, finer)[cells.rows]
        rough = ((finer - whole).abs() > allowed).any(1)
        if not rough.any():
            return Cells(*(torch.cat(part) for part in zip(*done, cells, strict=True)))
        done.append(cells.where(~rough))
        totals = totals.index_add(0, cells.rows[~rough], finer[~rough])
        cells, whole = halves.where(rough.repeat(2)), parts[rough.repeat(2)]
        if len(cells.rows) >= _MOST_CELLS:
            break
    if (whole.sum(0) > 100 * tolerance * totals.sum(0)).any():
        notify(
            f"{name} changes too sharply to be integrated, so number and mass may be off. Smooth "
            "it, or write it as a formula.",
            grave=True,
        )
    return Cells(*(torch.cat(part) for part in zip(*done, cells, strict=True)))


def size_features(
    coefficient: Coefficient, sizes: Tensor, times: Sequence[float] = (0.0,)
) -> Places:
    """Those of a function of one size, within the rising `sizes`, at any of the `times`."""
    located = [
        features(coefficient, lambda rows, at, t=t: ([at], t), sizes[None]).at  # type: ignore[misc]
        for t in (times if coefficient.moves_in_time else times[:1])
    ]
    at = torch.cat(located).unique()
    return Places(torch.zeros_like(at, dtype=torch.long), at)
