"""`reconstruct`: the whole method, over any number of realizations, chunk by chunk."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

import torch
from tqdm import tqdm

from coagfrag_torch.data.noise import Noise
from coagfrag_torch.data.observations import Observations
from coagfrag_torch.data.spikes import screen_spikes
from coagfrag_torch.devices import resolve_device
from coagfrag_torch.errors import InputError, collected_notices, require_count
from coagfrag_torch.inverse.ensemble.batch import Batch
from coagfrag_torch.inverse.pipeline import Pipeline
from coagfrag_torch.inverse.result import Result
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.model.equation import Model


class ChunkStore(Protocol):
    """Keeps finished chunks, so that other jobs and later runs need not solve them again."""

    def open(self, pipeline: Pipeline) -> dict[int, int]:
        """Start to stop of the chunks that are there; refuses those of another problem."""

    def load(self, start: int, stop: int) -> Batch: ...

    def save(self, start: int, stop: int, chunk: Batch) -> None: ...


def _chunks(
    pipeline: Pipeline, span: range, store: ChunkStore | None, progress: bool
) -> Iterator[Batch]:
    finished = store.open(pipeline) if store else {}
    start = span.start
    with tqdm(total=len(span), unit=" realizations", disable=not progress or len(span) == 1) as bar:
        while start < span.stop:
            if store and finished.get(start, span.stop + 1) <= span.stop:
                stop = finished[start]
                chunk = store.load(start, stop)
            else:
                later = (begin for begin in finished if begin > start)
                stop = min(start + pipeline.chunks.drawn, span.stop, *later)
                chunk = pipeline.solve(start, stop)
                if store:
                    store.save(start, stop, chunk)
            bar.update(stop - start)
            start = stop
            yield chunk


@torch.no_grad()
def reconstruct(
    model: Model,
    observations: Observations,
    solver: Solver | str = "refined",
    *,
    noise: Noise | None = None,
    device: str | torch.device = "auto",
    drop_spikes: bool = True,
    progress: bool = False,
    chunk: int | None = None,
    part: tuple[int, int] = (0, 1),
    store: ChunkStore | None = None,
) -> Result:
    """Recover f0 from observations. Whatever deserves attention is warned of as a `Notice`.

    Args:
        solver: settings, or the name of a preset: "refined", "carleman" or "paper".
        noise: synthetic noise to add, and how many realizations of it; by default none.
        drop_spikes: leave out isolated outliers, rather than only giving notice of them.
        chunk: realizations to solve at a time; by default chosen from free memory.
        part: (i, n) solves the i-th of n equal parts of the realizations.
        store: where finished chunks are kept and found, such as a `Checkpoints` folder.
    """
    solver = Solver.named(solver) if isinstance(solver, str) else solver
    for value, kind in ((model, Model), (observations, Observations), (solver, Solver)):
        if not isinstance(value, kind):
            raise InputError(
                f"expected {kind.__name__}, not {type(value).__name__}; the call is "
                "reconstruct(model, observations, solver)."
            )
    noise = noise or Noise()
    count, (index, parts) = noise.realizations * len(observations.series), part
    require_count("ensemble.parts", parts, 1, count)
    require_count("ensemble.part", index, 0, parts - 1)
    if chunk is not None:
        require_count("ensemble.chunk", chunk, 1, 10**9)
    place = resolve_device(device)
    with collected_notices() as notices:
        observations = screen_spikes(observations, drop=drop_spikes)
        pipeline = Pipeline(model, observations, solver, noise, place, chunk)
        span = range(count * index // parts, count * (index + 1) // parts)
        result = pipeline.result(list(_chunks(pipeline, span, store, progress)))
    return replace(result, notices=tuple(notices))
