"""Breakage by a selection function S(v) and a law of daughters, as a matrix on a grid."""

import torch
from torch import Tensor

from coagfrag_torch.model.daughters import Pieces, Ruler
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.grid import SHARE_OFFSETS, Grid, LogGrid, SizeGrid, share_offsets

_EVEN_STEP, _EVEN_CELLS = 0.05, 240  # on an even grid, ratios down to e^-12 are told apart


def ruler_for(grid: LogGrid, device: torch.device | str = "cpu") -> Ruler:
    """Deep enough that what lies beyond it falls below the grid from every node."""
    return Ruler.of(grid.step, len(grid) + len(SHARE_OFFSETS), device)


def unit_breakage(grid: LogGrid, pieces: Pieces, *, keep_dust: bool = False) -> Tensor:
    """B[..., j, i], with f' = f @ B if every particle breaks at the rate 1.

    The grid looks the same from every node, so one row of shares serves all parents. Fragments
    below the first node are dust. They leave, or with `keep_dust` their mass joins that node.
    """
    count, device = len(grid), pieces.counts.device
    ratios, counts = torch.broadcast_tensors(*pieces)
    places = ratios.log() / grid.step
    shares = grid.shares_within_cell(places - places.floor()) * counts[..., None]
    # Slot 0 gathers all that falls below the grid from every node; slot `count` is the parent's.
    slots = (places.floor().long()[..., None] + share_offsets(device) + count).clamp(min=0)
    row = counts.new_zeros(*counts.shape[:-1], 2 * count)
    row = row.scatter_add(-1, slots.flatten(-2), shares.flatten(-2))
    nodes = torch.arange(count, device=device)
    gaps = nodes - nodes[:, None]
    size_ratios = torch.exp(grid.step * gaps.to(row.dtype))
    born = row[..., gaps + count]
    on_grid = (born * size_ratios).sum(-1)

    # Shares that would land above the last node stay with the parent, so no mass is lost there.
    ahead = torch.arange(1, len(SHARE_OFFSETS), device=device)
    masses = row[..., count + ahead] * torch.exp(grid.step * ahead.to(row.dtype))
    above = masses @ (ahead[:, None] + nodes >= count).to(row.dtype)
    matrix = born / size_ratios - torch.diag_embed(1 - above)
    if keep_dust:
        dust = (1 - above - on_grid) / size_ratios[:, 0] ** 2
        matrix = (matrix + dust[..., None] * (nodes == 0)) * (nodes > 0)[:, None]
    return matrix


def _unit_breakage_on_even(grid: SizeGrid, pieces: Pieces) -> Tensor:
    ratios, counts = torch.broadcast_tensors(*pieces)
    index, shares = grid.shares(grid.sizes[:, None] * ratios[..., None, :])
    gained = shares * counts[..., None, :, None]
    born = gained.new_zeros(*gained.shape[:-2], len(grid))
    born = born.scatter_add(-1, index.flatten(-2), gained.flatten(-2))
    matrix = born * (grid.weights[:, None] / grid.weights) - torch.eye(len(grid))
    return matrix * (grid.sizes > 0)[:, None]  # a particle of no size cannot break


def unit_breakage_on(model: Model, grid: Grid) -> Tensor:
    """B[..., j, i] for the model's `daughters` on any grid. The selection multiplies its rows."""
    if isinstance(grid, LogGrid):
        return unit_breakage(grid, model.daughter_law.pieces(ruler_for(grid)))
    pieces = model.daughter_law.pieces(Ruler.of(_EVEN_STEP, _EVEN_CELLS))
    return _unit_breakage_on_even(grid, pieces)
