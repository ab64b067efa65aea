"""How much better the data would be fitted if one or two of the held rates were set free."""

import itertools

import torch
from torch import Tensor

from coagfrag_torch.errors import CoagfragError, collected_notices, notify
from coagfrag_torch.inverse.inference.evidence import release_gains
from coagfrag_torch.inverse.inference.verdict import SIGNIFICANT_GAIN
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.series.forward_map import ForwardMap
from coagfrag_torch.inverse.series.gauss_newton import GaussNewton
from coagfrag_torch.inverse.series.likelihood import (
    Likelihood,
    gaussian_estimate,
    without_f0,
)
from coagfrag_torch.inverse.series.state import FitState
from coagfrag_torch.inverse.series.unknowns import UnknownRates
from coagfrag_torch.processes.rates import Rate

_BESIDE_ZERO = -4.0  # z at which a positive rate that is now zero is probed


class Release:
    """Attributes:
    held: the rates that are probed.
    jacobian: at the anchor's estimate, for f0, the fitted rates and then the held ones.
    options: the choices of none, one or two held rates, by their positions.
    """

    def __init__(self, problem: ScaledProblem, method: GaussNewton, anchor: FitState) -> None:
        self.problem, self.method, self.anchor = problem, method, anchor
        fitted = {rate.name for rate in method.unknowns.rates}
        releasable = problem.physics.releasable(problem.summary)
        self.held = [rate for rate in releasable if rate.name not in fitted]
        try:
            self.jacobian = self._probed(self.held)
        except CoagfragError:
            self.held = [rate for rate in self.held if self._can_probe(rate)]
            self.jacobian = self._probed(self.held)
        places = range(len(self.held))
        self.options = [x for size in (0, 1, 2) for x in itertools.combinations(places, size)]

    def _can_probe(self, rate: Rate) -> bool:
        try:
            self._probed([rate])
        except CoagfragError as error:
            notify(f"The verdict could not test whether {rate.name} is right, since {error}")
            return False
        return True

    def _probed(self, held: list[Rate]) -> Tensor:
        anchor, method = self.anchor, self.method
        is_zero = [not (x.linear or self.problem.given.value_of(x.name)) for x in held]
        places = [_BESIDE_ZERO if zero else x.start for x, zero in zip(held, is_zero, strict=True)]
        z = torch.cat([anchor.rates.nan_to_num(0.0), anchor.rates.new_tensor([places])], dim=1)
        unknowns = UnknownRates((*method.unknowns.rates, *held))
        with collected_notices(repeat=False):
            predict = ForwardMap(self.problem, unknowns, method.predict.plan, exact=False)
            jacobian = predict.to(z.device).jacobian(anchor.heights.nan_to_num(0.0), z)[1]
        # Beside zero a rate's slope in z is tiny. It is scaled to that at the prior's centre.
        for row, (rate, zero) in enumerate(zip(held, is_zero, strict=True), -len(held)):
            if zero:
                jacobian[:, row] *= torch.e ** (-rate.width * _BESIDE_ZERO)
        return jacobian.nan_to_num(0.0)

    def _gram(self, state: FitState) -> Tensor:
        """Its rows are f0, the residual, the fitted rates and the held ones."""
        noise, nodes, count = self.method.noise, state.heights.shape[1], state.rates.shape[1]
        by_height, by_rate = self.jacobian.expand(len(state.row), -1, -1).tensor_split([nodes], 1)
        residual = (state.data.values - state.now.values)[:, None]
        residual = residual + state.rates[:, None] @ by_rate[:, :count]
        variance = state.variance * noise.understatement(state.data, state.fitted, state.variance)
        rows = torch.cat([by_height, residual, by_rate], dim=1)
        white = noise.whiten(rows, state.data, variance, state.law)[0]
        return white @ white.mT

    def best(self, state: FitState) -> tuple[Tensor, Tensor, Tensor]:
        """[batch] each: the best option's fall in -2 log evidence, its shift of f0, its index."""
        gram, prior = self._gram(state), self.method.mixture.wide_prior(state.heights)
        fitted, held = [1.0] * state.rates.shape[1], range(len(self.held))
        spreads = gram.new_tensor([fitted + [i in x for i in held] for x in self.options])
        gains = release_gains(without_f0(gram, state.heights, prior), spreads[None])
        # A second rate must be significant beside the first.
        dues = gram.new_tensor([SIGNIFICANT_GAIN if len(x) == 2 else 0.0 for x in self.options])
        gain, option = (gains - dues).nan_to_num(-torch.inf).max(1)

        def estimate(options: Tensor) -> Tensor:
            misfit = Likelihood.of(gram, state.heights, spreads[options]).misfit
            return gaussian_estimate(misfit, prior)

        as_held, as_freed = estimate(torch.zeros_like(option)), estimate(option)
        return gain, (as_freed - as_held).norm(dim=1) / as_held.norm(dim=1), option

    def suggestion(self) -> list[str]:
        """The names whose release would help the anchor most, if significantly."""
        gain, _, option = self.best(self.anchor)
        chosen = self.options[int(option[0])] if gain[0] > SIGNIFICANT_GAIN else ()
        return [self.held[place].name for place in chosen]
