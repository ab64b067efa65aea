"""The factor by which plain Picard contracts near a fixed point: the spectral radius of dP/dz."""

import torch
from torch import Tensor

from coagfrag_torch.inverse.carleman.picard import PicardMap

_EXHAUSTED = 1e-10  # an image that adds less than this to the directions so far ends the search


def _derivative(step: PicardMap, state: Tensor, direction: Tensor) -> Tensor:
    """dP/dz along a `direction`. The source is quadratic, so a central difference is exact."""
    size = state.norm(dim=(1, 2), keepdim=True).clamp(min=1e-100)
    change = step.source(state + size * direction) - step.source(state - size * direction)
    no_data = state.new_zeros(*state.shape[:2], len(step.channels))
    return step.respond(change / (2 * size), no_data)


@torch.no_grad()
def spectral_radius(step: PicardMap, state: Tensor, steps: int) -> Tensor:
    """[batch], at the states [batch, mode, node], from so many `steps` of Arnoldi's method."""
    generic = torch.arange(state[0].numel(), dtype=state.dtype, device=state.device).square().cos()
    image = (generic / generic.norm()).expand(len(state), -1)
    for _ in range(2):  # these rid the start of what the map wipes out at once
        image = _derivative(step, state, image.view_as(state)).flatten(1)
        image = image / image.norm(dim=1, keepdim=True).clamp(min=1e-300)
    directions = state.new_zeros(len(state), steps + 1, image.shape[1])
    hessenberg = state.new_zeros(len(state), steps + 1, steps)
    directions[:, 0] = image
    for count in range(1, steps + 1):
        known = directions[:, :count]
        image = _derivative(step, state, known[:, -1].reshape(state.shape)).flatten(1)
        for _ in range(2):  # Gram-Schmidt keeps its accuracy only if it is repeated
            overlaps = (known @ image[..., None])[..., 0]
            image = image - (overlaps[:, None] @ known)[:, 0]
            hessenberg[:, :count, count - 1] += overlaps
        hessenberg[:, count, count - 1] = length = image.norm(dim=1)
        directions[:, count] = (image / length[:, None]).where(length[:, None] > _EXHAUSTED, 0.0)
    square = hessenberg[:, :-1].cpu()
    radius = torch.linalg.eigvals(square.nan_to_num(0.0, 0.0, 0.0)).abs().amax(1)
    return radius.where(square.isfinite().all(2).all(1), torch.nan).to(state.device)
