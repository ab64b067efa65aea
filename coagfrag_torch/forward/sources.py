"""A source on a grid. It may be far narrower than a cell, as nucleation is, and far briefer."""

from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.forward.profiles import Profile
from coagfrag_torch.forward.switches import time_breakpoints
from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.features import Cells, Places, on_each, resolved, size_features
from coagfrag_torch.model.formula import Number
from coagfrag_torch.model.grid import Grid

_ORDER, _TOLERANCE = 6, 1e-6
_SPLIT = 4  # each cell of the grid is searched in so many parts
_REACH = 8  # a source is looked for up to so many L
_MOMENTS = 8  # at which the sizes of a source are looked at


class SourceRule:
    """Points at which to sample a `source` at the times `t`, and the nodes that each one feeds."""

    def __init__(self, source: Coefficient, grid: Grid, t: Number) -> None:
        edges = grid.refined(_SPLIT).sizes
        moments = torch.as_tensor(t, dtype=torch.float64).flatten()
        seeds = size_features(source, edges, moments[:: len(moments) // _MOMENTS + 1].tolist())
        # Graded cells about each seed serve whether or not the source is on at these times.
        cells = Cells.between(on_each(edges[None]))
        if len(seeds.at):

            def summed(rows: Tensor, at: Tensor) -> Tensor:
                return source(at, t=float(moments[0])).detach().reshape(-1, len(at)).sum(0)

            cells = resolved(summed, edges[None], seeds, _ORDER, _TOLERANCE, source.name)
        places, weights = cells.quadrature(_ORDER if len(seeds.at) else _ORDER // 2)
        self.source, self.grid, self.points = source, grid, places.at
        index, shares = grid.shares(self.points)
        self.nodes, self.shares = index.flatten(), shares * weights[:, None] / grid.weights[index]

    def __call__(self, t: Number) -> Tensor:
        """The density [..., node] that is added in unit time."""
        gained = (self.source(self.points, t=t)[..., None] * self.shares).flatten(-2)
        return gained.new_zeros(*gained.shape[:-1], len(self.grid)).index_add(
            -1, self.nodes, gained
        )


def all_added(model: Model, horizon: float) -> Profile:
    """What the model's source adds until `horizon`, as one profile."""
    source, reach = model.coefficients["source"], _REACH * model.length
    times, weights = torch.zeros(1).double(), torch.full((1,), horizon).double()
    if source.uses_time:
        breakpoints = time_breakpoints(model, reach * torch.logspace(-20, 0, 600).double(), horizon)
        edges = torch.cat(
            [torch.linspace(0, horizon, 17).double(), weights.new_tensor(breakpoints)]
        ).unique()
        edges = torch.cat([edges[:-1][:: len(edges) // 128 + 1], edges[-1:]])
        times, weights = (edges[1:] + edges[:-1]) / 2, edges.diff()

    def rates(sizes: Tensor) -> Tensor:
        """[time, size], summed over any batch of parameters."""
        values = source(sizes, t=times[:, None]).detach()
        return values.reshape(len(times), -1, len(sizes)).sum(1)

    def narrow(sizes: Tensor) -> Places:
        strongest = rates(sizes[::8]).sum(1).argsort(descending=True, stable=True)
        return size_features(source, sizes, times[strongest[:_MOMENTS]].tolist())

    return replace(
        Profile.of_density(lambda sizes: weights @ rates(sizes), reach),
        narrow=narrow,
        name=source.name,
    )
