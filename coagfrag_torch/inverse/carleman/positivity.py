"""The nonnegative f0 that costs the Carleman functional least."""

import torch
from torch import Tensor, nn

_STEPS = 40
_STIFFNESS = 30.0
_RELAXATION = 1.7


class NonnegativeProjection(nn.Module):
    """min (x - f0)^T C^-1 (x - f0) over x >= 0, by a fixed number of ADMM steps.

    Clipping removes a negative lobe only; this also removes the positive ringing that goes with it.
    The default steps go about half of the way from the clipped f0 to the exact minimum.
    """

    blend: Tensor

    def __init__(self, compliance: Tensor, steps: int = _STEPS) -> None:
        super().__init__()
        self.steps = steps
        scaled = _STIFFNESS * compliance / compliance.diagonal().mean()
        unit = torch.diag(torch.ones_like(scaled[0]))
        self.register_buffer(
            "blend", _RELAXATION * torch.linalg.solve(scaled + unit, scaled), persistent=False
        )

    def forward(self, density: Tensor) -> Tensor:
        # ADMM's two iterates are the positive and the negative part of one vector.
        pull = _RELAXATION * density - density @ self.blend
        both = density
        for _ in range(self.steps):
            rest = torch.add(both + pull, both.clamp(min=0), alpha=-_RELAXATION)
            both = torch.addmm(rest, both.abs(), self.blend)
        return both.clamp(min=0)


def nonnegative_force(compliance: Tensor, density: Tensor) -> Tensor:
    """The Lagrange multipliers m >= 0 of the same problem, exactly: x = f0 + C m."""
    from scipy.optimize import nnls  # slow to import, and only dense populations need it

    scale = compliance.diagonal().mean()
    values, vectors = torch.linalg.eigh((compliance / scale).cpu())
    root = (values.clamp(min=0) + 1e-6).sqrt()[:, None]
    force, _ = nnls(root * vectors.T, -(vectors.T / root) @ density.cpu(), maxiter=100 * len(root))
    return density.new_tensor(force) / scale
