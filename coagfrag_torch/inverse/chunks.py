"""Any number of realizations, chunk by chunk."""

from collections.abc import Iterator
from typing import Protocol

from coagfrag_torch.inverse.batch import Batch
from coagfrag_torch.inverse.families import Families
from coagfrag_torch.inverse.pipeline import Pipeline
from coagfrag_torch.progress import progress_bar


class ChunkStore(Protocol):
    """Keeps finished chunks, so that other jobs and later runs need not solve them again."""

    def open(self, pipeline: Pipeline) -> dict[int, int]:
        """Start to stop of the chunks that are there; refuses those of another problem."""

    def load(self, start: int, stop: int) -> Batch: ...

    def save(self, start: int, stop: int, chunk: Batch) -> None: ...


def solve_chunks(
    pipeline: Pipeline, span: range, store: ChunkStore | None, progress: bool
) -> Iterator[Batch]:
    finished, families = store.open(pipeline) if store else {}, Families(pipeline)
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
                    store.save(start, stop, {name: x.cpu() for name, x in chunk.items()})
            advance(stop - start)
            start = stop
            yield chunk
