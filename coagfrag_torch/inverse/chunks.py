"""Any number of realizations, chunk by chunk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import torch
from torch import Tensor

from coagfrag_torch.errors import CoagfragError, collected_notices
from coagfrag_torch.forward.sensors import sensor_units
from coagfrag_torch.inverse.batch import Batch, join_batches, take_rows
from coagfrag_torch.inverse.pipeline import Pipeline
from coagfrag_torch.inverse.status import Status
from coagfrag_torch.progress import progress_bar

_KINDRED = 2.0  # replicates within this factor in size can share their grids and time steps


class ChunkStore(Protocol):
    """Keeps finished chunks, so that other jobs and later runs need not solve them again."""

    def open(self, pipeline: Pipeline) -> dict[int, int]:
        """Start to stop of the chunks that are there; refuses those of another problem."""

    def load(self, start: int, stop: int) -> Batch: ...

    def save(self, start: int, stop: int, chunk: Batch) -> None: ...


class _Families:
    """Replicates of very different size each get a set-up of their own, whatever their order."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.main, problem = pipeline, pipeline.problem
        sizes = problem.observations.peaks.amax((1, 2))
        self.family = (
            (sizes / sizes[problem.anchor]).log() / torch.tensor(_KINDRED**2).log()
        ).round()
        if pipeline.fit and pipeline.fit.serves_any_replicate:
            self.family = torch.zeros_like(self.family)
        self.sizes = sizes
        self.others: dict[float, Pipeline | None] = {}

    def _pipeline(self, family: float) -> Pipeline | None:
        if family not in self.others:
            anchor = int(self.sizes.masked_fill(self.family != family, 0.0).argmax())
            try:
                with collected_notices(repeat=False):
                    self.others[family] = Pipeline(
                        replace(self.main.request, anchor=anchor), self.main.device
                    )
            except CoagfragError:
                self.others[family] = None
        return self.others[family]

    def _solved_apart(self, family: float, numbers: Tensor, series: Tensor) -> Batch:
        main, apart = self.main, self._pipeline(family)
        if apart is None:
            blank = take_rows(main.solve(main.problem.anchor, main.problem.anchor + 1), 0 * numbers)
            for name, values in blank.items():
                failed = (
                    Status.DIVERGED if name == "carleman.status" else Status.REFINEMENT_DIVERGED
                )
                values.fill_(
                    failed
                    if name.endswith(".status")
                    else torch.nan
                    if values.is_floating_point()
                    else 0
                )
            return blank
        units = [
            sensor_units(x.problem.observations.sensors, x.problem.scales) for x in (main, apart)
        ]
        solved, theirs, ours = (
            apart.solve_rows(numbers, series * units[0] / units[1]),
            apart.factors(),
            main.factors(),
        )
        for name, values in solved.items():
            if (key := name.partition(".")[2]) in ours:
                solved[name] = (
                    values * values.new_tensor(theirs[key]) / values.new_tensor(ours[key])
                )
        return solved

    def solve(self, start: int, stop: int) -> Batch:
        numbers = torch.arange(start, stop)
        family = self.family[numbers % len(self.family)]
        if not family.any():
            return self.main.solve(start, stop)
        series, parts, places = self.main.problem.series(start, stop), [], []
        for value in family.unique().tolist():
            rows = (family == value).nonzero()[:, 0]
            if value:
                parts.append(self._solved_apart(value, numbers[rows], series[rows]))
            else:
                parts.append(self.main.solve_rows(numbers[rows], series[rows]))
            places.append(rows)
        # Modes of another set-up have another basis, so the mean field is the main family's.
        sums = [part.pop("carleman.mode_sum", None) for part in parts]
        joined = take_rows(join_batches(parts), torch.cat(places).argsort())
        if carleman := self.main.carleman:
            main_sums = [
                x
                for x, value in zip(sums, family.unique(), strict=True)
                if not value and x is not None
            ]
            joined["carleman.mode_sum"] = (
                main_sums[0]
                if main_sums
                else 0 * carleman.estimates(carleman.first)["mode_sum"].cpu()
            )
        return joined


def solve_chunks(
    pipeline: Pipeline, span: range, store: ChunkStore | None, progress: bool
) -> Iterator[Batch]:
    finished, families = store.open(pipeline) if store else {}, _Families(pipeline)
    start = span.start
    with progress_bar(progress and len(span) > 1, total=len(span), unit=" realizations") as advance:
        while start < span.stop:
            if store and finished.get(start, span.stop + 1) <= span.stop:
                stop = finished[start]
                chunk = store.load(start, stop)
            else:
                later = (begin for begin in finished if begin > start)
                stop = min(start + pipeline.chunks.drawn, span.stop, *later)
                chunk = families.solve(start, stop)
                if store:
                    store.save(start, stop, chunk)
            advance(stop - start)
            start = stop
            yield chunk
