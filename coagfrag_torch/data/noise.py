"""Synthetic measurement noise, reproducible realization by realization."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.streams import uniform
from coagfrag_torch.errors import require_count, require_positive


@dataclass(frozen=True)
class Noise:
    """Synthetic noise, which turns each sample y into:

    y (1 + level xi) + additive max|y| zeta, with xi uniform on [-1, 1] and zeta standard normal.

    The first term is the noise model of Le, Tran and Nguyen.

    Attributes:
        level, additive: the sizes of the two terms.
        realizations: how many noisy copies of each replicate to draw.
        seed: a realization depends on this and on its own number alone.

    Examples:
        >>> from coagfrag_torch import Model, Noise, simulate
        >>> noisy = Noise(0.05, realizations=8, seed=1).apply(simulate(Model(), "gaussian"))
        >>> tuple(noisy.series.shape)
        (8, 3, 300)
    """

    level: float = 0.0
    additive: float = 0.0
    realizations: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        require_positive("noise.level", self.level, or_zero=True)
        require_positive("noise.additive", self.additive, or_zero=True)
        require_count("noise.realizations", self.realizations, 1, 10**12)
        require_count("seed", self.seed, 0, 2**63 - 1)

    def draw(self, observations: Observations, start: int, stop: int) -> Tensor:
        """Series [draw, sensor, time]. Realization i copies replicate i mod their number."""
        return self.added_to(observations.series, start, stop)

    def added_to(self, exact: Tensor, start: int, stop: int) -> Tensor:
        """The same from series [replicate, sensor, time], on the device on which they lie."""
        series = exact[torch.arange(start, stop, device=exact.device) % len(exact)]
        peaks = series.nan_to_num(0.0).abs().amax(-1, keepdim=True) if self.additive else 0.0
        if self.level:
            series *= 1 + self.level * (2 * self._uniform(0, start, series) - 1)
        if self.additive:
            normal = torch.special.ndtri(self._uniform(1, start, series).clamp(min=2**-54))
            series += self.additive * peaks * normal
        return series

    def apply(self, observations: Observations) -> Observations:
        """All realizations of these `observations` at once, as replicates."""
        series = self.draw(observations, 0, self.realizations * len(observations.series))
        return replace(observations, series=series, deviations=None)

    def _uniform(self, stream: int, start: int, like: Tensor) -> Tensor:
        # Each number uses one step of the generator, so skipping ahead finds any realization.
        skipped = start * like.shape[1:].numel()
        return uniform([self.seed, stream], skipped, like.numel(), like.device).view(like.shape)
