"""The collision operator Q on a size grid, in a weak form that conserves mass to rounding.

Node j stands for N_j = (quadrature weight) * f_j particles. An event removes particles from their
nodes, and shares the products among the nodes around their size with polynomial weights that keep
number and mass. On an even grid this is the trapezoid rule. Products larger than the
last node leave the grid.
"""

import numpy as np
import torch
from torch import Tensor, nn

from coagfrag_torch.model.equation import Model
from coagfrag_torch.model.grid import SizeGrid
from coagfrag_torch.model.stencils import stencils

_RANK_TOLERANCE = 1e-13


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
    return deposit.scatter_add_(1, index.flatten(1), (gained * shares[..., None]).flatten(1))


def _fast_length(least: int) -> int:
    return min(
        length
        for odd in (1, 3, 5, 25)
        for length in (odd << shift for shift in range(1, 24))
        if length >= least
    )


class Coagulation(nn.Module):
    """Q_coag(f)(v) = 1/2 int_0^v K(v-w, w) f(v-w) f(w) dw - f(v) int_0^inf K(v, w) f(w) dw.

    Among even nodes K = sum_r s_r u_r(v) u_r(w), so the gain is one FFT convolution a term. A pair
    with a stretched node lands within a few cells of the larger partner, which makes a banded sum.
    """

    factors: Tensor
    strengths: Tensor
    deposit: Tensor
    band: Tensor
    band_nodes: Tensor
    loss: Tensor

    def __init__(self, model: Model, grid: SizeGrid) -> None:
        super().__init__()
        sizes, weights = grid.sizes, grid.weights
        kernel = model.coagulation_kernel.table(sizes)
        self.even = even = grid.even + 1
        self.fft_length = _fast_length(2 * even - 1)

        strengths, factors = torch.linalg.eigh(kernel[:even, :even])
        kept = strengths.abs() >= _RANK_TOLERANCE * strengths.abs().max()
        kept[1:] &= strengths[1:] != 0
        self.register_buffer("factors", (factors[:, kept].T * weights[:even]).contiguous())
        self.register_buffer("strengths", strengths[kept, None] / 2)
        deposit = _lattice_deposit(grid)
        self.register_buffer("deposit", deposit.masked_fill(deposit.abs() * weights < 1e-12, 0.0))

        nodes = torch.arange(len(grid))
        larger = nodes[even:, None]
        pairs = (nodes < larger).double() + (nodes == larger).double() / 2
        rate = pairs * kernel[even:] * weights[even:, None] * weights
        index, gained = _landing(grid, sizes[even:, None] + torch.minimum(sizes, sizes[larger]))
        offset = index - index[:, :1, :1]
        width = int(offset.max()) + 1 if grid.stretched else 1
        band = sizes.new_zeros(grid.stretched, len(grid), width)
        band.scatter_add_(2, offset, rate[..., None] * gained)
        self.register_buffer("band", band.permute(1, 2, 0).flatten(1).contiguous())
        landed = (torch.arange(width)[:, None] + index[:, 0, 0]).clamp(max=len(grid) - 1)
        self.register_buffer("band_nodes", landed.flatten())
        self.band_shape = (width, grid.stretched)
        self.register_buffer("loss", weights[:, None] * kernel)

    def forward(self, density: Tensor) -> Tensor:
        even = self.even
        spectra = torch.fft.rfft(density[..., None, :even] * self.factors, self.fft_length)
        merged = torch.fft.irfft((spectra * spectra * self.strengths).sum(-2), self.fft_length)
        change = torch.addcmul(
            merged[..., : 2 * even - 1] @ self.deposit, density, density @ self.loss, value=-1
        )
        far = (density @ self.band).unflatten(-1, self.band_shape) * density[..., None, even:]
        return change.index_add(-1, self.band_nodes, far.flatten(-2))

    def hessian(self) -> Tensor:
        """H[j, k, i] with Q_coag(f)_i = 1/2 f_j f_k H[j, k, i]; so f @ H is the Jacobian at f."""
        unit = torch.eye(len(self.loss), dtype=self.loss.dtype, device=self.loss.device)
        alone = self(unit)
        together = torch.cat([self(rows[:, None] + unit) for rows in unit.split(8)])
        return together - alone[:, None] - alone


def fragmentation_matrix(model: Model, grid: SizeGrid) -> Tensor:
    """F[j, i] with Q_frag(f) = f @ F, where Q_frag = 2 int_v^inf V(v, u-v) f(u) du - a(v) f(v)."""
    sizes, kernel = grid.sizes, model.fragmentation_kernel
    abscissae, shares = (torch.from_numpy(x) for x in np.polynomial.legendre.leggauss(3))
    upper = (abscissae + 1) / 2
    parent, cell = torch.tril_indices(len(grid), len(grid), -1)
    width = sizes.diff()[cell, None]
    piece = sizes[cell, None] + width * upper
    rest = sizes[parent, None] - piece
    measure = width * shares / 2
    pieces = 2 * kernel(piece, rest) * measure
    born = sizes.new_zeros(len(grid), len(grid))
    born.index_put_((parent, cell), pieces @ (1 - upper), accumulate=True)
    born.index_put_((parent, cell + 1), pieces @ upper, accumulate=True)
    if model.loss == "conservative":
        # a(v) from the fragments' mass is int V(v-w, w) dw, free of quadrature mismatch.
        rate = born @ sizes / sizes.clamp(min=grid.spacing)
    else:
        events = (kernel(rest, sizes[parent, None]) * measure).sum(-1)
        rate = torch.zeros_like(sizes).index_add_(0, parent, events)
    return born * grid.weights[:, None] / grid.weights - torch.diag(rate)


class Collision(nn.Module):
    """Q = Q_coag + Q_frag for densities [..., node] on `grid`; batched and differentiable."""

    fragmentation: Tensor

    def __init__(self, model: Model, grid: SizeGrid) -> None:
        super().__init__()
        self.coagulation = Coagulation(model, grid)
        self.register_buffer("fragmentation", fragmentation_matrix(model, grid))

    def forward(self, density: Tensor) -> Tensor:
        return self.coagulation(density) + density @ self.fragmentation
