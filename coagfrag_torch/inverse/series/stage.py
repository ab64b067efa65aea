"""The fit as a stage: set up on one realization, then applied to batches."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from coagfrag_torch.errors import SolverError, collected_notices, notify
from coagfrag_torch.inverse.batch import SHORTCUT_FROM, Batch, join_batches, take_rows
from coagfrag_torch.inverse.inference.history import History, Listener
from coagfrag_torch.inverse.inference.identifiability import correlations, rate_findings
from coagfrag_torch.inverse.inference.outcome import Account
from coagfrag_torch.inverse.inference.samples import Data, Samples
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.series.forward_map import Discretisation, ForwardMap
from coagfrag_torch.inverse.series.gauss_newton import WARM_UP, Ended, GaussNewton
from coagfrag_torch.inverse.series.observers import fit_observer, search_observer
from coagfrag_torch.inverse.series.search import SearchResult, search
from coagfrag_torch.inverse.series.shortcut import FitShortcut
from coagfrag_torch.inverse.series.starts import first_guesses, trial_rates
from coagfrag_torch.inverse.series.summary import Summary
from coagfrag_torch.inverse.series.unknowns import UnknownRates
from coagfrag_torch.inverse.settings import Refinement
from coagfrag_torch.inverse.status import Status

_ROUNDS = 3  # of fitting, and then checking that the grid and the steps suit the answer


def _first_data(problem: ScaledProblem, samples: Samples, device: torch.device) -> Data:
    stated = problem.deviations(torch.tensor([problem.anchor]))
    return samples.data(problem.first.to(device), stated)


def find_start(
    problem: ScaledProblem,
    unknowns: UnknownRates,
    device: torch.device,
    listener: Listener | None,
    tick: Callable[[], object],
    constant: float | None = None,
) -> SearchResult:
    """The best of several starts, all from any `constant` f0. `tick` is called after each step."""
    record = search_observer(History("search", unknowns.sizes, problem.scales, listener), unknowns)
    rates = trial_rates(unknowns)
    with collected_notices(repeat=False):
        if constant is None:
            heights = first_guesses(problem, unknowns, rates)
        else:
            heights = rates.new_full((len(rates), len(unknowns.sizes)), constant)
        plan = Discretisation.rough(problem, unknowns, heights[:1], rates[:1])
        predict = ForwardMap(problem, unknowns, plan, exact=False).to(device)
        data = _first_data(problem, predict.samples, device)
        return search(
            predict,
            data,
            heights.to(device),
            rates.to(device),
            lambda *best: (record(*best), tick()),
        )


class FitStage:
    """Attributes: the anchor's last `state`, its summary `first`, and its `history`."""

    serves_any_replicate = False  # its grid and its time steps suit replicates of about one size
    disagreement = None

    def __init__(
        self,
        problem: ScaledProblem,
        unknowns: UnknownRates,
        settings: Refinement,
        device: torch.device,
        start: SearchResult | Tensor,
        listener: Listener | None,
        tick: Callable[[], object],
    ) -> None:
        """`start` is what a search found, or else the Carleman estimate [1, node]."""
        self.problem, self.unknowns, self.device = problem, unknowns, device
        self.searched = isinstance(start, SearchResult)
        self.rivals = start.rivals if isinstance(start, SearchResult) else start[:0, :0]
        heights, rates = (
            (start.heights, start.rates)
            if isinstance(start, SearchResult)
            else (start, start[:, :0])
        )
        self.history = History("refined", unknowns.sizes, problem.scales, listener)
        # The plan must suit the answer, which a start only hints at: check it afterwards.
        plan, notices = self._plan(heights, rates)
        skipped = WARM_UP if self.searched else 0
        for _ in range(_ROUNDS):
            predict = ForwardMap(problem, unknowns, plan)
            self.method = method = GaussNewton(problem, settings, predict).to(device)
            record = fit_observer(self.history, method, unknowns)
            begun = method.begin(_first_data(problem, predict.samples, device), heights, rates)
            (ended,) = method(begun, skipped, lambda state: (record(state), tick()))  # noqa: B023
            self.state = state = ended.state
            if ended.status[0] == Status.REFINEMENT_DIVERGED:
                break
            try:
                needed, notices = self._plan(state.heights, state.rates)
            except SolverError:  # no grid resolves this estimate, but the others may be sound
                ended.status[0] = Status.REFINEMENT_DIVERGED
                break
            if plan.serves_for(needed):
                break
            plan = needed
            if ended.status[0] == Status.CONVERGED:
                heights, rates = state.heights, state.rates
        for message in notices:
            notify(message)
        self.summary = Summary(problem, method, state)
        self.first = self.summary(replace(ended, iterations=len(self.history.rows))).batch()

    def _plan(self, heights: Tensor, rates: Tensor) -> tuple[Discretisation, list[str]]:
        with collected_notices(repeat=False) as notices:
            plan = Discretisation.suiting(self.problem, self.unknowns, heights, rates[0])
        return plan, notices

    @cached_property
    def shortcut(self) -> FitShortcut | None:
        pays = (
            self.problem.noise.realizations >= SHORTCUT_FROM and len(self.problem.raw.series) == 1
        )
        return (
            FitShortcut(self.method, self.state)
            if pays and self.first["status"] == Status.CONVERGED
            else None
        )

    def _joined(self, ended: list[Ended]) -> Batch:
        order = torch.cat([part.state.row for part in ended]).argsort()
        return take_rows(join_batches([self.summary(part).batch() for part in ended]), order)

    def solve(self, series: Tensor, numbers: Tensor, guesses: Tensor | None) -> Batch:
        """`guesses` are Carleman's. Where that failed, the anchor's estimate is the start."""
        is_anchor = numbers == self.problem.anchor
        if is_anchor.all():
            return self.first
        others = ~is_anchor
        data = self.method.predict.samples.data(
            series[others], self.problem.deviations(numbers[others])
        )
        heights = self.state.heights.nan_to_num(0.0).expand(len(data.values), -1)
        rates = self.state.rates.nan_to_num(0.0).expand(len(heights), -1)
        if guesses is not None and (self.problem.unrelated or not self.searched):
            heights = torch.where(guesses[others].any(1, keepdim=True), guesses[others], heights)
        ended = self.shortcut(data) if self.shortcut else None
        if ended is None:
            ended = self.method(self.method.begin(data, heights, rates), WARM_UP * self.searched)
        joined = self._joined(ended)
        rows = others.cumsum(0) * others
        return take_rows(join_batches([self.first, joined]), rows)

    def suggestion(self) -> list[str]:
        """The held rates whose release would help most, if significantly."""
        return self.summary.release.suggestion()

    def account(self, each: Batch) -> Account:
        """Of the anchor alone, whatever the other realizations in `each` gave."""
        state, unknowns, samples = self.state, self.unknowns, self.method.predict.samples
        series = {"predicted": state.now.values, "noise_deviation": state.variance.sqrt()}
        z, covariance = state.rates[0].cpu(), state.rate_covariance[0].cpu()
        return Account(
            model=unknowns.model(self.problem.given, z.nan_to_num(0.0)),
            fields={name: samples.spread(x)[0].cpu() for name, x in series.items()}
            | {"correlations": correlations(covariance)},
            rates=rate_findings(unknowns.rates, z, covariance),
            rivals=[
                {name: float(x) for name, x in unknowns.values(rival).items()}
                for rival in self.rivals
            ],
        )
