"""The prior on f0 over a logarithmic grid: lognormal modes, times a smooth random factor."""

import math

import torch
from torch import Tensor

from coagfrag_torch.data.modes import Mode, completed, separate_modes
from coagfrag_torch.data.outline import Outline
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.processes.process import Amplitude

# A mode's spreads: of ln(height), of its centre in units of its width, and of ln(width).
_MODE_SPREADS = (3.0, 1.5, 0.4)
_STRAIGHT_FROM = 4.0  # widths from its centre, past which a mode falls off as a power law
# The study `decays` sets the smooth factor's size, and its length in widths and at most in ln v.
_BENDS, _BENDS_RANK = Amplitude(1.0, 0.3, 4.0), 24
_BENDS_WIDTHS, _LONGEST_BEND = 8.0, 9.0
# A second, finer factor follows sharp edges, such as that of a sieved feed.
_KINKS_RANK, _KINKS_WIDTHS = 28, 1.5


def smooth_shapes(logs: Tensor, length: float, rank: int) -> Tensor:
    """[shape, node]: the leading parts of a Matern-3/2 process of unit variance on these nodes."""
    apart = math.sqrt(3) * (logs[:, None] - logs).abs() / length
    variances, shapes = torch.linalg.eigh((1 + apart) * torch.exp(-apart))
    # Each shape's sign is set by its first node, so that stored results mean the same anywhere.
    shapes = shapes * shapes[0].sign()
    return (shapes[:, -rank:] * variances[-rank:].clamp(min=0).sqrt()).T


class Shape:
    """Heights are the amount per unit of ln v, in the data's own weighting.

    Attributes:
        modes: [mode, (ln height, centre, width)] of the first distribution measured.
        width: that of the highest mode, in ln v.
        kinks: [shape, node], of the finer factor's logarithm.
        bends: [shape, node], of the smooth factor's logarithm; `amplitude` is their size.
    """

    def __init__(
        self, logs: Tensor, outline: Outline, settings: Refinement, device: torch.device
    ) -> None:
        if settings.prior == "edges" or settings.jumps:
            raise InputError(
                "solver.refinement.prior=edges and jumps need an even grid; use auto or smooth."
            )
        modes = separate_modes(outline.first)
        self.width = max(modes, key=lambda mode: mode.height).width
        if outline.has_totals:  # only they can tell of a top that lies below the sizes measured
            modes[0] = completed(modes[0], outline.first)
        span = float(logs[-1] - logs[0])
        length = min(_BENDS_WIDTHS * self.width, _LONGEST_BEND)
        self.amplitude = _BENDS
        if settings.prior == "smooth":  # one mode as broad as the grid leaves all to the factor
            modes = [Mode(float(outline.first.heights.mean()), outline.first.median, span)]
            self.amplitude = Amplitude(4.0, 1.0, 20.0)
        if settings.amplitude:
            self.amplitude = Amplitude(*[settings.amplitude] * 3)
        if settings.correlation_length:
            length = settings.correlation_length * span
        self.logs = logs.to(device)
        self.modes = self.logs.new_tensor([[math.log(x.height), x.centre, x.width] for x in modes])
        self.bends = smooth_shapes(logs, length, _BENDS_RANK).to(device)
        self.kinks = smooth_shapes(logs, length * _KINKS_WIDTHS / _BENDS_WIDTHS, _KINKS_RANK).to(
            device
        )

    def heights(self, of_modes: Tensor, of_bends: Tensor, of_kinks: Tensor) -> Tensor:
        """[batch, node], from the unknowns of the modes [batch, 3 mode] and of both factors."""
        raised, moved, widened = of_modes.unflatten(1, (-1, 3))[..., None].unbind(2)
        level, centre, width = self.modes[..., None].unbind(1)
        level_spread, centre_spread, width_spread = _MODE_SPREADS
        centre = centre + centre_spread * width * moved
        away = ((self.logs - centre) / (width * (width_spread * widened).exp())).abs()
        straight = _STRAIGHT_FROM * (away - _STRAIGHT_FROM / 2)
        depth = torch.where(away < _STRAIGHT_FROM, away**2 / 2, straight)
        logged = (level + level_spread * raised - depth).logsumexp(1)
        logged = logged + of_bends @ self.bends + of_kinks @ self.kinks[: of_kinks.shape[1]]
        # Far smaller values would only slow the processor down, as subnormal numbers.
        return logged.maximum(logged.amax(1, keepdim=True) - 60).exp()

    def scaled_by(self, factor: float) -> Tensor:
        """The change in the modes' unknowns that multiplies all heights by `factor`."""
        change = torch.zeros_like(self.modes)
        change[:, 0] = math.log(factor) / _MODE_SPREADS[0]
        return change.flatten()
