"""Step functions, on even nodes."""

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.series.priors.family import PriorFamily, rectify
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.model.equation import SCALED_LENGTH

_JUMPS = (1, 2, 3, 4, 6)
_STEP_KNEE = 0.05
_OVERSPILL = 0.12
_POSITION_SPREAD = 0.7


class EdgePrior(PriorFamily):
    """A step function with free jump positions and heights; hypotheses differ in the jump count."""

    nodes: Tensor
    used: Tensor
    by_hypothesis = ("used",)
    damping = 1000.0  # a jump's effect is linear over a few cells only

    def __init__(self, nodes: Tensor, settings: Refinement) -> None:
        super().__init__()
        jumps = [settings.jumps] if settings.jumps else list(_JUMPS)
        self.most = max(jumps)
        self.amplitude = settings.amplitude or 1.0
        counts = torch.tensor(jumps, dtype=torch.float64)
        self.register_buffer("nodes", nodes)
        self.register_buffer("used", torch.arange(self.most) < counts[:, None])
        # The count is Poisson with mean 1, whose 1 / K! cancels the K! orderings of the positions.
        self.register_buffer("penalty", torch.full_like(counts, 2.0))
        self.register_buffer("scale", counts)

    def start(self, heights: Tensor) -> Tensor:
        """The best step approximations of `heights`, by dynamic programming."""
        sums = nn.functional.pad(heights.cumsum(1), (1, 0))
        cuts = torch.arange(len(self.nodes) + 1, device=heights.device)
        widths = cuts - cuts[:, None]
        gain = (sums[:, None] - sums[:, :, None]) ** 2 / widths.clamp(min=1)
        gain = gain.masked_fill(widths < 2, -torch.inf)
        best, origins = gain[:, 0], []
        for _ in range(self.most):
            best, origin = (best[:, :, None] + gain).max(1)
            origins.append(origin)
        z = heights.new_zeros(len(heights), len(self.scale), 2 * self.most + 1)
        for row, count in enumerate(self.scale.long().tolist()):
            ends = [torch.full_like(origins[0][:, :1], len(self.nodes))]
            for origin in reversed(origins[:count]):
                ends.append(origin.gather(1, ends[-1]))
            marks = torch.cat([torch.zeros_like(ends[0]), *reversed(ends)], dim=1)
            positions = (marks[:, 1:-1].to(heights.dtype) - 0.5) * self.nodes[1]
            means = sums.gather(1, marks).diff() / marks.diff()
            # A low plateau is mostly the smooth estimate's overspill; let the data raise it.
            levels = torch.where(means < _OVERSPILL, -6 * _STEP_KNEE, means)
            z[:, row, :count] = (positions - SCALED_LENGTH / 2) / _POSITION_SPREAD
            z[:, row, self.most : self.most + count + 1] = levels / self.amplitude
        return z

    def _parts(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Offsets of the nodes from the sorted jumps in cells, the order, plateaus and heights."""
        positions = SCALED_LENGTH / 2 + _POSITION_SPREAD * z[..., : self.most]
        positions, order = positions.masked_fill(~self.used, 1e3).sort(dim=-1, stable=True)
        x = ((self.nodes - positions[..., None]) / self.nodes[1]).clamp(-1, 1)
        # A jump averaged against the hat functions is smooth in its position.
        passed = 0.5 + x - x * x.abs() / 2
        ones = torch.ones_like(passed[..., :1, :])
        plateaus = -passed.diff(dim=-2, prepend=ones, append=0 * ones)
        return x, order, plateaus, rectify(self.amplitude * z[..., self.most :], _STEP_KNEE)

    def forward(self, z: Tensor) -> Tensor:
        *_, plateaus, heights = self._parts(z)
        return (plateaus * heights[..., None]).sum(-2)

    def derivatives(self, z: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        x, order, plateaus, heights = self._parts(z)
        moving = heights.diff()[..., None] * (x.abs() - 1) * _POSITION_SPREAD / self.nodes[1]
        moving = torch.zeros_like(moving).scatter(-2, order[..., None].expand_as(x), moving)
        gate = torch.sigmoid((self.amplitude * z[..., self.most :] / _STEP_KNEE).clamp(min=-60))
        rising = plateaus * (self.amplitude * gate)[..., None]
        bend = (rising * pull[..., None, :]).sum(-1).clamp(min=0)
        bend = nn.functional.pad(bend * (1 - gate) * self.amplitude / _STEP_KNEE, (self.most, 0))
        return torch.cat([moving, rising], dim=-2), torch.diag_embed(bend)
