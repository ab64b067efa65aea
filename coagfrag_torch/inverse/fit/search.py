"""A search from many starts, since the joint problem of f0 and rates has false minima.

All starts go as one batch through Levenberg-Marquardt, on the coarse grid, with one hypothesis
on f0 and a noise law that needs no fit. So their objectives can be compared.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError
from coagfrag_torch.inverse.basins import count_modes
from coagfrag_torch.inverse.ensemble.batch import take_rows
from coagfrag_torch.inverse.fit.forward_map import ForwardMap
from coagfrag_torch.inverse.fit.noise import background
from coagfrag_torch.inverse.fit.priors.family import Family
from coagfrag_torch.inverse.fit.priors.peaks import PeakPrior
from coagfrag_torch.inverse.fit.priors.smooth import SmoothPrior
from coagfrag_torch.inverse.fit.samples import Data
from coagfrag_torch.inverse.fit.unknowns import Unknowns
from coagfrag_torch.inverse.settings import Refinement

_RELATIVE, _ABSOLUTE = 0.05, 0.005
_ROUNDS = ((7, 4), (8, 3), (25, 3))  # iterations, and then how many starts go on
_RIVAL_WITHIN = 6.0  # of the best objective: odds of 1 to 20


@dataclass(frozen=True)
class _Trial:
    """One row a start. x is the prior's z, then the rates'."""

    x: Tensor
    unit: Tensor
    objective: Tensor
    gradient: Tensor
    precision: Tensor
    damping: Tensor
    gained: Tensor
    chi_square: Tensor


@dataclass(frozen=True)
class Found:
    """The best start's end, and the rates [rival, rate] of other minima that fit as well."""

    heights: Tensor
    rates: Tensor
    rivals: Tensor


def _prior(unknowns: Unknowns, heights: Tensor) -> Family:
    if unknowns.grid:
        length = 3.0 / (unknowns.grid.step * len(unknowns.grid))
        family = PeakPrior.on_log(
            unknowns.sizes,
            Refinement(amplitude=0.7, correlation_length=length),
            [count_modes(heights)],
        )
        return family.only(torch.tensor([0]))
    family = SmoothPrior(unknowns.sizes, Refinement(amplitude=1.5, correlation_length=0.2))  # type: ignore[assignment]
    return family.only(torch.tensor([2]))


class _Search:
    def __init__(self, predict: ForwardMap, data: Data, heights: Tensor) -> None:
        self.predict, self.data = predict, data
        self.prior = _prior(predict.unknowns, heights).to(data.values.device)
        deviation = torch.hypot(_RELATIVE * data.values, _ABSOLUTE * data.peaks)
        self.deviation = torch.fmax(deviation, data.stated)
        self.weights = data.present / self.deviation
        self.count = len(predict.unknowns.rates)

    def heights(self, x: Tensor, unit: Tensor) -> Tensor:
        return unit * self.prior(x[:, None, : x.shape[1] - self.count])[:, 0]

    def rates(self, x: Tensor) -> Tensor:
        return x[:, x.shape[1] - self.count :]

    def evaluate(self, x: Tensor, unit: Tensor) -> _Trial:
        heights, rates = self.heights(x, unit), self.rates(x)
        values, jacobian = self.predict.jacobian(heights, rates)
        by_height, by_rate = (jacobian * self.weights).split([heights.shape[1], self.count], 1)
        z = x[:, None, : x.shape[1] - self.count]
        shaping = unit[..., None] * self.prior.derivatives(z, 0 * heights[:, None])[0][:, 0]
        rows, residual = (
            torch.cat([shaping @ by_height, by_rate], 1),
            (values - self.data.values) * self.weights,
        )
        precision = rows @ rows.mT
        precision.diagonal(dim1=1, dim2=2).add_(1.0)
        self.rates(precision.diagonal(dim1=1, dim2=2)).add_(self.predict.unknowns.bends(rates))
        squares = residual.square().sum(1)
        objective = (squares + x.square().sum(1)).nan_to_num(torch.inf)
        gradient = (rows @ residual[..., None])[..., 0] + x
        return _Trial(x, unit, objective, gradient, precision, objective / 30, objective, squares)

    def without_background(self, now: _Trial) -> _Trial:
        """The same trials, under weights that discount what the first takes for background."""
        predicted = self.predict(self.heights(now.x, now.unit)[:1], self.rates(now.x)[:1]).values
        left = background(self.predict.samples, self.data, predicted)
        self.weights = self.data.present / torch.hypot(self.deviation, left)
        return replace(self.evaluate(now.x, now.unit), damping=now.damping)

    def step(self, now: _Trial) -> _Trial:
        system = now.precision + torch.diag_embed(now.damping[:, None].expand_as(now.x))
        move = torch.linalg.solve_ex(system, -now.gradient).result.nan_to_num(0.0, 0.0, 0.0)
        x = now.x + move / move.abs().amax(1, keepdim=True).clamp(min=1.0)
        self.rates(x).clamp_(-4, 4)
        new = self.evaluate(x, now.unit)
        better = new.objective < now.objective
        kept = {
            name: torch.where(better.view(-1, *[1] * (old.ndim - 1)), getattr(new, name), old)
            for name, old in vars(now).items()
        }
        return replace(
            _Trial(**kept),
            damping=torch.where(better, now.damping / 6, 4 * now.damping + 1),
            gained=torch.where(better, now.objective - new.objective, now.gained / 2),
        )


def search(
    predict: ForwardMap, data: Data, heights: Tensor, rates: Tensor, tick: Callable[[], object]
) -> Found:
    """For the data of one realization, from heights [start, node] and rates [start, rate]."""
    method = _Search(predict, data, heights)
    unit = heights.amax(1, keepdim=True).clamp(min=1e-9)
    now = method.evaluate(torch.cat([method.prior.start(heights / unit)[:, 0], rates], 1), unit)
    for index, (steps, survivors) in enumerate(_ROUNDS):
        if index == 1 and predict.samples.has_bins:
            now = method.without_background(now)
        for _ in range(steps):
            now = method.step(now)
            tick()
            hopeful = now.objective - 20 * now.gained < now.objective.min()
            if ((now.gained < 0.1 + 1e-3 * now.objective) | ~hopeful).all():
                break
        now = take_rows(now, now.objective.argsort()[:survivors])
    if not now.objective[0].isfinite():
        raise SolverError(
            "the forward model overflows from every start; check the units of the rates and data.",
            "refinement_diverged",
        )
    ends = method.rates(now.x)
    noise = (now.chi_square[0] / data.present.sum()).clamp(min=0.01)
    covariance = torch.linalg.inv(now.precision[0])
    spreads = method.rates(covariance.diagonal()[None]).sqrt() * noise.clamp(min=1).sqrt()
    close = (now.objective - now.objective[0]) / noise < _RIVAL_WITHIN
    apart = ((ends - ends[0]).abs() > 4 * spreads).any(1)
    return Found(method.heights(now.x, now.unit)[:1], ends[:1], ends[close & apart])
