"""Rows of very different size each get a set-up of their own, whatever their order."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from coagfrag_torch.errors import CoagfragError, collected_notices
from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.batch import Batch, join_batches, take_rows
from coagfrag_torch.inverse.pipeline import Pipeline, rescaled
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.threads import THREADED_FROM, threads

_KINDRED = 2.0  # rows within this factor in size can share their grids and time steps
_MODE_SUM, _SUITED = "carleman.mode_sum", "carleman.suited"


def _failed(batch: Batch, rows: Tensor, status: Status | None = None) -> Batch:
    """With no estimate in the `rows` that are true. By default each stage has diverged there."""
    marked = {}
    for name, values in batch.items():
        blank: float = math.nan if values.is_floating_point() else 0
        if name.endswith(".status"):
            is_first = name == "carleman.status"
            blank = status or (Status.DIVERGED if is_first else Status.REFINEMENT_DIVERGED)
        marked[name] = values.masked_fill(rows.view(-1, *[1] * (values.ndim - 1)), blank)
    return marked


class Families:
    """Attributes: for each row its `family`, which is 0 for rows of about the anchor's size."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.main, problem = pipeline, pipeline.problem
        self.sizes = sizes = problem.observations.peaks.amax((1, 2))
        self.family = ((sizes / sizes[problem.anchor]).log() / math.log(_KINDRED**2)).round()
        if pipeline.fit and pipeline.fit.serves_any_replicate:
            self.family = torch.zeros_like(self.family)
        self._on_device = self.family.to(pipeline.device)
        lacking = pipeline.request.lacking
        self._lacking = lacking if lacking is None else lacking.to(pipeline.device)
        self._others: dict[float, Pipeline | None] = {}

    def _pipeline(self, family: float) -> Pipeline | None:
        """One that is set up on the family's largest row; None if that cannot be done."""
        if family not in self._others:
            anchor = int(self.sizes.masked_fill(self.family != family, 0.0).argmax())
            request = replace(self.main.request, anchor=anchor)
            try:
                with collected_notices(repeat=False):
                    self._others[family] = Pipeline(request, self.main.device)
            except CoagfragError:
                self._others[family] = None
        return self._others[family]

    def _solved_apart(self, family: float, numbers: Tensor, series: Tensor) -> Batch:
        """In the units of the main set-up. Modes in another basis cannot join its mean field."""
        main, apart = self.main, self._pipeline(family)
        if apart is None:
            like = main.solve(main.problem.anchor, main.problem.anchor + 1)
            like.pop(_MODE_SUM, None)
            return _failed(take_rows(like, 0 * numbers), numbers >= 0)
        ours, theirs = (
            sensor_units(x.problem.observations.sensors, x.problem.scales).to(series)
            for x in (main, apart)
        )
        solved = apart.solve_rows(numbers, series * ours / theirs)
        solved.pop(_MODE_SUM, None)
        return rescaled(solved, {x: y / main.factors()[x] for x, y in apart.factors().items()})

    def _by_family(self, numbers: Tensor, series: Tensor) -> Batch:
        family = self._on_device[numbers % len(self.family)]
        parts, places, mean_field = [], [], {}
        if self.main.carleman and not self.main.problem.unrelated:
            modes = self.main.carleman.estimates(self.main.carleman.first)["mode_sum"]
            mean_field[_MODE_SUM] = torch.zeros_like(modes)
        for value in family.unique().tolist():
            places.append(rows := (family == value).nonzero()[:, 0])
            if value:
                parts.append(self._solved_apart(value, numbers[rows], series[rows]))
            else:
                parts.append(self.main.solve_rows(numbers[rows], series[rows]))
                mean_field = {name: parts[-1].pop(name) for name in mean_field}
        return take_rows(join_batches(parts), torch.cat(places).argsort()) | mean_field

    def _together_first(self, numbers: Tensor, series: Tensor) -> Batch:
        """Frozen Picard steps serve any size, until a row is dense or outgrows the grid."""
        solved = self.main.solve_rows(numbers, series)
        family, unsuited = self._on_device[numbers % len(self.family)], ~solved[_SUITED]
        for value in family[unsuited].unique().tolist():
            rows = (unsuited & (family == value)).nonzero()[:, 0]
            if self._pipeline(value):
                apart = self._solved_apart(value, numbers[rows], series[rows])
                solved = {name: x.index_copy(0, rows, apart[name]) for name, x in solved.items()}
        return solved

    def solve(self, start: int, stop: int) -> Batch:
        """As `Pipeline.solve` does."""
        main = self.main
        if self._lacking is None and not self.family.any():
            return main.solve(start, stop)
        numbers = torch.arange(start, stop, device=main.device)
        with threads(pay=stop - start >= THREADED_FROM):
            series = main.problem.series(start, stop, main.device)
            if self._lacking is None:
                return self._by_family(numbers, series)
            is_frozen = main.carleman and not main.fit and main.solver.linearise is not True
            solved = (self._together_first if is_frozen else self._by_family)(numbers, series)
        solved.pop(_SUITED, None)
        return _failed(solved, self._lacking[numbers % len(self._lacking)], Status.TOO_FEW_SAMPLES)
