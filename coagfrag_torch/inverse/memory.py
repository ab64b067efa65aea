"""How many realizations go at a time, and the refusal of a request that cannot fit."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from coagfrag_torch.devices import free_memory, peak_memory
from coagfrag_torch.errors import InputError
from coagfrag_torch.inverse.batch import Batch, join_batches
from coagfrag_torch.inverse.carleman.anderson import DEPTH
from coagfrag_torch.inverse.carleman.data_projection import supported_order
from coagfrag_torch.inverse.carleman.minimizers import BandedMinimizer, minimizer_type
from coagfrag_torch.inverse.carleman.stage import ITERATED_TOGETHER
from coagfrag_torch.inverse.carleman.tuning import HIGHEST_ORDER
from coagfrag_torch.inverse.problem import ScaledProblem
from coagfrag_torch.inverse.settings import Solver
from coagfrag_torch.inverse.spaces.even import EVEN_NODES

_FAR_NODES = 35
_SMOOTHING = 100_000  # numbers that it takes to smooth the series of one row by themselves
_CPU_WORKSPACE = 400e6
# On the CPU larger batches fall out of cache and run slower.
_CPU_MOST = {"carleman": 256, "refined": 64}
_MOST, _FIRST_TRIAL = 2**15, 16


@dataclass(frozen=True)
class Chunks:
    """How many realizations are drawn and stored at a time, and each stage's first batch size."""

    drawn: int
    first: dict[str, int]


class Splitter:
    """Runs a stage in batches. On a GPU their size follows the memory that a batch really took."""

    def __init__(self, chunks: Chunks, device: torch.device) -> None:
        self.device, self.sizes = device, dict(chunks.first)
        self.ceilings = dict.fromkeys(self.sizes, _MOST)

    def run(self, stage: str, solve: Callable[[slice], Batch], count: int) -> Batch:
        parts, start = [], 0
        while start < count:
            size = min(self.sizes[stage], count - start)
            try:
                with peak_memory(self.device) as used:
                    parts.append(solve(slice(start, start + size)))
            except (torch.cuda.OutOfMemoryError, MemoryError):
                if size == 1:
                    raise InputError(
                        f"one realization does not fit in the memory of {self.device}; use fewer "
                        "samples or solver.nodes, or device=cpu."
                    ) from None
                self.sizes[stage] = self.ceilings[stage] = size // 2
                continue
            start += size
            if used and size == self.sizes[stage]:
                fitting = int(size * free_memory(self.device) / 2 / max(used[0], 1))
                self.sizes[stage] = max(1, min(fitting, self.ceilings[stage]))
        return join_batches(parts)


def plan_chunks(
    problem: ScaledProblem, solver: Solver, device: torch.device, drawn: int | None = None
) -> Chunks:
    """Estimates count the large float64 arrays of each stage, with their working copies."""
    observations, nodes = problem.observations, solver.nodes
    present, modes, system = observations.series[problem.guiding_rows].isfinite(), 0, 0
    if problem.channels:
        order = HIGHEST_ORDER if solver.basis.order == "auto" else int(solver.basis.order)
        modes = 1 + min(order, supported_order(observations.times, problem.boundary(present)))
        system = 14 * (nodes * modes) ** 2
        if minimizer_type(solver, modes) is BandedMinimizer:
            system = nodes * (45 * modes**2 + 8 * nodes * modes + 60 * nodes)
    samples, state = present[0].numel(), modes * (nodes + _FAR_NODES)
    patterns = len(present.unique(dim=0))
    each_drawn = 8 * (
        12 * state + 6 * problem.raw.series[0].numel() + samples * modes * (patterns > 1)
    )
    each_drawn += 8 * _SMOOTHING * problem.unrelated
    each = {
        "carleman": 8 * state * (4 * DEPTH + 40),
        "refined": 8 * (600 * samples + 500_000) * solver.refine,
    }
    kept = 8 * 2 * (nodes + 10 + (2 * EVEN_NODES + 40) * solver.refine)
    needs = {
        "lower solver.nodes or basis.order, or set solver.minimizer=banded": each["carleman"]
        + 8 * (system + 3 * (modes * _FAR_NODES) ** 2),
        "use fewer time samples": 8 * samples * modes * (patterns + 3) + 3 * each["refined"],
        "lower noise.realizations": kept * problem.count,
        "lower ensemble.chunk": each_drawn * min(drawn or 1, problem.count),
    }
    host, free = free_memory(torch.device("cpu")), free_memory(device)
    total = sum(needs.values())
    working = total - kept * problem.count
    if total > host or working > free:
        need, room = (total, host) if total > host else (working, free)
        raise InputError(
            f"this run needs about {need / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB is "
            f"free; {max(needs, key=lambda remedy: needs[remedy])}."
        )
    if device.type != "cpu":
        room = min(free - working, host - total) // 8
        return Chunks(
            drawn or max(1, min(room // each_drawn, _MOST)), dict.fromkeys(each, _FIRST_TRIAL)
        )
    workspace = min((free - working) / 2, _CPU_WORKSPACE)

    def fitting(size: int, most: int) -> int:
        return max(1, min(int(workspace / max(size, 1)), most))

    first = {stage: fitting(size, _CPU_MOST[stage]) for stage, size in each.items()}
    if first["carleman"] >= ITERATED_TOGETHER["cpu"]:  # the stage iterates no more at once
        first["carleman"] = fitting(each_drawn, _CPU_MOST["carleman"])
    return Chunks(drawn or fitting(each_drawn, _CPU_MOST["carleman"]), first)
