"""Initial densities in any form, as particles that a grid can share out among its nodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.coefficient import Coefficient, Definition
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.features import Places, resolved, size_features
from coagfrag_torch.model.grid import Grid, SizeGrid, deposit
from coagfrag_torch.model.stencils import interpolate, stencil_matrix
from coagfrag_torch.model.tabulated import TabulatedProfile

_DEPTH = 48.0  # how far below L a profile is looked for, in log v: 21 decades
_SURVEYED, _SAMPLED = 8192, 2048
_EVEN_POINTS = 3 * 2**13  # a whole number of them in each cell of an even grid
_NEGLIGIBLE = 1e-9
_CELL_TOLERANCE = 1e-7

Counter = Callable[[Tensor, Tensor], Tensor]
"""The particles [..., cell] in cells with these edges and centres."""


def _log_cells(low: float, high: float, count: int) -> tuple[Tensor, Tensor]:
    edges = torch.linspace(math.log(low), math.log(high), count + 1, dtype=torch.float64)
    return edges.exp(), (edges[1:] - (edges[1] - edges[0]) / 2).exp()


@dataclass(frozen=True)
class Profile:
    """A density on (0, `length`]; it may be a batch.

    Attributes:
        narrow: from rising sizes, those within them at which it may jump or peak. If there is such
            a function, `count` samples the density, and cells are refined until that serves.
        mix: [..., component], on any device. If it is given, `count` counts some components, and
            each row of the batch is such a mix of them.
        formula: the density, if it was given as a formula or a callable.
    """

    count: Counter
    length: float
    narrow: Callable[[Tensor], Places] | None = None
    name: str = "profile"
    mix: Tensor | None = None
    formula: Coefficient | None = None

    @staticmethod
    def of_density(density: Callable[[Tensor], Tensor], length: float) -> "Profile":
        return Profile(lambda edges, centres: density(centres) * edges.diff(), length)

    @staticmethod
    def define(model: Model, profile: Definition, device: torch.device | str = "cpu") -> "Profile":
        """A large batch of values stays on the `device`; all else is counted on the CPU."""
        length = model.length
        if isinstance(profile, TabulatedProfile):
            profile.require_within(length, absorbing=model.has("diffusion"))
            return Profile(lambda edges, _: profile.cumulative(edges).diff(), length)
        if callable(profile) or isinstance(profile, str | int | float):
            density = Coefficient.define("profile", profile, parameters=model.parameters)
            return replace(
                Profile.of_density(density, length),
                narrow=partial(size_features, density),
                formula=density,
            )
        values = torch.as_tensor(profile, dtype=torch.float64)
        if values.ndim == 0 or values.shape[-1] < 2 or not values.isfinite().all():
            raise InputError(
                "a profile given by values needs two or more, all finite, from 0 to L."
            )
        nodes = torch.linspace(0, length, values.shape[-1], dtype=torch.float64)
        if values[..., 0].numel() <= len(nodes):
            return Profile.of_density(partial(interpolate, nodes, values.cpu()), length)
        in_use = (values != 0).flatten(0, -2).any(0).cpu() | values.requires_grad
        hats = Profile.of_density(
            lambda sizes: (stencil_matrix(nodes, sizes, 2) * in_use).T, length
        )
        return replace(hats, mix=values.to(device))

    def _mixed(self, components: Tensor) -> Tensor:
        return components if self.mix is None else self.mix @ components.to(self.mix)

    @cached_property
    def _survey(self) -> Tensor:
        return _log_cells(self.length * math.exp(-_DEPTH), self.length, _SURVEYED)[0]

    @cached_property
    def _seeds(self) -> Places | None:
        seeds = self.narrow and self.narrow(self._survey)
        return seeds if seeds and len(seeds.at) else None

    def _counted(self, edges: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        """Sizes and counts in these cells, which are split wherever they would miss something."""
        if self._seeds is None:
            return centres, self.count(edges, centres)

        def density(rows: Tensor, at: Tensor) -> Tensor:
            unit_cells = torch.arange(len(at) + 1, dtype=at.dtype)
            return self.count(unit_cells, at).detach().abs().reshape(-1, len(at)).sum(0)

        cells = resolved(density, edges[None], self._seeds, 1, _CELL_TOLERANCE, self.name)
        edges = torch.cat([cells.lower.sort().values, edges[-1:]])
        centres = (edges[1:] + edges[:-1]) / 2
        return centres, self.count(edges, centres)

    def _surveyed(self) -> tuple[Tensor, Tensor]:
        """Rough sizes and counts, which miss no peak and tell where the particles are."""
        edges = self._survey
        if self._seeds is not None:
            close = self._seeds.graded().at.clamp(edges[0], edges[-1])
            edges = torch.cat([edges, close]).sort().values.unique_consecutive()
        centres = (edges[1:] * edges[:-1]).sqrt()
        return centres, self.count(edges, centres)

    @property
    def cells(self) -> tuple[Tensor, Tensor]:
        """Sizes [cell] over where the particles are, and counts [..., cell]."""
        sizes, counts = self._component_cells
        return sizes, self._mixed(counts)

    @cached_property
    def _component_cells(self) -> tuple[Tensor, Tensor]:
        edges = self._survey
        centres, counts = self._surveyed()
        if not counts.any():
            return centres[-1:], counts[..., -1:]
        low, high = extent(centres, counts, _NEGLIGIBLE)
        # Whole blocks of cells, so that a small change of the profile moves no point.
        first, last = torch.searchsorted(edges, edges.new_tensor([low, high])).tolist()
        ends = edges[max(0, (first - 2) // 8 * 8)], edges[min(_SURVEYED, (last + 8) // 8 * 8)]
        return self._counted(*_log_cells(float(ends[0]), float(ends[1]), _SAMPLED))

    def on(self, grid: Grid, size: float = 1.0) -> Tensor:
        """The nodal density [..., node], for a grid whose unit of size is `size`."""
        if isinstance(grid, SizeGrid):
            edges = torch.linspace(0, self.length, _EVEN_POINTS + 1, dtype=torch.float64)
            centres, counts = self._counted(edges, edges[1:] - edges[1] / 2)
        else:
            centres, counts = self._component_cells
        return self._mixed(deposit(grid, centres / size, counts) / size)


def extent(sizes: Tensor, counts: Tensor, share: float) -> tuple[float, float]:
    """Sizes below which lies `share` of the number, and above which that share of the mass."""
    counts, sizes = counts.detach().abs().reshape(-1, len(sizes)), sizes.to(counts.device)
    number, mass = counts.cumsum(1), (counts * sizes).flip(1).cumsum(1)
    low = sizes[(number > share * number[:, -1:]).any(0)][0]
    return float(low), float(sizes[(mass > share * mass[:, -1:]).any(0).flip(0)][-1])
