"""The posterior of f0 under all hypotheses together, each weighted by its evidence."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from coagfrag_torch.inverse.series.laplace import Misfit, find_modes
from coagfrag_torch.inverse.series.priors.edges import EdgePrior
from coagfrag_torch.inverse.series.priors.family import RANK, PriorFamily, matern_factor
from coagfrag_torch.inverse.series.priors.peaks import PeakPrior
from coagfrag_torch.inverse.series.priors.smooth import SmoothPrior
from coagfrag_torch.inverse.settings import PRIOR_FAMILIES, Refinement

# -2 log of each family's prior odds. Peaks have few parameters, so they win easily on any shape
# near their own; they must win clearly. Steps pay for each empty plateau, which a peak has free.
# The data barely tell a narrow block from a narrow peak, and these odds were set on the two.
_PENALTIES = {"smooth": 0.0, "peaks": 2.0, "edges": -2.0}
_WIDTH = 40  # parameters that a hypothesis has at most, with up to three peaks
_WEIGHTLESS, _MOST_KEPT = 14.0, 6  # odds of 1 to 1000; and hypotheses a family
_WIDE_LENGTH = 0.4  # of the Gaussian that assumes little, in scaled units
_STALE = 1.5  # once the peak has changed by this factor, the hypotheses start afresh
_FIRST_STEPS, _LATER_STEPS = 16, 5


@dataclass(frozen=True)
class MixturePosterior:
    """Tensors with a batch axis first.

    Attributes:
        within, between: f0's covariance inside the hypotheses, and the scatter between them.
        tangent: the likeliest hypothesis as a Gaussian: its factor, and then its mean.
        peak: the unit of the priors. `height` is the general family's highest value.
        z, scores: for each family, its hypotheses' modes and -2 log of their weights.
        family: the likeliest, as an index of `PRIOR_FAMILIES`; `scale` is its mean scale.
        progress: what the last Newton step still gained.
        score: -2 log evidence, as far as f0 and the misfit enter it.
    """

    estimate: Tensor
    within: Tensor
    between: Tensor
    tangent: Tensor
    peak: Tensor
    height: Tensor
    z: tuple[Tensor, ...]
    scores: tuple[Tensor, ...]
    family: Tensor
    scale: Tensor
    progress: Tensor
    score: Tensor


class Mixture(nn.Module):
    """Its first family is the most general one, and gives the others their start."""

    wide_factor: Tensor
    penalties: Tensor
    codes: Tensor

    def __init__(self, nodes: Tensor, settings: Refinement) -> None:
        super().__init__()
        wanted = settings.prior
        families: dict[str, PriorFamily] = {"smooth": SmoothPrior(nodes, settings)}
        if wanted in ("auto", "peaks"):
            families["peaks"] = PeakPrior.on_even(nodes)
        if wanted in ("auto", "edges"):
            families["edges"] = EdgePrior(nodes, settings)
        self.families = nn.ModuleList(families.values())
        penalties = [_PENALTIES[x] if wanted in ("auto", x) else 1e12 for x in families]
        self.register_buffer("penalties", nodes.new_tensor(penalties))
        self.register_buffer("codes", torch.tensor([PRIOR_FAMILIES.index(x) for x in families]))
        wide = matern_factor(nodes, _WIDE_LENGTH)
        self.register_buffer("wide_factor", nn.functional.pad(wide, (0, 0, 0, _WIDTH - RANK)))

    def wide_prior(self, heights: Tensor, least: Tensor | float = 0.0) -> Tensor:
        """A Gaussian that assumes little, as a factor and then a mean: [batch, rank + 1, node]."""
        size = heights.amax(1).clamp(min=least)[:, None, None]
        return size * nn.functional.pad(self.wide_factor, (0, 0, 0, 1))

    def pruned(self, posterior: MixturePosterior) -> tuple["Mixture", MixturePosterior]:
        """Without the hypotheses that have no weight in this posterior, of one realization."""
        best, families = min(float(x.min()) for x in posterior.scores), []
        modes: list[Tensor] = []
        for family, score, z in zip(self.families, posterior.scores, posterior.z, strict=True):
            assert isinstance(family, PriorFamily)
            count = min(max(int((score < best + _WEIGHTLESS).sum()), 1 + (not modes)), _MOST_KEPT)
            kept = score[0].argsort()[:count]
            families.append(family.only(kept))
            modes.append(z[:, kept])
        mixture = copy.deepcopy(self)
        mixture.families = nn.ModuleList(families)
        return mixture, replace(posterior, z=tuple(modes))

    def forward(self, misfit: Misfit, earlier: MixturePosterior | None) -> MixturePosterior:
        height = misfit.centre.amax(1, keepdim=True) if earlier is None else earlier.height
        height = height.clamp(min=1e-9)
        peak = torch.zeros_like(height) if earlier is None else earlier.peak
        stale = (height > _STALE * peak) | (peak > _STALE * height)
        peak = torch.where(stale, height, peak)
        misfit, anew = misfit.in_units_of(peak), bool(stale.any())
        modes, shape = [], misfit.centre
        for index, family in enumerate(self.families):
            assert isinstance(family, PriorFamily)
            z = family.start(shape) if earlier is None or anew else earlier.z[index]
            if earlier is not None:
                z = torch.where(stale[..., None], z, earlier.z[index])
            steps = _FIRST_STEPS if earlier is None else _LATER_STEPS
            modes.append(find_modes(family, misfit, z, steps))
            shape = modes[0].average(modes[0].density)

        def stacked(values: list[Tensor]) -> Tensor:
            return torch.stack(values, dim=1)

        totals = stacked([x.total_score for x in modes]) + self.penalties
        weights, best = torch.softmax(-totals / 2, dim=1), totals.argmin(1)
        mean = (weights[:, None] @ stacked([x.average(x.density) for x in modes]))[:, 0]
        parts = [x.scatter(mean, x.weights * weights[:, i, None]) for i, x in enumerate(modes)]
        within, between = (
            peak[..., None] ** 2 * stacked(list(x)).sum(1) for x in zip(*parts, strict=True)
        )
        pairs = zip(modes, self.families, strict=True)
        scales = [x.weights @ family.get_buffer("scale") for x, family in pairs]
        rows = torch.arange(len(best), device=best.device)
        return MixturePosterior(
            estimate=peak * mean,
            within=within,
            between=between,
            tangent=peak[..., None] * stacked([x.tangent_prior(_WIDTH) for x in modes])[rows, best],
            peak=peak,
            height=peak * shape.amax(1, keepdim=True),
            z=tuple(x.z for x in modes),
            scores=tuple(x.score + self.penalties[i] for i, x in enumerate(modes)),
            family=self.codes[best],
            scale=stacked(scales)[rows, best],
            progress=(
                weights
                * stacked([(x.weights * x.progress.nan_to_num(0.0, 0.0)).sum(1) for x in modes])
            ).sum(1),
            score=-2 * (torch.logsumexp(-totals / 2, 1) - torch.logsumexp(-self.penalties / 2, 0)),
        )
