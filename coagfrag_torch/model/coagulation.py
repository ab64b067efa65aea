"""Coagulation in a weak form that conserves mass to rounding.

Q_coag(f)(v) = 1/2 int_0^v K(v-w, w) f(v-w) f(w) dw - f(v) int_0^inf K(v, w) f(w) dw.

An event removes two particles from their nodes, and shares the product among the nodes around its
size. Products larger than the last node leave the grid. A kernel may have batch axes; they line up
with the last batch axes of the density.
"""

import copy
import itertools
import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from coagfrag_torch.errors import InputError
from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.formula import Number, before_points
from coagfrag_torch.model.grid import SHARE_OFFSETS, Grid, LogGrid, SizeGrid, share_offsets
from coagfrag_torch.model.stencils import stencils

_RANK_TOLERANCE = 1e-13
_MOST_FFT_TERMS = 16  # past this rank the plain sum over pairs is quicker, and takes less memory


def times_matrix(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, where a batch of matrices has one for each row."""
    return rows @ matrix if matrix.ndim == 2 else torch.einsum("...i,...ij->...j", rows, matrix)


def _sheared(matrix: Tensor) -> Tensor:
    """Row k moved k places to the right: [..., n, m] to [..., n, m + n - 1]."""
    rows = matrix.shape[-2]
    return pad(matrix, (0, rows)).flatten(-2)[..., :-rows].unflatten(-1, (rows, -1))


def _fft_length(least: int) -> int:
    """The next product of twos, threes and fives. SciPy's takes a third of a second to import."""
    return next(length for length in itertools.count(least) if 30**40 % length == 0)


def _landing(grid: SizeGrid, merged: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes, and the density that each gains, when one particle of size `merged` is born."""
    # Cubic shares: linear ones would smear the growth of a large particle at first order.
    index, shares = stencils(grid.sizes, merged.clamp(max=grid.reach), 4)
    inside = merged <= grid.reach * (1 + 1e-12)
    return index, shares * inside[..., None] / grid.weights[index]


def _lattice_deposit(grid: SizeGrid) -> Tensor:
    """[k, node]: the density that each node gains from one particle born at k times the spacing.

    That lattice would beat against stretched nodes however fine the grid, so towards them each
    particle is spread over a cubic cardinal function, which keeps its number and mass.
    """
    steps = torch.arange(2 * grid.even + 1, dtype=torch.float64)[:, None]
    offsets = (torch.arange(64, dtype=torch.float64) + 0.5) / 16 - 2
    x = offsets.abs()
    cardinal = (1 - x) * (2 - x) * torch.where(x < 1, (1 + x) / 2, (3 - x) / 6) / 16
    ramp = (2 * steps / grid.even - 1).clamp(0, 1) * bool(grid.stretched)
    spread = ramp**2 * (3 - 2 * ramp)
    shares = torch.cat([1 - spread, spread * cardinal], dim=1)
    index, gained = _landing(
        grid, grid.spacing * torch.cat([steps, steps + offsets], 1).clamp(min=0)
    )
    deposit = steps.new_zeros(len(steps), len(grid))
    deposit.scatter_add_(1, index.flatten(1), (gained * shares[..., None]).flatten(1))
    return deposit.masked_fill(deposit.abs() * grid.weights < 1e-12, 0.0)


@lru_cache(maxsize=4)
@torch.inference_mode(False)  # a later call may need gradients
def _geometry(grid: SizeGrid) -> tuple[Tensor, Tensor, Tensor]:
    """The lattice's deposit; the band [partner, offset, stretched node] for K = 1; its nodes."""
    sizes, weights, even = grid.sizes, grid.weights, grid.even + 1
    nodes = torch.arange(len(grid))
    larger = nodes[even:, None]
    pairs = (nodes < larger).double() + (nodes == larger).double() / 2
    index, gained = _landing(grid, sizes[even:, None] + torch.minimum(sizes, sizes[larger]))
    offset = index - index[:, :1, :1]
    width = int(offset.max()) + 1 if grid.stretched else 1
    band = sizes.new_zeros(grid.stretched, len(grid), width)
    band.scatter_add_(2, offset, (pairs * weights[even:, None] * weights)[..., None] * gained)
    landed = (torch.arange(width)[:, None] + index[:, 0, 0]).clamp(max=len(grid) - 1)
    return _lattice_deposit(grid), band.permute(1, 2, 0).contiguous(), landed


class Coagulation(nn.Module):
    """On a `SizeGrid`, where pairs of even nodes land on a lattice: the trapezoid rule.

    If K = sum_r s_r u_r(v) u_r(w) has few terms there, the gain is one FFT convolution a term. A
    pair with a stretched node lands within a few cells of the larger partner: a banded sum.
    """

    factors: Tensor | None
    strengths: Tensor
    pairs: Tensor
    deposit: Tensor
    band: Tensor
    band_nodes: Tensor
    loss: Tensor
    net_loss: Tensor

    def __init__(self, model: Model, grid: SizeGrid, t: Number = 0.0) -> None:
        super().__init__()
        if not model.merges_spheres:
            raise InputError(
                "model.fractal_dimension other than 3 needs a logarithmic grid; use it without "
                "diffusion and drift, and with spectra as the data."
            )
        weights, kernel = grid.weights, model.coagulation_kernel.table(grid.sizes, t)
        self.even = even = grid.even + 1
        self.fft_length = _fft_length(2 * even - 1)
        near = kernel[..., :even, :even]
        self.register_buffer("pairs", _sheared(near * weights[:even, None] * weights[:even]))
        self.register_buffer("factors", None)
        if near.ndim == 2 and not (near.requires_grad or model.varies_in_time("coagulation")):
            strengths, factors = torch.linalg.eigh(near)
            kept = strengths.abs() >= _RANK_TOLERANCE * strengths.abs().max()
            kept[1:] &= strengths[1:] != 0
            if kept.sum() <= _MOST_FFT_TERMS:
                self.factors = (factors[:, kept].T * weights[:even]).contiguous()
                self.register_buffer("strengths", strengths[kept, None] / 2)

        deposit, band, landed = _geometry(grid)
        self.band_shape = landed.shape
        band = band * kernel[..., :, None, even:]
        loss = weights[:, None] * kernel
        stays = (band * (landed == torch.arange(even, len(grid)))).sum(-2)
        self.register_buffer("deposit", deposit)
        self.register_buffer("band", band.flatten(-2))
        self.register_buffer("band_nodes", landed.flatten())
        self.register_buffer("loss", loss)
        self.register_buffer("net_loss", loss - pad(stays, (even, 0)))

    def _near(self, density: Tensor) -> Tensor:
        """[..., j, m]: the rate at which a unit density at j gives particles at lattice point m."""
        even = self.even
        partners = pad(density[..., :even], (even - 1, even - 1)).unfold(-1, 2 * even - 1, 1)
        return self.pairs * partners.flip(-2)

    def _far(self, density: Tensor) -> Tensor:
        return times_matrix(density, self.band).unflatten(-1, self.band_shape)

    def forward(self, density: Tensor) -> Tensor:
        even = self.even
        if self.factors is None:
            merged = (density[..., None, :even] @ self._near(density))[..., 0, :] / 2
        else:
            spectra = torch.fft.rfft(density[..., None, :even] * self.factors, self.fft_length)
            merged = torch.fft.irfft((spectra * spectra * self.strengths).sum(-2), self.fft_length)
        gain = merged[..., : 2 * even - 1] @ self.deposit
        change = torch.addcmul(gain, density, times_matrix(density, self.loss), value=-1)
        far = self._far(density) * density[..., None, even:]
        return change.index_add(-1, self.band_nodes, far.flatten(-2))

    def jacobian(self, density: Tensor) -> Tensor:
        """J[..., j, i] = dQ_i / df_j."""
        even, (width, stretched) = self.even, self.band_shape
        rates = torch.diag_embed(times_matrix(density, self.loss))
        matrix = pad(self._near(density) @ self.deposit, (0, 0, 0, stretched)) - rates
        matrix = torch.addcmul(matrix, self.loss, density[..., None, :], value=-1)
        as_smaller = self.band.unflatten(-1, self.band_shape) * density[..., None, None, even:]
        matrix = matrix.index_add(-1, self.band_nodes, as_smaller.flatten(-2))
        rows = torch.arange(even, even + stretched, device=density.device).repeat(width)
        places = rows * (even + stretched) + self.band_nodes
        return (
            matrix.flatten(-2).index_add(-1, places, self._far(density).flatten(-2)).view_as(matrix)
        )


class LogCoagulation(nn.Module):
    """On a `LogGrid`, where the shares depend only on how many nodes lie between the partners.

    The part of a product that stays at the larger partner's node is netted against the loss. So
    a drop that sweeps up far smaller ones is not a difference of two huge rates.
    """

    by_gap: Tensor
    by_larger: Tensor
    shares: Tensor
    spread: Tensor
    targets: Tensor
    net_loss: Tensor
    weights: Tensor

    _BELOW = -int(SHARE_OFFSETS[0])

    def __init__(self, model: Model, grid: LogGrid, t: Number = 0.0) -> None:
        super().__init__()
        self._prepare(
            grid, model.coagulation_kernel.table(grid.sizes, t), model.fractal_dimension / 3
        )

    @staticmethod
    def of(grid: LogGrid, kernel: Tensor, power: Number) -> "LogCoagulation":
        """From a `kernel` [..., node, node] on any device, where v^`power` adds in a merger."""
        module = LogCoagulation.__new__(LogCoagulation)
        nn.Module.__init__(module)
        module._prepare(grid, kernel, power)
        return module

    def _prepare(self, grid: LogGrid, kernel: Tensor, power: Number) -> None:
        count, device, below = len(grid), kernel.device, self._BELOW
        nodes = torch.arange(count, device=device)
        weights = grid.step * grid.smallest * torch.exp(grid.step * nodes.double())
        rate = grid.step * before_points(power, [nodes])
        rise = torch.log1p(torch.exp(-rate * nodes)) / rate
        width = math.floor(float(rise.detach().max())) + len(SHARE_OFFSETS)
        slots = torch.arange(width, device=device)
        within = grid.shares_within_cell(rise.frac(), before_points(power, [nodes]))
        index = rise.long()[..., None] + share_offsets(device) + below
        shares = within.new_zeros(*rise.shape, width).scatter(-1, index, within)
        shares = shares * torch.where(nodes == 0, 0.5, 1.0)[:, None]  # equal partners count once
        shares = shares * (slots != below)
        gap = nodes - nodes[:, None]
        leaves = torch.where(gap < 0, 1.0, shares.sum(-1)[..., gap.clamp(min=0)] + (gap == 0) / 2)
        targets = (nodes[:, None] + slots - below).clamp(0, count)
        smaller, larger = nodes[:, None] + nodes - count + 1, nodes[:, None] + nodes
        for name, value in {
            "by_gap": kernel[..., nodes[:, None], smaller.clamp(min=0)],
            "by_larger": kernel[..., nodes[:, None], larger.clamp(max=count - 1)],
            "shares": shares.flip(-2),
            "spread": _sheared(shares),
            "targets": targets,
            "net_loss": weights[:, None] * kernel * leaves,
            "weights": weights,
        }.items():
            self.register_buffer(name, value.contiguous())

    def picked(self, pick: Callable[[Tensor], Tensor]) -> "LogCoagulation":
        """With `pick` applied to each table [..., node, x], to choose along its batch axes."""
        module = copy.copy(self)
        module._buffers = dict(self._buffers)
        for name in ("by_gap", "by_larger", "shares", "spread", "net_loss"):
            module._buffers[name] = pick(getattr(self, name))
        return module

    def _moved(self, counts: Tensor) -> Tensor:
        """[..., node, offset]: the rate at which one particle sends shares to other nodes."""
        count = counts.shape[-1]
        return (self.by_gap * pad(counts, (count - 1, 0)).unfold(-1, count, 1)) @ self.shares

    def forward(self, density: Tensor) -> Tensor:
        counts = density * self.weights
        moved = (self._moved(counts) * counts[..., None]).flatten(-2)
        gain = moved.new_zeros(*moved.shape[:-1], counts.shape[-1] + 1)
        gain = gain.index_add(-1, self.targets.flatten(), moved)[..., :-1] / self.weights
        return torch.addcmul(gain, density, times_matrix(density, self.net_loss), value=-1)

    def jacobian(self, density: Tensor) -> Tensor:
        """J[..., j, i] = dQ_i / df_j."""
        counts, count, below = density * self.weights, density.shape[-1], self._BELOW
        partners = pad(counts, (0, count - 1)).unfold(-1, count, 1)
        landed = (self.by_larger * partners) @ self.spread
        moved = self._moved(counts)
        landed = _sheared(landed + pad(moved, (0, landed.shape[-1] - moved.shape[-1])))
        lowest = landed[..., : below + 1].sum(-1, keepdim=True)
        gain = torch.cat([lowest, landed[..., below + 1 : below + count]], -1)
        matrix = gain * (self.weights[:, None] / self.weights)
        matrix = torch.addcmul(matrix, self.net_loss, density[..., None, :], value=-1)
        return matrix - torch.diag_embed(times_matrix(density, self.net_loss))


def coagulation_on(model: Model, grid: Grid, t: Number = 0.0) -> Coagulation | LogCoagulation:
    if isinstance(grid, LogGrid):
        return LogCoagulation(model, grid, t)
    return Coagulation(model, grid, t)
