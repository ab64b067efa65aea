"""A search from many starts, since the joint problem of f0 and rates has false minima.

All starts go as one batch through damped least squares, on the coarse grid, with one hypothesis
on f0 and a noise law that needs no fit. So their objectives can be compared.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError
from coagfrag_torch.inverse.batch import take_rows
from coagfrag_torch.inverse.inference.descent import Quadratic, damped_step
from coagfrag_torch.inverse.inference.samples import Data
from coagfrag_torch.inverse.series.forward_map import ForwardMap
from coagfrag_torch.inverse.series.priors.smooth import SmoothPrior
from coagfrag_torch.inverse.settings import Refinement

_RELATIVE, _OF_PEAK = 0.05, 0.005  # the noise that the search assumes
_ROUNDS = ((7, 4), (8, 3), (25, 3))  # iterations, and then how many starts go on
_FIRST_DAMPING = 1 / 30  # of the objective
_HOPEFUL_WITHIN = 20.0  # a start may yet win if this many steps like its last would do it
_RIVAL_WITHIN, _RIVAL_APART = 6.0, 4.0  # of the best objective, odds of 1 to 20; and in spreads

Observer = Callable[[Tensor, Tensor, Tensor], object]
"""Hears the best start after each step: its heights, its rates, and its chi-square a sample."""


@dataclass(frozen=True)
class _Trials:
    """One row a start. z is the prior's, then the rates'; `unit` is the height that it scales."""

    here: Quadratic
    unit: Tensor
    damping: Tensor
    gained: Tensor

    @property
    def chi_square(self) -> Tensor:
        return self.here.objective - self.here.z.square().sum(1)


@dataclass(frozen=True)
class SearchResult:
    """The best start's end, and the rates [rival, rate] of other minima that fit as well."""

    heights: Tensor
    rates: Tensor
    rivals: Tensor


class _Search:
    def __init__(self, predict: ForwardMap, data: Data) -> None:
        self.predict, self.data = predict, data
        family = SmoothPrior(
            predict.unknowns.sizes, Refinement(amplitude=1.5, correlation_length=0.2)
        )
        softly_bent = torch.tensor([2])
        self.prior = family.only(softly_bent).to(data.values.device)
        deviation = torch.hypot(_RELATIVE * data.values, _OF_PEAK * data.peaks)
        self.weights = data.present / torch.fmax(deviation, data.stated)
        self.count = len(predict.unknowns.rates)

    def split(self, z: Tensor) -> tuple[Tensor, ...]:
        """The prior's part and the rates'."""
        return z.tensor_split([z.shape[-1] - self.count], dim=-1)

    def heights(self, z: Tensor, unit: Tensor) -> Tensor:
        return unit * self.prior(self.split(z)[0][:, None])[:, 0]

    def linearised(self, z: Tensor, unit: Tensor) -> Quadratic:
        heights, (of_heights, rates) = self.heights(z, unit), self.split(z)
        values, jacobian = self.predict.jacobian(heights, rates)
        by_height, by_rate = (jacobian * self.weights).split([heights.shape[1], self.count], 1)
        no_pull = torch.zeros_like(heights[:, None])
        shaping = unit[..., None] * self.prior.derivatives(of_heights[:, None], no_pull)[0][:, 0]
        slopes = torch.cat([shaping @ by_height, by_rate], dim=1)
        curvatures = torch.cat(
            [torch.zeros_like(of_heights), self.predict.unknowns.curvatures(rates)], dim=1
        )
        return Quadratic.of(z, (values - self.data.values) * self.weights, slopes, curvatures)

    def step(self, now: _Trials) -> _Trials:
        tried = []

        def objective_at(z: Tensor) -> Tensor:
            tried.append(self.linearised(z, now.unit))
            return tried[0].objective

        step = damped_step(now.here, now.damping, objective_at, tries=1, longest=1.0)
        better = step.gained > 0
        kept = {
            name: torch.where(better.view(-1, *[1] * (old.ndim - 1)), vars(tried[0])[name], old)
            for name, old in vars(now.here).items()
        }
        gained = torch.where(better, step.gained, now.gained / 2)
        return _Trials(Quadratic(**kept), now.unit, step.damping, gained)


def _is_over(now: _Trials) -> bool:
    objective = now.here.objective
    hopeful = objective - _HOPEFUL_WITHIN * now.gained < objective.min()
    settled = now.gained < 0.1 + 1e-3 * objective
    return bool((settled | ~hopeful).all())


def search(
    predict: ForwardMap, data: Data, heights: Tensor, rates: Tensor, observer: Observer
) -> SearchResult:
    """For the `data` of one realization, from `heights` [start, node] and `rates` [start, rate]."""
    method = _Search(predict, data)
    unit = heights.amax(1, keepdim=True).clamp(min=1e-9)
    here = method.linearised(torch.cat([method.prior.start(heights / unit)[:, 0], rates], 1), unit)
    now, samples = (
        _Trials(here, unit, _FIRST_DAMPING * here.objective, here.objective),
        data.present.sum(),
    )
    for steps, survivors in _ROUNDS:
        for _ in range(steps):
            now = method.step(now)
            best = take_rows(now, now.here.objective.argmin()[None])
            z = best.here.z
            observer(
                method.heights(z, best.unit)[0], method.split(z)[1][0], best.chi_square[0] / samples
            )
            if _is_over(now):
                break
        now = take_rows(now, now.here.objective.argsort()[:survivors])
    z, objective = now.here.z, now.here.objective
    if not objective[0].isfinite():
        raise SolverError(
            "the forward model overflows from every start; check the units of the rates and data.",
            "refinement_diverged",
        )

    ends, noise = method.split(z)[1], (now.chi_square[0] / samples).clamp(min=0.01)
    variances = method.split(torch.linalg.inv(now.here.precision[0]).diagonal())[1]
    spreads = (variances * noise.clamp(min=1)).sqrt()
    as_good = (objective - objective[0]) / noise < _RIVAL_WITHIN
    elsewhere = ((ends - ends[0]).abs() > _RIVAL_APART * spreads).any(1)
    return SearchResult(method.heights(z, now.unit)[:1], ends[:1], ends[as_good & elsewhere])
