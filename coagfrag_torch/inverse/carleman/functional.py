"""The Carleman functional J, written from its formula, to check the stacked system by autograd.

No formula here is shared with `least_squares.py`, on purpose.
"""

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.carleman.basis import Basis
from coagfrag_torch.inverse.carleman.regularisers import regulariser_matrix, sobolev_order
from coagfrag_torch.inverse.carleman.weights import carleman_weight
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import SCALED_LENGTH, Model

# Rounding alone leaves a gradient near 1e-16 |Hessian| |f|; this share of that scale is added to
# the yardstick so that a correct minimizer scores about 1e-8 or less on any grid.
_ROUNDING_SHARE = 1e-8


class CarlemanFunctional(nn.Module):
    """J = sum_m [ int W |-f_m'' + (b f_m' + k f_m + sum_n s_mn f_n - Q_m) / D|^2 dv
    + lambda^4 sum W |boundary misfit|^2 + epsilon |R f_m|^2 ], W = e^(2 lambda (v - v0)^-beta).

    Modes are [..., mode, node], frozen Q_m [..., mode, inner node], data [..., mode, channel].
    """

    weight: Tensor
    drift: Tensor
    decay: Tensor
    stiffness: Tensor
    normals: Tensor
    own_regulariser: Tensor | None

    def __init__(self, model: Model, solver: Solver, basis: Basis, channels: list[int]) -> None:
        super().__init__()
        solver = solver.with_numbers()
        self.solver, self.channels = solver, channels
        self.spacing = SCALED_LENGTH / (solver.nodes - 1)
        sizes = self.spacing * torch.arange(solver.nodes, dtype=torch.float64)
        if solver.weight == "power":
            weight = torch.exp(2 * solver.lam / (sizes - solver.v0) ** solver.beta)
            weight = weight * (len(weight) / weight.sum() if solver.normalise_weight else 1.0)
        else:
            weight = carleman_weight(sizes, solver)
        self.register_buffer("weight", weight)
        own = None if sobolev_order(solver) else regulariser_matrix(sizes, solver)
        self.register_buffer("own_regulariser", own)
        self.diffusion, drift, decay = model.mean_transport(sizes)
        self.register_buffer("drift", drift)
        self.register_buffer("decay", decay)
        self.register_buffer("stiffness", basis.stiffness)
        traces = self.misfits(torch.diag(torch.ones_like(sizes)), sizes.new_zeros(1, len(channels)))
        constrained = solver.boundary == "constraint"
        self.register_buffer("normals", torch.linalg.qr(traces).Q if constrained else traces[:, :0])

    def misfits(self, f: Tensor, data: Tensor) -> Tensor:
        """f_m(0), then the misfit of each channel in use."""
        traces = (
            f[..., -1],
            (4 * f[..., 1] - 3 * f[..., 0] - f[..., 2]) / (2 * self.spacing),
            (3 * f[..., -1] - 4 * f[..., -2] + f[..., -3]) / (2 * self.spacing),
        )
        gaps = [traces[channel] - data[..., i] for i, channel in enumerate(self.channels)]
        return torch.stack([f[..., 0], *gaps], dim=-1)

    def _roughness(self, f: Tensor) -> Tensor:
        if self.own_regulariser is not None:
            return (f @ self.own_regulariser.T).square().sum((-1, -2))
        derivative, squares = f, f.square().sum((-1, -2))
        for _ in range(sobolev_order(self.solver) or 0):
            derivative = derivative.diff() / self.spacing
            squares = squares + derivative.square().sum((-1, -2))
        return self.spacing * squares

    def terms(self, f: Tensor, source: Tensor, data: Tensor) -> dict[str, Tensor]:
        h = self.spacing
        slope = (f[..., 2:] - f[..., :-2]) / (2 * h)
        curvature = (f[..., 2:] - 2 * f[..., 1:-1] + f[..., :-2]) / h**2
        rate = self.stiffness @ f[..., 1:-1] + self.decay * f[..., 1:-1]
        residual = (self.drift * slope + rate - source) / self.diffusion - curvature
        ends = [self.weight[0], *(self.weight[0 if c == 1 else -1] for c in self.channels)]
        return {
            "equation": h * (self.weight[1:-1] * residual**2).sum((-1, -2)),
            "boundary": self.solver.lam**4
            * (torch.stack(ends) * self.misfits(f, data) ** 2).sum((-1, -2)),
            "regularization": float(self.solver.epsilon) * self._roughness(f),
        }

    def forward(self, f: Tensor, source: Tensor, data: Tensor) -> Tensor:
        return torch.stack(list(self.terms(f, source, data).values())).sum(0)

    def relative_gradient(
        self,
        f: Tensor,
        source: Tensor,
        data: Tensor,
        slope: Tensor | None = None,
        force: Tensor | None = None,
    ) -> Tensor:
        """How far the gradients of J's terms are from cancelling, on the constraints' null space.

        A violated constraint counts as a gradient of the same relative size. Where Q is linearised
        and not frozen, `slope` [batch, mode and node, mode and inner node] is its derivative.
        `force` is half the gradient that a bound on f0 takes up.
        """
        with torch.enable_grad():
            zigzag = 1 - 2 * (torch.arange(f.shape[-1], device=f.device) % 2)
            points = torch.stack([f, f, f, f + f.abs() * zigzag]).detach().requires_grad_()
            if slope is not None:
                moved = torch.einsum("pbj,bji->pbi", (points - f).flatten(-2), slope)
                source = source + moved.unflatten(-1, source.shape[-2:])
            terms = torch.stack(list(self.terms(points, source, data).values()))
            total = terms.diagonal().sum() + terms[:, 3].sum()
            (gradients,) = torch.autograd.grad(total, points)
        if force is not None:
            gradients[0] -= 2 * force
        gradients = gradients - gradients @ self.normals @ self.normals.T
        norms = gradients.norm(dim=(-1, -2))
        yardstick = norms[:3].sum(0) + _ROUNDING_SHARE * norms[3]
        relative = gradients[:3].sum(0).norm(dim=(-1, -2)) / yardstick.clamp(min=1e-300)
        if self.solver.boundary == "penalty":
            return relative
        violation = self.misfits(f, data).norm(dim=(-1, -2)) / data.norm(dim=(-1, -2))
        return torch.maximum(relative, violation)

    def carleman_norm(self, g: Tensor) -> Tensor:
        """(int W |g|^2 dv + W(L) |g(L)|^2)^(1/2), in which the paper proves contraction."""
        weighted = self.weight * g.square().sum(-2)
        return (torch.trapezoid(weighted, dx=self.spacing) + weighted[..., -1]).sqrt()
