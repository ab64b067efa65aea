"""Binary fragmentation by a kernel V(v, w), as a matrix on a grid.

Q_frag = 2 int_v^inf V(v, u-v) f(u) du - a(v) f(v). Gauss's rule on the grid's own cells serves a
smooth kernel, and all parents share its points. A kernel that this rule would miss, such as small
chips or near-equal halves, gets a rule of its own for each parent.
"""

from functools import lru_cache

import torch
from torch import Tensor

from coagfrag_torch.model.coefficient import Coefficient
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.features import Places, features, resolved
from coagfrag_torch.model.formula import Formula, Number
from coagfrag_torch.model.grid import Grid, LogGrid, cell_quadrature, deposit_matrix

_ORDER, _TOLERANCE = 4, 1e-6
_MISSED = 2e-3  # of a parent's rate: the shared rule may miss this much
_PROBED_PARENTS = 24
_SHARES = torch.cat([torch.logspace(-14, -1.1, 40), torch.linspace(0.1, 0.5, 17)]).double()


def _seeds(kernel: Coefficient, parents: Tensor, t: float) -> Places:
    """In the size of the smaller fragment. The kernel is symmetric, so it may peak at a half."""
    beyond = torch.cat([_SHARES, _SHARES.new_tensor([0.51])])
    return features(
        kernel, lambda rows, at: ([at, parents[rows] - at], t), parents[:, None] * beyond
    )


def smaller_fragments(
    kernel: Coefficient, parents: Tensor, t: Number, step: float = 0.0
) -> tuple[Places, Tensor]:
    """Sizes of the smaller fragment of each parent, and the rates [..., place] of those breaks.

    No cell of the rule is wider than twice `step` in ln v, if that is given.
    """
    moment, shares = float(torch.as_tensor(t).flatten()[0]), _SHARES
    if step:
        shares = torch.cat(
            [shares, 0.5 * torch.exp(-torch.arange(0, 12, 2 * step).double())]
        ).unique()

    def rate(rows: Tensor, at: Tensor) -> Tensor:
        return kernel(at, parents[rows] - at, t=moment).detach().reshape(-1, len(at))[0]

    seeds = _seeds(kernel, parents, moment)
    cells = resolved(rate, parents[:, None] * shares, seeds, _ORDER, _TOLERANCE, kernel.name)
    places, weights = cells.quadrature(_ORDER)
    if not kernel.uses_time:  # most of the points see nothing of a narrow kernel
        first = rate(*places) * weights
        kept = (
            first
            > 1e-12 * first.new_zeros(len(parents)).index_add(0, places.rows, first)[places.rows]
        )
        kept[0] = True
        places, weights = Places(places.rows[kept], places.at[kept]), weights[kept]
    return places, 2 * kernel(places.at, parents[places.rows] - places.at, t=t) * weights


def shatters(model: Model, size: float) -> bool:
    """Whether particles break ever faster as they shrink below `size`, and so end as dust."""
    sizes = size * torch.tensor([1e-9, 1e-6], dtype=torch.float64)
    selection, kernel = model.coefficients["selection"], model.fragmentation_kernel
    rates = selection(sizes) + sizes * kernel(sizes / 2, sizes / 2)
    return bool((rates[..., 0] > 1.5 * rates[..., 1]).any())


@lru_cache(maxsize=4)
@torch.inference_mode(False)  # a later call may need gradients
def _shared_rule(grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """Points; and [parent, point], the other fragment and the weight."""
    sizes = grid.sizes
    piece, measure = cell_quadrature(torch.cat([sizes.new_zeros(1), sizes[sizes > 0]]))
    parent = sizes[:, None]
    return piece, torch.where(piece < parent, parent - piece, piece), measure * (piece < parent)


def _is_missed(kernel: Coefficient, grid: Grid, t: Number, rates: Tensor) -> bool:
    """Whether the shared rule's `rates` [..., parent] differ from those of an adaptive one."""
    function = kernel.function
    if kernel.is_constant or (
        isinstance(function, Formula) and not any(x.of_size for x in function.switches)
    ):
        return False
    rows = torch.linspace(len(grid) // 8 + 1, len(grid) - 1, _PROBED_PARENTS).long().unique()
    places, breaks = smaller_fragments(kernel, grid.sizes[rows], t)
    breaks, rates = (x.detach().reshape(-1, x.shape[-1])[0] for x in (breaks, rates))
    exact = rates.new_zeros(len(rows)).index_add(0, places.rows, breaks)
    return bool(((rates[rows] - exact).abs() > _MISSED * exact + 1e-9 * exact.max()).any())


def _with_own_rules(kernel: Coefficient, grid: Grid, t: Number, *, dust: bool) -> Tensor:
    """[..., parent, node], in particles. Each break's mass is kept by its parent's node."""
    parents, count = grid.sizes.clamp(min=1e-9 * float(grid.sizes[1])), len(grid)
    places, breaks = smaller_fragments(kernel, parents, t, getattr(grid, "step", 0.05))
    born, lost = breaks.new_zeros(*breaks.shape[:-1], count * count), torch.zeros_like(breaks)
    for sizes in (places.at, parents[places.rows] - places.at):
        index, shares = grid.shares(sizes)
        leaves = (sizes < grid.sizes[0]) & dust
        gained = (breaks * ~leaves)[..., None] * shares
        born = born.index_add(
            -1, (count * places.rows[:, None] + index).flatten(), gained.flatten(-2)
        )
        lost = lost + breaks * leaves * sizes
    born = born.unflatten(-1, (count, count))
    mass = (born @ grid.sizes).index_add(-1, places.rows, lost)
    return (born - torch.diag_embed(mass / parents)) * (grid.sizes > 0)[:, None]


def binary_matrix(model: Model, grid: Grid, t: Number) -> Tensor:
    """F[..., j, i] with Q_frag(f) = f @ F.

    The first node of a logarithmic grid gathers all smaller fragments, unless the particles
    shatter. Then those leave as dust.
    """
    sizes, kernel = grid.sizes, model.fragmentation_kernel
    piece, rest, measure = _shared_rule(grid)
    breaks, to_density = kernel(piece, rest, t=t) * measure, grid.weights[:, None] / grid.weights
    dust = isinstance(grid, LogGrid) and shatters(model, grid.smallest)
    if model.loss == "conservative" and _is_missed(kernel, grid, t, breaks.sum(-1)):
        return _with_own_rules(kernel, grid, t, dust=dust) * to_density
    leaves = (piece < sizes[0]) & dust
    born = (2 * breaks * ~leaves) @ deposit_matrix(grid, piece)
    if model.loss == "conservative":
        # a(v) from the fragments' mass is int V(v-w, w) dw, free of quadrature mismatch.
        rate = (born @ sizes + 2 * breaks @ (piece * leaves)) / sizes.clamp(min=float(piece[0]))
    else:
        rate = (kernel(rest, sizes[:, None], t=t) * measure).sum(-1)
    return born * to_density - torch.diag_embed(rate)
