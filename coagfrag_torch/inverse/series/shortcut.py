"""Many realizations near the anchor's estimate, at a small share of the cost.

They differ by noise alone, so the forward model is linear across them, and hypotheses that have no
weight for the anchor have none for them. Each still gets its own noise, model error and prior.
"""

import copy
from dataclasses import replace

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.batch import take_rows
from coagfrag_torch.inverse.inference.samples import Data
from coagfrag_torch.inverse.series.forward_map import ModelSeries
from coagfrag_torch.inverse.series.gauss_newton import WARM_UP, Ended, GaussNewton
from coagfrag_torch.inverse.series.state import FitState
from coagfrag_torch.inverse.status import Status

_MOST_REMAINDER = 0.01  # of the noise's variance


class _Tangent(nn.Module):
    """Stands in for the forward map."""

    def __init__(self, method: GaussNewton, anchor: FitState) -> None:
        super().__init__()
        self.samples, self.anchor = method.predict.samples, anchor
        self.matrix = method.predict.jacobian(anchor.heights, anchor.rates)[1]

    def forward(self, heights: Tensor, z: Tensor) -> ModelSeries:
        anchor = self.anchor
        moved = torch.cat([heights - anchor.heights, z - anchor.rates], dim=1) @ self.matrix[0]
        now = take_rows(anchor.now, heights.new_zeros(len(heights), dtype=torch.long))
        return replace(now, values=now.values + moved)

    def jacobian(self, heights: Tensor, z: Tensor) -> tuple[None, Tensor]:
        return None, self.matrix


class FitShortcut:
    def __init__(self, method: GaussNewton, anchor: FitState) -> None:
        assert anchor.posterior is not None
        self.exact, self.method = method.predict, copy.copy(method)
        self.method._modules = dict(method._modules)
        self.method.predict = _Tangent(method, anchor)  # type: ignore[assignment]
        self.method.mixture, posterior = method.mixture.pruned(anchor.posterior)
        self.anchor = replace(anchor, posterior=posterior, held=torch.zeros_like(anchor.held))

    def __call__(self, data: Data) -> list[Ended] | None:
        """None if a realization did not settle, or if the true model objects to the farthest."""
        rows = torch.arange(len(data.values), device=data.values.device)
        state = replace(take_rows(self.anchor, torch.zeros_like(rows)), row=rows, data=data)
        law = self.method.noise.estimate(
            data, state.fitted, self.method.floor(data, state.now), state.law
        )
        ended = self.method(replace(state, law=law, share=torch.ones_like(state.share)), WARM_UP)
        if any((part.status != Status.CONVERGED).any() for part in ended):
            return None
        last = ended[-1].state
        far = take_rows(last, (last.heights - self.anchor.heights).norm(dim=1).argmax()[None])
        missed = (self.exact(far.heights, far.rates).values - far.now.values) ** 2 / far.variance
        return ended if (missed * far.data.present).mean() < _MOST_REMAINDER else None
