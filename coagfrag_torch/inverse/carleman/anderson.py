"""Safeguarded Anderson acceleration of a batch of fixed-point iterations."""

import torch
from torch import Tensor

DEPTH = 30
_SETBACK = 5.0
_RIDGE = 1e-12


class Anderson:
    """Proposes the mix of recent images whose residuals cancel best.

    Safeguards, for each realization alone: the mix is regularized, and the memory is cleared when
    a residual grows well past the best one remembered.
    """

    def __init__(self) -> None:
        self.memory: dict[str, Tensor] = {}
        self.count = 0

    def keep(self, rows: Tensor) -> None:
        """Only the slots in use are copied: the copy would else cost more than a step."""
        used, kept = min(self.count, DEPTH), {}
        for name, values in self.memory.items():
            if name in ("images", "residuals"):
                kept[name] = values.new_empty(len(rows), *values.shape[1:])
                kept[name][:, :used] = values[rows, :used]
            else:
                kept[name] = values[rows]
        self.memory = kept

    def next(self, state: Tensor, image: Tensor) -> Tensor:
        flat, residual = image.flatten(1), (image - state).flatten(1)
        if not self.memory:
            self.memory = {
                "images": flat.new_empty(len(flat), DEPTH, flat.shape[1]),
                "residuals": flat.new_empty(len(flat), DEPTH, flat.shape[1]),
                "gram": flat.new_zeros(len(flat), DEPTH, DEPTH),
                "sizes": flat.new_full((len(flat), DEPTH), torch.inf),
            }
        images, residuals, gram, sizes = self.memory.values()
        slot = self.count % DEPTH
        self.count += 1
        used = min(self.count, DEPTH)

        size = residual.norm(dim=1).clamp(min=1e-300)
        forget = size > _SETBACK * sizes.amin(1)
        sizes.masked_fill_(forget[:, None], torch.inf)
        images[:, slot], residuals[:, slot], sizes[:, slot] = flat, residual / size[:, None], size
        overlaps = (residuals[:, :used] @ residuals[:, slot, :, None])[..., 0]
        gram[:, slot, :used] = gram[:, :used, slot] = overlaps

        # With unit residuals the Gram matrix stays well scaled however far they have shrunk.
        gain = size[:, None] / sizes[:, :used]
        known = gain > 0
        system = gram[:, :used, :used] * (known[:, None] & known[:, :, None])
        system = system + torch.diag_embed(_RIDGE + (~known).to(system.dtype))
        mix = gain * torch.linalg.solve_ex(system, gain).result
        mix = mix / mix.sum(1, keepdim=True)
        return (mix[:, None] @ images[:, :used]).view(image.shape)
